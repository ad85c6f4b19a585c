"""Polynomials of vectors with their gradients, by Horner's rule, written out in full when they are compiled."""

from collections.abc import Sequence
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pimdhma.compiled import simd


def polynomial(powers: Sequence[Sequence[int]]) -> Any:
    """Gives f(table, offset, variables) = (value, *gradient), for kernels.

    `powers` has those of each variable in each term, and the terms' coefficients stand in `table` from `offset` on.
    """

    @intrinsic
    def evaluate(typing: Any, table: Any, offset: Any, variables: Any) -> Any:
        result = types.UniTuple(variables.dtype, 1 + len(variables))

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            x = cgutils.unpack_tuple(builder, args[2])

            def multiply_add(left: Any, right: Any, added: Any) -> Any:
                """None stands for 0."""
                if left is None:
                    return added
                product = builder.fmul(left, right, flags=("contract",))
                return product if added is None else builder.fadd(product, added, flags=("contract",))

            def horner(terms: list[int], variable: int) -> list[Any]:
                """The sum of these terms over the variables from this one on, and its derivatives in them."""
                sums: list[Any] = [None] * (1 + len(x) - variable)
                if not terms:
                    return sums
                if variable == len(x):
                    place = builder.add(args[1], args[1].type(terms[0]))
                    coefficient = builder.load(simd.address(context, builder, table, args[0], place))
                    return [simd.spread(builder, coefficient, variables.dtype.width)]
                for power in range(max(powers[term][variable] for term in terms), -1, -1):
                    value, *slopes = horner([term for term in terms if powers[term][variable] == power], variable + 1)
                    added = [value, sums[0], *slopes]
                    sums = [multiply_add(old, x[variable], new) for old, new in zip(sums, added, strict=True)]
                return sums

            return context.make_tuple(builder, result, horner(list(range(len(powers))), 0))

        return result(table, types.intp, variables), generate

    return evaluate
