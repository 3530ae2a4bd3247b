"""An equation's outcome at new places, by its regression and by kriging the plots' residuals.

An *equation* is one regression of the model, on covariates and on *features* of the vertical LiDAR
profile. Its *outcome* t is the normal variable that it predicts, such as the standardised square
root of biomass. A *signal* is what one sensor measures: the profile, or a further one such as a
spectrum. The residual has two spatial parts:

- v is what LiDAR cannot see but nearby plots share. Here it stands for all the spatial terms.
- u is the error from features that had to be kriged, at a place that lacks a profile or a further
  signal. It is zero at every profile. A place's *load* on u is its multiplier: one with no signal,
  and zero with all of them.

A place's u + v is kriged from the plots' residuals, and from the profiles. Distant plots enter as
the means of blocks (`block_means.py`), and a *node* is a plot or such a block. The weights a come
from the posterior's mean covariance, so one set serves every draw of the coefficients theta. With
x(s) the regression's columns at the place, and X and t those and the outcome at the plots:

    t(s) = (x(s) - a'X) theta + a't + error,    Var error = the kriging variance + the nuggets

The *offsets*, or random effects, of any groups such as stands are estimated first, and taken out of
the plots' residuals (`offsets.py`). The result is a `Linear`, which keeps the parts of the error
apart. `system.py` gathers those of all the equations.

The `feature_field` is the fitted model of the LiDAR, which measures or kriges features anywhere. A
profile in an array is an index among the fitted ones, or ABSENT for none. `feature_field.search`
finds those to krige from, and `feature_field.complete` makes ABSENT any that lack a further signal.
`Located` places come with the `inputs` that the regression's columns are made from, and with their
*cell*: a small square whose places are kriged from the same neighbours, its *members*.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from xlidar.models.factors.beyond import ExtrapolationCorrection
from xlidar.models.factors.block_means import BlockTree
from xlidar.models.factors.columns import Covariates, FeatureTrendError
from xlidar.models.factors.equation import Equation, EquationDraws
from xlidar.models.factors.kriging import (
    KrigingPoints,
    TabulatedCovariance,
    Weights,
    error_correlation,
    krige,
    side_by_side,
)
from xlidar.models.factors.kriging_kernels import add_weighted
from xlidar.models.factors.kriging_neighbours import distinct, find_cells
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

_NODES = 28  # plots and blocks of plots that a place is kriged from; with dates, more
# The least and the most of its nearest profiles that a simulated place is conditioned on.
_PROFILES_IN_A_RING = (12, 32)


class ResidualKriging:
    """One equation with its posterior draws, ready to predict."""

    def __init__(
        self,
        equation: Equation,
        draws: EquationDraws,
        nearest_plots: int | None,
        goes_beyond: bool,
        areas: np.ndarray | None = None,
    ) -> None:
        """A place is kriged from all the plots, by blocks, unless `nearest_plots` gives a number.

        `goes_beyond` says whether to correct the outcome of profiles that lie outside the plots'
        range (`beyond.py`). `areas` (site, set of areas) give each site, or fitted place, the codes
        of any areas that are to be totalled, but were not groups in the fit (`unknown_areas.py`).
        """
        self.equation = equation
        self.draws = draws
        self._nearest_plots = nearest_plots
        feature_field = equation.feature_field
        # Each covariance is averaged over the draws. It has a `table` by distance, a `variance` and
        # a `nugget`. `lattice` sets the unit of distance, and `span` is the years between typical
        # dates. `feature_error` is the term u, and the `residual_terms` are the noise and then the
        # spatial terms. `draws.values` has the draws of their parameters, by name.
        self.u = TabulatedCovariance.of(
            [equation.feature_error], draws.values, feature_field.lattice, feature_field.span
        )
        self.v = TabulatedCovariance.of(
            equation.residual_terms, draws.values, feature_field.lattice, feature_field.span
        )
        self.tables = np.array([self.u.table, self.v.table])
        # The variance of a plot's residual where its features are known, before any kriging.
        # `ITSELF` is the lag between a measurement and itself.
        self.variance_with_lidar = float(
            np.mean(total_covariance(equation.residual_terms, draws.values, ITSELF))
        )
        # With dates, a spot keeps a part of its noise from visit to visit. That part is kriged
        # with v, of whose variance it is this share, but it is scaled as the noise is.
        # `REPEATED` is the lag between two measurements of one spot, on one date.
        kept_noise = np.mean(equation.residual_terms[0].covariance(draws.values, REPEATED))
        self._kept_share = kept_noise / (self.v.variance or 1.0)
        is_corrected = goes_beyond and feature_field.has_profiles
        self._beyond = (
            ExtrapolationCorrection(equation, draws.theta.mean(axis=0)) if is_corrected else None
        )

        # `gap_variance` comes from bins that a plot's profile lacks. `inputs.load` is the load on
        # u, and `inputs.kriged_load` multiplies the part of that error that a whole group shares.
        inputs, gap_variance = equation.at_plots
        outcome, error_variance = equation.likelihood.observations  # the second is known
        sites = equation.plots.places
        # A row of the table times (theta, 1) is a plot's residual.
        table = np.column_stack([-equation.columns(inputs), outcome])
        self._offsets = equation.offsets(draws.mean_values(), table)
        # The offsets' design matrix: (plot, offset). Their estimates are `means`.
        design = self._offsets.design(sites, inputs.kriged_load)
        size_factor = equation.by_size(sites)  # on the noise's variance, from each plot's area
        noise = self.v.nugget * size_factor + kept_noise * np.maximum(size_factor - 1, 0.0)
        nugget = error_variance + gap_variance + noise + self.u.nugget * inputs.load**2
        nugget += self._offsets.unshared_variance(sites, inputs.kriged_load)  # of plots in no group
        plots = KrigingPoints(equation.plots.points, both_loads(inputs.load), nugget)
        self._tree = BlockTree(plots.points, weights=1 / nugget)
        self._nodes = self._tree.items(self.tables, plots)  # every node, as a point to krige from
        self._node_table = self._tree.means(table - design @ self._offsets.means)
        self._node_design = self._tree.sparse_means(design)
        self._areas: tuple[Offsets, csr_array, np.ndarray] | None = None
        if areas is not None:
            plot_areas = areas[equation.plots.has_plot]
            offsets, theta_slopes = area_offsets(equation, draws, plot_areas)
            design = offsets.design(sites.in_areas(plot_areas), inputs.kriged_load)
            self._areas = offsets, self._tree.sparse_means(design), theta_slopes
        # `campaigns` counts the surveys, which are clusters of dates.
        self._node_count = round(_NODES * np.sqrt(self._tree.campaigns))
        # For each node that has a load on u, the nearest profile, which separates its v from its u.
        # The last entry is the one that the index ABSENT picks.
        nearest_profiles = feature_field.complete(
            feature_field.nearest_profile(self._nodes.points[:, :2])
        )
        has_u = self._nodes.loads[:, 0] > 0
        self._node_profiles = np.append(np.where(has_u, nearest_profiles, ABSENT), ABSENT)

    # The outcome.

    def locate(self, places: Places) -> Iterator[tuple[np.ndarray, Located]]:
        """Find the features and the neighbours of the places that have every signal, and then of
        the others. Yield each of the two sets with its rows."""
        feature_field = self.equation.feature_field
        plots = self.equation.plots
        places = feature_field.with_fitted_profiles(places)
        lacks_signal = feature_field.lacks_signal(places)
        for locate, is_chosen in (
            (plots.with_signals, ~lacks_signal),
            (plots.with_kriged_features, lacks_signal),
        ):
            if len(rows := np.flatnonzero(is_chosen)):
                # `variation` sizes the error that unmeasured features leave in the regression.
                yield rows, locate(places[rows], self.equation.variation)

    def outcome(self, places: Places, located: Located) -> Linear:
        """The outcome at the `located` places: that of `linear`, with its corrections.

        Those are for profiles outside the plots' range, and for missing covariates that were filled
        in. A continuous response with a transform is also corrected for the places' areas, and one
        with none is kept from going below zero.
        """
        linear = self.linear(located)
        if self._beyond:
            self._beyond.correct(linear, places.signal, located.inputs.features)
        if places.is_filled.any():
            self._allow_for_filling(linear, places)
        likelihood = self.equation.likelihood
        # A continuous response has the likelihood `PowerNormal`. Its `link` is its transform, or
        # `NonNegative` if it is only censored at zero.
        if not isinstance(likelihood, PowerNormal):
            return linear
        if not isinstance(likelihood.link, NonNegative):
            # A large pixel has less noise than a plot, which must not lower its back-transform.
            noise = (self.v.nugget + self._kept_share * self.v.variance) * linear.noise_gain**2
            return self._keeping_its_mean(linear, noise * (1 - 1 / self.equation.by_size(places)))
        mean, variance = self.moments(linear)
        zero = likelihood.outcome_at(0.0)  # the outcome when the response is zero
        # The linear map after which censoring at zero gives back this mean and this variance.
        offset, factor = above_zero(likelihood.link, mean - zero, variance)
        return linear.moved(offset + (1 - factor) * zero, factor)

    def _allow_for_filling(self, linear: Linear, places: Places) -> None:
        """Add the error of covariates that were filled, in place."""
        # The trial hides the same covariates at fitted sites. It finds a bias, and the variances of
        # an error that places share and of one that they do not.
        filling = self._filling_trial(places, self._covariates_part(places.design))
        linear.rows[:, -1] += filling.shift  # the constant term
        # `shared` has slopes on `SHARED` standard normals that all places share. The first `BEYOND`
        # are for extrapolation, so this variance is spread over the others.
        linear.shared[:, BEYOND:] += np.sqrt(filling.shared_variance / (SHARED - BEYOND))[:, None]
        linear.nugget[:] += filling.local_variance

    @cached_property
    def _filling_trial(self) -> FillingTrial:
        return FillingTrial(self.equation.feature_field.sites, self._covariates_part)

    def _covariates_part(self, design: np.ndarray) -> np.ndarray:
        """The covariates' part of the outcome's mean, for a `design` (place, term): (place,)."""
        columns = self.equation.columns.where(Covariates)  # a slice of theta
        # `basis` expands an intercept and the covariates into lines and curves.
        return self.equation.feature_field.basis(design) @ self.draws.theta[:, columns].mean(axis=0)

    def _keeping_its_mean(self, linear: Linear, added: np.ndarray) -> Linear:
        """Shift the outcome in place, so that the part of its variance that was `added` (place,)
        does not change the mean of its back-transform."""
        if len(rows := np.flatnonzero(added)):
            mean, variance = (each[rows] for each in self.moments(linear))
            shift = self.equation.likelihood.shift_to_keep_mean(mean, variance, added[rows])
            linear.rows[rows, -1] += shift
        return linear

    def linear(self, located: Located) -> Linear:
        """The regression, plus the kriged residual and the groups' offsets, with their errors."""
        places = located.places
        load = located.inputs.load
        rows = self.equation.columns.as_rows(located.inputs)  # x(s), and a constant of zero
        rows, variance, weights = self.kriged(located, load, rows)
        offsets = self._offsets
        kriged_load = located.inputs.kriged_load
        if offsets.effects:  # the random effects, of which there are none without groups
            rows += offsets.design(places, kriged_load) @ offsets.means
        # The error of a place's own offsets, less what kriging passes on of the error of the plots'
        # offsets. Both are slopes (place, normal) on standard normals that all places share.
        kriged_error = offsets.kriged_error(self._node_design, weights)
        offset_error = offsets.error_at(places, kriged_error, kriged_load)
        # The factor on the noise's sd at each place, which grows with the predicted response.
        scatter = self.equation.scatter(located.inputs)
        ungrouped_variance = scatter**2 * offsets.unshared_variance(places, kriged_load)
        noise_gain = scatter * np.sqrt(self.equation.by_size(places))
        # The surface is another predictor, for places with no signal (`between/`). Its parts are
        # zero here, and it only sets the width of `surface_offsets`.
        surface = self.equation.equation_surface and self.equation.equation_surface.surface
        linear = Linear(
            rows=rows,  # they multiply (theta, 1)
            shared=np.zeros((len(rows), SHARED)),  # `outcome` puts its corrections' errors here
            gain=np.sqrt(1 + self._kept_share * (noise_gain**2 - 1)),  # on the kriging error's sd
            noise_gain=noise_gain,
            field_variance=variance,  # the kriging variance
            surface_gain=np.zeros(len(rows)),
            surface_variance=np.zeros(len(rows)),
            nugget=load**2 * self.u.nugget + located.gap_variance + ungrouped_variance,
            kriged=1.0 * (load > 0),  # whether the place rests on kriged features
            offsets=scatter[:, None] * offset_error,
            surface_offsets=np.zeros((len(rows), surface.offset_normals if surface else 0)),
        )
        if offsets.effects:
            offset_variance = np.vecdot(linear.offsets, linear.offsets) + ungrouped_variance
            linear = self._keeping_its_mean(linear, self._share_from_tail * offset_variance)
        return linear if self._areas is None else self._in_areas(linear, located, weights)

    @cached_property
    def _share_from_tail(self) -> float:
        """The share by which the posterior median of the offsets' variance is below its mean.

        With few groups that gap comes from the prior's long tail. It widens an interval, but must
        not raise a back-transformed mean.
        """
        # Leave out the groups' effects on the error of kriged features.
        effects = (each for each in self._offsets.effects if not each.is_of_kriged_features)
        variances = np.sum([self.draws.values[each.variance.name] for each in effects], axis=0)
        return max(float(1 - np.median(variances) / variances.mean()), 0.0)

    def _in_areas(self, linear: Linear, located: Located, weights: Weights) -> Linear:
        """Add the error from the offsets of areas that were not groups in the fit.

        The fit took those offsets for noise and for the spatial residual, so as much variance is
        taken out of those two.
        """
        assert self._areas is not None
        # `theta_slopes` (column, normal) is how far the error of those offsets has moved theta.
        offsets, node_design, theta_slopes = self._areas
        already_fitted = (
            offsets.kriged_error(node_design, weights) + linear.rows[:, :-1] @ theta_slopes
        )
        error = offsets.error_at(located.places, already_fitted, located.inputs.kriged_load)
        error *= self.equation.scatter(located.inputs)[:, None]
        # Factors on those two sds, and the offsets' variance that neither could give up.
        noise_factor, field_factor, excess = take_from_noise_and_field(
            np.vecdot(error, error),
            linear.noise_gain**2 * self.v.nugget,
            linear.gain**2 * linear.field_variance,
        )
        linear = linear._replace(
            offsets=np.hstack([linear.offsets, error]),
            noise_gain=noise_factor * linear.noise_gain,
            gain=field_factor * linear.gain,
        )
        return self._keeping_its_mean(linear, excess)

    @property
    def offset_normals(self) -> int:
        """The number of columns of `Linear.offsets`: standard normals that all places share."""
        return self._offsets.normals + (self._areas[0].normals if self._areas else 0)

    def moments(self, linear: Linear) -> tuple[np.ndarray, np.ndarray]:
        """The outcome's mean and variance over all the posterior's draws: each (place,)."""
        mean, from_theta = self._pooled.moments(linear.rows)
        from_shared = np.vecdot(linear.shared, linear.shared)
        return mean, from_theta + from_shared + linear.error_variance(self.v.nugget)

    def normal(self, linear: Linear) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `moments`; and the outcome's slopes (place, normal) on the independent standard
        normals that every place shares, of which some stand for theta."""
        mean, slopes = self.pooled(linear.rows)
        slopes = np.hstack([slopes, linear.shared])
        return mean, np.vecdot(slopes, slopes) + linear.error_variance(self.v.nugget), slopes

    def pooled(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean of rows @ (theta, 1), and its slopes on the normals that stand for theta."""
        # `root` is a square root of theta's covariance over its draws.
        return rows @ self._pooled.mean, rows[:, :-1] @ self._pooled.root

    @cached_property
    def _pooled(self) -> PooledCoefficients:
        return PooledCoefficients(self.draws.theta)

    # Kriging.

    def kriged(
        self, located: Located, on_u: np.ndarray, rows: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, Weights]:
        """Krige v, plus u times its loads `on_u`, at each place from its neighbours.

        Returns the estimate as rows (place, column + 1) that multiply (theta, 1), the kriging
        variance, and the weights on the nodes. The estimate is added to any given `rows`, in place.
        """
        nodes, profiles, known = self._neighbours(located.centres, located.profiles)
        targets = KrigingPoints(located.points, both_loads(on_u), nugget=np.zeros(1))
        weights, variance = krige(self.tables, known, located.cells, targets)
        node_weights = np.ascontiguousarray(weights[:, : nodes.shape[1]])
        profile_weights = np.ascontiguousarray(weights[:, nodes.shape[1] :])
        if rows is None:
            rows = np.zeros((len(weights), self._node_table.shape[1]))
        # Add each place's weighted sum of its nodes' rows of the table.
        add_weighted(rows, node_weights, nodes, located.cells, self._node_table)
        if profiles.size:  # At a profile, u and the error of the features' trend add up to zero.
            # The features' trend in the covariates has an error, with columns of its own in the
            # regression. `trend_at` gives those at fitted profiles, and `sum_of` their kriged sum.
            trend_at = partial(self.equation.plots.trend_at, variation=self.equation.variation)
            trend = Weights(profile_weights, profiles, located.cells).sum_of(trend_at)
            rows[:, self.equation.columns.where(FeatureTrendError)] -= trend
        return rows, variance, Weights(node_weights, nodes, located.cells)

    def error_correlation(
        self, dates: tuple[Places, Places], on_u: tuple[np.ndarray, np.ndarray]
    ) -> np.ndarray:
        """The correlation (place,) of the kriging errors at the same places on two dates, given
        each date's loads on u."""
        feature_field = self.equation.feature_field
        targets = [
            KrigingPoints(feature_field.locate(places), both_loads(load), nugget=0 * load)
            for places, load in zip(dates, on_u, strict=True)
        ]
        has_u = (on_u[0] > 0) | (on_u[1] > 0)
        correlation = np.empty(len(has_u))
        for with_profiles in np.unique(has_u):
            rows = np.flatnonzero(has_u == with_profiles)
            first, second = (at_date.at(rows) for at_date in targets)
            trees = [self.equation.plots.tree]
            if with_profiles:
                trees.append(feature_field.search.tree)
            cells, centres = find_cells(first.points[:, :2], trees)
            profiles = np.empty((len(centres), 0), np.intp)
            if with_profiles:
                profiles = feature_field.complete(feature_field.search(centres))
            known = self._neighbours(centres, profiles)[2]
            correlation[rows] = error_correlation(self.tables, known, cells, first, second)
        return correlation

    def load_on_u(self, places: Places) -> np.ndarray:
        """Each place's load on u: (place,). It is fractional only if it has just some signals."""
        feature_field = self.equation.feature_field
        load = 1.0 * feature_field.lacks_signal(places)
        if feature_field.spectra and len(lacking := np.flatnonzero(load)):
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
        """The plots and profiles within `reach` (row,) of some `rows` of the `points`.

        The points are drawn jointly by sequential simulation (`sequential.py`), which conditions
        each on these data and on its *ring*: the nearest points that are drawn before it. `rings`
        is (row, member), and `loads` (point, 2) are on u and v.
        """
        feature_field = self.equation.feature_field
        xy = points[rows, :2]
        profiles = np.empty((len(rows), 0), np.intp)
        if loads[rows, 0].any():
            least, most = _PROFILES_IN_A_RING
            # Take as many profiles as a sample of the places have well within their reach.
            sample = slice(None, None, -(-len(rows) // 32))
            is_within = (
                feature_field.search.tree.query(xy[sample], most)[0] < 0.75 * reach[sample, None]
            )
            count = max(int(is_within.sum(axis=1).mean()), least)
            profiles = nearest(feature_field.search.tree, xy, count)
            if feature_field.sites.is_dated:
                # Add each survey's nearest profile to each point of the ring. Without those, the
                # change that the ring's points share since a survey would be put down to the canopy
                # at that survey, and would fade from each simulated point to the next.
                used, members = np.unique(rings, return_inverse=True)
                beneath = feature_field.search.at_each_date(points[used, :2])[
                    members.reshape(rings.shape)
                ]
                beneath[rings == ABSENT] = ABSENT
                profiles = distinct(
                    profiles, feature_field.search(xy), beneath.reshape(len(rows), -1)
                )
        # `around` picks nodes that hold each plot once, and leaves out those beyond `far`.
        nodes = self._tree.around(xy, self._node_count, far=reach)
        data = self._with_profiles(nodes, feature_field.complete(profiles))[1]
        profile_xy = data.points[:, nodes.shape[1] :, :2]
        is_far = np.linalg.norm(profile_xy - xy[:, None], axis=2) > reach[:, None]
        data.loads[:, nodes.shape[1] :][is_far] = 0.0
        return data

    def _neighbours(
        self, xy: np.ndarray, profiles: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, KrigingPoints]:
        """The nodes (cell, member) that the cells of places centred at `xy` are kriged from, and
        then the results of `_with_profiles`."""
        if self._nearest_plots is None:
            nodes = self._tree.around(xy, self._node_count)
        else:
            nodes = nearest(self.equation.plots.tree, xy, self._nearest_plots)
        return nodes, *self._with_profiles(nodes, profiles)

    def _with_profiles(
        self, nodes: np.ndarray, profiles: np.ndarray
    ) -> tuple[np.ndarray, KrigingPoints]:
        """Add to the `profiles` (cell, member) the nearest to each of the `nodes` that loads on u.

        Returns those profiles, and the nodes and the profiles side by side as points to krige from.
        """
        if self.equation.plots.lacks_signal.any():
            profiles = distinct(profiles, self._node_profiles[nodes])  # repeats become ABSENT
        loads = (profiles != ABSENT)[..., None] * (1.0, 0.0)  # a profile shows u, and nothing of v
        nuggets = np.full(profiles.shape, self.u.nugget)
        profile_points = KrigingPoints(self.equation.feature_field.points[profiles], loads, nuggets)
        return profiles, side_by_side(self._nodes.at(nodes), profile_points)


def both_loads(on_u: np.ndarray) -> np.ndarray:
    """An outcome's loads on u and v: (place, 2)."""
    return np.column_stack([on_u, np.ones(len(on_u))])
