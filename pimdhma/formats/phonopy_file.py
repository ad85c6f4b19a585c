"""Force constants in phonopy's own file."""

from pathlib import Path

import numpy as np

from pimdhma.common.arrays import Floats, Ints
from pimdhma.common.errors import InputError
from pimdhma.formats.elements import element_of
from pimdhma.system import lattice
from pimdhma.system.structure import Structure

_LABELS_NOTE = "# The magnetic moments are only labels, which keep symmetry from exchanging unlike atoms.\n"


def _cell_and_matrix(structure: Structure) -> tuple[Floats, Ints]:
    """The edges of phonopy's unit cell, and the supercell's in those. It is the deck's, unless that was divided."""
    cell = structure.unit_cell
    if len(structure.given_atoms) > len(structure.basis):
        cell = lattice.aligned(lattice.reduction(structure.cell) @ structure.cell, cell)
    matrix = np.rint(structure.supercell @ np.linalg.inv(cell)).astype(int)
    if (repeats := lattice.plain_repeats(matrix)) is not None:
        return cell, np.diag(repeats)
    return cell, matrix if np.linalg.det(matrix) > 0 else -matrix


def supercell_mesh(structure: Structure) -> list[int] | None:
    """The Γ-centred mesh of phonopy's that has just the supercell's wave vectors, if there is one."""
    repeats = lattice.plain_repeats(_cell_and_matrix(structure)[1])
    return None if repeats is None else repeats.tolist()


def write_phonopy(path: Path, structure: Structure, hessian: Floats) -> None:
    """A file for `phonopy.load`, in eV and Å. `hessian` is mass-weighted, and laid out as in `harmonic.phonons`."""
    try:
        from phonopy import Phonopy
        from phonopy.structure.atoms import PhonopyAtoms
    except ImportError:
        raise InputError("--phonopy needs phonopy; install it with: pip install phonopy") from None
    order, count, inverse = np.argsort(structure.listed), len(structure.basis), np.linalg.inv(structure.cell)
    species, (edges, matrix) = structure.species[order], _cell_and_matrix(structure)
    symbols, kinds = [element_of(structure.names[each]) for each in species], structure.site_kinds[order]
    # phonopy's symmetry ignores masses, and suffixes such as that of Cu1. Only moments keep an element's atoms apart.
    labels = kinds + 1.0 if len(set(kinds)) > len(set(symbols)) else None
    try:
        cell = PhonopyAtoms(
            symbols=symbols,
            magnetic_moments=labels,
            masses=structure.masses[species],
            cell=edges,
            scaled_positions=structure.basis[order] @ np.linalg.inv(edges),
        )
        # Its search for the supercell's symmetry takes minutes, and the file does not need it.
        phonon = Phonopy(cell, matrix.T, primitive_matrix=np.eye(3), is_symmetry=False)
    except (KeyError, ValueError, RuntimeError) as error:
        raise InputError(f"phonopy needs chemical elements in model.species ({error})") from None
    supercell = phonon.supercell
    atoms = order[[supercell.u2u_map[first] for first in supercell.s2u_map]]
    cells = np.rint((supercell.positions - structure.basis[atoms]) @ inverse).astype(int)
    blocks = (hessian * np.outer(structure.basis_root_masses, structure.basis_root_masses)).reshape(
        -1, count, 3, count, 3
    )
    rows = [blocks[structure.cell_number(cells - cells[own]), atoms[own], :, atoms] for own in phonon.primitive.p2s_map]
    phonon.force_constants = np.array(rows)
    phonon.save(str(path), settings={"force_constants": True})
    if labels is not None:
        path.write_text(_LABELS_NOTE + path.read_text())
