"""From LAZ files and a table of plots to a map and a report of basal area in the Vercors, France.

    XLIDAR_DATA=<folder> python examples/vercors.py [output folder]

The folder's `vercors/` holds plots.csv, heights/*.laz and ForestMask.shp; docs/data.md says where
they come from. The plots were collected by Jean-Matthieu Monnet (INRAE) in the Newfor project.
"""

import os
import sys
from pathlib import Path

import geopandas as gpd
import numpy as np
import xarray as xr

import xlidar

if "XLIDAR_DATA" not in os.environ:
    sys.exit("Set XLIDAR_DATA to the folder that holds vercors/. See docs/data.md.")
data = Path(os.environ["XLIDAR_DATA"]) / "vercors"
output = Path(sys.argv[1] if len(sys.argv) > 1 else "output")

plots = xlidar.read_plots(data / "plots.csv", crs="EPSG:2154")
plots["G_m2_ha"].attrs["units"] = "m2/ha"
cube = xlidar.read_las(data / "heights", bins=np.arange(0, 62, 2), at=plots, radius=15)
fit = cube.lidarbhm.fit(response="G_m2_ha", seed=1)
fit.save(output / "vercors-fit.zarr", overwrite=True)
print(fit)

# These point clouds cover the plots alone, so most of the map is near the mean, with a wide
# interval. With tiles for the whole forest, predict at `xlidar.read_las(tiles, at=grid, ...)`.
grid = xlidar.grid(data / "ForestMask.shp", resolution=15)
fit.predict(grid, support=True).lidarbhm.to_zarr(output / "vercors.zarr", overwrite=True)

# Most polygons have too few plots for a design-based estimate, so that is of all of them as one.
polygons = gpd.read_file(data / "ForestMask.shp")
fit.report(
    output / "vercors.html",
    xr.open_zarr(output / "vercors.zarr"),
    fit.aggregate(grid, polygons, seed=1),
    validation=fit.validate(grid, seed=1),
    by_design=fit.aggregate(grid, polygons.dissolve(), estimator="plots", clusters="cluster_id"),
    title="Basal area in the Vercors",
    overwrite=True,
)
print(f"Wrote {output / 'vercors.zarr'}. Open {output / 'vercors.html'}.")
