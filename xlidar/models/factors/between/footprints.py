"""A surface that is learned from footprints' own responses, and each place's distribution under it.

The surface gives a mean and an error on the response's own scale. A place's distribution is the
back-transformed normal with that mean and variance, so it is skewed and never negative.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.models.contract import Predictive
from xlidar.models.factors.between.covariance import fixed_slopes
from xlidar.models.factors.between.estimate import Estimate
from xlidar.models.factors.between.learners import FOLDS
from xlidar.models.factors.between.learning import learn_discount
from xlidar.models.factors.between.surface import (
    EquationSurface,
    Surface,
    jackknife,
    trend_at_sites,
)
from xlidar.models.factors.between.trend import between_sites, spatial_folds
from xlidar.models.factors.geometry import Geometry
from xlidar.models.factors.groups import group_terms
from xlidar.models.factors.posterior import Posterior
from xlidar.models.factors.solver import Graph, Solver
from xlidar.models.factors.terms import parameters_of
from xlidar.models.matching import just_above_zero, matching_normal
from xlidar.models.neighbours import same_spots
from xlidar.models.sites import Places, Sites
from xlidar.models.transforms import Identity

FEWEST_FOOTPRINTS = 60  # that a trend can be learned from
_GIANTS = 5, 20  # the least and the most rank of the value that sets the cap
_STEP = 0.05  # of a finite difference, in sds


class TransformedNormal(NamedTuple):
    """The normal variable whose back-transform is the response at some places.

    It is `mean`, plus `gain` times the errors that the `estimate` shares between places, plus
    noise that makes up its `variance`. All are (place,).
    """

    estimate: Estimate
    mean: np.ndarray
    variance: np.ndarray
    gain: np.ndarray

    @property
    def noise_variance(self) -> np.ndarray:
        return np.maximum(self.variance - self.gain**2 * self.estimate.shared_variance, 0.0)

    @property
    def field_gain(self) -> np.ndarray:
        """On the kriging error of the surface's field."""
        return self.gain * self.estimate.spread

    @property
    def slopes(self) -> np.ndarray:
        """On the standard normals of the trend's error and of the offsets: (place, normal)."""
        return self.gain[:, None] * np.hstack([self.estimate.trend_error, self.estimate.offsets])


