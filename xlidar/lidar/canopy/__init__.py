"""Rasters of canopy height go in, and vertical profiles at sites or on a grid come out.

Read `reader.py` first, which has `read_chm`. It places each raster as a tile (`tiles.py`), and
checks a sample of it: its units and codes (`checks.py`), that it is not a model of elevation
(`elevations.py`), and what its pixels without data mean (`voids.py`). `pixels.py` then adds the
pixels to the footprints. `tree_tops.py` finds tree tops, in rasters and in point clouds alike.
"""
