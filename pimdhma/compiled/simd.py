"""Explicit vectors of doubles and of 64-bit words for numba, with the usual operators.

LLVM maps a vector onto whatever registers the CPU has. Lanes never mix, so a result does not depend on
its lane. Memory is addressed by flat offsets into C-contiguous arrays, with no bounds checks.
A `lanes` argument is any tuple: only its length, which numba knows when it compiles, matters.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, config
from numba.extending import intrinsic, models, overload, register_model

from pimdhma.compiled.jit import INLINE, inlined


def _cpu_features() -> str:
    """Those that numba compiles for."""
    if config.CPU_FEATURES is not None:
        return config.CPU_FEATURES
    try:
        return binding.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on some ARM machines.
        return ""


NATIVE_WIDTH = 8 if "+avx512f" in _cpu_features() else 4

_INDEX = ir.IntType(32)


class Vector(types.Type):
    def __init__(self, element: Any, width: int) -> None:
        self.element = element
        self.width = width
        super().__init__(f"Vector({element}, {width})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.element).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.width))


def _shuffle(builder: Any, first: Any, second: Any, picks: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(_INDEX, len(picks)), picks))


def spread(builder: Any, scalar: Any, width: int) -> Any:
    """The instructions that put a scalar in every lane."""
    empty = ir.Constant(ir.VectorType(scalar.type, width), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, scalar, _INDEX(0)), empty, [0] * width)


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    """`value` as a vector: itself, or a scalar in every lane."""
    if isinstance(kind, Vector):
        return value
    return spread(builder, context.cast(builder, value, kind, vector.element), vector.width)


def address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, width: int = 0) -> Any:
    """The instructions that point at a flat offset: to a scalar, or to a vector of this width."""
    pointer = builder.gep(context.make_array(kind)(context, builder, array).data, [offset])
    if width:
        return builder.bitcast(pointer, ir.VectorType(context.get_value_type(kind.dtype), width).as_pointer())
    return pointer


def _define_operator(operators: list[Callable[..., Any]], on_floats: str, on_words: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            a, b = (_as_vector(context, builder, *pair, vector) for pair in zip(args, signature.args, strict=True))
            if vector.element == types.float64:
                return getattr(builder, on_floats)(a, b, flags=("contract",))
            return getattr(builder, on_words)(a, b)

        return vector(left, right), generate

    def choose(left: Any, right: Any) -> Any:
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: apply(left, right)
        return None

    for each in operators:
        overload(each, jit_options=INLINE, strict=False)(choose)


_define_operator([operator.add, operator.iadd], "fadd", "add")
_define_operator([operator.sub, operator.isub], "fsub", "sub")
_define_operator([operator.mul, operator.imul], "fmul", "mul")
_define_operator([operator.truediv], "fdiv", "")
_define_operator([operator.xor], "", "xor")
_define_operator([operator.and_], "", "and_")
_define_operator([operator.or_], "", "or_")
_define_operator([operator.rshift], "", "lshr")
_define_operator([operator.lshift], "", "shl")


@intrinsic
def zeros(typing: Any, lanes: Any) -> Any:
    """A vector of 0.0."""
    vector = Vector(types.float64, len(lanes))
    return vector(lanes), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


@intrinsic
def lane_numbers(typing: Any, lanes: Any) -> Any:
    """The words 0, 1, 2, ..."""
    vector = Vector(types.uint64, len(lanes))
    numbers = list(range(len(lanes)))
    return vector(lanes), lambda context, *_: ir.Constant(context.get_value_type(vector), numbers)


@intrinsic
def reinterpret(typing: Any, value: Any) -> Any:
    """The bits of doubles as words, or the reverse."""
    vector = Vector(types.uint64 if value.element == types.float64 else types.float64, value.width)
    return vector(value), lambda context, builder, _, args: builder.bitcast(args[0], context.get_value_type(vector))


@intrinsic
def item(typing: Any, array: Any, offset: Any) -> Any:
    """The scalar at a flat offset."""
    return array.dtype(array, types.intp), lambda context, builder, _, args: builder.load(
        address(context, builder, array, *args)
    )


@intrinsic
def load(typing: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """The vector that starts at a flat offset."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(address(context, builder, array, args[0], args[1], len(lanes)), align=8)

    return Vector(array.dtype, len(lanes))(array, types.intp, lanes), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, value: Any) -> Any:
    """Write a vector from a flat offset on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], address(context, builder, array, args[0], args[1], value.width), align=8)

    return types.void(array, types.intp, value), generate


@intrinsic(prefer_literal=True)
def prefetch(typing: Any, array: Any, offset: Any, for_writing: Any) -> Any:
    """Start fetching the cache line at a flat offset. One outside of the array does no harm."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        line = builder.bitcast(address(context, builder, array, args[0], args[1]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [line.type, _INDEX, _INDEX, _INDEX])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [line, _INDEX(int(for_writing.literal_value)), _INDEX(3), _INDEX(1)])

    return types.void(array, types.intp, for_writing), generate


