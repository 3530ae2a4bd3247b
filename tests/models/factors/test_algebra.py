"""The factor model against dense algebra, on cubes so small that every site is a neighbour."""

import numpy as np
import pytest
import xarray as xr
from factor_forests import quick_fit, stands
from numpy.testing import assert_allclose
from scipy import stats
from scipy.spatial.distance import cdist

import xlidar
from xlidar.models.factors.features import GapFiller
from xlidar.models.sites import Places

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


class Dense:
    """The model written out whole, from its learned constants."""

    def __init__(self, fit):
        self.model = fit._data.model
        (response,) = self.model.responses
        field, self.unseen, sites = response.field, response.unseen, self.model.sites
        self.factors, self.features, self.basis = field.factors, field.features, field.basis
        self.lidar, self.plots = sites[sites.has_profile], sites[sites.has_plot]
        link = self.model.link
        transformed = (self.plots.response + link.shift) ** link.power
        self.centre, self.spread = transformed.mean(), transformed.std()
        self.t = (transformed - self.centre) / self.spread
        slope = link.power * transformed / (self.plots.response + link.shift)
        self.known = (slope * self.plots.response_sd / self.spread) ** 2

    def scores(self, places):
        factors, lidar = self.factors, self.lidar
        residuals = (
            self.features(lidar.signal) @ factors.axes - self.basis(lidar.design) @ factors.beta
        )
        mean, variance = self.basis(places.design) @ factors.beta, []
        for j, (sigma2, phi, nugget) in enumerate(
            zip(factors.sigma2, factors.phi, factors.nugget, strict=True)
        ):
            among = sigma2 * np.exp(-phi * cdist(lidar.xy, lidar.xy)) + nugget * np.eye(len(lidar))
            cross = sigma2 * np.exp(-phi * cdist(lidar.xy, places.xy))
            weights = np.linalg.solve(among, cross)
            mean[:, j] += residuals[:, j] @ weights
            variance.append(sigma2 + nugget - (weights * cross).sum(axis=0))
        return mean, np.transpose(variance)

    def terms(self, places):
        """The columns, and the covariance of u given the profiles."""

        def prior(a, b):
            each = np.exp(-self.factors.phi * cdist(a.xy, b.xy)[..., None])
            smooth = each @ (self.unseen.loadings * self.factors.sigma2)
            return smooth + (self.unseen.nugget * np.eye(len(a)) if a is b else 0)

        blind, basis = ~places.has_profile[:, None], self.basis(places.design)
        weights = np.linalg.solve(prior(self.lidar, self.lidar), prior(self.lidar, places))
        u = (prior(places, places) - prior(places, self.lidar) @ weights) * blind * blind.T
        own = self.features(np.nan_to_num(places.signal))
        features = np.where(blind, self.scores(places)[0] @ self.factors.axes.T, own)
        trend = (basis - weights.T @ self.basis(self.lidar.design)) @ self.unseen.trend_root
        return np.hstack([basis, features, blind * trend]), u

    def residual_covariance(self, places, variances):
        """Averaged over rows of `variances`, and without the plots' known errors."""
        tau2, sigma2, phi, inflation = np.atleast_2d(variances).T
        v = np.exp(-phi * cdist(places.xy, places.xy)[..., None]) @ sigma2 / len(phi)
        return v + inflation.mean() * self.terms(places)[1] + tau2.mean() * np.eye(len(places))

    def outcome_covariance(self, values):
        columns = self.terms(self.plots)[0] * values[4:]
        residual = self.residual_covariance(self.plots, values[:4]) + np.diag(self.known)
        return columns @ columns.T + residual

    def predictive(self, ds, draws):
        """The mean and covariance of the transformed response at the sites of a Dataset."""
        ((variances, theta),) = self.model._standardised(draws)
        new = {
            "xy": np.c_[ds["x"], ds["y"]],
            "design": np.c_[np.ones(ds.sizes["space"]), ds["slope"]],
            "signal": ds["signal"].values,
        }
        both = Places(**{k: np.vstack([getattr(self.plots, k), v]) for k, v in new.items()})
        old, rest = slice(len(self.plots)), slice(len(self.plots), None)
        columns, whole = self.terms(both)[0], self.residual_covariance(both, variances)
        weights = np.linalg.solve(whole[old, old] + np.diag(self.known), whole[old, rest]).T
        means = (columns[rest] - weights @ columns[old]) @ theta.T + (weights @ self.t)[:, None]
        covariance = whole[rest, rest] - weights @ whole[old, rest] + np.cov(means, bias=True)
        return self.centre + self.spread * means.mean(axis=1), self.spread**2 * covariance


def posterior_at_random(fit, priors=None):
    posterior = fit._data.model.responses[0].posterior(priors or {})
    return posterior, 0.7 * np.random.default_rng(0).standard_normal(len(posterior.prior))


def test_the_likelihood_and_the_coefficients(fit):
    dense, (posterior, x) = Dense(fit), posterior_at_random(fit)
    values, solution = posterior.solve(x)
    covariance = dense.outcome_covariance(values)
    expected = stats.multivariate_normal(cov=covariance).logpdf(dense.t)
    assert solution.log_likelihood == pytest.approx(expected, abs=1e-3)
    cross = dense.terms(dense.plots)[0] * values[4:] ** 2
    gain = np.linalg.solve(covariance, cross).T
    assert_allclose(solution.mean, gain @ dense.t, atol=1e-4)
    assert_allclose(
        solution.root.T @ solution.root, np.diag(values[4:] ** 2) - gain @ cross, atol=1e-4
    )


def test_leaving_each_plot_out(fit):
    dense, (posterior, x) = Dense(fit), posterior_at_random(fit)
    values = posterior.solve(x)[0]
    covariance = dense.outcome_covariance(values)
    mean, variance = posterior.regression.leave_one_out(values)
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


def some_draws(fit):
    """Few enough that the covariance of v is averaged over them all."""
    fit = xlidar.Fit(fit._data)
    fit.posterior = fit.posterior.isel(draw=slice(30))
    return fit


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
