"""Tell a plot whose value was typed in the wrong units from one that really is exceptional.

This check runs before a fit, on each numeric response. "Heavy" means a large value of it, which is
usually biomass. A real forest may have a stand of giant trees, or a remnant among cleared plots. So
a plot is refused only if it is far heavier than every ordinary one, and the height of its LiDAR
profile does not account for that. A light plot is never refused: it may have been cut since the
flight.

A plot's peers are the plots whose profiles are most like its own. `doubt` raises an error that the
user can override with `accept=`.
"""

import re

import numpy as np
from scipy.spatial import KDTree

from xlidar.cube.plot_checks import GivenPlots
from xlidar.doubts import doubt
from xlidar.models.sites import is_energy
from xlidar.models.traits import Traits
from xlidar.workers import warn_later

_FEWEST_PLOTS = 8  # plots that are needed before one can be said to stand out
_PEERS = 7  # plots with which a plot is compared
_MOST_PLOTS_COMPARED = 100_000  # with peers; among more, a mild slip changes nothing
# A suspect ratio: under the 10 of a slipped decimal point, but over what forests show.
_SUSPECT_RATIO = 5.0
# A ratio that is always suspect; under the 1,000 of kilograms for tonnes.
_WIDEST_RATIO = 100.0
_OUTLIER_SDS = 10.0  # robust standard deviations by which a plot must differ from its peers
_ALLOMETRIC_POWER = 2.5  # biomass grows with height by at most this power
_TALLER = 1.3  # times as tall as the heaviest ordinary plots, from which height can explain weight
_OVER_BARE = 3.0  # times as tall, from which those plots are cleared and say nothing of a forest
# The distance within which peers must lie, as a share of the range of the profiles' traits, such as
# cover and height.
_PEER_DISTANCE = 0.25
# A share of the plots. If more are heavy, they are a kind of forest or what a harvest left.
_MOST_HEAVY_SHARE = 0.05
_HEAVIEST = 5_000.0  # no stand holds more Mg/ha, or m3/ha
_DENSEST = 50.0  # Mg/ha for each metre of a profile's mean height. Most forests hold 5 to 25
_BIOMASS = re.compile(r"agbd?|biomass", re.IGNORECASE)
_STANDING = 3.0  # metres of mean height. A lower plot may have been cut since its visit


def check_heavy_plots(
    plots: GivenPlots, name: str, signal: np.ndarray, heights: np.ndarray
) -> None:
    """Refuse plots whose response `name` is implausibly large, or warn of those unlike their peers.

    `signal` holds the profiles (plot, height), with NaN where a plot has none.
    """
    values = plots.responses[name]
    tonnes = plots.in_tonnes(name)
    amounts = np.nan_to_num(np.abs(values if tonnes is None else tonnes))
    unlike = _unlike_peers(values, signal, heights)
    mean_heights = _mean_heights(signal, heights)
    density = _density(plots, name, mean_heights)
    is_overfull = density > _DENSEST
    ordinary = ~unlike & ~_past_a_gap(amounts) & ~(is_overfull & _past_a_gap(density))
    heavy = ~ordinary & (amounts > 2 * amounts[ordinary].max(initial=0))
    heavy &= ~_is_tall_enough(amounts, heavy, mean_heights)
    heavy &= amounts > 2 * amounts[~heavy].max(initial=0)
    are_few = heavy.sum() <= max(2, _MOST_HEAVY_SHARE * np.isfinite(values).sum())
    are_overfull = is_overfull[heavy].sum() > heavy.sum() / 2
    if heavy.any() and (are_few or are_overfull or amounts[heavy].min() > _HEAVIEST):
        as_given = np.nan_to_num(np.abs(values))
        largest = as_given[heavy].max()
        largest_other = as_given[~heavy].max()
        doubt(
            "heavy-plots",
            f"{name} is out of all proportion at {plots.name(heavy)}: up to "
            f"{largest:,.0f}, where no other plot has over {largest_other:,.4g}. "
            "Check its units and its decimal point, and correct it or leave it out.",
        )
    elif unlike.any():
        warn_later(
            f"{name} at {plots.name(unlike)} is far from that of plots with like LiDAR, as after "
            "a harvest between the flight and the visit. It is fitted as it is, and the intervals "
            "allow for such plots."
        )


