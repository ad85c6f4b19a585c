"""A fitted surrogate, as plain arrays. docs/surrogate-model.md gives its formula.

It holds its own sites and lists, so that it means the same whatever a later fit would choose. Its basis atoms are in
the user's order, which no choice of masses changes.
"""

import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from pimdhma.common.arrays import Floats, Ints
from pimdhma.system.pairs import Bonds
from pimdhma.system.structure import Structure

Powers = tuple[tuple[int, ...], ...]  # of each variable in each term of a polynomial

LOW_BOND_DEGREE = 4  # of the far bonds

# These are part of the file format.
BOND_DEGREE, TRIANGLE_DEGREE = 8, 5
SATURATION = 0.25  # A triangle's side is t = s/√(1 + (s/SATURATION)²), with s = 1 − r₀/r.
MOMENT_CLASSES = 3  # A site's moments are the sums of t and of t² over its bonds in each of so many classes.
MOMENT_POWERS: Powers = tuple(
    sorted((each for each in itertools.product(range(4), repeat=2 * MOMENT_CLASSES) if 2 <= sum(each) <= 3), key=sum)
)


@functools.cache
def triangle_powers(degree: int) -> Powers:
    """The powers of the three sides in each term up to this degree, lowest first. Each term has two sides or more."""
    powers = itertools.product(range(degree), repeat=3)
    return tuple(sorted((each for each in powers if max(each) < sum(each) <= degree), key=sum))


def _orthonormal_strains() -> Floats:
    strains = np.zeros((6, 3, 3))
    for strain, (row, column) in zip(strains, [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)], strict=True):
        strain[row, column] = strain[column, row] = 1 if row == column else np.sqrt(0.5)
    return strains


MANDEL = _orthonormal_strains()  # (6, 3, 3): the axes on which a symmetric tensor has six components


def green_strain(deformation: Floats) -> Floats:
    """(..., 6), from deformations (..., 3, 3) that multiply rows. A rotation leaves it alone."""
    return np.einsum("iab,...ab->...i", MANDEL, deformation @ deformation.swapaxes(-1, -2) - np.eye(3)) / 2


def saturated(s: Floats) -> tuple[Floats, Floats]:
    """t and dt/ds."""
    damping = 1 / np.sqrt(1 + (s / SATURATION) ** 2)
    return s * damping, damping**3


@dataclass(frozen=True, eq=False)
class Surrogate:
    """Energies are in eV, and lengths in Å. Strains are `green_strain`s from `cell`."""

    cell: Floats  # (3, 3)
    basis: Floats  # (basis atoms, 3)
    repeats: Ints  # (3,)

    bond_atoms: Ints  # (bonds, 2): from a basis atom in each cell, to one in that cell plus the shift
    bond_shifts: Ints  # (bonds, 3)
    bond_classes: Ints  # (bonds,), ascending
    bond_lengths: Floats  # (classes,): r₀
    bond_coefficients: Floats  # (classes, BOND_DEGREE): of s, s², ...
    bond_limits: Floats  # (classes, 2): beyond these values of s, the polynomial is continued with its slope
    bond_walls: Floats  # (classes,): the curvature in s of the continuation on the short side
    lengths_seen: Floats  # (classes, 2): the shortest and the longest bond among the calls

    triangle_sides: Ints  # (triangles, 3): bonds
    triangle_shifts: Ints  # (triangles, 3, 3): the cell from which each side starts
    triangle_classes: Ints  # (triangles,), ascending
    triangle_coefficients: Floats  # (classes, terms), of the `triangle_powers`

    moment_classes: Ints  # (basis atoms, MOMENT_CLASSES): classes of bonds, or −1
    moment_coefficients: Floats  # (basis atoms, terms), of the MOMENT_POWERS

    # These act on displacements less their mean, with the cell's deformation undone.
    spring_atoms: Ints  # (springs, 2): a basis atom in cell 0, and an atom of the supercell; both directions are listed
    spring_blocks: Floats  # (springs, 3, 3): the harmonic remainder's force constants
    spring_orders: Ints  # (springs,): 0, or 1 for a block that is multiplied by the strain's trace
    site_gradients: Floats  # (7, basis atoms, 3): ∂U/∂u of each site, and its slopes in the strain

    cell_polynomial: Floats  # (7, 7, 7), symmetric: the supercell's energy, as a cubic form in (1, strain)

    force_residual: float  # root mean square on calls left out of the fit, over that of the forces
    pulay_pressure: float  # eV/Å³: the pressure of the calls' stress, less that of their energy's slope
    pulay_error: float  # its standard error; infinite, with an offset of 0, without a stress at several volumes

    @property
    def bonds(self) -> Bonds:
        return Bonds(self.bond_atoms[:, 0], self.bond_atoms[:, 1], self.bond_shifts)

    def to_arrays(self) -> dict[str, np.ndarray]:
        return {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, Any]) -> "Surrogate":
        found = {field.name: np.asarray(arrays[field.name]) for field in fields(cls)}
        values: dict[str, Any] = {name: each if each.ndim else float(each) for name, each in found.items()}
        return cls(**values)


def listed_atoms(structure: Structure) -> Ints:
    """(atoms,): the `structure`'s number for each atom, where basis atoms count in the user's order."""
    return (np.argsort(structure.listed)[:, None] * structure.cells + np.arange(structure.cells)).ravel()


def without_masses(structure: Structure) -> Structure:
    """The same sites in the order of `listed_atoms`, with one species for each name. It serves for geometry only."""
    order = np.argsort(structure.listed)
    names, species = np.unique(np.array(structure.names)[structure.species[order]], return_inverse=True)
    arrays = {name: array[order] for name, array in structure.site_arrays.items()}
    return Structure(
        structure.cell,
        structure.basis[order],
        species,
        tuple(map(str, names)),
        np.ones(len(names)),
        structure.repeats,
        np.arange(len(order)),
        arrays,
    )
