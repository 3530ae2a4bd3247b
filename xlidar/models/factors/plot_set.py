"""The plots of a response; and the features anywhere, with how far off they may be.

Where there is a profile, f is its features. Where there is none, f is kriged. The index f w is then
off by u, a process that is zero at every profile, and by the error of the factors' trend, B R c
with c standard normal. Both depend on w, which is taken at its posterior second moment so that the
regression stays linear. A place that has some of several signals has a part of that error: its
`load` on u is such that the variance is right.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.models.factors.columns import Inputs
from xlidar.models.factors.features import principal_root
from xlidar.models.factors.field import FactorField
from xlidar.models.factors.kriging import (
    KrigingPoints,
    TabulatedCovariance,
    distinct,
    find_cells,
    krige,
)
from xlidar.models.factors.solver import Graph, in_lanes
from xlidar.models.factors.terms import FixedExponentials, Lags, SiteTerm, TermParameter, Values
from xlidar.models.neighbours import ABSENT
from xlidar.models.sites import Places

_TREND_DIRECTIONS = 8
_BATCH = 500  # plots


@dataclass(frozen=True)
class IndexVariation:
    """How the index f w varies where the features are not all measured."""

    loadings: np.ndarray  # (factor,), the mean square of the index's loading on each
    nugget: float  # its variance from e and from the factors' nuggets
    gap_sensitivity: np.ndarray  # (height, height), for `Features.fill`
    trend_root: np.ndarray  # (basis, direction): R
    products: np.ndarray  # (factor, factor), of the loadings; empty without further signals

    @classmethod
    def of(cls, moment: np.ndarray, field: FactorField) -> Self:
        """`moment` is E[w w']."""
        factors = field.factors
        products = factors.axes.T @ moment @ factors.axes
        loadings = np.diag(products)
        root = principal_root(np.tensordot(loadings, factors.beta_covariance, 1))
        kept, rest = np.hsplit(root, [_TREND_DIRECTIONS * field.has_profiles])
        nugget = loadings @ factors.nugget + np.vdot(moment, factors.leftover) + np.vdot(rest, rest)
        slopes = field.features.slopes
        sensitivity = slopes @ moment[: slopes.shape[1], : slopes.shape[1]] @ slopes.T
        products = products if field.spectra else np.empty((0, 0))
        return cls(loadings, float(nugget), sensitivity, kept, products)

    def process(self, field: FactorField) -> FixedExponentials:
        """The covariance of u, before any profile is seen."""
        return field.factors.sum(self.loadings, self.nugget)


class Located(NamedTuple):
    """Some places that all have every signal, or all lack one, ready to be predicted at."""

    places: Places
    inputs: Inputs
    points: np.ndarray  # from `FactorField.locate`
    cells: np.ndarray  # (place,); the places of a cell have the same neighbours
    centres: np.ndarray  # (cell, 2)
    profiles: np.ndarray  # (cell, member), where u is zero, of those that f was kriged from
    gap_variance: np.ndarray  # (place,), that gaps in a profile leave in the index
    scores: tuple[np.ndarray, ...]  # where they are kriged: means and variances, (place, factor)


class PlotSet:
    """The plots among the fitted sites, ready to be searched and kriged from."""

    def __init__(self, field: FactorField, has_plot: np.ndarray) -> None:
        self.field = field
        self.has_plot = has_plot
        self.places = field.with_fitted_profiles(field.sites[has_plot])
        self.points = field.locate(self.places)
        self.lacks_signal = field.lacks_signal(self.places)
        self.tree = KDTree(self.points[:, :2])
        # The profile nearest to each plot that has none. It separates the plot's v from its u.
        partners = field.complete(field.nearest_profile(self.tree.data))
        self.partners = np.append(np.where(self.lacks_signal, partners, ABSENT), ABSENT)

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def graph(self) -> Graph:
        places = self.places
        return Graph.of(places.xy, places.time, self.field.lattice, groups=places.groups)

    @property
    def has_unknown_features(self) -> bool:
        """Whether any plot lacks a signal, or has gaps in its profile."""
        has_gaps = np.isnan(self.places.signal[:, self.field.features.measured]).any()
        return bool(has_gaps or self.lacks_signal.any())

    def with_signals(self, places: Places, variation: IndexVariation) -> Located:
        """Locate places that have every signal."""
        features, gap_variance = self.field.measure(places, variation.gap_sensitivity)
        inputs = Inputs.measured(self.field.basis(places.design), features)
        return self.with_inputs(places, inputs)._replace(gap_variance=gap_variance)

    def with_inputs(self, places: Places, inputs: Inputs) -> Located:
        """Locate places whose features are taken to be known."""
        points = self.field.locate(places)
        cells, centres = find_cells(points[:, :2], [self.tree])
        profiles = np.empty((len(centres), 0), np.intp)
        return Located(places, inputs, points, cells, centres, profiles, np.zeros(len(places)), ())

    def with_kriged_features(self, places: Places, variation: IndexVariation) -> Located:
        """Locate places that lack a signal."""
        field = self.field
        points = field.locate(places)
        basis = field.basis(places.design)
        cells, centres = find_cells(points[:, :2], [self.tree, field.search.tree])
        profiles = field.search(centres)
        mean, variance = field.kriged_scores(points, basis, cells, profiles)
        offsets, of_groups = field.group_offsets(places)
        mean += offsets
        variance += of_groups
        kriged_load = self._kriged_load(places, of_groups)
        if not field.spectra:
            features = mean @ field.factors.axes.T
            inputs = Inputs(basis, features, np.ones(len(places)), kriged_load)
            no_gaps = np.zeros(len(places))
            return Located(
                places, inputs, points, cells, centres, profiles, no_gaps, (mean, variance)
            )

        features, covariance, gap_variance = field.given_own_signals(
            places, mean, variance, variation.gap_sensitivity
        )
        profiles = field.complete(profiles)
        scores = features @ field.factors.axes, np.einsum("pjj->pj", covariance).clip(0)
        of_e = variation.nugget - variation.loadings @ field.factors.nugget
        left = np.tensordot(covariance, variation.products) + of_e * ~places.has_profile
        whole = self._variance_of_u(points, cells, profiles, variation)
        load = np.sqrt(left.clip(0) / (whole + of_groups @ variation.loadings))
        inputs = Inputs(basis, features, load, load * kriged_load)
        return Located(places, inputs, points, cells, centres, profiles, gap_variance, scores)

    def inputs(self, variation: IndexVariation) -> tuple[Inputs, np.ndarray]:
        """At the plots themselves; and the variance that gaps in their profiles leave."""
        order, parts = [], []
        for locate, rows in (
            (self.with_signals, np.flatnonzero(~self.lacks_signal)),
            (self.with_kriged_features, np.flatnonzero(self.lacks_signal)),
        ):
            if len(rows):
                located = locate(self.places[rows], variation)
                order.append(rows)
                parts.append((*located.inputs, located.gap_variance))
        back = np.argsort(np.concatenate(order))
        *inputs, gap_variance = (np.concatenate(each)[back] for each in zip(*parts, strict=True))
        return Inputs(*inputs), gap_variance

    def _kriged_load(self, places: Places, of_groups: np.ndarray) -> np.ndarray:
        """The sd that the profiles leave of each place's offsets in the factors, over their own."""
        whole = np.full(len(places), 1e-300)
        for effect, variances in zip(self.field.effects, self.field.factors.of_groups, strict=True):
            whole += variances.sum() * (effect.loads(places) ** 2).sum(axis=1)
        return np.sqrt(of_groups.sum(axis=1).clip(0) / whole)

    def _variance_of_u(
        self, points: np.ndarray, cells: np.ndarray, profiles: np.ndarray, variation: IndexVariation
    ) -> np.ndarray:
        """What kriging from those profiles leaves of it, at places with no signal at all."""
        process = TabulatedCovariance.of([variation.process(self.field)], {}, self.field.lattice)
        is_present = (profiles != ABSENT)[..., None]
        nuggets = np.full(profiles.shape, process.nugget)
        known = KrigingPoints(self.field.points[profiles], is_present, nuggets)
        targets = KrigingPoints(points, np.ones((len(points), 1)), np.array(process.nugget))
        return krige(process.table[None], known, cells, targets)[1]

    def trend_at(self, profiles: np.ndarray, variation: IndexVariation) -> np.ndarray:
        """B R at some of the fitted profiles: (*profiles.shape, direction)."""
        design = self.field.sites.design[self.field.rows[profiles.ravel()]]
        return (self.field.basis(design) @ variation.trend_root).reshape(*profiles.shape, -1)


@dataclass(frozen=True)
class KrigedFeatureError(SiteTerm):
    """The term u: the error that kriged features leave in the index, times `inflation`.

    Plots without LiDAR learn that factor. Kriging takes u's covariance by lag, with profiles among
    its data. The solver takes it among the plots, given the profiles around them.
    """

    plots: PlotSet
    variation: IndexVariation
    loads: np.ndarray  # (plot,)

    @property
    def parameters(self) -> Sequence[TermParameter]:
        log_sd = 0.5 if self.plots.lacks_signal.any() else 0.0
        text = "factor on the variance away from LiDAR"
        return (TermParameter("inflation", 1.0, log_sd, text, takes_prior=False),)

    def covariance(self, values: Values, lags: Lags) -> Any:
        return values["inflation"] * self._process.covariance({}, lags)

    def variance_behind(self, name: str, values: Values) -> float:
        return self._process.variance

    @property
    def among_neighbours(self) -> np.ndarray | None:
        return self._given_profiles[0] if self.plots.lacks_signal.any() else None

    @property
    def known_trend(self) -> Any:
        """What the profiles around each plot tell of B R there: (plot, direction)."""
        return self._given_profiles[1] if self.plots.lacks_signal.any() else 0.0

    @cached_property
    def _process(self) -> FixedExponentials:
        return self.variation.process(self.plots.field)

    @cached_property
    def _given_profiles(self) -> tuple[np.ndarray, np.ndarray]:
        batches = np.split(self.plots.graph.members, range(_BATCH, len(self.plots), _BATCH))
        covariance, trend = zip(*map(self._of_batch, batches), strict=True)
        return in_lanes(np.vstack(covariance)), np.vstack(trend)

    def _of_batch(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For rows of plots whose last is their own: u's covariance, and the `known_trend`."""
        plots = self.plots
        field = plots.field
        size = members.shape[1]
        near = field.complete(field.search(plots.tree.data[members[:, -1]]))
        profiles = distinct(near, plots.partners[members])
        sites = field.rows[profiles]

        xy = np.hstack([plots.places.xy[members], field.sites.xy[sites]]) @ (1, 1j)
        years = np.hstack([plots.places.time[members], field.sites.time[sites]])
        distance = np.abs(xy[..., None] - xy[:, None])
        apart = np.abs(years[..., None] - years[:, None]) if years.any() else 0.0
        lags = Lags(distance, apart, field.lattice.is_one_spot(distance), np.eye(xy.shape[1]))
        loads = np.hstack([self.loads[members] * (members != ABSENT), profiles != ABSENT])
        whole = self._process.covariance({}, lags) * loads[..., None] * loads[:, None]

        among = whole[:, size:, size:] + np.eye(profiles.shape[1]) * (profiles == ABSENT)[:, None]
        weights = np.linalg.solve(among, whole[:, size:, :size])
        covariance = whole[:, :size, :size] - whole[:, :size, size:] @ weights
        trend = (weights[..., -1:] * plots.trend_at(profiles, self.variation)).sum(axis=1)
        return covariance, trend


def plot_sets(field: FactorField) -> list[PlotSet]:
    """One for each response; the same one for those that have the same plots."""
    found: list[PlotSet] = []
    for sites in field.sites.by_response():
        alike = [each for each in found if np.array_equal(each.has_plot, sites.has_plot)]
        found.append(alike[0] if alike else PlotSet(field, sites.has_plot))
    return found
