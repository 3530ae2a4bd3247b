"""Files in and out, and nothing else. A "fit" is a fitted model, and "maps" are its predictions.

    In     plots, with tables/           a table of field plots, as an xarray Dataset
           las/                          the records and the CRS of LAS and LAZ files
           granules, granule_versions    the variables in GEDI's and ICESat-2's HDF5 files
    Out    zarr_maps, geotiff            maps, computed tile by tile by `tiling`
           area_tables                   totals over areas, as CSV, xlsx or GeoPackage
    Both   saved_fits, migrations        a fit as a Zarr store, in today's format or an older one

`stores` and `stored_names` make writing safe. Turning LiDAR's records into profiles (the signal by
height) is the job of `xlidar.lidar`. Read `plots.py` first.
"""
