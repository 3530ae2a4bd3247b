"""Files of LiDAR go in, and cubes of vertical profiles come out, at plots or on a grid.

A profile is the share of the returned energy in each bin of height, within one footprint: a plot, a
cell of a grid or a satellite's shot. A cube is the xarray Dataset that is fitted or mapped.

- `point_clouds/` reads LAS, LAZ and COPC files. Read `point_clouds/reader.py` first.
- `canopy/` reads rasters of canopy height, and finds tree tops.
- `satellites/` reads GEDI and ICESat-2.
- `sources/` runs those readers for the command, over several dates and with other rasters.

The files beside this one serve both airborne readers. `reader_crs.py` chooses the CRS to work in,
and `plot_shapes.py` each plot's disc or outline. `footprints.py` finds the footprints that hold a
point, and `tally.py` adds up the returns in them. `sites_and_cells.py` turns those totals into a
cube, and `sampling.py` adds automatic bins and profiles between the plots.
"""
