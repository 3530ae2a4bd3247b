"""Heights above a raster of the ground's elevation, and whether that raster fits a point cloud.

This serves the option `terrain` of `read_las`. `Terrain.heights` takes points with elevations and
subtracts the raster. `Terrain.misfit` takes a file, and tests on a sample that its ground returns,
or else its lowest returns, lie on the raster. If they do not, as with another vertical datum, it
gives the words for a refusal. Points are in metres in `frame`, the planar CRS that the reader works
in.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import product
from typing import Any, Self

import numpy as np
import pyproj

from xlidar.geo.crs import metres_per_unit, usual_z_unit, vertical_unit
from xlidar.geo.rasters import Raster, Wanted, as_raster
from xlidar.geo.rasters.opening import metres_in
from xlidar.io.las.decoding import REMEMBERED_FILES
from xlidar.lidar.point_clouds.las_files import LasFile, Returns
from xlidar.lidar.reader_crs import transformer

_OFFSET = 1.0  # metres: the limit on the ground returns' median height over the raster
_SCATTER = 3.0  # metres: the limit on their median absolute height
_NEAR = 1.0  # metres from the raster within which an unclassified return may be ground
_LEAST_GROUND = 0.003  # of the returns: what reaches the ground under a closed canopy
_LEAST_RETURNS = 20  # on which a finding rests
_HIGHEST_UNDERSIDE = 45.0  # metres. No canopy is closed all over at such a height


def open_terrain(source: Any, files: list[LasFile]) -> Raster:
    """Open the raster, or those of its tiles that lie within the bounds of the `files`."""
    frame = files[0].frame
    x, y = np.reshape([file.bounds for file in files], (-1, 2)).T / metres_per_unit(frame)
    corners = np.meshgrid([x.min(), x.max()], [y.min(), y.max()])
    return as_raster("terrain", source, Wanted(frame, corners[0], corners[1], is_area=True))


@dataclass(frozen=True)
class Terrain:
    """The raster, as it applies to points in metres in `frame`."""

    raster: Raster
    unit: float  # the metres in one unit of its values
    frame: pyproj.CRS | None
    identity: tuple[str, float, str]  # tells it from other terrains, in any process

    @classmethod
    def under(cls, file: LasFile, raster: Raster) -> Self:
        """Make the terrain for a point cloud, whose CRS and unit serve if the raster has none."""
        crs = raster.crs or file.crs
        like_cloud = usual_z_unit(crs) == usual_z_unit(file.crs)
        unit = metres_in(raster.units) or vertical_unit(raster.crs)
        unit = unit or (file.z_metres if like_cloud else usual_z_unit(crs))
        # Elevations are continuous, and are interpolated even where they are stored as integers.
        raster = replace(raster, crs=crs, whole_numbers=False, dtype=np.dtype(float))
        return cls(raster.inside_tasks(), unit, file.frame, (raster.token, unit, str(file.frame)))

    def heights(self, points: np.ndarray) -> np.ndarray:
        """The heights (n,) of points whose first columns are x, y and z; NaN at no data."""
        x, y = points[:, :2].T / metres_per_unit(self.frame)
        if len(points) and (projection := transformer(self.frame, self.raster.crs)) is not None:
            x, y = projection.transform(x, y)
        ground, _ = self.raster.sample(self.raster.position(x, y))
        return np.round(points[:, 2] - ground * self.unit, 4)

    def misfit(self, file: LasFile, *, thorough: bool = False) -> str | None:
        """Say how a sample of the file's returns misses the raster, or return None if it fits.

        A `thorough` sample is spread over all the file. The answer is remembered.
        """
        key = file, self.identity, thorough
        remembered = _remembered(key)
        if not remembered:
            remembered.append(self._misfit(file.thinned() if thorough else file.sample()))
        return remembered[0]

    def _misfit(self, returns: Returns) -> str | None:
        heights = self.heights(returns.points)
        known = ~np.isnan(heights)
        if np.count_nonzero(known & returns.on_ground) >= _LEAST_RETURNS:
            return _ground_misfit(heights[known & returns.on_ground])
        return _lowest_misfit(heights[known]) if known.sum() >= _LEAST_RETURNS else None


@lru_cache(maxsize=REMEMBERED_FILES)
def _remembered(_: Any) -> list[str | None]:
    """Return the same list for the same key, in which `Terrain.misfit` keeps its answer.

    Caching that method itself would hold on to the raster, which may be large.
    """
    return []


def _ground_misfit(heights: np.ndarray) -> str | None:
    """Say how ground returns with these `heights` miss the raster, or return None."""
    offset = np.median(heights)
    scatter = np.median(np.abs(heights))
    if abs(offset) > _OFFSET:
        return f"ground returns lie {abs(offset):.1f} m {'above' if offset > 0 else 'below'}"
    return f"ground returns lie some {scatter:.1f} m off" if scatter > _SCATTER else None


def _lowest_misfit(heights: np.ndarray) -> str | None:
    """Say how the lowest returns miss the raster, or return None.

    `heights` are those of unclassified returns, of which few or none may be ground.
    """
    below = np.mean(heights < -_NEAR)
    near = np.mean(np.abs(heights) <= _NEAR)
    if below > max(near, 3 * _LEAST_GROUND) and below * heights.size >= _LEAST_RETURNS:
        return f"lowest returns lie {-np.median(heights[heights < -_NEAR]):.1f} m below"
    if near >= _LEAST_GROUND:
        return None
    floors = np.quantile(heights, [_LEAST_GROUND / 2, 0.02])  # the second is clear of low noise
    if floors[1] > _HIGHEST_UNDERSIDE or any(
        _is_sheet(heights, floor, thickness) for floor, thickness in product(floors, (0.5, 2, 4))
    ):
        return f"lowest returns lie {floors[1]:.1f} m above"
    return None


def _is_sheet(heights: np.ndarray, floor: float, thickness: float) -> bool:
    """Whether returns lie thick at `floor`, with a gap over them and then trees, as ground does.

    The underside of a closed canopy thins out downwards instead.
    """
    edges = [floor, floor + thickness, floor + 2 * thickness, np.inf]
    sheet, gap, trees = np.histogram(heights, edges)[0]
    return bool(sheet > 2 * gap + _LEAST_RETURNS and 10 * trees > heights.size)
