"""Measured values side by side with their predictive distributions."""

from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import ndtr

from xlidar.cube.fit_data import FitData
from xlidar.models.contract import batches
from xlidar.models.mixtures import Predictive, summarise
from xlidar.models.sites import Sites
from xlidar.models.transforms import Identity

_PANELS = 24
_REACH = 6.5  # standard deviations, beyond which a component has no mass that matters
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


class Forecasts(NamedTuple):
    """Each value's distribution is `link.inverse` of an even mixture of normal ones, plus error."""

    observed: np.ndarray  # (value,), on the original scale
    error_sd: np.ndarray  # (value,), the known error of the measurement, likewise
    mean: np.ndarray  # (value, draw)
    variance: np.ndarray  # (value, draw)
    link: Identity
    present: Any = 1.0  # (value, 1), as in `Predictive`
    own_scale: Any = None  # likewise

    @classmethod
    def of_plots(cls, plots: Sites, predictive: Predictive, link: Identity) -> Self:
        present = predictive.present if np.isscalar(predictive.present) else predictive.present[0]
        own = predictive.own_scale and tuple(each[0] for each in predictive.own_scale)
        normal = predictive.mean[0], predictive.variance[0]
        return cls(plots.response, plots.response_sd, *normal, link, present, own)

    def moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the variance on the original scale."""
        mean, variance = Predictive(self.mean, self.variance, self.present, self.own_scale).moments(
            self.link
        )
        return mean.mean(axis=1), mean.var(axis=1) + variance.mean(axis=1) + self.error_sd**2

    def bounds(self, interval: float) -> np.ndarray:
        """The ends of the central interval: (2, value)."""
        return summarise(
            Predictive(self.mean, self._with_error(), self.present), interval, self.link
        )[-2:]

    def crps(self) -> np.ndarray:
        return mixture_crps(self.observed, self.mean, self._with_error(), self.link, self.present)

    def _with_error(self) -> np.ndarray:
        # The transform is linearised at the forecast, which must not depend on the outcome, and no
        # nearer to zero than the error itself, where a logarithm's slope would be unbounded.
        level = np.hypot(self.moments()[0], self.error_sd)
        return self.variance + self.link.error_variance(level, self.error_sd)[:, None]


def signal_forecasts(fit: FitData, sites: Sites, draws: int) -> Iterator[Forecasts]:
    """Of the sites' signal, given the fitted data alone, a bounded number at a time."""
    if not len(sites := sites[sites.has_profile]):
        return
    predictor = fit.predictor(draws, fit.model.heights)
    link = predictor.layers["signal"].link
    for rows, moments in batches(predictor, sites.without_signal()):
        (mean, variance, *_), seen = moments["signal"], ~np.isnan(sites.signal[rows].T)
        observed = sites.signal[rows].T[seen]
        yield Forecasts(observed, np.zeros(len(observed)), mean[seen], variance[seen], link)


def response_forecasts(
    fit: FitData, sites: Sites, draws: int, *, given_signal: bool
) -> Iterator[Forecasts]:
    """Of the sites' plots, given the fitted data and perhaps each plot's own profile."""
    plots = sites[sites.has_plot]
    for rows, moments in batches(
        fit.predictor(draws), plots if given_signal else plots.without_signal()
    ):
        yield Forecasts.of_plots(plots[rows], moments["response"], fit.model.link)


def class_probabilities(fit: FitData, plots: Sites, *, given_signal: bool) -> np.ndarray:
    """As `response_forecasts`, for a response of classes: (plot, category)."""
    each = batches(fit.predictor(1), plots if given_signal else plots.without_signal())
    nothing = np.empty((0, len(fit.schema.categories)))
    return np.vstack([nothing, *(moments["response"].mean[..., 0].T for _, moments in each)])


def mixture_crps(
    observed: np.ndarray, mean: np.ndarray, variance: np.ndarray, link: Identity, present: Any = 1.0
) -> np.ndarray:
    """The integral of (F(x) - [x >= observed])^2 over the original scale: (value,).

    F is the distribution of `link.inverse` of an even mixture whose components are (value, draw),
    and which is `present` with that chance and otherwise zero.
    Quadrature serves every transform, and its cost is linear in the draws; the closed form for
    normal components is quadratic.
    """
    sd = np.sqrt(variance)
    zero = [] if np.isscalar(present) else [0 * observed]
    edges = np.sort(np.column_stack([link.inverse(_edges(mean, sd)), observed, *zero]), axis=1)
    total = np.zeros(len(observed))
    for lower, upper in zip(edges.T[:-1], edges.T[1:], strict=True):
        for node, weight in zip((_NODES + 1) / 2, _WEIGHTS / 2, strict=True):
            x = lower + node * (upper - lower)
            admitted, transformed = link.admits(x), np.full(len(x), -np.inf)
            transformed[admitted] = link.forward(x[admitted])
            below = 1 - (present * ndtr((mean - transformed[:, None]) / sd)).mean(axis=1)
            total += weight * (upper - lower) * (below - (lower >= observed)) ** 2
    return total


def _edges(mean: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Panels that span each mixture, narrowest at its centre: (value, edge)."""
    centre = mean.mean(axis=1)
    spread = np.hypot(mean.std(axis=1), np.median(sd, axis=1))
    ends = (mean - _REACH * sd).min(axis=1), (mean + _REACH * sd).max(axis=1)
    lowest, highest = (np.arcsinh((end - centre) / spread) for end in ends)
    return (centre + spread * np.sinh(np.linspace(lowest, highest, _PANELS + 1))).T
