"""The defaults and the needs of a `staging-md` run."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pimdhma.builders.stability import check_stable
from pimdhma.builders.system import hbar_of
from pimdhma.common import units
from pimdhma.common.errors import InputError
from pimdhma.deck.catalog import STORED, quantities_of, split_name
from pimdhma.deck.deck import Deck
from pimdhma.methods.plan import BASE_MEMORY, Plan, with_shared_defaults
from pimdhma.parallel import machine
from pimdhma.sampling.staging_counts import calls_in_steps, steps_between_samples
from pimdhma.system import wells
from pimdhma.system.structure import MOST_BASIS_ATOMS
from pimdhma.system.system import System, set_up_bytes

_LEAST_FIT_TIME = 60  # in 1/ω; fewer independent samples would fit mostly noise
_LEAST_PAIR_WORK = 60_000  # pairs × beads that repay a thread's two barriers in each step


@dataclass(frozen=True)
class Settings:
    """What the sampler needs of the deck, in internal units."""

    seed: int
    timestep: float
    timestep_text: str  # as the deck spells it, for messages
    friction: float
    equilibration: int
    steps: int
    sample_every: int
    einstein_frequency: float | None  # of the estimators, if the deck sets one
    finite_difference: bool
    site_radius: float
    pressure_unit: float  # of the stored samples


@dataclass(frozen=True, eq=False)
class StagingPlan(Plan):
    @cached_property
    def settings(self) -> Settings:
        deck = self.deck
        return Settings(
            seed=deck["run.seed"],
            timestep=deck["run.timestep"],
            timestep_text=str(deck.values["run.timestep"]),
            friction=deck["run.friction"],
            equilibration=deck["run.equilibration"],
            steps=deck["run.steps"],
            sample_every=deck["run.sample_every"],
            einstein_frequency=deck["estimators.omega"],
            finite_difference=deck["estimators.derivatives"] != "analytic",
            site_radius=deck["model.site_radius"],
            pressure_unit=units.GIGAPASCAL if deck.physical else 1,
        )

    @property
    def beads(self) -> int | None:
        return self.deck["state.beads"]

    @property
    def waits_for_statics(self) -> bool:
        spaced = "estimators.phonon_every" in self.deck
        return self.system.statics is None and (self.beads is None or (self.fitted and not spaced))

    @property
    def fitted(self) -> bool:
        return any(split_name(name)[0].fitted for name in self.estimators)

    @property
    def total_steps(self) -> int:
        return self.deck["run.equilibration"] + self.deck["run.steps"]

    def every(self, estimator: str) -> int:
        return steps_between_samples(self.deck, estimator)

    def columns(self, estimator: str) -> dict[str, tuple[str, str]]:
        """Each one's unit and meaning."""
        stored = (STORED[name] for name in quantities_of(estimator, self.has_pressure))
        return {column.name: (column.units[self.deck.physical], column.meaning) for column in stored}

    @property
    def period_steps(self) -> float:
        """The steps in 1/ω, for the slowest species: about the correlation time."""
        return 1 / (self.frequencies.min() * self.deck["run.timestep"])

    @property
    def can_fit(self) -> bool:
        return self.deck["run.equilibration"] >= _LEAST_FIT_TIME * self.period_steps

    def default_threads(self, cores: int) -> int:
        beads = self.ring.beads
        return max(1, min(cores, -(-beads // 8), self.system.pairs * beads // _LEAST_PAIR_WORK))

    def estimator_threads(self, threads: int) -> int:
        """Those that evaluate samples while the others go on sampling: the estimators' share of the work."""
        passes = {name: 4 if split_name(name)[0].fitted else split_name(name)[1] for name in self.estimators}
        over_a_step = sum(count / self.every(name) for name, count in passes.items())
        spare_memory = (machine.available_memory() - self.memory_bytes()) / 2
        wanted = round(threads * over_a_step / (1 + over_a_step))
        return max(0, min(wanted, threads - 1, int(spare_memory / self._ring_bytes)))

    @property
    def _ring_bytes(self) -> float:
        structure = self.system.structure
        return (1000 if self.fitted else 300) * structure.coordinates / 3 * self.ring.beads

    def memory_bytes(self) -> float:
        structure = self.system.structure
        tables = 200 * self.ring.beads * len(structure.names)
        set_up = set_up_bytes(structure, self.system.pairs / structure.cells) * (2 if self.fitted else 1)
        return BASE_MEMORY + self._ring_bytes + tables + set_up

    def disk_bytes(self) -> float:
        structure = self.system.structure
        samples = sum(
            len(self.columns(name)) * (self.deck["run.steps"] // self.every(name)) for name in self.estimators
        )
        operator = structure.coordinates * structure.basis.size * (len(structure.basis) <= MOST_BASIS_ATOMS)
        state = 3 * self.ring.beads * structure.coordinates + (3 * operator + 15_000) * self.fitted
        return 8 * (samples + 2 * state + operator) + sum(map(len, self.deck.files.values())) + 60_000

    def force_calls(self) -> int:
        return self.set_up_calls + calls_in_steps(self.deck, self.total_steps)

    def summary(self) -> dict[str, str]:
        deck = self.deck
        return {
            "Run": f"{deck['run.equilibration']} + {deck['run.steps']} steps, timestep = {deck.values['run.timestep']}",
            "Estimators": ", ".join(
                name + f" (every {self.every(name)})" * (self.every(name) > 1) for name in self.estimators
            ),
        }

    def warnings(self) -> list[str]:
        if not self.fitted or self.system.statics is None or self.can_fit:
            return super().warnings()
        return [
            "static-reference: there is too little equilibration to fit the phonon reference, so the force constants "
            "of the static lattice and default cubic coefficients are used instead. The results are unbiased, but less "
            f"precise. Mend: set run.equilibration to at least {math.ceil(_LEAST_FIT_TIME * self.period_steps)}.",
            *super().warnings(),
        ]


def resolve(deck: Deck, system: System) -> StagingPlan:
    structure, given = system.structure, deck
    deck = with_shared_defaults(deck, system).with_default("run.equilibration", deck["run.steps"] // 10)
    deck = _with_estimators(deck, system)
    frequencies, every = np.empty(0), deck["run.sample_every"]
    if system.statics:
        check_stable(deck, system)
        frequencies = np.sqrt(system.statics.einstein_squares(structure))
        timestep = 0.15 / frequencies.max()
        if system.well:
            stiffened = wells.stiffened_frequency(
                system.well, structure.masses[0], deck["state.temperature"], hbar_of(deck)
            )
            timestep = 0.2 / stiffened
            if stiffened > 2 * frequencies[0]:  # The curvature at x = 0 says little about such a well.
                frequencies = np.array([float(f"{stiffened:.3g}")])
        deck = deck.with_default("state.beads", _auto_beads(deck, system, frequencies.max()))
        deck = deck.with_default("run.timestep", timestep, digits=2)
        deck = deck.with_default("run.friction", float(np.exp(np.log(frequencies).mean())), digits=8)
        if structure.is_crystal and "run.sample_every" not in given:
            every = max(1, min(round(1 / (frequencies.min() * deck["run.timestep"])), deck["run.steps"]))
        if any(split_name(name)[0].fitted for name in deck["estimators.use"]):
            deck = deck.with_default("estimators.phonon_every", every)
    elif "run.sample_every" in given and any(split_name(name)[0].fitted for name in deck["estimators.use"]):
        deck = deck.with_default("estimators.phonon_every", every)
    return StagingPlan(deck.with_fixed_defaults(), system, frequencies)


def _with_estimators(deck: Deck, system: System) -> Deck:
    basis = len(system.structure.basis)
    is_analytic = system.capabilities.has_hessian and deck["estimators.derivatives"] == "analytic"
    best = "hma-cubic" if is_analytic else "hma-phonon"
    deck = deck.with_default("estimators.use", ["cvir", "hmaq-nm", best][: 3 if basis <= MOST_BASIS_ATOMS else 2])
    for name in deck["estimators.use"]:
        if split_name(name)[0].fitted and basis > MOST_BASIS_ATOMS:
            raise InputError(
                f'estimators.use: "{name}" needs the phonons of a unit cell of at most {MOST_BASIS_ATOMS} atoms, and '
                f'this one has {basis}; give a smaller cell with model.cells, or use "hmaq-nm"'
            )
    return deck


def _auto_beads(deck: Deck, system: System, frequency: float) -> int:
    beads = max(1, math.ceil(20 * hbar_of(deck) * frequency / deck["state.temperature"] - 1e-9))
    multiple = math.lcm(*(split_name(name)[1] for name in deck["estimators.use"]))
    if system.interactions and beads > 1:
        multiple = math.lcm(multiple, 8)
    return -(-beads // multiple) * multiple
