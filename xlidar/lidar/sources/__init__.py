"""Plots and the files that a job names go in. The cube to fit and the grids to map come out.

This is how the command reads LiDAR of any kind, at one date or several. Each step is a public
reader's or `combine`'s. Read `flights.py` first, which puts the others together.

- `files.py` tells which kind of LiDAR some files are, and calls its reader.
- `gaps.py` finds gaps in the LiDAR, and sites to fit between the plots.
- `footprint_choice.py` chooses GEDI's biomass footprints, where they take the place of plots.
- `metrics.py` and `plot_metrics.py` read LiDAR metrics, from a raster and from the plots' table.
- `imagery.py`, `spectra.py` and `mask.py` read satellite images, a second signal and a forest mask.
"""
