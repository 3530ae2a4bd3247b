"""The factor model in dense algebra, written apart from the package."""

from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

import xlidar
from xlidar.models.factors.scatter import Scatter
from xlidar.models.sites import Places


class Dense:
    """The model written out whole, from its learned constants."""

    def __init__(self, fit):
        self.model = fit._data.model
        (equation,) = self.model.equations
        field, self.unseen, sites = equation.feature_field, equation.variation, self.model.sites
        self.factors, self.features, self.basis = field.factors, field.features, field.basis
        self.lidar, self.plots = sites[sites.has_profile], sites[sites.has_plot]
        link = self.model.link
        transformed = (self.plots.response + link.shift) ** link.power
        self.centre, self.spread = transformed.mean(), transformed.std()
        self.t = (transformed - self.centre) / self.spread
        slope = link.power * transformed / (self.plots.response + link.shift)
        self.known = (slope * self.plots.response_sd / self.spread) ** 2

    def faded(self, rate, a, b):
        years = np.abs(a.design[:, -1:] - b.design[:, -1])
        return np.exp(-rate * years) if self.model.sites.is_dated else 1.0

    def scores(self, places):
        factors, lidar = self.factors, self.lidar
        residuals = (
            self.features(lidar.signal) @ factors.axes - self.basis(lidar.design) @ factors.beta
        )
        mean, variance = self.basis(places.design) @ factors.beta, []
        for j, (sigma2, phi, nugget) in enumerate(
            zip(factors.sigma2, factors.phi, factors.nugget, strict=True)
        ):
            psi, share = factors.in_time[:, j] if self.model.sites.is_dated else (0, 0)
            among, cross = (
                (sigma2 * np.exp(-phi * apart) + share * nugget * (apart == 0))
                * self.faded(psi, lidar, b)
                for b in (lidar, places)
                for apart in [cdist(lidar.xy, b.xy)]
            )
            weights = np.linalg.solve(among + (1 - share) * nugget * np.eye(len(lidar)), cross)
            mean[:, j] += residuals[:, j] @ weights
            variance.append(sigma2 + nugget - (weights * cross).sum(axis=0))
        return mean, np.transpose(variance)

    def terms(self, places):
        """The columns, and the covariance of u given the profiles."""

        factors, loadings, nugget = self.factors, self.unseen.loadings, self.unseen.nugget
        psi, share = factors.in_time if self.model.sites.is_dated else np.zeros((2, len(factors)))
        kept = nugget * np.average(share, weights=loadings * factors.nugget)
        rate = np.average(psi, weights=loadings * (factors.sigma2 + share * factors.nugget))

        def prior(a, b):
            apart = cdist(a.xy, b.xy)
            smooth = np.exp(-factors.phi * apart[..., None]) @ (loadings * factors.sigma2)
            lasting = (smooth + kept * (apart == 0)) * self.faded(rate, a, b)
            return lasting + ((nugget - kept) * np.eye(len(a)) if a is b else 0)

        blind, basis = ~places.has_profile[:, None], self.basis(places.design)
        weights = np.linalg.solve(prior(self.lidar, self.lidar), prior(self.lidar, places))
        u = (prior(places, places) - prior(places, self.lidar) @ weights) * blind * blind.T
        own = self.features(np.nan_to_num(places.signal))
        features = np.where(blind, self.scores(places)[0] @ self.factors.axes.T, own)
        trend = (basis - weights.T @ self.basis(self.lidar.design)) @ self.unseen.trend_root
        return np.hstack([basis, features, blind * trend]), u

    def residual_covariance(self, places, values):
        """Averaged over draws of the `values`, and without the plots' known errors."""
        names = "tau2_y", "sigma2_v", "phi_v", "inflation"
        tau2, sigma2, phi, inflation = (np.atleast_1d(values[name]) for name in names)
        psi, odds = (np.mean(values.get(name, 0)) for name in ("psi_v", "kept_odds"))  # if fixed
        apart, kept = cdist(places.xy, places.xy), tau2.mean() * odds / (1 + odds)
        distinct, back = np.unique(apart, return_inverse=True)
        v = (np.exp(-phi * distinct[:, None]) @ sigma2)[back] / len(phi) + kept * (apart == 0)
        fresh = (tau2.mean() - kept) * np.eye(len(places))
        return (
            v * self.faded(psi, places, places) + inflation.mean() * self.terms(places)[1] + fresh
        )

    def outcome_covariance(self, point):
        variances, scales = point
        columns = self.terms(self.plots)[0] * scales
        residual = self.residual_covariance(self.plots, variances) + np.diag(self.known)
        return columns @ columns.T + residual

    def predictive(self, ds, draws):
        """The mean and covariance of the transformed response at the sites of a Dataset."""
        ((variances, _, theta),) = self.model.equation_draws(draws)
        new = {
            "xy": np.c_[ds["x"], ds["y"]],
            "design": np.c_[
                np.ones(ds.sizes["space"]), ds["year" if self.model.sites.is_dated else "slope"]
            ],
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
    posterior = fit._data.model.equations[0].posterior(priors or {})
    return posterior, 0.7 * np.random.default_rng(0).standard_normal(len(posterior.prior))


def regression_alone(fit):
    """With no surface, no scatter and nothing beyond the plots, as `Dense` has it."""
    model = fit._data.model.as_left_out()
    equations = [replace(each, scatter=Scatter.even()) for each in model.equations]
    return xlidar.Fit(replace(fit._data, model=model._with_equations(equations)))


def some_draws(fit):
    """Few enough that the covariance of v is averaged over them all."""
    fit = regression_alone(fit)
    fit.posterior = fit.posterior.isel(draw=slice(30))
    return fit
