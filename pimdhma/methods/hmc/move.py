"""One move of hybrid Monte Carlo: kicks from W, between exact rotations of the harmonic reference."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.methods.hmc import formulas
from pimdhma.methods.hmc.action import Action, dot
from pimdhma.sampling.parameters import WHOLE_TURN
from pimdhma.sampling.state import Chains

_SHORT_SHARE, _SHORT_SIZE = 0.04, 0.35  # A few short moves free a chain from a spot where the usual angle is unstable.

# Amplitudes to approximate anharmonic forces. The accept test makes up for the difference.
InnerForces = Callable[[Floats], Floats]


class Moved(NamedTuple):
    chains: Chains
    accepted: np.ndarray  # (chains,)
    energy_error: Floats  # (chains,): the change in the Hamiltonian; infinite where the trajectory was lost


@functools.cache
def schedule(kicks: int) -> tuple[Floats, Floats]:
    """The sizes of the rotations (kicks,), and of the kicks around them (kicks + 1,), over the mean angle.

    The kicks are a quadrature of the force along the path. Lobatto's rule is best for a weak W, and the trapezoid
    rule's even steps for a strong one. Halfway between, a move is refused about half as often as with even steps.
    """
    polynomial = np.polynomial.Legendre.basis(kicks)
    nodes = np.concatenate([[-1], polynomial.deriv().roots(), [1]])
    turns, weights = np.diff(nodes) * kicks / 2, 1 / ((kicks + 1) * polynomial(nodes) ** 2)
    turns, weights = (turns + 1) / 2, (weights + np.convolve(np.ones(kicks), [0.5, 0.5])) / 2
    return (turns + turns[::-1]) / 2, (weights + weights[::-1]) / 2  # A move must be its own reverse.


def move(
    action: Action,
    inner_forces: InnerForces,
    chains: Chains,
    random: np.random.Generator,
    kicks: int,
    coupling: Floats | float = 1.0,
    allowance: float = 0.0,
) -> Moved:
    """Samples ½ Σ s y² + coupling β W̄. An `allowance` is taken off the energy error, to let unsettled chains move."""
    count, (turns, weights) = len(chains), schedule(kicks)
    sizes = np.where(random.random(count) < _SHORT_SHARE, _SHORT_SIZE, random.uniform(0.9, 1.1, count))
    angle, lost = WHOLE_TURN / kicks * sizes, np.zeros(count, bool)
    turned, pushes = np.outer(turns, angle), np.outer(weights, angle * coupling)
    y, f = chains.amplitudes, chains.anharmonic_forces
    noise = action.setting.arithmetic.normals(random, y.shape)
    (velocity,), (start,) = action.pointwise(formulas.started, noise, y, action.spread, action.stiffness)
    for step, sizes_now in enumerate(zip(pushes, np.cos(turned), np.sin(turned), strict=False)):
        f = inner_forces(y) if step else f
        y, velocity = action.pointwise(formulas.kicked_and_turned, y, velocity, f, action.compliance, *sizes_now).fields
        if action.model.capabilities.costly:
            # An outside program may fail on a wild configuration. The reverse path would be refused as well.
            lost |= ~(dot(action.stiffness * y, y) < 10 * y[0].size + 200)
            y[lost], velocity[lost] = chains.amplitudes[lost], 0
    trial = action.at(y)
    last_kick = (trial.anharmonic_forces, action.compliance, pushes[-1])
    (end,) = action.pointwise(formulas.finished, y, velocity, *last_kick, action.stiffness).sums
    work = coupling * action.thermal.beta * (trial.anharmonic_energy - chains.anharmonic_energy)
    energy_error = (end - start) / 2 + work
    energy_error[lost | ~np.isfinite(energy_error)] = np.inf
    accepted = energy_error - allowance < random.standard_exponential(count)
    return Moved(trial.where(accepted, chains), accepted, energy_error)
