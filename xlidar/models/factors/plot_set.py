"""A response's field plots, and the inputs of its regression at any place, with their error.

The response is regressed on features f, which are numbers that summarise a LiDAR profile, with
weights w. Where there is no profile, f is kriged by way of its leading principal components, the
"factors", whose values are "scores". Each factor is a trend in the covariates' basis B, plus a
spatial process. The "index" f w then has two errors:

- u, the kriging error, which is a spatial process that is zero at every profile;
- the error of the factors' estimated trend, B R c, where R is a root of its covariance and c is
  standard normal.

Both depend on w, which is taken at its posterior second moment so that the regression stays linear.

A "signal" is a measurement that gives features: the LiDAR profile, or a further one such as a
spectrum (`spectra`). A place's "load" multiplies u. It is zero with every signal, and one with
none. A place that has only some gets the load that makes its variance right.

`IndexVariation` holds the sizes of these errors, `PlotSet` finds the inputs at any places, and
`KrigedFeatureError` is u as a covariance term of the regression.

The `feature_field` is the fitted model of the LiDAR, which measures or kriges f anywhere. Its
`sites` are all the fitted places, and its `rows` are those with a profile. A "profile" in an array
is an index into those rows, or ABSENT for none. `feature_field.search` finds the profiles to krige
a point from, and `feature_field.complete` makes ABSENT any that lack a further signal. `Inputs` are
B, f, the load, and the `kriged_load`, which multiplies the part of the error that a whole group,
such as a stand, shares. A "member" is one of the neighbours that a place is kriged from.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.spatial import KDTree

from xlidar.models.factors.columns import Inputs
from xlidar.models.factors.feature_field import FeatureField
from xlidar.models.factors.features import principal_root
from xlidar.models.factors.kriging import KrigingPoints, TabulatedCovariance, krige
from xlidar.models.factors.kriging_neighbours import distinct, find_cells
from xlidar.models.factors.solver import Graph, in_lanes
from xlidar.models.factors.terms import FixedExponentials, Lags, SiteTerm, TermParameter, Values
from xlidar.models.neighbours import ABSENT
from xlidar.models.sites import Places

_TREND_DIRECTIONS = 8  # the columns of R that are kept; the rest count as noise
_BATCH = 500  # plots at a time


@dataclass(frozen=True)
class IndexVariation:
    """How the index f w varies where the features are not all measured."""

    loadings: np.ndarray  # (factor,), the mean square of the index's coefficient on each factor
    # The index's variance that is not spatial: from the factors' nuggets, from what the factors
    # leave of the features, and from the columns of R that were dropped.
    nugget: float
    # (height, height): E[g g'], where g has the index's slopes on a profile's bins. It gives the
    # error from filling a profile's "gaps", the bins that were not measured.
    gap_sensitivity: np.ndarray
    trend_root: np.ndarray  # (basis, direction): R
    # (factor, factor), the mean products of those coefficients; empty if LiDAR is the only signal.
    products: np.ndarray

    @classmethod
    def of(cls, moment: np.ndarray, feature_field: FeatureField) -> Self:
        """Work it out from `moment` (feature, feature), which is E[w w']."""
        factors = feature_field.factors
        # `axes` (feature, factor) are the principal axes, `beta_covariance` is that of each trend's
        # coefficients, and `leftover` is the covariance of what the factors leave of f.
        products = factors.axes.T @ moment @ factors.axes
        loadings = np.diag(products)
        root = principal_root(np.tensordot(loadings, factors.beta_covariance, 1))
        # A fit with no LiDAR at all (`has_profiles` is false) keeps no columns.
        kept, rest = np.hsplit(root, [_TREND_DIRECTIONS * feature_field.has_profiles])
        nugget = loadings @ factors.nugget + np.vdot(moment, factors.leftover) + np.vdot(rest, rest)
        slopes = feature_field.features.slopes  # (height, feature), of the features on the bins
        sensitivity = slopes @ moment[: slopes.shape[1], : slopes.shape[1]] @ slopes.T
        products = products if feature_field.spectra else np.empty((0, 0))
        return cls(loadings, float(nugget), sensitivity, kept, products)

    def process(self, feature_field: FeatureField) -> FixedExponentials:
        """The covariance of u, before any profile is seen."""
        # The factors' covariances, summed with the `loadings` as weights.
        return feature_field.factors.sum(self.loadings, self.nugget)


class Located(NamedTuple):
    """Some places, with what is needed to predict at them. Either they all have every signal, or
    they all lack at least one."""

    places: Places
    inputs: Inputs  # of the regression's columns
    # (place, 4), as kriging takes them: x and y in steps of a very fine grid (the `lattice`), the
    # time, and a zero that marks a point rather than a block.
    points: np.ndarray
    cells: np.ndarray  # (place,), each one's cell: a small square whose places share neighbours
    centres: np.ndarray  # (cell, 2)
    # (cell, member), the fitted profiles that f was kriged from; u is zero there.
    profiles: np.ndarray
    gap_variance: np.ndarray  # (place,), the variance that gaps in a profile leave in the index
    scores: tuple[np.ndarray, ...]  # if they are kriged, their means and variances: (place, factor)


class PlotSet:
    """The plots among the fitted sites, ready to be searched and kriged from."""

    def __init__(self, feature_field: FeatureField, has_plot: np.ndarray) -> None:
        """`feature_field` gives the features anywhere, and `has_plot` (site,) marks the plots among
        its sites."""
        self.feature_field = feature_field
        self.has_plot = has_plot
        # A plot with no profile takes any fitted at its place and date. A profile that is mostly
        # gaps is dropped.
        self.places = feature_field.with_fitted_profiles(feature_field.sites[has_plot])
        self.points = feature_field.locate(self.places)
        self.lacks_signal = feature_field.lacks_signal(self.places)
        self.tree = KDTree(self.points[:, :2])
        # The profile nearest to each plot that lacks a signal. Since u is zero there, it helps to
        # tell the plot's u from the rest of its residual. The extra, last entry is the one that
        # indexing by ABSENT (-1) picks.
        partners = feature_field.complete(feature_field.nearest_profile(self.tree.data))
        self.partners = np.append(np.where(self.lacks_signal, partners, ABSENT), ABSENT)

    def __len__(self) -> int:
        return len(self.places)

    @cached_property
    def graph(self) -> Graph:
        """Each plot's neighbours, for Vecchia's approximation."""
        places = self.places
        return Graph.of(places.xy, places.time, self.feature_field.lattice, groups=places.groups)

    @property
    def has_unknown_features(self) -> bool:
        """Whether any plot lacks a signal, or has gaps in its profile."""
        # `signal` is the profiles (place, height). `measured` marks the heights that any fitted
        # profile has.
        has_gaps = np.isnan(self.places.signal[:, self.feature_field.features.measured]).any()
        return bool(has_gaps or self.lacks_signal.any())

    def with_signals(self, places: Places, variation: IndexVariation) -> Located:
        """Prepare places that have every signal, and so have measured features."""
        features, gap_variance = self.feature_field.measure(places, variation.gap_sensitivity)
        inputs = Inputs.measured(self.feature_field.basis(places.design), features)
        return self.with_inputs(places, inputs)._replace(gap_variance=gap_variance)

    def with_inputs(self, places: Places, inputs: Inputs) -> Located:
        """Prepare places whose features are given, and are taken to be exact."""
        points = self.feature_field.locate(places)
        cells, centres = find_cells(points[:, :2], [self.tree])
        profiles = np.empty((len(centres), 0), np.intp)
        return Located(places, inputs, points, cells, centres, profiles, np.zeros(len(places)), ())

    def with_kriged_features(self, places: Places, variation: IndexVariation) -> Located:
        """Prepare places that lack a signal, by kriging their features."""
        feature_field = self.feature_field
        points = feature_field.locate(places)
        basis = feature_field.basis(places.design)
        cells, centres = find_cells(points[:, :2], [self.tree, feature_field.search.tree])
        profiles = feature_field.search(centres)
        mean, variance = feature_field.kriged_scores(points, basis, cells, profiles)
        offsets, offset_variance = feature_field.group_offsets(places)  # the groups' random effects
        mean += offsets
        variance += offset_variance
        kriged_load = self._kriged_load(places, offset_variance)
        if not feature_field.spectra:
            features = mean @ feature_field.factors.axes.T
            inputs = Inputs(basis, features, np.ones(len(places)), kriged_load)
            no_gaps = np.zeros(len(places))
            return Located(
                places, inputs, points, cells, centres, profiles, no_gaps, (mean, variance)
            )

        # There are further signals, `spectra`. Update the scores by those that each place has.
        features, covariance, gap_variance = feature_field.given_own_signals(
            places, mean, variance, variation.gap_sensitivity
        )
        profiles = feature_field.complete(profiles)
        scores = features @ feature_field.factors.axes, np.einsum("pjj->pj", covariance).clip(0)
        leftover_variance = variation.nugget - variation.loadings @ feature_field.factors.nugget
        remaining_variance = (
            np.tensordot(covariance, variation.products) + leftover_variance * ~places.has_profile
        )
        full_variance = self._variance_of_u(points, cells, profiles, variation)
        with_no_signal = full_variance + offset_variance @ variation.loadings
        load = np.sqrt(remaining_variance.clip(0) / with_no_signal)
        inputs = Inputs(basis, features, load, load * kriged_load)
        return Located(places, inputs, points, cells, centres, profiles, gap_variance, scores)

    def inputs(self, variation: IndexVariation) -> tuple[Inputs, np.ndarray]:
        """The inputs at the plots themselves, and the variance that their profiles' gaps leave."""
        order, parts = [], []
        for locate, rows in (
            (self.with_signals, np.flatnonzero(~self.lacks_signal)),
            (self.with_kriged_features, np.flatnonzero(self.lacks_signal)),
        ):
            if len(rows):
                located = locate(self.places[rows], variation)
                order.append(rows)
                parts.append((*located.inputs, located.gap_variance))
        plot_order = np.argsort(np.concatenate(order))
        *inputs, gap_variance = (
            np.concatenate(each)[plot_order] for each in zip(*parts, strict=True)
        )
        return Inputs(*inputs), gap_variance

    def _kriged_load(self, places: Places, offset_variance: np.ndarray) -> np.ndarray:
        """The posterior sd of each place's groups' random effects on the factors, over their prior
        sd: (place,). `offset_variance` (place, factor) is the posterior variance."""
        # For each random effect, `of_groups` has its variance in each factor, and `loads` has each
        # place's multipliers of its group's coefficients.
        prior_variance = np.full(len(places), 1e-300)
        for effect, variances in zip(
            self.feature_field.effects, self.feature_field.factors.of_groups, strict=True
        ):
            prior_variance += variances.sum() * (effect.loads(places) ** 2).sum(axis=1)
        return np.sqrt(offset_variance.sum(axis=1).clip(0) / prior_variance)

    def _variance_of_u(
        self, points: np.ndarray, cells: np.ndarray, profiles: np.ndarray, variation: IndexVariation
    ) -> np.ndarray:
        """The variance (place,) of u given those `profiles`, as it is where there is no signal at
        all."""
        # u's covariance as a `table` by distance. It has no unknown parameters, so needs no draws.
        process = TabulatedCovariance.of(
            [variation.process(self.feature_field)], draws={}, lattice=self.feature_field.lattice
        )
        is_present = (profiles != ABSENT)[..., None]
        nuggets = np.full(profiles.shape, process.nugget)
        known = KrigingPoints(self.feature_field.points[profiles], loads=is_present, nugget=nuggets)
        targets = KrigingPoints(
            points, loads=np.ones((len(points), 1)), nugget=np.array(process.nugget)
        )
        return krige(process.table[None], known, cells, targets)[1]  # not the weights

    def trend_at(self, profiles: np.ndarray, variation: IndexVariation) -> np.ndarray:
        """B R at some of the fitted profiles: (*profiles.shape, direction)."""
        design = self.feature_field.sites.design[self.feature_field.rows[profiles.ravel()]]
        return (self.feature_field.basis(design) @ variation.trend_root).reshape(
            *profiles.shape, -1
        )


@dataclass(frozen=True)
class KrigedFeatureError(SiteTerm):
    """The term u of the residuals' covariance: the error that kriged features leave in the index.

    Its covariance is multiplied by the parameter `inflation`, which plots without LiDAR learn. For
    predicting, `covariance` gives it before any profile is seen, since kriging has the profiles
    among its data. For fitting, `among_neighbours` gives it among the plots, given the profiles
    around them.
    """

    plots: PlotSet
    variation: IndexVariation
    loads: np.ndarray  # (plot,)

    @property
    def parameters(self) -> Sequence[TermParameter]:
        log_sd = 0.5 if self.plots.lacks_signal.any() else 0.0  # Zero fixes it at its median.
        text = "factor on the variance away from LiDAR"
        # `takes_prior=False` means that the user may not replace this prior.
        return (
            TermParameter(
                "inflation", median=1.0, log_sd=log_sd, long_name=text, takes_prior=False
            ),
        )

    def covariance(self, values: Values, lags: Lags) -> Any:
        return values["inflation"] * self._process.covariance({}, lags)

    def variance_behind(self, name: str, values: Values) -> float:
        """The weight of `inflation`, when it is averaged over several responses."""
        return self._process.variance

    @property
    def among_neighbours(self) -> np.ndarray | None:
        return self._given_profiles[0] if self.plots.lacks_signal.any() else None

    @property
    def known_trend(self) -> Any:
        """B R at each plot, kriged from the profiles around it: (plot, direction). Kriging the
        features has already corrected that much of the trend's error."""
        return self._given_profiles[1] if self.plots.lacks_signal.any() else 0.0

    @cached_property
    def _process(self) -> FixedExponentials:
        return self.variation.process(self.plots.feature_field)

    @cached_property
    def _given_profiles(self) -> tuple[np.ndarray, np.ndarray]:
        """`among_neighbours` and `known_trend`, computed a batch of plots at a time."""
        batches = np.split(self.plots.graph.members, range(_BATCH, len(self.plots), _BATCH))
        covariance, trend = zip(*map(self._condition_batch, batches), strict=True)
        # `in_lanes` only rearranges the matrices, into the layout that the likelihood's solver
        # takes.
        return in_lanes(np.vstack(covariance)), np.vstack(trend)

    def _condition_batch(self, members: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Condition u on the profiles near some plots. Each row of `members` (plot, member) lists a
        plot's neighbours, and last the plot itself.

        Returns u's covariance among them (plot, member, member), and the plot's `known_trend`.
        """
        plots = self.plots
        feature_field = plots.feature_field
        size = members.shape[1]
        near = feature_field.complete(feature_field.search(plots.tree.data[members[:, -1]]))
        profiles = distinct(near, plots.partners[members])  # their union, padded with ABSENT
        sites = feature_field.rows[profiles]

        # Positions are complex numbers, x + iy.
        xy = np.hstack([plots.places.xy[members], feature_field.sites.xy[sites]]) @ (1, 1j)
        years = np.hstack([plots.places.time[members], feature_field.sites.time[sites]])
        distance = np.abs(xy[..., None] - xy[:, None])
        years_apart = np.abs(years[..., None] - years[:, None]) if years.any() else 0.0
        lags = Lags(
            distance,
            years_apart,
            at_one_spot=feature_field.lattice.is_one_spot(distance),  # at any dates
            is_self=np.eye(xy.shape[1]),  # a measurement paired with itself
        )
        loads = np.hstack([self.loads[members] * (members != ABSENT), profiles != ABSENT])
        joint = self._process.covariance({}, lags) * loads[..., None] * loads[:, None]

        among_profiles = (
            joint[:, size:, size:] + np.eye(profiles.shape[1]) * (profiles == ABSENT)[:, None]
        )
        weights = np.linalg.solve(among_profiles, joint[:, size:, :size])
        covariance = joint[:, :size, :size] - joint[:, :size, size:] @ weights
        trend = (weights[..., -1:] * plots.trend_at(profiles, self.variation)).sum(axis=1)
        return covariance, trend


def plot_sets(feature_field: FeatureField) -> list[PlotSet]:
    """A `PlotSet` for each response. Responses that were measured on the same plots share one."""
    sets: list[PlotSet] = []
    for sites in feature_field.sites.by_response():  # the same sites, with one response at a time
        alike = [plots for plots in sets if np.array_equal(plots.has_plot, sites.has_plot)]
        sets.append(alike[0] if alike else PlotSet(feature_field, sites.has_plot))
    return sets
