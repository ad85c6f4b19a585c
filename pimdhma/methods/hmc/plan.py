"""The defaults and the needs of a `phonon-hmc` run. The run itself chooses its beads, angle and equilibration."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from pimdhma.builders.geometry import has_vacuum, solid_directions, turns_freely
from pimdhma.builders.stability import check_stable
from pimdhma.builders.system import thermal_of
from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.common.messages import plural
from pimdhma.deck.deck import Deck
from pimdhma.deck.mends import smooth_energy
from pimdhma.harmonic import strain
from pimdhma.harmonic.free_energy import Thermal
from pimdhma.harmonic.shears import Stiffnesses, shears_of
from pimdhma.harmonic.spectrum import vibration_squares
from pimdhma.harmonic.symmetry import Symmetry
from pimdhma.methods.hmc import choices
from pimdhma.methods.hmc.fit import stabilised
from pimdhma.methods.hmc.settings import Settings
from pimdhma.methods.plan import BASE_MEMORY, Plan, with_shared_defaults
from pimdhma.sampling import quadrature, schema
from pimdhma.sampling.layout import Track
from pimdhma.sampling.parameters import MOVE_COLUMNS, Parameters
from pimdhma.sampling.state import Summary
from pimdhma.system import wells
from pimdhma.system.interactions import Tail
from pimdhma.system.structure import MOST_BASIS_ATOMS
from pimdhma.system.system import System, set_up_bytes

FEWEST_SAMPLES = 200  # before a run looks at its target
_GROUP_NUMBERS = 24_000  # in each array of a group: enough to repay Python's overhead, and still in the cache
_LARGEST_GROUP = 128


@dataclass(frozen=True, eq=False)
class HmcPlan(Plan):
    stored: Summary | None = None  # of the output that this run continues, whose strains it keeps

    def continuing(self, state: Mapping[str, Floats]) -> "HmcPlan":
        return replace(self, stored=schema.unpacked(state, Summary))

    @cached_property
    def settings(self) -> Settings:
        deck = self.deck
        return Settings(
            seed=deck["run.seed"],
            pressure=deck["state.pressure"],
            beads=deck["state.beads"],
            angle=deck["run.angle"],
            steps=deck["run.steps"],
            least_equilibration=deck["run.equilibration"] or 0,
            site_radius=deck["model.site_radius"],
            targets=deck.targets,
        )

    @property
    def costly(self) -> bool:
        return self.system.capabilities.costly

    @property
    def rows(self) -> int:
        return self.ring.beads * self.group_size(self.ring.beads)

    def model_threads(self, threads: int) -> int:
        """Cores share the chains instead."""
        return 1

    @cached_property
    def thermal(self) -> Thermal:
        return thermal_of(self.deck, self.system.structure)

    @cached_property
    def symmetry(self) -> Symmetry:
        return Symmetry(self.system.structure)

    @cached_property
    def relaxed_strains(self) -> Floats:
        """(strains, 3, 3): if the cell is to yield, all that keep the symmetry and any vacuum; else the dilation."""
        if self.stored:
            return self.stored.generators[: len(self.stored.generators) - self.stored.shears]
        if self.deck.wants_expansion:
            directions = solid_directions(self.system.structure, self.deck.physical)
            return strain.invariant_strains(self.symmetry.rotations, directions)
        return strain.DILATION[: int(self.has_pressure)]

    @cached_property
    def _strains(self) -> tuple[Floats, Floats | None]:
        if self.stored:
            return self.stored.generators, self.stored.shear_pairs
        if self.deck["properties.elastic"]:
            return shears_of(self.symmetry.rotations, self.relaxed_strains)
        return self.relaxed_strains, None

    @property
    def generators(self) -> Floats:
        """(strains, 3, 3): those in which βF is differentiated. The `relaxed_strains` come first."""
        return self._strains[0]

    @property
    def shear_pairs(self) -> Floats | None:
        """See `Summary`."""
        return self._strains[1]

    @cached_property
    def parameters(self) -> Parameters:
        return Parameters(
            strains=len(self.generators),
            relaxed=len(self.relaxed_strains),
            species=len(self.system.structure.names),
            expansion=self.deck.wants_expansion,
            quantum=not self.thermal.classical,
            elastic=Stiffnesses.of(self.symmetry, *self._strains) if self.deck["properties.elastic"] else None,
        )

    @cached_property
    def is_stretched(self) -> bool:
        """Whether the pressure will shrink a cell that is under great tension, and perhaps unstable for that alone."""
        system, structure, pressure = self.system, self.system.structure, self.deck["state.pressure"]
        if pressure is None or pressure < 0 or system.statics is None:
            return False
        pairs = [
            (each.potential, each.bonds.vectors(structure), np.ones(len(each.bonds))) for each in system.interactions
        ]
        virial = structure.cells * Tail(tuple(pairs)).at()[1] if pairs else system.statics.virial
        return choices.is_far(np.trace(virial) / 3, structure, self.first_hessian)

    @cached_property
    def only_turns(self) -> bool:
        """Whether it is a wire whose softest phonon is a free turn about its axis, and whose others are stable."""
        structure, statics = self.system.structure, self.system.statics
        if statics is None or not self.turns_freely:
            return False
        squares = np.sort(vibration_squares(structure, statics.hessian))
        return bool(abs(squares[0]) < 0.1 * squares[1])

    @property
    def has_vacuum(self) -> bool:
        return has_vacuum(self.system.structure, self.deck.physical)

    @property
    def turns_freely(self) -> bool:
        return turns_freely(self.system.structure, self.deck.physical)

    @property
    def seeks_start(self) -> bool:
        """A surrogate starts at the cell that its training found, and says nothing of others."""
        return self.settings.pressure is not None and not self.deck.has_surrogate

    @property
    def mend_of_jumps(self) -> str | None:
        """What to do about an energy that jumps. None for a built-in model, whose energy is smooth."""
        return smooth_energy(self.deck) if self.deck.external else None

    def check_stable(self) -> None:
        check_stable(self.deck, self.system, needs_einstein=False)

    @cached_property
    def first_hessian(self) -> Floats:
        system = self.system
        assert system.statics is not None
        if system.well:
            hbar = self.thermal.hbar * (not self.thermal.classical)
            return np.full(
                (1, 1, 1),
                wells.stiffened_frequency(system.well, system.structure.masses[0], 1 / self.thermal.beta, hbar) ** 2,
            )
        return stabilised(system.structure, system.statics.hessian)

    @cached_property
    def beads(self) -> int | None:  # type: ignore[override]
        if self.system.statics is None:
            return self.deck["state.beads"]
        squares = self.first_hessian.ravel() if self.system.well else _first_squares(self.system)
        return choices.fewest_beads(self.settings, self.costly, self.thermal, squares)

    @property
    def waits_for_statics(self) -> bool:
        return self.system.statics is None

    @cached_property
    def chains(self) -> int:
        return self.deck["run.chains"] or _default_chains(self)

    @property
    def coupled_chains(self) -> int:
        """Those of the free energy: a set of one for each node, to every eight chains of the run."""
        return self.deck["properties.free_energy"] * len(quadrature.NODES) * max(1, self.chains // 8)

    def group_size(self, beads: int) -> int:
        """Costly forces get all chains in one call."""
        return max(self.chains, self.coupled_chains) if self.costly else min(_fitting(self, beads), self.chains)

    @property
    def best_estimator(self) -> int:
        return self.estimators.index("hma-cubic") if "hma-cubic" in self.estimators else 0

    @cached_property
    def has_target(self) -> bool:
        return bool(self.deck.targets)

    @cached_property
    def stage_moves(self) -> int:
        """The length of a short stage of equilibration."""
        least = 16 if self.costly else int(np.clip(16_000 / self.system.structure.atoms, 16, 96))
        least = max(256, 8 * self.chains) if self.system.well else least
        return max(least, self.settings.least_equilibration // 12)

    @property
    def first_kicks(self) -> int:
        return math.ceil((3 if self.costly else 5) * max(self.system.structure.atoms / 64, 1) ** 0.25)

    @property
    def _sample_passes(self) -> int:
        return 2 * len(self.parameters.displaced) + self.parameters.quantum

    @property
    def sample_cost(self) -> float:
        """In kicks. With cheap forces, a sample's passes are whole ones, and come with more transforms."""
        return self._sample_passes * (1 if self.costly else 3 * len(self.estimators))

    @cached_property
    def tracks(self) -> dict[str, Track]:
        def described(meanings: Mapping[str, str]) -> dict[str, tuple[str, str]]:
            plain = ("A_", "accepted", "lost", "node")
            unit = "eV, angstrom, u" if self.deck.physical else "reduced"
            return {name: ("1" if name.startswith(plain) else unit, meaning) for name, meaning in meanings.items()}

        found = {name: Track(1, described(self.parameters.columns)) for name in self.estimators} | {
            "moves": Track(1, described(MOVE_COLUMNS))
        }
        if self.coupled_chains:
            found["coupling"] = Track(self.chains, described(quadrature.COLUMNS))
        return found

    @property
    def _equilibration_moves(self) -> int:
        """A typical count."""
        stages = 7 + 5 * ("state.pressure" in self.deck)
        return max(stages * max(self.stage_moves, 4 * self.chains), self.settings.least_equilibration)

    @property
    def _production_moves(self) -> int:
        """Under a target, the fewest that could meet it. A surrogate's are not decided before its fit."""
        steps, fewest = self.deck["run.steps"], round(1.3 * FEWEST_SAMPLES)
        return min(steps or fewest, fewest) if self.has_target else steps or fewest

    @property
    def total_steps(self) -> int:
        return self._equilibration_moves + self._production_moves

    def default_threads(self, cores: int) -> int:
        groups = -(-(self.chains + self.coupled_chains) // self.group_size(self.ring.beads))
        return 1 if self.costly else min(cores, groups)

    def memory_bytes(self) -> float:
        structure, parameters, beads = self.system.structure, self.parameters, self.ring.beads
        points, operator = 1 + 2 * len(parameters.pairs), structure.coordinates * structure.basis.size
        rings = (
            16 * (self.chains + self.coupled_chains) + 40 * min(self.chains, 2 * self.group_size(beads)) + 18 * points
        )
        points += 2 * parameters.strains + 2 * min(parameters.relaxed, 2) * points * (
            self.settings.pressure is not None
        )
        blocks = (points * 2 * (6 + 4 * len(parameters.names)) + 48 * (1 + parameters.strains)) * operator
        return (
            BASE_MEMORY
            + 8 * (rings * beads * structure.coordinates + blocks)
            + 3 * set_up_bytes(structure, self.system.pairs / structure.cells)
        )

    def disk_bytes(self) -> float:
        structure = self.system.structure
        samples = sum(len(track.columns) * self._production_moves // track.every for track in self.tracks.values())
        state = (
            4 * (self.chains + self.coupled_chains) * self.ring.beads
            + (5 + 2 * len(self.generators)) * structure.basis.size
        )
        sums = (
            16
            * (1 + len(self.generators))
            * (9 * self.system.pairs / structure.cells or structure.coordinates * structure.basis.size)
        )
        return (
            8 * (samples + 2 * state * structure.coordinates + 2 * sums)
            + sum(map(len, self.deck.files.values()))
            + 200_000
        )

    def force_calls(self) -> int:
        """An estimate. Under a target, it is for the shortest run that can meet one."""
        parameters, kicks, at_pressure = self.parameters, self.first_kicks - 0.5, "state.pressure" in self.deck
        each_move = kicks * (1 + self.coupled_chains / self.chains) + 0.85 * self._sample_passes
        each_move += parameters.relaxed * (0.25 + at_pressure * (1 + self._sample_passes) / 12)  # see `tallies`
        passes = self._equilibration_moves * (kicks + parameters.strains / 4 + at_pressure * 0.6 * self._sample_passes)
        lattices = (1 + 2 * parameters.relaxed) * (2 if at_pressure else 1) + 2 if parameters.expansion else 0
        lattices += 2 * (len(parameters.pairs) - 1 - 2 * parameters.relaxed) if parameters.elastic else 0
        static = self.set_up_calls + lattices * (6 * len(self.system.structure.basis) + 1)
        return static + round(self.ring.beads * (passes + each_move * self._production_moves))

    def summary(self) -> dict[str, str]:
        steps = self.deck["run.steps"]
        length = (
            f"{steps} moves" if not self.has_target else "until the target error" + f" or {steps} moves" * bool(steps)
        )
        wanted = ["elastic tensor" if self.parameters.elastic else "expansion"] * self.parameters.expansion
        wanted += ["free energy"] * bool(self.coupled_chains)
        return {
            "Run": f"phonon-hmc, {plural(self.chains, 'chain')}, {length}",
            "Estimators": ", ".join(self.estimators) + f"; with {' and '.join(wanted)}" * bool(wanted),
        }


@lru_cache(maxsize=8)  # The points of a sweep share their systems.
def _first_squares(system: System) -> Floats:
    """The ω² of a crystal's `first_hessian`."""
    assert system.statics is not None
    return vibration_squares(system.structure, stabilised(system.structure, system.statics.hessian))


def _fitting(plan: HmcPlan, beads: int) -> int:
    """How many chains fill a group: a power of 2."""
    room = _GROUP_NUMBERS / (plan.system.structure.coordinates * beads)
    return int(np.clip(2 ** round(math.log2(room)), 1 + (beads % 8 > 0), _LARGEST_GROUP))


def _default_chains(plan: HmcPlan) -> int:
    beads, steps = plan.ring.beads, plan.deck["run.steps"] or 10**9
    if plan.costly:
        return int(np.clip(32 // beads, 2, 4))
    wanted = min(max(4 * _fitting(plan, beads), 4), _LARGEST_GROUP)
    return max(2, min(wanted, 2 ** int(math.log2(max(steps / 50, 1)))))  # A chain of under 50 moves shows too little.


def resolve(deck: Deck, system: System) -> HmcPlan:
    structure, statics = system.structure, system.statics
    if len(structure.basis) > MOST_BASIS_ATOMS:
        raise InputError(
            f'run.method = "phonon-hmc" needs the phonons of a unit cell of at most {MOST_BASIS_ATOMS} atoms, and this '
            f"one has {len(structure.basis)}; give a smaller cell, and repeat it with model.cells"
        )
    deck = with_shared_defaults(deck, system)
    deck = deck.with_default("estimators.use", ["hma-phonon", "hma-cubic"][: 1 + system.capabilities.has_hessian])
    if statics is None:
        return HmcPlan(deck.with_fixed_defaults(), system, np.empty(0))
    frequencies = np.sqrt(abs(statics.einstein_squares(structure)))
    first = HmcPlan(deck, system, frequencies)
    try:
        first.check_stable()
    except InputError:
        # `start` judges a stretched lattice again at the pressure.
        if not (frequencies > 0).all() or not (first.is_stretched or first.only_turns):
            raise
    needing = [
        name
        for name in ("state.pressure", "run.target_pressure_error", "run.target_gibbs_energy_error")
        if name in deck
    ]
    needing += [name for name in ("properties.expansion", "properties.elastic") if deck[name]]
    if needing and not statics.has_virial:
        raise InputError(
            f"{needing[0]} needs the stress, and these forces come without one; switch it on in the calculator or "
            "client"
        )
    chains = first.chains
    deck = deck.updated({"run.chains": chains})
    if "run.steps" in deck:
        deck = deck.updated({"run.steps": -(-deck["run.steps"] // chains) * chains})
    return HmcPlan(deck.with_fixed_defaults(), system, frequencies)
