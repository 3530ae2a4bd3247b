"""The factor model against dense algebra, on cubes so small that every site is a neighbour."""

import numpy as np
import pytest
import xarray as xr
from dense_factors import Dense, posterior_at_random, some_draws
from factor_forests import quick_fit, stands
from numpy.testing import assert_allclose
from scipy import stats

import xlidar
from xlidar.models.gap_filler import GapFiller

pytestmark = pytest.mark.filterwarnings("ignore::xlidar.XlidarWarning")  # of such tiny surveys


@pytest.fixture(scope="module")
def fit():
    """Twelve profiles and twelve plots, of which five have no LiDAR."""
    ds = stands(17)
    ds["signal"][:5], ds["agb"][-5:] = np.nan, np.nan
    return quick_fit(ds, covariates="slope", response_sd="error", factors=3)


@pytest.fixture(scope="module")
def targets():
    ds = stands(30, seed=1)
    ds["signal"][::2] = np.nan
    return ds


def test_the_likelihood_and_the_coefficients(fit):
    dense, (posterior, x) = Dense(fit), posterior_at_random(fit)
    values, solution = posterior.solve(x)
    covariance = dense.outcome_covariance(values)
    expected = stats.multivariate_normal(cov=covariance).logpdf(dense.t)
    assert solution.log_likelihood == pytest.approx(expected, abs=1e-3)
    cross = dense.terms(dense.plots)[0] * values.scales**2
    gain = np.linalg.solve(covariance, cross).T
    assert_allclose(solution.mean, gain @ dense.t, atol=1e-4)
    assert_allclose(
        solution.root.T @ solution.root, np.diag(values.scales**2) - gain @ cross, atol=1e-4
    )


def test_leaving_each_plot_out(fit):
    dense, (posterior, x) = Dense(fit), posterior_at_random(fit)
    values = posterior.solve(x)[0]
    covariance = dense.outcome_covariance(values)
    mean, variance = posterior.solver.leave_out(*values)
    for plot, others in enumerate(~np.eye(len(dense.t), dtype=bool)):
        weights = np.linalg.solve(covariance[others][:, others], covariance[others, plot])
        assert mean[plot] == pytest.approx(weights @ dense.t[others], abs=1e-3)
        assert variance[plot] == pytest.approx(
            covariance[plot, plot] - weights @ covariance[others, plot], rel=1e-3
        )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"residual_process": False},
        {"priors": {"tau2_y": xlidar.InverseGamma(2, 1), "phi_v": xlidar.Uniform(0.001, 0.1)}},
    ],
    ids=str,
)
def test_the_gradient(options):
    ds = stands(50).assign(other=("space", np.arange(50.0) % 7))
    ds["signal"][:15], ds["signal"][20, 3] = np.nan, np.nan
    fit = quick_fit(ds, covariates=["slope", "other"], response_sd="error", draws=4, **options)
    posterior, x = posterior_at_random(fit, options.get("priors"))
    differences = [
        (posterior(x + h)[0] - posterior(x - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(x))
    ]
    assert_allclose(posterior(x)[1], differences, rtol=1e-5, atol=1e-6)


def test_predictions(fit, targets):
    fit = some_draws(fit)
    dense, found = Dense(fit), fit.predict(targets, latent=True)
    mean, covariance = dense.predictive(targets, fit._data.draws)
    link, normal = dense.model.link, stats.norm(mean, np.sqrt(covariance.diagonal()))
    for name, level in {"lower": 0.025, "median": 0.5, "upper": 0.975}.items():
        assert_allclose(found[f"agb_{name}"], link.inverse(normal.ppf(level)), rtol=2e-4)
    values = link.inverse(normal.ppf((np.arange(20_000)[:, None] + 0.5) / 20_000))
    assert_allclose(found["agb_mean"], values.mean(axis=0), rtol=2e-4)
    assert_allclose(found["agb_sd"], values.std(axis=0), rtol=1e-3)

    blind = fit._data.target(targets.isel(space=slice(0, None, 2))).read()[1]
    scores, variance = dense.scores(blind)
    assert_allclose(found["k_mean"][::2], scores, atol=1e-4)
    assert_allclose(found["k_sd"][::2] ** 2, variance, rtol=1e-3)


def test_joint_draws(fit, targets):
    fit, close = some_draws(fit), targets.assign_coords(x=targets["x"] / 3, y=targets["y"] / 3)
    mean, covariance = Dense(fit).predictive(close, fit._data.draws)
    draws = fit._data.model.link.forward(fit.sample(close, draws=12_000, seed=0)["agb"].values)
    sd = np.sqrt(covariance.diagonal())
    assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.04)
    assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.06)
    assert draws.sum(axis=1).std() == pytest.approx(covariance.sum() ** 0.5, rel=0.03)


def test_a_total_over_many_tiles_has_the_dense_spread():
    ds = stands(90)
    ds["signal"][:25], ds["agb"][-30:] = np.nan, np.nan
    fit = some_draws(quick_fit(ds, covariates="slope"))
    grid = xlidar.grid((0, 450, 1000, 520), resolution=7).assign(slope=10.0)
    points = grid.stack(space=("y", "x")).reset_index("space")
    blank = xr.DataArray(np.full((points.sizes["space"], 12), np.nan), dims=("space", "height"))
    points = points.assign(slope=points["slope"] + 0 * points["x"], signal=blank)
    covariance = Dense(fit).predictive(points, fit._data.draws)[1]
    draws = fit._data.model.link.forward(fit.sample(grid, draws=2000, seed=0)["agb"].values)
    assert draws.sum(axis=(1, 2)).std() == pytest.approx(covariance.sum() ** 0.5, rel=0.06)


def test_gaps_are_filled_by_the_normal_conditional():
    rng = np.random.default_rng(0)
    root, mean, signal, a = (
        rng.normal(size=(6, 6)),
        rng.normal(size=6),
        rng.normal(size=(5, 6)),
        rng.normal(size=6),
    )
    covariance = root @ root.T
    signal[0, 2], signal[1, [0, 4, 5]], signal[3, 1:] = np.nan, np.nan, np.nan
    filled, variance = GapFiller(mean, np.linalg.inv(covariance))(signal, np.outer(a, a))
    for row, gap in enumerate(np.isnan(signal)):
        gain = np.linalg.solve(covariance[~gap][:, ~gap], covariance[~gap][:, gap]).T
        assert_allclose(filled[row, gap], mean[gap] + gain @ (signal[row] - mean)[~gap])
        assert_allclose(filled[row, ~gap], signal[row, ~gap])
        left = covariance[gap][:, gap] - gain @ covariance[~gap][:, gap]
        assert variance[row] == pytest.approx(a[gap] @ left @ a[gap])
