"""Looking at every file that footprints touch, before any is streamed."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from itertools import combinations, product

from dask.system import CPU_COUNT

from xlidar import extras
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.rasters import Raster
from xlidar.io.las.decoding import check_complete
from xlidar.lidar.binning import Footprints, Sensor
from xlidar.lidar.point_clouds.agreement import (
    SEAM,
    Neighbours,
    check_pair,
    check_units,
    may_differ_in_unit,
)
from xlidar.lidar.point_clouds.ground import GROUND_REACH
from xlidar.lidar.point_clouds.las_files import BATCH_POINTS, LasFile
from xlidar.lidar.point_clouds.samples import sample_of
from xlidar.lidar.point_clouds.screening import check_sampled_classes
from xlidar.lidar.point_clouds.survey import Survey, touched
from xlidar.lidar.point_clouds.terrain import Terrain
from xlidar.lidar.point_clouds.vertical import check_units_are_known, holds_elevations, rests_on


def prepare_survey(
    files: list[LasFile],
    area: Footprints,
    sensor: Sensor,
    span: tuple[float, float],
    raster: Raster | None,
    normalize: bool | None,
) -> Survey:
    """Check the files that `area` touches, and find out from samples what their z means.

    `span` is that of the heights that are not noise, and `raster` is the user's terrain.
    """
    around = touched(files, area, GROUND_REACH)
    used = touched(around, area)
    for file in used:
        check_complete(file.path)
    with ThreadPoolExecutor(CPU_COUNT) as pool:  # Small files would only wait for the GIL.
        list(pool.map(sample_of, [file for file in used if file.count > BATCH_POINTS]))
    neighbours = Neighbours(files)
    used = [_with_origin(file, neighbours) for file in used]
    if sensor.intensity:
        _check_intensity(used)
    check_units_are_known(used, files)
    check_sampled_classes(used, area)
    terrain = None if raster is None else Terrain.under(used[0], raster)
    if terrain is None:
        used = [
            replace(file, holds_elevations=holds_elevations(file, neighbours, normalize))
            for file in used
        ]
    else:
        used = _over_terrain(used, terrain)
    _compare_samples(used, neighbours, area)

    known = {file.path: file for file in used}
    needs_ground = terrain is None and any(file.holds_elevations for file in used)
    for file in around:
        if needs_ground and file.path not in known:
            raised = bool(normalize) or sample_of(file).ground.is_raised
            known[file.path] = replace(file, holds_elevations=raised)
    around = [known.get(file.path, file) for file in around]
    return Survey(around, sensor, span, normalize is False, terrain)


def _with_origin(file: LasFile, neighbours: Neighbours) -> LasFile:
    """The file with the dates of its flights, and whether it is simulated."""
    file = replace(file, simulated=_is_simulated(file, neighbours))
    return replace(file, dates=sample_of(file).dates)


def _is_simulated(file: LasFile, neighbours: Neighbours) -> bool:
    """Whether its synthetic returns are all that there is, and not additions to real ones."""
    sample = sample_of(file)
    if sample.has_synthetic_canopy or not sample.is_synthetic:
        return sample.has_synthetic_canopy
    shapely = extras.require("shapely", extra="las")
    centre = shapely.box(*file.bounds).centroid
    over = (each for each in neighbours.of(file, 0) if shapely.box(*each.bounds).covers(centre))
    is_alone = all(sample_of(each).is_synthetic for each in over)
    return is_alone and sample_of(file, thorough=True).is_synthetic


def _check_intensity(files: list[LasFile]) -> None:
    for file in files:
        if not (sample_of(file).has_intensity or sample_of(file, thorough=True).has_intensity):
            raise InputError(
                f"{file.path} records no intensity: it is all zero. Leave out intensity=True."
            )


def _over_terrain(files: list[LasFile], terrain: Terrain) -> list[LasFile]:
    files = [replace(file, holds_elevations=rests_on(terrain, file)) for file in files]
    if normalised := [file.path for file in files if not file.holds_elevations]:
        others = f" and {len(normalised) - 1:,} more files" * (len(normalised) > 1)
        cause = f" is not subtracted from {normalised[0]}{others}, whose z is normalised already."
        warn(Message(Option("terrain"), cause))
    return files


def _compare_samples(used: list[LasFile], neighbours: Neighbours, area: Footprints) -> None:
    """Compare used files with each other, and with neighbours whose headers hint at other units."""
    turns = {file.path: (turn, file) for turn, file in enumerate(used)}
    for turn, file in enumerate(used):
        own = sample_of(file).surfaces
        pairs = [*combinations(own, 2)]
        for other in neighbours.of(file, SEAM):
            if other.path not in turns:
                _compare_units(file, other)
            elif turns[other.path][0] > turn:
                pairs += product(own, sample_of(turns[other.path][1]).surfaces)
        for first, second in pairs:
            check_pair(first, second, [area], complete=False)


def _compare_units(file: LasFile, unused: LasFile) -> None:
    ends = zip(file.z_range, unused.z_range, strict=True)
    if any(may_differ_in_unit(own * file.z_metres, its * unused.z_metres) for own, its in ends):
        others = []
        with suppress(InputError):  # Damage does no harm where no footprint lies.
            others = sample_of(unused).surfaces
        for first, second in product(sample_of(file).surfaces, others):
            check_units(first, second)
