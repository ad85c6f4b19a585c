"""The harmonic reference and the cell that the equilibration of a `phonon-hmc` output ended with."""

from functools import cached_property
from typing import Any

import numpy as np

from pimdhma.analysis.thermodynamics import StatePoint, species_labels
from pimdhma.builders.system import build_system, thermal_of
from pimdhma.common.arrays import Floats
from pimdhma.harmonic import free_energy, mesh
from pimdhma.harmonic.basis import Basis
from pimdhma.harmonic.free_energy import Derivatives
from pimdhma.harmonic.symmetry import Symmetry
from pimdhma.sampling import schema, sites
from pimdhma.sampling.averages import Weight, kappa
from pimdhma.sampling.parameters import Parameters
from pimdhma.sampling.state import Reference, Summary, Tallies, Tuning
from pimdhma.storage.reader import Output
from pimdhma.system.pairs import all_bonds


class FittedReference:
    def __init__(self, output: Output) -> None:
        self._output, deck, state = output, output.deck, output.checkpoint()[2]
        self.reference, self.summary = schema.unpacked(state, Reference), schema.unpacked(state, Summary)
        self.tuning, self.tallies = schema.unpacked(state, Tuning), schema.unpacked(state, Tallies)
        self._site_sums = np.empty((0, 2, 1)) if self.tallies.site_batches is None else self.tallies.site_batches
        self.thermal, given, generators = thermal_of(deck, output.structure), output.structure, self.summary.generators
        self.structure = given.deformed(self.reference.deformation) if given.is_crystal else given
        self.parameters = Parameters(
            strains=len(generators),
            relaxed=len(generators) - self.summary.shears,
            species=len(given.names),
            expansion=deck.wants_expansion,
            quantum=not self.thermal.classical,
        )
        self.point = StatePoint(
            given,
            self.reference.deformation,
            generators,
            self.parameters,
            self.thermal.beta,
            deck["state.pressure"],
            deck.physical,
        )
        basis = Basis(given, self.reference.hessian)
        changes = [*self.reference.hessian_slopes, *free_energy.mass_slopes(given, self.reference.hessian)]
        self.squares = basis.squares[basis.free :]
        slopes = np.array([basis.blocks(each).diagonal()[basis.free :] for each in changes])
        self.weight = Weight.of(self.thermal, self.reference.beads, self.squares, slopes)
        self.vibrations = free_energy.vibrations(self.thermal, self.squares, slopes)
        self.harmonic = self.vibrations.plus(
            free_energy.centre_of_mass(self.thermal, self.structure, self.parameters.strains)
        )

    @property
    def steepest_link(self) -> float:
        """τħω of the stiffest phonon."""
        return float(self.weight.tau_hbar * np.sqrt(self.squares.max()))

    def size_correction(self) -> tuple[Derivatives, float]:
        """See `mesh.size_correction`."""
        output, reference = self._output, self.reference
        if not reference.bond_hessians.size:
            operators = np.concatenate([reference.hessian[None], reference.hessian_slopes])
            constants = mesh.ForceConstants.of_supercell(self.structure, operators)
        else:
            bonds = all_bonds(build_system(output.deck, (output.structure, output.statics())).interactions)
            constants = mesh.ForceConstants.of_bonds(self.structure, bonds, reference.bond_hessians)
        return mesh.size_correction(self.thermal, self.structure, constants)

    @cached_property
    def _symmetry(self) -> Symmetry:
        return Symmetry(self._output.structure)

    def _moments(self, sums: Floats) -> tuple[Floats, Floats]:
        return sites.site_moments(self.structure, sums, kappa(self.weight.tau_hbar, self.weight.mean_square))

    def mean_basis(self) -> Floats:
        """(basis atoms, 3), Cartesian, in the cell of the run."""
        shifts = self.reference.centre / self.structure.basis_root_masses
        if len(self._site_sums):
            shifts = shifts + self._symmetry.of_vectors(self._moments(self._site_sums.sum(axis=0))[0].ravel())
        return self.structure.basis + shifts.reshape(-1, 3)

    def site_tensors(self) -> list[dict[str, Any]]:
        """For each atom of the unit cell, in the user's order: its mean-square displacement tensor."""
        batches, structure = [each for each in self._site_sums if each[0, 0]], self.structure
        if len(batches) < 2:
            return []
        total = np.sum(batches, axis=0)
        tensors = np.array([self._moments(each)[1] for each in (total, *(total - batch for batch in batches))])
        means, *left_out = self._symmetry.of_tensors(tensors)
        jackknife = np.sqrt(len(batches) - 1)
        errors, sizes = np.std(left_out, axis=0), np.std(np.trace(left_out, axis1=2, axis2=3), axis=0)
        fractions, labels = self.mean_basis() @ np.linalg.inv(structure.cell), species_labels(structure)
        return [
            {
                "species": labels[structure.species[atom]],
                "position": fractions[atom].tolist(),
                "tensor": {"mean": means[atom].tolist(), "error": (jackknife * errors[atom]).tolist()},
                "isotropic": {"mean": float(np.trace(means[atom]) / 3), "error": float(jackknife * sizes[atom] / 3)},
            }
            for atom in np.argsort(structure.listed)
        ]
