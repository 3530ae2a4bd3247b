"""A response of classes. The forests are synthetic."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from factor_forests import quick_fit, stands, with_classes
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import ndtr

import xlidar
from xlidar.models.factors.responses import Outcomes, stopping_chances

STAGES = ["mature", "old", "young"]
pytestmark = pytest.mark.filterwarnings("ignore:.*unlike anything fitted")


@pytest.fixture(scope="module")
def forest():
    ds = with_classes(stands(600)).drop_vars("agb")
    return ds.isel(space=slice(120)), ds.isel(space=slice(120, None))


@pytest.fixture(scope="module")
def fit(forest):
    return quick_fit(forest[0], response="stage")


def test_expectation_propagation_gives_the_exact_probabilities():
    """Each plot's class given the others', against rejection from the dense prior."""
    ds = stands(7, seed=4)
    fit = quick_fit(ds.assign(large=ds["agb"] > ds["agb"].median()), response="large", draws=4)
    (step,) = fit._data.model.equations
    posterior = step.posterior({})
    values, scales = point = posterior.prior(np.zeros(len(posterior.prior)))[0]
    scales /= 3  # or too few draws would agree with six plots
    for _ in range(4):
        step = replace(step, likelihood=step.likelihood.matched(step.posterior({}), point))
    mean, variance = step.solver.leave_out(*point)

    columns, xy = step.solver.table[:, :-1] * scales, step.plots.places.xy
    of_v = values["sigma2_v"] * np.exp(-values["phi_v"] * cdist(xy, xy))
    prior = columns @ columns.T + of_v + np.eye(7)
    is_above = np.random.default_rng(0).multivariate_normal(np.zeros(7), prior, 1_000_000) > 0
    agrees = is_above == (step.likelihood.measured > 0)
    exact = [
        is_above[np.delete(agrees, plot, axis=1).all(axis=1), plot].mean() for plot in range(7)
    ]
    assert_allclose(
        ndtr(mean / np.sqrt(variance - step.likelihood.observations[1])), exact, atol=0.015
    )


def test_steps_with_a_shared_error_give_the_orthants_probabilities():
    mean, shared = np.array([-0.5, 0.4, -1.0]), np.array([3.0, 2.0, 4.0])
    correlation = np.array([[1, -0.9, 0.5], [-0.9, 1, -0.4], [0.5, -0.4, 1]])
    covariance = np.sqrt(np.outer(shared, shared)) * correlation + np.eye(3)
    passed = np.random.default_rng(0).multivariate_normal(mean, covariance, 400_000) <= 0
    exact = np.bincount(passed.cumprod(axis=1).sum(axis=1)) / len(passed)
    found = stopping_chances(
        Outcomes(mean[:, None], 1 + shared[:, None], shared[:, None], correlation)
    )
    assert_allclose(found[:, 0], exact, atol=0.01)


@pytest.mark.parametrize("dropped", [[], ["signal"]], ids=["with LiDAR", "without"])
def test_probabilities_are_calibrated_and_draws_follow_them(fit, forest, dropped):
    held = forest[1].drop_vars(dropped)
    found = fit.predict(held)
    chances, truth = found["stage_probability"].values, held["stage"].values[:, None] == STAGES
    assert found["category"].values.tolist() == STAGES
    assert_allclose(chances.sum(axis=1), 1)
    assert (found["stage_class"] == np.array(STAGES)[chances.argmax(axis=1)]).all()
    expected = (chances * (1 - chances)).sum(axis=1).mean()
    assert ((chances - truth) ** 2).sum(axis=1).mean() == pytest.approx(expected, abs=0.06)
    # With LiDAR the held-out forest has its own shares, so there the plots' own are compared.
    alike = chances if dropped else fit.predict(forest[0])["stage_probability"].values
    shares = (forest[0]["stage"].values[:, None] == STAGES).mean(axis=0)
    assert_allclose(alike.mean(axis=0), shares, atol=0.05 if dropped else 0.025)
    drawn = fit.sample(held, draws=300, seed=0)["stage"].values[..., None] == STAGES
    assert_allclose(drawn.mean(axis=(0, 1)), chances.mean(axis=0), atol=0.015)
    assert np.abs(drawn.mean(axis=0) - chances).mean() < 0.03


def test_scores_and_residuals(fit, forest):
    training, held = forest
    chances = fit.predict(held)["stage_probability"].values
    truth, found = held["stage"].values[:, None] == STAGES, fit.score(held)
    given = found.sel(target="response_given_signal")
    assert given["brier"] == pytest.approx(((chances - truth) ** 2).sum(axis=1).mean())
    assert given["log_loss"] == pytest.approx(-np.log(chances[truth]).mean())
    assert given["accuracy"] > max(0.75, found["accuracy"].sel(target="response"))
    left_out = fit.residuals()
    assert (left_out["observed"].values == training["stage"].values).all()
    assert (left_out["predicted"] == left_out["observed"]).mean() == pytest.approx(
        given["accuracy"].item(), abs=0.1
    )


def test_maps_and_hectares(fit, tmp_path):
    grid = xlidar.grid((0, 0, 1000, 1000), resolution=50)
    fit.save(tmp_path / "fit")
    xlidar.load(tmp_path / "fit").predict(grid.assign(mask=grid["y"] > 100)).lidarbhm.to_zarr(
        tmp_path / "map", progress=False
    )
    maps = xr.open_zarr(tmp_path / "map").compute()
    inside = maps.sel(y=maps["y"] > 100)
    assert (inside["stage_class"] == inside["stage_probability"].argmax("category")).all()
    assert maps["stage_class"].isnull().sum() == 40
    assert maps["stage_class"].attrs["flag_meanings"].split() == STAGES

    zoned = grid.assign(mask=grid["y"] > 100, side=grid["x"] > 500)
    areas = fit.aggregate(zoned, "side", draws=300, seed=0, shared_error=0.2)
    assert_allclose(areas["stage_total_draws"].sum("category"), 45)
    assert_allclose(
        areas["stage_total_mean"].sum("area"),
        maps["stage_probability"].sum(["x", "y"]) / 4,
        atol=1.5,
    )
    areas.lidarbhm.to_table(tmp_path / "areas.csv")
    whole = pd.read_csv(tmp_path / "areas.csv").iloc[-1]
    assert whole["stage_total_mean[old]"] == pytest.approx(
        areas["stage_total_mean"].sel(category="old").sum()
    )
    by_design = fit.aggregate(zoned, "side", estimator="assisted")
    assert_allclose(by_design["stage_total_mean"].sum("category"), 45)


@pytest.mark.parametrize(
    ("convert", "categories"),
    [
        (lambda large: large, [False, True]),
        (lambda large: np.array([None, *large[1:]], object), [False, True]),
        (lambda large: pd.array([None, *large[1:]], "boolean"), [False, True]),
        (lambda large: pd.Categorical(np.where(large, 7, 3), [9, 7, 3]), [3, 7]),
        (lambda large: np.array(["", *np.where(large, "tall", "low")[1:]]), ["low", "tall"]),
    ],
)
def test_perfectly_separated_classes_in_any_form(convert, categories):
    ds = stands(40)
    height = (ds["signal"] * ds["height"]).sum("height").values
    ds["kind"] = "space", convert(height > np.median(height))
    found = quick_fit(ds, response="kind", draws=30).predict(ds)
    chances = found["kind_probability"].values
    assert found["category"].values.tolist() == categories
    assert np.isfinite(chances).all()
    assert np.mean((chances[:, 1] > 0.5) == (height > np.median(height))) > 0.9


def test_a_class_with_two_plots_is_rare(forest):
    ds = forest[0].copy(deep=True)
    ds["stage"][:2] = "burnt"
    chances = quick_fit(ds, response="stage", draws=30).predict(forest[1])["stage_probability"]
    assert 0.003 < chances.sel(category="burnt").mean() < 0.06
    with pytest.raises(xlidar.XlidarError, match=r"No plot has the class.*burnt"):
        ds.assign(fold=ds["space"] // 60).lidarbhm.cross_validate(
            "fold", model="factors", response="stage"
        )


def test_cross_validation(forest):
    options = {"model": "factors", "method": "laplace", "seed": 0, "progress": False}
    found = forest[0].lidarbhm.cross_validate(2, response="stage", **options)
    hits = (found["stage_class"] == found["stage"]).mean()
    assert 0.65 < hits == pytest.approx(found["accuracy"][-1].item())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda fit, ds: quick_fit(ds, response="stage", model="joint"),
            "belongs to model='factors'",
        ),
        (lambda fit, ds: quick_fit(ds, response="stage", transform="log"), "is for numbers"),
        (lambda fit, ds: quick_fit(ds, response="stage", response_sd="error"), "no response_sd"),
        (lambda fit, ds: quick_fit(ds.assign(one=ds["x"] > -1), response="one"), "only the class"),
        (lambda fit, ds: quick_fit(ds.assign(b=ds["x"] > 99), response=["stage", "b"]), "one such"),
        (lambda fit, ds: fit.score(ds.assign(stage=ds["stage"] + "er")), "knows only"),
        (lambda fit, ds: fit.plan(ds, 2), "stage is classes"),
        (lambda fit, ds: fit.criteria(), "stage is classes"),
    ],
)
def test_refusals(fit, forest, call, message):
    with pytest.raises(xlidar.XlidarError, match=message):
        call(fit, forest[1])


def test_zeros_and_ones_as_numbers_are_warned_of(forest):
    with pytest.warns(xlidar.XlidarWarning, match="only ever 0 or 1"):
        quick_fit(forest[0].assign(agb=1.0 * (forest[0]["stage"] == "old")), draws=4)


@pytest.mark.parametrize(
    ("values", "attrs", "message"),
    [
        (["old", "young", "nan"], {}, r"has \['nan'\]"),
        (["old", "young", "Old "], {}, r"has \['Old ', 'old'\]"),
        ([1, 2, 255], {"flag_values": [1, 2]}, r"has \[255\]"),
    ],
)
def test_false_classes_are_refused(values, attrs, message):
    with pytest.raises(xlidar.XlidarError, match=message):
        quick_fit(stands(9).assign(agb=("space", values * 3, attrs)))


def test_a_class_from_comparing_nan_is_refused():
    ds = stands(60)
    ds["agb"][20:] = np.nan
    ds["large"] = ds["agb"] > ds["agb"].median()
    with pytest.raises(xlidar.XlidarError, match="False at all 40 sites where agb is NaN"):
        quick_fit(ds, response="large", draws=4)
    ds["large"] = ds["large"].astype(object).where(ds["agb"].notnull())
    assert "large: 20 plots" in repr(quick_fit(ds, response="large", draws=4))


def test_the_steps_are_printed_by_name(fit):
    (steps,) = re.findall("split off in turn: (.*)", repr(fit))
    assert sorted(steps.split(", ")) == STAGES
    assert not steps.startswith("mature")  # which lies between the others
