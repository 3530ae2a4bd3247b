"""A quantity that is known at the fitted profiles, carried to the places between them.

    value(s) = trend(covariates(s)) + spread(trend) (field(s) + offsets(s) + nugget)

It is on the quantity's own scale, so an area's mean is linear in the values and has no bias from a
transform. `covariance.py` describes the field. Any offsets of groups are estimated first, and taken
out of the residuals: so a strip through a stand speaks for that stand, and not for its neighbour.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy.sparse import csr_array

from xlidar.models.factors.between.blending import Blend, blend
from xlidar.models.factors.between.clouds import under_clouds, without_covariates
from xlidar.models.factors.between.covariance import fixed_slopes, learn_covariance
from xlidar.models.factors.between.estimate import Estimate, Spread
from xlidar.models.factors.between.learners import FOLDS
from xlidar.models.factors.between.trend import Trend, spatial_folds
from xlidar.models.factors.block_means import BlockTree
from xlidar.models.factors.geometry import Geometry
from xlidar.models.factors.groups import GroupEffect, canopy_effects
from xlidar.models.factors.kriging import (
    KrigingPoints,
    TabulatedCovariance,
    Weights,
    error_correlation,
    krige,
)
from xlidar.models.factors.linear import BEYOND
from xlidar.models.factors.offsets import (
    NORMALS,
    OFFSET_NEIGHBOURS,
    Offsets,
    some_of_each_group,
)
from xlidar.models.factors.plot_size import SizeLaw
from xlidar.models.factors.posterior import Posterior
from xlidar.models.factors.sequential import DrawingOrder, variance_within_blocks
from xlidar.models.factors.solver import Graph, Solver
from xlidar.models.factors.spatial_factors import with_close_pairs
from xlidar.models.factors.terms import FixedExponentials, Values, parameters_of
from xlidar.models.filled_covariates import FillingError, FillingTrial
from xlidar.models.sites import Places

_SPREAD_BINS = 7
_MOST_SCORE = 3.0
_BATCH = 50_000  # sites
_FIRST_BATCHES = 256  # places, at most
_BLOCKS = 30  # that a place is kriged from, and two more for each doubling of the data


@dataclass(frozen=True)
class Surface:
    """Its data are the fitted profiles, and then any plots that have none."""

    field: Geometry
    trend: Trend
    spread: Spread
    level: FixedExponentials
    slope: FixedExponentials
    trend_scale: np.ndarray  # (2,): the trend's mean, and one over its sd or else zero
    rows: np.ndarray  # (datum,), among the fitted sites
    scores: np.ndarray  # (datum,)
    # Over the root of each datum's spread: its residual, and then the `jackknife` of its trend.
    residuals: np.ndarray  # (datum, 1 + fold)
    plot_variance: np.ndarray  # (plot without a profile,), of its error, over its squared spread
    offsets: Offsets  # of the groups, which the `residuals` are without
    # With groups, a factor on the spread by the trend plus the offsets: a clear-cut varies little.
    within: Spread | None = None
    areas: tuple[Offsets, np.ndarray] | None = None  # of unknown ones, and each datum's area
    # As `plot_variance`, for the profiles: (profile,). Most have no error of their own.
    profile_variance: np.ndarray | None = None

    @classmethod
    def learn(
        cls,
        field: Geometry,
        rows: np.ndarray,
        values: np.ndarray,
        fold: np.ndarray,
        error_variance: np.ndarray,
        count: int,
    ) -> tuple[Self, Posterior]:
        """From the `values` at `rows`, with so much error: each (datum,). The first `count` are the
        profiles, and the others are only kriged from. It also gives the covariance's posterior."""
        sites = field.sites
        profiles = slice(count)
        covariates = sites.design[:, 1:]
        trend = Trend.learn(covariates[rows[profiles]], values[profiles], fold[profiles])
        by_fold, of_filling = trend_at_sites(trend, sites, rows)
        left_out = by_fold[np.arange(len(rows)), fold]
        errors = values - left_out
        error_variance = error_variance + of_filling

        varies = covariates.shape[1] > sites.is_dated and left_out[profiles].std() > 0
        spread = Spread.learn(left_out[profiles], errors[profiles], _SPREAD_BINS if varies else 1)
        scale = np.array([left_out.mean(), 1 / left_out.std() if varies else 0.0])
        some = with_close_pairs(sites.xy[rows[profiles]], sites.is_dated)
        sd = spread(left_out[some])
        effects = field.effects
        level, slope, variances, posterior = learn_covariance(
            field,
            sites[rows[some]],
            errors[some] / sd,
            _score(left_out[some], scale),
            effects,
            error_variance[some] / sd**2,
        )

        # Those residuals hold the trend's own error too, which is counted apart.
        of_folds = jackknife(by_fold)
        spread = spread.without(left_out[profiles], np.vecdot(of_folds, of_folds)[profiles])

        # A map has the mean of the folds' trends, which has seen the sites. A site's residual from
        # that is too small, and its residual out of fold repeats what the mean has learned there.
        middle = (left_out + by_fold.mean(axis=1)) / 2
        own = spread(middle)
        residuals = np.column_stack([values - middle, of_folds]) / np.sqrt(own)[:, None]
        of_profiles, of_plots = np.split(error_variance / own**2, [count])
        surface = cls(
            field,
            trend,
            spread,
            level,
            slope,
            scale,
            rows,
            scores=_score(middle, scale),
            residuals=residuals.astype(np.float32),
            plot_variance=of_plots,
            offsets=Offsets.none(residuals.shape[1]),
            profile_variance=of_profiles if of_profiles.any() else None,
        )
        if not effects:
            return surface, posterior
        offsets = surface._estimate_offsets(surface._data, residuals, effects, variances)
        fitted = offsets.design(surface._data) @ offsets.means
        residuals -= fitted
        levels = middle + np.sqrt(own) * fitted[:, 0]
        within = (residuals[:, 0] / np.sqrt(own))[profiles]
        within /= np.sqrt(np.mean(within**2)) + 1e-300
        with_offsets = replace(
            surface,
            residuals=residuals.astype(np.float32),
            offsets=offsets,
            within=Spread.learn(levels[profiles], within, _SPREAD_BINS),
        )
        return with_offsets, posterior

    def _estimate_offsets(
        self, data: Places, table: np.ndarray, effects: Sequence[GroupEffect], variances: Values
    ) -> Offsets:
        """In the columns of a `table` (datum, column), from some of each group's data. The field
        takes up what the rest add."""
        some = some_of_each_group(data)
        sites = data[some]
        graph = Graph.of(sites.xy, sites.time, self.field.lattice, OFFSET_NEIGHBOURS)
        terms = [self.level, *fixed_slopes(self.slope, graph, self.scores[some])]
        values = {name: each.median for name, each in parameters_of(terms).items()}
        prior = Offsets.prior(effects, variances, sites)
        known_variance = self._known_variance + prior.mixing_variance(data, self.field.lattice)
        solver = Solver(graph, terms, table[some], known_variance[some])
        return prior.given(solver, values, sites)

    def in_areas(self, areas: np.ndarray) -> Self:
        """Allowing for areas that the fit did not know, whose codes are given for each site."""
        data = self._data.in_areas(areas[self.rows])
        centre, per_sd = self.trend_scale
        spread = self.spread(centre + self.scores / (per_sd or 1.0))
        standardised = self.residuals[:, 0] / np.sqrt(spread)
        some = with_close_pairs(data.xy[: self.profiles], self.field.sites.is_dated)
        further = range(len(self.field.groupings), data.groups.shape[1])
        effects = canopy_effects(self.field.sites.time, further)
        known = self._known_variance[some]
        level, slope, variances, _ = learn_covariance(
            self.field, data[some], standardised[some], self.scores[some], effects, known
        )
        relearned = replace(self, level=level, slope=slope)
        offsets = relearned._estimate_offsets(data, standardised[:, None], effects, variances)
        return replace(self, areas=(offsets.with_means_as_error(), areas[self.rows]))

    def __call__(self, places: Places) -> Estimate:
        """Residuals are passed on in proportion to the root of the spread. With all of it, the
        small errors of meadows would be magnified in the forest beside them, and bias its mean."""
        by_fold, filling = self._trend_at(places)
        trend = by_fold.mean(axis=1)
        spread = self.spread(trend)
        targets = KrigingPoints(
            self.field.locate(places), self._loads(trend), np.zeros(len(places))
        )
        pairs, members = self._neighbours(targets)
        kriged, variance, weights = self._kriged(targets.at(pairs.places), members, pairs.nodes)
        kriged = pairs.mean(kriged)
        of_groups = self.offsets.design(places) @ self.offsets.means
        kriged = np.sqrt(spread)[:, None] * (kriged + of_groups)
        # What the folds' trends get wrong at the profiles nearby is in the residuals already.
        trend_error = jackknife(by_fold) - kriged[:, 1:]
        unshared = self.offsets.unshared_variance(places)
        nugget = self._processes[0].nugget * self._size_law(places.area) + unshared

        def error_of(offsets: Offsets, nodes: csr_array) -> np.ndarray:
            kriged_error = pairs.mean(offsets.kriged_error(nodes, weights))
            return offsets.error_at(places, kriged_error)

        error = error_of(self.offsets, self._node_design)
        if self.within is not None:
            # A group whose offset is well known gets the spread of its own level. One whose offset
            # is unknown keeps the trend's.
            factor = self.within(trend + np.sqrt(spread) * of_groups[:, 0])
            unknown = (np.vecdot(error, error) + unshared) / self.offsets.variance_at(places)
            spread = spread * np.sqrt(factor**2 + np.minimum(unknown, 1.0) * (1 - factor**2))
        estimate = Estimate(
            mean=trend + kriged[:, 0],
            spread=spread,
            field_variance=pairs.mean(variance) + 1e-12,
            nugget=nugget,
            trend_error=trend_error,
            offsets=spread[:, None] * error,
        )
        if count := self._hidden_change_normals:
            estimate = estimate._replace(offsets=np.pad(estimate.offsets, ((0, 0), (0, count))))
        if filling is not None:
            estimate = under_clouds(estimate, trend, filling, places, self._without_covariates)
        if self.areas is None:
            return estimate
        return estimate.in_areas(error_of(self.areas[0], self._node_areas))

    def _trend_at(self, places: Places) -> tuple[np.ndarray, FillingError | None]:
        """By each fold (place, fold); and the error from any covariates that were filled."""
        by_fold = self.trend(places.design[:, 1:])
        if not places.is_filled.any():
            return by_fold, None
        filling = self._filling_trial(places, by_fold.mean(axis=1))
        return by_fold + filling.shift[:, None], filling

    @cached_property
    def _without_covariates(self) -> "Surface":
        """Learned from the same data, when a place that lacks covariates first needs it."""
        sites = self.field.sites
        trend = trend_at_sites(self.trend, sites, self.rows)[0].mean(axis=1)
        spread = self.spread(trend)
        of_groups = self.offsets.design(self._data) @ self.offsets.means
        values = trend + np.sqrt(spread) * (self.residuals[:, 0] + of_groups[:, 0])
        error = self._known_variance * spread**2 * ~sites.is_filled[self.rows].any(axis=1)
        geometry = copy(self.field)
        geometry.sites = without_covariates(sites, sites)
        fold = spatial_folds(sites.xy[self.rows])
        return self.learn(geometry, self.rows, values, fold, error, len(self.rows))[0]

    @property
    def _hidden_change_normals(self) -> int:
        """How many stand for change that missing covariates would hide."""
        sites = self.field.sites
        return NORMALS if sites.is_dated and sites.design.shape[1] > 2 else 0

    @cached_property
    def _filling_trial(self) -> FillingTrial:
        return FillingTrial(self.field.sites, self.trend.mean_at)

    def _kriged(
        self, targets: KrigingPoints, members: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, Weights]:
        """The `residuals` (target, column), the variance that is left, and the weights. Those take
        as long again, so without offsets they are left empty."""
        known = self._nodes.at(members)
        if not self.offsets.normals and self.areas is None:
            values = self._node_residuals[members]
            kriged, variance = krige(self.tables, known, cells, targets, values)
            return kriged, variance, Weights(kriged[:, :0], members[:, :0], cells)
        on_members, variance = krige(self.tables, known, cells, targets)
        weights = Weights(on_members, members, cells)
        kriged = weights.sum_of(lambda used: self._node_residuals[used].astype(float))
        return kriged, variance, weights

    @property
    def offset_normals(self) -> int:
        of_areas = self.areas[0].normals if self.areas else 0
        return self.offsets.normals + self._hidden_change_normals + of_areas

    def loads(self, places: Places) -> np.ndarray:
        """On the fields of the level and of the slope: (place, 2)."""
        return self._loads(self._trend_at(places)[0].mean(axis=1))

    def draw_errors(
        self,
        path: DrawingOrder,
        along: tuple[Places, Places],
        earlier: np.ndarray,
        normals: np.ndarray,
    ) -> np.ndarray:
        """The field's kriging errors, as `DrawingOrder.draw` gives them. `along` are the earlier places,
        and the new ones in the path's order."""
        loads = np.vstack([self.loads(each) for each in along])
        return path.draw(self.tables, loads, partial(self.data_near, path.points), earlier, normals)

    def variance_within_blocks(self, places: Places) -> np.ndarray:
        """The part of the field's variance that `draw_errors` leaves out at blocks: (place,)."""
        points = self.field.locate_blocks(places)
        return variance_within_blocks(self.tables, points, self.loads(places))

    def data_near(
        self, points: np.ndarray, rows: np.ndarray, rings: np.ndarray, reach: np.ndarray
    ) -> KrigingPoints:
        """The data within `reach` of some `rows` of a path of joint draws.

        The path's first few, small batches decide the errors of whole landscapes. Their rings span
        much of the data, so they get twice the blocks.
        """
        count = self._blocks * (2 if len(rows) <= _FIRST_BATCHES else 1)
        return self._nodes.at(self._tree.around(points[rows, :2], count, far=reach))

    def error_correlation(self, dates: tuple[Places, Places]) -> np.ndarray:
        """Of the field's kriging errors at the same places on two dates: (place,)."""
        first, second = (
            KrigingPoints(self.field.locate(each), self.loads(each), np.zeros(len(each)))
            for each in dates
        )
        pairs, members = self._neighbours(first)
        targets = first.at(pairs.places), second.at(pairs.places)
        return pairs.mean(
            error_correlation(self.tables, self._nodes.at(members), pairs.nodes, *targets)
        )

    @property
    def profiles(self) -> int:
        """The number of data that are profiles."""
        return len(self.rows) - len(self.plot_variance)

    @cached_property
    def tables(self) -> np.ndarray:
        return np.array([each.table for each in self._processes])

    def _loads(self, trend: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(trend)), _score(trend, self.trend_scale)])

    def _neighbours(self, targets: KrigingPoints) -> tuple[Blend, np.ndarray]:
        """The lattice's nodes around the targets, and the blocks that each node is kriged from."""
        pairs = blend(targets.points[:, :2], self.field.tree)
        return pairs, self._tree.around(pairs.xy, self._blocks, near=pairs.spacing / 4)

    @cached_property
    def _processes(self) -> list[TabulatedCovariance]:
        return [
            TabulatedCovariance.of([each], {}, self.field.lattice)
            for each in (self.level, self.slope)
        ]

    @cached_property
    def _tree(self) -> BlockTree:
        sites = self.field.sites
        points = self.field.locate_at(sites.xy[self.rows], sites.time[self.rows])
        return BlockTree(points, 1 / (1 + self._known_variance))

    @cached_property
    def _nodes(self) -> KrigingPoints:
        count = len(self.rows)
        loads = np.column_stack([np.ones(count), self.scores])
        nuggets = self._processes[0].nugget + self._known_variance
        nuggets += self.offsets.unshared_variance(self._data)
        nuggets += self.offsets.mixing_variance(self._data, self.field.lattice)
        return self._tree.items(
            self.tables, KrigingPoints(self._tree.points[:count], loads, nuggets)
        )

    @cached_property
    def _node_residuals(self) -> np.ndarray:
        return self._tree.means(self.residuals).astype(np.float32)

    @cached_property
    def _node_design(self) -> csr_array:
        return self._tree.sparse_means(self.offsets.design(self._data))

    @cached_property
    def _node_areas(self) -> csr_array:
        assert self.areas is not None
        offsets, areas = self.areas
        design = offsets.design(self._data.in_areas(areas))
        return self._tree.sparse_means(design)

    @cached_property
    def _size_law(self) -> SizeLaw:
        """The nugget is that of the profiles' footprints."""
        return SizeLaw.of(self.field.sites.area[self.rows[: self.profiles]])

    @property
    def _data(self) -> Places:
        return self.field.sites.positions(self.rows)

    @property
    def _blocks(self) -> int:
        return round((_BLOCKS + 2 * np.log2(len(self.rows))) * np.sqrt(self._tree.campaigns))

    @property
    def _known_variance(self) -> np.ndarray:
        if self.profile_variance is None:
            return np.pad(self.plot_variance, (self.profiles, 0))
        return np.append(self.profile_variance, self.plot_variance)


