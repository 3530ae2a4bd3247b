"""How grids are cut into tiles."""

from collections.abc import Mapping
from math import log2, prod
from typing import Any

import dask.array as da
from dask.array.core import normalize_chunks
from dask.tokenize import tokenize

from xlidar.cube.targets import Target
from xlidar.errors import InputError
from xlidar.geo.grid import TILE_SIDE

_LEAST_SIDE = 64
_TILE_BYTES = 64 * 2**20  # of a default tile's input and output together
_LEAST_TILES = 8  # so that a small map still keeps several workers busy


def choose_chunks(target: Target, chunks: Any, layers: int) -> tuple[tuple[int, ...], ...]:
    """The chunks of a result that has `layers` values at each place.

    Without the user's choice, they are those of the target's signal if those fit the memory budget.
    """
    shape = tuple(target.sizes.values())
    if chunks is None:
        inputs = sum(prod(each.shape[len(shape) :]) for each in target.variables.values())
        affordable = _TILE_BYTES // (8 * (2 * inputs + layers))
        places = min(affordable, TILE_SIDE**2, prod(shape) // _LEAST_TILES)
        side = max(_LEAST_SIDE, 2 ** int(log2(max(places, 1)) / 2))
        chunks = _inherited(target, affordable) or (side if target.is_grid else side**2)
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


def _inherited(target: Target, affordable: int) -> tuple[int, ...] | None:
    """The chunks of a lazy signal, which is costly to read, if they are not too large."""
    signal = target.variables.get(target.reader.schema.signal)
    if signal is None or not signal.chunks:
        return None
    sides = tuple(max(signal.chunksizes[dim]) for dim in target.sizes)
    return sides if prod(sides) <= affordable else None


def chunked(
    target: Target, chunks: tuple[tuple[int, ...], ...], token: str | None = None
) -> dict[str, da.Array]:
    """The target's variables as Dask arrays whose blocks line up.

    A `token` that stands for their values spares Dask a slow hash of those that are in memory.
    """
    arrays = {}
    for name, variable in target.variables.items():
        own = {
            dim: parts if variable.sizes[dim] == size else -1
            for (dim, size), parts in zip(target.sizes.items(), chunks, strict=True)
        }
        key = token and f"target-{tokenize(token, name, chunks)}"
        arrays[name] = variable.chunk(dict.fromkeys(variable.dims, -1) | own, name=key).data
    return arrays