def _past_a_gap(amounts: np.ndarray) -> np.ndarray:
    """Return which values lie above a wide gap in the sorted values, many times all those below it.

    How wide the gap must be depends on the spread of the values below it, since the biomass of one
    species has a longer tail than that of all together.
    """
    ranked = np.sort(amounts[amounts > 0])
    if len(ranked) < _FEWEST_PLOTS:
        return np.zeros(len(amounts), bool)
    below = np.arange(_FEWEST_PLOTS // 2, len(ranked))  # how many values lie below each gap
    spread = ranked[(0.9 * below).astype(int) - 1] / ranked[below // 2]
    least_ratio = np.clip(spread**2.5, _SUSPECT_RATIO, _WIDEST_RATIO)
    least_ratio[below < 0.75 * len(ranked)] = _WIDEST_RATIO / 2
    gaps = below[ranked[below] > least_ratio * ranked[below - 1]]
    return amounts >= (ranked[gaps[-1]] if len(gaps) else np.inf)


def _mean_heights(signal: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Return the mean height of each profile's energy in metres, and at least 1.

    It is NaN without a profile, or if the signal is not an amount of energy.
    """
    if not len(heights):
        return np.full(len(signal), np.nan)
    energy = np.nan_to_num(signal).clip(min=0)
    totals = energy.sum(axis=1)
    totals[(totals == 0) | (not is_energy(signal))] = np.nan
    return (energy @ heights.clip(min=0) / totals).clip(min=1.0)


def _density(plots: GivenPlots, name: str, mean_heights: np.ndarray) -> np.ndarray:
    """Return each plot's Mg/ha per metre of height, or zero if it is unknown or nothing stands.

    Biomass without units is taken to be in Mg/ha, if that suits most of the plots.
    """
    unknown = np.zeros(len(mean_heights))
    tonnes = plots.in_tonnes(name)
    if plots.units[name] is None and _BIOMASS.fullmatch(name):
        tonnes = plots.responses[name]
    if tonnes is None:
        return unknown
    density = np.nan_to_num(tonnes / mean_heights) * (mean_heights > _STANDING)
    return density if (density > _DENSEST).sum() < (density > 0).sum() / 2 else unknown


def _is_tall_enough(amounts: np.ndarray, heavy: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Return which plots are tall enough, beside the heaviest ordinary ones, to weigh so much."""
    others = np.flatnonzero(~heavy & ~np.isnan(heights))
    if not len(others):
        return np.zeros(len(amounts), bool)
    heaviest = others[np.argsort(amounts[others])[-_PEERS:]]
    height_ratio = heights / np.median(heights[heaviest])
    plausible = 2 * amounts[heaviest].max() * height_ratio**_ALLOMETRIC_POWER
    plausible[height_ratio > _OVER_BARE] = np.maximum(
        plausible[height_ratio > _OVER_BARE], _HEAVIEST
    )
    return (height_ratio > _TALLER) & (amounts <= plausible)


def _unlike_peers(values: np.ndarray, signal: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Return which plots have many times more, or less, than the median of their peers.

    They are compared by their square roots.
    """
    is_unlike = np.zeros(len(values), bool)
    rows = ~np.isnan(signal).all(axis=1) & (values > 0)
    if not 2 * _FEWEST_PLOTS <= rows.sum() <= _MOST_PLOTS_COMPARED or np.nanmin(values) < 0:
        return is_unlike
    signal = signal[rows]
    roots = np.sqrt(values[rows])
    traits = Traits.of(signal, heights)
    scores = traits(signal)
    scores /= np.maximum(np.ptp(scores, axis=0), traits.least_spans(scores)) + 1e-300
    if len(np.unique(scores[:1000], axis=0)) < _FEWEST_PLOTS:
        return is_unlike
    distances, peers = KDTree(scores).query(scores, k=_PEERS)
    peer_median = np.median(roots[peers], axis=1)
    spread = np.quantile(np.abs(roots - peer_median), 0.9) / 1.645  # a robust standard deviation
    disproportionate = np.abs(np.log(roots / peer_median)) > np.log(_SUSPECT_RATIO) / 2
    has_peers = np.median(distances, axis=1) < _PEER_DISTANCE
    is_unlike[rows] = (
        has_peers & disproportionate & (np.abs(roots - peer_median) > _OUTLIER_SDS * spread)
    )
    return is_unlike
