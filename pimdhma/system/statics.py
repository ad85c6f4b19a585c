"""The static lattice: its forces and force constants, and the way to its minimum."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.system.pairs import Interaction, hessian_from_bonds, nearest_distances
from pimdhma.system.structure import MOST_BASIS_ATOMS, Structure


@dataclass(frozen=True, eq=False)
class Statics:
    energy: float  # of the whole system
    forces: Floats  # (modes,), mass-weighted
    self_constants: Floats  # (modes,): the diagonal of `hessian`
    hessian: Floats  # mass-weighted force constants (see `phonons`); empty if the unit cell is too large
    has_virial: bool
    virial: Floats = field(default_factory=lambda: np.full((3, 3), np.nan))  # of outside forces, to know them again

    def einstein_squares(self, structure: Structure) -> Floats:
        """(species,): ω² of an atom that moves alone. It may be negative."""
        species = np.repeat(structure.species, structure.dimensions)
        return np.asarray(np.bincount(species, self.self_constants) / np.bincount(species))


def _bond_terms(structure: Structure, interaction: Interaction) -> tuple[Floats, Floats, Floats]:
    """Each bond's energy, its force on the first atom, and its Hessian."""
    vectors = interaction.bonds.vectors(structure)
    r2 = (vectors**2).sum(axis=1)
    u, r_du, r2_d2u = interaction.potential.evaluate(r2, 1 / r2)
    radial = ((r2_d2u - r_du) / r2**2)[:, None, None] * vectors[:, :, None] * vectors[:, None]
    return u, (r_du / r2)[:, None] * vectors, (r_du / r2)[:, None, None] * np.eye(3) + radial


def pair_energy_and_forces(structure: Structure, interactions: list[Interaction]) -> tuple[float, Floats]:
    """The energy of one cell, and the forces on its basis (basis atoms, 3)."""
    energy, forces = 0.0, np.zeros(structure.basis.shape)
    for interaction in interactions:
        u, pull, _ = _bond_terms(structure, interaction)
        energy += u.sum()
        np.add.at(forces, interaction.bonds.first, pull)
        np.add.at(forces, interaction.bonds.second, -pull)
    return energy, forces


def pair_statics(structure: Structure, interactions: list[Interaction]) -> Statics:
    energy, forces = pair_energy_and_forces(structure, interactions)
    diagonal, hessians = np.zeros(structure.basis.shape), []
    for interaction in interactions:
        bonds, blocks = interaction.bonds, _bond_terms(structure, interaction)[2]
        # An atom and its own periodic image move together.
        apart = (bonds.first != bonds.second) | (structure.cell_number(bonds.shift) != 0)
        for atoms in (bonds.first, bonds.second):
            np.add.at(diagonal, atoms[apart], np.einsum("kii->ki", blocks[apart]))
        if len(structure.basis) <= MOST_BASIS_ATOMS:
            hessians.append(hessian_from_bonds(structure, bonds, blocks))
    roots = structure.basis_root_masses
    hessian = sum(hessians[1:], hessians[0]) if hessians else np.empty((0, 0, 0))
    return Statics(energy * structure.cells, forces.ravel() / roots, diagonal.ravel() / roots**2, hessian, True)


def relax(structure: Structure, energy_and_forces: Callable[[Structure], tuple[float, Floats]]) -> Structure:
    """Move the basis downhill at a fixed cell. The function gives a cell's energy and the forces on its basis."""
    from scipy.optimize import minimize

    # The optimiser's first trial step has length 1, which must be a small move.
    unit = 0.02 * nearest_distances(structure).min()

    def moved(steps: Floats) -> Structure:
        return replace(structure, basis=structure.basis + unit * steps.reshape(-1, 3))

    def objective(steps: Floats) -> tuple[float, Floats]:
        energy, forces = energy_and_forces(moved(steps))
        return energy, -unit * (forces - forces.mean(axis=0)).ravel()

    options = {"ftol": 1e-15, "gtol": 1e-10, "maxfun": 500}
    return moved(minimize(objective, np.zeros(structure.basis.size), jac=True, method="L-BFGS-B", options=options).x)
