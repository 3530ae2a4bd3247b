"""One pass over a set of point clouds, from footprints to their returns' totals by height.

A `Survey` is the files that `read_las` has inspected, so that the meaning of their z is known. It
is height already, or an elevation from which the cloud's own ground returns or a terrain raster
must be subtracted. Footprints (plots, or the cells of a grid) go in. Their `Tally` comes out: the
energy in each footprint and bin of height, from which the profiles are made.

On the way, returns that are in several files are dropped, neighbouring files are checked against
each other, z becomes height, and a `Screen` removes what is not forest.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyproj

from xlidar.errors import Message, Option
from xlidar.lidar.canopy.tree_tops import CanopyHeightModel
from xlidar.lidar.footprints import Footprints, may_hold
from xlidar.lidar.point_clouds.agreement import compare_while_streaming
from xlidar.lidar.point_clouds.classes import ROOF, WATER
from xlidar.lidar.point_clouds.duplicates import distinct_returns
from xlidar.lidar.point_clouds.ground import GROUND_REACH, heights_above_ground
from xlidar.lidar.point_clouds.las_files import BOUNDS_SLACK, LasFile, Returns
from xlidar.lidar.point_clouds.samples import GroundLevel
from xlidar.lidar.point_clouds.screening import NOT_FOREST, Screen
from xlidar.lidar.point_clouds.terrain import Terrain
from xlidar.lidar.reader_crs import transformer
from xlidar.lidar.tally import FEW_RETURNS, Sensor, Tally
from xlidar.threads import made_ahead

_SPARSE = Message(
    f"There are fewer than {FEW_RETURNS} returns in {{}}, so their profiles are mostly "
    "chance. Pass ",
    Option("min_returns"),
    " to leave such footprints without a profile.",
)
REMARKS = _SPARSE, NOT_FOREST  # the warnings that a survey may leave in a tally


@dataclass(frozen=True)
class Survey:
    """Everything that is needed to measure any footprints. Dask holds one for a whole grid."""

    files: list[LasFile]
    sensor: Sensor  # the bins, and the way returns are weighted
    span: tuple[float, float]  # of the heights that are not noise, in metres
    # Whether the user said that z is height. If not, a file that was taken for heights is read
    # again as elevations if its ground returns turn out to lie far from zero.
    trusts_heights: bool
    terrain: Terrain | None = None

    @property
    def frame(self) -> pyproj.CRS | None:
        """The CRS in which footprints are given."""
        return self.files[0].frame

    def __call__(self, footprints: Footprints) -> Tally:
        """Stream the files that `footprints` touch, and return their tally."""
        return self.fill([Tally(footprints, self.sensor)])[0]

    def files_for(self, footprints: Footprints) -> list[LasFile]:
        """List the files that bear on `footprints`, with their returns or with their ground."""
        around = files_touching(self.files, footprints, GROUND_REACH)
        used = files_touching(around, footprints)
        return around if not self.terrain and any(file.holds_elevations for file in used) else used

    def reads_as(self, other: "Survey") -> bool:
        """Whether a survey of the same files, for other footprints, gives the same points."""
        units = {each.terrain and each.terrain.unit for each in (self, other)}
        return len(units) == 1 and transformer(self.frame, other.frame) is None

    def fill(self, tallies: list[Tally]) -> list[Tally]:
        """Fill empty `tallies` in one pass over the files, and return the filled ones.

        If a file turns out to hold elevations, the pass starts again with new tallies.
        """
        needed = {file.path for tally in tallies for file in self.files_for(tally.footprints)}
        files = [file for file in self.files if file.path in needed]
        screen = Screen(tallies, self.span)
        if misread := self._stream(files, screen, tallies):
            again = [Tally(tally.footprints, tally.sensor) for tally in tallies]
            return self._with_elevations_in(misread).fill(again)
        screen.report(files)
        for tally in tallies:
            if tally.required_returns == 1:
                few = (tally.counts > 0) & (tally.counts < FEW_RETURNS)
                tally.remarks[_SPARSE, "footprints"] = int(few.sum())
        return tallies

    def fill_canopy(self, canopy: CanopyHeightModel) -> None:
        """Add the forest's returns to the canopy height model in which tree tops are sought.

        What is left out is not reported, since that was done for the profiles.
        """
        files = self.files_for(canopy.footprints)
        if misread := self._stream(files, Screen([], self.span), [canopy]):
            canopy.highest.fill(np.nan)
            self._with_elevations_in(misread).fill_canopy(canopy)

    def _stream(self, files: list[LasFile], screen: Screen, tallies: list[Tally]) -> set[Path]:
        """Add the files' returns to `tallies`. Return the files wrongly taken for heights."""
        footprint_sets = [tally.footprints for tally in tallies]
        levels: dict[Path, GroundLevel] = defaultdict(GroundLevel)

        def read(file: LasFile) -> Iterator[Returns]:
            for batch in file.returns():
                if not (file.holds_elevations or self.trusts_heights):
                    levels[file.path] = levels[file.path].plus(batch)
                yield batch

        distinct = compare_while_streaming(files, distinct_returns(files, read), footprint_sets)
        screened = (
            map(partial(screen.by_class, file=file), batches)
            for file, batches in zip(files, distinct, strict=True)
        )
        for points in made_ahead(self._heights(files, screened, tallies), count=2):
            kept = screen.by_height(points)
            for tally in tallies:
                tally.add(kept)
        return {path for path, level in levels.items() if level.is_raised}

    def _with_elevations_in(self, paths: set[Path]) -> "Survey":
        """Return the survey with the files at `paths` marked as holding elevations."""
        files = [
            replace(file, holds_elevations=True) if file.path in paths else file
            for file in self.files
        ]
        return replace(self, files=files)

    def _heights(
        self, files: list[LasFile], returns: Iterable[Iterable[Returns]], tallies: list[Tally]
    ) -> Iterator[np.ndarray]:
        """Yield ``(n, 4)`` x, y, height and intensity for at least the footprints' returns."""
        footprint_sets = [tally.footprints for tally in tallies]
        if not self.terrain and any(file.holds_elevations for file in files):
            intensity = any(tally.sensor.intensity for tally in tallies)
            yield from heights_above_ground(files, returns, footprint_sets, intensity=intensity)
            return
        for file, batches in zip(files, returns, strict=True):
            for batch in batches:
                if self.terrain and file.holds_elevations:
                    near = batch.select(may_hold(footprint_sets, batch.points))
                    heights = self.terrain.heights(near.points)
                    is_lake = np.isnan(heights) & (near.classes == WATER)  # often left as nodata
                    near.points[:, 2] = np.where((near.roles == ROOF) | is_lake, 0, heights)
                    yield near.points
                else:
                    yield batch.with_level_roofs()


def files_touching(
    files: list[LasFile], footprints: Footprints, margin: float = 0.0
) -> list[LasFile]:
    """The files that may have points within `margin` of a footprint."""
    return [file for file in files if footprints.near(file.bounds, margin + BOUNDS_SLACK).size]
