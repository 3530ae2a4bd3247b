"""A *surface*: a value that is known at the fitted LiDAR profiles, interpolated between them.

A *profile* is the canopy's vertical structure at one LiDAR footprint. The value is usually a
response's posterior mean there. The method is regression kriging:

    value(s) = trend(covariates(s)) + spread(trend) (field(s) + offsets(s) + nugget)

- The *trend* (`trend.py`) is fitted once without each of six spatial *folds* of the data. A map
  takes the mean of those fits, and a jackknife over them gives its error.
- The *spread* (`estimate.py`) is the residuals' typical size at that level of the trend.
- The *field* (`covariance.py`) is spatially correlated, and is kriged (`surface_kriging.py`). It is
  level(s) + slope(s) score(s), where the *score* is the standardised trend. So a place's *loads*,
  its multipliers on those two random fields, are one and its score.
- The *offsets* are random effects of groups, such as stands. They are estimated first, and taken
  out of the residuals: so a flight line through a stand informs that stand, and not the next.

`Surface.learn` takes the values, and calling the result at some places gives an `Estimate`. It is
in the value's own units, so an area's mean is linear in the data and has no bias from a transform.
`EquationSurface` adds what one equation of the model, a regression on features of the profile,
needs in order to predict by a surface.

*Sites* are the fitted places. Their `design` (site, term) holds the intercept, the covariates and,
if they have dates, the time. `is_filled` marks its imputed entries. An error that places share is
kept as slopes on *shared normals*: standard normal variables that are the same for every place.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from xlidar.models.factors.between.clouds import under_clouds, without_covariates
from xlidar.models.factors.between.covariance import fixed_slopes, learn_covariance
from xlidar.models.factors.between.estimate import Estimate, Spread
from xlidar.models.factors.between.surface_kriging import SurfaceKriging
from xlidar.models.factors.between.trend import Trend, jackknife, spatial_folds, trend_at_sites
from xlidar.models.factors.geometry import Geometry
from xlidar.models.factors.groups import GroupEffect, canopy_effects
from xlidar.models.factors.kriging import KrigingPoints, TabulatedCovariance
from xlidar.models.factors.linear import BEYOND
from xlidar.models.factors.offsets import (
    NORMALS,
    OFFSET_NEIGHBOURS,
    Offsets,
    sample_of_each_group,
)
from xlidar.models.factors.plot_size import SizeLaw
from xlidar.models.factors.posterior import Posterior
from xlidar.models.factors.sequential import DrawingOrder, variance_within_blocks
from xlidar.models.factors.solver import Graph, Solver
from xlidar.models.factors.spatial_factors import sample_with_close_pairs
from xlidar.models.factors.terms import FixedExponentials, Values, parameters_of
from xlidar.models.filled_covariates import FillingError, FillingTrial
from xlidar.models.sites import Places

_SPREAD_BINS = 7  # levels of the trend at which the spread is measured, at most
_MOST_SCORE = 3.0  # standard deviations, at which a score is clipped


@dataclass(frozen=True)
class Surface:
    """A fitted surface. Its data are the profiles, and then any plots that have no profile."""

    # The fitted `sites`, the very fine `lattice` that their coordinates are snapped to, and a k-d
    # `tree` of the footprints.
    geometry: Geometry
    trend: Trend
    spread: Spread
    # Each of these is a sum of exponential covariances, with its parameters fixed.
    level: FixedExponentials  # the covariance of level(s), with the nugget
    slope: FixedExponentials  # the covariance of slope(s)
    trend_scale: np.ndarray  # (2,), for scores: the trend's mean, and one over its sd or else zero
    rows: np.ndarray  # (datum,), among the fitted sites
    scores: np.ndarray  # (datum,)
    # Each datum's residual, and then the `jackknife` of its trend, all over the root of its spread.
    # That gives each fold's scaled departure from their mean; the squares sum to the variance.
    residuals: np.ndarray  # (datum, 1 + fold)
    # The variance of the error of each plot that has no profile, over its squared spread.
    plot_variance: np.ndarray
    # The groups' offsets, which have been taken out of the `residuals`. At some places, they are
    # `offsets.design(places) @ offsets.means`, with a column for each of the residuals'.
    offsets: Offsets
    # With groups, a factor on the spread, as a function of the trend plus the offsets. It lets a
    # clear-cut vary little.
    spread_in_groups: Spread | None = None
    # From `in_areas`: the offsets of areas that were not groups in the fit, and each datum's area.
    areas: tuple[Offsets, np.ndarray] | None = None
    # As `plot_variance`, for the profiles: (profile,). It is None if they have no error.
    profile_variance: np.ndarray | None = None

    @classmethod
    def learn(
        cls,
        geometry: Geometry,
        rows: np.ndarray,
        values: np.ndarray,
        fold: np.ndarray,
        error_variance: np.ndarray,
        profile_count: int,
    ) -> tuple[Self, Posterior]:
        """Fit a surface to the `values` at some `rows` of the sites.

        Those two, the `fold` and the `error_variance` of the values are each (datum,). The first
        `profile_count` data are the profiles, which the trend and the covariance are learned from.
        The others are only kriged from. The posterior of the covariance is returned too.
        """
        sites = geometry.sites
        profiles = slice(profile_count)
        covariates = sites.design[:, 1:]
        trend = Trend.learn(covariates[rows[profiles]], values[profiles], fold[profiles])
        # The trend (datum, fold), and the variance of its error from any imputed covariates.
        by_fold, filling_variance = trend_at_sites(trend, sites, rows)
        out_of_fold = by_fold[np.arange(len(rows)), fold]
        errors = values - out_of_fold
        error_variance = error_variance + filling_variance

        # The time alone does not count as a covariate.
        trend_varies = covariates.shape[1] > sites.is_dated and out_of_fold[profiles].std() > 0
        bins = _SPREAD_BINS if trend_varies else 1
        spread = Spread.learn(out_of_fold[profiles], errors[profiles], bins)
        trend_scale = np.array([out_of_fold.mean(), 1 / out_of_fold.std() if trend_varies else 0.0])
        # Scattered profiles, to show long ranges, and some of their neighbours, to show short ones.
        sample = sample_with_close_pairs(sites.xy[rows[profiles]], sites.is_dated)
        sd = spread(out_of_fold[sample])
        effects = geometry.effects  # the groups' random effects, if there are any
        level, slope, variances, posterior = learn_covariance(
            geometry,
            sites[rows[sample]],
            errors[sample] / sd,
            _score(out_of_fold[sample], trend_scale),
            effects,
            error_variance[sample] / sd**2,
        )

        # Take the trend's own variance out of the spread, since it is counted separately.
        trend_errors = jackknife(by_fold)
        trend_variance = np.vecdot(trend_errors, trend_errors)
        spread = spread.without(out_of_fold[profiles], trend_variance[profiles])

        # A map uses the mean of the folds' trends, most of which were fitted to any given site. So
        # the site's residual from that mean is too small. But its residual out of fold repeats what
        # the mean has already learned there. The residuals that are kriged lie halfway between.
        halfway = (out_of_fold + by_fold.mean(axis=1)) / 2
        data_spread = spread(halfway)
        residuals = np.column_stack([values - halfway, trend_errors])
        residuals /= np.sqrt(data_spread)[:, None]
        profile_variance, plot_variance = np.split(error_variance / data_spread**2, [profile_count])
        surface = cls(
            geometry,
            trend,
            spread,
            level,
            slope,
            trend_scale,
            rows,
            scores=_score(halfway, trend_scale),
            residuals=residuals.astype(np.float32),
            plot_variance=plot_variance,
            offsets=Offsets.none(columns=residuals.shape[1]),
            profile_variance=profile_variance if profile_variance.any() else None,
        )
        if not effects:
            return surface, posterior

        # Take the groups' offsets out, and see how what is left varies with a group's own level.
        offsets = surface.estimate_offsets(surface._data, residuals, effects, variances)
        fitted_offsets = offsets.design(surface._data) @ offsets.means
        residuals -= fitted_offsets
        levels = halfway + np.sqrt(data_spread) * fitted_offsets[:, 0]
        standardised = (residuals[:, 0] / np.sqrt(data_spread))[profiles]
        standardised /= np.sqrt(np.mean(standardised**2)) + 1e-300
        with_offsets = replace(
            surface,
            residuals=residuals.astype(np.float32),
            offsets=offsets,
            spread_in_groups=Spread.learn(levels[profiles], standardised, _SPREAD_BINS),
        )
        return with_offsets, posterior

    def estimate_offsets(
        self, data: Places, table: np.ndarray, effects: Sequence[GroupEffect], variances: Values
    ) -> Offsets:
        """Estimate the groups' offsets in each column of a `table` (datum, column) of residuals.

        `variances` are those of the random `effects`, by name.
        Only a sample of each group's data is used. The field takes up what the rest add.
        """
        sample = sample_of_each_group(data)
        sites = data[sample]
        # The solver has the field's covariance `terms`, held at their fitted `values`, under
        # Vecchia's approximation on this `graph` of neighbours. `given` updates the prior by it.
        graph = Graph.of(sites.xy, sites.time, self.geometry.lattice, neighbours=OFFSET_NEIGHBOURS)
        terms = [self.level, *fixed_slopes(self.slope, graph, self.scores[sample])]
        # These parameters' priors have no width, so each median is the fitted value.
        values = {name: parameter.median for name, parameter in parameters_of(terms).items()}
        prior = Offsets.prior(effects, variances, sites)
        # A footprint may lie partly in other groups. That "mixing" acts as noise.
        known_variance = self._known_variance + prior.mixing_variance(data, self.geometry.lattice)
        solver = Solver(graph, terms, table[sample], known_variance[sample])
        return prior.given(solver, values, sites)

    def in_areas(self, areas: np.ndarray) -> Self:
        """The same surface, with the error from offsets of areas that were not groups in the fit.

        `areas` (site, set of areas) has the code of each site's area. The covariance is learned
        again with the areas as groups, only to estimate their offsets. The surface's mean does not
        change, so those offsets count wholly as error.
        """
        # Append the areas to the columns of the data's `groups`.
        data = self._data.in_areas(areas[self.rows])
        centre, per_sd = self.trend_scale
        spread = self.spread(centre + self.scores / (per_sd or 1.0))
        standardised = self.residuals[:, 0] / np.sqrt(spread)
        sample = sample_with_close_pairs(
            data.xy[: self.profile_count], self.geometry.sites.is_dated
        )
        area_groupings = range(len(self.geometry.groupings), data.groups.shape[1])
        # Random effects for those new columns, with the prior for a quantity that LiDAR measures.
        effects = canopy_effects(self.geometry.sites.time, area_groupings)
        known_variance = self._known_variance[sample]
        level, slope, variances, _ = learn_covariance(
            self.geometry,
            data[sample],
            standardised[sample],
            self.scores[sample],
            effects,
            known_variance,
        )
        relearned = replace(self, level=level, slope=slope)
        offsets = relearned.estimate_offsets(data, standardised[:, None], effects, variances)
        return replace(self, areas=(offsets.with_means_as_error(), areas[self.rows]))

    def __call__(self, places: Places) -> Estimate:
        """Predict at the `places`.

        Each residual is divided by the square root of its spread. The kriged result is multiplied
        by the square root of the spread at the place. Scaling by the spread itself would magnify
        the small errors of meadows in the forest beside them, and bias its mean.
        """
        by_fold, filling = self._trend_at(places)
        trend = by_fold.mean(axis=1)
        spread = self.spread(trend)
        points = self.geometry.locate(places)  # their positions on the lattice, and their dates
        targets = KrigingPoints(points, self._loads(trend), nugget=np.zeros(len(places)))
        has_offsets = bool(self.offsets.normals) or self.areas is not None
        kriged = self._kriging(targets, with_weights=has_offsets)
        group_offsets = self.offsets.design(places) @ self.offsets.means
        residuals = np.sqrt(spread)[:, None] * (kriged.values + group_offsets)
        # What the folds' trends get wrong at the profiles nearby is in the residuals already.
        trend_error = jackknife(by_fold) - residuals[:, 1:]
        # The offset of a place in no group is shared with no other, so it acts as noise.
        ungrouped_variance = self.offsets.unshared_variance(places)
        nugget = self._covariances[0].nugget * self._size_law(places.area) + ungrouped_variance

        def error_of(offsets: Offsets, block_design: csr_array) -> np.ndarray:
            """The offsets' error, less what kriging makes up for: (place, shared normal)."""
            # A place is kriged several times, from the neighbours that were chosen for each nearby
            # node of a grid. `pairs.mean` averages those results.
            kriged_error = kriged.pairs.mean(offsets.kriged_error(block_design, kriged.weights))
            return offsets.error_at(places, kriged_error)

        offset_error = error_of(self.offsets, self._group_design)
        if self.spread_in_groups is not None:
            # A group whose offset is well known gets the spread of its own level. One whose offset
            # is unknown keeps the trend's.
            factor = self.spread_in_groups(trend + np.sqrt(spread) * group_offsets[:, 0])
            offset_variance = np.vecdot(offset_error, offset_error) + ungrouped_variance
            share_unknown = np.minimum(offset_variance / self.offsets.variance_at(places), 1.0)
            spread = spread * np.sqrt(factor**2 + share_unknown * (1 - factor**2))
        estimate = Estimate(
            mean=trend + residuals[:, 0],
            spread=spread,
            field_variance=kriged.variance + 1e-12,  # over the squared spread, as is the nugget
            nugget=nugget,
            trend_error=trend_error,  # slopes on shared normals, one for each fold
            offsets=spread[:, None] * offset_error,  # slopes on further shared normals
        )
        # Add columns of zeros, which `under_clouds` sets where covariates are missing, as an
        # image's are under a cloud.
        if count := self._hidden_change_normals:
            estimate = estimate._replace(offsets=np.pad(estimate.offsets, ((0, 0), (0, count))))
        # Where covariates were imputed, combine with a surface that does not use them.
        if filling is not None:
            estimate = under_clouds(estimate, trend, filling, places, self._without_covariates)
        if self.areas is None:
            return estimate
        return estimate.in_areas(error_of(self.areas[0], self._area_design))

    def _trend_at(self, places: Places) -> tuple[np.ndarray, FillingError | None]:
        """The trend by each fold (place, fold), and its error from any missing covariates that were
        filled in."""
        by_fold = self.trend(places.design[:, 1:])
        if not places.is_filled.any():
            return by_fold, None
        filling = self._filling_trial(places, by_fold.mean(axis=1))
        return by_fold + filling.shift[:, None], filling  # The shift removes the filling's bias.

    @cached_property
    def _without_covariates(self) -> "Surface":
        """A surface of the same data with no covariates. It is fitted when a place that lacks
        covariates first needs it."""
        sites = self.geometry.sites
        trend = trend_at_sites(self.trend, sites, self.rows)[0].mean(axis=1)
        spread = self.spread(trend)
        group_offsets = self.offsets.design(self._data) @ self.offsets.means
        values = trend + np.sqrt(spread) * (self.residuals[:, 0] + group_offsets[:, 0])
        error_variance = self._known_variance * spread**2 * ~sites.is_filled[self.rows].any(axis=1)
        geometry = copy(self.geometry)
        geometry.sites = without_covariates(places=sites, fitted=sites)
        fold = spatial_folds(sites.xy[self.rows])
        return self.learn(geometry, self.rows, values, fold, error_variance, len(self.rows))[0]

    @property
    def _hidden_change_normals(self) -> int:
        """How many shared normal variables stand for change that missing covariates would hide.

        There are none unless there are dates, and covariates beside the intercept and the time.
        Then there is a fixed number, `NORMALS`.
        """
        sites = self.geometry.sites
        return NORMALS if sites.is_dated and sites.design.shape[1] > 2 else 0

    @cached_property
    def _filling_trial(self) -> FillingTrial:
        """Measures the error that imputing causes in the trend, by hiding known covariates."""
        return FillingTrial(self.geometry.sites, self.trend.mean_at)

    @property
    def offset_normals(self) -> int:
        """The number of columns of `Estimate.offsets`: standard normals that all places share."""
        area_normals = self.areas[0].normals if self.areas else 0
        return self.offsets.normals + self._hidden_change_normals + area_normals

    def loads(self, places: Places) -> np.ndarray:
        """The places' multipliers on the level and on the slope: (place, 2)."""
        return self._loads(self._trend_at(places)[0].mean(axis=1))

    def draw_errors(
        self,
        path: DrawingOrder,
        along: tuple[Places, Places],
        earlier: np.ndarray,
        normals: np.ndarray,
    ) -> np.ndarray:
        """Draw the field's kriging errors jointly, each given some before it: (new place, draw).

        `path` is the order in which the new places are drawn. `along` holds the places that were
        drawn before, and then the new ones in that order. `earlier` are the errors at the former,
        and `normals` are standard normal draws, which are overwritten. The result is in the new
        places' original order, not the path's.
        """
        loads = np.vstack([self.loads(places) for places in along])
        # A function that finds the data around some of the path's points.
        data_near = partial(self._kriging.data_near, path.points)
        return path.draw(self.tables, loads, data_near, earlier, normals)

    def variance_within_blocks(self, places: Places) -> np.ndarray:
        """The part of the field's variance that `draw_errors` leaves out, at places that each stand
        for a block of pixels: (place,)."""
        points = self.geometry.locate_blocks(places)
        return variance_within_blocks(self.tables, points, self.loads(places))

    def error_correlation(self, dates: tuple[Places, Places]) -> np.ndarray:
        """The correlation of the field's kriging errors at the same places on two dates."""
        first, second = (
            KrigingPoints(
                self.geometry.locate(places), self.loads(places), nugget=np.zeros(len(places))
            )
            for places in dates
        )
        return self._kriging.error_correlation(first, second)

    @property
    def profile_count(self) -> int:
        """The number of data that are profiles."""
        return len(self.rows) - len(self.plot_variance)

    @cached_property
    def tables(self) -> np.ndarray:
        """The covariances of the level and of the slope, tabulated by distance for kriging."""
        return np.array([each.table for each in self._covariances])

    def _loads(self, trend: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(trend)), _score(trend, self.trend_scale)])

    @cached_property
    def _covariances(self) -> list[TabulatedCovariance]:
        lattice = self.geometry.lattice
        # These terms are fixed, so they need no draws of parameters.
        return [
            TabulatedCovariance.of([term], draws={}, lattice=lattice)
            for term in (self.level, self.slope)
        ]

    @cached_property
    def _kriging(self) -> SurfaceKriging:
        sites = self.geometry.sites
        points = self.geometry.locate_at(sites.xy[self.rows], sites.time[self.rows])
        loads = np.column_stack([np.ones(len(self.rows)), self.scores])
        nuggets = self._covariances[0].nugget + self._known_variance
        # Two more kinds of noise: the offset of a datum in no group, and a footprint's lying partly
        # in other groups.
        nuggets += self.offsets.unshared_variance(self._data)
        nuggets += self.offsets.mixing_variance(self._data, self.geometry.lattice)
        data = KrigingPoints(points, loads, nuggets)
        weights = 1 / (1 + self._known_variance)  # for averaging distant data in blocks
        return SurfaceKriging(self.tables, data, weights, self.residuals, self.geometry.tree)

    @cached_property
    def _group_design(self) -> csr_array:
        """The design matrix of the groups' offsets at the data, and then its means over the blocks
        of data that kriging uses in place of distant ones."""
        return self._kriging.tree.sparse_means(self.offsets.design(self._data))

    @cached_property
    def _area_design(self) -> csr_array:
        """As `_group_design`, for the areas' offsets."""
        assert self.areas is not None
        offsets, areas = self.areas
        design = offsets.design(self._data.in_areas(areas))
        return self._kriging.tree.sparse_means(design)

    @cached_property
    def _size_law(self) -> SizeLaw:
        """How the nugget scales with a place's area. As fitted, it is for the profiles' areas."""
        return SizeLaw.of(self.geometry.sites.area[self.rows[: self.profile_count]])

    @property
    def _data(self) -> Places:
        """The data's coordinates, dates and groups."""
        return self.geometry.sites.positions(self.rows)

    @property
    def _known_variance(self) -> np.ndarray:
        """The variance of each datum's own error, over its squared spread: (datum,)."""
        if self.profile_variance is None:
            return np.pad(self.plot_variance, (self.profile_count, 0))
        return np.append(self.profile_variance, self.plot_variance)


