"""Telling a plot that was typed in other units from a giant, a remnant or a harvest.

A plot is refused only if it is far heavier than every ordinary one, and its LiDAR does not account
for that. A light plot is never refused: it may have been cut since the flight.
"""

import re

import numpy as np
from scipy.spatial import KDTree

from xlidar.cube.plot_checks import GivenPlots
from xlidar.doubts import doubt
from xlidar.models.sites import is_energy
from xlidar.models.traits import Traits
from xlidar.workers import warn_later

_FEWEST = 8  # plots, of which one can stand out
_PEERS = 7
_MANY = 100_000  # plots, among which a mild slip changes nothing
_RATIO = 5.0  # under any slip of a decimal point, and over what forests do
_WIDEST_RATIO = 100.0  # under any slip from tonnes to kilograms
_SCORE = 10.0  # robust standard deviations
_ALLOMETRY = 2.5  # biomass grows with height by at most this power
_TALLER, _OVER_BARE = 1.3, 3.0  # times as tall; cleared plots say nothing of what a forest holds
_ALIKE = 0.25  # of the range of the profiles' traits, within which a plot's peers lie
_FEW = 0.05  # of the plots. More that are heavy alike are a kind of forest, or what a harvest left
_HEAVIEST = 5_000.0  # no stand holds more Mg/ha, or m3/ha
_DENSEST = 50.0  # Mg/ha for each metre of a profile's mean height. Most forests hold 5 to 25
_BIOMASS = re.compile(r"agbd?|biomass", re.IGNORECASE)
_STANDING = 3.0  # metres of mean height. A lower plot may have been cut since its visit


def check_heavy_plots(
    plots: GivenPlots, name: str, signal: np.ndarray, heights: np.ndarray
) -> None:
    """`signal` is (plot, height), NaN where a plot has no profile."""
    values = plots.responses[name]
    tonnes = plots.in_tonnes(name)
    sizes = np.nan_to_num(np.abs(values if tonnes is None else tonnes))
    unlike = _unlike_peers(values, signal, heights)
    mean_heights = _mean_heights(signal, heights)
    density = _density(plots, name, mean_heights)
    is_overfull = density > _DENSEST
    ordinary = ~unlike & ~_past_a_gap(sizes) & ~(is_overfull & _past_a_gap(density))
    heavy = ~ordinary & (sizes > 2 * sizes[ordinary].max(initial=0))
    heavy &= ~_is_tall_enough(sizes, heavy, mean_heights)
    heavy &= sizes > 2 * sizes[~heavy].max(initial=0)
    are_few = heavy.sum() <= max(2, _FEW * np.isfinite(values).sum())
    are_overfull = is_overfull[heavy].sum() > heavy.sum() / 2
    if heavy.any() and (are_few or are_overfull or sizes[heavy].min() > _HEAVIEST):
        as_given = np.nan_to_num(np.abs(values))
        most, usual = as_given[heavy].max(), as_given[~heavy].max()
        doubt(
            "heavy-plots",
            f"{name} is out of all proportion at {plots.name(heavy)}: up to "
            f"{most:,.0f}, where no other plot has over {usual:,.4g}. "
            "Check its units and its decimal point, and correct it or leave it out.",
        )
    elif unlike.any():
        warn_later(
            f"{name} at {plots.name(unlike)} is far from that of plots with like LiDAR, as after "
            "a harvest between the flight and the visit. It is fitted as it is, and the intervals "
            "allow for such plots."
        )


def _past_a_gap(sizes: np.ndarray) -> np.ndarray:
    """The values that are many times larger than all the others.

    How many times depends on the others' own spread: one species has a longer tail than all.
    """
    ranked = np.sort(sizes[sizes > 0])
    if len(ranked) < _FEWEST:
        return np.zeros(len(sizes), bool)
    below = np.arange(_FEWEST // 2, len(ranked))  # how many values lie below each gap
    spread = ranked[(0.9 * below).astype(int) - 1] / ranked[below // 2]
    needed = np.clip(spread**2.5, _RATIO, _WIDEST_RATIO)
    needed[below < 0.75 * len(ranked)] = _WIDEST_RATIO / 2
    gaps = below[ranked[below] > needed * ranked[below - 1]]
    return sizes >= (ranked[gaps[-1]] if len(gaps) else np.inf)


def _mean_heights(signal: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Of each profile's energy, in metres. NaN without a profile, or if the signal is no energy."""
    if not len(heights):
        return np.full(len(signal), np.nan)
    energy = np.nan_to_num(signal).clip(min=0)
    totals = energy.sum(axis=1)
    totals[(totals == 0) | (not is_energy(signal))] = np.nan
    return (energy @ heights.clip(min=0) / totals).clip(min=1.0)


def _density(plots: GivenPlots, name: str, mean_heights: np.ndarray) -> np.ndarray:
    """Mg/ha for each metre of height. Zero where that is unknown, or nothing stands.

    Biomass without units is taken to be in Mg/ha, if that suits most of the plots.
    """
    unknown, tonnes = np.zeros(len(mean_heights)), plots.in_tonnes(name)
    if plots.units[name] is None and _BIOMASS.fullmatch(name):
        tonnes = plots.responses[name]
    if tonnes is None:
        return unknown
    density = np.nan_to_num(tonnes / mean_heights) * (mean_heights > _STANDING)
    return density if (density > _DENSEST).sum() < (density > 0).sum() / 2 else unknown


def _is_tall_enough(sizes: np.ndarray, heavy: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Which plots are so much taller than the heaviest ordinary ones that they may be as heavy."""
    others = np.flatnonzero(~heavy & ~np.isnan(heights))
    if not len(others):
        return np.zeros(len(sizes), bool)
    heaviest = others[np.argsort(sizes[others])[-_PEERS:]]
    taller = heights / np.median(heights[heaviest])
    most = 2 * sizes[heaviest].max() * taller**_ALLOMETRY
    most[taller > _OVER_BARE] = np.maximum(most[taller > _OVER_BARE], _HEAVIEST)
    return (taller > _TALLER) & (sizes <= most)


def _unlike_peers(values: np.ndarray, signal: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """Plots with many times more, or less, than those whose profiles are most like theirs."""
    found = np.zeros(len(values), bool)
    rows = ~np.isnan(signal).all(axis=1) & (values > 0)
    if not 2 * _FEWEST <= rows.sum() <= _MANY or np.nanmin(values) < 0:
        return found
    signal, roots = signal[rows], np.sqrt(values[rows])
    traits = Traits.of(signal, heights)
    scores = traits(signal)
    scores /= np.maximum(np.ptp(scores, axis=0), traits.least_spans(scores)) + 1e-300
    if len(np.unique(scores[:1000], axis=0)) < _FEWEST:
        return found
    distances, peers = KDTree(scores).query(scores, k=_PEERS)
    usual = np.median(roots[peers], axis=1)
    spread = np.quantile(np.abs(roots - usual), 0.9) / 1.645
    disproportionate = np.abs(np.log(roots / usual)) > np.log(_RATIO) / 2
    has_peers = np.median(distances, axis=1) < _ALIKE
    found[rows] = has_peers & disproportionate & (np.abs(roots - usual) > _SCORE * spread)
    return found
