"""Keep what is not forest out of the profiles, and count it where it lies in a footprint.

As `read_las` streams its files, each batch of returns goes through a `Screen` twice: by class,
which removes wires, towers and synthetic (software-made) returns, and then by height, which removes
birds, cloud and noise. The rest goes on to the tallies, which are the running totals of each set of
footprints (plots, or the cells of a grid).

What was removed ends as a warning. If there is so much that the files seem to be misread, they are
refused by `doubt`, an error that the user can overrule with the option `accept`. The ceiling is the
greatest height that can be forest, and an unknown class is one that only its producer defines.
"""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from xlidar.doubts import doubt
from xlidar.errors import InputError, Message, Option
from xlidar.kernels.compiler import kernel
from xlidar.lidar.footprints import Footprints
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
from xlidar.lidar.tally import Sensor, Tally

NOT_FOREST = Message(
    "What is not forest is kept out of the canopy: {}. To count a class after all, list it in ",
    Option("keep_classes"),
    ".",
)
# Returns of unknown classes matter if they are more than these.
_UNKNOWN_OF_ALL = 0.01  # as a share of all the footprints' returns
_UNKNOWN_OF_ONE = 0.05  # as a share of any one footprint's returns
_LEAST_UNKNOWN = 5  # returns, in either case
_LAYER = 20.0  # metres under and over the ceiling, in which a canopy that goes through it shows
_UNDER_CEILING = 0.05  # the share of returns in the layer under it, for such a canopy
_OVER_CEILING = 0.002  # the share of returns in the layer over it, for such a canopy
_UNDER, _OVER = "under the ceiling", "over the ceiling"
# Fewer returns without ground are those of a pond, a thicket or a few pixels at the edge.
_GROUNDLESS_SHARE = 0.05  # of a file's returns on the grid
_LEAST_GROUNDLESS = 1_000  # returns


class Screen:
    """Sifts the returns of one pass over the files. Heights outside `height_range` are noise."""

    def __init__(self, tallies: list[Tally], height_range: tuple[float, float]) -> None:
        self._tallies = tallies
        self._floor, self._ceiling = height_range
        # A counter for each tally, by what is counted: the words for a warning, the number of an
        # unknown class, or a layer at the ceiling.
        self._counters: dict[str | int, list[Tally]] = {}
        self._unknown_in: dict[int, LasFile] = {}  # the first file to have each unknown class
        self._too_high = f"returns over {self._ceiling:g} m above the ground"
        self._too_low = f"returns over {-self._floor:g} m below the ground"

    def by_class(self, batch: Returns, file: LasFile) -> Returns:
        """Return the batch without structures, and without synthetic returns other than ground."""
        roles = batch.roles
        is_unusual = (roles != COUNTED) & (roles != GROUND) & (roles != DROPPED_GROUND)
        if not is_unusual.any():
            return batch
        unusual = batch.select(is_unusual)
        is_synthetic = (unusual.roles == SYNTHETIC) | (unusual.roles == SYNTHETIC_GROUND)
        self._count("synthetic returns", unusual.points[is_synthetic])
        unusual = unusual.select(~is_synthetic)
        for number in np.unique(unusual.classes).tolist():
            in_class = unusual.select(unusual.classes == number)
            if in_class.roles[0] == UNKNOWN:
                self._count(number, in_class.points)
                self._unknown_in.setdefault(number, file)
            elif number not in file.choices.dropped:
                suffix = " that count as bare ground" if in_class.roles[0] == ROOF else ""
                self._count(f"returns of {describe_class(number)}{suffix}", in_class.points)
        left_out = (roles == STRUCTURE) | (roles == SYNTHETIC)
        return batch.select(~left_out) if left_out.any() else batch

    def by_height(self, points: np.ndarray) -> np.ndarray:
        """Return points (n, 4), whose z is height, without birds, cloud and noise underground."""
        if not _any_outside(points, self._floor, self._ceiling - _LAYER):
            return points
        heights = points[:, 2]
        extreme = points[(heights > self._ceiling - _LAYER) | (heights < self._floor)]
        above = extreme[:, 2] - self._ceiling
        self._count(_UNDER, extreme[(above > -_LAYER) & (above <= 0)])
        self._count(_OVER, extreme[(above > 0) & (above <= _LAYER)])
        self._count(self._too_high, extreme[above > 0])
        self._count(self._too_low, extreme[extreme[:, 2] < self._floor])
        return points.compress(~((heights > self._ceiling) | (heights < self._floor)), axis=0)

    def report(self, files: list[LasFile]) -> None:
        """Once the tallies are filled: refuse what is in doubt, and remark on what was left out."""
        highest_first = sorted(files, key=lambda file: -file.z_range[1] * file.z_metres)
        for index, tally in enumerate(self._tallies):
            counts = {label: values[index].counts for label, values in self._counters.items()}
            unknown = {
                number: class_counts
                for number in self._unknown_in
                if (class_counts := counts.pop(number, np.zeros(1))).any()
            }
            if unknown and _is_enough(np.sum([*unknown.values()], axis=0), tally.counts):
                _doubt_classes(self._unknown_in[min(unknown)], unknown)
            for file in highest_first:  # one by one, or good tiles would hide a bad one
                near = tally.footprints.near(file.bounds)
                totals = Counter(
                    {label: int(values[near].sum()) for label, values in counts.items()}
                )
                kept = int(tally.counts[near].sum())
                self._check_heights(file, totals, kept)
                if tally.footprints.cell_layout is not None:
                    _check_ground(file, int(tally.groundless[near].sum()), kept)
            for label in counts.keys() - {_UNDER, _OVER}:
                tally.remarks[NOT_FOREST, str(label)] += int(counts[label].sum())

    def _count(self, label: str | int, points: np.ndarray) -> None:
        """Count, under `label`, those of the `points` that lie in each footprint."""
        if not len(points):
            return
        if label not in self._counters:
            self._counters[label] = [
                Tally(tally.footprints, Sensor(np.array([0.0, 1.0]), tally.sensor.radius))
                for tally in self._tallies
            ]
        for counter in self._counters[label]:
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
    """Whether the height of any point is below `low` or above `high`."""
    is_outside = False
    for i in range(len(points)):
        is_outside |= (points[i, 2] < low) | (points[i, 2] > high)
    return is_outside


