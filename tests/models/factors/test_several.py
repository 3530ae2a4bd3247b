"""Several responses in one fit. The forests are synthetic."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from factor_forests import quick_fit, stands, with_more_responses
from numpy.testing import assert_allclose
from scipy import stats

import xlidar
from xlidar.inference.independent import sample_independent
from xlidar.inference.mode import Gaussian
from xlidar.inference.whitening import Whitening
from xlidar.models.factors.columns import FeatureTrendError
from xlidar.models.factors.equation import EquationDraws
from xlidar.models.factors.several import EarlierResponses, FittedEquation, as_if_alone

NAMES = ["agb", "volume", "stems"]
pytestmark = pytest.mark.filterwarnings("ignore:.*unlike anything fitted")


@pytest.fixture(scope="module")
def forest():
    ds = with_more_responses(stands(500))
    return ds.isel(space=slice(120)), ds.isel(space=slice(120, None))


@pytest.fixture(scope="module")
def fit(forest):
    return quick_fit(forest[0], response=NAMES, response_sd=["error", None, None])


def rmse(fit, held, name):
    return float(((fit.predict(held)[f"{name}_mean"] - held[name]) ** 2).mean()) ** 0.5


def test_each_is_predicted_as_well_as_alone(fit, forest):
    training, held = forest
    first = quick_fit(training, response_sd="error")
    assert_allclose(fit.predict(held)["agb_mean"], first.predict(held)["agb_mean"], rtol=1e-9)
    for name in NAMES[1:]:
        assert rmse(fit, held, name) < 1.03 * rmse(quick_fit(training, response=name), held, name)


@pytest.mark.parametrize("dropped", [[], ["signal"]], ids=["with LiDAR", "without"])
def test_drawn_errors_are_correlated_as_real_ones_are(fit, forest, dropped):
    held = forest[1].drop_vars(dropped)
    found, draws = fit.predict(held), fit.sample(held, draws=60, seed=0)
    real = np.corrcoef([held[name] - found[f"{name}_mean"] for name in NAMES])
    drawn = np.corrcoef([(draws[name] - found[f"{name}_mean"]).values.ravel() for name in NAMES])
    assert drawn[0, 1] == pytest.approx(real[0, 1], abs=0.05)
    assert_allclose(drawn, real, atol=0.2)
    for name in NAMES:
        assert (draws[name].std("draw") / found[f"{name}_sd"]).mean() == pytest.approx(1, abs=0.04)


def test_a_response_with_few_plots_borrows(forest):
    training, held = forest
    ratios = []
    for eighth in range(3):
        few = training.assign(agb=training["agb"].where(training["space"] // 8 == eighth))
        both = quick_fit(few, response=["agb", "volume"], draws=30)
        ratios.append(rmse(both, held, "agb") / rmse(quick_fit(few, draws=30), held, "agb"))
    assert np.mean(ratios) < 0.85
    assert 0.88 < both.score(held)["agb_coverage"].sel(target="response_given_signal") <= 1
    assert both.residuals()["agb_residual"].count() == 8


def test_the_form_alone_gives_the_chain_s_own_values(fit):
    """For any draw and plot, t_2 less its mean alone is r_2 + lambda r_1."""
    first, second = fit._data.model.equations[:2]
    rng, width = np.random.default_rng(0), first.columns.where(FeatureTrendError).start

    def with_random_draws(equation):
        values = {name: np.ones(5) for name in equation.posterior({}).prior.names}
        theta = rng.normal(0, 0.3, (5, len(equation.columns)))
        fitted = FittedEquation.of(equation, EquationDraws(values, 1 + 0 * theta, theta))
        return fitted, equation.solver.table @ np.c_[-theta, np.ones(5)].T

    earlier, r_1 = with_random_draws(first)
    borrowing = EarlierResponses((earlier,), second.plots.has_plot, second.likelihood.informs)
    later, r_2 = with_random_draws(replace(second, borrowing=borrowing))
    theta = as_if_alone([earlier, later])[1].theta[:, :width]
    found = second.solver.table[:, -1:] - second.solver.table[:, :width] @ theta.T
    assert_allclose(found, r_2 + later.slopes[:, 0] * r_1, atol=1e-9)


def test_totals_and_their_table(fit, tmp_path):
    grid = xlidar.grid((0, 0, 1000, 30), resolution=7)
    areas = fit.aggregate(grid.assign(side=grid["x"] > 500), "side", draws=100, seed=0)
    ratio = areas["volume_draws"] / areas["agb_draws"]
    assert_allclose(ratio.mean("draw"), 1.9, rtol=0.03)
    assert (ratio.std("draw") / 1.9 < 0.4 * areas["agb_sd"] / areas["agb_mean"]).all()
    areas.isel(draw=slice(50)).lidarbhm.to_table(tmp_path / "areas.csv")
    whole = pd.read_csv(tmp_path / "areas.csv").iloc[-1]
    for name in NAMES:
        assert whole[f"{name}_total_mean"] == pytest.approx(areas[f"{name}_total_mean"].sum())
    assert whole["volume_total_units"] == "m3"


def test_estimates_by_design_use_each_response_s_own_plots(forest):
    training = forest[0].assign(agb=forest[0]["agb"].where(forest[0]["space"] < 30), everywhere=1)
    fit = quick_fit(training, response=["agb", "volume"], draws=20)
    found = fit.aggregate(training, "everywhere", estimator="plots").squeeze()
    assert (found["agb_plots"], found["volume_plots"]) == (30, 120)
    assert found["agb_mean"] == pytest.approx(training["agb"].mean())
    assisted = fit.aggregate(training, "everywhere", estimator="assisted").squeeze()
    assert assisted["volume_sd"] < 0.5 * found["volume_sd"]


def test_one_response_stands_alone_and_all_are_saved(fit, forest, tmp_path):
    held, whole = forest[1], fit.predict(forest[1])
    for name, each in {"all": fit, "one": fit.only("stems")}.items():
        each.save(tmp_path / name)
        found = xlidar.load(tmp_path / name).predict(held)
        assert len(found) == {"all": 15, "one": 5}[name]
        xr.testing.assert_allclose(found, whole[list(found)])
    assert fit.only("stems").posterior["tau2_y"].equals(fit.posterior["stems_tau2_y"])
    assert fit.score(held)["stems_rmspe"].equals(fit.only("stems").score(held)["rmspe"])


def test_cross_validation_hides_every_response(forest):
    options = {"model": "factors", "method": "laplace", "seed": 0, "progress": False}
    found = forest[0].lidarbhm.cross_validate(2, response=NAMES[:2], **options)
    errors = (found["volume_mean"] - found["volume"]) ** 2
    assert found["volume_rmspe"].sel(target="response_given_signal") == pytest.approx(
        errors.mean() ** 0.5
    )
    assert found["fold_agb_n"].sel(target="response").values.tolist() == [60, 60]


def test_nuts_gives_later_responses_its_number_of_draws(forest):
    fit = quick_fit(
        forest[0].isel(space=slice(40)), response=NAMES[:2], method="nuts", tune=50, draws=60
    )
    assert (
        fit.posterior["volume_tau2_y"].shape
        == fit.to_datatree()["sample_stats"]["lp"].shape
        == (2, 60)
    )
    assert fit.posterior["correlation"].sel(pair="agb, volume").mean() > 0.85


def test_independent_proposals_find_a_skewed_density_or_give_up():
    whitening = Whitening(Gaussian(np.log([5.0, 5.0]), np.eye(2) / 5), np.empty(0, int))
    chains = sample_independent(lambda x: np.sum(5 * x - np.exp(x)), whitening, (2, 20_000), 0)
    levels = [0.05, 0.5, 0.95]
    assert_allclose(
        np.quantile(np.exp(chains.positions), levels), stats.gamma(5).ppf(levels), rtol=0.03
    )
    assert sample_independent(lambda x: -50 * x @ x, whitening, (2, 400), 0) is None


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"response": ["agb", "agb"]}, "different names"),
        ({"response": []}, "different names"),
        ({"response": NAMES, "response_sd": "error"}, "for each of the 3"),
        ({"response": NAMES, "covariates": "stems"}, "stems is the response"),
        ({"response": NAMES, "model": "joint"}, "belongs to model='factors'"),
    ],
)
def test_refusals(forest, options, message):
    with pytest.raises(xlidar.XlidarError, match=message):
        quick_fit(forest[0], **options)


def test_responses_with_no_plot_in_common_are_warned_of(forest):
    ds, is_even = forest[0], forest[0]["space"] % 2 == 0
    apart = ds.assign(agb=ds["agb"].where(is_even), volume=ds["volume"].where(~is_even))
    with pytest.warns(xlidar.XlidarWarning, match="Only 0 plot.* both agb and volume"):
        fit = quick_fit(apart, response=NAMES[:2], draws=20)
    assert not fit.posterior["correlation"].any()


@pytest.mark.parametrize(
    ("name", "values", "options", "message"),
    [
        ("agb_total", lambda ds: ds["volume"], {}, "name that the results of agb need"),
        ("rare", lambda ds: ds["volume"].where(ds["space"] < 4), {}, "For rare: .* at least 6"),
        ("gain", lambda ds: ds["agb"] - 90, {"transform": "log"}, "For gain: .* positive"),
    ],
)
def test_a_refusal_names_its_response(forest, name, values, options, message):
    with pytest.raises(xlidar.XlidarError, match=message):
        quick_fit(forest[0].assign({name: values}), response=["agb", name], **options)
