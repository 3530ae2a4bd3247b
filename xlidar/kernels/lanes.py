"""Eight doubles as one value inside numba, so that eight small problems are solved at once.

Each of the eight is a *lane*. LLVM maps the type onto whatever the processor has: one AVX-512
register, two of AVX2, or four of SSE2 or NEON. Arrays hold lanes along their last axis, of length
`WIDTH`, and kernels read and write them with `load` and `store`. Lanes take `+ - * /`, `min` and
`max`, with each other and with scalars, and products fuse with sums.

A very small problem is one chain of steps, each of which waits for the last. So an array may hold
*stacks* of lanes, on two last axes of (STACK, WIDTH), to keep the processor busy with several
chains. A stack is one value too, of four registers.

The private functions teach numba the type, by writing LLVM's instructions with a `builder`. In them
a `kind` is a type. What kernels use comes after them, from `load` on.
"""

import operator
from collections.abc import Callable, Sequence
from functools import reduce
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils, codegen, config
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from xlidar.kernels.compiler import helper, inner, kernel

_CHOSEN_FEATURES = vars(config)["CPU_FEATURES"]  # by NUMBA_CPU_FEATURES, or else None
_FEATURES = codegen.get_host_cpu_features() if _CHOSEN_FEATURES is None else _CHOSEN_FEATURES

WIDTH = 8  # lanes
STACK = 4 if "+avx512f" in _FEATURES else 2  # sets of lanes that fill four AVX registers

Lanes = Any  # for annotations; the type itself exists only in compiled code


class _LanesType(types.Type):
    def __init__(self, *shape: int) -> None:
        self.shape = shape
        self.count = prod(shape)
        super().__init__(name=f"xlidar.Lanes{shape}")

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.DoubleType(), self.count)


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, kind.vector)


_LANES = _LanesType(WIDTH)
_STACK = _LanesType(STACK, WIDTH)


def _convert(context: Any, builder: Any, value: Any, kind: Any, wanted: Any) -> Any:
    """A `value` of that `kind` as the `wanted` lanes or stack. A scalar goes into every lane."""
    if kind == wanted:
        return value
    scalar = context.cast(builder, value, kind, types.float64)
    return _in_every_lane(builder, scalar, wanted.count)


def _in_every_lane(builder: Any, scalar: Any, count: int) -> Any:
    empty = ir.Constant(ir.VectorType(scalar.type, count), None)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return _shuffle(builder, first, first, [0] * count)


def _shuffle(builder: Any, first: Any, second: Any, lanes: Sequence[int]) -> Any:
    """A vector of the chosen `lanes` of two vectors, whose lanes are numbered one after the
    other."""
    chosen = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), list(lanes))
    return builder.shuffle_vector(first, second, chosen)


def _element_type(array: Any, index: Any) -> Any:
    """The type of `array[*index]` if it is lanes or a stack, and otherwise None."""
    if array.layout != "C" or array.dtype != types.float64:
        return None
    return {1: _LANES, 2: _STACK}.get(array.ndim - len(index))


def _address(context: Any, builder: Any, kinds: Any, values: Any) -> Any:
    """A pointer to `array[*index]`, where the array and the index are the first two `values`."""
    array = context.make_array(kinds[0])(context, builder, values[0])
    held = _element_type(*kinds[:2])
    parts = cgutils.unpack_tuple(builder, values[1])
    index = [context.cast(builder, *part, types.intp) for part in zip(parts, kinds[1], strict=True)]
    shape = [*cgutils.unpack_tuple(builder, array.shape)[: len(index)], cgutils.intp_t(held.count)]
    pointer = cgutils.get_item_pointer2(
        context, builder, array.data, shape, shape, "C", [*index, cgutils.intp_t(0)]
    )
    return builder.bitcast(pointer, held.vector.as_pointer())


@intrinsic
def _load(_: Any, array: Any, index: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature.args, values), align=8)

    held = _element_type(array, index)
    return held and (held(array, index), generate)


@intrinsic
def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes = _convert(context, builder, values[2], value, _element_type(array, index))
        builder.store(lanes, _address(context, builder, signature.args, values), align=8)
        return context.get_dummy_value()

    return _element_type(array, index) and (types.none(array, index, value), generate)


