"""Where things are: coordinate systems, grids, polygons and rasters. It knows no model.

Bounds, vector files and rasters go in. Georeferenced grids and points come out, with the area of
each polygon in each pixel and the value of a raster at any place. Read `grid.py` first, and then
`polygons.py` and `rasters/`.
"""
