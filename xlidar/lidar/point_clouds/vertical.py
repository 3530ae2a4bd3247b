"""Decide what each point cloud's z means: its unit, and whether it is height or elevation.

`read_las` calls these before it streams any file. They take the files' headers and samples of their
returns: a quick one first, and a thorough one, from all over the file, where that leaves doubt. A
file is normalised if its z is height above ground already. Where the meaning cannot be told, the
file is refused with the option that would settle it. `doubt` is a refusal that the user can also
overrule, with the option `accept`.
"""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from xlidar import extras
from xlidar.doubts import doubt
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.crs import Z_UNITS
from xlidar.lidar.point_clouds.agreement import SEAM_WIDTH, Neighbours
from xlidar.lidar.point_clouds.ground import GROUND_REACH
from xlidar.lidar.point_clouds.las_files import LasFile
from xlidar.lidar.point_clouds.samples import ReturnSample, sample_of
from xlidar.lidar.point_clouds.terrain import Terrain
from xlidar.limits import TALLEST_TREE

_TALL_IN_METRES = 45.0  # Trees of so many units are ordinary in feet, and rare in metres.
_THOROUGH_FILES = 3  # in which such trees are looked for, if no quick sample has them
# A file with fewer is a sliver, whose returns may all miss the ground.
_SLIVER_RETURNS = 2_000
_HANDFUL = 100  # returns. A file with fewer is an example or a test, and no survey
_CROWN_BASE = 30.0  # metres, under which the lowest return of nearly any canopy lies
_SAME_UNIT = 1e-3  # as a ratio, which the two kinds of feet are within


def share_units(files: list[LasFile], has_own_crs: list[bool]) -> list[LasFile]:
    """Give a file that states no vertical unit that of the others in its CRS, if they agree.

    `has_own_crs` tells which files had a CRS in their headers. Such a file may come from another
    producer, so it takes the unit only if that is the unit of its x and y.
    """
    stated = _stated_units(files)
    shared = []
    for file, has_crs in zip(files, has_own_crs, strict=True):
        units = [] if file.z_unit else [*stated[_horizontal_crs_name(file)]]
        if units and _are_alike([*units, file.z_metres] if has_crs else units):
            shared.append(replace(file, z_unit=units[0]))
        else:
            shared.append(file)
    return shared


def check_units_are_known(used: list[LasFile], files: list[LasFile]) -> None:
    """Refuse `used` files whose vertical unit is not stated, and cannot safely be assumed.

    `used` are the files under the footprints, and `files` are all that the user gave.
    """
    unstated = [file for file in used if file.z_unit is None]
    stated = _stated_units(files) if unstated else {}
    for file in unstated:
        for unit, other in stated.get(_horizontal_crs_name(file), {}).items():
            if not _are_alike([unit, file.z_metres]):
                doubt(
                    "surveys-disagree",
                    f"{file.path} states no vertical unit, and would be read in that of its x and "
                    f"y, but {other.path} states another. If all are in that one, pass ",
                    Option("z_unit", _unit_name(unit)),
                    ".",
                )
    if in_feet := [file for file in unstated if file.z_metres != 1]:
        _check_feet(in_feet, [file for file in files if file.z_metres != 1])


def _check_feet(used: list[LasFile], files: list[LasFile]) -> None:
    """Warn that z is taken to be in feet, as x and y are. Refuse if the trees could be metres.

    z is nearly always in the unit of x and y, and trees that are tall in that unit confirm it.
    """
    first = used[0]
    tall = _TALL_IN_METRES * first.z_metres
    deepest = sorted(files, key=lambda file: file.z_range[0] - file.z_range[1])[:_THOROUGH_FILES]
    if not any(_tallest(sample_of(file)) > tall for file in used) and all(
        _shows_only_trees_under(tall, sample_of(file, thorough=True)) for file in deepest
    ):
        raise InputError(
            Message(
                f"{first.path} states no vertical unit. Its x and y are not in metres, but its "
                f"trees are under {_TALL_IN_METRES:g} units tall, so z may be. Pass ",
                Option("z_unit", _unit_name(first.z_metres)),
                " or ",
                Option("z_unit", "m"),
                ".",
            )
        )
    warn(
        f"{first.path} states no vertical unit, so z is read in the unit of its x and y "
        f"({first.z_metres:.4f} m). Its returns give no sign of another."
    )


def _shows_only_trees_under(metres: float, sample: ReturnSample) -> bool:
    """Whether a sample shows trees, and none is taller than `metres`.

    A cloud with one return in most of its 5 m cells shows no trees at all.
    """
    cells = sum(len(surface.keys) for surface in sample.surfaces)
    return sample.count > 1.5 * cells and _tallest(sample) <= metres


def _tallest(sample: ReturnSample) -> float:
    """The height in metres of the tallest trees, apart from a few stray returns."""
    depths = [surface.tops - surface.bottoms for surface in sample.surfaces]
    return max((float(np.quantile(cell_depths, 0.98)) for cell_depths in depths), default=0.0)


