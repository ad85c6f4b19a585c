"""Every property, from the derivatives of βF. docs/properties.md has the formulas."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.deck.catalog import in_order, quantity
from pimdhma.harmonic import strain
from pimdhma.harmonic.free_energy import BETA, VOLUME, Derivatives
from pimdhma.sampling.parameters import Parameters
from pimdhma.system.structure import Structure

# By the names of `Parameters.derivatives` and `.third_derivatives`. One that is missing is 0.
ByName = Mapping[str, float]


def species_labels(structure: Structure) -> list[str]:
    """Isotopes of one element are told apart by their masses."""
    kinds = zip(structure.names, structure.masses, strict=True)
    return [name if structure.names.count(name) == 1 else f"{name}-{mass:g}" for name, mass in kinds]


@dataclass(frozen=True, eq=False)
class StatePoint:
    structure: Structure  # the deck's
    deformation: Floats  # to the cell at which the derivatives were taken
    generators: Floats
    parameters: Parameters
    beta: float
    pressure: float | None  # to move the results to
    physical: bool  # whether results have physical units

    def _unfolded(self, values: ByName) -> Derivatives:
        return self.parameters.unfolded(np.array([values.get(name, 0.0) for name in self.parameters.derivatives]))

    def leftover_strain(self, values: ByName) -> Floats:
        """(relaxed strains,): from the cell of the derivatives to the one at the pressure."""
        if self.pressure is None:
            return np.zeros(self.parameters.relaxed)
        found, strains = self._unfolded(values), self.parameters.of_relaxed
        work = self.beta * self.pressure * self.structure.volume * np.linalg.det(self.deformation)
        gradient, stiffness = strain.under_pressure(found.first[strains], found.second[strains, strains], work)
        return np.asarray(-np.linalg.solve(stiffness, gradient))

    def deformation_of(self, step: Floats) -> Floats:
        """(3, 3), of a step in the relaxed strains."""
        return strain.deformation(self.generators[: len(step)], step)

    def at_pressure(self, values: ByName) -> tuple[Derivatives, Floats]:
        """The derivatives at the cell that has the pressure, to first order, and that cell's deformation."""
        found, parameters = self._unfolded(values), self.parameters
        if self.pressure is None:
            return found, self.deformation
        step, strains = self.leftover_strain(values), parameters.of_relaxed
        third = np.reshape([values.get(name, 0.0) for name in parameters.third_derivatives], (len(step), -1))
        moved = found.plus(parameters.unfolded(np.concatenate([np.zeros(2 + parameters.strains), step @ third])))
        moved.first[: parameters.varied] += found.second[: parameters.varied, strains] @ step
        value = found.value + float((found.first + moved.first)[strains] @ step) / 2
        return moved._replace(value=value), self.deformation @ self.deformation_of(step)

    def properties(self, values: ByName) -> dict[str, float]:
        """Those that are known, for each atom, in the units of results."""
        found = self._in_internal_units(*self.at_pressure(values))
        return {
            name: float(found[name]) / (quantity(name).size if self.physical else 1)
            for name in in_order(found)
            if math.isfinite(found[name])
        }

    def _in_internal_units(self, found: Derivatives, deformation: Floats) -> dict[str, float]:
        """What rests on a NaN is NaN."""
        value, first, second = found
        structure, beta, strains, atoms = self.structure, self.beta, self.parameters.of_relaxed, self.structure.atoms
        kinetic = -first[self.parameters.of_masses] / beta
        values = {
            "energy": first[BETA] / beta / atoms,
            "heat_capacity": -second[BETA, BETA] / atoms,
            "kinetic_energy": kinetic.sum() / atoms,
            "free_energy": value / beta / atoms,
            "entropy": (first[BETA] - value) / atoms,
        }
        if not structure.is_crystal:
            return values
        each_atom = kinetic / (structure.cells * np.bincount(structure.species))
        values |= {
            f"species_kinetic_energy.{name}": each
            for name, each in zip(species_labels(structure), each_atom, strict=True)
        }
        volume = structure.volume * np.linalg.det(deformation)
        values["volume"] = volume / atoms
        if self.parameters.strains:
            values["pressure"] = pressure = -first[VOLUME] / (beta * volume) if self.pressure is None else self.pressure
            values["gibbs_energy"] = values["free_energy"] + pressure * volume / atoms
        edges = structure.unit_cell @ deformation
        lengths = np.linalg.norm(edges, axis=1)
        directions = edges / lengths[:, None]
        if self.pressure is not None:
            values |= {f"lattice_constant.{name}": length for name, length in zip("abc", lengths, strict=True)}
            cosines = (np.roll(directions, 1, axis=0) * np.roll(directions, 2, axis=0)).sum(axis=1)
            angles = zip(("alpha", "beta", "gamma"), np.degrees(np.arccos(cosines)), strict=True)
            values |= {f"lattice_angle.{name}": angle for name, angle in angles}
        if self.parameters.expansion:
            stiffness = strain.under_pressure(first[strains], second[strains, strains], -first[VOLUME])[1] / (
                beta * volume
            )
            compliance, thermal_stress = np.linalg.inv(stiffness), (second[BETA, strains] - first[strains]) / volume
            expansion = compliance @ thermal_stress  # of each strain
            values["bulk_modulus"], values["thermal_expansion"] = 1 / compliance[0, 0], expansion[0]
            values["heat_capacity_p"] = values["heat_capacity"] + volume / beta * thermal_stress @ expansion / atoms
            along = np.einsum("i,iab,ea,eb->e", expansion, self.generators[: len(expansion)], directions, directions)
            values |= {f"axial_expansion.{name}": each for name, each in zip("abc", along, strict=True)}
        return values
