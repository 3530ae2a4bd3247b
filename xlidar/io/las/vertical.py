"""What each file's z means: its unit, and whether it is height above ground or elevation."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
import shapely

from xlidar.doubts import doubt
from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.crs import Z_UNITS
from xlidar.io.las.agreement import Neighbours
from xlidar.io.las.ground import GROUND_REACH
from xlidar.io.las.las_files import LasFile
from xlidar.io.las.samples import Sample, sample_of
from xlidar.io.las.terrain import Terrain
from xlidar.limits import TALLEST_TREE

_TALL_IN_METRES = 45.0  # Trees of so many units are ordinary in feet, and rare in metres.
_THOROUGH_FILES = 3  # in which such trees are looked for, if no quick sample has them
_SAME_UNIT = 1e-3  # as a ratio, which the two kinds of feet are within


def share_units(files: list[LasFile], own_crs: list[bool]) -> list[LasFile]:
    """Give a file that states no vertical unit that of the others in its CRS, if they agree.

    `own_crs` tells which files had a CRS in their headers. Such a file may come from another
    producer, so it takes the unit only if that is the unit of its x and y.
    """
    stated = _stated_units(files)
    shared = []
    for file, has_crs in zip(files, own_crs, strict=True):
        units = [] if file.z_unit else [*stated[_horizontal(file)]]
        if units and _are_alike([*units, file.z_metres] if has_crs else units):
            shared.append(replace(file, z_unit=units[0]))
        else:
            shared.append(file)
    return shared


def check_units_are_known(used: list[LasFile], files: list[LasFile]) -> None:
    """Refuse `used` files whose vertical unit is neither stated nor plain."""
    unstated = [file for file in used if file.z_unit is None]
    stated = _stated_units(files) if unstated else {}
    for file in unstated:
        for unit, other in stated.get(_horizontal(file), {}).items():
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
    """z is nearly always in the feet of x and y. Trees that are too tall for metres prove it."""
    first = used[0]
    deepest = sorted(files, key=lambda file: file.z_range[0] - file.z_range[1])[:_THOROUGH_FILES]
    if not (
        any(_tallest(sample_of(file)) > _TALL_IN_METRES * file.z_metres for file in used)
        or any(
            _tallest(sample_of(file, thorough=True)) > _TALL_IN_METRES * file.z_metres
            for file in deepest
        )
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
        f"{first.path} states no vertical unit. z is read in the unit of its x and y "
        f"({first.z_metres:.4f} m), since its trees would be too tall in metres."
    )


def _tallest(sample: Sample) -> float:
    """The height in metres of the tallest trees, apart from a few stray returns."""
    depths = [surface.tops - surface.bottoms for surface in sample.surfaces]
    return max((float(np.quantile(each, 0.98)) for each in depths), default=0.0)


def _horizontal(file: LasFile) -> str | None:
    """What files in one horizontal CRS have in common, with or without a vertical one."""
    crs = file.crs
    return None if crs is None else (crs.sub_crs_list[0] if crs.is_compound else crs).name


def _stated_units(files: list[LasFile]) -> dict[str | None, dict[float, LasFile]]:
    """For each horizontal CRS, the vertical units that are stated, and a file that states each."""
    stated: dict[str | None, dict[float, LasFile]] = defaultdict(dict)
    for file in {(id(file.crs), file.z_unit): file for file in files}.values():
        if file.z_unit:
            stated[_horizontal(file)][file.z_unit] = file
    return stated


def _are_alike(units: list[float]) -> bool:
    return max(units) / min(units) < 1 + _SAME_UNIT


def _unit_name(metres: float) -> str:
    return min(Z_UNITS, key=lambda name: abs(Z_UNITS[name] - metres))


def holds_elevations(file: LasFile, neighbours: Neighbours, normalize: bool | None) -> bool:
    """Whether the ground returns' elevation is to be subtracted. Refuses if it must and cannot."""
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
        if around := _surrounding(file, neighbours, needs_ground=bool(normalize)):
            if normalize or not all(each.is_normalised for each in around):
                return True
            if sample.middle <= TALLEST_TREE:
                return False
    raise _no_ground(file, sample, normalize)


def _surrounding(file: LasFile, neighbours: Neighbours, *, needs_ground: bool) -> list[Sample]:
    """Samples of the neighbours whose z is plain, if their ground reaches all over the file."""
    plain = {
        other: sample
        for other in neighbours.of(file, GROUND_REACH)
        if (sample := sample_of(other)).has_ground or (sample.is_normalised and not needs_ground)
    }
    reach = np.array([-1, -1, 1, 1]) * GROUND_REACH
    covered = shapely.union_all([shapely.box(*(other.bounds + reach)) for other in plain])
    corners = shapely.multipoints(np.reshape(file.bounds, (2, 2)))
    return [*plain.values()] if covered.covers(corners.envelope) else []


def _no_ground(file: LasFile, sample: Sample, normalize: bool | None) -> InputError:
    found = f"{file.path} has no ground returns, and its z starts at about {sample.floor:.1f} m"
    cure = Message(
        "Classify its ground as class 2, or pass a raster of the ground's elevation as ",
        Option("terrain"),
        ".",
    )
    if normalize or sample.middle > TALLEST_TREE:
        return InputError(Message(f"{found}, so elevations cannot be turned into heights. ", cure))
    return InputError(
        Message(
            f"{found} and is not at zero all over, so it may be elevation. ",
            cure,
            " If z is height above ground already, pass ",
            Option("normalize", False),
            ".",
        )
    )


def _check_not_raised(file: LasFile) -> None:
    """Refuse to take for heights a file of which most ground returns are far from zero."""
    for thorough in (False, True):
        ground = sample_of(file, thorough=thorough).ground
        if 2 * ground.far <= ground.returns:
            return
    raise InputError(
        Message(
            f"{file.path} holds elevations: its ground returns lie "
            f"{ground.metres / ground.returns:.1f} m from zero on average. Leave out ",
            Option("normalize", False),
            ".",
        )
    )


def rests_on(terrain: Terrain, file: LasFile) -> bool:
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
