"""The force constants, site forces and polynomials in the strain that a crystal's symmetry allows."""

import itertools
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats, Ints
from pimdhma.harmonic.symmetry import Symmetry
from pimdhma.surrogate.fitted import MANDEL
from pimdhma.system.pairs import find_bonds
from pimdhma.system.structure import Structure

_TRANSPOSED = np.arange(9).reshape(3, 3).T.ravel()


class Springs(NamedTuple):
    """A basis of force constants, as a sparse list of blocks."""

    terms: Ints  # (entries,): the member of the basis that each belongs to
    atoms: Ints  # (entries, 2): a basis atom in cell 0, and an atom of the supercell
    blocks: Floats  # (entries, 3, 3)
    distances: Floats  # (terms,), ascending
    pairs: Floats  # (terms,): each one's share of the number of pairs of atoms, for an atom


def _fixed_vectors(projector: Floats) -> Floats:
    """An orthonormal basis of its range, in rows."""
    values, vectors = np.linalg.eigh((projector + projector.T) / 2)
    return vectors.T[values > 0.5]


def _kron(left: Floats, right: Floats) -> Floats:
    """For each pair of matrices in two stacks."""
    return np.einsum("oab,ocd->oacbd", left, right).reshape(len(left), left.shape[1] * right.shape[1], -1)


class SpaceGroup:
    def __init__(self, structure: Structure) -> None:
        self._structure, count = structure, len(structure.basis)
        identity = (np.eye(3), np.eye(3, dtype=int), np.arange(count), np.zeros((count, 3), int))
        operations = Symmetry(structure).operations or [identity]
        self._rotations, self._on_cells, self._images, self._shifts = map(np.array, zip(*operations, strict=True))
        self.orbits: Ints = np.unique(self._images.min(axis=0), return_inverse=True)[1]  # (basis atoms,)

    @staticmethod
    def _on_strains(rotations: Floats) -> Floats:
        turned = rotations[:, None] @ MANDEL @ rotations.swapaxes(1, 2)[:, None]
        return np.einsum("iab,ojab->oij", MANDEL, turned)

    def cell_polynomials(self, degree: int) -> Floats:
        """(terms, 7, 7, 7): those of exactly this degree in the strain, as symmetric cubic forms in (1, strain)."""
        distinct = np.unique(self._on_cells, axis=0, return_index=True)[1]
        on_strains, power = self._on_strains(self._rotations[distinct]), np.ones((len(distinct), 1, 1))
        for _ in range(degree):
            power = _kron(power, on_strains)
        places = np.arange(6**degree).reshape((6,) * degree)
        orders = [places.transpose(order).ravel() for order in itertools.permutations(range(degree))]
        mean = power.mean(axis=0)
        found = _fixed_vectors(np.mean([mean[order] for order in orders], axis=0))
        forms = np.zeros((len(found), 7, 7, 7))
        corner: list[slice | int] = [slice(1, 7) if axis < degree else 0 for axis in range(3)]
        forms[:, corner[0], corner[1], corner[2]] = found.reshape(-1, *places.shape)
        return np.mean([forms.transpose(0, *order) for order in itertools.permutations((1, 2, 3))], axis=0)

    def site_vectors(self, strained: bool) -> Floats:
        """(terms, 1, basis atoms, 3): a vector on each site. If `strained`, (terms, 6, ...): one for each strain."""
        size = 6 if strained else 1
        found = []
        for orbit in range(self.orbits.max() + 1):
            atom = int(np.argmax(self.orbits == orbit))
            members, firsts = np.unique(self._images[:, atom], return_index=True)
            staying, moving = (
                _kron(self._on_strains(each) if strained else np.ones((len(each), 1, 1)), each)
                for each in (self._rotations[self._images[:, atom] == atom], self._rotations[firsts])
            )
            allowed = _fixed_vectors(staying.mean(axis=0))
            vectors = np.zeros((len(allowed), size, len(self.orbits), 3))
            vectors[:, :, members] = (
                np.einsum("mij,tj->tmi", moving, allowed).reshape(len(allowed), len(members), size, 3).swapaxes(1, 2)
            )
            found.append(vectors)
        return np.concatenate(found)

    def _pair_images(self, first: int, second: int, shift: Ints) -> Ints:
        """(operations,): basis atom × atoms + atom."""
        structure = self._structure
        cells = structure.cell_number(self._on_cells @ shift + self._shifts[:, second] - self._shifts[:, first])
        return self._images[:, first] * structure.atoms + self._images[:, second] * structure.cells + cells

    def springs(self, reach: float, most_terms: int) -> Springs:
        """Between the atoms of the supercell within `reach`, or as many of the nearest as `most_terms` allows."""
        structure, bonds = self._structure, find_bonds(self._structure, reach)
        lengths = bonds.lengths(structure)
        keys = bonds.first * structure.atoms + bonds.second * structure.cells + structure.cell_number(bonds.shift)
        origins = np.arange(len(structure.basis)) * (structure.atoms + structure.cells)
        done = np.zeros(len(structure.basis) * structure.atoms, bool)
        done[origins] = True
        on_blocks = _kron(self._rotations, self._rotations)
        on_blocks = np.concatenate([on_blocks, on_blocks[:, _TRANSPOSED]])
        terms, places, blocks = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros((0, 9))]
        distances: list[float] = []
        pairs: list[float] = []
        for bond in np.argsort(lengths, kind="stable"):
            if done[keys[bond]]:
                continue
            first, second, shift = bonds.first[bond], bonds.second[bond], bonds.shift[bond]
            images = np.concatenate([self._pair_images(first, second, shift), self._pair_images(second, first, -shift)])
            members, firsts = np.unique(images, return_index=True)
            done[members] = True
            allowed = _fixed_vectors(on_blocks[images == keys[bond]].mean(axis=0))
            if len(distances) + len(allowed) > most_terms:
                break
            starts = members // structure.atoms
            for each in allowed:
                # An atom's own block balances its others, so that a long wave costs little.
                spread, own = on_blocks[firsts] @ each, np.zeros((len(structure.basis), 9))
                np.add.at(own, starts, -(spread + spread[:, _TRANSPOSED]) / 2)
                involved = np.unique(starts)
                places += [members, origins[involved]]
                blocks += [spread, own[involved]]
                terms.append(np.full(len(members) + len(involved), len(distances)))
                distances.append(lengths[bond])
                pairs.append(len(members) / len(allowed) / len(structure.basis))
        atoms = np.column_stack(np.divmod(np.concatenate(places), structure.atoms))
        return Springs(
            np.concatenate(terms), atoms, np.concatenate(blocks).reshape(-1, 3, 3), np.array(distances), np.array(pairs)
        )
