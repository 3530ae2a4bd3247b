"""A set of files whose z is understood: from footprints to their tally, in one pass.

z is a height already, or an elevation over the cloud's own ground returns or a terrain raster.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pyproj

from xlidar.errors import Message, Option
from xlidar.lidar.binning import FEW_RETURNS, Footprints, Sensor, Tally, may_hold
from xlidar.lidar.canopy.tree_tops import Canopy
from xlidar.lidar.point_clouds.agreement import compared
from xlidar.lidar.point_clouds.classes import ROOF, WATER
from xlidar.lidar.point_clouds.duplicates import distinct_returns
from xlidar.lidar.point_clouds.ground import GROUND_REACH, heights_above_ground
from xlidar.lidar.point_clouds.las_files import SLACK, LasFile, Returns
from xlidar.lidar.point_clouds.samples import GroundLevel
from xlidar.lidar.point_clouds.screening import NOT_FOREST, Screen
from xlidar.lidar.point_clouds.terrain import Terrain
from xlidar.lidar.reader_crs import transformer
from xlidar.threads import made_ahead

_SPARSE = Message(
    f"There are fewer than {FEW_RETURNS} returns in {{}}, so their profiles are mostly "
    "chance. Pass ",
    Option("min_returns"),
    " to leave such footprints without a profile.",
)
REMARKS = _SPARSE, NOT_FOREST  # what a tally may have to say


@dataclass(frozen=True)
class Survey:
    """Everything that is needed to measure any footprints. Dask holds one for a whole grid."""

    files: list[LasFile]
    sensor: Sensor
    span: tuple[float, float]  # of the heights that are not noise, in metres
    trusts_heights: bool  # Otherwise a file is taken for heights until its ground says it is not.
    terrain: Terrain | None = None

    @property
    def frame(self) -> pyproj.CRS | None:
        """The CRS in which footprints are given."""
        return self.files[0].frame

    def __call__(self, footprints: Footprints) -> Tally:
        """Stream the files that `footprints` touch."""
        return self.fill([Tally(footprints, self.sensor)])[0]

    def files_for(self, footprints: Footprints) -> list[LasFile]:
        """Those that bear on `footprints`, with their returns or with their ground."""
        around = touched(self.files, footprints, GROUND_REACH)
        used = touched(around, footprints)
        return around if not self.terrain and any(file.holds_elevations for file in used) else used

    def reads_as(self, other: "Survey") -> bool:
        """Whether a survey of the same files, for other footprints, gives the same points."""
        units = {each.terrain and each.terrain.unit for each in (self, other)}
        return len(units) == 1 and transformer(self.frame, other.frame) is None

    def fill(self, tallies: list[Tally]) -> list[Tally]:
        """What empty `tallies` become, in one pass over the files."""
        needed = {file.path for tally in tallies for file in self.files_for(tally.footprints)}
        files = [file for file in self.files if file.path in needed]
        screen = Screen(tallies, self.span)
        if raised := self._stream(files, screen, tallies):
            again = [Tally(tally.footprints, tally.sensor) for tally in tallies]
            return self._with_elevations_in(raised).fill(again)
        screen.report(files)
        for tally in tallies:
            if tally.least_returns == 1:
                few = (tally.counts > 0) & (tally.counts < FEW_RETURNS)
                tally.remarks[_SPARSE, "footprints"] = int(few.sum())
        return tallies

    def fill_canopy(self, canopy: Canopy) -> None:
        """Add the forest's returns to a canopy. The profiles have reported what is left out."""
        files = self.files_for(canopy.footprints)
        if raised := self._stream(files, Screen([], self.span), [canopy]):
            canopy.highest.fill(np.nan)
            self._with_elevations_in(raised).fill_canopy(canopy)

    def _stream(self, files: list[LasFile], screen: Screen, tallies: list[Tally]) -> set[Path]:
        """Add the files' returns to `tallies`. Return the files wrongly taken for heights."""
        wanted = [tally.footprints for tally in tallies]
        levels: dict[Path, GroundLevel] = defaultdict(GroundLevel)

        def read(file: LasFile) -> Iterator[Returns]:
            for batch in file.returns():
                if not (file.holds_elevations or self.trusts_heights):
                    levels[file.path] = levels[file.path].plus(batch)
                yield batch

        distinct = compared(files, distinct_returns(files, read), wanted)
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
        files = [
            replace(file, holds_elevations=True) if file.path in paths else file
            for file in self.files
        ]
        return replace(self, files=files)

    def _heights(
        self, files: list[LasFile], returns: Iterable[Iterable[Returns]], tallies: list[Tally]
    ) -> Iterator[np.ndarray]:
        """Yield ``(n, 4)`` x, y, height and intensity for at least the footprints' returns."""
        wanted = [tally.footprints for tally in tallies]
        if not self.terrain and any(file.holds_elevations for file in files):
            intensity = any(tally.sensor.intensity for tally in tallies)
            yield from heights_above_ground(files, returns, wanted, intensity=intensity)
            return
        for file, batches in zip(files, returns, strict=True):
            for batch in batches:
                if self.terrain and file.holds_elevations:
                    near = batch.select(may_hold(wanted, batch.points))
                    heights = self.terrain.heights(near.points)
                    is_lake = np.isnan(heights) & (near.classes == WATER)  # often left as nodata
                    near.points[:, 2] = np.where((near.roles == ROOF) | is_lake, 0, heights)
                    yield near.points
                else:
                    yield batch.with_level_roofs()


def touched(files: list[LasFile], footprints: Footprints, margin: float = 0.0) -> list[LasFile]:
    """The files that may have points within `margin` of a footprint."""
    return [file for file in files if footprints.near(file.bounds, margin + SLACK).size]
