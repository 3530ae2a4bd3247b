"""The CRS of each LiDAR file, and the one planar CRS, or `frame`, that a reader works in."""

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
from xlidar.lidar.binning import Bounds

_IF_WRONG = Message(
    "If the files' CRS is wrong, pass the right one as ", Option("crs", of="lidar"), "."
)


def assign_crs(
    paths: Sequence[Any], systems: list[pyproj.CRS | None], crs: Any, at: xr.Dataset | None
) -> list[pyproj.CRS | None]:
    """Give each file `crs`, else its own, else that of the other files, else that of `at`."""
    stated = [*{each.srs: each for each in systems if each is not None}.values()]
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
        return [crs] * len(systems)
    own = None if at is None else crs_of(at)
    first = next(iter(stated), None if own is None or own.is_geographic else own.to_2d())
    missing = [path for path, each in zip(paths, systems, strict=True) if each is None]
    if missing and any(transformer(first, other) for other in stated[1:]):
        raise InputError(
            Message(
                f"{missing[0]} has no CRS, and the other files are in several. Read it apart from "
                "them, with ",
                Option("crs", of="lidar"),
                ".",
            )
        )
    return [each or first for each in systems]


def choose_frame(
    path: Any, systems: list[pyproj.CRS | None], at: xr.Dataset | None
) -> pyproj.CRS | None:
    """The CRS to work in: a grid's own, or else the files' `systems`, so that no point is moved."""
    own = None if at is None else crs_of(at)
    known = [own] if at is not None and own and is_grid(at) else [*filter(None, [*systems, own])]
    if planar := next((crs for crs in known if crs.is_projected), None):
        if at is not None and own is None and any(transformer(crs, planar) for crs in known):
            raise InputError(
                "The places to read at have no CRS, and the files several. Use at.rio.write_crs."
            )
        return planar.to_2d()
    if systems[0] is None and (at is None or own is not None):
        raise InputError(
            Message(
                f"{path} has no CRS, so its place and units are unknown. Pass the one that it is "
                "in, such as ",
                Option("crs", "EPSG:2154", of="lidar"),
                ".",
            )
        )
    if known:
        raise InputError(
            f"Footprints need a planar CRS, and {describe_crs(known[0])} is not. Give the sites "
            "or the grid in a projected one, from ds.lidarbhm.to_crs or xlidar.grid."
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
    """The way from x and y in one CRS to another, or None if there is nothing to do."""
    return transformer_if_needed(source, target, _IF_WRONG)


def bounds_in(frame: pyproj.CRS | None, path: Any, crs: pyproj.CRS | None, bounds: Any) -> Bounds:
    """A file's bounds, from its own `crs` to metres in `frame`."""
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
