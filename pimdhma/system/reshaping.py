"""Supercells whose edges are any whole combinations of the unit cell's.

Each is a plain repeat of another choice of the cell's edges, so the rest of the program needs to know no other kind.
"""

from dataclasses import replace

import numpy as np

from pimdhma.common.arrays import Floats, Ints
from pimdhma.system import lattice
from pimdhma.system.structure import Reshaping, Structure


def reshaped(unit: Structure, matrix: Ints) -> Structure:
    """The supercell whose edges are `matrix` (3, 3) times those of `unit`, which is one cell."""
    if (matrix == np.diag(np.diag(abs(matrix)))).all():
        repeats, edges = np.diag(matrix), np.eye(3, dtype=int)
        if not unit.reshaping:
            return replace(unit, repeats=tuple(repeats.tolist()))
    else:
        repeats, edges = lattice.diagonal_form(matrix, unit.cell)
    before, undo = unit.reshaping or _as_it_is(unit), lattice.inverse(edges)
    atoms = np.column_stack([before.given_atoms[:, 0], before.given_atoms[:, 1:] @ undo])
    reshaping = Reshaping(before.to_unit_cell @ undo, matrix @ undo // repeats, atoms)
    return replace(unit, cell=edges @ unit.cell, repeats=tuple(repeats.tolist()), reshaping=reshaping)


def _as_it_is(unit: Structure) -> Reshaping:
    same = np.eye(3, dtype=int)
    return Reshaping(same, same, np.column_stack([unit.given_atoms, np.zeros((len(unit.basis), 3), int)]))


def primitive(unit: Structure, translations: Floats) -> Structure:
    """The smallest cell of `unit`, from all its pure translations (translations, 3), in fractions of its edges."""
    count = len(translations)
    if count == 1:
        return unit
    generators = np.vstack([count * np.eye(3), np.unique(np.rint(count * translations) % count, axis=0)]).astype(int)
    sizes, directions = lattice.diagonal_form(generators, unit.cell)
    edges = sizes[:, None] * directions @ unit.cell / count
    cell = lattice.aligned(lattice.reduction(edges) @ edges, unit.cell)
    fractions = unit.basis[unit.given_atoms] @ np.linalg.inv(cell)
    # Each atom is a copy of the first one that lies whole cells away.
    gaps = fractions[:, None] - fractions
    firsts = (np.linalg.norm((gaps - np.rint(gaps)) @ cell, axis=2) < 1e-2 * unit.spacing).argmax(axis=1)
    kept, copied = np.unique(firsts, return_inverse=True)
    atoms = unit.given_atoms[kept]
    found = Structure.crystal(
        cell,
        fractions[kept],
        [unit.names[species] for species in unit.species[atoms]],
        unit.masses[unit.species[atoms]],
        (1, 1, 1),
        {name: array[atoms] for name, array in unit.site_arrays.items()},
    )
    basis_atoms = found.given_atoms[copied]
    shifts = np.rint(fractions - found.basis[basis_atoms] @ np.linalg.inv(cell)).astype(int)
    to_unit_cell = np.rint(unit.cell @ np.linalg.inv(cell)).astype(int)
    reshaping = Reshaping(to_unit_cell, np.eye(3, dtype=int), np.column_stack([basis_atoms, shifts]))
    return replace(found, reshaping=reshaping)
