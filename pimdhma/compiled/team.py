"""A fixed team of threads that run one kernel together.

A step lasts under a millisecond, too short to hand out from Python. So every member runs the whole loop
on its share of the work, and the members meet at a spinning barrier.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pimdhma.common.arrays import Ints
from pimdhma.compiled.jit import inlined


class Team:
    def __init__(self, size: int = 1) -> None:
        self.size = size
        self._pool = ThreadPoolExecutor(size - 1) if size > 1 else None

    def run(self, kernel: Callable[..., None], *args: Any) -> None:
        """Call kernel(member, size, arrivals, *args) once in each thread, and wait for all."""
        arrivals = np.zeros(1, np.int64)
        others = []
        if self._pool:
            others = [self._pool.submit(kernel, k, self.size, arrivals, *args) for k in range(1, self.size)]
        kernel(0, self.size, arrivals, *args)
        for other in others:
            other.result()


@inlined
def share(member: int, size: int, total: int, grain: int) -> tuple[int, int]:
    """A member's part [start, stop) of range(total), cut at multiples of `grain`."""
    grains = (total + grain - 1) // grain
    return min(total, grains * member // size * grain), min(total, grains * (member + 1) // size * grain)


@intrinsic
def _fetch_add(typing: Any, counter: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        pointer = context.make_array(counter)(context, builder, args[0]).data
        return builder.atomic_rmw("add", pointer, args[1], "seq_cst")

    return types.int64(counter, types.int64), generate


@intrinsic
def _yield_core(typing: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        kind = ir.FunctionType(ir.IntType(32), [])
        builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])

    return types.void(), generate


@inlined
def barrier(arrivals: Ints, size: int) -> None:
    """Wait until every member has come here."""
    if size > 1:
        everyone = (_fetch_add(arrivals, 1) // size + 1) * size
        while _fetch_add(arrivals, 0) < everyone:
            _yield_core()  # With more threads than cores, the one that we wait for needs this core.
