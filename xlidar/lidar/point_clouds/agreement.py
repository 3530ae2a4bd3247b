"""Whether files that overlap or touch are one survey: of one date, in one datum and one unit.

The same checks are made twice: on samples, before any file is streamed, and on all the returns as
soon as both files have been read.
"""

from collections.abc import Iterable, Iterator
from datetime import datetime, timedelta
from itertools import combinations, product

import numpy as np
from scipy.spatial import KDTree

from xlidar import extras
from xlidar.doubts import doubt
from xlidar.errors import Message, Option
from xlidar.geo.crs import FEET_IN_A_METRE
from xlidar.lidar.binning import Footprints
from xlidar.lidar.point_clouds.las_files import LasFile, Returns
from xlidar.lidar.point_clouds.samples import DAY, YEARS_APART
from xlidar.lidar.point_clouds.surfaces import CELL, FlightSurface, SurfaceBuilder

SEAM = 2 * CELL  # metres. Files that come this close are neighbours
_GPS_ZERO = datetime(2011, 9, 14)  # of adjusted standard time
_CAMPAIGN = 90 * DAY  # Flight lines within it are one survey, though a stand was felled meanwhile.
# Neighbouring surveys overlap by a margin, up to this share of a tile. Its canopies judge it.
_MARGIN_SHARE = 1 / 3
_LEAST_CELLS = 9  # on which a finding rests
_GROUND_TOLERANCE = 1.0  # metres between two files' ground at one place
_STEEPEST = 2.0  # rise over run, which no ground keeps up all along a seam
_LEAST_RETURNS = 8  # for a cell's highest to be near its top
_GROWTH, _FELLING = 1.5, 5.0  # metres between two canopies: all over, and in a block of cells
_OCCLUSION = 80.0  # metres times blocks. Oblique flight lines see different crowns in a small area
_THINNED_SHARE = 0.1  # of the blocks, if those that differ are scattered
_RATIO_TOLERANCE = 1.2
_ONE_SURVEY = " Read one survey at a time."


class Neighbours:
    """Finds the files near any one."""

    def __init__(self, files: list[LasFile]) -> None:
        shapely = extras.require("shapely", extra="las")
        self._files = files
        self._tree = shapely.STRtree([shapely.box(*file.bounds) for file in files])

    def of(self, file: LasFile, margin: float) -> list[LasFile]:
        """The other files whose bounds come within `margin` of its own, in their order."""
        shapely = extras.require("shapely", extra="las")
        box = shapely.box(*np.add(file.bounds, [-margin, -margin, margin, margin]))
        found = (self._files[number] for number in np.sort(self._tree.query(box)))
        return [other for other in found if other.path != file.path]


def compared(
    files: list[LasFile], returns: Iterable[Iterator[Returns]], wanted: list[Footprints]
) -> Iterator[Iterator[Returns]]:
    """Pass on each file's batches, and compare it with its earlier neighbours once it is read."""
    neighbours = Neighbours(files)
    unread = {file.path for file in files}
    kept: dict[LasFile, list[FlightSurface]] = {}

    def batches(file: LasFile, own: Iterator[Returns]) -> Iterator[Returns]:
        near = neighbours.of(file, SEAM)
        builder = SurfaceBuilder(file, np.inf if len(file.dates) > 1 else _depth(file, near))
        for batch in own:
            if near or len(file.dates) > 1:
                builder.add(batch)
            yield batch
        unread.remove(file.path)
        kept[file] = builder.surfaces()
        earlier = [other for other in near if other in kept]
        others = [surface for other in earlier for surface in kept[other]]
        for first, second in [*combinations(kept[file], 2), *product(others, kept[file])]:
            check_pair(first, second, wanted, complete=True)
        for each in [*earlier, file]:
            if not any(other.path in unread for other in neighbours.of(each, SEAM)):
                del kept[each]

    return map(batches, files, returns)


def _depth(file: LasFile, neighbours: list[LasFile]) -> float:
    """The metres inside a file's bounds beyond which its returns are far from its neighbours'."""
    own, others = np.array(file.bounds), np.reshape([each.bounds for each in neighbours], (-1, 4))
    from_each_side = np.hstack([others[:, 2:] - own[:2], own[2:] - others[:, :2]])
    return float(from_each_side.min(axis=1).max(initial=0)) + 2 * SEAM


