"""Real inventories that have stands, and no profiles."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from factor_forests import quick_fit

pytestmark = pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")


def points(path, **names):
    table = pd.read_csv(path)
    return xr.Dataset({new: ("space", table[old].to_numpy()) for new, old in names.items()})


def test_penobscots_units_cut_a_plots_error(data_dir):
    names = {"x": "easting", "y": "northing", "agb": "biomass.mg.ha", "unit": "MU"}
    ds = (
        points(data_dir / "penobscot/PEF-plots.csv", **names).dropna("space").set_coords(["x", "y"])
    )
    squares = np.zeros(2)
    for seed in range(4):
        is_fitted = np.random.default_rng(seed).permutation(451) < 120
        cube, held = ds.rio.write_crs(32619).isel(space=is_fitted), ds.isel(space=~is_fitted)
        for at, groups in enumerate(("unit", ())):
            found = quick_fit(cube, signal=None, groups=groups).predict(held)
            squares[at] += np.mean((found["agb_mean"] - held["agb"]).values ** 2)
    assert np.sqrt(squares[0] / squares[1]) < 0.92


def test_grisons_agrees_with_its_published_estimates(data_dir):
    metrics = {name: name for name in ("mean", "stddev", "max", "q75")}
    ds = points(
        data_dir / "small_areas/grisons.csv", volume="tvol", district="smallarea", **metrics
    )
    fit = quick_fit(ds, response="volume", signal=None, covariates=[*metrics], groups="district")
    found = fit.aggregate(ds, "district", seed=0).sel(area=["A", "B"])
    published_sd = np.sqrt(1018)
    assert (abs(found["volume_mean"] - [393, 420]) < published_sd).all()
    np.testing.assert_allclose(found["volume_sd"], published_sd, rtol=0.2)