@dataclass(frozen=True)
class EquationSurface:
    """An equation's surface, with what else the equation needs to predict between the LiDAR."""

    surface: Surface
    coefficients: np.ndarray  # (1 + basis, feature + 2), of the regression in `typical`
    # The surface's weight in a prediction. If the profiles are few it is under one, and the rest
    # goes to a prediction from features that are kriged from the profiles.
    weight: float
    # How many standard deviations every mean is lowered by. Negative means have to be raised to
    # zero later, and this takes back what that would add to a total.
    discount: float

    def estimate(self, places: Places) -> Estimate:
        """The surface's estimate, with its mean lowered by the `discount`."""
        estimate = self.surface(places)
        # Leave out what `in_areas` added to the variance, which a map of pixels does not have.
        sd = np.sqrt(estimate.variance - estimate.variance_only_in_totals)
        return estimate._replace(mean=estimate.mean - self.discount * sd)

    def typical(self, outcome: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features (place, feature) that are typical of profiles with this `outcome`.

        Features are a profile's summaries, and the outcome is the equation's prediction before any
        back-transform. `basis` (place, basis) is the intercept and functions of the covariates.

        It also returns those profiles' typical errors from lying above or below the range of the
        plots: (place, BEYOND), where `BEYOND` is two.
        """
        predicted = np.column_stack([outcome, basis]) @ self.coefficients
        return predicted[:, :-BEYOND], predicted[:, -BEYOND:]


def _score(trend: np.ndarray, trend_scale: np.ndarray) -> np.ndarray:
    centre, per_sd = trend_scale
    return np.clip((trend - centre) * per_sd, -_MOST_SCORE, _MOST_SCORE)
