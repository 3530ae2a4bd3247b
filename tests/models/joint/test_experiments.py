"""Whole fits with the default sampler, on the paper's synthetic experiment and on real plots."""

import numpy as np
import pandas as pd
import rasterio
import xarray as xr
from fixed_fits import PAPER, fixed_fit, paper_truth

import xlidar


def rmse(prediction, observed):
    return float(np.sqrt(((prediction["agb_mean"] - observed["agb"]) ** 2).mean()))


def test_the_papers_experiment_is_recovered():
    ds = xlidar.datasets.paper_simulation()
    training, holdout, truth = (
        ds.isel(space=~ds["holdout"]),
        ds.isel(space=ds["holdout"]),
        paper_truth(ds),
    )
    fit = training.lidarbhm.fit(**PAPER, seed=1, progress=False)
    assert fit.summary()["r_hat"].max() <= 1.03
    pooled = fit.posterior.stack(sample=("chain", "draw"))
    for name, value in truth.items():
        draws = pooled[name].values.reshape(-1, pooled.sizes["sample"])
        ranks = (draws < np.reshape(value, (-1, 1))).mean(axis=1)
        assert np.mean(abs(ranks - 0.5) < 0.495) >= 0.9, name

    # benchmarks/accuracy.py compares with the exact model, which takes minutes and gigabytes.
    oracle = fixed_fit(training, truth, **PAPER)
    for target, margin in (holdout, 1.1), (holdout.drop_vars("signal"), 1.05):
        assert rmse(fit.predict(target), holdout) < margin * rmse(oracle.predict(target), holdout)
    assert rmse(fit.predict(holdout), holdout) < 1.65


def test_vercors_from_thirty_bins_to_a_map(data_dir, tmp_path):
    folder = data_dir / "vercors"
    profiles = pd.read_csv(folder / "profiles.csv", index_col="plot_id")
    plots = xlidar.read_plots(folder / "plots.csv", crs=2154)
    ds = plots.assign(signal=(("space", "height"), profiles.loc[plots["plot_id"]].values))
    ds = ds.assign_coords(height=profiles.columns.astype(float)).rename(G_m2_ha="agb")
    fit = ds.lidarbhm.fit(model="joint", seed=1, progress=False)
    empty = ds["height"][(ds["signal"] == 0).all("space")]
    assert abs(fit.predict(ds, signal=empty.values)["signal_upper"]).max() < 1e-5

    grid = xlidar.grid(folder / "ForestMask.shp")
    maps = fit.predict(grid, draws=8)
    maps.lidarbhm.to_zarr(tmp_path / "map.zarr", progress=False)
    stored = xr.open_zarr(tmp_path / "map.zarr")
    assert stored.rio.crs.to_epsg() == 2154
    assert stored.rio.transform() == grid.rio.transform()
    np.testing.assert_array_equal(stored["agb_mean"].notnull(), grid["mask"])
    assert 0.7 < stored["agb_sd"].mean().compute() / ds["agb"].std() < 1.4
    with rasterio.open(f'ZARR:"{tmp_path / "map.zarr"}":/agb_mean') as raster:
        assert raster.crs.to_epsg() == 2154
        assert raster.transform.almost_equals(grid.rio.transform())
        np.testing.assert_array_equal(raster.read(1), stored["agb_mean"])

    fit.save(tmp_path / "fit.zarr")
    again = xlidar.load(tmp_path / "fit.zarr").predict(grid, draws=8, chunks=(333, 190))
    np.testing.assert_array_equal(again["agb_upper"], stored["agb_upper"])
