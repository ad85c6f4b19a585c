"""Everything about the system that is known before a step is taken."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pimdhma import machine, units
from pimdhma.arrays import Floats
from pimdhma.deck.deck import Deck
from pimdhma.errors import InputError
from pimdhma.system import interactions, wells
from pimdhma.system.crystal import build_structure
from pimdhma.system.pairs import Interaction
from pimdhma.system.phonons import MOST_BASIS_ATOMS, phonons, vibrations
from pimdhma.system.potentials import Well
from pimdhma.system.statics import Statics, displaced_statics, pair_energy_and_forces, pair_statics, relax
from pimdhma.system.structure import Structure

# Gives a structure's `Model.evaluate`, for forces that come from outside.
Probe = Callable[[Structure], Callable[[Floats], tuple[Floats, Floats, Floats]]]

_MOST_NEIGHBOURS = 20_000  # a cutoff of some 17 atomic spacings


@dataclass(frozen=True, eq=False)
class System:
    structure: Structure
    statics: Statics | None = None  # None while external forces have not been asked
    well: Well | None = None
    interactions: list[Interaction] = field(default_factory=list)
    tail: tuple[float, float] = (0.0, 0.0)  # energy and virial

    @property
    def pairs(self) -> int:
        return self.structure.cells * sum(len(interaction.bonds) for interaction in self.interactions)

    @cached_property
    def squared_frequencies(self) -> Floats:
        """Of the static lattice's vibrations; empty if they are not known."""
        if self.statics is None or not self.statics.hessian.size:
            return np.empty(0)
        return vibrations(self.structure, phonons(self.structure, self.statics.hessian)[0])


def hbar_of(deck: Deck) -> float:
    return units.HBAR if deck.physical else deck["state.lambda_star"]


def build_system(deck: Deck, stored: tuple[Structure, Statics] | None = None) -> System:
    """`stored` is what an earlier start of the same run found, and takes the place of working it out."""
    if deck.kind in ("oscillator", "morse-bond"):
        mass = deck["model.mass"] or 1.0
        well = wells.build_well(deck, mass)
        return System(Structure.particle(mass), wells.well_statics(well, mass), well)
    structure, statics = stored or (build_structure(deck), None)
    laws = [] if deck.external else interactions.pair_laws(deck, structure)
    _check_size(structure, interactions.estimated_bonds(structure, laws) if laws else 0)
    if deck.external:
        return System(structure, statics)
    if deck["model.relax"] and not stored:
        for _ in range(3):  # Moving the sites can bring other pairs within the cutoff.
            fixed = interactions.fix_pairs(structure, laws)
            structure = relax(structure, lambda trial, fixed=fixed: pair_energy_and_forces(trial, fixed))  # type: ignore[misc]
    fixed = interactions.fix_pairs(structure, laws)
    tail = interactions.tail(structure, laws) if deck["model.tail_correction"] else (0.0, 0.0)
    return System(structure, statics or pair_statics(structure, fixed), None, fixed, tail)


def probe_system(deck: Deck, system: System, probe: Probe) -> System:
    """Complete a system whose forces come from outside."""
    structure = system.structure

    def energy_and_forces(trial: Structure) -> tuple[float, Floats]:
        energy, forces, _ = probe(trial)(np.zeros((1, trial.coordinates)))
        return energy[0] / trial.cells, (trial.cell_mean(forces[0]) * trial.basis_root_masses).reshape(-1, 3)

    if deck["model.relax"]:
        structure = relax(structure, energy_and_forces)
    statics = displaced_statics(structure, probe(structure), deck["model.difference_step"])
    return replace(system, structure=structure, statics=statics)


def set_up_bytes(structure: Structure, bonds: float) -> float:
    """The peak memory of listing the pairs and finding the phonons."""
    operator = structure.coordinates * structure.dimensions * len(structure.basis)
    return (
        600 * bonds + 48 * bonds * structure.cells + (80 * operator if len(structure.basis) <= MOST_BASIS_ATOMS else 0)
    )


def _check_size(structure: Structure, bonds: float) -> None:
    needed, available = set_up_bytes(structure, bonds) + 300 * structure.atoms, machine.available_memory()
    if needed > available:
        raise InputError(
            f"{structure.atoms} atoms and their pairs need about {machine.format_bytes(needed)} of memory, "
            f"but there is {machine.format_bytes(available)}; lower model.cells or model.cutoff"
        )
    if (neighbours := 2 * bonds / len(structure.basis)) > _MOST_NEIGHBOURS:
        raise InputError(
            f"model.cutoff holds about {neighbours:,.0f} neighbours of each atom, and the limit is "
            f"{_MOST_NEIGHBOURS:,}; lower it, or check the density and the units"
        )