def _define_unary(emit: Callable[[Any, Any], Any]) -> Any:
    """An operation for kernels on one value, whose instructions `emit` writes. A scalar is first
    put into every lane."""

    @intrinsic
    def operation(_: Any, value: Any) -> Any:
        kind = _STACK if value == _STACK else _LANES

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return emit(builder, _convert(context, builder, values[0], value, kind))

        return kind(value), generate

    return operation


def _define_binary(emit: Callable[[Any, Any, Any], Any], *functions: Any) -> None:
    """Teach numba some functions of two values, of which one at least is lanes or a stack."""

    def choose(left: Any, right: Any) -> Any:
        return next((kind for kind in (_STACK, _LANES) if kind in (left, right)), None)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        given = zip(values, signature.args, strict=True)
        wanted = signature.return_type
        return emit(builder, *(_convert(context, builder, *each, wanted) for each in given))

    for function in functions:
        type_callable(function)(lambda _: choose)
        for kinds in (_LanesType, _LanesType), (_LanesType, types.Any), (types.Any, _LanesType):
            lower_builtin(function, *kinds)(generate)


def _emit_sqrt(builder: Any, value: Any) -> Any:
    kind = ir.FunctionType(value.type, [value.type])
    name = f"llvm.sqrt.v{value.type.count}f64"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [value])


