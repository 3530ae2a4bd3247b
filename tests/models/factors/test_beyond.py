"""Stands unlike every plot, amounts that are often zero, and growing noise. All are synthetic."""

import numpy as np
import pytest
import xarray as xr
from dense_factors import Dense, posterior_at_random, some_draws
from factor_forests import quick_fit, stands, two_dates
from numpy.testing import assert_allclose

import xlidar

HEIGHTS = np.arange(1.0, 60, 2)
pytestmark = pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")


def forest(top, seed=0):
    """Biomass is eight times the canopy's height. The soil has nothing to do with it."""
    rng, top = np.random.default_rng(seed), np.asarray(top, float)
    crowns = np.exp(-0.5 * ((HEIGHTS - 0.7 * top[:, None]) / (0.15 * top[:, None] + 0.3)) ** 2)
    signal = 0.75 * crowns / crowns.sum(axis=1, keepdims=True) + 0.25 * (HEIGHTS == 1)
    noise = np.exp(rng.normal(0, 0.08, (2, len(top))))
    variables = {"agb": ("space", 8 * top * noise[0]), "soil": ("space", 90 * noise[1])}
    x, y = rng.uniform(0, 1000, (2, len(top)))
    coords = {"x": ("space", x), "y": ("space", y), "height": HEIGHTS}
    return xr.Dataset(variables | {"signal": (("space", "height"), signal)}, coords)


@pytest.fixture(scope="module")
def plots():
    return forest(np.random.default_rng(1).uniform(9, 26, 80))


def along(fit, tops, name="agb"):
    target = forest(tops).assign_coords(
        x=500.0 + 0 * forest(tops)["x"], y=500.0 + 0 * forest(tops)["y"]
    )
    found = fit.predict(target)
    return (found[f"{name}_{each}"].values for each in ("mean", "sd", "lower", "upper"))


@pytest.mark.parametrize("transform", ["auto", None, "log"])
def test_a_taller_stand_is_heavier_and_less_certain(plots, transform):
    tops = np.arange(20.0, 51)
    mean, sd, lower, upper = along(quick_fit(plots, transform=transform), tops)
    assert (np.diff(mean) > 0).all()
    assert_allclose(mean, 8 * tops, rtol=0.15)
    assert ((lower < 8 * tops) & (8 * tops < upper)).all()
    assert sd[-1] / mean[-1] > 1.5 * sd[0] / mean[0]


def test_a_total_of_tall_stands_keeps_their_common_error(plots):
    tall = forest(np.full(200, 42.0)).assign(zone=1)
    found = quick_fit(plots).aggregate(tall, "zone", draws=200, seed=0).squeeze()
    assert found["agb_lower"] < 8 * 42 < found["agb_upper"]
    assert found["agb_sd"] > 0.1 * found["agb_mean"]


@pytest.mark.parametrize("transform", ["auto", None, "log"])
def test_a_stock_tends_to_zero_on_bare_ground(plots, transform):
    mean, _, lower, _ = along(quick_fit(plots, transform=transform), [0.0, 2.0, 4.0, 6.0, 9.0])
    assert (np.diff(mean) >= 0).all()
    assert mean[0] < 0.1 * plots["agb"].min()
    assert lower[0] < 0.01


def test_what_does_not_follow_the_canopy_stays_level(plots):
    mean, sd, *_ = along(quick_fit(plots, response="soil"), [0.0, 18.0, 45.0], "soil")
    assert_allclose(mean, 90, rtol=0.1)
    assert min(sd[0], sd[2]) > 1.15 * sd[1]


def test_places_like_the_plots_are_left_as_they_are(plots):
    fit = quick_fit(plots)
    alone = xlidar.Fit(
        type(fit._data)(**vars(fit._data) | {"model": fit._data.model.as_left_out()})
    )
    target = forest(np.linspace(9, 26, 30))
    assert_allclose(fit.predict(target).to_array(), alone.predict(target).to_array())


def with_species(ds, share, seed=0):
    is_there = (
        np.random.default_rng(seed).permutation(ds.sizes["space"]) < share * ds.sizes["space"]
    )
    return ds.assign(yew=ds["agb"] * is_there)


@pytest.mark.parametrize("share", [0.03, 0.1, 0.5, 0.85])
def test_an_amount_that_is_often_zero_has_an_unbiased_mean(share):
    ds = with_species(stands(150), share)
    fit = quick_fit(ds, response="yew")
    beside = ds.drop_vars("signal").assign_coords(x=ds["x"] + 20)
    for target in ds, beside:
        found = fit.predict(target)
        assert found["yew_mean"].mean() == pytest.approx(
            ds["yew"].mean().item(), rel=0.12 if share < 0.1 else 0.05
        )
        assert np.mean((found["yew_lower"] <= ds["yew"]) & (ds["yew"] <= found["yew_upper"])) > 0.9
        drawn = fit.sample(target, draws=400, seed=0)["yew"]
        assert drawn.mean() == pytest.approx(found["yew_mean"].mean().item(), rel=0.05)
        assert share < 0.1 or (drawn == 0).mean() == pytest.approx(1 - share, abs=0.05)


