"""The phonons of one point, which give a curve its shape between the points and toward 0 K."""

import math
from dataclasses import dataclass, replace

import numpy as np

from pimdhma.analysis.electronic_term import electrons_of
from pimdhma.analysis.fitted_reference import FittedReference
from pimdhma.analysis.polar_term import bulk_constants, polarity
from pimdhma.common.arrays import Floats
from pimdhma.harmonic import free_energy
from pimdhma.harmonic.mesh import graded_mesh
from pimdhma.storage.reader import Output

_SPACING = 0.04  # of the grid in ln ħω
_MESH_SIZE = 22
_DEBYE_BELOW = 0.04  # of the highest frequency: no mesh resolves the phonons far below this
_LOWEST = 1e-6  # of the highest frequency


@dataclass(frozen=True, eq=False)
class Spectrum:
    """On a grid of energies, for each atom."""

    energies: Floats  # ħω
    counts: Floats  # of the modes at each
    stiffenings: Floats  # their number times their Grüneisen parameter
    highest: float  # ħω
    classical: bool
    # The free centre of mass of a supercell has F = free × T (offset − 1.5 ln T), at this volume.
    free: float = 0.0
    offset: float = 0.0
    electrons: float = 0.0  # their F over T², at this point

    @classmethod
    def of_modes(cls, energies: Floats, counts: Floats, stiffenings: Floats, classical: bool) -> "Spectrum":
        """Each mode is shared among four nodes, so that sums of smooth functions are kept to about 1e-7."""
        places = np.log(energies) / _SPACING
        below = np.floor(places).astype(int)
        nodes = np.arange(below.min() - 1, below.max() + 3)
        shares = np.vander(places - below, 4) @ np.linalg.inv(np.vander(np.arange(-1.0, 3), 4))
        bins = (below[:, None] + np.arange(-1, 3) - nodes[0]).ravel()
        binned = (np.bincount(bins, (each[:, None] * shares).ravel()).astype(float) for each in (counts, stiffenings))
        return cls(np.exp(nodes * _SPACING), next(binned), next(binned), float(energies.max()), classical)

    @property
    def gruneisen(self) -> float:
        return float(self.stiffenings.sum() / self.counts.sum())

    def oscillators(self, temperatures: Floats) -> tuple[list[Floats], list[Floats]]:
        """F and E above the zero point, each with two derivatives in T. From (states, 1), each is (states, nodes)."""
        ratio = self.energies / temperatures
        if self.classical:
            entropy, energy, heat_capacity, rise = 1 - np.log(ratio), temperatures + 0 * ratio, 1 + 0 * ratio, 0 * ratio
        else:
            occupation = np.exp(-ratio) / -np.expm1(-ratio)
            entropy, energy = ratio * occupation + np.log1p(occupation), self.energies * occupation
            heat_capacity = ratio**2 * occupation * (1 + occupation)
            rise = heat_capacity * (ratio * (1 + 2 * occupation) - 2) / temperatures
        return [energy - temperatures * entropy, -entropy, -heat_capacity / temperatures], [energy, heat_capacity, rise]


def with_debye_tail(energies: Floats, counts: Floats, stiffenings: Floats) -> tuple[Floats, Floats, Floats]:
    """The lowest modes of a mesh give way to as many with a density of ω², which have the T³ law down to 0 K."""
    edge = _DEBYE_BELOW * energies.max()
    tail = np.exp(np.arange(math.log(_LOWEST * energies.max()), math.log(3 * edge), 3 * _SPACING))
    lost, density = np.exp(-((energies / edge) ** 4)), tail**3 * np.exp(-((tail / edge) ** 4))
    kept = (
        np.concatenate([each * (1 - lost), each @ lost * density / density.sum()]) for each in (counts, stiffenings)
    )
    return np.concatenate([np.maximum(energies, tail[0]), tail]), next(kept), next(kept)


def _phonons(output: Output, fitted: FittedReference, bulk: bool) -> Spectrum:
    """Of the run's fitted force constants, in its supercell or in the infinite crystal."""
    thermal, structure, strained = fitted.thermal, fitted.structure, fitted.parameters.strains > 0
    rates = fitted.slopes[0] / (-2 * fitted.squares) * strained
    if not bulk:
        counts = np.full(len(rates), 1 / structure.atoms)
        found = Spectrum.of_modes(thermal.hbar * np.sqrt(fitted.squares), counts, counts * rates, thermal.classical)
        offset = free_energy.centre_of_mass(thermal, structure, 0).value - 1.5 * math.log(thermal.beta)
        return replace(found, free=structure.is_crystal / structure.atoms, offset=offset)
    # A classical crystal has no use for the shape of its spectrum.
    points, weights = graded_mesh(structure, 8 if thermal.classical else _MESH_SIZE)
    constants, steepest = bulk_constants(output, fitted, polarity(output).charges, int(strained)), 2 * abs(rates).max()
    pieces = min(len(points), 1 + len(points) * structure.basis.size**2 // 10**6)
    parts = [constants.phonons(structure, each) for each in np.array_split(points, pieces)]
    squares, slopes = abs(np.vstack([each[0] for each in parts])), np.vstack([each[1][0] for each in parts])
    counts = np.repeat(weights, structure.basis.size) / len(structure.basis)
    rates = np.clip(slopes / (-2 * squares), -steepest, steepest).ravel()
    modes = with_debye_tail(thermal.hbar * np.sqrt(squares).ravel(), counts, counts * rates)
    return Spectrum.of_modes(*modes, thermal.classical)


def spectrum_of(output: Output, fitted: FittedReference, bulk: bool) -> Spectrum:
    found, electrons, beta = _phonons(output, fitted, bulk), electrons_of(output, fitted), fitted.thermal.beta
    if electrons is None:
        return found
    return replace(found, electrons=electrons.derivative(1 / beta, fitted.structure.volume / output.atoms) * beta**2)
