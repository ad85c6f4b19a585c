"""The harmonic reference and the cell that the equilibration of a `phonon-hmc` output ended with."""

from functools import cached_property

import numpy as np

from pimdhma.analysis.thermodynamics import StatePoint
from pimdhma.builders.geometry import solid_directions
from pimdhma.builders.system import thermal_of
from pimdhma.common.arrays import Floats
from pimdhma.harmonic import free_energy
from pimdhma.harmonic.basis import Basis
from pimdhma.harmonic.shears import Stiffnesses
from pimdhma.harmonic.symmetry import Symmetry
from pimdhma.sampling import blocks, schema, sites
from pimdhma.sampling.averages import Weight, kappa
from pimdhma.sampling.parameters import Parameters
from pimdhma.sampling.state import Reference, Summary, Tallies, Tuning
from pimdhma.storage.reader import Output


class FittedReference:
    def __init__(self, output: Output) -> None:
        self.given, deck, state = output.structure, output.deck, output.checkpoint()[2]
        self.reference, self.summary = schema.unpacked(state, Reference), schema.unpacked(state, Summary)
        self.tuning, self.tallies = schema.unpacked(state, Tuning), schema.unpacked(state, Tallies)
        self.thermal, given, generators = thermal_of(deck, output.structure), output.structure, self.summary.generators
        self.structure = given.deformed(self.reference.deformation) if given.is_crystal else given
        self.parameters = Parameters(
            strains=len(generators),
            relaxed=len(generators) - self.summary.shears,
            species=len(given.names),
            expansion=deck.wants_expansion,
            quantum=not self.thermal.classical,
            elastic=Stiffnesses.of(self.symmetry, generators, self.summary.shear_pairs)
            if deck["properties.elastic"]
            else None,
        )
        self.point = StatePoint(
            given,
            self.reference.deformation,
            generators,
            self.parameters,
            self.thermal.beta,
            deck["state.pressure"],
            deck.physical,
            solid_directions(given, deck.physical),
        )
        basis = Basis(given, self.reference.hessian)
        changes = [*self.reference.hessian_slopes, *free_energy.mass_slopes(given, self.reference.hessian)]
        self.squares = basis.squares[basis.free :]
        self.slopes = slopes = np.array([basis.blocks(each).diagonal()[basis.free :] for each in changes])
        self.weight = Weight.of(self.thermal, self.reference.beads, self.squares, slopes)
        self.vibrations = free_energy.vibrations(self.thermal, self.squares, slopes)
        self.harmonic = self.vibrations.plus(
            free_energy.centre_of_mass(self.thermal, self.structure, self.parameters.strains)
        )

    @property
    def steepest_link(self) -> float:
        """τħω of the stiffest phonon."""
        return float(self.weight.tau_hbar * np.sqrt(self.squares.max()))

    @cached_property
    def symmetry(self) -> Symmetry:
        return Symmetry(self.given)

    @cached_property
    def slope_blocks(self) -> Floats:
        """The blocks of `Tallies.strain_slopes` that hold anything."""
        sums = self.tallies.strain_slopes
        return np.empty(0) if sums is None else sums[sums[:, 0, 0, 0] > 0]

    def mean_basis(self) -> Floats:
        """(basis atoms, 3), Cartesian, in the cell of the run."""
        shifts = self.reference.centre / self.structure.basis_root_masses
        if len(batches := self.site_batches()):
            shifts = shifts + self.symmetry.of_vectors(self.site_moments(batches.sum(axis=0))[0].ravel())
        return self.structure.basis + shifts.reshape(-1, 3)

    def site_batches(self, rounds: slice | None = None) -> Floats:
        """(batches, 2, entries): independent sums of the site moments, less the blocks that begin before `rounds`."""
        found, old = self.tallies.sites, self.tallies.old_site_batches
        batches = [] if old is None else list(old)
        if found is not None:
            first = -(-rounds.start // blocks.length(found, rounds.stop)) if rounds else 0
            batches += [half for block in found[first:] for half in block]
        return np.array([each for each in batches if each[0, 0]])

    def site_moments(self, sums: Floats, change: Floats | None = None) -> tuple[Floats, Floats]:
        """See `sites.site_moments`."""
        weight = kappa(self.weight.tau_hbar, self.weight.mean_square)
        return sites.site_moments(self.structure, sums, weight, np.empty(0) if change is None else change)
