"""How numba compiles xlidar's *kernels*, its inner loops: three decorators, and operations on bits.

Kernels are serial and release the GIL: chains and Dask supply the threads, and numba's own would
clash with them. Numba's disk cache notices edits to a kernel's own file only, so after editing a
`helper` in another file, delete the `__pycache__` folders.
"""

from collections.abc import Callable
from typing import Any

import numba
from numba.extending import intrinsic

from xlidar.kernels import notice  # noqa: F401, which listens for compilations

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function that Python calls, and keep it on disk if there is a place to."""
    try:
        return numba.njit(cache=True, **_OPTIONS, **options)(function)
    except RuntimeError:  # numba found no folder that it can write to
        return numba.njit(**_OPTIONS, **options)(function)


def inner(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile a function that only kernels call. Python has no way into it."""
    options["no_cpython_wrapper"] = True
    return numba.njit(**_OPTIONS, **options)(function)


def helper(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """Compile an inner function into its callers. It borrows its arrays and allocates none."""
    return inner(function, _nrt=False, forceinline=True, **options)


def _reinterpret(given: Any, wanted: Any) -> Any:
    """An operation for kernels that reads the bits of a value of the `given` type as the
    `wanted`."""

    @intrinsic
    def operation(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return builder.bitcast(values[0], context.get_value_type(wanted))

        return wanted(given), generate

    return operation


bits_of = _reinterpret(numba.float64, numba.int64)  # inside a kernel, a double's bits as an integer
from_bits = _reinterpret(numba.int64, numba.float64)  # its inverse


@intrinsic
def _lowest_bit(_: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        zeros = builder.cttz(values[0], context.get_constant(numba.boolean, True))
        return context.cast(builder, zeros, numba.uint32, numba.uintp)

    return numba.uintp(numba.uint32), generate


lowest_bit: Any = _lowest_bit  # inside a kernel, the place of a nonzero int32's lowest set bit
