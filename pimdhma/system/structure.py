"""Where the atoms sit: a unit cell, repeated on a grid.

Atom number = basis atom × cells + cell, with basis atoms sorted by species. So each species is one run
of coordinates, and coordinates reshape to (basis, *repeats, dimensions) for transforms over the cells.

`cell` is the cell that is repeated. For a supercell that is no plain repeat of the deck's cell, it is another, and may
be very skewed. So what users see must come from `unit_cell`, `as_given` and `supercell`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats, Ints

# A unit cell beyond this is too large to diagonalise at every wave vector.
MOST_BASIS_ATOMS = 500

# Edges for a lattice constant of 1 (hcp: before c/a), and the basis in fractions of them.
LATTICES = {
    "fcc": (np.eye(3), [[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]]),
    "bcc": (np.eye(3), [[0, 0, 0], [0.5, 0.5, 0.5]]),
    "hcp": (np.array([[1, 0, 0], [-0.5, math.sqrt(0.75), 0], [0, 0, 1]]), [[0, 0, 0], [1 / 3, 2 / 3, 0.5]]),
}


class Reshaping(NamedTuple):
    """The way back from a structure's cell to what the deck gave. The names of the fields are stored in outputs."""

    to_unit_cell: Ints  # (3, 3): this times `cell` is the deck's cell
    to_supercell: Ints  # (3, 3): this times the repeated `cell` is the supercell
    given_atoms: Ints  # (atoms of the deck's cell, 4), in the user's order: a basis atom, and the cell that it is in


