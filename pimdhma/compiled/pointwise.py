"""Runs a `common.pointwise` formula in one pass over memory, where NumPy takes one for each operation."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pimdhma.common.arrays import Floats, aligned_empty
from pimdhma.common.pointwise import Formula, Outcome
from pimdhma.compiled.jit import kernel
from pimdhma.compiled.simd import NATIVE_WIDTH, address, spread


def _operation(name: str) -> Callable[["_Traced", "_Traced"], "_Traced"]:
    def apply(self: "_Traced", other: "_Traced") -> "_Traced":
        return _Traced(self.builder, getattr(self.builder, name)(self.vector, other.vector, flags=("contract",)))

    return apply


class _Traced:
    """Stands in for an array in a formula, and writes down each operation as an instruction on a vector."""

    def __init__(self, builder: Any, vector: Any) -> None:
        self.builder, self.vector = builder, vector

    __add__, __sub__, __mul__ = _operation("fadd"), _operation("fsub"), _operation("fmul")


def _write_loop(formula: Formula, context: Any, builder: Any, kinds: Any, args: Any, width: int, span: Any) -> None:
    """For the entries in `span` of one chain. Each sum is added up lane by lane, and so in a fixed order."""
    inputs, fields, sums, chain, size = args
    inputs, fields = (cgutils.unpack_tuple(builder, each) for each in (inputs, fields))
    vector, word = ir.VectorType(ir.DoubleType(), width), chain.type
    uniform = {}
    for place, (kind, value) in enumerate(zip(kinds[0], inputs, strict=True)):
        if not isinstance(kind, types.Array):
            uniform[place] = spread(builder, value, width)
        elif kind.ndim == 1:
            uniform[place] = spread(builder, builder.load(address(context, builder, kind, value, chain)), width)
    totals = [cgutils.alloca_once_value(builder, ir.Constant(vector, None)) for _ in range(_counts(formula)[1])]
    with cgutils.for_range_slice(builder, *span, word(width)) as (entry, _):
        offsets = {2: entry, 3: builder.add(builder.mul(chain, size), entry)}
        loaded = [
            uniform.get(place)
            or builder.load(address(context, builder, kind, value, offsets[kind.ndim], width), align=8)
            for place, (kind, value) in enumerate(zip(kinds[0], inputs, strict=True))
        ]
        results, terms = formula(*(_Traced(builder, each) for each in loaded))
        for kind, field, result in zip(kinds[1], fields, results, strict=True):
            builder.store(result.vector, address(context, builder, kind, field, offsets[3], width), align=8)
        for total, term in zip(totals, terms, strict=True):
            builder.store((_Traced(builder, builder.load(total)) + term).vector, total)
    for place, total in enumerate(totals):
        target = address(
            context, builder, kinds[2], sums, builder.add(builder.mul(chain, word(len(totals))), word(place))
        )
        lanes = [builder.extract_element(builder.load(total), word(lane)) for lane in range(width)]
        builder.store(functools.reduce(builder.fadd, lanes, builder.load(target)), target)


@intrinsic
def _all_fit(typing: Any, inputs: Any, chains: Any, size: Any) -> Any:
    """Whether each array has as many entries as the loops will read. They check no bounds."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        fit, counts = cgutils.true_bit, {1: args[1], 2: args[2], 3: builder.mul(args[1], args[2])}
        for kind, value in zip(inputs, cgutils.unpack_tuple(builder, args[0]), strict=True):
            if isinstance(kind, types.Array):
                entries = context.make_array(kind)(context, builder, value).nitems
                fit = builder.and_(fit, builder.icmp_signed("==", entries, counts[kind.ndim]))
        return fit

    return types.boolean(inputs, types.intp, types.intp), generate


@functools.cache
def _counts(formula: Formula) -> tuple[int, int]:
    """Of its fields and of its sums."""
    fields, terms = formula(*[1.0] * formula.__code__.co_argcount)
    return len(fields), len(terms)


@functools.cache
def _compiled(formula: Formula) -> Any:
    @intrinsic
    def one_chain(typing: Any, inputs: Any, fields: Any, sums: Any, chain: Any, size: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
            size = args[-1]
            whole = builder.and_(size, size.type(-NATIVE_WIDTH))
            for width, span in ((NATIVE_WIDTH, (size.type(0), whole)), (1, (whole, size))):
                _write_loop(formula, context, builder, signature.args, args, width, span)

        return types.void(inputs, fields, sums, types.intp, types.intp), generate

    def run(inputs: tuple[Any, ...], fields: tuple[Floats, ...], sums: Floats, size: int) -> bool:
        if not _all_fit(inputs, len(sums), size):
            return False
        for chain in range(len(sums)):
            one_chain(inputs, fields, sums, chain, size)
        return True

    run.__module__, run.__qualname__ = formula.__module__, formula.__qualname__  # They name its file in the cache.
    return kernel(run)


def fused(formula: Formula, *inputs: Any) -> Outcome:
    """As `common.pointwise.plain`."""
    (field_count, sum_count), shape = _counts(formula), inputs[0].shape
    fields, sums = tuple([aligned_empty(*shape) for _ in range(field_count)]), np.zeros((shape[0], sum_count))
    contiguous = tuple([np.ascontiguousarray(each) if type(each) is np.ndarray else each for each in inputs])
    if not _compiled(formula)(contiguous, fields, sums, shape[1] * shape[2]):
        raise ValueError(f"the inputs of {formula.__name__} do not fit the shape {shape}")
    return Outcome(fields, sums.T)