@dataclass(frozen=True)
class EquationSurface:
    """What takes an equation from the profiles to the places between them."""

    surface: Surface
    coefficients: np.ndarray  # (1 + basis, feature + BEYOND), of `typical`
    weight: float  # of the surface, beside kriged features; under one if the profiles are few
    # In sds. Some means have to be raised to zero, and lowering them all by this takes that back.
    discount: float

    def estimate(self, places: Places) -> Estimate:
        found = self.surface(places)
        sd = np.sqrt(found.variance - found.of_areas)
        return found._replace(mean=found.mean - self.discount * sd)

    def typical(self, outcome: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The features of profiles with such an outcome and such covariates (place, feature), and
        their errors from lying beyond the plots (place, BEYOND)."""
        found = np.column_stack([outcome, basis]) @ self.coefficients
        return found[:, :-BEYOND], found[:, -BEYOND:]


def trend_at_sites(trend: Trend, sites: Places, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At some `rows` of the fitted sites: the trend by each fold (row, fold), and the variance that
    filled covariates add to it (row,)."""
    batches = np.split(rows, range(_BATCH, len(rows), _BATCH))
    by_fold = np.vstack([trend(sites.design[batch, 1:]) for batch in batches])
    variance = np.zeros(len(rows))
    if len(filled := np.flatnonzero(sites.is_filled[rows].any(axis=1))):
        trial = FillingTrial(sites, trend.mean_at)
        filling = trial(sites[rows[filled]], by_fold[filled].mean(axis=1))
        by_fold[filled] += filling.shift[:, None]
        variance[filled] = filling.variance
    return by_fold, variance


def _score(trend: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return np.clip((trend - scale[0]) * scale[1], -_MOST_SCORE, _MOST_SCORE)


def jackknife(by_fold: np.ndarray) -> np.ndarray:
    """Each fold's part in the trend's error: their squares add up to its variance."""
    return np.sqrt((FOLDS - 1) / FOLDS) * (by_fold - by_fold.mean(axis=1, keepdims=True))