@dataclass(frozen=True, eq=False)
class Structure:
    cell: Floats  # (d, d), one edge of the unit cell in each row
    basis: Floats  # (basis atoms, d), Cartesian
    species: Ints  # (basis atoms,), ascending indices into `names` and `masses`
    names: tuple[str, ...]
    masses: Floats  # (species,)
    repeats: tuple[int, int, int]
    listed: Ints  # (basis atoms,): each one's place in the user's unit cell
    # Moments, charges and tags, by ASE's name for the array; each is (basis atoms, ...).
    site_arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    reshaping: Reshaping | None = None  # None for plain repeats of the deck's cell

    @classmethod
    def particle(cls, mass: float) -> "Structure":
        """One particle on a line."""
        first = np.zeros(1, int)
        return cls(np.zeros((1, 1)), np.zeros((1, 1)), first, ("X",), np.array([mass]), (1, 1, 1), first)

    @classmethod
    def crystal(
        cls,
        cell: Floats,
        fractions: Floats,
        names: Sequence[str],
        masses: Floats,
        repeats: Sequence[int],
        site_arrays: Mapping[str, np.ndarray] | None = None,
    ) -> "Structure":
        """From the fractional position, name, mass and site arrays of each basis atom. Each isotope is a species."""
        atoms = list(zip(names, map(float, masses), strict=True))
        kinds = sorted(set(atoms))
        species = np.array([kinds.index(atom) for atom in atoms])
        order = np.argsort(species, kind="stable")
        # The margin sends 0.9999999 and 0 to the same image.
        wrapped = fractions - np.floor(fractions + 1e-4)
        return cls(
            cell,
            wrapped[order] @ cell,
            species[order],
            tuple(name for name, _ in kinds),
            np.array([mass for _, mass in kinds]),
            (repeats[0], repeats[1], repeats[2]),
            order,
            {name: array[order] for name, array in (site_arrays or {}).items()},
        )

    @property
    def dimensions(self) -> int:
        return self.basis.shape[1]

    @property
    def is_crystal(self) -> bool:
        return self.dimensions == 3

    @property
    def cells(self) -> int:
        return math.prod(self.repeats)

    @property
    def atoms(self) -> int:
        return len(self.basis) * self.cells

    @property
    def coordinates(self) -> int:
        return self.atoms * self.dimensions

    @property
    def supercell(self) -> Floats:
        edges = self.cell * np.array(self.repeats[: self.dimensions])[:, None]
        return self.reshaping.to_supercell @ edges if self.reshaping else edges

    @property
    def unit_cell(self) -> Floats:
        """The edges of the cell as the deck gave it, which lattice constants refer to."""
        return self.reshaping.to_unit_cell @ self.cell if self.reshaping else self.cell

    @property
    def supercell_matrix(self) -> Floats:
        """The supercell's edges in those of `unit_cell`. They are fractions where that is not made of whole ones."""
        return (self.supercell @ np.linalg.inv(self.unit_cell)).round(9) + 0.0

    @property
    def given_atoms(self) -> Ints:
        """The basis atom of each atom of the deck's cell, in the user's order."""
        return self.reshaping.given_atoms[:, 0] if self.reshaping else np.argsort(self.listed)

    def given_fractions(self, basis: Floats) -> Floats:
        """Where the `given_atoms` are in `unit_cell`, if the basis atoms are at these Cartesian positions."""
        origins = self.reshaping.given_atoms[:, 1:] @ self.cell if self.reshaping else 0
        return (basis[self.given_atoms] + origins) @ np.linalg.inv(self.unit_cell)

    def as_given(self) -> "Structure":
        """One cell as the deck gave it, with the present strain and sites."""
        if not self.reshaping:
            return replace(self, repeats=(1, 1, 1))
        order = np.argsort(self.species[self.given_atoms], kind="stable")
        atoms, basis = self.given_atoms[order], self.given_fractions(self.basis)[order] @ self.unit_cell
        arrays = {name: array[atoms] for name, array in self.site_arrays.items()}
        return Structure(self.unit_cell, basis, self.species[atoms], self.names, self.masses, (1, 1, 1), order, arrays)

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.supercell)))

    @property
    def spacing(self) -> float:
        """The edge of a cube that holds one atom's share of the volume."""
        return (self.volume / self.atoms) ** (1 / 3)

    @cached_property
    def cell_indices(self) -> Ints:
        """(cells, 3)"""
        return np.indices(self.repeats).reshape(3, -1).T

    @cached_property
    def cell_sums(self) -> Ints:
        """(cells, cells): the number of the cell at the sum of two cells' indices."""
        return self.cell_number(self.cell_indices[:, None] + self.cell_indices)

    @cached_property
    def sites(self) -> Floats:
        """(atoms, d)"""
        origins = self.cell_indices[:, : self.dimensions] @ self.cell
        if self.reshaping:  # Repeats of a skewed cell would lie far outside the supercell.
            origins -= np.floor(origins @ np.linalg.inv(self.supercell) + 1e-9) @ self.supercell
        return (self.basis[:, None] + origins).reshape(self.atoms, -1)

    @cached_property
    def user_order(self) -> Ints:
        """(atoms,): our number of each atom as users count them: cell by cell, each in the order that they gave."""
        return (np.argsort(self.listed) * self.cells + np.arange(self.cells)[:, None]).ravel()

    @cached_property
    def coordinate_species(self) -> Ints:
        """(coordinates,)"""
        return np.repeat(self.species, self.cells * self.dimensions)

    @cached_property
    def species_bounds(self) -> Ints:
        """(species + 1,): where each species' run of coordinates starts."""
        return np.searchsorted(self.coordinate_species, np.arange(len(self.names) + 1))

    @cached_property
    def root_masses(self) -> Floats:
        """(coordinates,): a displacement times this is mass-weighted."""
        return np.sqrt(self.masses)[self.coordinate_species]

    @property
    def basis_root_masses(self) -> Floats:
        """(basis atoms × d,)"""
        return np.repeat(np.sqrt(self.masses)[self.species], self.dimensions)

    @cached_property
    def site_kinds(self) -> Ints:
        """(basis atoms,): equal for the atoms that symmetry may exchange."""
        columns = [np.round(array, 6).reshape(len(self.basis), -1) for array in self.site_arrays.values()]
        return np.unique(np.column_stack([self.species, *columns]), axis=0, return_inverse=True)[1].ravel()

    def deformed(self, deformation: Floats) -> "Structure":
        """With the cell's edges and the sites, as rows, multiplied by `deformation` (3, 3)."""
        return replace(self, cell=self.cell @ deformation, basis=self.basis @ deformation)

    def on_every_cell(self, values: Floats) -> Floats:
        """Values for one cell (basis atoms × d,), repeated for all coordinates."""
        return np.repeat(values.reshape(len(self.basis), -1), self.cells, axis=0).ravel()

    def cell_mean(self, values: Floats) -> Floats:
        """(coordinates,) → (basis atoms × d,)"""
        return values.reshape(len(self.basis), self.cells, -1).mean(axis=1).ravel()

    def cell_number(self, indices: Ints) -> Ints:
        """(..., 3) → (...), with periodic wrapping."""
        return np.asarray(np.ravel_multi_index(tuple(np.moveaxis(indices, -1, 0)), self.repeats, mode="wrap"))
