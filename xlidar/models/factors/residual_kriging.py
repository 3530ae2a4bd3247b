"""An equation's outcome at new places, given the plots and the posterior.

A place's residual, u + v, is kriged from the plots' residuals, and from the profiles, where u is
zero. Here v stands for all the spatial terms. The weights a come from the posterior's mean
covariance, so one set serves every draw of the coefficients theta:

    t(s) = (x(s) - a'X) theta + a't + error,    Var error = the kriging variance + the nuggets

Any offsets of groups are estimated first, and taken out of the plots' residuals (`offsets.py`).
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from xlidar.models.factors.beyond import Beyond
from xlidar.models.factors.block_means import BlockTree
from xlidar.models.factors.columns import Covariates, FeatureTrendError
from xlidar.models.factors.equation import Equation, EquationDraws
from xlidar.models.factors.kriging import (
    KrigingPoints,
    TabulatedCovariance,
    Weights,
    add_weighted,
    distinct,
    error_correlation,
    find_cells,
    krige,
    side_by_side,
)
from xlidar.models.factors.likelihoods import PowerNormal
from xlidar.models.factors.linear import BEYOND, SHARED, Linear, PooledCoefficients
from xlidar.models.factors.offsets import Offsets, take_from_noise_and_field
from xlidar.models.factors.plot_set import Located
from xlidar.models.factors.terms import ITSELF, REPEATED, total_covariance
from xlidar.models.factors.unknown_areas import area_offsets
from xlidar.models.filled_covariates import FillingTrial
from xlidar.models.matching import above_zero
from xlidar.models.neighbours import ABSENT, nearest
from xlidar.models.sites import Places
from xlidar.models.transforms import NonNegative

_BLOCKS = 28  # plots and means of plots that a place is kriged from; with dates, more
_PROFILES_IN_A_RING = (12, 32)  # the least and the most that a joint draw is conditioned on


class ResidualKriging:
    def __init__(
        self,
        equation: Equation,
        draws: EquationDraws,
        nearest_plots: int | None,
        goes_beyond: bool,
        areas: np.ndarray | None = None,
    ) -> None:
        """A place is kriged from all the plots, by blocks, or else from so many `nearest_plots`.

        `areas` (site, set) are codes of any areas that the fit did not know as groups.
        """
        self.equation = equation
        self.draws = draws
        self._nearest_plots = nearest_plots
        field = equation.field
        self.u = TabulatedCovariance.of(
            [equation.feature_error], draws.values, field.lattice, field.span
        )
        self.v = TabulatedCovariance.of(
            equation.residual_terms, draws.values, field.lattice, field.span
        )
        self.tables = np.array([self.u.table, self.v.table])
        self.variance_with_lidar = float(
            np.mean(total_covariance(equation.residual_terms, draws.values, ITSELF))
        )
        # With dates, this share of the field is the noise that a spot keeps, and has its spread.
        kept = np.mean(equation.residual_terms[0].covariance(draws.values, REPEATED))
        self._kept_share = kept / (self.v.variance or 1.0)
        is_corrected = goes_beyond and field.has_profiles
        self._beyond = Beyond(equation, draws.theta.mean(axis=0)) if is_corrected else None

        inputs, gap_variance = equation.at_plots
        outcome, errors = equation.likelihood.observations
        sites = equation.plots.places
        table = np.column_stack([-equation.columns(inputs), outcome])
        self._offsets = equation.offsets(draws.mean_values(), table)
        design = self._offsets.design(sites, inputs.kriged_load)
        by_size = equation.by_size(sites)
        noise = self.v.nugget * by_size + kept * np.maximum(by_size - 1, 0.0)
        nugget = errors + gap_variance + noise + self.u.nugget * inputs.load**2
        nugget += self._offsets.unshared_variance(sites, inputs.kriged_load)
        plots = KrigingPoints(equation.plots.points, both_loads(inputs.load), nugget)
        self._tree = BlockTree(plots.points, 1 / nugget)
        self._nodes = self._tree.items(self.tables, plots)
        self._table = self._tree.means(table - design @ self._offsets.means)
        self._node_design = self._tree.sparse_means(design)
        self._areas: tuple[Offsets, csr_array, np.ndarray] | None = None
        if areas is not None:
            own = areas[equation.plots.has_plot]
            offsets, on_theta = area_offsets(equation, draws, own)
            design = offsets.design(sites.in_areas(own), inputs.kriged_load)
            self._areas = offsets, self._tree.sparse_means(design), on_theta
        self._blocks = round(_BLOCKS * np.sqrt(self._tree.campaigns))
        # The profile nearest to each node that has a load on u. It separates that node's v from u.
        partners = field.complete(field.nearest_profile(self._nodes.points[:, :2]))
        self._partners = np.append(np.where(self._nodes.loads[:, 0] > 0, partners, ABSENT), ABSENT)

    # The outcome.

    def locate(self, places: Places) -> Iterator[tuple[np.ndarray, Located]]:
        """The places that have every signal, and then the others; each with their rows."""
        field = self.equation.field
        plots = self.equation.plots
        places = field.with_fitted_profiles(places)
        lacks_signal = field.lacks_signal(places)
        for locate, is_chosen in (
            (plots.with_signals, ~lacks_signal),
            (plots.with_kriged_features, lacks_signal),
        ):
            if len(rows := np.flatnonzero(is_chosen)):
                yield rows, locate(places[rows], self.equation.variation)

    def outcome(self, places: Places, located: Located) -> Linear:
        """The regression's, corrected beyond the plots, for the places' sizes and, if it has no
        transform, near zero."""
        linear = self.linear(located)
        if self._beyond:
            self._beyond.correct(linear, places.signal, located.inputs.features)
        if places.is_filled.any():
            self._allow_for_filling(linear, places)
        likelihood = self.equation.likelihood
        if not isinstance(likelihood, PowerNormal):
            return linear
        if not isinstance(likelihood.link, NonNegative):
            # A large pixel has less noise than a plot, which must not lower its back-transform.
            noise = (self.v.nugget + self._kept_share * self.v.variance) * linear.noise_gain**2
            return self._keeping_its_mean(linear, noise * (1 - 1 / self.equation.by_size(places)))
        mean, variance = self.moments(linear)
        zero = likelihood.outcome_at(0.0)
        offset, factor = above_zero(likelihood.link, mean - zero, variance)
        return linear.moved(offset + (1 - factor) * zero, factor)

    def _allow_for_filling(self, linear: Linear, places: Places) -> None:
        """Add the error of covariates that were filled, in place."""
        filling = self._filling_trial(places, self._of_covariates(places.design))
        linear.rows[:, -1] += filling.shift
        linear.shared[:, BEYOND:] += np.sqrt(filling.shared_variance / (SHARED - BEYOND))[:, None]
        linear.nugget[:] += filling.local_variance

    @cached_property
    def _filling_trial(self) -> FillingTrial:
        return FillingTrial(self.equation.field.sites, self._of_covariates)

    def _of_covariates(self, design: np.ndarray) -> np.ndarray:
        """Their part of the outcome's mean: (place,)."""
        own = self.equation.columns.where(Covariates)
        return self.equation.field.basis(design) @ self.draws.theta[:, own].mean(axis=0)

    def _keeping_its_mean(self, linear: Linear, added: np.ndarray) -> Linear:
        """Shifted so that the `added` variance (place,) does not change the response's mean."""
        if len(rows := np.flatnonzero(added)):
            mean, variance = (each[rows] for each in self.moments(linear))
            shift = self.equation.likelihood.shift_to_keep_mean(mean, variance, added[rows])
            linear.rows[rows, -1] += shift
        return linear

    def linear(self, located: Located) -> Linear:
        places = located.places
        load = located.inputs.load
        rows = self.equation.columns.as_rows(located.inputs)
        rows, variance, weights = self.kriged(located, load, rows)
        offsets = self._offsets
        on_groups = located.inputs.kriged_load
        if offsets.effects:
            rows += offsets.design(places, on_groups) @ offsets.means
        kriged = offsets.kriged_error(self._node_design, weights)
        of_offsets = offsets.error_at(places, kriged, on_groups)
        scatter = self.equation.scatter(located.inputs)
        unshared = scatter**2 * offsets.unshared_variance(places, on_groups)
        spread = scatter * np.sqrt(self.equation.by_size(places))
        surface = self.equation.bridge and self.equation.bridge.surface
        linear = Linear(
            rows=rows,
            shared=np.zeros((len(rows), SHARED)),
            gain=np.sqrt(1 + self._kept_share * (spread**2 - 1)),
            noise_gain=spread,
            field_variance=variance,
            surface_gain=np.zeros(len(rows)),
            surface_variance=np.zeros(len(rows)),
            nugget=load**2 * self.u.nugget + located.gap_variance + unshared,
            kriged=1.0 * (load > 0),
            offsets=scatter[:, None] * of_offsets,
            surface_offsets=np.zeros((len(rows), surface.offset_normals if surface else 0)),
        )
        if offsets.effects:
            of_groups = np.vecdot(linear.offsets, linear.offsets) + unshared
            linear = self._keeping_its_mean(linear, self._share_from_tail * of_groups)
        return linear if self._areas is None else self._in_areas(linear, located, weights)

    @cached_property
    def _share_from_tail(self) -> float:
        """By what share the posterior median of the offsets' variance is below its posterior mean.

        With few groups that gap comes from the prior's long tail. It widens an interval, but must
        not raise a back-transformed mean.
        """
        own = (each for each in self._offsets.effects if not each.is_of_kriged_features)
        variances = np.sum([self.draws.values[each.variance.name] for each in own], axis=0)
        return max(float(1 - np.median(variances) / variances.mean()), 0.0)

    def _in_areas(self, linear: Linear, located: Located, weights: Weights) -> Linear:
        """With the error from the offsets of areas that were not the fit's groups. That error
        replaces as much of the noise and of the field."""
        assert self._areas is not None
        offsets, nodes, on_theta = self._areas
        already_fitted = offsets.kriged_error(nodes, weights) + linear.rows[:, :-1] @ on_theta
        error = offsets.error_at(located.places, already_fitted, located.inputs.kriged_load)
        error *= self.equation.scatter(located.inputs)[:, None]
        of_noise, of_field, excess = take_from_noise_and_field(
            np.vecdot(error, error),
            linear.noise_gain**2 * self.v.nugget,
            linear.gain**2 * linear.field_variance,
        )
        linear = linear._replace(
            offsets=np.hstack([linear.offsets, error]),
            noise_gain=of_noise * linear.noise_gain,
            gain=of_field * linear.gain,
        )
        return self._keeping_its_mean(linear, excess)

    @property
    def offset_normals(self) -> int:
        return self._offsets.normals + (self._areas[0].normals if self._areas else 0)

    def moments(self, linear: Linear) -> tuple[np.ndarray, np.ndarray]:
        """The outcome's mean and variance over all the draws."""
        mean, of_theta = self._pooled.moments(linear.rows)
        of_shared = np.vecdot(linear.shared, linear.shared)
        return mean, of_theta + of_shared + linear.error_variance(self.v.nugget)

    def normal(self, linear: Linear) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `moments`; and the outcome's slopes (place, normal) on the independent standard
        normals that every place shares, of which some stand for theta."""
        mean, slopes = self.pooled(linear.rows)
        slopes = np.hstack([slopes, linear.shared])
        return mean, np.vecdot(slopes, slopes) + linear.error_variance(self.v.nugget), slopes

    def pooled(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of rows @ (theta, 1), and its slopes on the normals that stand for theta."""
        return rows @ self._pooled.mean, rows[:, :-1] @ self._pooled.root

    @cached_property
    def _pooled(self) -> PooledCoefficients:
        return PooledCoefficients(self.draws.theta)

    # Kriging.

    def kriged(
        self, located: Located, on_u: np.ndarray, rows: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, Weights]:
        """Krige v, and u times `on_u`, at each place from its neighbours.

        Gives the estimate as rows (place, column + 1) that multiply (theta, 1); its variance; and
        its weights on the plots' nodes. The estimate is added to any given `rows`, in place.
        """
        nodes, profiles, known = self._neighbours(located.centres, located.profiles)
        targets = KrigingPoints(located.points, both_loads(on_u), np.zeros(1))
        weights, variance = krige(self.tables, known, located.cells, targets)
        of_nodes, of_profiles = map(np.ascontiguousarray, np.hsplit(weights, [nodes.shape[1]]))
        if rows is None:
            rows = np.zeros((len(weights), self._table.shape[1]))
        add_weighted(rows, of_nodes, nodes, located.cells, self._table)
        if profiles.size:  # At a profile the trend's error and u add up to zero.
            trend_at = partial(self.equation.plots.trend_at, variation=self.equation.variation)
            trend = Weights(of_profiles, profiles, located.cells).sum_of(trend_at)
            rows[:, self.equation.columns.where(FeatureTrendError)] -= trend
        return rows, variance, Weights(of_nodes, nodes, located.cells)

    def error_correlation(
        self, dates: tuple[Places, Places], on_u: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """Of the kriging errors at the same places on two dates, with these loads: (place,)."""
        field = self.equation.field
        each = zip(dates, on_u, strict=True)
        targets = [
            KrigingPoints(field.locate(own), both_loads(load), 0 * load) for own, load in each
        ]
        is_kriged = (on_u[0] > 0) | (on_u[1] > 0)
        found = np.empty(len(is_kriged))
        for with_profiles in np.unique(is_kriged):
            rows = np.flatnonzero(is_kriged == with_profiles)
            first, second = (own.at(rows) for own in targets)
            trees = [self.equation.plots.tree, *[field.search.tree] * int(with_profiles)]
            cells, centres = find_cells(first.points[:, :2], trees)
            profiles = np.empty((len(centres), 0), np.intp)
            if with_profiles:
                profiles = field.complete(field.search(centres))
            known = self._neighbours(centres, profiles)[2]
            found[rows] = error_correlation(self.tables, known, cells, first, second)
        return found

    def load_on_u(self, places: Places) -> np.ndarray:
        field = self.equation.field
        load = 1.0 * field.lacks_signal(places)
        if field.spectra and len(lacking := np.flatnonzero(load)):
            for rows, located in self.locate(places[lacking]):
                load[lacking[rows]] = located.inputs.load
        return load

    def data_near(
        self,
        points: np.ndarray,
        loads: np.ndarray,
        rows: np.ndarray,
        rings: np.ndarray,
        reach: np.ndarray,
    ) -> KrigingPoints:
        """The plots and profiles within `reach` of some `rows` of a path of joint draws."""
        field = self.equation.field
        xy = points[rows, :2]
        profiles = np.empty((len(rows), 0), np.intp)
        if loads[rows, 0].any():
            least, most = _PROFILES_IN_A_RING
            some = slice(None, None, -(-len(rows) // 32))
            within = field.search.tree.query(xy[some], most)[0] < 0.75 * reach[some, None]
            profiles = nearest(field.search.tree, xy, max(int(within.sum(axis=1).mean()), least))
            if field.sites.is_dated:
                # Without the profiles under a ring, what it shares since their date would be put
                # down to the canopy of that date, and would fade from each draw to the next.
                used, members = np.unique(rings, return_inverse=True)
                beneath = field.search.at_each_date(points[used, :2])[members.reshape(rings.shape)]
                beneath[rings == ABSENT] = ABSENT
                profiles = distinct(profiles, field.search(xy), beneath.reshape(len(rows), -1))
        nodes = self._tree.around(xy, self._blocks, far=reach)
        data = self._with_profiles(nodes, field.complete(profiles))[1]
        of_profiles = data.points[:, nodes.shape[1] :, :2]
        is_far = np.linalg.norm(of_profiles - xy[:, None], axis=2) > reach[:, None]
        data.loads[:, nodes.shape[1] :][is_far] = 0.0
        return data

    def _neighbours(
        self, xy: np.ndarray, profiles: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, KrigingPoints]:
        """The plots' nodes; the given profiles with those nodes' partners; and all as items."""
        if self._nearest_plots is None:
            nodes = self._tree.around(xy, self._blocks)
        else:
            nodes = nearest(self.equation.plots.tree, xy, self._nearest_plots)
        return nodes, *self._with_profiles(nodes, profiles)

    def _with_profiles(
        self, nodes: np.ndarray, profiles: np.ndarray
    ) -> tuple[np.ndarray, KrigingPoints]:
        if self.equation.plots.lacks_signal.any():
            profiles = distinct(profiles, self._partners[nodes])
        loads = (profiles != ABSENT)[..., None] * (1.0, 0.0)
        nuggets = np.full(profiles.shape, self.u.nugget)
        of_profiles = KrigingPoints(self.equation.field.points[profiles], loads, nuggets)
        return profiles, side_by_side(self._nodes.at(nodes), of_profiles)


def both_loads(on_u: np.ndarray) -> np.ndarray:
    """An outcome's loads on u and v: (place, 2)."""
    return np.column_stack([on_u, np.ones(len(on_u))])
