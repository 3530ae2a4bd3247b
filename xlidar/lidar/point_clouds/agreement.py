"""Check that point clouds which overlap or touch are one survey: one date, datum and unit.

`read_las` would otherwise mix them in one profile, or take one's ground for the other's. What goes
in is pairs of `FlightSurface`s. Each summarises one flight in one file, by the count, the highest z
and the ground's z in cells of 5 m. A block is three cells by three, and a seam is where two files
meet. `footprint_sets` are the plots or grid cells that are being read.

Files that disagree are refused by `doubt`, an error that the user can overrule with the option
`accept`. The checks are made twice: on samples, before any file is streamed, and on all the returns
as soon as both files have been read.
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
from xlidar.lidar.footprints import Footprints
from xlidar.lidar.point_clouds.las_files import LasFile, Returns
from xlidar.lidar.point_clouds.samples import DAY, YEARS_APART
from xlidar.lidar.point_clouds.surfaces import CELL, FlightSurface, SurfaceBuilder

SEAM_WIDTH = 2 * CELL  # metres. Files that come this close are neighbours
_GPS_ZERO = datetime(2011, 9, 14)  # the date from which adjusted standard GPS time counts
# Seconds. Flight lines this close in time are one survey, even if a stand was felled meanwhile.
_CAMPAIGN = 90 * DAY
# Neighbouring surveys may overlap by this share of a tile. Only a larger overlap is judged by date.
_MARGIN_SHARE = 1 / 3
_LEAST_CELLS = 9  # on which a finding rests
_GROUND_TOLERANCE = 1.0  # metres between two files' ground at one place
_STEEPEST = 2.0  # rise over run, which no ground keeps up all along a seam
_LEAST_RETURNS = 8  # for a cell's highest to be near its top
_GROWTH = 1.5  # metres between two canopies all over, beyond which they differ
_FELLING = 5.0  # metres between two canopies in one block, beyond which it has changed
# Metres, divided by the number of blocks and added to `_GROWTH`. Oblique flight lines see different
# crowns in a small area.
_OCCLUSION = 80.0
_THINNED_SHARE = 0.1  # of the blocks may have changed, if they are scattered
_RATIO_TOLERANCE = 1.2  # the factor by which a ratio of z may miss that of feet to metres
_ONE_SURVEY = " Read one survey at a time."


class Neighbours:
    """A spatial index of the files' bounds, which finds the files near any one of them."""

    def __init__(self, files: list[LasFile]) -> None:
        shapely = extras.require("shapely", extra="las")
        self._files = files
        self._tree = shapely.STRtree([shapely.box(*file.bounds) for file in files])

    def of(self, file: LasFile, margin: float) -> list[LasFile]:
        """The other files whose bounds come within `margin` of its own, in their order."""
        shapely = extras.require("shapely", extra="las")
        box = shapely.box(*np.add(file.bounds, [-margin, -margin, margin, margin]))
        near = (self._files[number] for number in np.sort(self._tree.query(box)))
        return [other for other in near if other.path != file.path]


def compare_while_streaming(
    files: list[LasFile], returns: Iterable[Iterator[Returns]], footprint_sets: list[Footprints]
) -> Iterator[Iterator[Returns]]:
    """Pass on each file's batches of returns unchanged, and check the file once it has been read.

    Its flights are compared with each other, and with those of the neighbours that were read before
    it. A file's surfaces are forgotten once all its neighbours have been read.
    """
    neighbours = Neighbours(files)
    unread = {file.path for file in files}
    surfaces: dict[LasFile, list[FlightSurface]] = {}

    def batches(file: LasFile, file_batches: Iterator[Returns]) -> Iterator[Returns]:
        near = neighbours.of(file, SEAM_WIDTH)
        builder = SurfaceBuilder(file, np.inf if len(file.dates) > 1 else _border_width(file, near))
        for batch in file_batches:
            if near or len(file.dates) > 1:
                builder.add(batch)
            yield batch
        unread.remove(file.path)
        surfaces[file] = builder.surfaces()
        earlier = [other for other in near if other in surfaces]
        others = [surface for other in earlier for surface in surfaces[other]]
        for first, second in [*combinations(surfaces[file], 2), *product(others, surfaces[file])]:
            check_pair(first, second, footprint_sets, complete=True)
        for finished in [*earlier, file]:
            if not any(other.path in unread for other in neighbours.of(finished, SEAM_WIDTH)):
                del surfaces[finished]

    return map(batches, files, returns)


