"""A surface that is fitted to measured responses, where a fit has no vertical LiDAR profiles.

The data are *footprints*: plots, or a satellite's shots, that each have a value such as biomass. A
`Surface` maps them by regression kriging:

    value(s) = trend(covariates(s)) + spread (field(s) + any groups' offsets + nugget)

The trend is fitted once without each of six spatial folds, and a jackknife over those fits gives
its error. The *spread* is the residuals' typical size at that level of the trend.

The surface gives a mean and a variance in the response's own units. A place's distribution is then
the back-transform of a normal one, chosen to have that mean and variance. So it is skewed, and a
response that cannot be negative is not. The transform is called the `link`. `link.moments` gives
the mean and the variance of a normal's back-transform, and `matching_normal` does the reverse.
`SurfaceModel`, the model of such a fit, has one `FootprintSurface` for each response.

The `sites` are all the fitted places, and `has_plot` marks those with a value: the footprints. A
surface's `rows` are its footprints' rows among the sites. Its `Estimate` is a mean, with the error
in parts: the kriged field's, the trend's (`trend_error`), the offsets' and the nugget. An offset is
a random effect common to a group, such as a stand. All parts but the nugget are *shared* between
places.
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
from xlidar.models.factors.between.surface import EquationSurface, Surface
from xlidar.models.factors.between.trend import (
    between_sites,
    jackknife,
    spatial_folds,
    trend_at_sites,
)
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
_CAP_RANKS = 5, 20  # the least and the most rank, from the top, of the value that sets the cap
_DIFFERENCE_STEP = 0.05  # of a finite difference, in sds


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
        """The part of the variance that is independent from place to place."""
        return np.maximum(self.variance - self.gain**2 * self.estimate.shared_variance, 0.0)

    @property
    def field_gain(self) -> np.ndarray:
        """The variable's slope on the kriging error of the surface's field: (place,)."""
        return self.gain * self.estimate.spread

    @property
    def slopes(self) -> np.ndarray:
        """Its slopes on the standard normal variables, shared by all places, that stand for the
        errors of the trend and of the offsets: (place, normal)."""
        return self.gain[:, None] * np.hstack([self.estimate.trend_error, self.estimate.offsets])


@dataclass(frozen=True)
class FootprintSurface:
    """One response's surface. Calling it gives the distribution at some places."""

    equation_surface: EquationSurface  # the surface, and its correction for negative means
    link: Identity  # any transform: `Identity` is the base class of them all
    fold: np.ndarray  # (datum,), each footprint's spatial fold, in the order of `Surface.rows`
    capping_error: float  # the sd that capping outliers adds to every place, relative to its mean

    @classmethod
    def learn(cls, geometry: Geometry, sites: Sites, link: Identity) -> tuple[Self, Posterior]:
        """Fit the one response of these `sites`. Also return the posterior of the field's
        covariance. `geometry` holds the sites' positions, prepared for finding neighbours."""
        plots = np.flatnonzero(sites.has_plot)
        training = plots[_is_for_training(sites.is_filled[plots])]
        others = np.setdiff1d(plots, training)
        rows = np.append(training, others)
        tree = KDTree(sites.xy[training], balanced_tree=False)
        fold = spatial_folds(tree.data)
        # A footprint that the trend does not learn from takes the fold of the nearest that it does.
        fold = np.append(fold, fold[tree.query(sites.xy[others])[1]])
        values, capping_error = _cap_outliers(sites.response[rows])
        error_variance = _error_variance(values, sites.response_sd[rows])
        # The trend is learned from the first `profile_count` data. In other fits those are LiDAR
        # profiles, and here they are the training footprints.
        surface, posterior = Surface.learn(
            geometry, rows, values, fold, error_variance, profile_count=len(training)
        )

        # Negative means will be raised to zero, which would inflate totals. To make up for that,
        # every mean is first lowered by `discount` sds.
        discount = 0.0
        if link.is_never_negative:
            # Random places between the footprints, each with the covariates of the nearest.
            probes = between_sites(tree.data, np.random.default_rng(0))
            like_the_map = replace(sites[training[tree.query(probes)[1]]], xy=probes)
            discount = learn_discount(surface(like_the_map))
        # `coefficients` are those of a regression on LiDAR profiles, so here there are none.
        # `weight` is the surface's share in a prediction.
        equation_surface = EquationSurface(
            surface, coefficients=np.empty((0, 0)), weight=1.0, discount=discount
        )
        return cls(equation_surface, link, fold, capping_error), posterior

    def __call__(self, places: Places) -> TransformedNormal:
        """The normal variable at the `places`, whose back-transform has the surface's moments.

        The error of an area's mean consists of the shared errors, so they should keep their size
        through the back-transform. Their gain is therefore one over its slope, but is limited so
        that their variance does not exceed the normal's.
        """
        estimate = self.equation_surface.estimate(places)
        if self.capping_error:
            # `trend_error` (place, fold) has the jackknife's terms, which sum to zero over the
            # folds. So adding the same amount to each adds an error uncorrelated with the trend's.
            shared = self.capping_error * estimate.mean[:, None] / np.sqrt(FOLDS)
            estimate = estimate._replace(trend_error=estimate.trend_error + shared)
        mean, variance = matching_normal(self.link, estimate.mean, estimate.variance)
        most_gain = np.sqrt(variance / estimate.shared_variance)
        gain = np.minimum(1 / self._slope(mean, variance), most_gain)
        return TransformedNormal(estimate, mean, variance, gain)

    def _slope(self, mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The derivative of the back-transform's mean with respect to the normal's `mean`."""
        step = _DIFFERENCE_STEP * np.sqrt(variance)
        above = self.link.moments(mean + step, variance)[0]
        below = self.link.moments(mean - step, variance)[0]
        return np.maximum((above - below) / (2 * step), 1e-100)

    def in_areas(self, areas: np.ndarray) -> Self:
        """Allow for offsets of areas that were not groups in the fit, as further error.

        `areas` (site, set of areas) has the number of each site's area, in each of the ways that
        the land is divided, such as stands and districts.
        """
        surface = self.equation_surface.surface.in_areas(areas)
        return replace(self, equation_surface=replace(self.equation_surface, surface=surface))

    def leave_one_out(self, sites: Sites) -> Predictive:
        """Predict each footprint of the `sites` without its own value, in their order.

        The trend is that fitted without its fold, and the field is kriged from the other
        footprints' residuals. With dates, all the visits to its spot are left out together.
        """
        surface = self.equation_surface.surface
        data = sites[surface.rows]
        # The trend (datum, fold), and the variance of its error from any imputed covariates.
        by_fold, filling_variance = trend_at_sites(surface.trend, sites, surface.rows)
        trend = by_fold[np.arange(len(data)), self.fold]
        spread = surface.spread(trend)
        measured = _cap_outliers(data.response)[0]
        error_variance = _error_variance(measured, data.response_sd)

        # Krige by Vecchia's approximation. The `graph` lists each footprint's neighbours, which are
        # found after rounding the coordinates to a fine `lattice`.
        graph = Graph.of(data.xy, data.time, surface.geometry.lattice, groups=data.groups)
        # The field is level(s) + slope(s) score(s): two Gaussian fields, and the standardised
        # trend. The covariance's `terms` are those of the two fields and of the groups' offsets.
        # Their parameters' `values` are held as fitted, which each keeps as its `median`.
        terms = [surface.level, *fixed_slopes(surface.slope, graph, surface.scores)]
        values = {name: parameter.median for name, parameter in parameters_of(terms).items()}
        terms += group_terms(surface.offsets.effects, graph, data)
        values |= surface.offsets.variances_by_name
        # The solver regresses the last column, the standardised residuals, on an intercept.
        table = np.column_stack([np.ones(len(data)), (measured - trend) / spread])
        solver = Solver(
            graph, terms, table, known_variance=(error_variance + filling_variance) / spread**2
        )
        visits = same_spots(data.xy) if sites.is_dated else None
        # `scales` is the intercept's prior sd. The first of level(s)'s `variances` is that of a
        # component that is the same everywhere, as an intercept is.
        kriged, variance = solver.leave_out(
            values, scales=np.sqrt(surface.level.variances[:1]), together=visits
        )

        trend_variance = np.sum(jackknife(by_fold) ** 2, axis=1)
        variance = (
            np.maximum(spread**2 * variance - error_variance, 1e-6 * spread**2) + trend_variance
        )
        mean = trend + spread * kriged - self.equation_surface.discount * np.sqrt(variance)
        order = np.argsort(surface.rows)
        mean, variance = matching_normal(self.link, mean[order], variance[order])
        # The axes are (quantity, place, mixture component): one normal at each place.
        return Predictive(mean[None, :, None], variance[None, :, None])

    @property
    def mean_square_spread(self) -> float:
        """The factor that turns a variance of the standardised residuals into the response's
        units."""
        return float(np.mean(self.equation_surface.surface.spread.spreads**2))

    @property
    def typical_slope(self) -> float:
        """The derivative of the response with respect to its transform, averaged over the levels of
        the trend."""
        spread = self.equation_surface.surface.spread
        # `levels` are the trend's means in some bins, and `spreads` the residuals' sizes in them.
        # A level that is near or below zero is raised to a small share of its spread.
        mean = just_above_zero(spread.levels, sd=spread.spreads)
        return float(self._slope(*matching_normal(self.link, mean, spread.spreads**2)).mean())

    def describe(self) -> dict[str, str]:
        surface = self.equation_surface.surface
        learners = ("elastic net", "kernel ridge", "boosted trees")[: len(surface.trend.learners)]
        trend = f"{', '.join(learners)}, learned from {surface.profile_count:,} footprints"
        shape = f"{self.link.name or 'none'}, which skews pixels' intervals and leaves their means"
        return {"trend": trend if learners else "a constant", "transform": shape}


def _is_for_training(is_filled: np.ndarray) -> np.ndarray:
    """Choose the footprints that the trend is learned from. The others are still kriged from.

    `is_filled` (footprint, covariate) marks missing covariates that were filled in. Footprints that
    lack none are chosen or, if too few are complete, those that lack under half, or else all.
    """
    share_lacking = is_filled.mean(axis=1)
    has_half = share_lacking < 0.5
    if np.count_nonzero(share_lacking == 0) >= max(has_half.sum() / 2, FEWEST_FOOTPRINTS):
        return share_lacking == 0
    return has_half | (has_half.sum() < FEWEST_FOOTPRINTS)


def _cap_outliers(values: np.ndarray) -> tuple[np.ndarray, float]:
    """Cap outliers, such as shots that hit a cloud, at twice the 5th to 20th largest value.

    They would spoil the map around them, and the spread at their level of the trend. Yet they may
    be real, so what is cut off is shared among all the values, and the mean stays as it was. Also
    returns the sampling error of that share, relative to the mean.
    """
    rank = int(np.clip(len(values) // 100, *_CAP_RANKS))
    cap = 2 * np.partition(values, -rank)[-rank]
    if values.min() < 0 or not 0 < cap < values.max():
        return values, 0.0
    capped = np.minimum(values, cap)
    total = values.sum()
    return capped * total / capped.sum(), float(np.linalg.norm(values - capped) / total)


def _error_variance(values: np.ndarray, sd: np.ndarray) -> np.ndarray:
    """The variances of the footprints' stated errors `sd`, freed of their trend in the `values`.

    Stated errors usually grow with the value. As weights they would favour the low values, and bias
    every mean. So a power law, sd ~ value^exponent, is fitted and divided out.
    """
    has_error = sd > 0
    log_size = np.log(np.abs(values[has_error]) + 0.02 * np.abs(values).mean())
    if not has_error.any() or not np.ptp(log_size):
        return sd**2
    log_size -= log_size.mean()
    # Medians of the lower and the upper half, since a few errors may be huge.
    is_upper = log_size > 0
    log_sd = np.log(sd[has_error])
    rise = np.median(log_sd[is_upper]) - np.median(log_sd[~is_upper])
    run = np.median(log_size[is_upper]) - np.median(log_size[~is_upper])
    exponent = np.clip(rise / run, 0.0, 1.0)
    factors = np.exp(2 * exponent * log_size)
    variance = sd**2
    variance[has_error] *= factors.mean() / factors
    return variance
