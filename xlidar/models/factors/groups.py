"""The random effects of groups, such as stands, strata or clusters: their definition and prior.

A grouping is one way to sort places into groups. What the members of a group share is its "offset",
which is added to a regression at each place s:

    offset(s) = the sum over the effects of   loads(s) b[the group of s],    b ~ N(0, variance I)

The loads are known multipliers: a row of the random effects' design matrix. Each grouping has a
lasting effect, whose load is one. With dates it also has an effect of change, a random walk in
time, since harvests go stand by stand. Where the LiDAR's features (its summaries of the canopy) are
kriged for lack of LiDAR there, their error has such effects too. Sites are the fitted places.

To `solver.py`, which fits the regression, an effect is a covariance term: `SharedInGroup`.
`offsets.py` estimates b afterwards.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xlidar.models.factors.kriging_neighbours import campaigns
from xlidar.models.factors.solver import Graph, in_lanes
from xlidar.models.factors.terms import VARIANCE, Lags, SiteTerm, TermParameter, Values
from xlidar.models.neighbours import ABSENT
from xlidar.models.sites import NO_GROUP, Places

# The prior median and log sd of an effect's variance, in a standardised quantity that LiDAR
# measures. Stands may explain none of a canopy, or most of it.
_CANOPY_PRIOR = 0.05, 2.0


class GroupEffect(NamedTuple):
    """One random effect of one grouping."""

    variance: TermParameter  # its name and its log-normal prior
    grouping: int  # its column of `Places.groups` (place, grouping), which holds groups' codes
    dates: np.ndarray  # (date,), ascending, for an effect of change; empty for a lasting one
    is_of_kriged_features: bool = False  # whether it is an effect in the error of kriged features

    @property
    def is_constant_in_a_group(self) -> bool:
        """Whether it is the same for every member of a group, at every date."""
        return not (self.dates.size or self.is_of_kriged_features)

    @property
    def parts(self) -> int:
        """How many entries of b each group has for this effect: one, or one for each step of the
        walk."""
        return len(self.dates) or 1

    def of_kriged_features(self, median: float, log_sd: float) -> "GroupEffect":
        """The corresponding effect in the error of kriged features, with this prior for its
        variance."""
        name = f"{self.variance.name}_unflown"  # "unflown" means that there is no LiDAR
        long_name = f"{self.variance.long_name} in kriged features"
        # `VARIANCE` stands for the response's units, squared. Users cannot replace this prior.
        variance = TermParameter(name, median, log_sd, long_name, units=VARIANCE, takes_prior=False)
        return self._replace(variance=variance, is_of_kriged_features=True)

    def loads(self, places: Places, kriged_load: Any = 0.0) -> np.ndarray:
        """Each place's multipliers of its group's entries of b: (place, part).

        `kriged_load` (place,) scales an effect of kriged features. It is the relative size of their
        error at each place, and is zero where they are measured.
        """
        if self.dates.size:
            loads = _random_walk_loads(self.dates, places.time)
        else:
            loads = np.ones((len(places), 1))
        return loads * np.reshape(kriged_load, (-1, 1)) if self.is_of_kriged_features else loads


def _random_walk_loads(dates: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The loads (place, date) of a random walk: a step between each two `dates`, and one more for a
    `time` outside them all.

    The change from the first date to the last has unit variance. The walk is centred: its values
    at those two dates have a mean of zero.
    """
    lengths = np.diff(dates)
    span = lengths.sum()
    share_of_step = np.clip((time[:, None] - dates[:-1]) / lengths, 0.0, 1.0)
    beyond = time - time.clip(dates[0], dates[-1])
    outside_load = np.sign(beyond) * np.sqrt(np.abs(beyond) / span)
    return np.column_stack([(share_of_step - 0.5) * np.sqrt(lengths / span), outside_load])


def group_effects(
    name: str, grouping: int, years: np.ndarray, median: float, log_sd: float
) -> list[GroupEffect]:
    """The effects of one grouping, for fitted sites of these `years`, with this prior for their
    variances. The random walk has a step from each campaign, or cluster of dates, to the next."""
    kinds = {"offset": np.empty(0)}
    if np.ptp(years):
        campaign = campaigns(years)
        middles = np.bincount(campaign, years) / np.bincount(campaign)
        kinds["change"] = np.r_[years.min(), middles[1:-1], years.max()]
    effects = []
    for kind, dates in kinds.items():
        label = f"sigma2_{name}_{kind}"
        long_name = f"variance of each {name}'s {kind}"
        variance = TermParameter(label, median, log_sd, long_name, units=VARIANCE)
        effects.append(GroupEffect(variance, grouping, dates))
    return effects


def canopy_effects(years: np.ndarray, groupings: Iterable[int]) -> list[GroupEffect]:
    """The effects of some groupings on a standardised quantity that the LiDAR measures."""
    by_grouping = (group_effects(str(index), index, years, *_CANOPY_PRIOR) for index in groupings)
    return [effect for effects in by_grouping for effect in effects]


@dataclass(frozen=True)
class SharedInGroup(SiteTerm):
    """An effect's covariance: its variance times the product of two members' loads.

    A site whose code is `NO_GROUP` shares it with no other. A `SiteTerm` is a covariance that
    depends on which two sites are paired, and not only on their `Lags` in distance and time.
    """

    variance: TermParameter
    # The loads' products among each site's neighbours, as `in_lanes` packs them for the solver's
    # vector arithmetic; or None if the data hold no information on the effect.
    entries: np.ndarray | None

    @property
    def parameters(self) -> Sequence[TermParameter]:
        return (self.variance,)

    def covariance(self, values: Values, lags: Lags) -> Any:
        """The covariance of two members of a group whose loads are one, whatever their lag."""
        # `values` has the parameters by name. Adding zeros gives the result the lags' shape.
        return values[self.variance.name] + 0.0 * lags.distance

    @property
    def among_neighbours(self) -> np.ndarray | None:
        return self.entries


def group_terms(
    effects: Sequence[GroupEffect], graph: Graph, sites: Places, kriged_load: Any = 0.0
) -> list[SharedInGroup]:
    """A covariance term for each effect, for a solver whose `graph` of neighbours is of these
    sites.

    Each row of `graph.members` has a site's neighbours, padded with ABSENT, and then the site.
    """
    terms = []
    for effect in effects:
        loads = effect.loads(sites, kriged_load)[graph.members]  # (site, member, part)
        loads[graph.members == ABSENT] = 0.0
        labels = sites.groups[graph.members, effect.grouping][..., None]  # (site, member, 1)
        is_shared = (labels == labels.mT) & (labels != NO_GROUP)
        is_shared |= np.eye(labels.shape[1], dtype=bool)
        # If all the sites are in one group, its offset is confounded with the intercept or the
        # slope on time. Seen only among neighbours, it would be mistaken for a spatial process.
        codes = sites.groups[:, effect.grouping]
        is_lone = codes.min() == codes.max() != NO_GROUP and not effect.is_of_kriged_features
        entries = in_lanes(is_shared * (loads @ loads.mT)) if loads.any() and not is_lone else None
        terms.append(SharedInGroup(effect.variance, entries))
    return terms