def _border_width(file: LasFile, neighbours: list[LasFile]) -> float:
    """How many metres into a file, from its edges, returns may be near those of its neighbours."""
    bounds = np.array(file.bounds)
    others = np.reshape([other.bounds for other in neighbours], (-1, 4))
    from_each_side = np.hstack([others[:, 2:] - bounds[:2], bounds[2:] - others[:, :2]])
    return float(from_each_side.min(axis=1).max(initial=0)) + 2 * SEAM_WIDTH


def check_pair(
    first: FlightSurface, second: FlightSurface, footprint_sets: list[Footprints], *, complete: bool
) -> None:
    """Refuse two flights that disagree where it bears on any of the `footprint_sets`.

    Canopies and steps at a seam are judged only if the surfaces are `complete`, not samples.
    """
    check_units(first, second)
    if not _check_overlap(first, second, footprint_sets, complete) and complete:
        _check_seam(first, second, footprint_sets)


def _check_overlap(
    first: FlightSurface, second: FlightSurface, footprint_sets: list[Footprints], complete: bool
) -> bool:
    """Compare two flights on any ground that they share, and return whether they share any.

    Shared ground is whole blocks with returns of both, which files that merely touch never have.
    """
    bounds = np.array([first.file.bounds, second.file.bounds])
    shared_sides = bounds[:, 2:].min(axis=0) - bounds[:, :2].max(axis=0)
    if shared_sides.min() < CELL:
        return False
    _, in_first, in_second = np.intersect1d(first.keys, second.keys, True, return_indices=True)
    first, second = first.select(in_first), second.select(in_second)
    if not len(blocks := first.whole_blocks()):
        return False
    inside = np.unique(blocks)
    finding = _ground_difference(first.select(inside), second.select(inside))
    smaller_area = (bounds[:, 2:] - bounds[:, :2]).prod(axis=1).min()
    if shared_sides.prod() > _MARGIN_SHARE * smaller_area:
        finding = finding or _year_difference(first, second)
    if complete and not finding:
        finding = _canopy_difference(first, second, blocks)
    if finding and first.select(inside).under(footprint_sets, CELL).any():
        doubt("surveys-disagree", f"{_names(first, second)} overlap on the same ground, ", finding)
    return True


def _ground_difference(first: FlightSurface, second: FlightSurface) -> str | None:
    """Describe an offset between two flights' ground in the same cells, or return None."""
    differences = first.ground - second.ground
    differences = differences[~np.isnan(differences)]
    if differences.size < _LEAST_CELLS // 2:
        return None
    offset = np.median(differences)
    chance = (
        6 * np.median(np.abs(differences - offset)) / np.sqrt(differences.size)
    )  # three standard errors
    if abs(offset) <= _GROUND_TOLERANCE + chance:
        return None
    return (
        f"but their ground returns lie {abs(offset):.1f} m apart. One may be a normalised copy of "
        "the other's elevations, or be in another vertical datum. Leave one out."
    )


def _time_apart(first: FlightSurface, second: FlightSurface) -> float:
    """The seconds between two flights, or NaN where a date is unknown."""
    return np.nan if first.date is None or second.date is None else abs(first.date - second.date)


def _year_difference(first: FlightSurface, second: FlightSurface) -> str | None:
    """Describe two flights as being of different years, or return None if they may not be."""
    if not _time_apart(first, second) > YEARS_APART:
        return None
    dates = (_GPS_ZERO + timedelta(seconds=flight.date or 0) for flight in (first, second))
    months = " and ".join(f"{date:%Y-%m}" for date in dates)
    return f"but by their GPS times were flown in different years: {months}.{_ONE_SURVEY}"


