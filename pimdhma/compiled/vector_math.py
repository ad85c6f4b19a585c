"""Elementary functions of vectors, to about 1e-14, and the compiled forms of `system.elementary`."""

import math
from typing import Any

import numpy as np
from numba.extending import overload

from pimdhma.compiled import simd
from pimdhma.compiled.jit import INLINE, inlined
from pimdhma.compiled.simd import reinterpret
from pimdhma.system import elementary

# Adding this rounds a double to a whole number, which then stands in the low bits.
_ROUNDER = 1.5 * 2.0**52
_MANTISSA = 2**52 - 1
ONE_BITS = 1023 << 52
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_TWO_52_BITS = (1023 + 52) << 52
_LN2 = math.log(2.0)

_EXP_SERIES = tuple(1.0 / math.factorial(k) for k in range(14))
_ATANH_SERIES = tuple(2.0 / (2 * k + 1) for k in range(9))
_SIN_SERIES = tuple((-1.0) ** k / math.factorial(2 * k + 1) for k in range(7))
_COS_SERIES = tuple((-1.0) ** k / math.factorial(2 * k) for k in range(8))


@inlined
def _polynomial(x: Any, coefficients: tuple[float, ...]) -> Any:
    total = x * coefficients[-1] + coefficients[-2]
    for k in range(len(coefficients) - 3, -1, -1):
        total = total * x + coefficients[k]
    return total


@inlined
def log(x: Any) -> Any:
    """The logarithm of positive normal numbers."""
    shifted = reinterpret(x) + (ONE_BITS - _ROOT_HALF_BITS)
    exponent = reinterpret((shifted >> 52) | _TWO_52_BITS) - (2.0**52 + 1023.0)
    mantissa = reinterpret((shifted & _MANTISSA) + _ROOT_HALF_BITS)  # in [√½, √2)
    s = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * _LN2 + s * _polynomial(s * s, _ATANH_SERIES)


@inlined
def sin_cos(angle: Any) -> tuple[Any, Any]:
    """Sine and cosine, for angles within π/4 of zero."""
    square = angle * angle
    return angle * _polynomial(square, _SIN_SERIES), _polynomial(square, _COS_SERIES)


@overload(elementary.sqrt, jit_options=INLINE, strict=False)
def _sqrt(x: Any) -> Any:
    return lambda x: simd.sqrt(x)


@overload(elementary.exp, jit_options=INLINE, strict=False)
def _exp(x: Any) -> Any:
    def of_vector(x: Any) -> Any:
        bounded = simd.clip(x, -700.0, 700.0)
        rounded = bounded * (1.0 / _LN2) + _ROUNDER
        power_of_two = reinterpret((reinterpret(rounded) << 52) + ONE_BITS)
        return power_of_two * _polynomial(bounded - (rounded - _ROUNDER) * _LN2, _EXP_SERIES)

    return of_vector if isinstance(x, simd.Vector) else lambda x: math.exp(x)


@overload(elementary.piecewise_quintic, jit_options=INLINE, strict=False)
def _piecewise_quintic(table: Any, position: Any) -> Any:
    def of_vector(table: Any, position: Any) -> Any:
        rounded = simd.clip(position, 0.0, len(table) - 1.0) + _ROUNDER
        row = (reinterpret(rounded) & 0xFFFFFFFF) * 6
        return (
            position - (rounded - _ROUNDER),
            simd.gather(table, row),
            simd.gather(table, row + 1),
            simd.gather(table, row + 2),
            simd.gather(table, row + 3),
            simd.gather(table, row + 4),
            simd.gather(table, row + 5),
        )

    return of_vector


def evaluate_form(form: Any, *where: Any) -> Any:
    """`form.evaluate(*where)`, in a way that numba can compile for any potential."""
    return form.evaluate(*where)


@overload(evaluate_form, jit_options=INLINE, strict=False)
def _evaluate_form(form: Any, *where: Any) -> Any:
    method = inlined(form.instance_class.evaluate)
    return lambda form, *where: method(form, *where)
