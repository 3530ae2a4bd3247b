"""A set of files and what their z means: from footprints to their tally.

z is a height already, or an elevation over the cloud's own ground returns or a terrain raster.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, product
from typing import Any

import numpy as np
import pyproj

from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.crs import Z_UNITS, metres_per_unit, usual_z_unit, vertical_unit
from xlidar.geo.rasters import Raster, as_raster
from xlidar.io.binning import Footprints, Sensor, Tally, may_hold
from xlidar.io.las.duplicates import distinct_returns
from xlidar.io.las.ground import GROUND_REACH, heights_above_ground
from xlidar.io.las.las_files import DOUBTFUL, SLACK, LasFile, Returns, check_complete
from xlidar.io.sites_and_cells import transformer
from xlidar.threads import made_ahead

# Among heights, ground returns lie within _LEVEL metres of zero on average. A sample may stray
# further by chance, so it decides the question only beyond _SURELY_RAISED.
_LEVEL, _SURELY_RAISED = 0.25, 1.0
_SAMPLE_FILES, _SAMPLE_POINTS, _SEARCH_POINTS = 5, 20_000, 50_000_000
_TERRAIN_TOLERANCE = 2.0  # metres between the raster and the typical ground return
_FEW_RETURNS = 5
_SPARSE = Message(
    f"There are fewer than {_FEW_RETURNS} returns in {{}}, so their profiles are mostly "
    "chance. Pass ",
    Option("min_returns"),
    " to leave such footprints without a profile.",
)
_NOT_FOREST = Message(
    "The profiles count as forest {}. If they are not vegetation or ground, leave them out with ",
    Option("drop_classes"),
    ".",
)
REMARKS = _SPARSE, _NOT_FOREST  # what a tally may have to say
_REMEDY = Message(
    "Pass ",
    Option("terrain"),
    " (a raster of the ground's elevation), classify the ground as class 2, or pass "
    "normalize=False if z is height above ground already.",
)


@dataclass(frozen=True)
class Survey:
    """Everything that is needed to measure any footprints. Dask holds one for a whole grid."""

    files: list[LasFile]
    sensor: Sensor
    normalize: bool | None  # None: z looks like height, until the ground returns say otherwise
    terrain: Raster | None = None
    terrain_unit: float = 1.0  # the metres in one unit of its values

    @property
    def frame(self) -> pyproj.CRS | None:
        """The CRS in which footprints are given."""
        return self.files[0].frame

    def __call__(self, footprints: Footprints) -> Tally:
        """Stream the files that `footprints` touch."""
        return self.fill([Tally(footprints, self.sensor)])[0]

    def files_for(self, footprints: Footprints) -> list[LasFile]:
        """Those that bear on `footprints`."""
        from_ground = self.normalize and not self.terrain
        return touched(self.files, footprints, GROUND_REACH if from_ground else 0)

    def reads_as(self, other: "Survey") -> bool:
        """Whether a survey of the same files, for other footprints, gives the same points."""
        same_z = (self.normalize, self.terrain_unit) == (other.normalize, other.terrain_unit)
        return same_z and transformer(self.frame, other.frame) is None

    def fill(self, tallies: list[Tally]) -> list[Tally]:
        """What empty `tallies` become, in one pass over the files."""
        wanted = [tally.footprints for tally in tallies]
        needs = [{file.path for file in self.files_for(each)} for each in wanted]
        files = [file for file in self.files if any(file.path in each for each in needs)]
        pairs = zip(distinct_returns(files), files, strict=True)
        excess = dict.fromkeys((file.path for file in files), 0.0)
        returns = (_noting_classes(*pair, tallies) for pair in pairs)

        def heights() -> Iterator[np.ndarray]:
            if self.normalize and not self.terrain:
                intensity = any(tally.sensor.intensity for tally in tallies)
                yield from heights_above_ground(files, returns, wanted, intensity=intensity)
                return
            for batches, file in zip(returns, files, strict=True):
                for batch in batches:
                    if self.terrain:
                        yield self.above_terrain(
                            batch.points.compress(may_hold(wanted, batch.points), axis=0)
                        )
                    else:
                        excess[file.path] += _ground_beyond(_LEVEL, batch)
                        yield batch.points

        for points in made_ahead(heights(), count=2):
            for tally in tallies:
                tally.add(points)
        for number, tally in enumerate(tallies):
            if self.normalize is None and math.fsum(map(excess.__getitem__, needs[number])) > 0:
                tallies[number] = replace(self, sensor=tally.sensor, normalize=True)(
                    tally.footprints
                )
            elif tally.sensor.min_returns == 1:
                few = (tally.counts > 0) & (tally.counts < _FEW_RETURNS)
                tally.remarks[_SPARSE, "footprints"] = int(few.sum())
        return tallies

    def above_terrain(self, points: np.ndarray) -> np.ndarray:
        """``(n, 4)`` points with heights in place of elevations; NaN off the raster."""
        assert self.terrain is not None
        x, y = points[:, :2].T / metres_per_unit(self.frame)
        if len(points) and (projection := transformer(self.frame, self.terrain.crs)) is not None:
            x, y = projection.transform(x, y)
        ground, _ = self.terrain.sample(self.terrain.position(x, y))
        heights = points.copy()
        heights[:, 2] = np.round(points[:, 2] - ground * self.terrain_unit, 4)
        return heights


def _noting_classes(
    batches: Iterator[Returns], file: LasFile, tallies: list[Tally]
) -> Iterator[Returns]:
    """Pass on a file's batches, and remark on the doubtful returns that lie in a footprint."""
    by_class: dict[tuple[int, Tally], Tally] = {}
    for batch in batches:
        for number, tally in product(
            np.unique(batch.classes[batch.roles == DOUBTFUL]).tolist(), tallies
        ):
            if (number, tally) not in by_class:
                counter = Sensor(np.array([0.0, 1.0]), tally.sensor.radius)
                by_class[number, tally] = Tally(tally.footprints, counter)
            by_class[number, tally].add(batch.points.compress(batch.classes == number, axis=0))
        yield batch
    for (number, tally), found in by_class.items():
        what = f"returns of {file.describe_class(number)}"
        tally.remarks[_NOT_FOREST, what] += int(found.counts.sum())


