"""The harmonic crystal as a reference: what `hma-phonon` and `hma-cubic` measure against it.

For any field w, the *control* Z = div w + β F·w has mean zero. The four used here have w = r y, r² y,
f/λ and r f/λ, with y a mode's amplitude and f = F + ω² y its anharmonic force. The last two need the
model's Hessian. docs/phonon-mappings.md derives the rest.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Complexes, Floats
from pimdhma.harmonic.ring import Ring
from pimdhma.methods.staging.estimators.base import Batch, Setting, as_rows, bead_mean
from pimdhma.methods.staging.estimators.modes import Modes
from pimdhma.models.base import Evaluation, Model

LEADING_ORDER_CUBIC = (1 / 3, 1.0)


class HarmonicRing:
    """The reference's ring polymer at one temperature."""

    def __init__(self, modes: Modes, ring: Ring) -> None:
        self.modes, self.ring = modes, ring
        self.r, self.compliance = modes.spectrum(ring)
        self.r_sums = np.array([(self.r**power * modes.multiplicity).sum() for power in (1, 2)])
        self.energy = (self.r_sums[0] + modes.free / 2) / ring.beta
        self.heat = (2 * self.r_sums[1] - self.r_sums[0] + modes.free / 2) / ring.beta**2

    def phonon_energy(self, potential: Floats, moments: Floats) -> Floats:
        """Ê of `hma-phonon`, with the force along the mapping taken analytically."""
        return self.energy + (potential - moments[0, 0] / 2) - (moments[1, 0] / 2 - moments[1, 1])

    def linear_controls(self, moments: Floats) -> Floats:
        return self.r_sums[:, None] + self.ring.beta * (moments[1, 1:] - moments[0, :2])


class ForceControls:
    """The controls of w = (a + b r) f/λ, for each row (a, b) of `weights`, with their exact divergence."""

    def __init__(self, harmonic: HarmonicRing, model: Model, weights: Floats) -> None:
        self._harmonic, self._weights = harmonic, weights
        modes, compliance = harmonic.modes, harmonic.compliance
        per_phonon = np.stack([compliance, harmonic.r * compliance]) @ modes.multiplicity
        diagonals = np.einsum("cp,pqj->cqj", weights, per_phonon)
        self._reference_traces = (diagonals * modes.squares).sum(axis=(1, 2))[:, None]
        self.evaluate: Callable[[Floats], tuple[Evaluation, Floats]] = model.tracer(
            np.stack([modes.operator(diagonal) for diagonal in diagonals])
        )

    def __call__(self, traces: Floats, moments: Floats) -> Floats:
        """(controls, samples), from the traces that `evaluate` gives."""
        ring = self._harmonic.ring
        divergence = self._reference_traces - bead_mean(traces, ring.beads)
        return divergence + ring.beta * np.einsum("cp,ps->cs", self._weights, moments[2, :2] - moments[1, :2])


class Measurement(NamedTuple):
    y: Complexes
    forces: Complexes
    moments: Floats  # see Modes.moments
    plain: Floats  # (3, samples): the energy of `hma-phonon`, and the kinetic energy and pressure before controls
    controls: Floats  # (4, samples)


@dataclass(frozen=True, eq=False)
class PhononReference:
    setting: Setting
    hessian: Floats
    centre: Floats  # (modes,): the mean displacement of the basis
    cubic: Floats = field(default_factory=lambda: np.array(LEADING_ORDER_CUBIC))  # c₀ and c₁
    # (2, 4): the multiples of the controls to take from the kinetic energy and from the pressure
    multiples: Floats = field(default_factory=lambda: np.zeros((2, 4)))

    @cached_property
    def harmonic(self) -> HarmonicRing:
        setting = self.setting
        return HarmonicRing(Modes(setting.structure, setting.ring.beads, self.hessian), setting.ring)

    @cached_property
    def _force_controls(self) -> ForceControls | None:
        model = self.setting.model
        usable = model.capabilities.has_hessian and not self.setting.finite_difference
        return ForceControls(self.harmonic, model, np.eye(2)) if usable else None

    def measure(self, batch: Batch) -> Measurement:
        if self in batch.shared:
            return batch.shared[self]
        harmonic, structure = self.harmonic, self.setting.structure
        y = harmonic.modes.forward(batch.centred - structure.on_every_cell(self.centre))
        forces = harmonic.modes.forward(batch.forces)
        moments = harmonic.modes.moments(y, forces, harmonic.compliance)
        plain, controls = np.zeros((3, len(y))), np.zeros((4, len(y)))
        temperature = 1 / harmonic.ring.beta
        plain[0] = harmonic.phonon_energy(batch.energy, moments)
        plain[1] = (harmonic.r_sums[0] + harmonic.modes.free) * temperature / 2 - (moments[1, 0] - moments[1, 1]) / 2
        if structure.is_crystal:
            # Adding F·x to the virial leaves the part from scaling the sites alone.
            plain[2] = (temperature - (batch.virial + moments[1, 0] - moments[0, 0]) / 3) / structure.volume
        controls[:2] = harmonic.linear_controls(moments)
        if self._force_controls:
            controls[2:] = self._force_controls(self._force_controls.evaluate(as_rows(batch.positions))[1], moments)
        return batch.shared.setdefault(self, Measurement(y, forces, moments, plain, controls))

    def mechanical_columns(self, batch: Batch) -> dict[str, Floats]:
        measured = self.measure(batch)
        kinetic, pressure = measured.plain[1:] - np.einsum("qc,cs->qs", self.multiples, measured.controls)
        return {"kinetic_energy": kinetic, "pressure": pressure}
