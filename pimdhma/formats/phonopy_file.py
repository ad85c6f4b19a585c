"""Force constants in phonopy's own file, and phonopy's forces between dipoles."""

from pathlib import Path
from typing import Any

import numpy as np
from scipy import constants

from pimdhma.common.arrays import Complexes, Floats, Ints
from pimdhma.common.errors import InputError
from pimdhma.formats.elements import element_of
from pimdhma.harmonic.symmetry import ROUNDING
from pimdhma.system import lattice
from pimdhma.system.charges import BornCharges
from pimdhma.system.structure import Structure

_COULOMB = constants.e / (4 * np.pi * constants.epsilon_0 * constants.angstrom)  # e²/4πε₀, in eV Å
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


def _phonopy(structure: Structure, charges: BornCharges | None, tolerance: float = 1e-5, **atoms: Any) -> Any:
    """Its atoms are in the user's order, and `atoms` says what they are. Images within `tolerance` are equally far."""
    from phonopy import Phonopy
    from phonopy.structure.atoms import PhonopyAtoms

    order, (edges, matrix) = np.argsort(structure.listed), _cell_and_matrix(structure)
    fractions, masses = structure.basis[order] @ np.linalg.inv(edges), structure.masses[structure.species[order]]
    cell = PhonopyAtoms(masses=masses, cell=edges, scaled_positions=fractions, **atoms)
    # Its search for the supercell's symmetry takes minutes, and nothing here needs it.
    phonon = Phonopy(cell, matrix.T, primitive_matrix=np.eye(3), is_symmetry=False, symprec=tolerance)
    if charges:
        phonon.nac_params = {"born": charges.charges[order], "dielectric": charges.dielectric, "factor": _COULOMB}
    return phonon


class DipoleMatrices:
    """What Born charges add to interpolated dynamical matrices, by phonopy's method of Gonze and Lee.

    That is linear in the force constants, so it is what phonopy gives for none. At the supercell's own q it is 0.
    """

    def __init__(self, structure: Structure, charges: BornCharges) -> None:
        self._structure, count = structure, len(structure.basis)
        # The tolerance is that of `ForceConstants.of_supercell`, so that both share a constant among the same images.
        self._phonon = _phonopy(structure, charges, 10 * ROUNDING * structure.spacing, numbers=[1] * count)
        self._phonon.force_constants = np.zeros((count, structure.atoms, 3, 3))

    def at(self, wave_vectors: Floats) -> Complexes:
        """(wave vectors, modes, modes), mass-weighted and with the phases of `harmonic.phonons`."""
        structure, reduction = self._structure, lattice.reduction(self._structure.cell)
        near = wave_vectors @ reduction.T  # Its sum over the reciprocal lattice is centred on Γ.
        cartesian = (near - np.rint(near)) @ np.linalg.inv(reduction @ structure.cell).T
        self._phonon.run_qpoints(cartesian @ self._phonon.primitive.cell.T, with_dynamical_matrices=True)
        rows = (3 * structure.listed[:, None] + np.arange(3)).ravel()
        phases = np.exp(2j * np.pi * cartesian @ structure.basis.T).repeat(3, axis=1)
        found = np.asarray(self._phonon.qpoints.dynamical_matrices)[:, rows[:, None], rows]
        return np.asarray(found * phases[:, :, None] * phases[:, None].conj())


def write_phonopy(path: Path, structure: Structure, hessian: Floats, charges: BornCharges | None = None) -> None:
    """A file for `phonopy.load`, in eV and Å. `hessian` is mass-weighted, and laid out as in `harmonic.phonons`."""
    order, count, inverse = np.argsort(structure.listed), len(structure.basis), np.linalg.inv(structure.cell)
    symbols = [element_of(structure.names[each]) for each in structure.species[order]]
    # phonopy's symmetry ignores masses, and suffixes such as that of Cu1. Only moments keep an element's atoms apart.
    kinds = structure.site_kinds[order]
    labels = kinds + 1.0 if len(set(kinds)) > len(set(symbols)) else None
    try:
        phonon = _phonopy(structure, charges, symbols=symbols, magnetic_moments=labels)
    except ImportError:
        raise InputError("--phonopy needs phonopy; install it with: pip install phonopy") from None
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