@intrinsic
def gather(typing: Any, array: Any, offsets: Any) -> Any:
    """The doubles at the flat offsets that a vector of words gives."""
    vector = Vector(types.float64, offsets.width)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = ir.Constant(context.get_value_type(vector), ir.Undefined)
        for lane in map(_INDEX, range(vector.width)):
            source = address(context, builder, array, args[0], builder.extract_element(args[1], lane))
            result = builder.insert_element(result, builder.load(source), lane)
        return result

    return vector(array, offsets), generate


@intrinsic
def sqrt(typing: Any, value: Any) -> Any:
    """The square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = ir.FunctionType(args[0].type, [args[0].type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{value.width}f64"), args)

    return value(value), generate


@intrinsic
def clip(typing: Any, value: Any, low: Any, high: Any) -> Any:
    """Each lane brought into [low, high]. NaN becomes `low`, so the result is safe as an index."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = args[0]
        for comparison, bound in ((">", args[1]), ("<", args[2])):
            bound = _as_vector(context, builder, bound, types.float64, value)
            result = builder.select(builder.fcmp_ordered(comparison, result, bound), result, bound)
        return result

    return value(value, types.float64, types.float64), generate


_WIDE = (0,) * 8


@inlined
def for_columns(body: Callable[..., None], start: int, stop: int, args: tuple[Any, ...]) -> None:
    """Cover range(start, stop) with calls of body(column, lanes, args): vectors, and scalars at the ends.

    Vectors start at multiples of 8, so that how a range is cut among threads cannot change any rounding.
    """
    column = start
    while column < stop:
        if column % 8 == 0:
            while column + 8 <= stop:
                body(column, _WIDE, args)
                column += 8
        if column < stop:
            body(column, (0,), args)
            column += 1


def _tile_mover(to_lanes: bool) -> Any:
    @intrinsic
    def move(typing: Any, rows: Any, start: Any, stride: Any, count: Any, scale: Any, packed: Any, offset: Any) -> Any:
        width = scale.width

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            word = args[1].type
            in_rows, in_lanes = [], []
            for lane in map(word, range(width)):
                last = builder.sub(args[3], word(1))
                row = builder.select(builder.icmp_signed("<", lane, last), lane, last)
                position = builder.add(args[1], builder.mul(row, args[2]))
                in_rows.append(address(context, builder, rows, args[0], position, width))
                position = builder.add(args[6], builder.mul(lane, word(width)))
                in_lanes.append(address(context, builder, packed, args[5], position, width))
            if to_lanes:
                tile = _transpose(builder, [builder.fmul(builder.load(p, align=8), args[4]) for p in in_rows])
            else:
                tile = _transpose(builder, [builder.load(p, align=8) for p in in_lanes])
                tile = [builder.fmul(vector, args[4]) for vector in tile]
            for vector, target in zip(tile, in_lanes if to_lanes else in_rows, strict=True):
                builder.store(vector, target, align=8)

        word = types.intp
        return types.void(rows, word, word, word, scale, packed, word), generate

    return move


def _transpose(builder: Any, tile: list[Any]) -> list[Any]:
    """Transpose a square of vectors by swapping off-diagonal blocks of size 1, 2, 4, ..."""
    width = len(tile)
    for size in (1 << power for power in range(width.bit_length() - 1)):
        upper = [width + k - size if k & size else k for k in range(width)]
        lower = [width + k if k & size else k + size for k in range(width)]
        for row in (row for row in range(width) if not row & size):
            pair = tile[row], tile[row + size]
            tile[row], tile[row + size] = _shuffle(builder, *pair, upper), _shuffle(builder, *pair, lower)
    return tile


# Both take (rows, start, stride, count, scale, packed, offset). They transpose a square tile between
# `count` rows of `rows`, `stride` apart, and consecutive vectors of `packed`, and multiply each row by the
# vector `scale`. Lanes past `count` repeat the last row, so a partial block needs no mask.
tile_to_lanes = _tile_mover(to_lanes=True)
tile_to_rows = _tile_mover(to_lanes=False)


@intrinsic
def transpose_tile(typing: Any, values: Any, sources: Any, result: Any, targets: Any, corner: Any, lanes: Any) -> Any:
    """result[targets[j], i] = values[sources[i], j], in flat arrays, for the square of i and j from `corner` on."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def vectors(place: int, first: Any, column: Any) -> list[Any]:
            kind, array, order = signature.args[place], args[place], (signature.args[place + 1], args[place + 1])
            # A row of either array is as long as the other's permutation.
            length = context.make_array(signature.args[3 - place])(context, builder, args[3 - place]).nitems
            rows = (address(context, builder, *order, builder.add(first, first.type(k))) for k in range(len(lanes)))
            starts = [builder.add(builder.mul(builder.load(row), length), column) for row in rows]
            return [address(context, builder, kind, array, start, len(lanes)) for start in starts]

        i, j = cgutils.unpack_tuple(builder, args[4])
        tile = _transpose(builder, [builder.load(source, align=8) for source in vectors(0, i, j)])
        for vector, target in zip(tile, vectors(2, j, i), strict=True):
            builder.store(vector, target, align=8)

    return types.void(values, sources, result, targets, corner, lanes), generate
