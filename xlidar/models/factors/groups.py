"""The offsets that the members of a stand, a stratum or a cluster share: what they are, a priori.

    offset(s) = the sum over the effects of   loads(s) b[the group of s],    b ~ N(0, variance I)

A grouping has a lasting effect. With dates it also has one of change, since harvest follows stands.
To the solver an effect is a covariance term. `offsets.py` estimates b.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from xlidar.models.factors.kriging import campaigns
from xlidar.models.factors.solver import Graph, in_lanes
from xlidar.models.factors.terms import VARIANCE, Lags, SiteTerm, TermParameter, Values
from xlidar.models.neighbours import ABSENT
from xlidar.models.sites import NO_GROUP, Places

# The median and the log sd of a variance. Stands may explain none of a canopy, or most of it.
_IN_THE_CANOPY = 0.05, 2.0


class GroupEffect(NamedTuple):
    variance: TermParameter
    grouping: int  # its column of `Places.groups`
    dates: np.ndarray  # (date,), ascending, for an effect of change; empty for a lasting one
    is_of_kriged_features: bool = False  # whether it acts only as far as a place lacks its signals

    @property
    def is_constant_in_a_group(self) -> bool:
        """Whether every member has all of it, at every date."""
        return not (self.dates.size or self.is_of_kriged_features)

    @property
    def parts(self) -> int:
        """The offsets that each group has of it."""
        return len(self.dates) or 1

    def of_kriged_features(self, median: float, log_sd: float) -> "GroupEffect":
        """The like effect in the error of kriged features, with this prior."""
        own = self.variance
        text = f"{own.long_name} in kriged features"
        variance = TermParameter(f"{own.name}_unflown", median, log_sd, text, VARIANCE, 0.0, False)
        return self._replace(variance=variance, is_of_kriged_features=True)

    def loads(self, places: Places, kriged_load: Any = 0.0) -> np.ndarray:
        """(place, part). `kriged_load` (place,) is as `Inputs.kriged_load`."""
        loads = _steps(self.dates, places.time) if self.dates.size else np.ones((len(places), 1))
        return loads * np.reshape(kriged_load, (-1, 1)) if self.is_of_kriged_features else loads


def _steps(dates: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The loads of a random walk: a step between each two dates, and one more beyond them all.

    The change from the first date to the last has unit variance.
    """
    lengths = np.diff(dates)
    span = lengths.sum()
    done = np.clip((time[:, None] - dates[:-1]) / lengths, 0.0, 1.0)
    beyond = time - time.clip(dates[0], dates[-1])
    onwards = np.sign(beyond) * np.sqrt(np.abs(beyond) / span)
    return np.column_stack([(done - 0.5) * np.sqrt(lengths / span), onwards])


def group_effects(
    name: str, grouping: int, years: np.ndarray, median: float, log_sd: float
) -> list[GroupEffect]:
    """Those of one grouping, for fitted sites of these `years`, with their variances' prior."""
    kinds = {"offset": np.empty(0)}
    if np.ptp(years):
        campaign = campaigns(years)
        middles = np.bincount(campaign, years) / np.bincount(campaign)
        kinds["change"] = np.r_[years.min(), middles[1:-1], years.max()]
    effects = []
    for kind, dates in kinds.items():
        label = f"sigma2_{name}_{kind}"
        text = f"variance of each {name}'s {kind}"
        variance = TermParameter(label, median, log_sd, text, VARIANCE)
        effects.append(GroupEffect(variance, grouping, dates))
    return effects


def canopy_effects(years: np.ndarray, groupings: Iterable[int]) -> list[GroupEffect]:
    """Those of some groupings in a standardised quantity that the LiDAR measures."""
    each = (group_effects(str(at), at, years, *_IN_THE_CANOPY) for at in groupings)
    return [effect for effects in each for effect in effects]


@dataclass(frozen=True)
class SharedInGroup(SiteTerm):
    """An effect's covariance: its variance times the product of two members' loads.

    A site with no group shares it with no other.
    """

    variance: TermParameter
    entries: np.ndarray | None  # None if the sites can show nothing of it

    @property
    def parameters(self) -> Sequence[TermParameter]:
        return (self.variance,)

    def covariance(self, values: Values, lags: Lags) -> Any:
        """Between two members whose loads are one."""
        return values[self.variance.name] + 0.0 * lags.distance

    @property
    def among_neighbours(self) -> np.ndarray | None:
        return self.entries


def group_terms(
    effects: Sequence[GroupEffect], graph: Graph, sites: Places, kriged_load: Any = 0.0
) -> list[SharedInGroup]:
    """For a solver whose graph is of these sites."""
    terms = []
    for effect in effects:
        loads = effect.loads(sites, kriged_load)[graph.members]  # (site, member, part)
        loads[graph.members == ABSENT] = 0.0
        labels = sites.groups[graph.members, effect.grouping][..., None]  # (site, member, 1)
        is_shared = (labels == labels.mT) & (labels != NO_GROUP)
        is_shared |= np.eye(labels.shape[1], dtype=bool)
        # The offset of a lone group is the intercept's, or the line in time's. Among neighbours it
        # would only pass for a field.
        codes = sites.groups[:, effect.grouping]
        is_lone = codes.min() == codes.max() != NO_GROUP and not effect.is_of_kriged_features
        entries = in_lanes(is_shared * (loads @ loads.mT)) if loads.any() and not is_lone else None
        terms.append(SharedInGroup(effect.variance, entries))
    return terms
