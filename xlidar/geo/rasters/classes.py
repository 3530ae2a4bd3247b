"""Whether a raster's values are classes, such as forest types, or a quantity."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xlidar.geo.rasters.band import Raster
from xlidar.geo.rasters.samples import pooled

_FEW, _MOST_LIKE_CLASSES, _MOST_IN_LEGEND = 12, 30, 50  # distinct values
_IN_PATCHES, _IN_LARGE_PATCHES = 0.5, 0.75  # of the pairs of neighbouring pixels are equal
_GRADUAL, _UNORDERED = 0.4, 0.9  # as `_abruptness` measures it
_YEARS = 1700, 2100
_QUANTITIES = {"age", "year", "years", "elevation", "elev", "altitude", "dem", "dtm", "height"}
_QUANTITIES |= {"slope", "percent", "pct", "temperature", "precipitation", "count", "depth"}
_KINDS = {"class", "classes", "type", "code", "zone", "group"}


def with_classes(raster: Raster, name: str, windows: Sequence[np.ndarray]) -> Raster:
    """The raster, marked as classes or as like them. `windows` is its decoded sample."""
    values = pooled(windows)
    is_whole = bool((values == values.round()).all())
    distinct = np.unique(values) if is_whole else np.empty(0)
    if raster.classes:  # A quantity may have flags too, for its few special values.
        if is_whole and np.setdiff1d(distinct, raster.classes).size <= _FEW:
            return raster
        return replace(raster, classes=None)
    if raster.classes is not None or (raster.has_legend and _is_a_legend(distinct, windows)):
        return replace(raster, classes=tuple(distinct.tolist()))
    is_stated = raster.units not in (None, "1") or (raster.scale, raster.offset) != (1, 0)
    if is_stated or _names_a_quantity(name):
        return raster
    most = np.inf if raster.has_legend else _MOST_LIKE_CLASSES
    is_like = 2 < distinct.size <= most and _looks_like_classes(distinct, windows)
    return replace(raster, like_classes=bool(is_like))


def _is_a_legend(distinct: np.ndarray, windows: Sequence[np.ndarray]) -> bool:
    """Whether a legend is of classes, and not a quantity such as tree cover."""
    if not 2 < distinct.size <= _MOST_IN_LEGEND:
        return False
    return distinct.size <= _FEW or _abruptness(*_neighbours(windows)) > _GRADUAL


def _names_a_quantity(name: str) -> bool:
    """Stand age lies in patches as classes do, and only its name tells them apart."""
    words = set(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))
    return bool(words & _QUANTITIES) and not words & _KINDS


def _looks_like_classes(distinct: np.ndarray, windows: Sequence[np.ndarray]) -> bool:
    if _YEARS[0] <= distinct[distinct != 0][0] and distinct[-1] <= _YEARS[1]:
        return False
    first, second = _neighbours(windows)
    if not first.size:
        return False
    is_equal = (first == second)[
        (first != 0) | (second != 0)
    ]  # Any quantity may be 0 over wide areas.
    if is_equal.size and is_equal.mean() >= _IN_PATCHES:
        step = np.diff(distinct).min()
        is_numbered = distinct[0] in (0, step) and distinct[-1] <= _FEW * step  # as 1, 2, 3
        return (is_numbered and is_equal.mean() >= _IN_LARGE_PATCHES) or _abruptness(
            first, second
        ) > _GRADUAL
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
    first = pooled([side[:-1] + 0 * step for side, step in zip(sides, steps, strict=True)])
    return first, first + pooled(steps)


def _abruptness(first: np.ndarray, second: np.ndarray) -> float:
    """0 if unequal neighbours differ by the least step, and 1 if as much as any two pixels do."""
    steps = np.abs(first - second)[first != second]
    if not steps.size:
        return 1.0
    distinct, counts = np.unique([first, second], return_counts=True)
    gaps = np.abs(distinct - distinct[:, None])
    at_random = np.average(gaps, weights=np.outer(counts, counts.astype(float)) * (gaps > 0))
    least = np.diff(distinct).min()
    return float((steps.mean() - least) / max(at_random - least, 1e-9))
