"""Keeping what is not forest out of the profiles, and counting it where it lies in a footprint."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from xlidar.doubts import doubt
from xlidar.errors import InputError, Message, Option
from xlidar.kernels.compiler import kernel
from xlidar.lidar.binning import Footprints, Sensor, Tally
from xlidar.lidar.point_clouds.classes import (
    BRIDGE_DECK,
    COUNTED,
    DROPPED_GROUND,
    GROUND,
    ROOF,
    STRUCTURE,
    SYNTHETIC,
    SYNTHETIC_GROUND,
    UNKNOWN,
    ClassChoices,
    describe_class,
)
from xlidar.lidar.point_clouds.las_files import LasFile, Returns
from xlidar.lidar.point_clouds.samples import sample_of

NOT_FOREST = Message(
    "What is not forest is kept out of the canopy: {}. To count a class after all, list it in ",
    Option("keep_classes"),
    ".",
)
# Returns of unknown classes matter from this share of all the footprints' returns, or of any one's.
_UNKNOWN_OF_ALL, _UNKNOWN_OF_ONE, _LEAST_UNKNOWN = 0.01, 0.05, 5
_LAYER = 20.0  # metres under and over the ceiling, in which a canopy that goes through it shows
_UNDER_CEILING, _OVER_CEILING = 0.05, 0.002  # shares of the returns in those layers
_UNDER, _OVER = "under the ceiling", "over the ceiling"
# Fewer returns without ground are those of a pond, a thicket or a few pixels at the edge.
_GROUNDLESS_SHARE, _LEAST_GROUNDLESS = 0.05, 1_000


class Screen:
    """Sifts the returns of one pass. Heights outside `span`, in metres, are noise."""

    def __init__(self, tallies: list[Tally], span: tuple[float, float]) -> None:
        self._tallies = tallies
        self._floor, self._ceiling = span
        # By what they count: words for the user, an unknown class, or a layer at the ceiling.
        self._counters: dict[str | int, list[Tally]] = {}
        self._unknown_in: dict[int, LasFile] = {}
        self._too_high = f"returns over {self._ceiling:g} m above the ground"
        self._too_low = f"returns over {-self._floor:g} m below the ground"

    def by_class(self, batch: Returns, file: LasFile) -> Returns:
        """The batch without structures, and without synthetic returns other than ground."""
        roles = batch.roles
        special = (roles != COUNTED) & (roles != GROUND) & (roles != DROPPED_GROUND)
        if not special.any():
            return batch
        found = batch.select(special)
        is_synthetic = (found.roles == SYNTHETIC) | (found.roles == SYNTHETIC_GROUND)
        self._count("synthetic returns", found.points[is_synthetic])
        found = found.select(~is_synthetic)
        for number in np.unique(found.classes).tolist():
            own = found.select(found.classes == number)
            if own.roles[0] == UNKNOWN:
                self._count(number, own.points)
                self._unknown_in.setdefault(number, file)
            elif number not in file.choices.dropped:
                level = " that count as bare ground" if own.roles[0] == ROOF else ""
                self._count(f"returns of {describe_class(number)}{level}", own.points)
        left_out = (roles == STRUCTURE) | (roles == SYNTHETIC)
        return batch.select(~left_out) if left_out.any() else batch

    def by_height(self, points: np.ndarray) -> np.ndarray:
        """``(n, 4)`` points with heights, without birds, clouds and noise under the ground."""
        if not _any_outside(points, self._floor, self._ceiling - _LAYER):
            return points
        heights = points[:, 2]
        found = points[(heights > self._ceiling - _LAYER) | (heights < self._floor)]
        above = found[:, 2] - self._ceiling
        self._count(_UNDER, found[(above > -_LAYER) & (above <= 0)])
        self._count(_OVER, found[(above > 0) & (above <= _LAYER)])
        self._count(self._too_high, found[above > 0])
        self._count(self._too_low, found[found[:, 2] < self._floor])
        return points.compress(~((heights > self._ceiling) | (heights < self._floor)), axis=0)

    def report(self, files: list[LasFile]) -> None:
        """Once the tallies are filled: refuse what is in doubt, and remark on what was left out."""
        highest_first = sorted(files, key=lambda file: -file.z_range[1] * file.z_metres)
        for place, tally in enumerate(self._tallies):
            counts = {what: each[place].counts for what, each in self._counters.items()}
            unknown = {
                number: found
                for number in self._unknown_in
                if (found := counts.pop(number, np.zeros(1))).any()
            }
            if unknown and _is_enough(np.sum([*unknown.values()], axis=0), tally.counts):
                _doubt_classes(self._unknown_in[min(unknown)], unknown)
            for file in highest_first:  # one by one, or good tiles would hide a bad one
                near = tally.footprints.near(file.bounds)
                totals = Counter({what: int(each[near].sum()) for what, each in counts.items()})
                kept = int(tally.counts[near].sum())
                self._check_heights(file, totals, kept)
                if tally.footprints.lattice is not None:
                    _check_ground(file, int(tally.groundless[near].sum()), kept)
            for what in counts.keys() - {_UNDER, _OVER}:
                tally.remarks[NOT_FOREST, str(what)] += int(counts[what].sum())

    def _count(self, what: str | int, points: np.ndarray) -> None:
        if not len(points):
            return
        if what not in self._counters:
            self._counters[what] = [
                Tally(tally.footprints, Sensor(np.array([0.0, 1.0]), tally.sensor.radius))
                for tally in self._tallies
            ]
        for counter in self._counters[what]:
            counter.add(points * [1, 1, 0, 0])

    def _check_heights(self, file: LasFile, totals: Counter[str | int], kept: int) -> None:
        """Refuse if most returns would be noise, or if the canopy runs on through the ceiling."""
        noise = totals[self._too_high] + totals[self._too_low]
        runs_on = totals[_UNDER] > _UNDER_CEILING * kept and totals[_OVER] > _OVER_CEILING * kept
        if noise > kept or runs_on:
            doubt(
                "canopy-heights",
                f"In the footprints on {file.path}, {noise / (noise + kept):.1%} of the returns "
                f"lie outside {self._floor:g} to {self._ceiling:g} m above the ground, and do not "
                "look like noise. z may be elevation, or in another unit: if all files are in "
                "feet, pass ",
                Option("z_unit", "ft"),
                ".",
            )


def _check_ground(file: LasFile, groundless: int, kept: int) -> None:
    """Refuse to lose much of a file from a grid, where it would be mapped as the forest around."""
    if groundless >= _LEAST_GROUNDLESS and groundless > _GROUNDLESS_SHARE * (groundless + kept):
        doubt(
            "groundless",
            f"In the pixels on {file.path}, {groundless:,} returns have no ground beneath them "
            "(no ground return nearby, or no value in the terrain raster), so the map would "
            "ignore them. Classify the ground there, or pass a raster that covers them as ",
            Option("terrain"),
            ".",
        )


@kernel
def _any_outside(points: np.ndarray, low: float, high: float) -> bool:
    found = False
    for i in range(len(points)):
        found |= (points[i, 2] < low) | (points[i, 2] > high)
    return found


def _is_enough(unknown: np.ndarray, counts: np.ndarray) -> bool:
    """Whether so many returns of unknown classes, among each footprint's, change a profile."""
    in_one = (unknown >= _LEAST_UNKNOWN) & (unknown > _UNKNOWN_OF_ONE * counts)
    in_all = unknown.sum() >= _LEAST_UNKNOWN and unknown.sum() > _UNKNOWN_OF_ALL * counts.sum()
    return bool(in_all or in_one.any())


