"""Cross-validating the factor model without fitting it again, at a small part of a fit's cost.

The model has a "feature field", which gives the LiDAR's summary features anywhere; "equations",
which are regressions on those at the plots; and for each equation a "surface", a trend in the
covariates and a kriged residual, which maps it between the LiDAR. The functions here make each of
those without some of the sites, and `FactorModel` puts them together.

Whatever makes a prediction's mean is estimated again: the coefficients theta, the trend between the
LiDAR, the offsets (random effects) of groups such as stands, and all that is kriged. The variances,
the ranges, the features and the transform stay as the whole fit has them.

A site is a fitted place, with a vertical LiDAR profile, a plot or both. An equation's `draws` are
of theta, of theta's prior sds (`scales`), and of the parameters of the residual's covariance
(`values`).
"""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from xlidar.models.factors.between.surface import EquationSurface, Surface
from xlidar.models.factors.between.trend import Trend, trend_at_sites
from xlidar.models.factors.equation import Equation, EquationDraws
from xlidar.models.factors.feature_field import FeatureField
from xlidar.models.factors.geometry import Geometry
from xlidar.models.factors.plot_set import PlotSet
from xlidar.models.factors.system import System
from xlidar.models.normal_scores import shuffled_scores
from xlidar.models.sites import Places, Sites

POINTS = 4  # how many posterior draws of the variances are used; theta is solved for at each
_PAIRS = 32  # of antithetic draws of the coefficients, for each of those draws
_MOST_TRAINING = 20_000  # profiles at most, that a trend is learned from


def left_out_outcomes(
    equation: Equation, draws: EquationDraws, visits: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Predict the equation's outcome, its left-hand side, at each plot from the other plots.

    Returns the means and the variances, both (plot, draw), without any known measurement error.
    Plots with the same number in `visits` (plot,) are left out together.
    """
    points = draws.points()  # each draw's `values` and `scales`
    moments = [equation.solver.leave_out(*point, visits) for point in points]
    mean, variance = np.transpose(moments, (1, 2, 0))
    # The noise grows with the prediction, which the solver ignores. This is the variance it adds.
    extra_noise = np.transpose([equation.extra_noise(point.values) for point in points])
    variance = equation.likelihood.without_known_error(variance) + extra_noise
    values = (point.values for point in points)
    # Shift each mean, so that the noise due to a plot's area does not change its back-transform.
    corrected = map(equation.corrected_for_size, mean.T, variance.T, values)
    return np.column_stack(list(corrected)), variance


def restricted_field(feature_field: FeatureField, kept: Sites) -> FeatureField:
    """The same model of the LiDAR, kriged only from the sites that are `kept`."""
    parts = (
        feature_field.heights,
        feature_field.features,
        feature_field.basis,  # functions of the covariates
        feature_field.factors,  # the features' principal components, which are what is kriged
    )
    # `spectra` describe any further sensors' measurements. `groupings` are names, such as "stand".
    return FeatureField(kept, *parts, *feature_field.spectra, groupings=feature_field.groupings)


def restricted_equation(equation: Equation, plots: PlotSet, kept: np.ndarray) -> Equation:
    """The equation with only those `plots`, which lie among the `kept` rows of the sites.

    It has no surface.
    """
    has_plot = equation.plots.has_plot  # (site,), where its response was measured
    kept_plots = (np.cumsum(has_plot) - 1)[kept[has_plot[kept]]]  # their rows among all the plots
    likelihood = equation.likelihood
    values = {each.name: getattr(likelihood, each.name) for each in fields(likelihood)}
    by_plot: dict[str, Any] = {
        name: each[..., kept_plots] for name, each in values.items() if isinstance(each, np.ndarray)
    }
    return replace(
        equation, plots=plots, likelihood=replace(likelihood, **by_plot), equation_surface=None
    )


def with_new_coefficients(equation: Equation, draws: EquationDraws) -> EquationDraws:
    """Repeat each of a few `draws` many times, with theta drawn afresh given this equation's
    plots."""
    points = draws.points()  # each draw's `values` and `scales`
    # A matrix that corrects the root of theta's covariance for noise of uneven variance.
    sandwich = equation.solver.sandwich(*points[0], equation.extra_noise(points[0].values))
    # Evenly spaced standard normal quantiles, in a random order for each coefficient.
    normals = shuffled_scores(len(sandwich), len(points) * _PAIRS, seed=0).T
    theta = []
    for point, scores in zip(points, np.split(normals, len(points)), strict=True):
        # Theta's normal posterior, whose covariance is root' root.
        solution = equation.solver.solve(*point)
        theta.append(solution.mean + np.vstack([scores, -scores]) @ sandwich @ solution.root)
    rows = np.repeat(np.arange(len(points)), 2 * _PAIRS)
    values = {name: each[rows] for name, each in draws.values.items()}
    return EquationDraws(values, draws.scales[rows], np.vstack(theta))


def carried_values(system: System, rows: np.ndarray) -> np.ndarray:
    """The values that the surfaces interpolate, or "carry", at some sites: (equation, row).

    That is the posterior mean at a LiDAR profile, and the measurement at a plot that has none.
    It is on the response's own scale or, for a yes-or-no equation, a chance. The `system` holds all
    of a fit's equations, and its `slices` say which are each response's.
    """
    sites = system.feature_field.sites
    # Each response, with the normal distributions of its equations' left-hand sides.
    by_response = system.by_response(*system.normals(sites[rows]))
    # `carried` gives means and variances, and `carried_by_plots` measurements and their sds.
    means = [response.carried(outcomes)[0] for response, outcomes in by_response]
    carried = np.concatenate(means)[..., 0]
    for response, equations in zip(system.responses, system.slices, strict=True):
        plots = response.equations[0].plots
        lacks_profile = ~plots.places.has_profile
        measured = np.full((equations.stop - equations.start, len(sites)), np.nan)
        unflown_sites = np.flatnonzero(plots.has_plot)[lacks_profile]
        measured[:, unflown_sites] = response.carried_by_plots()[0][:, lacks_profile]
        measured = measured[:, rows]
        carried[equations] = np.where(np.isnan(measured), carried[equations], measured)
    return carried


def training_rows(surface: Surface) -> np.ndarray:
    """Choose the rows of the sites from which the surface's trend is learned again."""
    rows = surface.rows[: surface.profile_count]  # its data, less any plots with no profile
    return np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_TRAINING])


