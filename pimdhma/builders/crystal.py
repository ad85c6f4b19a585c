"""The crystal structure that a deck describes: a named lattice, or a file."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pimdhma.builders.compact import compact_supercell
from pimdhma.builders.species import file_species, lattice_masses
from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.deck.deck import Deck
from pimdhma.deck.key import HMC
from pimdhma.formats.structure_file import read_structure
from pimdhma.harmonic.symmetry import symmetrised
from pimdhma.system.pairs import nearest_distances
from pimdhma.system.reshaping import reshaped
from pimdhma.system.structure import LATTICES, MOST_BASIS_ATOMS, Structure


class _UnitCell(NamedTuple):
    """The arguments of `Structure.crystal`, with atoms in the user's order."""

    cell: Floats
    fractions: Floats
    names: Sequence[str]
    masses: Floats
    site_arrays: Mapping[str, np.ndarray]
    typed: bool = False  # whether the file numbers the types of its atoms


def build_structure(deck: Deck) -> Structure:
    from_file = "model.structure" in deck
    cell, fractions, names, masses, site_arrays, typed = _read_file(deck) if from_file else _named_lattice(deck)
    if "model.density" in deck:
        cell = cell * (len(names) / deck["model.density"] / abs(np.linalg.det(cell))) ** (1 / 3)
    edges = np.linalg.norm(cell, axis=1)
    if abs(np.linalg.det(cell)) < 1e-5 * edges.max() ** 3:
        raise InputError("model: the unit cell is almost flat; check model.structure or model.c_over_a")
    unit = Structure.crystal(cell, fractions, names, masses, (1, 1, 1), site_arrays)
    if nearest_distances(unit).min() < 1e-3 * unit.spacing:
        raise InputError("model.structure: two atoms share a site (periodic images count); remove one")
    # Rounded digits would free strains that the crystal does not have. `staging-md` has no strains, and keeps its bits.
    if from_file and (deck.method == HMC and len(unit.basis) <= MOST_BASIS_ATOMS or "model.atoms" in deck):
        unit = symmetrised(unit)
    if "model.atoms" in deck:
        # The types, charges and bonds of a data file are repeated whole.
        may_divide = not (typed and deck.kind in ("lammps", "socket"))
        structure = compact_supercell(unit, deck["model.atoms"], deck.physical, may_divide)
    else:
        cells = np.array(deck["model.cells"] or [1 if from_file else 4] * 3)
        structure = reshaped(unit, cells if cells.ndim == 2 else np.diag(cells))
    if structure.atoms < 2:
        raise InputError(
            f"model.{'atoms' if 'model.atoms' in deck else 'cells'}: a crystal needs at least two atoms; raise it"
        )
    return structure


def _named_lattice(deck: Deck) -> _UnitCell:
    lattice = deck["model.lattice"] or "fcc"
    edges, fractions = LATTICES[lattice]
    height = (deck["model.c_over_a"] or math.sqrt(8 / 3)) if lattice == "hcp" else 1.0
    names = deck["model.species"] or ["X"]
    if len(names) not in (1, len(fractions)):
        raise InputError(
            f"model.species: give one name, or one for each of the {len(fractions)} atoms of the {lattice} cell"
        )
    cell = edges * [1, 1, height] * (deck["model.lattice_constant"] or 1.0)
    names = names * (len(fractions) // len(names))
    return _UnitCell(cell, np.array(fractions, float), names, lattice_masses(deck, names), {})


def _read_file(deck: Deck) -> _UnitCell:
    name = deck["model.structure"]
    listing, subject = read_structure(name, deck.files[name], deck["model.format"])
    names, masses = file_species(deck, listing, subject)
    site_arrays = {name: array for name, array in listing.site_arrays.items() if array.any()}
    may_differ = listing.typed or not all(listing.symbols[label] for label in listing.labels)
    if may_differ and deck.external and len(set(listing.labels)) > len(set(names)):
        # An outside force field may treat them differently, so symmetry must not exchange them.
        numbers = {label: number for number, label in enumerate(listing.symbols, 1)}
        site_arrays.setdefault("tags", np.array([numbers[label] for label in listing.labels]))
    return _UnitCell(listing.cell, listing.fractions, names, masses, site_arrays, listing.typed)
