"""First derivatives of the action, along the motion that keeps the harmonic reference in step with each parameter.

With a velocity v for the amplitudes, Â = ∂S/∂λ + v·∇S − div v has the mean ∂βF/∂λ. The choice v = −s⁻¹ (∂s/∂λ) y/2
leaves the harmonic part constant. Adding a field w takes its *control* Z = div w − w·∇S, of mean zero, from Â.
`formulas` has the four fields.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.pointwise import Formula, Outcome
from pimdhma.harmonic import free_energy
from pimdhma.harmonic.basis import Blocks
from pimdhma.methods.hmc import formulas
from pimdhma.methods.hmc.action import Action, Spring, dot
from pimdhma.sampling.state import Chains

CONTROLS = 4
LINEAR_CONTROLS = 2  # the first; they need no Hessian


class Measured(NamedTuple):
    """By parameter, before any control is taken off."""

    slopes: dict[int, Floats]  # (chains,): Â less the harmonic crystal's ∂βF/∂λ
    velocities: dict[int, Floats]  # v
    controls: Floats  # (4, chains)
    works: Floats  # see `Mapping.strain_work`; empty if no strain was asked for


def _derivative(action: Action, spring: Spring, change: Blocks, of_mass: bool) -> Blocks:
    """The change in a spring, which is a function of the matrix Φ, as Φ changes (Daleckii and Krein's formula).

    For a mass, `change` projects on the species. The result is then in coordinates that keep the old masses.
    """
    parts = []
    arrays = (change.split(each) for each in (action.safe_squares, spring.value, spring.by_square))
    for block, squares, values, slopes in zip(change, *arrays, strict=True):
        gaps, mean_square = squares[:, :, None] - squares[:, None], (squares[:, :, None] + squares[:, None]) / 2
        tangent = (slopes[:, :, None] + slopes[:, None]) / 2
        secant = np.divide(
            values[:, :, None] - values[:, None], gaps, out=tangent, where=abs(gaps) > 1e-5 * mean_square
        )
        parts.append(block * ((values[:, :, None] + values[:, None]) / 2 - mean_square * secant if of_mass else secant))
    return Blocks(*parts)


class Mapping:
    def __init__(self, action: Action) -> None:
        self.action, basis, structure, reference = action, action.basis, action.structure, action.reference
        self._strains = strains = action.setting.parameters.strains
        changes = [basis.blocks(slope) for slope in reference.hessian_slopes]  # ∂Φ/∂strain
        shares = [basis.blocks(self._on_site(share)) for share in free_energy.species_shares(structure)]
        self._changes, springs = [basis.product(each) for each in changes], (action.tether, action.link)
        self._spring_changes = [
            [basis.product(_derivative(action, spring, change, index >= strains)) for spring in springs]
            for index, change in enumerate(changes + shares)
        ]
        slopes = [each.diagonal() for each in changes] + [-basis.squares * each.diagonal() for each in shares]
        self.square_slopes = np.array(slopes)[:, basis.free :]  # ∂ω²/∂λ (parameters − 1, vibrating phonons)
        self.harmonic = free_energy.vibrations(
            action.thermal, action.safe_squares[basis.free :], self.square_slopes
        ).plus(free_energy.centre_of_mass(action.thermal, structure, strains))
        self.tail_energy, tail_virial = action.setting.system.tail.at(action.deformation)
        self._tail_slopes = np.einsum("iab,ab->i", action.generators, tail_virial)

        self._on_tether, self._on_link = -action.variance / 2, -action.variance / 2 * action.bending
        r = action.squares * action.compliance
        self._divergences = np.array([r.sum(), (r * r).sum(), *action.cubic_diagonals @ basis.squares])

    def _on_site(self, diagonal: Floats) -> Floats:
        operator = np.zeros(self.action.hessian.shape)
        operator[0] = np.diag(diagonal)
        return operator

    def _on_fields(self, formula: Formula, chains: Chains, *more: Floats | float) -> Outcome:
        action, tables = self.action, (self.action.squares, self.action.compliance, self.action.rate)
        return action.pointwise(formula, chains.amplitudes, chains.anharmonic_forces, *tables, *more)

    def controls(self, chains: Chains, coupling: Floats | float = 1.0) -> Floats:
        """(4, chains), for the action with this multiple of W."""
        pull = np.full(len(chains), self.action.tau * coupling)
        slopes = self._on_fields(formulas.field_slopes, chains, self.action.stiffness, pull).sums
        controls = self._divergences[:, None] - slopes
        controls[LINEAR_CONTROLS:] = controls[LINEAR_CONTROLS:] - chains.traces.T if self.action.setting.cubic else 0
        return controls

    def strain_work(self, chains: Chains) -> Floats:
        """(strains, chains): ∂(βW̄)/∂strain, with the amplitudes fixed and the reference following."""
        action, y, count = self.action, chains.amplitudes, len(chains)
        if not self._strains:
            return np.empty((0, count))
        # The virial strains the displacements along with the sites, which this undoes.
        if action.setting.only_dilates:
            moments = dot(chains.positions, chains.forces)[:, None, None] * np.eye(3) / 3
        else:
            moments = chains.positions.reshape(count, -1, 3).swapaxes(1, 2) @ chains.forces.reshape(count, -1, 3)
        slopes = np.einsum("iab,cab->ic", action.generators, chains.virial + moments / action.beads)
        if action.reference.centre_slopes.any():
            on_basis = chains.forces.reshape(count, action.beads, len(action.structure.basis), -1, 3).sum(axis=(1, 3))
            slopes -= action.reference.centre_slopes @ on_basis.reshape(count, -1).T / action.beads
        slopes -= np.array([dot(change(y), y) for change in self._changes]) / (2 * action.beads)
        return action.thermal.beta * (slopes + self._tail_slopes[:, None])

    def measure(self, chains: Chains, wanted: Iterable[int]) -> Measured:
        """Parameter 0 is here β over this action's own, and its slope leaves out the explicit β W̄."""
        action, y, slopes, velocities, wanted = self.action, chains.amplitudes, {}, {}, list(wanted)
        works = (
            self.strain_work(chains) if any(0 < index <= self._strains for index in wanted) else np.empty((0, len(y)))
        )
        for index in wanted:
            if index == 0:
                velocity = action.rate * y
            else:
                tether, link = self._spring_changes[index - 1]
                parts = (tether(y), self._on_tether, link(y), self._on_link)
                (velocity,) = action.pointwise(formulas.weighted_sum, *parts).fields
            slopes[index], velocities[index] = -action.tau * dot(velocity, chains.anharmonic_forces), velocity
            if 0 < index <= self._strains:
                slopes[index] += works[index - 1]
        return Measured(slopes, velocities, self.controls(chains), works)

    def with_fields(self, chains: Chains, velocity: Floats, multiples: Floats) -> Floats:
        """The velocity plus the four fields, each times its multiple."""
        return self._on_fields(formulas.with_fields, chains, velocity, *multiples).fields[0]

    def along_fields(self, chains: Chains, gradient: Floats) -> Floats:
        """(4, chains): each field's product with a gradient."""
        return self._on_fields(formulas.along_fields, chains, gradient).sums