def touched(files: list[LasFile], footprints: Footprints, margin: float = 0.0) -> list[LasFile]:
    """The files that may have points within `margin` of a footprint."""
    return [file for file in files if footprints.near(file.bounds, margin + SLACK).size]


def prepare_survey(
    files: list[LasFile], area: Footprints, sensor: Sensor, terrain: Any, normalize: bool | None
) -> Survey:
    """Check the files that `area` touches, and find out from a sample what their z means."""
    used, around = touched(files, area), touched(files, area, GROUND_REACH)
    for file in used:
        check_complete(file.path)
    sample = _sample(used)
    if sensor.intensity and len(sample.points) and sample.points[:, 3].max() == 0:
        raise InputError(
            f"{used[0].path} records no intensity: it is all zero. Leave out intensity=True."
        )
    if terrain is not None:
        return _over_terrain(used, sensor, as_raster("terrain", terrain), sample)
    if normalize is not False and _holds_elevations(sample, around, insist=bool(normalize)):
        normalize = True
    return Survey(around, sensor, normalize)


def _sample(files: list[LasFile]) -> Returns:
    """The first returns of a few files, the lowest and the highest among them."""
    ranked = sorted(files, key=lambda file: file.lowest * file.z_metres)
    chosen = np.unique(np.linspace(0, len(files) - 1, _SAMPLE_FILES).round().astype(int))
    batches = [_first_returns(ranked[number]) for number in chosen]
    points, classes, roles, _ = zip(*batches, strict=True)
    return Returns(np.concatenate(points), np.concatenate(classes), np.concatenate(roles))


@lru_cache(maxsize=2 * _SAMPLE_FILES)
def _first_returns(file: LasFile) -> Returns:
    nothing = Returns(np.empty((0, 4)), *np.empty((2, 0), np.uint8))
    return next(file.stretch(range(0, file.count, _SAMPLE_POINTS)), nothing)


def _ground_beyond(metres: float, batch: Returns) -> float:
    """A sum that is positive if the ground returns lie more than `metres` from zero on average."""
    return float((np.abs(batch.points[:, 2].compress(batch.on_ground)) - metres).sum())


def _holds_elevations(sample: Returns, files: list[LasFile], *, insist: bool) -> bool:
    """Whether to subtract the ground returns' elevation. Refuses if it must and cannot."""
    if not len(sample.points):
        return insist
    floor, middle = np.percentile(sample.points[:, 2], [1, 50])
    could_be_heights = not insist and -5 <= floor <= 30 and middle <= 60
    if could_be_heights and abs(floor) <= 2 and not sample.on_ground.any():
        return False
    seen = 0
    for batch in chain([sample], *(file.returns() for file in files)):
        if batch.on_ground.any():
            return insist or _ground_beyond(_SURELY_RAISED, batch) > 0
        if (seen := seen + len(batch.points)) > _SEARCH_POINTS:
            break
    found = (
        f"{files[0].path}{' and the other files' * (len(files) > 1)}: no ground returns "
        f"were found, and z starts at about {floor:.1f} m"
    )
    if not could_be_heights:
        raise InputError(
            Message(f"{found}, so elevations cannot be turned into heights. ", _REMEDY)
        )
    warn(Message(f"{found}. It is read as height above ground, but may be elevation. ", _REMEDY))
    return False


def _over_terrain(files: list[LasFile], sensor: Sensor, raster: Raster, sample: Returns) -> Survey:
    """What the raster does not say of its CRS and unit is taken from the first file."""
    crs = raster.crs or files[0].crs
    like_cloud = usual_z_unit(crs) == usual_z_unit(files[0].crs)
    unit = Z_UNITS.get(str(raster.units).lower()) or vertical_unit(raster.crs)
    unit = unit or (files[0].z_metres if like_cloud else usual_z_unit(crs))
    # Elevations are continuous, and are interpolated even where they are stored as integers.
    raster = replace(raster, crs=crs, whole_numbers=False, dtype=np.dtype(float))
    survey = Survey(files, sensor, True, raster.inside_tasks(), unit)
    gaps = survey.above_terrain(sample.points[sample.on_ground])[:, 2]
    if np.isfinite(gaps).any() and abs(gap := np.nanmedian(gaps)) > _TERRAIN_TOLERANCE:
        warn(
            f"Ground returns lie {abs(gap):.1f} m {'above' if gap > 0 else 'below'} the "
            "terrain raster, so every height is off by as much. Check that both have the same "
            "vertical datum and unit, and that the cloud is not normalised already."
        )
    return survey
