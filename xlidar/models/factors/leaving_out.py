"""The factor model's parts without some of its sites, at a small part of the cost of a fit.

Whatever makes a prediction's mean is estimated again: the coefficients, the trend between the
LiDAR, the groups' offsets and all that is kriged. The variances, the ranges, the features and the
transform stay as the whole fit has them.
"""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from xlidar.models.factors.between.surface import EquationSurface, Surface, trend_at_sites
from xlidar.models.factors.between.trend import Trend
from xlidar.models.factors.equation import Equation, EquationDraws
from xlidar.models.factors.field import FactorField
from xlidar.models.factors.geometry import Geometry
from xlidar.models.factors.plot_set import PlotSet
from xlidar.models.factors.system import System
from xlidar.models.normal_scores import shuffled_scores
from xlidar.models.sites import Places, Sites

POINTS = 4  # posterior draws of the variances, at each of which the coefficients are solved for
_PAIRS = 32  # of opposite draws of the coefficients, at each point
_MOST_TRAINING = 20_000  # profiles at most, that a trend is learned from


def field_of(field: FactorField, kept: Sites) -> FactorField:
    """The same features and factors, known only at the sites that are `kept`."""
    parts = field.heights, field.features, field.basis, field.factors
    return FactorField(kept, *parts, *field.spectra, groupings=field.groupings)


def equation_of(equation: Equation, plots: PlotSet, kept: np.ndarray) -> Equation:
    """With only those `plots`, which lie among the `kept` rows of the sites. It has no bridge."""
    has_plot = equation.plots.has_plot
    own = (np.cumsum(has_plot) - 1)[kept[has_plot[kept]]]
    likelihood = equation.likelihood
    values = {each.name: getattr(likelihood, each.name) for each in fields(likelihood)}
    by_plot: dict[str, Any] = {
        name: each[..., own] for name, each in values.items() if isinstance(each, np.ndarray)
    }
    return replace(equation, plots=plots, likelihood=replace(likelihood, **by_plot), bridge=None)


def with_new_coefficients(equation: Equation, draws: EquationDraws) -> EquationDraws:
    """Each of a few `draws` many times over, with coefficients from this equation's own plots."""
    points = draws.points()
    sandwich = equation.solver.sandwich(*points[0], equation.extra_noise(points[0].values))
    normals = shuffled_scores(len(sandwich), len(points) * _PAIRS, seed=0).T
    theta = []
    for point, own in zip(points, np.split(normals, len(points)), strict=True):
        solution = equation.solver.solve(*point)
        theta.append(solution.mean + np.vstack([own, -own]) @ sandwich @ solution.root)
    rows = np.repeat(np.arange(len(points)), 2 * _PAIRS)
    values = {name: each[rows] for name, each in draws.values.items()}
    return EquationDraws(values, draws.scales[rows], np.vstack(theta))


def carried_values(system: System, rows: np.ndarray) -> np.ndarray:
    """What the surfaces carry, at some rows of the sites: (equation, row).

    That is the posterior mean at a profile, and the measurement at a plot that has none.
    """
    sites = system.field.sites
    each = system.by_response(*system.normals(sites[rows]))
    found = np.concatenate([response.carried(outcomes)[0] for response, outcomes in each])[..., 0]
    for response, own in zip(system.responses, system.slices, strict=True):
        plots = response.equations[0].plots
        is_unflown = ~plots.places.has_profile
        measured = np.full((own.stop - own.start, len(sites)), np.nan)
        unflown = np.flatnonzero(plots.has_plot)[is_unflown]
        measured[:, unflown] = response.carried_by_plots()[0][:, is_unflown]
        found[own] = np.where(np.isnan(measured[:, rows]), found[own], measured[:, rows])
    return found


def training_rows(surface: Surface) -> np.ndarray:
    """The rows of the sites that its trend is learned from again."""
    rows = surface.rows[: surface.profiles]
    return np.sort(np.random.default_rng(0).permutation(rows)[:_MOST_TRAINING])


@dataclass(frozen=True)
class _TrendWithoutFold(Trend):
    """One of the models of a trend that was learned again, with the errors of the `whole` fit's."""

    whole: Trend
    fold: int

    def __call__(self, covariates: np.ndarray) -> np.ndarray:
        by_fold = self.whole(covariates)
        own = super().__call__(covariates)[:, self.fold]
        return by_fold + (own - by_fold.mean(axis=1))[:, None]


@dataclass(frozen=True)
class FoldedBridge:
    """A bridge, and its trend learned again without each of some other folds."""

    bridge: EquationSurface
    trend: Trend
    fold: np.ndarray  # (site,)

    @classmethod
    def learn(
        cls, bridge: EquationSurface, rows: np.ndarray, values: np.ndarray, fold: np.ndarray
    ) -> Self:
        """From the `values` at those `rows` of the sites, and every site's `fold`."""
        sites: Places = bridge.surface.field.sites
        return cls(bridge, Trend.learn(sites.design[rows, 1:], values, fold[rows]), fold)

    def without(
        self, number: int, field: Geometry, kept: np.ndarray, values: np.ndarray
    ) -> EquationSurface:
        """The bridge on a `field` of the `kept` rows, none of which is in that fold.

        `values` (kept row,) are what it carries.
        """
        surface = self.bridge.surface
        is_kept = np.isin(surface.rows, kept)
        rows = np.searchsorted(kept, surface.rows[is_kept])
        by_fold = trend_at_sites(self.trend, field.sites, rows)[0]
        left_out = by_fold[np.arange(len(rows)), self.fold[kept[rows]]]
        # As in a fit, residuals lie halfway between those in sample and those out of fold.
        middle = by_fold[:, number] + (left_out - by_fold.mean(axis=1)) / 2
        data = field.sites.positions(rows)
        offsets = surface.offsets
        residuals = surface.residuals[is_kept].astype(float)
        if offsets.effects:
            residuals += offsets.design(data) @ offsets.means
        residuals[:, 0] = (values[rows] - middle) / np.sqrt(surface.spread(middle))

        of_profiles, of_plots = np.split(is_kept, [surface.profiles])
        known = surface.profile_variance
        parts = {each.name: getattr(self.trend, each.name) for each in fields(Trend)}
        reduced = replace(
            surface,
            field=field,
            trend=_TrendWithoutFold(**parts, whole=surface.trend, fold=number),
            rows=rows,
            scores=surface.scores[is_kept],
            plot_variance=surface.plot_variance[of_plots],
            profile_variance=None if known is None else known[of_profiles],
        )
        if offsets.effects:
            variances = offsets.variances_by_name
            offsets = reduced._estimate_offsets(data, residuals, offsets.effects, variances)
            residuals -= offsets.design(data) @ offsets.means
        reduced = replace(reduced, residuals=residuals.astype(np.float32), offsets=offsets)
        return replace(self.bridge, surface=reduced)
