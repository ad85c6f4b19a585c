"""The fixed list of pairs, chosen once by the distance between lattice sites.

Pairs that a lattice translation maps onto each other form a *bond*: bond k joins basis atom `first[k]`
in every cell c to basis atom `second[k]` in cell c + `shift[k]`. Each periodic image is a bond of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from pimdhma.common.arrays import Floats, Ints
from pimdhma.system import lattice
from pimdhma.system.potentials import PairPotential
from pimdhma.system.structure import Structure


@dataclass(frozen=True, eq=False)
class Bonds:
    first: Ints  # (bonds,), ascending
    second: Ints  # (bonds,), never below `first`
    shift: Ints  # (bonds, 3)

    def __len__(self) -> int:
        return len(self.first)

    def select(self, chosen: np.ndarray) -> "Bonds":
        return Bonds(self.first[chosen], self.second[chosen], self.shift[chosen])

    def vectors(self, structure: Structure) -> Floats:
        """(bonds, 3), from the first site to the second."""
        return structure.basis[self.second] + self.shift @ structure.cell - structure.basis[self.first]

    def lengths(self, structure: Structure) -> Floats:
        return np.linalg.norm(self.vectors(structure), axis=1)

    def partners(self, structure: Structure) -> Ints:
        """(cells, bonds): the atom at the far end."""
        cells = structure.cell_number(structure.cell_indices[:, None] + self.shift)
        return self.second * structure.cells + cells


@dataclass(frozen=True, eq=False)
class Interaction:
    """All the bonds between two species, and their potential."""

    potential: PairPotential
    bonds: Bonds


def all_bonds(interactions: Sequence[Interaction]) -> Bonds:
    """Those of each interaction in turn."""
    parts = [(each.bonds.first, each.bonds.second, each.bonds.shift) for each in interactions]
    return Bonds(*map(np.concatenate, zip(*parts, strict=True)))


def _images(structure: Structure, reach: float) -> tuple[Ints, KDTree]:
    """The cell shifts within reach, and a tree of the basis under each of them."""
    shifts = lattice.steps_within(structure.cell, reach, structure.basis)
    return shifts, KDTree(((shifts @ structure.cell)[:, None] + structure.basis).reshape(-1, 3))


def find_bonds(structure: Structure, cutoff: float) -> Bonds:
    shifts, images = _images(structure, cutoff)
    found = KDTree(structure.basis).sparse_distance_matrix(images, cutoff, output_type="ndarray")
    first = found["i"].astype(np.int64)
    image, second = np.divmod(found["j"].astype(np.int64), len(structure.basis))
    # Shifts are listed in an order that negation reverses, so the later half holds one of each ± pair.
    once = (first < second) | ((first == second) & (image > len(shifts) // 2))
    order = np.lexsort((image, second, first))
    return Bonds(first, second, shifts[image]).select(order[once[order]])


@lru_cache(maxsize=8)
def nearest_distances(structure: Structure) -> Floats:
    """(basis atoms,): how far each site is from its nearest neighbour."""
    _, images = _images(structure, float(np.linalg.norm(lattice.short_vectors(structure.cell), axis=1).min()))
    return images.query(structure.basis, k=2)[0][:, 1]


def hessian_from_bonds(structure: Structure, bonds: Bonds, blocks: Floats) -> Floats:
    """Mass-weighted force constants (see `harmonic.phonons`) from each bond's Hessian (bonds, 3, 3)."""
    count = len(structure.basis)
    hessian = np.zeros((structure.cells, count, count, 3, 3))
    for atom, other, shift in ((bonds.first, bonds.second, bonds.shift), (bonds.second, bonds.first, -bonds.shift)):
        np.add.at(hessian, (np.zeros_like(atom), atom, atom), blocks)
        np.add.at(hessian, (structure.cell_number(shift), atom, other), -blocks)
    weights = np.outer(structure.basis_root_masses, structure.basis_root_masses)
    return hessian.transpose(0, 1, 3, 2, 4).reshape(structure.cells, 3 * count, 3 * count) / weights


def bond_weights(structure: Structure, bonds: Bonds, operator: Floats) -> Floats:
    """The adjoint of `hessian_from_bonds`: G_ii + G_jj − G_ij − G_ji for each bond (bonds, 3, 3)."""
    count = len(structure.basis)
    weights = np.outer(structure.basis_root_masses, structure.basis_root_masses)
    blocks = (operator / weights).reshape(-1, count, 3, count, 3).transpose(0, 1, 3, 2, 4)
    across = blocks[structure.cell_number(bonds.shift), bonds.first, bonds.second]
    own = blocks[0, bonds.first, bonds.first] + blocks[0, bonds.second, bonds.second]
    return own - across - across.transpose(0, 2, 1)


def excursions(structure: Structure, centroids: Floats, distances: Floats) -> Floats:
    """(..., atoms): how far each atom is from its site, over the `nearest_distances`, without the centre of mass.

    `centroids` (..., coordinates) are mass-weighted.
    """
    roots = structure.root_masses.reshape(-1, 3)
    moves = centroids.reshape(*centroids.shape[:-1], -1, 3) / roots
    moves -= np.average(moves, axis=-2, weights=roots[:, 0] ** 2, keepdims=True)
    return np.linalg.norm(moves, axis=-1) / np.repeat(distances, structure.cells)
