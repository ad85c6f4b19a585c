"""The system that a deck describes."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pimdhma.builders.crystal import build_structure
from pimdhma.builders.pair_laws import pair_laws
from pimdhma.common import units
from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.deck.deck import Deck
from pimdhma.harmonic.displacements import displaced_statics
from pimdhma.harmonic.free_energy import Thermal
from pimdhma.parallel import machine
from pimdhma.system import interactions, wells
from pimdhma.system.capabilities import OUTSIDE
from pimdhma.system.potentials import MorseWell, PolynomialWell, Well
from pimdhma.system.statics import Statics, pair_energy_and_forces, pair_statics, relax
from pimdhma.system.structure import Structure
from pimdhma.system.system import System, set_up_bytes

# Gives a structure's `Model.evaluate`, for forces that come from outside.
Probe = Callable[[Structure], Callable[[Floats], tuple[Floats, Floats, Floats]]]

_MOST_NEIGHBOURS = 20_000  # a cutoff of some 17 atomic spacings


def hbar_of(deck: Deck) -> float:
    """0 in the classical limit."""
    return 0.0 if deck["state.classical"] else units.HBAR if deck.physical else deck["state.lambda_star"]


def thermal_of(deck: Deck, structure: Structure) -> Thermal:
    """A reduced classical deck has a thermal wavelength of 1."""
    beta, hbar = 1 / deck["state.temperature"], hbar_of(deck)
    if hbar or deck.physical:
        return Thermal(beta, hbar or units.HBAR, not hbar)
    mean_mass = math.exp(sum(math.log(structure.masses[each]) for each in structure.species) / len(structure.species))
    return Thermal(beta, math.sqrt(mean_mass / (2 * math.pi * beta)), True)


def build_system(deck: Deck, stored: tuple[Structure, Statics] | None = None) -> System:
    """`stored` is what an earlier start of the same run found, and takes the place of working it out."""
    if deck.kind in ("oscillator", "morse-bond"):
        mass = deck["model.mass"] or 1.0
        well = _build_well(deck, mass)
        return System(Structure.particle(mass), wells.well_statics(well, mass), well)
    structure, statics = stored or (build_structure(deck), None)
    laws = [] if deck.external else pair_laws(deck, structure)
    _check_size(structure, interactions.estimated_bonds(structure, laws) if laws else 0)
    if deck.external:
        return System(structure, statics, capabilities=OUTSIDE)
    if deck["model.relax"] and not stored:
        for _ in range(3):  # Moving the sites can bring other pairs within the cutoff.
            fixed = interactions.fix_pairs(structure, laws)
            structure = relax(structure, lambda trial, fixed=fixed: pair_energy_and_forces(trial, fixed))  # type: ignore[misc]
    fixed = interactions.fix_pairs(structure, laws)
    tail = interactions.tail(structure, laws) if deck["model.tail_correction"] else interactions.Tail()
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


def _build_well(deck: Deck, mass: float) -> Well:
    if deck.kind == "morse-bond":
        return MorseWell(deck["model.depth"], deck["model.alpha"])
    return PolynomialWell(mass * deck["model.omega"] ** 2, deck["model.k3"], deck["model.k4"])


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
