"""Every property, from the derivatives of βF. docs/properties.md has the formulas."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pimdhma.analysis import elastic
from pimdhma.common.arrays import Floats
from pimdhma.deck.catalog import MODULI, in_order, quantity
from pimdhma.harmonic import strain
from pimdhma.harmonic.free_energy import BETA, VOLUME, Derivatives
from pimdhma.sampling.parameters import Parameters
from pimdhma.system.lattice import short_vectors
from pimdhma.system.structure import Structure
from pimdhma.system.vacuum import lie_in

# By the names of `Parameters.derivatives` and `.third_derivatives`. One that is missing is 0.
ByName = Mapping[str, float]


def species_labels(structure: Structure) -> list[str]:
    """Isotopes of one element are told apart by their masses."""
    kinds = zip(structure.names, structure.masses, strict=True)
    return [name if structure.names.count(name) == 1 else f"{name}-{mass:g}" for name, mass in kinds]


def _inverse(stiffness: Floats) -> Floats:
    try:
        return np.asarray(np.linalg.inv(stiffness))
    except np.linalg.LinAlgError:
        return np.full(stiffness.shape, np.nan)


@dataclass(frozen=True, eq=False)
class StatePoint:
    structure: Structure  # the deck's
    deformation: Floats  # to the cell at which the derivatives were taken
    generators: Floats
    parameters: Parameters
    beta: float
    pressure: float | None  # to move the results to
    physical: bool  # whether results have physical units
    directions: Floats = field(default_factory=lambda: np.eye(3))  # in which the solid extends; see `system.vacuum`

    @cached_property
    def _yielding(self) -> Floats:
        """(free strains, relaxed strains): those that leave any vacuum alone. Older outputs strained it too."""
        relaxed = self.generators[: self.parameters.relaxed]
        if len(self.directions) == 3:
            return np.eye(len(relaxed))
        return np.einsum("iab,jab->ij", strain.within(relaxed, self.directions), relaxed) / (relaxed**2).sum(
            axis=(1, 2)
        )

    def _stiffness(self, found: Derivatives) -> Floats:
        """Of β(F + P Vol) in the free strains, under the load that the cell bears."""
        free, strains = self._yielding, self.parameters.of_relaxed
        first = free @ found.first[strains]
        return strain.under_pressure(first, free @ found.second[strains, strains] @ free.T, -first[0])[1]

    def is_unstable(self, values: ByName) -> bool:
        """Whether some free strain lowers G, even if the bulk modulus is positive."""
        if not (self.parameters.expansion and len(self.directions)):
            return False
        stiffness = self._stiffness(self.at_pressure(values)[0])
        return bool(np.isfinite(stiffness).all() and np.linalg.eigvalsh(stiffness).min() <= 0)

    def _unfolded(self, values: ByName) -> Derivatives:
        return self.parameters.unfolded(np.array([values.get(name, 0.0) for name in self.parameters.derivatives]))

    def leftover_strain(self, values: ByName) -> Floats:
        """(relaxed strains,): from the cell of the derivatives to the one at the pressure."""
        if self.pressure is None:
            return np.zeros(self.parameters.relaxed)
        found, strains = self._unfolded(values), self.parameters.of_relaxed
        work = self.beta * self.pressure * self.structure.volume * np.linalg.det(self.deformation)
        gradient, stiffness = strain.under_pressure(found.first[strains], found.second[strains, strains], work)
        return np.clip(-_inverse(stiffness) @ gradient, -1, 1)  # A cell with no stiffness must not overflow.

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
            if math.isfinite(found[name]) and not (quantity(name).needs_volume and len(self.directions) < 3)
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
        is_solid = lie_in(edges, self.directions)
        if self.pressure is not None:
            values |= _by_edge("lattice_constant", "abc", lengths, is_solid)
            cosines = (np.roll(directions, 1, axis=0) * np.roll(directions, 2, axis=0)).sum(axis=1)
            spanned = np.roll(is_solid, 1) & np.roll(is_solid, 2)
            values |= _by_edge("lattice_angle", ("alpha", "beta", "gamma"), np.degrees(np.arccos(cosines)), spanned)
        if self.parameters.expansion and len(self.directions):
            free, extent = self._yielding, self._extent(deformation)
            compliance = _inverse(self._stiffness(found) / (beta * extent))
            thermal_stress = free @ (second[BETA, strains] - first[strains]) / extent
            expansion = compliance @ thermal_stress  # of each free strain
            values[MODULI[len(self.directions) - 1]], values["thermal_expansion"] = 1 / compliance[0, 0], expansion[0]
            values["heat_capacity_p"] = values["heat_capacity"] + extent / beta * thermal_stress @ expansion / atoms
            values["gruneisen"] = expansion[0] / compliance[0, 0] * extent / (atoms * values["heat_capacity"])
            tensor = np.tensordot(expansion @ free, self.generators[: free.shape[1]], 1)
            values |= _by_edge("axial_expansion", "abc", np.vecdot(directions @ tensor, directions), is_solid)
        return values | self._elastic(found, deformation) if self.parameters.elastic else values

    @cached_property
    def _allowed_constants(self) -> dict[str, tuple[int, int]]:
        assert self.parameters.elastic is not None
        return elastic.allowed_constants(self.parameters.elastic.forms, self.generators)

    def _elastic(self, found: Derivatives, deformation: Floats) -> dict[str, float]:
        (_, first, second), structure, parameters = found, self.structure, self.parameters
        strains, relaxed, volume = parameters.of_strains, parameters.of_relaxed, self._extent(deformation)
        duals = elastic.components(self.generators, deformation)
        # A shear has no stress and no thermal stress, but for noise.
        stress = first[relaxed] @ duals[: parameters.relaxed] / (self.beta * volume)
        thermal_stress = (second[BETA, relaxed] - first[relaxed]) @ duals[: parameters.relaxed] / volume
        isothermal = elastic.under_load(duals.T @ second[strains, strains] @ duals / (self.beta * volume), stress)
        # Below 1 k_B in all, C_V may be mostly noise, and the two tensors are as good as equal.
        heat_capacity = max(-second[BETA, BETA], 1.0)
        adiabatic = isothermal + np.outer(thermal_stress, thermal_stress) * volume / (self.beta * heat_capacity)
        density = structure.cells * structure.masses[structure.species].sum() / volume
        return (
            elastic.averages(adiabatic, _inverse(adiabatic), density)
            | elastic.constants("elastic", isothermal, self._allowed_constants)
            | elastic.constants("elastic_adiabatic", adiabatic, self._allowed_constants)
        )

    def _extent(self, deformation: Floats) -> float:
        """The supercell's volume, or the area of its sheet, or the length of its wire."""
        return self._given_extent * float(np.linalg.det(deformation))

    @cached_property
    def _given_extent(self) -> float:
        if len(self.directions) == 3:
            return self.structure.volume
        periods = short_vectors(self.structure.supercell)
        periods = periods[lie_in(periods, self.directions)] @ self.directions.T
        # The smallest cell that any of the short periods span is a primitive one.
        sizes = abs(np.linalg.det(np.array(list(itertools.combinations(periods, len(self.directions))))))
        return float(sizes[sizes > 1e-6 * sizes.max()].min())


def _by_edge(kind: str, names: Sequence[str], values: Floats, kept: np.ndarray) -> dict[str, float]:
    return {f"{kind}.{name}": value for name, value, is_kept in zip(names, values, kept, strict=True) if is_kept}