def check_pair(
    first: FlightSurface, second: FlightSurface, wanted: list[Footprints], *, complete: bool
) -> None:
    """Refuse two flights that disagree where it bears on the `wanted` footprints.

    Canopies and steps at a seam are judged only if the surfaces are `complete`, not samples.
    """
    check_units(first, second)
    if not _check_overlap(first, second, wanted, complete) and complete:
        _check_seam(first, second, wanted)


def _check_overlap(
    first: FlightSurface, second: FlightSurface, wanted: list[Footprints], complete: bool
) -> bool:
    """Compare two flights on any ground that they share, and tell whether they share any.

    That is squares of three cells by three with returns of both, which no mere seam gives.
    """
    bounds = np.array([first.file.bounds, second.file.bounds])
    shared_sides = bounds[:, 2:].min(axis=0) - bounds[:, :2].max(axis=0)
    if shared_sides.min() < CELL:
        return False
    _, mine, theirs = np.intersect1d(first.keys, second.keys, True, return_indices=True)
    first, second = first.select(mine), second.select(theirs)
    if not len(blocks := first.whole_blocks()):
        return False
    inside = np.unique(blocks)
    finding = _other_ground(first.select(inside), second.select(inside))
    smaller_area = (bounds[:, 2:] - bounds[:, :2]).prod(axis=1).min()
    if shared_sides.prod() > _MARGIN_SHARE * smaller_area:
        finding = finding or _other_year(first, second)
    if complete and not finding:
        finding = _other_canopy(first, second, blocks)
    if finding and first.select(inside).under(wanted, CELL).any():
        doubt("surveys-disagree", f"{_names(first, second)} overlap on the same ground, ", finding)
    return True


def _other_ground(first: FlightSurface, second: FlightSurface) -> str | None:
    gaps = first.ground - second.ground
    gaps = gaps[~np.isnan(gaps)]
    if gaps.size < _LEAST_CELLS // 2:
        return None
    gap = np.median(gaps)
    chance = 6 * np.median(np.abs(gaps - gap)) / np.sqrt(gaps.size)  # three standard errors
    if abs(gap) <= _GROUND_TOLERANCE + chance:
        return None
    return (
        f"but their ground returns lie {abs(gap):.1f} m apart. One may be a normalised copy of "
        "the other's elevations, or be in another vertical datum. Leave one out."
    )


def _time_apart(first: FlightSurface, second: FlightSurface) -> float:
    """In seconds, or NaN where that is unknown."""
    return np.nan if first.date is None or second.date is None else abs(first.date - second.date)


def _other_year(first: FlightSurface, second: FlightSurface) -> str | None:
    if not _time_apart(first, second) > YEARS_APART:
        return None
    dates = (_GPS_ZERO + timedelta(seconds=each.date or 0) for each in (first, second))
    months = " and ".join(f"{date:%Y-%m}" for date in dates)
    return f"but by their GPS times were flown in different years: {months}.{_ONE_SURVEY}"


def _other_canopy(first: FlightSurface, second: FlightSurface, blocks: np.ndarray) -> str | None:
    """Whether the tops of the same cells differ: all over, or much in some of the `blocks`."""
    for ground, trees in (first, second), (second, first):
        if (ground.ground_counts >= ground.counts).all() and not trees.ground_counts.any():
            return None  # The ground was delivered in a file of its own.
    is_filled = np.minimum(first.counts, second.counts) >= _LEAST_RETURNS
    blocks = blocks[is_filled[blocks].all(axis=1)]
    if not len(blocks):
        return None
    gaps = np.median((first.tops - second.tops)[blocks], axis=1)
    # The denser flight comes nearer the tips of the trees: about a metre for each factor of e.
    denser = np.log(first.counts[blocks].sum(axis=1) / second.counts[blocks].sum(axis=1))
    gaps = gaps - gaps.clip(np.minimum(denser, 0), np.maximum(denser, 0))
    changed = np.abs(gaps) > _FELLING
    felled = first.select(blocks[changed, 4]).whole_blocks()  # 4 is a block's middle cell
    overall = abs(np.median(gaps))
    if overall > _GROWTH + _OCCLUSION / len(blocks):
        where = f"{overall:.1f} m all over"
    elif _time_apart(first, second) <= _CAMPAIGN:
        return None
    elif len(felled) > 2 or changed.sum() > 2 * _LEAST_CELLS + _THINNED_SHARE * len(blocks):
        where = f"over {_FELLING:g} m on {changed.mean():.0%} of it"
    else:
        return None
    return (
        f"but their canopies differ by {where}, as those of different years do, or those of "
        f"elevations and normalised heights.{_ONE_SURVEY}"
    )