def test_an_amount_that_is_often_zero_is_scored_and_saved_among_others(tmp_path):
    ds = with_species(stands(300), 0.3)
    survey, held = ds.isel(space=slice(150)), ds.isel(space=slice(150, None))
    fit = quick_fit(survey, response=["agb", "yew"], draws=50)
    assert {"yew_zero_weight", "yew_weight"} <= set(fit.posterior)
    assert fit.residuals()["yew_predicted"].mean() == pytest.approx(
        survey["yew"].mean().item(), rel=0.1
    )
    fit.only("yew").save(tmp_path / "yew.zarr")
    yew = xlidar.load(tmp_path / "yew.zarr")
    xr.testing.assert_allclose(yew.predict(held)["yew_upper"], fit.predict(held)["yew_upper"])
    first, second = np.split(yew.sample(held, draws=2000, seed=0)["yew"].values, 2)
    crps = abs(first - held["yew"].values).mean() - abs(first - second).mean() / 2
    scores = yew.score(held).sel(target="response_given_signal")
    assert scores["crps"] == pytest.approx(crps, rel=0.03)
    assert np.isfinite(yew.criteria()["dic"])


def test_the_change_of_an_amount_that_is_often_zero():
    dates = [with_species(each, 0.4) for each in two_dates(70)]
    fit = quick_fit(xr.concat(dates, "space"), response="yew", time="year", draws=50)
    dates = [each.assign(zone=each["space"]) for each in two_dates(20, seed=1)]
    found, drawn = fit.change(*dates), fit.change(*dates, "zone", draws=2000, seed=0)
    before, after = (fit.predict(each)["yew_mean"] for each in dates)
    assert_allclose(found["yew_change_mean"], after - before, atol=1e-6)
    assert found["yew_change_sd"].mean() == pytest.approx(
        drawn["yew_change_sd"].mean().item(), rel=0.15
    )


def test_the_zeros_of_clearings_need_no_chance_of_their_own():
    assert "zero_weight" not in quick_fit(forest(np.repeat([0.0, 12, 20], 20)), draws=4).posterior


def test_noise_that_grows_in_heavy_stands_is_learned():
    rng = np.random.default_rng(0)
    ds = forest(rng.uniform(8, 30, 900))
    ds["agb"] *= np.exp(rng.normal(0, 0.03 * (ds["agb"] / ds["agb"].mean()).clip(1) ** 5))
    held = ds.isel(space=slice(200, None))
    found = quick_fit(ds.isel(space=slice(200)), transform="sqrt").predict(held)
    is_inside = (found["agb_lower"] <= held["agb"]) & (held["agb"] <= found["agb_upper"])
    is_heavy = found["agb_mean"] > found["agb_mean"].quantile(0.8)
    assert is_inside[is_heavy].mean() > 0.88
    assert (found["agb_sd"] / found["agb_mean"])[is_heavy].mean() > 1.3 * (
        found["agb_sd"] / found["agb_mean"]
    ).median()


def test_the_sandwich_is_the_dense_one():
    fit = quick_fit(stands(12), covariates="slope", draws=4)
    dense, (posterior, x) = Dense(fit), posterior_at_random(fit)
    point, solution = posterior.solve(x)
    extra = point.values["tau2_y"] * np.linspace(-0.5, 2, 12)
    prior = np.diag(point.scales**2)
    columns, covariance = dense.terms(dense.plots)[0], dense.outcome_covariance(point)
    gain = np.linalg.solve(covariance, columns @ prior).T
    expected = prior - gain @ columns @ prior + gain * extra @ gain.T
    root = posterior.solver.sandwich(*point, extra) @ solution.root
    assert_allclose(root.T @ root, expected, atol=1e-5)


def test_a_total_from_many_plots_has_no_margin():
    """Its sd is that of exact algebra."""
    ds = stands(700)
    fit, held = (
        some_draws(quick_fit(ds.isel(space=slice(400)), covariates="slope")),
        ds.isel(space=slice(400, None)),
    )
    covariance = Dense(fit).predictive(held, fit._data.draws)[1]
    draws = fit._data.model.link.forward(fit.sample(held, draws=3000, seed=0)["agb"].values)
    assert draws.sum(axis=1).std() == pytest.approx(covariance.sum() ** 0.5, rel=0.05)


def test_errors_above_and_below_the_plots_are_independent(plots):
    drawn = quick_fit(plots).sample(forest([45.0, 44.0, 3.0]), draws=400, seed=0)["agb"].values
    correlation = np.corrcoef(drawn.T)[0]
    assert correlation[1] > 0.8
    assert abs(correlation[2]) < 0.2


def test_where_a_species_is_absent_its_rare_draws_are_plausible():
    ds = stands(300)
    ds["yew"] = with_species(ds, 0.7)["yew"] * (ds["x"] < 400)
    east = xlidar.grid((600, 0, 1000, 1000), resolution=50)
    drawn = quick_fit(ds, response="yew").sample(east, draws=300, seed=0)["yew"]
    assert drawn.max() < 2.5 * ds["yew"].max()


def test_a_rare_species_has_an_unbiased_assisted_estimate():
    ds = with_species(stands(150), 0.08).assign(zone=1)
    found = quick_fit(ds, response="yew").aggregate(ds, "zone", estimator="assisted", seed=0)
    assert found["yew_mean"].item() == pytest.approx(ds["yew"].mean().item(), rel=0.04)
