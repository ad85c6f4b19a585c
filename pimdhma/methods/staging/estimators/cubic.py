"""`hma-cubic`: `hma-phonon`, plus a velocity from the anharmonic force that cancels the cubic term.

    v = g y + (c₀/β + c₁ g) f/λ          g = (1 − 2r)/2β

The mapping is not linear, so ĉ = −DÊ/Dβ comes from a central difference of Ê along it.
"""

from dataclasses import dataclass, replace

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.methods.staging.estimators.base import Batch, Estimator, as_rows, bead_mean
from pimdhma.methods.staging.estimators.reference import ForceControls, HarmonicRing, PhononReference

_RELATIVE_STEP = 1e-4
# From (c₀, c₁) to β times the weights (a, b) of ForceControls.
CUBIC_TO_WEIGHTS = np.array([[1.0, 0.5], [0.0, -1.0]])


@dataclass(frozen=True, eq=False)
class _Neighbour:
    """The estimator at β + step."""

    step: float
    harmonic: HarmonicRing
    controls: ForceControls


@dataclass(frozen=True, eq=False)
class _CubicEstimator(Estimator):
    reference: PhononReference
    weights: Floats
    on_amplitude: Floats  # v = on_amplitude y + on_force F
    on_force: Floats
    neighbours: tuple[_Neighbour, ...]

    def columns(self, batch: Batch, energies: Floats, heats: Floats) -> dict[str, Floats]:
        measured, modes = self.reference.measure(batch), self.reference.harmonic.modes
        amplitudes = self.on_amplitude * measured.y + self.on_force * measured.forces
        velocity, beads, shifted = modes.backward(amplitudes), len(batch.positions), []
        for neighbour in self.neighbours:
            harmonic, step = neighbour.harmonic, neighbour.step
            evaluation, traces = neighbour.controls.evaluate(as_rows(batch.positions + step * velocity))
            forces = modes.forward(evaluation.forces.reshape(velocity.shape))
            moments = modes.moments(measured.y + step * amplitudes, forces, harmonic.compliance)
            plain = harmonic.phonon_energy(bead_mean(evaluation.energy, beads), moments)
            shifted.append(plain - neighbour.controls(traces, moments)[0])
        return {
            "energy": measured.plain[0] - np.einsum("c,cs->s", self.weights, measured.controls[2:]),
            "heat_term": (shifted[1] - shifted[0]) / (2 * self.neighbours[0].step),
        } | self.reference.mechanical_columns(batch)


def hma_cubic(reference: PhononReference) -> Estimator:
    harmonic, model = reference.harmonic, reference.setting.model
    beta, scaled_weights, neighbours = harmonic.ring.beta, CUBIC_TO_WEIGHTS @ reference.cubic, []
    for step in (_RELATIVE_STEP * beta, -_RELATIVE_STEP * beta):
        there = HarmonicRing(harmonic.modes, replace(harmonic.ring, beta=beta + step))
        neighbours.append(_Neighbour(step, there, ForceControls(there, model, scaled_weights[None] / (beta + step))))
    a, b = weights = scaled_weights / beta
    on_force = (a + b * harmonic.r) * harmonic.compliance
    on_amplitude = (0.5 - harmonic.r) / beta + on_force * harmonic.modes.squares[..., None]
    return _CubicEstimator([], reference, weights, on_amplitude, on_force, tuple(neighbours))
