import numpy as np
import pandas as pd
import pytest
import xarray as xr
from dense_model import KNOTS, ragged_problem
from fixed_fits import fixed_fit

import xlidar

BASE = {"covariates": ["slope"], "height_knots": KNOTS}


@pytest.fixture(scope="module")
def problem():
    ds, params = ragged_problem()
    ds = ds.assign_coords(x=ds["x"] + 5e5, y=ds["y"] + 5e6).rio.write_crs(32619)
    return ds, params


def spoiled(ds, name, value):
    changed = ds[name].values.copy()
    changed.flat[-1] = value
    return ds.assign({name: (ds[name].dims, changed)})


CUBES = {
    "no 'agb'.*response=": (lambda ds: ds.drop_vars("agb"), {}),
    "no 'signal'.*signal=": (lambda ds: ds.drop_vars("signal"), {}),
    "no 'x'": (lambda ds: ds.drop_vars("x"), {}),
    "no 'height'": (lambda ds: ds.drop_vars("height"), {}),
    "no 'soil'": (lambda ds: ds, {"covariates": ["soil"]}),
    "geographic CRS.*ds.lidarbhm.to_crs": (lambda ds: ds.lidarbhm.to_crs(4326), {}),
    "agb has 1 infinite": (lambda ds: spoiled(ds, "agb", np.inf), {}),
    "signal has 1 infinite": (lambda ds: spoiled(ds, "signal", -np.inf), {}),
    "slope has 1 infinite": (lambda ds: spoiled(ds, "slope", np.inf), BASE),
    "slope is missing": (lambda ds: spoiled(ds, "slope", np.nan), BASE),
    "x has 1 missing": (lambda ds: spoiled(ds, "x", np.nan), {}),
    "height has duplicate": (lambda ds: spoiled(ds, "height", 0.5), {}),
    "no plots": (lambda ds: ds.assign(agb=ds["agb"] * np.nan), {}),
    "no LiDAR profiles": (lambda ds: ds.assign(signal=ds["signal"] * np.nan), {}),
    "agb is constant": (lambda ds: ds.assign(agb=ds["agb"] * 0 + 3), {}),
    "signal is constant": (lambda ds: ds.assign(signal=ds["signal"] * 0), {}),
    "agb must be numeric": (lambda ds: ds.assign(agb=ds["agb"].astype(str)), {}),
    "agb must lie along": (lambda ds: ds.assign(agb=ds["signal"]), {}),
    "collinear: twice is a linear function of slope": (
        lambda ds: ds.assign(twice=2 * ds["slope"] + 1),
        {"covariates": ["slope", "twice"]},
    ),
    "flat is constant": (lambda ds: ds.assign(flat=0 * ds["slope"] + 2), {"covariates": "flat"}),
    "needs the response to be positive": (lambda ds: spoiled(ds, "agb", 0.0), {"transform": "log"}),
    "negative": (lambda ds: spoiled(ds, "error", -1.0), {"response_sd": "error"}),
    "weights must be one of": (lambda ds: ds, {"weights": "cubic"}),
    "method must be one of": (lambda ds: ds, {"method": "gibbs"}),
    "process must be": (lambda ds: ds, {"process": "exact"}),
    "draws must be a whole number": (lambda ds: ds, {"draws": 0}),
    "height_knots must be a whole number": (lambda ds: ds, {"height_knots": 0}),
    "duplicate heights": (lambda ds: ds, {"height_knots": [1, 1]}),
    "far from the profiles": (lambda ds: ds, {"height_knots": [100, 200]}),
}


@pytest.mark.parametrize("message", CUBES)
def test_a_bad_cube_or_option_is_refused_by_name(problem, message):
    change, options = CUBES[message]
    with pytest.raises(xlidar.XlidarError, match=message):
        change(problem[0]).lidarbhm.fit(**options)


def test_degrees_and_sentinels_are_pointed_out(problem):
    ds, params = problem
    with pytest.raises(xlidar.XlidarError, match="look like degrees"):
        ds.lidarbhm.to_crs(4326).drop_vars("spatial_ref").lidarbhm.fit()
    with pytest.warns(xlidar.XlidarWarning, match="-9999"):
        fixed_fit(spoiled(ds, "agb", -9999), params, **BASE)


