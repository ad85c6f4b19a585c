"""What the terms of a fit share.

Each kind of term fills its columns of an array (calls, rows, columns). A call's rows are the energy, the virial's six
`MANDEL` components, and the gradient on each coordinate.
"""

from typing import Any, NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats, Ints
from pimdhma.surrogate.fitted import MANDEL
from pimdhma.system.pairs import Bonds
from pimdhma.system.structure import Structure

ENERGY, VIRIAL, GRADIENT = 0, slice(1, 7), slice(7, None)

NEAR = 1.7  # mean spacings: the bonds within this may have the full degree, and show where a chain has left the data


class Block(NamedTuple):
    """Columns whose coefficients are expected to be of one size, and are kept or dropped together."""

    name: tuple[Any, ...]
    size: int
    cost: float  # about the nanoseconds that it adds for an atom and a row; 0 for a block that always stays
    needs: tuple[tuple[Any, ...], ...] = ()  # the blocks without which it cannot stay


class Geometry(NamedTuple):
    """Configurations, measured from the terms' structure."""

    deformations: Floats  # (calls, 3, 3)
    displacements: Floats  # (calls, atoms, 3)

    def undeformed(self) -> Floats:
        """The displacements less their mean, with the deformation undone."""
        return (self.displacements - self.displacements.mean(axis=1, keepdims=True)) @ np.linalg.inv(self.deformations)

    def virials(self, by_strain: Floats) -> Floats:
        """(calls, 6, columns), from derivatives in the Green strain of the same shape."""
        f = self.deformations
        return np.einsum("iab,nca,jcd,ndb->nij", MANDEL, f, MANDEL, f, optimize=True) @ by_strain

    def gradients(self, by_undeformed: Floats) -> Floats:
        """(calls, coordinates, columns), from derivatives in `undeformed` (calls, atoms, 3, columns)."""
        centred = by_undeformed - by_undeformed.mean(axis=1, keepdims=True)
        calls, atoms, _, columns = centred.shape
        return (np.linalg.inv(self.deformations)[:, None] @ centred).reshape(calls, 3 * atoms, columns)


def bond_ends(structure: Structure, bonds: Bonds) -> tuple[Ints, Ints]:
    """The atoms at either end, each (bonds, cells)."""
    return bonds.first[:, None] * structure.cells + np.arange(structure.cells), bonds.partners(structure).T


def separations(structure: Structure, bonds: Bonds, geometry: Geometry) -> Floats:
    """(calls, bonds, cells, 3)"""
    first, second = bond_ends(structure, bonds)
    between_sites = bonds.vectors(structure) @ geometry.deformations
    return between_sites[:, :, None] + geometry.displacements.take(second, 1) - geometry.displacements.take(first, 1)


def length_ranges(structure: Structure, bonds: Bonds, classes: Ints, geometry: Geometry) -> Floats:
    """(calls, classes, 3): the shortest, the longest and the mean bond. `classes` ascend."""
    starts, counts = np.unique(classes, return_index=True, return_counts=True)[1:]
    found = np.empty((len(geometry.deformations), len(starts), 3))
    chunk = 1 + 100_000 // max(1, len(bonds) * structure.cells)
    for start in range(0, len(found), chunk):
        part = slice(start, start + chunk)
        d = separations(structure, bonds, Geometry(*(each[part] for each in geometry)))
        r = np.sqrt(np.einsum("...i,...i->...", d, d))
        found[part, :, 0] = np.minimum.reduceat(r.min(axis=2), starts, axis=1)
        found[part, :, 1] = np.maximum.reduceat(r.max(axis=2), starts, axis=1)
        found[part, :, 2] = np.add.reduceat(r.mean(axis=2), starts, axis=1) / counts
    return found
