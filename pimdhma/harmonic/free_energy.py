"""βF of a harmonic crystal, and its derivatives, in closed form. See docs/properties.md.

The parameters are, in this order: β over its value here, the strains (of which the first is ln Vol), and the
logarithm of each species' mass.
"""

import math
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.system.structure import Structure

BETA, VOLUME = 0, 1  # the places of the first two parameters


class Derivatives(NamedTuple):
    """βF of the whole system."""

    value: float
    first: Floats  # (parameters,)
    second: Floats  # (parameters, parameters); only β and the strains have entries that mean something

    def plus(self, other: "Derivatives", times: float = 1.0) -> "Derivatives":
        return Derivatives(
            self.value + times * other.value, self.first + times * other.first, self.second + times * other.second
        )


class Thermal(NamedTuple):
    beta: float
    hbar: float  # in a classical run, it only sets the zero of the entropy
    classical: bool

    def oscillators(self, squares: Floats) -> tuple[Floats, Floats, Floats]:
        """βF, βE and C_V of an oscillator for each ω²."""
        half = self.beta * self.hbar * np.sqrt(squares) / 2
        if self.classical:
            return np.log(2 * half), np.ones(half.shape), np.ones(half.shape)
        rest = -np.expm1(-2 * half)
        return half + np.log(rest), half / np.tanh(half), 4 * half**2 * np.exp(-2 * half) / rest**2


def vibrations(thermal: Thermal, squares: Floats, slopes: Floats, weights: Floats | float = 1.0) -> Derivatives:
    """The sum over phonons with these ω² and `slopes` ∂ω²/∂λ (parameters − 1, phonons).

    Second derivatives in two strains take each phonon's Grüneisen parameter for a constant.
    """
    free_energy, energy, heat_capacity = (weights * each for each in thermal.oscillators(squares))
    rates = np.vstack([np.ones(len(squares)), slopes / (2 * squares)])  # ∂ ln(βω)/∂λ
    second = (rates * (energy - heat_capacity)) @ rates.T
    second[0, 0] = -heat_capacity.sum()
    return Derivatives(float(free_energy.sum()), rates @ energy, second)


def centre_of_mass(thermal: Thermal, structure: Structure, strains: int) -> Derivatives:
    """A free particle with the crystal's whole mass, in the volume of one atom. A well has none."""
    count = 1 + strains + len(structure.names)
    first, second = np.zeros(count), np.zeros((count, count))
    if not structure.is_crystal:
        return Derivatives(0.0, first, second)
    masses = structure.cells * np.bincount(structure.species) * structure.masses
    wavelength = thermal.hbar * math.sqrt(2 * math.pi * thermal.beta / masses.sum())
    first[0], second[0, 0], first[1 + strains :] = 1.5, -1.5, -1.5 * masses / masses.sum()
    first[1 : 1 + min(strains, 1)] = -1
    return Derivatives(math.log(wavelength**3 * structure.atoms / structure.volume), first, second)


def species_shares(structure: Structure) -> Floats:
    """(species, modes): 1 on the coordinates of one cell that belong to each species."""
    return (np.repeat(structure.species, structure.dimensions) == np.arange(len(structure.names))[:, None]) * 1.0


def mass_slopes(structure: Structure, hessian: Floats) -> Floats:
    """(species, ...): how mass-weighted force constants (..., modes, modes) change with the logarithm of each mass."""
    return np.stack([-hessian * (share[:, None] + share) / 2 for share in species_shares(structure)])
