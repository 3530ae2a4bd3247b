"""Fit the synthetic forest, map its biomass, and check the map against the known truth.

python examples/demo.py [output folder]
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import xarray as xr

import xlidar

output = Path(sys.argv[1] if len(sys.argv) > 1 else "output")
survey = xlidar.datasets.forest()  # LiDAR along transects, and 150 plots
truth = xlidar.datasets.forest(wall_to_wall=True)

print("Fitting. The first run also compiles the kernels, which takes about half a minute.")
fit = survey.lidarbhm.fit(covariates="elevation", seed=0)
print(fit)

# The map knows the elevation everywhere, but LiDAR only where the survey has it.
fit.predict(truth[["elevation"]]).lidarbhm.to_zarr(output / "agb.zarr", overwrite=True)
maps = xr.open_zarr(output / "agb.zarr").load()

figure, axes = plt.subplots(1, 3, figsize=(13, 4.1), sharex=True, sharey=True, layout="compressed")
fit.plot.sites(ax=axes[0])
maps.lidarbhm.plot.map(ax=axes[1:])
for ax in axes:
    ax.label_outer()
figure.suptitle("A synthetic forest")
figure.savefig(output / "agb.png", dpi=110, bbox_inches="tight")

scanned = survey.isel(space=survey["agb"].isnull())
unvisited = xr.ones_like(truth["agb"], dtype=bool)
unvisited.loc[{"x": survey["x"], "y": survey["y"]}] = False
print("\nHeld out, against the synthetic truth:")
for name, found, actual in [
    ("sites with LiDAR and no plot", fit.predict(scanned), scanned["agb_true"]),
    ("pixels with neither", maps, truth["agb"].where(unvisited)),
]:
    error = ((found["agb_mean"] - actual) ** 2).mean() ** 0.5
    inside = (
        (found["agb_lower"] <= actual) & (actual <= found["agb_upper"])
    ).sum() / actual.count()
    print(f"  {actual.count():6,} {name}: RMSE {error:.1f} Mg/ha, 95% intervals cover {inside:.1%}")
print(f"Wrote {output / 'agb.zarr'} and {output / 'agb.png'}.")
