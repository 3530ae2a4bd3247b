"""How the prediction over a target (the grid or points to predict at) is cut into Dask chunks.

One task predicts each chunk, which is also called a tile. `choose_chunks` picks their size from a
memory budget, and `chunked` cuts the target's variables to match. The target's "signal" is its
vertical LiDAR profiles, which are by far its largest variable.
"""

from collections.abc import Mapping
from math import log2, prod
from typing import Any

import dask.array as da
from dask.array.core import normalize_chunks
from dask.tokenize import tokenize

from xlidar.cube.targets import Target
from xlidar.errors import InputError
from xlidar.geo.grid import TILE_SIDE

_LEAST_SIDE = 64  # pixels along a default tile's side, at least
_TILE_BYTES = 64 * 2**20  # the budget for a default tile's input and output together
_LEAST_TILES = 8  # so that a small map still keeps several workers busy


def choose_chunks(target: Target, chunks: Any, layers: int) -> tuple[tuple[int, ...], ...]:
    """The chunk sizes along each dimension, for a result with `layers` values at each place.

    `chunks` is the user's choice. The default, for None, is the signal's own chunks if it has any
    and they fit the memory budget. Failing that, it is squares whose side is a power of two, or
    for points, runs as long as such a square has pixels.
    """
    shape = tuple(target.sizes.values())
    if chunks is None:
        inputs_per_place = sum(
            prod(variable.shape[len(shape) :]) for variable in target.variables.values()
        )
        # The most places (pixels or points) that fit the budget, at 8 bytes a value and with each
        # input counted twice. `TILE_SIDE` is the side of xlidar's default chunk for a lazy grid.
        affordable = _TILE_BYTES // (8 * (2 * inputs_per_place + layers))
        places = min(affordable, TILE_SIDE**2, prod(shape) // _LEAST_TILES)
        side = max(_LEAST_SIDE, 2 ** int(log2(max(places, 1)) / 2))
        chunks = _chunks_of_signal(target, affordable) or (side if target.is_grid else side**2)
    elif isinstance(chunks, Mapping):
        if not set(chunks) <= set(target.sizes):
            raise InputError(f"chunks names {list(chunks)}; the target has {list(target.sizes)}.")
        chunks = tuple(chunks.get(dim, -1) for dim in target.sizes)
    try:
        return normalize_chunks(chunks, shape, limit=_TILE_BYTES // layers, dtype=float)
    except (TypeError, ValueError, ArithmeticError) as error:
        raise InputError(
            f"chunks must be a size, or sizes by dimension for {target.sizes}; got {chunks!r}."
        ) from error


def _chunks_of_signal(target: Target, affordable: int) -> tuple[int, ...] | None:
    """The chunks of a lazy signal, which is costly to read, or None if there is none.

    It is also None if a chunk has more than the `affordable` number of places.
    """
    # The `reader` turns the target's variables into a model's inputs. Its `schema` describes the
    # data that were fitted, and `signal` there names the profiles' variable.
    signal = target.variables.get(target.reader.schema.signal)
    if signal is None or not signal.chunks:
        return None
    sides = tuple(max(signal.chunksizes[dim]) for dim in target.sizes)
    return sides if prod(sides) <= affordable else None


def chunked(
    target: Target, chunks: tuple[tuple[int, ...], ...], token: str | None = None
) -> dict[str, da.Array]:
    """The target's variables as Dask arrays whose chunks line up.

    Any further dimension, such as height, stays whole. A `token` that stands for the variables'
    values spares Dask a slow hash of those that are in memory.
    """
    arrays = {}
    for name, variable in target.variables.items():
        by_dimension = {
            dim: lengths if variable.sizes[dim] == size else -1
            for (dim, size), lengths in zip(target.sizes.items(), chunks, strict=True)
        }
        key = token and f"target-{tokenize(token, name, chunks)}"
        arrays[name] = variable.chunk(
            dict.fromkeys(variable.dims, -1) | by_dimension, name=key
        ).data
    return arrays