@dataclass(frozen=True)
class FootprintSurface:
    bridge: (
        EquationSurface  # the surface, and how far its means are lowered to offset the cut at zero
    )
    link: Identity
    fold: np.ndarray  # (datum,), which the trend's learners left out in turn
    error_of_giants: float  # the relative sd that capped outliers add to every place

    @classmethod
    def learn(cls, geometry: Geometry, sites: Sites, link: Identity) -> tuple[Self, Posterior]:
        """For the one response of these `sites`; with the posterior of the field's covariance."""
        plots = np.flatnonzero(sites.has_plot)
        training = plots[_is_for_training(sites.is_filled[plots])]
        others = np.setdiff1d(plots, training)
        rows = np.append(training, others)
        tree = KDTree(sites.xy[training], balanced_tree=False)
        fold = spatial_folds(tree.data)
        fold = np.append(fold, fold[tree.query(sites.xy[others])[1]])
        values, error_of_giants = _without_giants(sites.response[rows])
        error = _error_variance(values, sites.response_sd[rows])
        surface, posterior = Surface.learn(geometry, rows, values, fold, error, len(training))

        discount = 0.0
        if link.is_never_negative:
            probes = between_sites(tree.data, np.random.default_rng(0))
            between = replace(sites[training[tree.query(probes)[1]]], xy=probes)
            discount = learn_discount(surface(between))
        bridge = EquationSurface(surface, np.empty((0, 0)), 1.0, discount)
        return cls(bridge, link, fold, error_of_giants), posterior

    def __call__(self, places: Places) -> TransformedNormal:
        """The shared errors get the gain that leaves them their full size after the
        back-transform, since the means of areas consist of them."""
        estimate = self.bridge.estimate(places)
        if self.error_of_giants:
            # A jackknife's terms sum to zero, so an equal part in each is an independent error.
            shared = self.error_of_giants * estimate.mean[:, None] / np.sqrt(FOLDS)
            estimate = estimate._replace(trend_error=estimate.trend_error + shared)
        mean, variance = matching_normal(self.link, estimate.mean, estimate.variance)
        most = np.sqrt(variance / estimate.shared_variance)
        return TransformedNormal(
            estimate, mean, variance, np.minimum(1 / self._slope(mean, variance), most)
        )

    def _slope(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Of the back-transform's mean, in that of the normal."""
        step = _STEP * np.sqrt(variance)
        above = self.link.moments(mean + step, variance)[0]
        below = self.link.moments(mean - step, variance)[0]
        return np.maximum((above - below) / (2 * step), 1e-100)

    def in_areas(self, areas: np.ndarray) -> Self:
        """As `Surface.in_areas`."""
        surface = self.bridge.surface.in_areas(areas)
        return replace(self, bridge=replace(self.bridge, surface=surface))

    def leave_one_out(self, sites: Sites) -> Predictive:
        """At each plot of the `sites`, in their order: the trend without its fold, and the field
        kriged from the other plots' residuals."""
        surface = self.bridge.surface
        data = sites[surface.rows]
        by_fold, of_filling = trend_at_sites(surface.trend, sites, surface.rows)
        trend = by_fold[np.arange(len(data)), self.fold]
        spread = surface.spread(trend)
        measured = _without_giants(data.response)[0]
        known = _error_variance(measured, data.response_sd)

        graph = Graph.of(data.xy, data.time, surface.field.lattice, groups=data.groups)
        terms = [surface.level, *fixed_slopes(surface.slope, graph, surface.scores)]
        values = {name: each.median for name, each in parameters_of(terms).items()}
        terms += group_terms(surface.offsets.effects, graph, data)
        values |= surface.offsets.variances_by_name
        table = np.column_stack([np.ones(len(data)), (measured - trend) / spread])
        solver = Solver(graph, terms, table, (known + of_filling) / spread**2)
        visits = same_spots(data.xy) if sites.is_dated else None
        kriged, variance = solver.leave_out(values, np.sqrt(surface.level.variances[:1]), visits)

        of_trend = np.sum(jackknife(by_fold) ** 2, axis=1)
        variance = np.maximum(spread**2 * variance - known, 1e-6 * spread**2) + of_trend
        mean = trend + spread * kriged - self.bridge.discount * np.sqrt(variance)
        order = np.argsort(surface.rows)
        mean, variance = matching_normal(self.link, mean[order], variance[order])
        return Predictive(mean[None, :, None], variance[None, :, None])

    @property
    def mean_square_spread(self) -> float:
        """What turns a variance of the standardised residuals into one in the response's units."""
        return float(np.mean(self.bridge.surface.spread.spreads**2))

    @property
    def typical_slope(self) -> float:
        """Of the response in the transformed response."""
        spread = self.bridge.surface.spread
        mean = just_above_zero(spread.levels, spread.spreads)
        return float(self._slope(*matching_normal(self.link, mean, spread.spreads**2)).mean())

    def describe(self) -> dict[str, str]:
        surface = self.bridge.surface
        learners = ("elastic net", "kernel ridge", "boosted trees")[: len(surface.trend.learners)]
        trend = f"{', '.join(learners)}, learned from {surface.profiles:,} footprints"
        shape = f"{self.link.name or 'none'}, which skews pixels' intervals and leaves their means"
        return {"trend": trend if learners else "a constant", "transform": shape}


def _is_for_training(is_filled: np.ndarray) -> np.ndarray:
    """Which footprints the trend is learned from, by their `Places.is_filled`: those with all their
    covariates or, if most lack some, those with half. The others are still kriged from."""
    lacking = is_filled.mean(axis=1)
    has_half = lacking < 0.5
    if np.count_nonzero(lacking == 0) >= max(has_half.sum() / 2, FEWEST_FOOTPRINTS):
        return lacking == 0
    return has_half | (has_half.sum() < FEWEST_FOOTPRINTS)


def _without_giants(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Cap outliers, such as shots that hit a cloud, at twice the 5th to 20th largest value.

    They would spoil the map around them and the spread of their kind of ground. Yet they may be
    real, so what is cut off is shared among all the values, and the mean stays as it was. Also
    returns the sampling error of that share, relative to the mean.
    """
    rank = int(np.clip(len(values) // 100, *_GIANTS))
    cap = 2 * np.partition(values, -rank)[-rank]
    if values.min() < 0 or not 0 < cap < values.max():
        return values, 0.0
    capped = np.minimum(values, cap)
    total = values.sum()
    return capped * total / capped.sum(), float(np.linalg.norm(values - capped) / total)


def _error_variance(values: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """Of footprints' known errors, without what they owe to the footprints' own values.

    Stated errors usually grow with the value. As weights they would favour the low values, and
    bias every mean.
    """
    has_error = sd > 0
    size = np.log(np.abs(values[has_error]) + 0.02 * np.abs(values).mean())
    if not has_error.any() or not np.ptp(size):
        return sd**2
    size -= size.mean()
    # Medians of the lower and the upper half, since a few errors may be huge.
    is_upper = size > 0
    rise = np.median(np.log(sd[has_error][is_upper])) - np.median(np.log(sd[has_error][~is_upper]))
    exponent = np.clip(rise / (np.median(size[is_upper]) - np.median(size[~is_upper])), 0.0, 1.0)
    factors = np.exp(2 * exponent * size)
    variance = sd**2
    variance[has_error] *= factors.mean() / factors
    return variance
