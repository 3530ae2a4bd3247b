"""Fits of footprints and imagery alone, on synthetic landscapes."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from gedi_landscapes import PIXEL, blank_grid, dated, image, landscape, shots, squares
from scipy.spatial.distance import cdist

import xlidar
from xlidar.models.factors.between.trend import jackknife

pytestmark = pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")

OPTIONS = {
    "response": "agbd",
    "signal": None,
    "covariates": "imagery",
    "method": "laplace",
    "seed": 0,
    "progress": False,
}


@pytest.fixture(scope="module")
def land():
    return landscape(seed=1, side=72)


@pytest.fixture(scope="module")
def truth(land):
    return land["agbd"].isel(year=0, drop=True)


def with_image(ds, land):
    return ds.lidarbhm.with_imagery(image(land), resolution=PIXEL).compute()


@pytest.fixture(scope="module")
def cube(land):
    return with_image(shots(land, apart=9), land)


@pytest.fixture(scope="module")
def grid(land):
    return with_image(blank_grid(land), land)


@pytest.fixture(scope="module")
def fit(cube):
    return cube.lidarbhm.fit(**OPTIONS)


@pytest.fixture(scope="module")
def mapped(fit, grid):
    return fit.predict(grid).compute()


def rmse(found, truth):
    return float(np.sqrt(((found["agbd_mean"] - truth) ** 2).mean()))


def whole(fit, grid, **options):
    zones = grid.assign(zone=(("y", "x"), np.ones((grid.sizes["y"], grid.sizes["x"]), int)))
    return fit.aggregate(zones, "zone", draws=200, seed=0, **options).isel(area=0)


def is_learned(fit):
    return "beta_y" not in fit.posterior


def test_the_trend_is_learned_from_tracks_or_many_plots_unless_there_are_priors(fit, cube):
    assert is_learned(fit)
    few = cube.isel(space=slice(100)).isel(band=[0, 1])
    assert is_learned(few.lidarbhm.fit(**OPTIONS))
    assert not is_learned(few.drop_vars("track").lidarbhm.fit(**OPTIONS))
    assert not is_learned(few.lidarbhm.fit(trend="regression", **OPTIONS))
    assert not is_learned(few.lidarbhm.fit(priors={"tau2_y": xlidar.LogNormal(1, 1)}, **OPTIONS))
    assert is_learned(few.drop_vars("track").lidarbhm.fit(trend="learned", **OPTIONS))


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda ds: ds.isel(space=slice(40)), {}, "needs 60 plots, but there are 40"),
        (lambda ds: ds.drop_vars(["x", "y"]), {}, "needs the plots' x and y"),
        (lambda ds: ds, {"response": "is_forest"}, "the response is classes"),
        (lambda ds: ds, {"trend": "trees"}, "trend must be"),
    ],
)
def test_a_learned_trend_that_cannot_be_had_is_refused(cube, change, options, message):
    with pytest.raises(xlidar.XlidarError, match=message):
        change(cube).lidarbhm.fit(**OPTIONS | {"trend": "learned"} | options)


def test_imagery_improves_the_map_and_intervals_hold_new_shots(land, cube, fit, mapped, truth):
    plain = cube.lidarbhm.fit(**OPTIONS | {"covariates": ()})
    assert rmse(mapped, truth) < 0.75 * rmse(plain.predict(blank_grid(land)), truth)
    assert (mapped["agbd_lower"] >= 0).all()
    scores = fit.score(with_image(shots(land, seed=5, apart=5), land).drop_vars("track"))
    assert 0.92 < scores["coverage"].sel(target="response") < 0.985


def test_draws_have_the_maps_means_and_sds_and_squares_hold_the_truth(
    land, fit, grid, mapped, truth
):
    draws = fit.sample(grid, draws=200, seed=0)["agbd"].compute()
    z = (draws.mean("draw") - mapped["agbd_mean"]) / mapped["agbd_sd"]
    assert abs(z.mean()) < 0.02
    assert 0.95 < (draws.std("draw") / mapped["agbd_sd"]).mean() < 1.05
    zone = squares(land, 8)
    areas = fit.aggregate(grid.assign(zone=zone), "zone", draws=200, seed=0)
    means = pd.Series(truth.values.ravel()).groupby(zone.values.ravel()).mean().values
    assert ((areas["agbd_lower"] <= means) & (means <= areas["agbd_upper"])).mean() > 0.88


def test_a_total_is_that_of_the_area_and_not_of_the_shots(cube, grid, truth):
    lots = np.random.default_rng(0).random(cube.sizes["space"])
    mostly_fields = cube.isel(space=~cube["is_forest"].values | (lots < 0.4))
    assert mostly_fields["agbd"].mean() < 0.8 * truth.mean()
    total = whole(mostly_fields.lidarbhm.fit(**OPTIONS), grid)
    assert total["agbd_mean"] == pytest.approx(truth.mean().item(), rel=0.06)
    assert total["agbd_lower"] < truth.mean() < total["agbd_upper"]


def test_an_error_that_a_track_shares_widens_the_total(land, grid):
    erring = with_image(shots(land, apart=9, of_track=0.25), land).drop_vars("agbd_model_error")
    erring["agbd"].attrs.pop("xlidar_model_error")
    by_track, blind = (each.lidarbhm.fit(**OPTIONS) for each in (erring, erring.drop_vars("track")))
    assert whole(by_track, grid)["agbd_sd"] > 1.15 * whole(blind, grid)["agbd_sd"]


def test_stated_errors_that_grow_with_the_value_narrow_pixels_and_bias_nothing(cube, grid, mapped):
    stated = cube.assign(sd=0.2 * cube["agbd"]).lidarbhm.fit(response_sd="sd", **OPTIONS)
    found = stated.predict(grid).compute()
    assert found["agbd_mean"].mean() == pytest.approx(mapped["agbd_mean"].mean().item(), rel=0.01)
    assert found["agbd_sd"].mean() < 0.9 * mapped["agbd_sd"].mean()


def test_leaving_out_agrees_with_dense_algebra(cube):
    some = cube.drop_vars("track").isel(space=slice(None, None, 5))
    fit = some.lidarbhm.fit(trend="learned", transform=None, **OPTIONS)
    (own,) = fit._data.model.surfaces
    surface = own.equation_surface.surface
    sites = fit._data.model.sites[surface.rows]
    by_fold = surface.trend(sites.design[:, 1:])
    trend = by_fold[np.arange(len(sites)), own.fold]
    spread = surface.spread(trend)
    apart = cdist(sites.xy, sites.xy)[..., None]
    level, slope = (np.exp(-apart * e.decays) @ e.variances for e in (surface.level, surface.slope))
    among = level + np.outer(surface.scores, surface.scores) * slope + surface.level.variances[0]
    precision = np.linalg.inv(among + surface.level.nugget * np.eye(len(sites)))
    errors = spread * (precision @ ((sites.response - trend) / spread)) / precision.diagonal()
    sd = np.sqrt(spread**2 / precision.diagonal() + (jackknife(by_fold) ** 2).sum(axis=1))

    left_out = fit._data.model.leave_one_out(fit._data.draws, 1)
    mean, variance = (each[0, surface.rows, 0] for each in left_out.moments(own.link))
    is_clear = sites.response - errors > 2 * sd  # of zero
    expected = sites.response - errors - own.equation_surface.discount * sd
    assert np.abs((mean - expected) / sd)[is_clear].mean() < 0.1
    np.testing.assert_allclose(np.sqrt(variance)[is_clear], sd[is_clear], rtol=0.1)


def test_several_responses_are_mapped_and_drawn_together(cube, grid, mapped, tmp_path):
    noise = np.random.default_rng(0).gamma(100, 0.01, cube.sizes["space"])
    height = ("space", np.where(noise < 1.15, noise * np.sqrt(cube["agbd"].values), np.nan))
    both = cube.assign(height_m=height).lidarbhm.fit(**OPTIONS | {"response": ["agbd", "height_m"]})
    both.save(tmp_path / "fit.zarr")
    both = xlidar.load(tmp_path / "fit.zarr")
    corner = grid.isel(x=slice(12), y=slice(12))
    expected = mapped["agbd_mean"].isel(x=slice(12), y=slice(12))
    np.testing.assert_allclose(both.predict(corner)["agbd_mean"], expected, rtol=1e-3)
    draws = both.sample(corner, draws=100, seed=0)
    assert xr.corr(draws["agbd"], draws["height_m"], "draw").mean() > 0.4
    total = whole(both, corner)
    assert total["agbd_shared_error_share"] > 0 == total["height_m_shared_error_share"]
    assert both.only("height_m").residuals().sizes["space"] == np.count_nonzero(noise < 1.15)


def test_a_saved_fit_gives_the_same_map_and_totals(fit, grid, mapped, tmp_path):
    fit.save(tmp_path / "fit.zarr")
    loaded = xlidar.load(tmp_path / "fit.zarr")
    xr.testing.assert_identical(loaded.predict(grid).compute(), mapped)
    corner = grid.isel(x=slice(12), y=slice(12))
    xr.testing.assert_equal(whole(loaded, corner), whole(fit, corner))


def test_plans_and_latent_maps_work_and_dic_is_refused(fit, grid):
    corner = grid.isel(x=slice(10), y=slice(10))
    assert (fit.predict(corner, latent=True)["v_sd"] > 0).all()
    assert fit.plan(corner, 3).sizes["space"] == 3
    with pytest.raises(xlidar.XlidarError, match="trend='regression'"):
        fit.criteria()


def test_change_holds_growth_and_clearing_and_the_models_error_cancels():
    land = landscape(seed=2, side=60, cleared=0.1)
    cube, *dates = dated(land, apart=8)
    fit = cube.lidarbhm.fit(time="year", **OPTIONS)
    stand = land["stand"].variable + 1
    before, after = (each.compute().assign(stand=stand, all=1 + 0 * stand) for each in dates)
    truth = land["agbd"].diff("year").isel(year=0, drop=True)
    means = truth.groupby(land["stand"]).mean().values
    assert means.min() < -50

    areas = fit.change(before, after, "stand", draws=150, seed=0)
    lower, upper = areas["agbd_change_lower"], areas["agbd_change_upper"]
    assert ((lower <= means) & (means <= upper)).mean() > 0.85
    assert (upper[means < -50] < 0).all()
    assert xr.corr(fit.change(before, after)["agbd_change_mean"], truth) > 0.8

    change = fit.change(before, after, "all", draws=100, seed=0)
    stock = fit.aggregate(after, "all", draws=100, seed=0)
    of_change = change["agbd_change_sd"] * np.sqrt(change["agbd_change_shared_error_share"])
    assert 0 < of_change < 0.2 * stock["agbd_sd"] * np.sqrt(stock["agbd_shared_error_share"])


def test_a_giant_shot_in_a_field_spoils_no_map_but_stays_in_the_total(
    cube, fit, grid, mapped, truth
):
    agbd = cube["agbd"].copy()
    agbd[cube["is_forest"].values.argmin()] = 2500
    spoiled = cube.assign(agbd=agbd).lidarbhm.fit(accept="heavy-plots", **OPTIONS)
    assert rmse(spoiled.predict(grid).compute(), truth) < 1.2 * rmse(mapped, truth)
    total, clean = whole(spoiled, grid), whole(fit, grid)
    expected = (agbd.mean() / cube["agbd"].mean()).item()
    assert total["agbd_mean"] / clean["agbd_mean"] == pytest.approx(expected, rel=0.02)
    assert total["agbd_sd"] > 1.1 * clean["agbd_sd"]