def _is_enough(unknown: np.ndarray, counts: np.ndarray) -> bool:
    """Whether returns of unknown classes are enough to change a profile.

    `unknown` and `counts` are (footprint,): the numbers of those returns, and of all returns.
    """
    in_one = (unknown >= _LEAST_UNKNOWN) & (unknown > _UNKNOWN_OF_ONE * counts)
    in_all = unknown.sum() >= _LEAST_UNKNOWN and unknown.sum() > _UNKNOWN_OF_ALL * counts.sum()
    return bool(in_all or in_one.any())


def check_sampled_classes(files: list[LasFile], footprints: Footprints) -> None:
    """Refuse, before any file is streamed, classes that the samples show to be in doubt."""
    for file in files:
        if sample_of(file).has_rough_decks and BRIDGE_DECK not in file.choices.dropped:
            raise InputError(
                Message(
                    f"Much of {file.path} is of class {BRIDGE_DECK}, but is too rough for bridge "
                    "decks. Older surveys gave that number to overlapping flight lines. ",
                    _class_advice(file.choices, [BRIDGE_DECK]),
                )
            )
    if not (suspects := [file for file in files if sample_of(file).unknown_classes]):
        return
    unknown = dict.fromkeys(files, 0.0)
    total = 0.0
    for file in files:
        for surface in sample_of(file).surfaces:
            inside = surface.select(surface.under([footprints]))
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
        _class_advice(file.choices, listed),
    )


def _class_advice(choices: ClassChoices, numbers: list[int]) -> Message:
    """Word the advice to list these class `numbers` in `drop_classes` or in `keep_classes`."""
    return Message(
        "If they are not forest, pass ",
        Option("drop_classes", sorted({*choices.dropped, *numbers})),
        ". To count them as they lie, pass ",
        Option("keep_classes", sorted({*choices.kept, *numbers})),
        ".",
    )
