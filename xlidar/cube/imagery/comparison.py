"""Test whether two samples of the same bands of imagery have different offsets or scales.

The samples may be of two tiles, of two dates, or of the fitted imagery and a map's. Each is an
array (place, band). They are paired if their rows are the same places. Out comes a sentence that
names the likely cause, or None.

Two samples may differ for good reasons: other land cover, another season, or a harvest. So a
difference alone proves nothing. It counts only if one of the usual conversions removes most of it.
A step is a constant that was added to every band, as Sentinel-2's 1000 is. A band's floor is its
value at the darkest places.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial.distance import cdist

from xlidar.cube.imagery.names import Label, is_optical, is_radar

FEWEST_PAIRS = 12  # places that a comparison needs

_MOST_PLACES = 1000
# The most of a step that may be left between paired samples once it is undone.
_EXPLAINED = 0.35
_KEPT_PATTERN = 0.5  # a correlation between paired samples, under which the land has changed
_CORRELATED = 0.9  # a correlation over which one sample may be a multiple of the other
_DARKEST = 0.05  # the quantile that is a band's floor
_DARK = 0.5  # a share of a step. A floor above this moves with the land cover
_FLOOR_WITHIN = 0.3  # the relative error within which a floor must have moved by the step
# The most of the distance between unpaired samples that may be left once a step is undone.
_BETTER = 0.8
_ALIKE = 0.25  # the share of the places that must resemble some place of the other set
# The ratio from which paired samples with the same pattern are on different scales.
_STRETCHED = 1.8
_RESCALED = 3.0  # the ratio of sizes from which the known `_SCALES` are tried
_GROSS = 20.0  # a ratio of sizes that no land cover gives in most of the bands

_SENTINEL = "Sentinel-2 has added 1000 to its values since processing baseline 04.00"
_LANDSAT = "Landsat's reflectance is 0.0000275 times its stored value, less 0.2"
_STORED = "Reflectance is often stored in ten-thousandths"
_STEPS = (1000.0, _SENTINEL), (0.1, f"{_SENTINEL}, which is 0.1 of reflectance")
_SCALES = (  # (scale, offset, explanation), where larger = scale * smaller + offset
    (10_000, 0, _STORED),
    (10_000, 1000, f"{_STORED}, and {_SENTINEL}"),
    (1 / 0.0000275, 0.2 / 0.0000275, _LANDSAT),
    (1 / 0.275, 0.2 / 0.0000275, _LANDSAT),
)


def disagreement(
    labels: Sequence[Label], first: np.ndarray, second: np.ndarray, *, are_paired: bool
) -> str | None:
    """Say how the second sample (place, band) is stored differently from the first, or return None.

    If they `are_paired`, their rows are the same places.
    """
    for columns in _families(labels):
        one, other = (_usable(each[:, columns]) for each in (first, second))
        is_seen = ~np.isnan(one).all(axis=0) & ~np.isnan(other).all(axis=0)
        names = [
            labels[column] for column, is_kept in zip(columns, is_seen, strict=True) if is_kept
        ]
        one, other = one[:, is_seen], other[:, is_seen]
        known = [~np.isnan(each).any(axis=1) for each in (one, other)]
        is_paired = are_paired and (known[0] & known[1]).sum() >= FEWEST_PAIRS
        if is_paired:
            known = [known[0] & known[1]] * 2
        one = _thinned(one[known[0]])
        other = _thinned(other[known[1]])
        if not names or min(len(one), len(other)) < FEWEST_PAIRS:
            continue
        if cause := _cause(names[0].band, one, other, is_paired):
            column = int(np.argmin(np.median(np.abs(one), axis=0)))  # the darkest band
            typical = np.median(other[:, column]), np.median(one[:, column])
            return (
                f"{names[column]} is typically {typical[0]:.4g} against {typical[1]:.4g}. {cause}."
            )
    return None


def _families(labels: Sequence[Label]) -> Iterator[list[int]]:
    """Group the columns that are stored alike: a date's optical bands, its radar, and each other.

    Classes' shares, and means over the wider squares, are left out.
    """
    families: dict[tuple[str, str], list[int]] = {}
    for column, label in enumerate(labels):
        if label.category is None and label.multiple == 1:
            kind = "radar" if is_radar(label.band) else label.band
            kind = "optical" if _may_be_optical(label.band) else kind
            families.setdefault((kind, label.date), []).append(column)
    yield from families.values()


def _may_be_optical(band: str) -> bool:
    """Whether a band is named as an optical one, or has only a number."""
    return is_optical(band) or band.isdecimal()


def _usable(values: np.ndarray) -> np.ndarray:
    """Convert to float64, and blank any band known at under half as many places as the best."""
    counts = (~np.isnan(values)).sum(axis=0)
    return np.where(2 * counts >= counts.max(initial=0), values.astype(float), np.nan)


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[:: len(values) // _MOST_PLACES + 1]


def _cause(band: str, first: np.ndarray, second: np.ndarray, is_paired: bool) -> str | None:
    """Name the conversion that separates two samples of a family of bands, or return None.

    `band` is the name of any one of the family.
    """
    if is_radar(band):
        negative_shares = [np.mean(each < 0) for each in (first, second)]
        if min(negative_shares) == 0 and max(negative_shares) > 0.9:
            return "One seems to be in decibels, and the other not"
    if _may_be_optical(band) or is_paired:
        steps = _STEPS if _may_be_optical(band) else _STEPS[:1]  # An index may well move by 0.1.
        for step, note in steps:
            if any(_is_step(sign * step, first, second, is_paired) for sign in (1, -1)):
                return note
    if band.isdecimal() and is_paired and _is_reordered(first, second):
        return "Bands without names are matched by their order, which seems to differ"
    ratio = _size_ratio(first, second)
    if _may_be_optical(band) and ratio > _RESCALED:
        small, large = sorted((first, second), key=lambda each: np.abs(each).mean())
        undone = [((large - offset) / scale, note) for scale, offset, note in _SCALES]
        remaining = [
            (_size_ratio(small, each), note) for each, note in undone if np.median(each) > 0
        ]
        if remaining and min(remaining)[0] < _RESCALED:
            return min(remaining)[1]
    if is_paired and (stretch := _stretch(first, second)):
        return f"At the same places, one is {stretch:.3g} times as large as the other"
    is_sensor = first.shape[1] > 2 or is_radar(band)
    if ratio > (_GROSS if is_sensor else _GROSS**2):
        return f"One is {ratio:.3g} times as large as the other"
    return None


def _size_ratio(first: np.ndarray, second: np.ndarray) -> float:
    """Return the ratio, 1 or more, between the two samples' 90th percentiles in a typical band."""
    sizes = np.array([np.quantile(np.abs(each), 0.9, axis=0) for each in (first, second)])
    sizes = sizes[:, (sizes > 0).all(axis=0)]
    return float(np.exp(abs(np.median(np.log(sizes[1] / sizes[0]))))) if sizes.size else 1.0