def _check_seam(first: FlightSurface, second: FlightSurface, wanted: list[Footprints]) -> None:
    """Refuse a step in the ground all along a seam, if heights are to be found across it."""
    if not (first.file.holds_elevations and second.file.holds_elevations):
        return
    first, second = _grounded(first, second.file), _grounded(second, first.file)
    if min(len(first.keys), len(second.keys)) < _LEAST_CELLS:
        return
    mine, theirs, distance = _facing(first, second)
    step = abs(np.median(first.ground[mine] - second.ground[theirs]))
    if step > _STEEPEST * distance and first.select(mine).under(wanted, CELL).any():
        doubt(
            "surveys-disagree",
            f"{_names(first, second)} disagree where they meet: the ground steps by {step:.0f} m. "
            f"Their elevations may be in different vertical datums.{_ONE_SURVEY}",
        )


def _grounded(surface: FlightSurface, other: LasFile) -> FlightSurface:
    """The cells beside the `other` file that have ground returns."""
    surface = surface.near(other.bounds, SEAM)
    return surface.select(surface.ground_counts > 0)


def _facing(first: FlightSurface, second: FlightSurface) -> tuple[np.ndarray, np.ndarray, float]:
    """The cells of each that are nearest to the other's, in pairs, and the metres between them."""
    distances, nearest = KDTree(second.centres).query(first.centres)
    enough = np.sort(distances)[:_LEAST_CELLS][-1]
    mine = np.flatnonzero(distances <= max(enough, CELL))
    return mine, nearest[mine], max(float(np.median(distances[mine])), CELL)


def may_differ_in_unit(first: float, second: float) -> bool:
    """Whether one z, of two that should be alike, is over twice the other."""
    low, high = sorted([first, second])
    return high > 2 * low > 0


def check_units(first: FlightSurface, second: FlightSurface) -> None:
    """Refuse neighbours of which one has, where they meet, the other's z times the feet in a metre.

    That spoils all of one file, however far from the seam the footprints are.
    """
    if min(len(first.keys), len(second.keys)) < _LEAST_CELLS:
        return
    if not may_differ_in_unit(first.high, second.high):
        return
    low, high = sorted([first, second], key=lambda surface: surface.high)
    if _ground_in_feet(low, high) or _canopy_in_feet(low, high):
        doubt(
            "surveys-disagree",
            f"{_names(high, low)} disagree in their vertical unit: where they meet, z in the first "
            f"is {FEET_IN_A_METRE:.1f} times that in the second, as feet are to metres. ",
            Message("Correct their headers, or read them apart, each with its ", Option("z_unit")),
            ".",
        )


def _is_in_feet(low: np.ndarray, high: np.ndarray) -> bool:
    """Whether most of `high` are `low` in feet."""
    is_close = (high < FEET_IN_A_METRE * low * _RATIO_TOLERANCE) & (
        high > FEET_IN_A_METRE * low / _RATIO_TOLERANCE
    )
    return bool(is_close.mean() > 0.5)


def _ground_in_feet(low: FlightSurface, high: FlightSurface) -> bool:
    low, high = (each.select(each.ground_counts > 0) for each in (low, high))
    if min(len(low.keys), len(high.keys)) < _LEAST_CELLS:
        return False
    mine, theirs, distance = _facing(low, high)
    lows, highs = low.ground[mine], high.ground[theirs]
    return bool(np.median(highs - lows) > _STEEPEST * distance) and _is_in_feet(lows, highs)


def _canopy_in_feet(low: FlightSurface, high: FlightSurface) -> bool:
    """Two stands may meet at a seam. But they do not also rise and fall together along it."""
    mine, theirs, distance = _facing(low, high)
    if distance > SEAM or len(mine) < 2 * _LEAST_CELLS:
        return False
    lows, highs = _tops_around(low, mine), _tops_around(high, theirs)
    if not (_is_in_feet(lows, highs) and np.ptp(lows) and np.ptp(highs)):
        return False
    return bool(np.median(lows) > _FELLING and np.corrcoef(lows, highs)[0, 1] > 0.6)


def _tops_around(surface: FlightSurface, cells: np.ndarray) -> np.ndarray:
    """The highest z in the few cells nearest to each of `cells`."""
    centres = surface.centres
    _, nearest = KDTree(centres).query(centres[cells], k=_LEAST_CELLS)
    return surface.tops[nearest].max(axis=1)


def _names(first: FlightSurface, second: FlightSurface) -> str:
    if first.file.path == second.file.path:
        return f"Two flights in {first.file.path}"
    return f"{first.file.path} and {second.file.path}"