@pytest.fixture(scope="module")
def fit(problem):
    return fixed_fit(*problem, **BASE)


@pytest.mark.parametrize("crs", [32618, 4326])
def test_a_target_in_another_crs_is_predicted_at_the_right_places(problem, fit, crs):
    moved = problem[0].lidarbhm.to_crs(crs)
    found = fit.predict(moved)
    np.testing.assert_allclose(found["agb_mean"], fit.predict(problem[0])["agb_mean"], rtol=1e-6)
    np.testing.assert_array_equal(found["x"], moved["x"])
    assert found.rio.crs.to_epsg() == crs


def test_a_target_far_from_the_data_is_refused_or_else_gets_the_mean(problem, fit):
    ds, params = problem
    wrong_zone = ds.drop_vars("signal").rio.write_crs(32618)
    with pytest.raises(xlidar.XlidarError, match="far from all the data"):
        fit.predict(wrong_zone)
    found = fit.predict(wrong_zone, accept="distant-target")
    np.testing.assert_allclose(found["agb_mean"], params["beta_y"] @ [1, 0] + 0.7 * ds["slope"])
    grid = xlidar.grid((0, 0, 60, 60), crs=32619).assign(slope=0.0)
    with pytest.raises(xlidar.XlidarError, match="The grid is far"):
        fit.predict(grid)
    with pytest.warns(xlidar.XlidarWarning, match="far from all the data"):
        fit.predict(ds.drop_vars("signal").assign_coords(x=ds["x"] + 20_000))


TARGETS = {
    "no 'slope'.*with_covariates": lambda ds: ds.drop_vars("slope"),
    "heights that the fit lacks": lambda ds: ds.assign_coords(height=ds["height"] + 0.1),
    "signal has 1 infinite": lambda ds: spoiled(ds, "signal", np.inf),
    "x has 1 missing": lambda ds: spoiled(ds, "x", np.nan),
    "must be an xarray.Dataset": lambda ds: ds["agb"],
    "one or more points": lambda ds: ds.isel(space=[]),
}


@pytest.mark.parametrize("message", TARGETS)
def test_a_bad_target_is_refused_by_name(problem, fit, message):
    with pytest.raises(xlidar.XlidarError, match=message):
        fit.predict(TARGETS[message](problem[0]))


def test_a_point_without_a_covariate_is_nan_and_reported(problem, fit):
    with pytest.warns(xlidar.XlidarWarning, match="1 point.*slope"):
        found = fit.predict(spoiled(problem[0], "slope", np.nan))
    assert found["agb_mean"].isnull().values.tolist() == [False] * 23 + [True]


def test_one_site_is_a_target(problem, fit):
    found = fit.predict(problem[0].isel(space=9))
    assert found["agb_mean"].item() == pytest.approx(fit.predict(problem[0])["agb_mean"][9])


@pytest.mark.parametrize("convert", [np.array, pd.Categorical, pd.array, pd.Series])
def test_a_categorical_covariate_is_an_indicator_for_each_further_level(problem, convert):
    ds, params = problem
    kinds = ["pine" if slope > 0 else "oak" for slope in ds["slope"].values]
    ds = ds.assign(kind=("space", convert(kinds)), slope=(ds["slope"] > 0).astype(float))
    fit = fixed_fit(ds, params, covariates="kind", height_knots=KNOTS)
    assert fit.posterior["term"].values.tolist() == ["intercept", "kind[pine]"]
    pines = ds.assign(kind=("space", convert(["pine"] * 24)), slope=("space", np.ones(24)))
    xr.testing.assert_allclose(fit.predict(pines), fixed_fit(ds, params, **BASE).predict(pines))
    with pytest.raises(xlidar.XlidarError, match=r"\['elm'\], but the fit knows only"):
        fit.predict(ds.assign(kind=("space", ["elm"] * 24)))