def _is_step(step: float, first: np.ndarray, second: np.ndarray, is_paired: bool) -> bool:
    """Whether the second sample is much like the first with `step` added to every band."""
    size = max(np.median(np.abs(each)) for each in (first, second))
    if not 0.5 < size / abs(step) < 10:  # A step of 0.1 means something only in reflectance.
        return False
    as_given = _distance(first, second, is_paired)
    remaining = _distance(first, second - step, is_paired)
    if is_paired:
        # In one or two bands a harvest may look like a step, but it does not keep the pattern.
        is_harvest = first.shape[1] < 3 and (_correlations(first, second) < _KEPT_PATTERN).any()
        return remaining < _EXPLAINED * abs(step) and not is_harvest
    # Nearly all land has some dark places, such as forest or water, whatever else it has.
    floors = np.array([np.quantile(each, _DARKEST, axis=0) for each in (first, second)])
    dark = np.argsort(floors.sum(axis=0))[: max(first.shape[1] // 3, 1)]
    has_moved = abs(np.median((floors[1] - floors[0])[dark]) / step - 1) < _FLOOR_WITHIN
    is_telling = first.shape[1] > 2 or floors.min() < _DARK * abs(step)
    return bool(has_moved and is_telling and remaining < _BETTER * as_given)


def _correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return each band's correlation between paired samples. It is NaN where a band is constant."""
    one, other = (each - each.mean(axis=0) for each in (first, second))
    with np.errstate(divide="ignore", invalid="ignore"):
        return (one * other).mean(axis=0) / (one.std(axis=0) * other.std(axis=0))


def _distance(first: np.ndarray, second: np.ndarray, is_paired: bool) -> float:
    """Return how far apart two samples lie, as a root mean square over the bands, in their units.

    Paired samples are compared by their median difference. Otherwise each place is compared with
    the most similar one of the other sample, and only the best matches count: either may have kinds
    of land that the other lacks.
    """
    if is_paired:
        return float(np.sqrt(np.mean(np.median(second - first, axis=0) ** 2)))
    # Dark bands vary least with the land cover, so they count most.
    weights = 1 / np.maximum(first.var(axis=0), 1e-4 * np.mean(first**2) + 1e-30)
    squares = cdist(first, second, "sqeuclidean", w=weights / weights.sum())
    return float(np.sqrt(min(np.quantile(squares.min(axis), _ALIKE) for axis in (0, 1))))


def _is_reordered(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether the bands agree at the same places only when they are put in another order."""
    gaps = cdist(first.T, second.T, "cityblock")
    return bool(gaps.min(axis=1).sum() < 0.2 * np.trace(gaps))


def _stretch(first: np.ndarray, second: np.ndarray) -> float | None:
    """Return the factor, above 1, by which one paired sample is a multiple of the other, or None.

    Nearly every band must show it, in both its mean and its spread, and be well correlated.
    """
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = second.std(axis=0) / first.std(axis=0)
        levels = np.abs(second).mean(axis=0) / np.abs(first).mean(axis=0)
        ratio = float(np.median(ratios))
        is_scaled = (np.abs(ratios / ratio - 1) < 0.2) & (np.abs(levels / ratio - 1) < 0.2)
    if np.mean(is_scaled & (_correlations(first, second) > _CORRELATED)) < 0.8:
        return None
    return max(ratio, 1 / ratio) if max(ratio, 1 / ratio) > _STRETCHED else None
