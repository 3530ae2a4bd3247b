"""Inspect a sample of every point cloud that the footprints touch, before any is streamed.

`read_las` calls `prepare_survey` with the files' headers and the footprints (plots, or a box around
a grid). Faults that a sample can show are refused here, before the slow work. For each file it
settles the dates of its flights, whether it is simulated, and whether z is elevation or is
normalised, which means height above ground. What comes out is a `Survey`: the files with those
findings, ready to be streamed into profiles.
"""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, product

from dask.system import CPU_COUNT

from xlidar import extras
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.rasters import Raster
from xlidar.io.las.decoding import check_complete
from xlidar.lidar.footprints import Footprints
from xlidar.lidar.point_clouds.agreement import (
    SEAM_WIDTH,
    Neighbours,
    check_pair,
    check_units,
    may_differ_in_unit,
)
from xlidar.lidar.point_clouds.ground import GROUND_REACH
from xlidar.lidar.point_clouds.las_files import BATCH_POINTS, LasFile
from xlidar.lidar.point_clouds.samples import sample_of
from xlidar.lidar.point_clouds.screening import check_sampled_classes
from xlidar.lidar.point_clouds.survey import Survey, files_touching
from xlidar.lidar.point_clouds.terrain import Terrain
from xlidar.lidar.point_clouds.vertical import (
    check_units_are_known,
    holds_elevations,
    needs_terrain_subtracted,
)
from xlidar.lidar.tally import Sensor


def prepare_survey(
    files: list[LasFile],
    footprints: Footprints,
    sensor: Sensor,
    height_range: tuple[float, float],
    terrain_raster: Raster | None,
    normalize: bool | None,
) -> Survey:
    """Check the files that `footprints` touch, and find out from samples what their z means.

    `sensor` holds the bins and the way returns are weighted. Heights outside `height_range`, in
    metres, are noise. `normalize` is the user's word on whether z is elevation, or None. The survey
    also has the files just beyond the footprints, whose ground returns may be needed.
    """
    around = files_touching(files, footprints, GROUND_REACH)
    used = files_touching(around, footprints)
    for file in used:
        check_complete(file.path)
    with ThreadPoolExecutor(CPU_COUNT) as pool:  # Small files would only wait for the GIL.
        list(pool.map(sample_of, [file for file in used if file.count > BATCH_POINTS]))
    neighbours = Neighbours(files)
    used = [_with_origin(file, neighbours) for file in used]
    if sensor.intensity:
        _check_intensity(used)
    check_units_are_known(used, files)
    check_sampled_classes(used, footprints)
    terrain = None if terrain_raster is None else Terrain.under(used[0], terrain_raster)
    if terrain is None:
        used = [
            replace(file, holds_elevations=holds_elevations(file, neighbours, normalize))
            for file in used
        ]
    else:
        used = _over_terrain(used, terrain)
    _compare_samples(used, neighbours, footprints)

    inspected = {file.path: file for file in used}
    needs_ground = terrain is None and any(file.holds_elevations for file in used)
    for file in around:
        if needs_ground and file.path not in inspected:
            is_elevation = bool(normalize) or sample_of(file).ground.is_raised
            inspected[file.path] = replace(file, holds_elevations=is_elevation)
    around = [inspected.get(file.path, file) for file in around]
    return Survey(around, sensor, height_range, normalize is False, terrain)


def _with_origin(file: LasFile, neighbours: Neighbours) -> LasFile:
    """Return the file with the dates of its flights, and with whether it is simulated."""
    file = replace(file, simulated=_is_simulated(file, neighbours))
    return replace(file, dates=sample_of(file).dates)


def _is_simulated(file: LasFile, neighbours: Neighbours) -> bool:
    """Whether a file's synthetic returns are all that there is, and not additions to real ones."""
    sample = sample_of(file)
    if sample.has_synthetic_canopy or not sample.is_synthetic:
        return sample.has_synthetic_canopy
    shapely = extras.require("shapely", extra="las")
    centre = shapely.box(*file.bounds).centroid
    covering = (
        other for other in neighbours.of(file, 0) if shapely.box(*other.bounds).covers(centre)
    )
    is_alone = all(sample_of(other).is_synthetic for other in covering)
    return is_alone and sample_of(file, thorough=True).is_synthetic


def _check_intensity(files: list[LasFile]) -> None:
    """Refuse a file whose intensities are all zero."""
    for file in files:
        if not (sample_of(file).has_intensity or sample_of(file, thorough=True).has_intensity):
            raise InputError(
                f"{file.path} records no intensity: it is all zero. Leave out intensity=True."
            )


def _over_terrain(files: list[LasFile], terrain: Terrain) -> list[LasFile]:
    """Mark the files from which the terrain is to be subtracted, and warn of any others."""
    files = [
        replace(file, holds_elevations=needs_terrain_subtracted(terrain, file)) for file in files
    ]
    if normalised := [file.path for file in files if not file.holds_elevations]:
        others = f" and {len(normalised) - 1:,} more files" * (len(normalised) > 1)
        cause = f" is not subtracted from {normalised[0]}{others}, whose z is normalised already."
        warn(Message(Option("terrain"), cause))
    return files


def _compare_samples(used: list[LasFile], neighbours: Neighbours, footprints: Footprints) -> None:
    """Compare used files with each other, and with neighbours whose headers hint at other units."""
    positions = {file.path: position for position, file in enumerate(used)}
    for position, file in enumerate(used):
        surfaces = sample_of(file).surfaces
        pairs = [*combinations(surfaces, 2)]
        for other in neighbours.of(file, SEAM_WIDTH):
            if other.path not in positions:
                _compare_units(file, other)
            elif positions[other.path] > position:
                pairs += product(surfaces, sample_of(used[positions[other.path]]).surfaces)
        for first, second in pairs:
            check_pair(first, second, [footprints], complete=False)


def _compare_units(file: LasFile, unused: LasFile) -> None:
    """Check a file's vertical unit against an `unused` neighbour, if their ranges of z differ."""
    ends = zip(file.z_range, unused.z_range, strict=True)
    if any(
        may_differ_in_unit(file_z * file.z_metres, unused_z * unused.z_metres)
        for file_z, unused_z in ends
    ):
        unused_surfaces = []
        with suppress(InputError):  # Damage does no harm where no footprint lies.
            unused_surfaces = sample_of(unused).surfaces
        for first, second in product(sample_of(file).surfaces, unused_surfaces):
            check_units(first, second)
