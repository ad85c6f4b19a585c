"""The plan of a run: the deck with every default decided, and what it will need. Nothing here loads numba."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from pimdhma.builders.geometry import check_vacuum, geometry_warnings
from pimdhma.builders.stability import static_squared_frequencies
from pimdhma.builders.supercell import symmetry_warning
from pimdhma.builders.system import hbar_of
from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.deck.deck import Deck
from pimdhma.forces.verify import verification_calls
from pimdhma.harmonic.ring import Ring
from pimdhma.parallel import machine
from pimdhma.system import wells
from pimdhma.system.pairs import nearest_distances
from pimdhma.system.system import System

BASE_MEMORY = 280e6  # Python, NumPy and the compiler


@dataclass(frozen=True, eq=False)
class Plan(ABC):
    deck: Deck  # resolved
    system: System
    frequencies: Floats  # (species,): of the Einstein crystal; empty while outside forces have not been asked

    @property
    def rows(self) -> int:
        """How many configurations a call of the model will usually have."""
        return self.ring.beads

    def model_threads(self, threads: int) -> int:
        """Of a run's threads, those that share each call of the model."""
        return threads

    @property
    @abstractmethod
    def beads(self) -> int | None:
        """At the start. None while they wait for the frequencies of outside forces."""

    @property
    @abstractmethod
    def waits_for_statics(self) -> bool:
        """Whether the count of force calls cannot be known without the static force constants."""

    @property
    @abstractmethod
    def total_steps(self) -> int:
        """With equilibration. An estimate, where the run decides."""

    @abstractmethod
    def default_threads(self, cores: int) -> int: ...

    @abstractmethod
    def memory_bytes(self) -> float: ...

    @abstractmethod
    def disk_bytes(self) -> float: ...

    @abstractmethod
    def force_calls(self) -> int:
        """Of a whole run with outside forces, apart from any relaxation."""

    @abstractmethod
    def summary(self) -> dict[str, str]:
        """What the run will do, under the headings "Run" and "Estimators"."""

    def continuing(self, state: Mapping[str, Floats]) -> "Plan":
        """For a run that goes on from this checkpoint, which an earlier release may have planned otherwise."""
        return self

    @cached_property
    def ring(self) -> Ring:
        return Ring(self.beads or 1, 1 / self.deck["state.temperature"], hbar_of(self.deck))

    @cached_property
    def squared_frequencies(self) -> Floats:
        return static_squared_frequencies(self.system)

    @property
    def estimators(self) -> list[str]:
        return self.deck["estimators.use"]

    @property
    def has_pressure(self) -> bool:
        return self.system.statics is None or self.system.statics.has_virial

    @property
    def set_up_calls(self) -> int:
        """Outside force calls before the first step, apart from any relaxation."""
        structure = self.system.structure
        return verification_calls(self.deck, structure) + 6 * len(structure.basis) + 1

    def check_resources(self, output: Path | None) -> None:
        faults = []
        if self.memory_bytes() > machine.available_memory():
            faults.append(
                f"{self.system.structure.atoms} atoms with state.beads = {self.ring.beads} need about "
                f"{machine.format_bytes(self.memory_bytes())} of memory, but there is "
                f"{machine.format_bytes(machine.available_memory())}; lower state.beads or model.cells"
            )
        if output and self.disk_bytes() > machine.free_disk(output):
            faults.append(
                f"the output needs {machine.format_bytes(self.disk_bytes())} of disk, but only "
                f"{machine.format_bytes(machine.free_disk(output))} is free; lower run.steps, "
                "or write elsewhere with -o"
            )
        if faults:
            raise InputError(*faults)

    def warnings(self) -> list[str]:
        """What is doubtful before any sampling, each as "code: what. Mend: how."."""
        system, found = self.system, list(geometry_warnings(self.system.structure, self.deck.physical))
        if system.well and (other := wells.second_minimum(system.well)):
            found.append(
                f"second-well: the potential has another minimum at x = {other:.3g}, which the run may visit too "
                "rarely. Mend: compare with `pimdhma exact`."
            )
        found += filter(None, [symmetry_warning(system.structure)])
        if system.statics and system.structure.is_crystal:
            statics, structure = system.statics, system.structure
            shifts = statics.forces / abs(statics.self_constants) / structure.basis_root_masses
            worst = float((np.linalg.norm(shifts.reshape(-1, 3), axis=1) / nearest_distances(structure)).max())
            if worst > 1e-4:
                mend = "set model.relax = true"
                if self.deck["model.relax"]:
                    mend = "look for a rough potential or noisy forces, which stop the relaxation early"
                found.append(
                    "off-minimum: the atoms' sites are not at a minimum of the energy. One is off by about "
                    f"{worst:.2g} of the distance to its neighbour, which makes the error bars larger. Mend: {mend}."
                )
        return found


def with_shared_defaults(deck: Deck, system: System) -> Deck:
    """The defaults that do not depend on the method."""
    check_vacuum(deck, system.structure)
    if system.structure.is_crystal:
        if "model.atoms" not in deck:
            deck = deck.with_default("model.cells", list(system.structure.repeats))
        if "model.structure" not in deck:
            deck = deck.with_default("model.lattice", "fcc")
        if deck.kind == "lennard-jones" and not deck.pair_names:
            deck = deck.with_default("model.cutoff", 3 * deck["model.sigma"], digits=15)
    if hbar_of(deck) == 0:
        deck = deck.updated({"state.beads": 1})
    return deck.with_default("run.seed", secrets.randbits(53))  # Any JSON reader keeps 53 bits.
