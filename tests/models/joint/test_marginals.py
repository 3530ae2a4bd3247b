import numpy as np
import pytest
import xarray as xr
from dense_model import KNOTS, DenseModel, ragged_problem
from fixed_fits import fixed_fit
from scipy.optimize import brentq
from scipy.stats import norm

import xlidar
from xlidar.models.mixtures import Predictive, summarise
from xlidar.models.transforms import TRANSFORMS

BASE = {"covariates": ["slope"], "height_knots": KNOTS, "scale_by_height": False}
HELD = np.array([3, 6, 9, 10, 11, 20, 21, 22])  # with no profile, with gaps, and complete
KEPT = np.setdiff1d(np.arange(24), HELD)


def dense_predictions(ds, params, *, own, **options):
    """The means and sds of each quantity at the held-out sites, one site at a time."""
    model = DenseModel(ds, params, knots=KNOTS, covariates=["slope"], **options)
    training = np.append(model.z[KEPT], model.y[KEPT])
    found = {name: [] for name in ("agb", "u", "v", "signal")}
    for site in HELD:
        mean, covariance = model.given(np.append(training, model.z[site]) if own else training)
        for name, rows in zip(found, (model.y, model.u, model.v, model.z), strict=True):
            found[name].append(
                (mean[rows[site]], np.sqrt(np.abs(covariance.diagonal()))[rows[site]])
            )
    return {name: np.moveaxis(values, 1, 0) for name, values in found.items()}


@pytest.mark.parametrize("own", [False, True])
@pytest.mark.parametrize("weights", ["smooth", "point"])
@pytest.mark.parametrize("scaled", [False, True])
@pytest.mark.parametrize(
    ("process", "tolerance"),
    [(xlidar.Exact(), 1e-6), (xlidar.NearestNeighbor(), 0.35)],
    ids=["exact", "nearest"],
)
def test_predictions_match_dense_algebra(process, tolerance, scaled, weights, own):
    ds, params = ragged_problem()
    training = ds.isel(space=KEPT)
    options = BASE | {"weights": weights, "scale_by_height": scaled}
    fit = fixed_fit(training, params, process=process, **options)
    target = ds.isel(space=HELD).drop_vars([] if own else ["signal"])
    found = fit.predict(target, signal=True, latent=True)
    scale = training["signal"].std("space").values if scaled else 1.0
    expected = dense_predictions(ds, params, own=own, weights=weights, scale=scale)
    if own:  # the dense signal is the measured one itself, not a replicate of it
        del expected["signal"]
    for name, (mean, sd) in expected.items():
        assert np.sqrt(np.mean(((found[f"{name}_mean"] - mean) / sd) ** 2)) < tolerance / 2, name
        np.testing.assert_allclose(found[f"{name}_sd"], sd, rtol=tolerance / 4, err_msg=name)
        upper = found[f"{name}_mean"] + norm.ppf(0.975) * found[f"{name}_sd"]
        np.testing.assert_allclose(found[f"{name}_upper"], upper, atol=1e-5)


@pytest.fixture(scope="module")
def ragged():
    ds, params = ragged_problem()
    other = params | {"alpha": -params["alpha"], "c": 0.02, "tau2_y": 0.5}
    return ds, fixed_fit(ds.isel(space=KEPT), params, other, *[params] * 9, **BASE)


def test_a_value_does_not_depend_on_the_other_targets(ragged):
    ds, fit = ragged
    together = fit.predict(ds, signal=[1.0, 3.3], latent=True)
    for site in (0, 3, 9, 22):
        alone = fit.predict(ds.isel(space=[site]), signal=[1.0, 3.3], latent=True)
        xr.testing.assert_allclose(alone, together.isel(space=[site]), rtol=1e-10)


def test_a_fitted_profile_does_not_count_twice(ragged):
    ds, fit = ragged
    training = ds.isel(space=KEPT)
    xr.testing.assert_allclose(fit.predict(training), fit.predict(training.drop_vars("signal")))


def test_a_target_may_have_fewer_heights_in_any_order(ragged):
    ds, fit = ragged
    target = ds.isel(space=HELD)
    gapped = target.assign(signal=target["signal"].where(target["height"] < 5))
    xr.testing.assert_allclose(fit.predict(target.isel(height=[2, 0, 3, 1])), fit.predict(gapped))


def test_draws_are_pooled_as_a_mixture():
    ds, params = ragged_problem()
    draws = params, params | {"beta_y": np.array([30.0, 0.0]), "tau2_y": 2.0}
    first, second = (fixed_fit(ds, each, **BASE).predict(ds) for each in draws)
    both = fixed_fit(ds, *draws, **BASE).predict(ds, interval=0.8)
    np.testing.assert_allclose(both["agb_mean"], (first["agb_mean"] + second["agb_mean"]) / 2)
    below = sum(
        norm.cdf(both["agb_lower"], each["agb_mean"], each["agb_sd"]) for each in (first, second)
    )
    np.testing.assert_allclose(below / 2, 0.1, atol=1e-6)


@pytest.mark.parametrize("spread", [0.0, 0.3, 8.0])
@pytest.mark.parametrize("draws", [1, 5, 100])
def test_quantiles_of_mixtures(draws, spread):
    rng = np.random.default_rng(draws)
    mean, sd = 1e3 + spread * rng.normal(size=(20, draws)), rng.lognormal(0, 0.7, (20, draws))
    found = summarise(Predictive(mean, sd**2), 0.99, TRANSFORMS[None])
    for level, quantiles in zip((0.5, 0.005, 0.995), found[2:], strict=True):
        np.testing.assert_allclose(norm.cdf(quantiles[:, None], mean, sd).mean(1), level, atol=2e-6)


@pytest.mark.parametrize("transform", ["log", "sqrt"])
def test_transformed_summaries_are_on_the_original_scale(transform):
    mean, sd, link = np.array([[0.3, 1.0]]), np.array([[0.5, 0.3]]), TRANSFORMS[transform]
    x = np.linspace(-6, 8, 200_001)
    density = norm.pdf(x[:, None], mean, sd).mean(axis=1)
    values = np.exp(x) if transform == "log" else np.maximum(x, 0) ** 2
    first, second = (np.trapezoid(density * values**power, x) for power in (1, 2))
    median = brentq(lambda at: norm.cdf(at, mean, sd).mean() - 0.5, -5, 5)
    expected = first, np.sqrt(second - first**2), np.interp(median, x, values)
    np.testing.assert_allclose(
        summarise(Predictive(mean, sd**2), 0.95, link)[:3, 0], expected, rtol=1e-5
    )


def test_leaving_a_plot_out_is_predicting_it_from_the_rest():
    ds, params = ragged_problem()
    options = {"covariates": "slope", "height_knots": KNOTS}
    data = fixed_fit(ds, params, **options)._data
    (mean,), (variance,) = data.model.leave_one_out(data.draws, 1).moments(data.model.link)
    for plot, y in enumerate(data.model.sites.response[data.model.sites.has_plot][:4]):
        rest = fixed_fit(ds.assign(agb=ds["agb"].where(ds["agb"] != y)), params, **options)
        found = rest.predict(ds.isel(space=ds["agb"] == y))
        np.testing.assert_allclose(mean[plot], found["agb_mean"], rtol=1e-6)
        np.testing.assert_allclose(variance[plot], found["agb_sd"] ** 2, rtol=1e-6)
