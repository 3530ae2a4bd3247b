"""Lazy synthetic maps whose variables, like a prediction's, come from one task a tile."""

import os
import signal
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np

from xlidar.geo.georeference import georeference
from xlidar.geo.grid import grid

UTM = "EPSG:32619"
NO_CODE = "+proj=laea +lat_0=45.1 +lon_0=-68.3 +ellps=GRS80 +units=m"
TRANSFORM = (15, 0, 500_000, 0, -15, 4_950_000)


def synthetic_maps(shape=(20, 26), chunks=8, *, crs=UTM, fit="a", on_tile=None):
    """Three variables, NaN in the top left 8 by 8 pixels. `on_tile(row, column)` sees each task."""
    height, width = shape
    bounds = (500_000, 4_950_000 - 15 * height, 500_000 + 15 * width, 4_950_000)
    rows, columns = (da.arange(size, chunks=chunks) for size in shape)
    stacked = da.blockwise(
        partial(_tile, on_tile, ord(fit)),
        "yxs",
        *(rows, "y", columns, "x"),
        new_axes={"s": 5},
        align_arrays=False,
        meta=np.empty((0, 0, 0), "f4"),
    )
    maps = grid(bounds).assign(
        agb_mean=(("y", "x"), stacked[..., 0], {"units": "Mg/ha"}),
        agb_sd=(("y", "x"), stacked[..., 1]),
        signal_mean=(("y", "x", "height"), stacked[..., 2:]),
    )
    maps = maps.assign_coords(height=[0.0, 2.5, 7.0])
    return georeference(maps, crs).assign_attrs(xlidar_fit=fit, xlidar_target="t")


def _tile(on_tile, offset, rows, columns):
    if on_tile:
        on_tile(rows[0], columns[0])
    values = offset + (100 * rows[:, None] + columns)[..., None] + np.arange(5) / 8
    values[np.ix_(rows < 8, columns < 8)] = np.nan
    return values.astype("f4")


def fail_at(tile, *seen):
    if seen == tile:
        raise RuntimeError("the model failed")


def die_once_at(tile, flag, *seen):
    if seen == tile and not Path(flag).exists():
        Path(flag).touch()
        os.kill(os.getpid(), signal.SIGKILL)


def note_worker(folder, row, column):
    """Fail unless this is a cluster's worker, and the first to compute the tile."""
    from distributed import get_worker

    get_worker()
    Path(folder, f"{row}-{column}").touch(exist_ok=False)


def assert_same_maps(read, maps):
    assert set(read.data_vars) == set(maps.data_vars)
    for name, variable in maps.variables.items():
        np.testing.assert_array_equal(read[name].transpose(*variable.dims), variable)


def die_in_a_block(flag, block, block_id=None):
    """For `map_blocks`: it kills the first worker that reaches the third block of a row."""
    die_once_at((0, 2), flag, *block_id)
    return block