def _horizontal_crs_name(file: LasFile) -> str | None:
    """The name of a file's horizontal CRS, which is the same with or without a vertical one."""
    crs = file.crs
    return None if crs is None else (crs.sub_crs_list[0] if crs.is_compound else crs).name


def _stated_units(files: list[LasFile]) -> dict[str | None, dict[float, LasFile]]:
    """For each horizontal CRS, the vertical units that are stated, and a file that states each."""
    stated: dict[str | None, dict[float, LasFile]] = defaultdict(dict)
    for file in {(id(file.crs), file.z_unit): file for file in files}.values():
        if file.z_unit:
            stated[_horizontal_crs_name(file)][file.z_unit] = file
    return stated


def _are_alike(units: list[float]) -> bool:
    return max(units) / min(units) < 1 + _SAME_UNIT


def _unit_name(metres: float) -> str:
    return min(Z_UNITS, key=lambda name: abs(Z_UNITS[name] - metres))


def holds_elevations(file: LasFile, neighbours: Neighbours, normalize: bool | None) -> bool:
    """Whether z is elevation, so that the ground returns must be subtracted from it.

    `normalize` is the user's word on that, or None. A file is refused if it may hold elevations,
    and neither it nor its neighbours have ground returns.
    """
    if normalize is False:
        _check_not_raised(file)
        return False
    for thorough in (False, True):
        sample = sample_of(file, thorough=thorough)
        if sample.has_ground:
            return bool(normalize) or not sample.is_normalised
        if not sample.count or (sample.is_normalised and not normalize):
            return False
        # A sliver of a tile, or vegetation whose ground is in another file, follows its neighbours.
        samples = {other: sample_of(other) for other in neighbours.of(file, GROUND_REACH)}
        normalised = [
            other for other, other_sample in samples.items() if other_sample.is_normalised
        ]
        grounded = [other for other, other_sample in samples.items() if other_sample.has_ground]
        with_elevations = [other for other in grounded if normalize or other not in normalised]
        if _reach_over(with_elevations, file, GROUND_REACH):
            return True
        reach = GROUND_REACH if file.count < _SLIVER_RETURNS else SEAM_WIDTH
        if not normalize and sample.middle <= TALLEST_TREE and _reach_over(normalised, file, reach):
            return False
    if (
        not (normalize or with_elevations)
        and file.count < _HANDFUL
        and 0 <= sample.floor <= _CROWN_BASE
    ):
        warn(f"{file.path} has too few returns to show its ground, so z is read as height.")
        return False
    raise _no_ground_error(file, sample, normalize)


def _reach_over(others: list[LasFile], file: LasFile, metres: float) -> bool:
    """Whether the bounds of the `others`, widened by `metres`, cover all of the file's bounds."""
    shapely = extras.require("shapely", extra="las")
    reach = np.array([-1, -1, 1, 1]) * metres
    covered = shapely.union_all([shapely.box(*(other.bounds + reach)) for other in others])
    return bool(covered.covers(shapely.multipoints(np.reshape(file.bounds, (2, 2))).envelope))


def _no_ground_error(file: LasFile, sample: ReturnSample, normalize: bool | None) -> InputError:
    """Make the error for a file that has no ground returns, and may hold elevations."""
    finding = f"{file.path} has no ground returns, and its z starts at about {sample.floor:.1f} m"
    advice = Message(
        "Classify its ground as class 2, or pass a raster of the ground's elevation as ",
        Option("terrain"),
        ".",
    )
    if normalize or sample.middle > TALLEST_TREE:
        return InputError(
            Message(f"{finding}, so elevations cannot be turned into heights. ", advice)
        )
    return InputError(
        Message(
            f"{finding} but does not reach zero all over, so it may be elevation. ",
            advice,
            " If z is height above ground already, pass ",
            Option("normalize", False),
            ".",
        )
    )


def _check_not_raised(file: LasFile) -> None:
    """Refuse to take for heights a file of which most ground returns are far from zero."""
    if all(sample_of(file, thorough=thorough).ground.is_mostly_far for thorough in (False, True)):
        cause = f"{file.path} holds elevations: its ground returns are far from zero. Leave out "
        raise InputError(Message(cause, Option("normalize", False), "."))


def needs_terrain_subtracted(terrain: Terrain, file: LasFile) -> bool:
    """Whether the terrain is to be subtracted, as it is unless the file is normalised already."""
    if not terrain.misfit(file):
        return True
    if sample_of(file).is_normalised:
        return False
    if misfit := terrain.misfit(file, thorough=True):
        doubt(
            "terrain-offset",
            f"In {file.path}, the {misfit} the terrain raster, so heights would be off by as much. "
            "Bring both to one vertical datum and unit",
            Message(", or leave out ", Option("terrain"), " to use the cloud's own ground.")
            if sample_of(file).has_ground
            else ".",
        )
    return True
