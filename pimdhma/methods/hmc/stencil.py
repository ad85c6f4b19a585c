"""Samples of the first and second derivatives of the action and of Q, from a few displaced force passes.

A second derivative is the central difference of a first, so that no energy is ever differenced. One more pass, along
the anharmonic force, gives the gradient of Q, and with it every first derivative of Q.
"""

import math
from collections.abc import Mapping as Table
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.methods.hmc import formulas
from pimdhma.methods.hmc.action import Action, dot
from pimdhma.methods.hmc.mapping import LINEAR_CONTROLS, Mapping, Measured
from pimdhma.sampling.state import Chains

Offset = tuple[int, ...]  # in steps of each varied parameter


class Centre(NamedTuple):
    """What all estimators share."""

    chains: Chains
    measured: Measured
    plain: Floats  # (parameters, chains): Â, before any control
    force_square: Floats  # Q (chains,)
    explicit: Floats  # (parameters, chains): ∂Q/∂λ with the amplitudes fixed
    gradient: Floats  # ∇Q, on the modes
    along_fields: Floats  # (4, chains): w·∇Q
    anharmonic_forces: Floats  # f (chains, beads, coordinates)


class _Seen(NamedTuple):
    """At one point of the stencil. The tables are by parameter."""

    slopes: dict[int, Floats]  # the anharmonic part of Â
    force_square: Floats
    drifts: dict[int, Floats]  # that point's v, times ∇Q at the centre


def stencil_steps(action: Action, force_noise: float) -> tuple[float, float, float]:
    """In β, in a strain, and along the force as a share of the amplitudes. They balance truncation against noise."""
    if not action.model.capabilities.noisy:
        return 1e-3, 5e-4, 1e-6
    step = min(max(math.sqrt(force_noise), 4e-3), 0.08)
    return step, step / 4, step / 2


def plain_slopes(mapping: Mapping, chains: Chains, measured: Measured) -> Floats:
    """(parameters, chains): Â before any control."""
    plain = np.array(list(measured.slopes.values())) + mapping.harmonic.first[:, None]
    plain[0] += mapping.action.thermal.beta * (chains.anharmonic_energy + mapping.tail_energy)
    return plain


class Stencil:
    def __init__(self, mapping: Mapping, force_noise: float) -> None:
        self.mapping, self._action = mapping, mapping.action
        self._parameters = parameters = mapping.action.setting.parameters
        in_beta, in_strain, self._probe = stencil_steps(self._action, force_noise)
        self.steps = np.array([in_beta] + [in_strain] * (parameters.varied - 1))
        self.points: dict[Offset, Mapping] = {}
        for pair in parameters.displaced:
            for sign in (1, -1):
                offset = self.offset(sign, *pair)
                there = Action(self._action.setting, self._action.reference, self.steps * offset, self._action.basis)
                self.points[offset] = Mapping(there)
        bases = {offset: point.action.basis for offset, point in self.points.items()}
        self._overlaps = {
            at: basis.product(basis.overlap(self._action.basis)) for at, basis in bases.items() if any(at[1:])
        }

    def offset(self, sign: int, *indices: int) -> Offset:
        return tuple(sign * (index in indices) for index in range(self._parameters.varied))

    def to_point(self, offset: Offset, amplitudes: Floats) -> Floats:
        return self._overlaps[offset](amplitudes) if offset in self._overlaps else amplitudes

    def centre(self, chains: Chains) -> Centre:
        mapping, action, parameters = self.mapping, self._action, self._parameters
        measured = mapping.measure(chains, range(len(parameters.names)))
        plain, y, f = plain_slopes(mapping, chains, measured), chains.amplitudes, chains.anharmonic_forces
        if not parameters.quantum:
            unused = np.empty(0)
            return Centre(chains, measured, plain, unused, unused, unused, unused, np.zeros(chains.forces.shape))
        force_square, on_beads = action.force_square(chains), action.basis.backward(f)
        size = self._probe * np.sqrt(action.variance.sum() / np.maximum(dot(f, f), 1e-200))
        probed = action.at(action.shifted(y, f, size), action.shifted(chains.positions, on_beads, size), traced=False)
        (gradient,) = action.pointwise(formulas.difference, probed.anharmonic_forces, f, 2 * action.tau / size).fields
        by_strain = -2 * (mapping.strain_work(probed) - measured.works) / size
        by_species = np.split(on_beads, action.structure.species_bounds[1:-1], axis=2)
        explicit = np.vstack([force_square, by_strain, *(-action.tau * dot(each, each) for each in by_species)])
        return Centre(
            chains, measured, plain, force_square, explicit, gradient, mapping.along_fields(chains, gradient), on_beads
        )

    def first_difference(self, values: Table[Offset, Floats], i: int) -> Floats:
        return (values[self.offset(1, i)] - values[self.offset(-1, i)]) / (2 * self.steps[i])

    def second_difference(self, values: Table[Offset, Floats], i: int, j: int) -> Floats:
        def bend(*indices: int) -> Floats:
            return values[self.offset(1, *indices)] + values[self.offset(-1, *indices)] - 2 * values[self.offset(0)]

        return (bend(i) if i == j else (bend(i, j) - bend(i) - bend(j)) / 2) / (self.steps[i] * self.steps[j])


