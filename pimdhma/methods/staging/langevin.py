"""BAOAB Langevin dynamics (Leimkuhler and Matthews, 2013) in harmonic-oscillator staging coordinates.

The fictitious masses are k_i/ω², so every coordinate of the harmonic reference oscillates at ω.
"""

import math

import numpy as np

from pimdhma.common.arrays import Floats, Ints, aligned_zeros
from pimdhma.compiled.gaussian import GROUP, stream_key
from pimdhma.harmonic.ring import Ring
from pimdhma.methods.staging import kernels
from pimdhma.methods.staging.coordinates import staging
from pimdhma.methods.staging.kernels import Integrator, Snapshots, State
from pimdhma.models.base import Model
from pimdhma.system.structure import Structure


def empty_snapshots(beads: int, slots: int, coordinates: int) -> Snapshots:
    shape = (beads, slots, coordinates)
    return Snapshots(aligned_zeros(*shape), aligned_zeros(*shape), np.zeros((slots, 2, beads)))


class Sampler:
    """Starts at rest on the sites. Set `state` and `done` in place to start from elsewhere."""

    def __init__(
        self,
        model: Model,
        structure: Structure,
        ring: Ring,
        frequencies: Floats,
        timestep: float,
        friction: float,
        seed: int,
    ) -> None:
        """`frequencies` (species,) are those of the harmonic reference."""
        self._model = model
        coefficients = staging(ring, frequencies)
        stiffness = np.exp(coefficients.log_stiffness[0])
        self._thermal_speed = frequencies[:, None] / np.sqrt(ring.beta * stiffness)
        padded = -(-structure.coordinates // GROUP) * GROUP
        self._integrator = Integrator(
            structure.species_bounds,
            frequencies**2,
            np.ascontiguousarray(coefficients.to_first[0]),
            np.pad(coefficients.to_previous[0], ((0, 0), (0, 1))),
            1 / (ring.beads * stiffness),
            self._thermal_speed * math.sqrt(-math.expm1(-2 * friction * timestep)),
            timestep,
            math.exp(-friction * timestep),
            stream_key(seed),
            *(aligned_zeros(padded) for _ in range(3)),
        )
        self.state = State(*(aligned_zeros(ring.beads, structure.coordinates) for _ in range(3)))
        self.done = 0

    def advance(self, slots: Ints, snapshots: Snapshots) -> None:
        """Take a step for each entry of `slots`, and record it in that slot unless the entry is negative."""
        model, state = self._model, self.state
        if model.capabilities.joins_step:
            model.team.run(kernels.advance, self._integrator, model.compiled, state, self.done, slots, snapshots)
            self.done += len(slots)
            return
        for slot in slots:
            kernels.move(self._integrator, state, self.done)
            energy, state.forces[:], virial = model.evaluate(state.positions)
            self.done += 1
            if slot >= 0:
                snapshots.positions[:, slot], snapshots.forces[:, slot] = state.positions, state.forces
                snapshots.sums[slot] = energy, virial

    def kinetic_temperature_ratio(self) -> float:
        """The temperature of the staging velocities over the thermostat's: near 1 in a sound run."""
        bounds, total = self._integrator.species_bounds, 0.0
        for species, speed in enumerate(self._thermal_speed):
            velocities = self.state.velocities[:, bounds[species] : bounds[species + 1]]
            total += float(np.einsum("ic,ic->i", velocities, velocities) @ speed**-2)
        return total / self.state.velocities.size
