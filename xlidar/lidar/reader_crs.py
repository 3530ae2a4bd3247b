"""The CRS of each LiDAR file, and the one planar CRS that a reader works in.

`read_las` and `read_chm` call these before they read any data. The CRSs that the files state go in,
with the user's option `crs` and `at`, the Dataset of sites or the grid to read at. Out come a CRS
for each file; the CRS to work in, which is called `frame`; and each file's bounds in it. From then
on, all x and y are those of `frame`, scaled to metres.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyproj
import xarray as xr

from xlidar.errors import InputError, Message, Option, warn
from xlidar.geo.crs import (
    crs_of,
    describe_crs,
    metres_per_unit,
    parse_crs,
    same_crs,
    transformer_if_needed,
)
from xlidar.geo.georeference import is_grid
from xlidar.lidar.footprints import Bounds

_IF_WRONG = Message(
    "If the files' CRS is wrong, pass the right one as ", Option("crs", of="lidar"), "."
)


def assign_crs(
    paths: Sequence[Any], file_crss: list[pyproj.CRS | None], crs: Any, at: xr.Dataset | None
) -> list[pyproj.CRS | None]:
    """Return a CRS for each file: `crs`, else its own, else the other files', else that of `at`."""
    stated = [*{file_crs.srs: file_crs for file_crs in file_crss if file_crs is not None}.values()]
    if crs is not None:
        crs = parse_crs(crs)
        for other in (other for other in stated if not same_crs(other, crs)):
            warn(
                Message(
                    f"The files say that they are in {describe_crs(other)}, but are read as "
                    f"{describe_crs(crs)}: ",
                    Option("crs", of="lidar"),
                    " corrects a header, and does not reproject.",
                )
            )
        return [crs] * len(file_crss)
    at_crs = None if at is None else crs_of(at)
    fallback = next(
        iter(stated), None if at_crs is None or at_crs.is_geographic else at_crs.to_2d()
    )
    missing = [path for path, file_crs in zip(paths, file_crss, strict=True) if file_crs is None]
    if missing and any(transformer(fallback, other) for other in stated[1:]):
        raise InputError(
            Message(
                f"{missing[0]} has no CRS, and the other files are in several. Read it apart from "
                "them, with ",
                Option("crs", of="lidar"),
                ".",
            )
        )
    return [file_crs or fallback for file_crs in file_crss]


def choose_frame(
    path: Any, file_crss: list[pyproj.CRS | None], at: xr.Dataset | None
) -> pyproj.CRS | None:
    """Choose the planar CRS to work in, or None if neither the files nor `at` have a CRS.

    A grid is read in its own CRS. Sites are read in the files' first projected CRS, so that no
    return has to be reprojected, or else in their own. `path` names a file in a refusal.
    """
    at_crs = None if at is None else crs_of(at)
    if at is not None and at_crs and is_grid(at):
        candidates = [at_crs]
    else:
        candidates = [*filter(None, [*file_crss, at_crs])]
    if planar := next((crs for crs in candidates if crs.is_projected), None):
        if (
            at is not None
            and at_crs is None
            and any(transformer(crs, planar) for crs in candidates)
        ):
            raise InputError(
                "The places to read at have no CRS, and the files several. Use at.rio.write_crs."
            )
        return planar.to_2d()
    if file_crss[0] is None and (at is None or at_crs is not None):
        raise InputError(
            Message(
                f"{path} has no CRS, so its place and units are unknown. Pass the one that it is "
                "in, such as ",
                Option("crs", "EPSG:2154", of="lidar"),
                ".",
            )
        )
    if candidates:
        raise InputError(
            f"Footprints need a planar CRS, and {describe_crs(candidates[0])} is not. Give the "
            "sites or the grid in a projected one, from ds.lidarbhm.to_crs or xlidar.grid."
        )
    warn(
        Message(
            "Neither the files nor the places to read at have a CRS, so x and y are read as "
            "metres. Pass ",
            Option("crs", of="lidar"),
            ".",
        )
    )
    return None


def transformer(source: pyproj.CRS | None, target: pyproj.CRS | None) -> pyproj.Transformer | None:
    """The transformer of x and y from `source` to `target`, or None if none is needed."""
    return transformer_if_needed(source, target, _IF_WRONG)


def bounds_in(frame: pyproj.CRS | None, path: Any, crs: pyproj.CRS | None, bounds: Any) -> Bounds:
    """Convert a file's bounds from its own `crs` to metres in `frame`."""
    if crs is not None and crs.is_geocentric:
        raise InputError(f"{path} is geocentric, so z is not up. Reproject it first.")
    if (projection := transformer(crs, frame)) is not None:
        bounds = projection.transform_bounds(*bounds)
    if crs is not None and not np.isfinite(bounds).all():
        raise InputError(
            Message(
                f"{path} has coordinates that are impossible in {describe_crs(crs)}. Pass the "
                "right one as ",
                Option("crs", of="lidar"),
                ".",
            )
        )
    return tuple(np.multiply(bounds, metres_per_unit(frame)).tolist())