def _reduction(instruction: str, finish: Callable[[Any, Any], Any]) -> Any:
    """An operation for kernels from lanes or a stack to one number.

    It combines each `WIDTH` lanes in pairs by the `instruction`, applies `finish` to the result,
    and adds those up over a stack.
    """

    @intrinsic
    def operation(_: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            parts = [
                builder.extract_element(values[0], ir.IntType(32)(k)) for k in range(value.count)
            ]
            while len(parts) > value.count // WIDTH:
                parts = list(map(getattr(builder, instruction), parts[::2], parts[1::2]))
            return reduce(builder.fadd, [finish(builder, part) for part in parts])

        return types.float64(value), generate

    return operation


def _emit_log(builder: Any, value: Any) -> Any:
    return builder.call(builder.module.declare_intrinsic("llvm.log", [value.type]), [value])


@intrinsic
def _interpolate(_: Any, tables: Any, row: Any, value: Any, least: Any, dropped_bits: Any) -> Any:
    """Interpolate linearly in `tables[row]`, at the `value` in each lane.

    The table's entries are at the doubles from `least` up whose last `dropped_bits` bits are zero.
    A value's leading bits then give its index in the table, which it must lie within.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        integers = ir.VectorType(ir.IntType(64), WIDTH)
        array = context.make_array(tables)(context, builder, values[0])
        length = cgutils.unpack_tuple(builder, array.shape)[1]
        first = builder.lshr(builder.bitcast(values[3], ir.IntType(64)), values[4])
        table = builder.gep(array.data, [builder.sub(builder.mul(values[1], length), first)])
        shift = _in_every_lane(builder, values[4], WIDTH)
        index = builder.lshr(builder.bitcast(values[2], integers), shift)

        # One load fetches an entry with the next, which is quicker than a processor's own gather.
        pair = ir.VectorType(ir.DoubleType(), 2).as_pointer()
        parts = []
        for lane in range(WIDTH):
            entry = builder.gep(table, [builder.extract_element(index, cgutils.int32_t(lane))])
            parts.append(builder.load(builder.bitcast(entry, pair), align=8))
        while len(parts) > 2:
            joined = range(2 * parts[0].type.count)
            parts = [
                _shuffle(builder, *each, joined)
                for each in zip(parts[::2], parts[1::2], strict=True)
            ]
        below = _shuffle(builder, parts[0], parts[1], range(0, 2 * WIDTH, 2))
        above = _shuffle(builder, parts[0], parts[1], range(1, 2 * WIDTH, 2))

        # The dropped bits, as those of a double from one to two, tell how far on the value lies.
        dropped = builder.xor(builder.bitcast(values[2], integers), builder.shl(index, shift))
        mantissa = builder.shl(dropped, builder.sub(integers([52] * WIDTH), shift))
        one = _LANES.vector([1.0] * WIDTH)
        share = builder.bitcast(builder.or_(mantissa, builder.bitcast(one, integers)), one.type)
        rise = _fused("fmul")(builder, builder.fsub(share, one), builder.fsub(above, below))
        return _fused("fadd")(builder, below, rise)

    is_table = _element_type(tables, [row]) == _LANES
    return is_table and (_LANES(tables, types.int64, value, types.float64, types.int64), generate)


def _fused(instruction: str) -> Callable[[Any, Any, Any], Any]:
    """An arithmetic instruction that LLVM may fuse with its neighbour into one multiply-add."""
    return lambda builder, a, b: getattr(builder, instruction)(a, b, "", ["contract"])


_define_binary(_fused("fadd"), operator.add, operator.iadd)
_define_binary(_fused("fsub"), operator.sub, operator.isub)
_define_binary(_fused("fmul"), operator.mul, operator.imul)
_define_binary(_fused("fdiv"), operator.truediv, operator.itruediv)
_define_binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a), max)
_define_binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b), min)

load: Any = _load  # load(array, (i, j)) is array[i, j, :]
store: Any = _store  # store(array, (i, j), value) sets array[i, j, :]
splat: Any = _define_unary(lambda builder, value: value)  # a scalar in every lane
interpolate: Any = _interpolate  # interpolate(tables, row, value, least, dropped_bits)
sqrt: Any = _define_unary(_emit_sqrt)
total: Any = _reduction("fadd", lambda builder, value: value)  # the sum over the lanes
log_product: Any = _reduction("fmul", _emit_log)  # the sum of the lanes' logarithms


@helper
def add(array: np.ndarray, index: tuple[int, ...], value: Lanes) -> None:
    """Add `value` to `array[*index]`, in place."""
    store(array, index, load(array, index) + value)


@inner
def workspace(rows: int, columns: int) -> np.ndarray:
    """Zeros of shape (rows, columns, WIDTH) whose lanes do not straddle cache lines."""
    size = rows * columns * WIDTH
    spare = np.zeros(size + WIDTH)
    start = -(np.intp(spare.ctypes.data) // 8) % WIDTH
    return spare[start : start + size].reshape((rows, columns, WIDTH))


@inner
def stacked_workspace(rows: int, columns: int) -> np.ndarray:
    """A `workspace` of shape (rows, columns, STACK, WIDTH)."""
    return workspace(rows, columns * STACK).reshape((rows, columns, STACK, WIDTH))


@kernel
def in_lanes(matrix: np.ndarray) -> np.ndarray:
    """Turn (row, n) into (row, group, WIDTH). Spare lanes hold zeros."""
    rows, count = matrix.shape
    lanes = workspace(rows, -(-count // WIDTH))
    flat = lanes.reshape((rows, lanes.shape[1] * WIDTH))
    for row in range(rows):
        for k in range(count):
            flat[row, k] = matrix[row, k]
    return lanes


@inner
def out_of_lanes(lanes: np.ndarray, count: int) -> np.ndarray:
    """Turn (row, group, WIDTH) back into (row, count)."""
    return lanes.reshape((len(lanes), lanes.shape[1] * WIDTH))[:, :count].copy()


def to_lanes(array: np.ndarray, *, fill: float | None = None) -> np.ndarray:
    """Turn (..., n) into (group, ..., WIDTH). Spare lanes hold `fill`, or repeat the last one."""
    *leading, count = array.shape
    groups = -(-count // WIDTH)
    padded = np.empty((*leading, groups * WIDTH))
    padded[..., :count] = array
    padded[..., count:] = array[..., -1:] if fill is None else fill
    by_group = padded.reshape(-1, groups, WIDTH).swapaxes(0, 1)
    return np.ascontiguousarray(by_group).reshape(groups, *leading, WIDTH)


def from_lanes(array: np.ndarray, count: int) -> np.ndarray:
    """Turn (group, ..., WIDTH) back into (..., count)."""
    groups, *leading, _ = array.shape
    side_by_side = array.reshape(groups, -1, WIDTH).swapaxes(0, 1)
    return side_by_side.reshape(*leading, groups * WIDTH)[..., :count]
