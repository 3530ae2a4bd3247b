"""Decide whether a raster's values are classes, such as forest types, or a quantity.

Classes must not be interpolated, nor enter a regression as one number. A raster has classes if its
metadata list them, or if it has a legend (a colour table, or names for values) that fits. One that
says nothing is only marked as looking like classes, for its caller to question, if it has few whole
values that lie in patches or change abruptly between pixels. `opening.py` calls this with a sample
of windows, which are 2D arrays with NaN for no data.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xlidar.geo.rasters.band import Raster
from xlidar.geo.rasters.samples import pooled

# Numbers of distinct values.
_FEW = 12
_MOST_LIKE_CLASSES = 30
_MOST_IN_LEGEND = 50
# Shares of the pairs of neighbouring pixels that are equal.
_IN_PATCHES = 0.5
_IN_LARGE_PATCHES = 0.75
# Levels of `_abruptness`.
_GRADUAL = 0.4
_UNORDERED = 0.9
_YEARS = 1700, 2100  # values in this range are years, such as those of planting
# Words in a raster's name that suggest a quantity, and those that overrule them.
_QUANTITY_WORDS = {"age", "year", "years", "elevation", "elev", "altitude", "dem", "dtm", "height"}
_QUANTITY_WORDS |= {"slope", "percent", "pct", "temperature", "precipitation", "count", "depth"}
_CLASS_WORDS = {"class", "classes", "type", "code", "zone", "group"}


def with_classes(raster: Raster, name: str, windows: Sequence[np.ndarray]) -> Raster:
    """Return the raster with `classes` or `like_classes` set.

    `name` is what it is for, as "soil".
    """
    values = pooled(windows)
    is_whole = bool((values == values.round()).all())
    distinct = np.unique(values) if is_whole else np.empty(0)
    if raster.classes:  # A quantity may have flags too, for its few special values.
        if is_whole and np.setdiff1d(distinct, raster.classes).size <= _FEW:
            return raster
        return replace(raster, classes=None)
    if raster.classes is not None or (raster.has_legend and _is_a_legend(distinct, windows)):
        return replace(raster, classes=tuple(distinct.tolist()))
    has_units_or_scale = raster.units not in (None, "1") or (raster.scale, raster.offset) != (1, 0)
    if has_units_or_scale or _names_a_quantity(name):
        return raster
    most_distinct = np.inf if raster.has_legend else _MOST_LIKE_CLASSES
    is_like = 2 < distinct.size <= most_distinct and _looks_like_classes(distinct, windows)
    return replace(raster, like_classes=bool(is_like))


def _is_a_legend(distinct: np.ndarray, windows: Sequence[np.ndarray]) -> bool:
    """Whether a legend is of classes, and not a quantity such as tree cover."""
    if not 2 < distinct.size <= _MOST_IN_LEGEND:
        return False
    return distinct.size <= _FEW or _abruptness(*_neighbours(windows)) > _GRADUAL


def _names_a_quantity(name: str) -> bool:
    """Whether the name is a quantity's.

    Stand age lies in patches too, and only its name shows it.
    """
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    return bool(words & _QUANTITY_WORDS) and not words & _CLASS_WORDS


def _looks_like_classes(distinct: np.ndarray, windows: Sequence[np.ndarray]) -> bool:
    """Whether whole numbers, with these `distinct` values, lie on the ground as classes do."""
    if _YEARS[0] <= distinct[distinct != 0][0] and distinct[-1] <= _YEARS[1]:
        return False
    first, second = _neighbours(windows)
    if not first.size:
        return False
    is_counted = (first != 0) | (second != 0)  # Any quantity may be 0 over wide areas.
    is_equal = (first == second)[is_counted]
    if is_equal.size and is_equal.mean() >= _IN_PATCHES:
        step = np.diff(distinct).min()
        is_numbered = distinct[0] in (0, step) and distinct[-1] <= _FEW * step  # as 1, 2, 3
        if is_numbered and is_equal.mean() >= _IN_LARGE_PATCHES:
            return True
        return _abruptness(first, second) > _GRADUAL
    # Each pixel is a patch of its own. A noisy quantity would be rare at both ends of its range.
    counts = np.unique(first, return_counts=True)[1]
    if distinct.size > _MOST_LIKE_CLASSES:
        return False
    has_tails = counts[[0, -1]].max() < counts.mean() / 2
    return not has_tails and _abruptness(first, second) > _UNORDERED


def _neighbours(windows: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The values (n,) on the two sides of each edge between pixels that have data."""
    sides = [side for each in windows for side in (each, each.T)]
    steps = [side[1:] - side[:-1] for side in sides]
    # Adding 0 times the step makes a value NaN where its neighbour is.
    first = pooled([side[:-1] + 0 * step for side, step in zip(sides, steps, strict=True)])
    return first, first + pooled(steps)


def _abruptness(first: np.ndarray, second: np.ndarray) -> float:
    """Measure how far unequal neighbours differ, on average.

    It is 0 if they differ by the least step between values, and 1 if by as much as two unequal
    pixels drawn at random.
    """
    steps = np.abs(first - second)[first != second]
    if not steps.size:
        return 1.0
    distinct, counts = np.unique([first, second], return_counts=True)
    gaps = np.abs(distinct - distinct[:, None])
    at_random = np.average(gaps, weights=np.outer(counts, counts.astype(float)) * (gaps > 0))
    least = np.diff(distinct).min()
    return float((steps.mean() - least) / max(at_random - least, 1e-9))
