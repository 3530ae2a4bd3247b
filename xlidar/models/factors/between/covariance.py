"""Estimating the spatial covariance of a surface's residuals.

A surface interpolates a value that is known at vertical LiDAR profiles, as a trend on covariates
plus kriged residuals. A *site* is a place with data. Divided by their typical size, the residuals
at places s are modelled as

    residual(s) = level(s) + slope(s) score(s) + any groups' offsets + nugget

The *score* is the trend, standardised. `level` and `slope` are Gaussian random fields. So `slope`
is how the trend's error varies over the land: the same greenness is tall forest in one valley and
scrub in the next. An offset is a random effect that a group of sites shares, such as a stand.

Each field's covariance is a sum of exponentials, variance exp(-decay distance). Their ranges, one
over the decays, are fixed, from the spacing of the LiDAR's profiles to a third of their extent.
The variances, and with dates their fading, are estimated by Vecchia's nearest-neighbour likelihood
with log-normal priors.

The profiles cannot show how the land varies beyond their extent, but it does. So `level` goes on to
longer ranges, each with the variance of the longest that they do show. It also has a constant,
which is an exponential with a decay of zero.

A `Solver` computes that likelihood. It takes a `Graph`, which lists each site's neighbours, and
*terms*: covariance functions that are summed. A `TermParameter` is a name, with the median and the
`log_sd` of a log-normal prior, and `Values` are parameters by name. A `Geometry` describes where
the fitted sites lie.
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

_MOST_RANGE_RATIO = 5.0  # of one range to the next shorter
_LONGER_RANGES = _MOST_RANGE_RATIO ** np.arange(1, 4)  # as multiples of the longest fitted one
# Priors' medians, for residuals of unit variance. A field's is shared among its fitted ranges.
_LEVEL_VARIANCE = 0.6
_SLOPE_VARIANCE = 0.15
_CONSTANT_VARIANCE = 0.1  # which is held fixed
_LOG_SD = 1.2  # the priors' sd, on the log scale
# A `floor` is added to the log-normal value, which keeps it above zero.
_NUGGET = TermParameter("nugget", median=0.3, log_sd=_LOG_SD, floor=LEAST_NOISE)
# With dates, covariances fade as exp(-psi years). Part of the nugget persists between visits to one
# location, and `odds` is the ratio of that part to the rest.
_AGEING = Ageing(
    rate=TermParameter("psi", median=0.05, log_sd=1.5),
    odds=TermParameter("odds", median=1.0, log_sd=1.5),
)


@dataclass(frozen=True)
class VaryingSlope(SiteTerm):
    """One exponential of the `slope` field, as a term of a `Solver`'s covariance.

    Between two sites it is variance exp(-decay distance), times both sites' scores.
    """

    variance: TermParameter
    decay: float
    # The covariances among each site and its neighbours, for a variance of one. The solver reads
    # them from `among_neighbours`, and multiplies them by the variance.
    entries: np.ndarray

    @classmethod
    def of(
        cls, variance: TermParameter, decay: float, graph: Graph, score: np.ndarray
    ) -> "VaryingSlope":
        """For the sites of a `graph` of neighbours, whose scores are `score` (site,)."""
        # `members` (site, member) are a site's neighbours, padded with ABSENT, and the site itself.
        scores = score[graph.members] * (graph.members != ABSENT)
        # `pairs` has each pair of members' index into the distinct separations, `lags`. Padding
        # indexes the two appended zeros: one for its covariances, and one for its variance.
        # `in_lanes` lays out the sites' matrices as `pairs` is laid out, for vector arithmetic.
        correlation = np.append(np.exp(-decay * graph.lags.distance), (0.0, 0.0))[graph.pairs]
        return cls(variance, decay, correlation * in_lanes(scores[:, :, None] * scores[:, None]))

    @property
    def parameters(self) -> Sequence[TermParameter]:
        return (self.variance,)

    def covariance(self, values: Values, lags: Lags) -> Any:
        """The covariance at these separations between sites whose scores are one."""
        return values[self.variance.name] * np.exp(-self.decay * lags.distance)

    @property
    def among_neighbours(self) -> np.ndarray:
        return self.entries


class LearnedCovariance(NamedTuple):
    level: FixedExponentials  # known variances and decays, with the nugget
    # It is estimated as if it did not fade in time, and is then given the level's rate of fading.
    slope: FixedExponentials
    means: Values  # the posterior mean of every parameter by name, with the groups' variances
    posterior: Posterior  # of those parameters


def fitted_decays(geometry: Geometry) -> np.ndarray:
    """The decays of the exponentials whose variances are estimated, from the shortest range up."""
    shortest = geometry.footprint_spacing
    longest = max(geometry.extent / 3, shortest)  # `extent` is the bounding box's diagonal
    count = 1 + max(int(np.ceil(np.log(longest / shortest) / np.log(_MOST_RANGE_RATIO))), 1)
    return 1 / np.geomspace(shortest, longest, count)


def learn_covariance(
    geometry: Geometry,
    sites: Places,
    residuals: np.ndarray,
    score: np.ndarray,
    effects: Sequence[GroupEffect],
    known_variance: np.ndarray,
) -> LearnedCovariance:
    """Estimate the covariance from standardised `residuals` at the `sites`.

    The residuals, their `score` and the `known_variance` of any errors of measurement are each
    (site,). `effects` are the groups' random effects, whose variances are estimated too.
    """
    decays = fitted_decays(geometry)
    count = len(decays)
    # Coordinates are snapped to the fine `lattice`, so that rounding cannot change the neighbours.
    graph = Graph.of(sites.xy, sites.time, geometry.lattice, groups=sites.groups)
    levels = []
    slopes = []
    for index, decay in enumerate(decays):
        variance = TermParameter(f"level {index}", _LEVEL_VARIANCE / count, _LOG_SD)
        # A `log_sd` of zero holds the decay fixed.
        levels.append(Exponential(variance, TermParameter(f"decay {index}", decay, log_sd=0.0)))
        if score.any():
            variance = TermParameter(f"slope {index}", _SLOPE_VARIANCE / count, _LOG_SD)
            slopes.append(VaryingSlope.of(variance, decay, graph, score))
    decays_beyond = decays[-1] / _LONGER_RANGES
    for index, decay in enumerate(decays_beyond, count):
        levels.append(
            Exponential(levels[-1].variance, TermParameter(f"decay {index}", decay, log_sd=0.0))
        )
    ageing = _AGEING if geometry.sites.is_dated else None
    # The nugget and the levels, which fade in time if there is `ageing`; and then the rest.
    terms = [*with_dates(_NUGGET, levels, ageing), *slopes]
    terms += group_terms(effects, graph, sites)
    # The solver regresses the last column on the first: an intercept, whose prior sd is fixed.
    table = np.column_stack([np.ones(len(sites)), residuals])
    solver = Solver(graph, terms, table, known_variance)
    intercept_prior = ScalePrior.fixed(np.sqrt([_CONSTANT_VARIANCE]))
    posterior = Posterior(solver, Prior.of(terms, [intercept_prior]))
    mode, mean = posterior.mode_and_mean()

    # Take the fields' variances at their means: the data say little of the longest ranges, and
    # modes would understate them.
    level_variances = np.array([_CONSTANT_VARIANCE, *(mean[term.variance.name] for term in levels)])
    slope_variances = np.array([mean.get(f"slope {index}", 0.0) for index in range(count)])
    odds = mode.get("odds", 0.0)
    level = FixedExponentials(
        variances=level_variances,
        decays=np.r_[0.0, decays, decays_beyond],
        nugget=mode["nugget"],
        kept_share=odds / (1 + odds),  # of the nugget, between visits
        ageing=mean.get("psi", 0.0),  # the rate of fading, per year
    )
    slope = FixedExponentials(slope_variances, decays, nugget=0.0, ageing=level.ageing)
    return LearnedCovariance(level, slope, mean, posterior)


def fixed_slopes(slope: FixedExponentials, graph: Graph, score: np.ndarray) -> list[VaryingSlope]:
    """An estimated `slope` field as a solver's terms. A `log_sd` of zero holds each variance at
    its estimate."""
    exponentials = enumerate(zip(slope.variances, slope.decays, strict=True))
    return [
        VaryingSlope.of(TermParameter(f"slope {index}", variance, log_sd=0.0), decay, graph, score)
        for index, (variance, decay) in exponentials
        if variance
    ]