def check_sampled_classes(files: list[LasFile], area: Footprints) -> None:
    """Refuse, before any file is streamed, classes that the samples show to be in doubt."""
    for file in files:
        if sample_of(file).has_rough_decks and BRIDGE_DECK not in file.choices.dropped:
            raise InputError(
                Message(
                    f"Much of {file.path} is of class {BRIDGE_DECK}, but is too rough for bridge "
                    "decks. Older surveys gave that number to overlapping flight lines. ",
                    _ways_out(file.choices, [BRIDGE_DECK]),
                )
            )
    if not (suspects := [file for file in files if sample_of(file).unknown_classes]):
        return
    unknown, total = dict.fromkeys(files, 0.0), 0.0
    for file in files:
        for surface in sample_of(file).surfaces:
            inside = surface.select(surface.under([area]))
            unknown[file] += inside.unknown_counts.sum()
            total += inside.counts.sum()
    # A sample must show far more than would be refused once all is read.
    if sum(unknown.values()) > _UNKNOWN_OF_ONE * total + 4 * _LEAST_UNKNOWN:
        numbers = {number for file in suspects for number in sample_of(file).unknown_classes}
        _doubt_classes(max(suspects, key=unknown.__getitem__), numbers)


def _doubt_classes(file: LasFile, numbers: Iterable[int]) -> None:
    listed = sorted(numbers)
    doubt(
        "unknown-classes",
        f"{file.path} has enough returns of {' and '.join(map(describe_class, listed))} to change "
        "the profiles, and only its producer knows what they are. ",
        _ways_out(file.choices, listed),
    )


def _ways_out(choices: ClassChoices, numbers: list[int]) -> Message:
    return Message(
        "If they are not forest, pass ",
        Option("drop_classes", sorted({*choices.dropped, *numbers})),
        ". To count them as they lie, pass ",
        Option("keep_classes", sorted({*choices.kept, *numbers})),
        ".",
    )
