"""Force constants in phonopy's own file."""

from pathlib import Path

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.formats.elements import element_of
from pimdhma.system.structure import Structure

_LABELS_NOTE = "# The magnetic moments are only labels, which keep symmetry from exchanging unlike atoms.\n"


def write_phonopy(path: Path, structure: Structure, hessian: Floats) -> None:
    """A file for `phonopy.load`, in eV and Å. `hessian` is mass-weighted, and laid out as in `harmonic.phonons`."""
    try:
        from phonopy import Phonopy
        from phonopy.structure.atoms import PhonopyAtoms
    except ImportError:
        raise InputError("--phonopy needs phonopy; install it with: pip install phonopy") from None
    order, count, inverse = np.argsort(structure.listed), len(structure.basis), np.linalg.inv(structure.cell)
    species = structure.species[order]
    symbols, kinds = [element_of(structure.names[each]) for each in species], structure.site_kinds[order]
    # phonopy's symmetry ignores masses, and suffixes such as that of Cu1. Only moments keep an element's atoms apart.
    labels = kinds + 1.0 if len(set(kinds)) > len(set(symbols)) else None
    try:
        cell = PhonopyAtoms(
            symbols=symbols,
            magnetic_moments=labels,
            masses=structure.masses[species],
            cell=structure.cell,
            scaled_positions=structure.basis[order] @ inverse,
        )
        # Its search for the supercell's symmetry takes minutes, and the file does not need it.
        phonon = Phonopy(cell, np.diag(structure.repeats), primitive_matrix=np.eye(3), is_symmetry=False)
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
