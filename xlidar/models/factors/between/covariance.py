"""The covariance of a surface's standardised residuals.

    residual(s) = level(s) + slope(s) score(s) + any groups' offsets + nugget

The score is the trend, standardised. So `slope` is how the trend's error varies over the land:
the same greenness is tall forest in one valley and scrub in the next. Both fields are sums of
exponentials, at fixed ranges from the profiles' spacing to a third of their extent.

The profiles cannot show how the land varies beyond their extent, but it does. So `level` goes on to
longer ranges, each with the variance of the longest that they do show, and it has a constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xlidar.models.factors.geometry import Geometry
from xlidar.models.factors.groups import GroupEffect, group_terms
from xlidar.models.factors.posterior import Posterior, Prior, ScalePrior
from xlidar.models.factors.solver import Graph, Solver, in_lanes
from xlidar.models.factors.terms import (
    LEAST_NOISE,
    Ageing,
    Exponential,
    FixedExponentials,
    Lags,
    SiteTerm,
    TermParameter,
    Values,
    with_dates,
)
from xlidar.models.neighbours import ABSENT
from xlidar.models.sites import Places

_MOST_APART = 5.0  # the ratio of one range to the next
_LONGER = _MOST_APART ** np.arange(1, 4)  # the further ranges, over the longest
# Priors' medians, for residuals of unit variance. Each field's is shared evenly among its ranges.
_CONSTANT = 0.1
_LEVEL = 0.6
_SLOPE = 0.15
_LOG_SD = 1.2
_NUGGET = TermParameter("nugget", 0.3, _LOG_SD, floor=LEAST_NOISE)
_AGEING = Ageing(TermParameter("psi", 0.05, 1.5), TermParameter("odds", 1.0, 1.5))


@dataclass(frozen=True)
class VaryingSlope(SiteTerm):
    """variance exp(-decay distance), times the two sites' scores."""

    variance: TermParameter
    decay: float
    entries: np.ndarray

    @classmethod
    def of(
        cls, variance: TermParameter, decay: float, graph: Graph, score: np.ndarray
    ) -> "VaryingSlope":
        loads = score[graph.members] * (graph.members != ABSENT)
        correlation = np.append(np.exp(-decay * graph.lags.distance), (0.0, 0.0))[graph.pairs]
        return cls(variance, decay, correlation * in_lanes(loads[:, :, None] * loads[:, None]))

    @property
    def parameters(self) -> Sequence[TermParameter]:
        return (self.variance,)

    def covariance(self, values: Values, lags: Lags) -> Any:
        """For scores of one."""
        return values[self.variance.name] * np.exp(-self.decay * lags.distance)

    @property
    def among_neighbours(self) -> np.ndarray:
        return self.entries


class LearnedCovariance(NamedTuple):
    level: FixedExponentials  # with the nugget
    slope: FixedExponentials  # which fades in time as the level does
    means: Values  # of every parameter, by name; the groups' variances are among them
    posterior: Posterior


def fitted_decays(geometry: Geometry) -> np.ndarray:
    """Those of the exponentials whose variances are learned, from the shortest range up."""
    shortest = geometry.footprint_spacing
    longest = max(geometry.extent / 3, shortest)
    count = 1 + max(int(np.ceil(np.log(longest / shortest) / np.log(_MOST_APART))), 1)
    return 1 / np.geomspace(shortest, longest, count)


def learn_covariance(
    geometry: Geometry,
    sites: Places,
    residuals: np.ndarray,
    score: np.ndarray,
    effects: Sequence[GroupEffect],
    known_variance: np.ndarray,
) -> LearnedCovariance:
    """From standardised residuals, with their scores and the variances of any errors of
    measurement: each (site,)."""
    decays = fitted_decays(geometry)
    count = len(decays)
    graph = Graph.of(sites.xy, sites.time, geometry.lattice, groups=sites.groups)
    levels, slopes = [], []
    for at, decay in enumerate(decays):
        variance = TermParameter(f"level {at}", _LEVEL / count, _LOG_SD)
        levels.append(Exponential(variance, TermParameter(f"decay {at}", decay, log_sd=0.0)))
        if score.any():
            variance = TermParameter(f"slope {at}", _SLOPE / count, _LOG_SD)
            slopes.append(VaryingSlope.of(variance, decay, graph, score))
    decays_beyond = decays[-1] / _LONGER
    for at, decay in enumerate(decays_beyond, count):
        levels.append(Exponential(levels[-1].variance, TermParameter(f"decay {at}", decay, 0.0)))
    terms = [*with_dates(_NUGGET, levels, _AGEING if geometry.sites.is_dated else None), *slopes]
    terms += group_terms(effects, graph, sites)
    table = np.column_stack([np.ones(len(sites)), residuals])
    solver = Solver(graph, terms, table, known_variance)
    posterior = Posterior(solver, Prior.of(terms, [ScalePrior.fixed(np.sqrt([_CONSTANT]))]))
    mode, mean = posterior.mode_and_mean()

    # The data say little of the longest ranges, and their modes would understate them.
    of_level = np.array([_CONSTANT, *(mean[each.variance.name] for each in levels)])
    of_slope = np.array([mean.get(f"slope {at}", 0.0) for at in range(count)])
    odds = mode.get("odds", 0.0)
    in_time = odds / (1 + odds), mean.get("psi", 0.0)
    level = FixedExponentials(of_level, np.r_[0.0, decays, decays_beyond], mode["nugget"], *in_time)
    slope = FixedExponentials(of_slope, decays, nugget=0.0, ageing=level.ageing)
    return LearnedCovariance(level, slope, mean, posterior)


def fixed_slopes(slope: FixedExponentials, graph: Graph, score: np.ndarray) -> list[VaryingSlope]:
    """A learned `slope` as a solver's terms, whose parameters are held at their medians."""
    each = enumerate(zip(slope.variances, slope.decays, strict=True))
    return [
        VaryingSlope.of(TermParameter(f"slope {at}", variance, 0.0), decay, graph, score)
        for at, (variance, decay) in each
        if variance
    ]