def _canopy_difference(
    first: FlightSurface, second: FlightSurface, blocks: np.ndarray
) -> str | None:
    """Describe how two flights' tops differ in the same cells, or return None if they agree.

    They differ by an offset all over, or by much in some of the `blocks` (block, 9).
    """
    for ground, trees in (first, second), (second, first):
        if (ground.ground_counts >= ground.counts).all() and not trees.ground_counts.any():
            return None  # The ground was delivered in a file of its own.
    is_filled = np.minimum(first.counts, second.counts) >= _LEAST_RETURNS
    blocks = blocks[is_filled[blocks].all(axis=1)]
    if not len(blocks):
        return None
    differences = np.median((first.tops - second.tops)[blocks], axis=1)
    # The denser flight comes nearer the tips of the trees: about a metre for each factor of e.
    log_density_ratio = np.log(first.counts[blocks].sum(axis=1) / second.counts[blocks].sum(axis=1))
    differences = differences - differences.clip(
        np.minimum(log_density_ratio, 0), np.maximum(log_density_ratio, 0)
    )
    changed = np.abs(differences) > _FELLING
    felled = first.select(blocks[changed, 4]).whole_blocks()  # 4 is a block's middle cell
    overall = abs(np.median(differences))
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


def _check_seam(
    first: FlightSurface, second: FlightSurface, footprint_sets: list[Footprints]
) -> None:
    """Refuse a step in the ground all along a seam, if heights are to be found across it."""
    if not (first.file.holds_elevations and second.file.holds_elevations):
        return
    first, second = _ground_beside(first, second.file), _ground_beside(second, first.file)
    if min(len(first.keys), len(second.keys)) < _LEAST_CELLS:
        return
    in_first, in_second, distance = _facing_cells(first, second)
    step = abs(np.median(first.ground[in_first] - second.ground[in_second]))
    if step > _STEEPEST * distance and first.select(in_first).under(footprint_sets, CELL).any():
        doubt(
            "surveys-disagree",
            f"{_names(first, second)} disagree where they meet: the ground steps by {step:.0f} m. "
            f"Their elevations may be in different vertical datums.{_ONE_SURVEY}",
        )


def _ground_beside(surface: FlightSurface, other: LasFile) -> FlightSurface:
    """Select the cells that lie beside the `other` file and have ground returns."""
    surface = surface.near(other.bounds, SEAM_WIDTH)
    return surface.select(surface.ground_counts > 0)


def _facing_cells(
    first: FlightSurface, second: FlightSurface
) -> tuple[np.ndarray, np.ndarray, float]:
    """Pair the cells that face each other across a seam.

    Returns their indices in `first` and in `second`, and the typical metres between a pair.
    """
    distances, nearest = KDTree(second.centres).query(first.centres)
    enough = np.sort(distances)[:_LEAST_CELLS][-1]
    in_first = np.flatnonzero(distances <= max(enough, CELL))
    return in_first, nearest[in_first], max(float(np.median(distances[in_first])), CELL)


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
    """Whether most values of `high` are those of `low`, converted from metres to feet."""
    in_feet = FEET_IN_A_METRE * low
    is_close = (high < in_feet * _RATIO_TOLERANCE) & (high > in_feet / _RATIO_TOLERANCE)
    return bool(is_close.mean() > 0.5)


def _ground_in_feet(low: FlightSurface, high: FlightSurface) -> bool:
    """Whether the ground of `high` is that of `low` in feet, by a step too steep to be real."""
    low, high = (each.select(each.ground_counts > 0) for each in (low, high))
    if min(len(low.keys), len(high.keys)) < _LEAST_CELLS:
        return False
    in_low, in_high, distance = _facing_cells(low, high)
    lows, highs = low.ground[in_low], high.ground[in_high]
    return bool(np.median(highs - lows) > _STEEPEST * distance) and _is_in_feet(lows, highs)


def _canopy_in_feet(low: FlightSurface, high: FlightSurface) -> bool:
    """Whether the canopy of `high` is that of `low` in feet, along their seam.

    A tall stand may meet a short one there, but their tops would not also be correlated along it.
    """
    in_low, in_high, distance = _facing_cells(low, high)
    if distance > SEAM_WIDTH or len(in_low) < 2 * _LEAST_CELLS:
        return False
    lows, highs = _tops_around(low, in_low), _tops_around(high, in_high)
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
