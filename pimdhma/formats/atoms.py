"""Our structures as ASE's."""

from typing import Any

import numpy as np

from pimdhma.common.errors import InputError
from pimdhma.formats.elements import element_of
from pimdhma.system.structure import Structure


def require_ase(reason: str) -> Any:
    try:
        import ase.data
        import ase.io
    except ImportError:
        raise InputError(f"{reason} needs ASE; install it with: pip install ase") from None
    return ase


def to_atoms(structure: Structure) -> Any:
    """The supercell as an `ase.Atoms`, in the user's order, with its masses, moments, charges and tags."""
    ase = require_ase("Passing a structure to another program")
    basis_atoms = structure.user_order // structure.cells
    species = structure.species[basis_atoms]
    try:
        symbols, sites = (
            [element_of(structure.names[index]) for index in species],
            structure.sites[structure.user_order],
        )
        atoms = ase.Atoms(symbols, sites, masses=structure.masses[species], cell=structure.supercell, pbc=True)
    except KeyError as error:
        raise InputError(f"model.species: {error} is not a chemical element") from None
    for name, array in structure.site_arrays.items():
        atoms.set_array(name, np.array(array[basis_atoms]))
    return atoms
