"""Set measured values side by side with their predictive distributions, ready to be scored.

A forecast here is a prediction of something already measured: a plot's response, or one bin of a
LiDAR profile (the signal). The model gives each as an equal mixture of normal distributions on a
transformed scale, with a component for each posterior draw. `Forecasts` gives its moments, interval
and continuous ranked probability score (CRPS) on the original scale, for `scores.py`.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from xlidar.cube.fit_data import FitData
from xlidar.models.contract import batches
from xlidar.models.mixtures import Predictive, summarise
from xlidar.models.sites import Sites
from xlidar.models.transforms import Identity

_PANELS = 24  # pieces of the CRPS integral, each taken by Gauss-Legendre quadrature
_REACH = 6.5  # standard deviations, beyond which a component has no mass that matters
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)  # on [-1, 1]


class Forecasts(NamedTuple):
    """Measured values, each predicted as `link.inverse` of a normal mixture, plus an error."""

    observed: np.ndarray  # (value,), on the original scale
    error_sd: np.ndarray  # (value,), the measurement's known error, on that scale too
    mean: np.ndarray  # (value, draw), on the transformed scale
    variance: np.ndarray  # (value, draw)
    link: Identity  # the transform
    present: Any = 1.0  # (value, 1), the chance of not being exactly zero
    own_scale: Any = None  # the components' means and variances on the original scale, if known

    @classmethod
    def of_plots(cls, plots: Sites, predictive: Predictive, link: Identity) -> Self:
        """Pair the plots' responses with the model's predictions of them."""
        present = predictive.present if np.isscalar(predictive.present) else predictive.present[0]
        own_scale = predictive.own_scale and tuple(moment[0] for moment in predictive.own_scale)
        normal = predictive.mean[0], predictive.variance[0]
        return cls(plots.response, plots.response_sd, *normal, link, present, own_scale)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance on the original scale."""
        predictive = Predictive(self.mean, self.variance, self.present, self.own_scale)
        mean, variance = predictive.moments(self.link)
        return mean.mean(axis=1), mean.var(axis=1) + variance.mean(axis=1) + self.error_sd**2

    def bounds(self, interval: float) -> np.ndarray:
        """The ends of the central interval: (2, value)."""
        predictive = Predictive(self.mean, self._variance_with_error(), self.present)
        return summarise(predictive, interval, self.link)[-2:]

    def crps(self) -> np.ndarray:
        return mixture_crps(
            self.observed, self.mean, self._variance_with_error(), self.link, self.present
        )

    def _variance_with_error(self) -> np.ndarray:
        """Return the transformed variances (value, draw), with the measurement's error added."""
        # The transform is linearised at the forecast, which must not depend on the outcome, and no
        # nearer to zero than the error itself, where a logarithm's slope would be unbounded.
        level = np.hypot(self.moments()[0], self.error_sd)
        return self.variance + self.link.error_variance(level, self.error_sd)[:, None]


def signal_forecasts(fit: FitData, sites: Sites, draws: int) -> Iterator[Forecasts]:
    """Yield forecasts of the sites' profiles, given the fitted data alone, a batch at a time."""
    sites = sites[sites.has_profile]
    if not len(sites):
        return
    predictor = fit.predictor(draws, fit.model.heights)
    link = predictor.layers["signal"].link
    for rows, moments in batches(predictor, sites.without_signal()):
        (mean, variance, *_) = moments["signal"]
        is_measured = ~np.isnan(sites.signal[rows].T)
        observed = sites.signal[rows].T[is_measured]
        yield Forecasts(
            observed, np.zeros(len(observed)), mean[is_measured], variance[is_measured], link
        )


def response_forecasts(
    fit: FitData, sites: Sites, draws: int, *, given_signal: bool
) -> Iterator[Forecasts]:
    """Yield forecasts of the sites' plots in batches, with or without each plot's own profile."""
    plots = sites[sites.has_plot]
    places = plots if given_signal else plots.without_signal()
    for rows, moments in batches(fit.predictor(draws), places):
        yield Forecasts.of_plots(plots[rows], moments["response"], fit.model.link)


def class_probabilities(fit: FitData, plots: Sites, *, given_signal: bool) -> np.ndarray:
    """Predict classes at the plots, with or without their own profiles: (plot, category)."""
    predictions = batches(fit.predictor(1), plots if given_signal else plots.without_signal())
    empty = np.empty((0, len(fit.schema.categories)))
    return np.vstack([empty, *(moments["response"].mean[..., 0].T for _, moments in predictions)])


def mixture_crps(
    observed: np.ndarray, mean: np.ndarray, variance: np.ndarray, link: Identity, present: Any = 1.0
) -> np.ndarray:
    """Return the CRPS (value,): the integral of (F(x) - [x >= observed])^2 over the original scale.

    F is the distribution of `link.inverse` of an equal mixture of normals, whose `mean` and
    `variance` are (value, draw). It applies with the chance `present`, and otherwise the value is
    zero. Quadrature serves every transform, and its cost is linear in the draws; the closed form
    for normal components is quadratic.
    """
    sd = np.sqrt(variance)
    # The integrand jumps at the observed value, and at zero if that has mass, so panels end there.
    zero = [] if np.isscalar(present) else [0 * observed]
    edges = np.sort(
        np.column_stack([link.inverse(_panel_edges(mean, sd)), observed, *zero]), axis=1
    )
    total = np.zeros(len(observed))
    for lower, upper in zip(edges.T[:-1], edges.T[1:], strict=True):
        for node, weight in zip((_NODES + 1) / 2, _WEIGHTS / 2, strict=True):
            x = lower + node * (upper - lower)
            admitted = link.admits(x)
            transformed = np.full(len(x), -np.inf)
            transformed[admitted] = link.forward(x[admitted])
            cdf = 1 - (present * ndtr((mean - transformed[:, None]) / sd)).mean(axis=1)
            total += weight * (upper - lower) * (cdf - (lower >= observed)) ** 2
    return total


def _panel_edges(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Return the edges (value, edge) of panels that span each mixture, narrowest at its centre."""
    centre = mean.mean(axis=1)
    spread = np.hypot(mean.std(axis=1), np.median(sd, axis=1))
    ends = (mean - _REACH * sd).min(axis=1), (mean + _REACH * sd).max(axis=1)
    lowest, highest = (np.arcsinh((end - centre) / spread) for end in ends)
    return (centre + spread * np.sinh(np.linspace(lowest, highest, _PANELS + 1))).T
