"""The arithmetic on the modes, as `common.pointwise` formulas. docs/phonon-hmc.md has the symbols.

y is an amplitude and f its anharmonic force. `squares` is ω², `compliance` is 1/λ and `rate` is g. The four fields of
the controls are r y, r² y, f/λ and g f/λ, with r = ω²/λ.
"""

from typing import Any

from pimdhma.common.pointwise import Results


def anharmonic(forces: Any, y: Any, squares: Any) -> Results:
    """f, and twice the harmonic energy of all beads."""
    restoring = squares * y
    return (forces + restoring,), (restoring * y,)


def started(noise: Any, y: Any, spread: Any, stiffness: Any) -> Results:
    """A fresh velocity, and twice the harmonic part of the Hamiltonian."""
    velocity = noise * spread
    return (velocity,), (stiffness * (y * y + velocity * velocity),)


def kicked_and_turned(y: Any, velocity: Any, f: Any, compliance: Any, kick: Any, cosine: Any, sine: Any) -> Results:
    """The new y and velocity."""
    velocity = velocity + kick * compliance * f
    return (cosine * y + sine * velocity, cosine * velocity - sine * y), ()


def finished(y: Any, velocity: Any, f: Any, compliance: Any, kick: Any, stiffness: Any) -> Results:
    """Twice the harmonic part of the Hamiltonian, after the last kick."""
    velocity = velocity + kick * compliance * f
    return (), (stiffness * (y * y + velocity * velocity),)


def shifted(start: Any, direction: Any, step: Any) -> Results:
    return (start + step * direction,), ()


def difference(end: Any, start: Any, scale: Any) -> Results:
    return (scale * (end - start),), ()


def weighted_sum(first: Any, first_weight: Any, second: Any, second_weight: Any) -> Results:
    return (first_weight * first + second_weight * second,), ()


def _fields(y: Any, f: Any, squares: Any, compliance: Any, rate: Any) -> tuple[Any, ...]:
    r = squares * compliance
    return r * y, r * r * y, compliance * f, rate * compliance * f


def along_fields(y: Any, f: Any, squares: Any, compliance: Any, rate: Any, gradient: Any) -> Results:
    """Each field's product with a gradient."""
    return (), tuple(field * gradient for field in _fields(y, f, squares, compliance, rate))


def field_slopes(y: Any, f: Any, squares: Any, compliance: Any, rate: Any, stiffness: Any, pull: Any) -> Results:
    """Each field's product with the gradient of the action, where `pull` is τ times the multiple of W."""
    return along_fields(y, f, squares, compliance, rate, stiffness * y - pull * f)


def with_fields(
    y: Any, f: Any, squares: Any, compliance: Any, rate: Any, velocity: Any, c0: Any, c1: Any, c2: Any, c3: Any
) -> Results:
    """A velocity, plus each field times its multiple."""
    for multiple, field in zip((c0, c1, c2, c3), _fields(y, f, squares, compliance, rate), strict=True):
        velocity = velocity + multiple * field
    return (velocity,), ()