class Estimator:
    def __init__(self, stencil: Stencil, first: Floats, second: Floats) -> None:
        """The multiples of the controls: (parameters, 4) and (pairs, 4)."""
        self._stencil, self._first, self._second = stencil, first, second
        self._parameters = parameters = stencil.mapping.action.setting.parameters
        harmonic = {offset: point.harmonic.first for offset, point in stencil.points.items()}
        analytic = stencil.mapping.harmonic.second
        self._harmonic = [
            stencil.first_difference(harmonic, i)[j] if i else analytic[0, j] for i, j in parameters.pairs
        ]

    def _walk(self, centre: Centre) -> dict[Offset, _Seen]:
        """Each point has the slopes that a second derivative needs."""
        stencil, parameters, chains = self._stencil, self._parameters, centre.chains
        action, y = stencil.mapping.action, chains.amplitudes
        moves = {
            i: stencil.mapping.with_fields(chains, centre.measured.velocities[i], self._first[i])
            for i, j in parameters.displaced
            if i == j
        }
        on_beads, seen = {index: action.basis.backward(each) for index, each in moves.items()}, {}
        for offset, point in stencil.points.items():
            moved, there = np.flatnonzero(offset).tolist(), point.action
            wanted = [j for i, j in parameters.pairs if [i] == moved]
            amplitudes, settling = y, there.centre - action.centre
            positions = chains.positions + settling if settling.any() else chains.positions
            for index in moved:
                step = offset[index] * stencil.steps[index]
                amplitudes = action.shifted(amplitudes, moves[index], step)
                positions = action.shifted(positions, on_beads[index], step)
            found = there.at(
                stencil.to_point(offset, amplitudes),
                positions,
                traced=bool(wanted and self._first[:, LINEAR_CONTROLS:].any()),
            )
            seen[offset] = _Seen({}, there.force_square(found), {})
            if not wanted:
                continue
            measured = point.measure(found, wanted)
            if parameters.quantum:
                gradient = stencil.to_point(offset, centre.gradient)
                along_fields = point.along_fields(found, gradient)
            for index in wanted:
                scale = there.relative_beta if index == 0 else 1.0
                seen[offset].slopes[index] = (measured.slopes[index] - self._first[index] @ measured.controls) / scale
                if parameters.quantum:
                    drift = dot(measured.velocities[index], gradient) + self._first[index] @ along_fields
                    seen[offset].drifts[index] = drift / scale
        return seen

    def sample(self, centre: Centre) -> Floats:
        """The `Parameters.columns` (columns, chains)."""
        stencil, parameters, measured = self._stencil, self._parameters, centre.measured
        seen, pairs = self._walk(centre), parameters.pairs

        slopes, moved_drifts = (
            {at: each.slopes for at, each in seen.items()},
            {at: each.drifts for at, each in seen.items()},
        )

        def difference(values: Table[Offset, dict[int, Floats]], i: int, j: int) -> Floats:
            ends = [stencil.offset(sign, i) for sign in (1, -1)]
            return stencil.first_difference({at: values[at][j] for at in ends}, i)

        first = centre.plain - self._first @ measured.controls
        second = np.array(
            [difference(slopes, i, j) + known for (i, j), known in zip(pairs, self._harmonic, strict=True)]
        )
        # The change of the explicit β W̄ in Â comes from the forces, which are less noisy than the energies.
        mapping, f = stencil.mapping, centre.chains.anharmonic_forces
        second[0] += measured.slopes[0] - mapping.action.tau * self._first[0] @ mapping.along_fields(centre.chains, f)
        columns = [first, second - self._second @ measured.controls]
        if parameters.quantum:
            drifts = np.array([dot(velocity, centre.gradient) for velocity in measured.velocities.values()])
            squares = {at: each.force_square for at, each in seen.items()} | {stencil.offset(0): centre.force_square}
            bends = [stencil.second_difference(squares, i, j) + difference(moved_drifts, i, j) for i, j in pairs]
            columns += [centre.force_square, centre.explicit + drifts + self._first @ centre.along_fields]
            columns.append(np.array(bends) + self._second @ centre.along_fields)
        return np.vstack(columns)