@dataclass(frozen=True)
class _TrendWithoutFold(Trend):
    """The trend without one fold of the cross-validation.

    A `Trend` gives several predictions, each from a model that left out one fold, and their spread
    is its error. This one has the prediction that left out `fold`, with the spread of the `whole`
    fit's trend about it.
    """

    whole: Trend
    fold: int

    def __call__(self, covariates: np.ndarray) -> np.ndarray:
        by_fold = self.whole(covariates)
        without_fold = super().__call__(covariates)[:, self.fold]
        return by_fold + (without_fold - by_fold.mean(axis=1))[:, None]


@dataclass(frozen=True)
class FoldedSurface:
    """A surface, with its trend learned again without each fold of a cross-validation in turn."""

    equation_surface: EquationSurface
    trend: Trend
    fold: np.ndarray  # (site,)

    @classmethod
    def learn(
        cls,
        equation_surface: EquationSurface,
        rows: np.ndarray,
        values: np.ndarray,
        fold: np.ndarray,
    ) -> Self:
        """Learn the trend from the `values` at those `rows` of the sites, and every site's
        `fold`."""
        # The design's first column is the intercept, and the rest are the covariates.
        sites: Places = equation_surface.surface.geometry.sites
        return cls(equation_surface, Trend.learn(sites.design[rows, 1:], values, fold[rows]), fold)

    def without(
        self, number: int, geometry: Geometry, kept: np.ndarray, values: np.ndarray
    ) -> EquationSurface:
        """The surface without the fold of this `number`.

        `kept` are the rows of the sites that remain, none of them in that fold. `geometry` holds
        those sites and their positions for kriging, and `values` are their `carried_values`.

        A surface's data are at its `rows` of the sites: profiles, and then plots that have none.
        Its `residuals` (datum, 1 + fold) are each datum's residual and then its trend's errors.
        They are scaled by the root of `spread`, their typical size at that level of the trend, and
        the groups' offsets are taken out.
        """
        surface = self.equation_surface.surface
        is_kept = np.isin(surface.rows, kept)
        rows = np.searchsorted(kept, surface.rows[is_kept])
        by_fold = trend_at_sites(self.trend, geometry.sites, rows)[0]  # (datum, fold)
        left_out = by_fold[np.arange(len(rows)), self.fold[kept[rows]]]
        # As in a fit, residuals lie halfway between those in sample and those out of fold.
        middle = by_fold[:, number] + (left_out - by_fold.mean(axis=1)) / 2
        data = geometry.sites.positions(rows)  # coordinates, dates and groups
        # It has one of its `effects` for each kind of random effect, and a sparse `design` matrix
        # that takes the offsets' posterior `means` to the data.
        offsets = surface.offsets
        residuals = surface.residuals[is_kept].astype(float)
        if offsets.effects:  # Put the groups' offsets back, to estimate them again below.
            residuals += offsets.design(data) @ offsets.means
        residuals[:, 0] = (values[rows] - middle) / np.sqrt(surface.spread(middle))

        is_kept_profile, is_kept_plot = np.split(is_kept, [surface.profile_count])
        profile_variance = surface.profile_variance
        parts = {each.name: getattr(self.trend, each.name) for each in fields(Trend)}
        reduced = replace(
            surface,
            geometry=geometry,
            trend=_TrendWithoutFold(**parts, whole=surface.trend, fold=number),
            rows=rows,
            scores=surface.scores[is_kept],  # the standardised trend at each datum
            plot_variance=surface.plot_variance[is_kept_plot],  # of the data's own errors
            profile_variance=None
            if profile_variance is None
            else profile_variance[is_kept_profile],
        )
        if offsets.effects:
            variances = offsets.variances_by_name
            offsets = reduced.estimate_offsets(data, residuals, offsets.effects, variances)
            residuals -= offsets.design(data) @ offsets.means
        reduced = replace(reduced, residuals=residuals.astype(np.float32), offsets=offsets)
        return replace(self.equation_surface, surface=reduced)
