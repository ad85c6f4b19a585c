"""Chooses the true calls to which a surrogate is fitted, in a few batches. docs/surrogate-model.md describes them.

A batch may come back from an earlier start, without being chosen again. So whatever chooses one starts from the
answered calls alone, and leaves nothing behind.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pimdhma.common import units
from pimdhma.common.arrays import Floats, Ints
from pimdhma.common.errors import InputError, RunError
from pimdhma.common.messages import plural
from pimdhma.methods import training_checks as checks
from pimdhma.methods.training_survey import Samples, Seen, State, Survey, logarithmic_strains
from pimdhma.surrogate.calls import Calls
from pimdhma.surrogate.fit import ALL_TERMS, Degrees, fit_surrogate
from pimdhma.surrogate.fitted import Surrogate, without_masses
from pimdhma.surrogate.invariants import SpaceGroup
from pimdhma.system.structure import Structure

Batch = tuple[Floats, Floats]  # the deformations and displacements of `Calls`
Ask = Callable[[Callable[[], Batch]], Calls]

MOST_BATCHES = 5
_USUAL_CALLS = 48  # for 64 atoms on one kind of site
_RESERVE = 1.4  # the most calls over those of the first three batches
_MOST_SHARE = 0.4  # of a budget
_EXTRA_RATTLES = 3
_MOST_SURVEYED = 6  # states

# The first batch has only small displacements, and high powers fitted to those would say nothing of large ones.
_FIRST_DEGREES = Degrees(4, 3)
_FALLBACKS = (Degrees(6, 3), Degrees(4, 2), Degrees(4, 0))
_FIRST_MARGIN = 0.015  # a linear strain
_HEAT = 1.2
_THIN = 0.03  # an overshoot: if half of the overheated beads are past it, the calls have missed the tails
_SAMPLE_MOVES, _PROBE_MOVES = 24, 60
# The scatter of the calls' cells about a state's: in ln Vol, and in each component of the strain.
_VOLUME_SCATTER, _SHAPE_SCATTER = 0.015, 0.004
_NEAR, _FAR, _LEAST_NEAR_CALLS = 0.045, 0.1, 3  # see `_cell_distances`
_NO_OFFSET = 0.01 * units.GIGAPASCAL
_SOFT_SOLID = 100 * units.GIGAPASCAL  # a bulk modulus, for a first guess of the volume under pressure


class Start(NamedTuple):
    """The surrogate's estimate for one state."""

    deformation: Floats  # (3, 3), from the state's structure
    centre: Floats  # (modes,): the mean displacement of the basis, mass-weighted
    hessian: Floats  # (cells, modes, modes): a stable harmonic reference, mass-weighted
    fault: str  # why this state cannot be sampled; empty if it can


class Training(NamedTuple):
    surrogate: Surrogate
    calls: Calls  # with those that failed
    starts: list[Start]  # for each state
    force_noise: float  # as in `training_checks.Proof`
    energy_noise: float
    warnings: list[str]


def _usual_calls(structure: Structure, states: Sequence[State]) -> int:
    """A call gives three numbers for each atom, and each kind of site brings terms of its own."""
    kinds = min(SpaceGroup(without_masses(structure)).orbits.max() + 1, 9)
    cells = len({(state.pressure, round(state.structure.volume, 6)) for state in states})
    return round(_USUAL_CALLS * min(64 / structure.atoms, 4) ** 0.25 * kinds**0.35) + 5 * min(cells - 1, 5)


def _least_calls(usual: int) -> int:
    return max(checks.CHECK_CALLS + _EXTRA_RATTLES + 7, round(0.4 * usual))


def training_calls(structure: Structure, states: Sequence[State], budget: int) -> tuple[int, int]:
    """The fewest calls that training can do with, and the most that it should have of this budget, if that is more."""
    usual = _usual_calls(structure, states)
    least = _least_calls(usual)
    return least, max(least, min(round(_RESERVE * usual), math.floor(_MOST_SHARE * budget)))


def _cell_distances(these: Floats, those: Floats) -> Floats:
    """(these, those), between two stacks of deformations. For a dilation, it is the difference in ln Vol."""
    differences = logarithmic_strains(these)[:, None] - logarithmic_strains(those)
    return np.sqrt(3 * (differences**2).sum(axis=(2, 3)))


def _shared_out(count: int, weights: Floats) -> Ints:
    """Whole numbers that sum to `count`, about in proportion to the weights."""
    return np.diff(np.ceil(np.append(0, count * np.cumsum(weights) / weights.sum()) - 1e-9)).astype(int)


def _harshness(state: State) -> float:
    """About the variance of a displacement, in a solid whose stiffness is 3 eV/Å²."""
    thermal, stiffness = state.thermal, 3.0
    return float(thermal.oscillators(stiffness / state.structure.masses)[1].max() / thermal.beta / stiffness)


def _spread_of(states: Sequence[State]) -> list[int]:
    """The harshest state, and then each time the one that is least like those so far."""
    squeezes = [math.log(each.structure.volume) - (each.pressure or 0) / _SOFT_SOLID for each in states]
    places = np.column_stack([np.sqrt([_harshness(each) for each in states]), squeezes])
    places[:, 0] *= 0.2 / places[:, 0].max()
    chosen = [int(places[:, 0].argmax())]
    while len(chosen) < _MOST_SURVEYED:
        distances = np.linalg.norm(places[:, None] - places[chosen], axis=2).min(axis=1)
        if distances.max() < 0.005:
            break
        chosen.append(int(distances.argmax()))
    return chosen


class _Finding(NamedTuple):
    survey: Survey
    is_covered: bool  # whether enough calls have about its cell
    samples: Samples  # of overheated chains; none if they could not start
    has_hole: bool  # whether a chain escaped even at the state's own temperature

    @property
    def needs_calls(self) -> bool:
        return not self.is_covered or len(self.samples.escapes) > 0 or self.samples.overshoot > _THIN


class _Round:
    """The surrogate of the batches so far, and what it says of each state. Each is made on first use."""

    def __init__(self, trainer: "_Trainer", batches: Sequence[Calls], degrees: Degrees) -> None:
        self._trainer, self._batches, self._degrees = trainer, list(batches), degrees
        self._findings: dict[int, _Finding] = {}

    @functools.cached_property
    def surrogate(self) -> Surrogate:
        first, *later = (batch.answered() for batch in self._batches)
        # The deck's cell may be far from every state, and the fit should then not be spent on it.
        if sum(len(batch.energies) for batch in later) >= 2 * len(first.energies):
            first = first.select(_cell_distances(first.deformations, Calls.joined(later).deformations).min(1) < _FAR)
        # Where the checks show no offset, one in the fit would only take up some of its own misfit.
        offset, error = self._trainer.offset
        has_none = abs(offset) <= max(error, _NO_OFFSET)
        found = fit_surrogate(self._trainer.structure, Calls.joined([first, *later]), self._degrees, not has_none)
        # The checks' figure rests on no model, so the gap between the two bounds what the misfit has done.
        gap = np.nan_to_num(offset - found.pulay_pressure)
        return replace(found, pulay_error=math.hypot(gap, error if has_none else found.pulay_error))

    def _cells(self, batches: Sequence[Calls], state: State) -> Floats:
        return np.linalg.inv(self._trainer.scale_of(state)) @ Calls.joined(batches).answered().deformations

    def survey(self, index: int) -> Survey:
        state, random = self._trainer.states[index], self._trainer.random(len(self._batches), 1 + index)
        order = self._trainer.structure.user_order[np.argsort(state.structure.user_order)]
        means = np.array([batch.displacements.mean(axis=0)[order] for batch in self._batches])
        return Survey(self.surrogate, state, Seen(self._cells(self._batches, state), means), random)

    def finding(self, index: int) -> _Finding:
        if index not in self._findings:
            self._findings[index] = self._find(index)
        return self._findings[index]

    def _find(self, index: int) -> _Finding:
        survey, none = self.survey(index), np.zeros((0, self._trainer.structure.atoms, 3))
        cells = self._cells(self._batches[1:], survey.state)

        def is_covered() -> bool:
            """There are calls near it, or else on both sides."""
            own = survey.reference.deformation
            distances, sides = _cell_distances(own[None], cells)[0], np.linalg.det(cells) > np.linalg.det(own)
            is_between = sides[distances < 3 * _NEAR].any() and not sides[distances < 3 * _NEAR].all()
            return bool(is_between or (distances < _NEAR).sum() >= min(_LEAST_NEAR_CALLS, len(cells) / 8))

        if not survey.is_near_data():
            return _Finding(survey, False, Samples(none, none), False)
        if len(escapes := survey.refine()):
            survey.forget_chains()
            return _Finding(survey, True, Samples(none, escapes), True)
        is_probed = len(self._batches) > 2 and index in self._trainer.surveyed
        samples = survey.sample(_HEAT, _PROBE_MOVES if is_probed else _SAMPLE_MOVES)
        has_hole = bool(len(samples.escapes)) and bool(len(survey.sample(1.0, _PROBE_MOVES).escapes))
        return _Finding(survey, is_covered() and not survey.is_held_back, samples, has_hole)


class _Trainer:
    def __init__(self, structure: Structure, states: Sequence[State], most_calls: int, seed: int, stress: bool) -> None:
        self.structure, self.states, self._most_calls, self._seed = structure, states, most_calls, seed
        self._stress, self.surveyed = stress, _spread_of(states)
        self._strained = any(state.strained or state.pressure is not None for state in states)
        self.offset = (math.nan, math.nan)  # see `training_checks.Proof`
        usual = _usual_calls(structure, states)
        if most_calls < _least_calls(usual):
            raise InputError(f"training a surrogate needs at least {_least_calls(usual)} calls, not {most_calls}")
        self._planned = min(usual, max(_least_calls(usual), round(most_calls / _RESERVE)))

    def random(self, batch: int, purpose: int = 0) -> np.random.Generator:
        return np.random.default_rng([self._seed, 0x5A6, batch, purpose])

    def scale_of(self, state: State) -> Floats:
        return np.asarray(np.linalg.solve(self.structure.cell, state.structure.cell), float)

    def first_batch(self) -> Batch:
        random = self.random(0)
        deformations, moves = checks.check_configurations(self.structure, random, self._stress, self._strained)
        # Larger rattles span the states' cells, which Murnaghan's law guesses.
        squeezes = [max(1 + 4 * (state.pressure or 0) / _SOFT_SOLID, 0.7) ** (-1 / 12) for state in self.states]
        cells = sorted(
            (self.scale_of(state) * max(squeeze, 0.9) for state, squeeze in zip(self.states, squeezes, strict=True)),
            key=np.linalg.det,
        )
        margin = _FIRST_MARGIN * self._strained
        extra = np.linspace(cells[0] * (1 - margin), cells[-1] * (1 + margin), _EXTRA_RATTLES)
        larger = 1.6 * checks.rattles(self.structure, _EXTRA_RATTLES, random) @ extra
        return np.concatenate([deformations, extra]), np.concatenate([moves, larger])

    def _placed(self, survey: Survey, moves: Floats, random: np.random.Generator, scatter: float) -> Batch:
        """A state's displacements as calls, in cells that are scattered about its own."""
        state, strains = survey.state, np.zeros((len(moves), 3, 3))
        if scatter and (state.strained or state.pressure is not None):
            shapes = _SHAPE_SCATTER * random.normal(size=strains.shape)
            strains = (shapes + shapes.swapaxes(1, 2)) / math.sqrt(2)
            # Evenly spaced volumes cover a range with fewer calls than random ones do.
            places = (random.permutation(len(moves)) + random.random(len(moves))) / len(moves)
            volumes = _VOLUME_SCATTER * math.sqrt(12) * (places - 0.5) * scatter
            strains += (volumes - np.trace(strains, axis1=1, axis2=2))[:, None, None] * np.eye(3) / 3
        # Symmetric, so that no cell is turned.
        own = logarithmic_strains(self.scale_of(state) @ survey.reference.deformation)
        is_as_given = state.pressure is None and not strains.any()
        deformations = self.scale_of(state) + strains if is_as_given else scipy.linalg.expm(own + strains)
        ours = moves[:, state.structure.user_order][:, np.argsort(self.structure.user_order)]
        return deformations, ours - ours.mean(axis=1, keepdims=True)

    def _joined(self, parts: Sequence[Batch]) -> Batch:
        empty = np.zeros((0, 3, 3)), np.zeros((0, self.structure.atoms, 3))
        return np.concatenate([each for each, _ in (empty, *parts)]), np.concatenate(
            [each for _, each in (empty, *parts)]
        )

    def _from_finding(self, finding: _Finding, count: int, random: np.random.Generator) -> list[Batch]:
        """Ways into holes first, then the beads furthest out, then any. Gaussian samples make up the rest."""
        survey, (ordinary, escapes, _) = finding.survey, finding.samples
        escapes = escapes[random.permutation(len(escapes))[: (2 * count + 2) // 3]]
        count -= len(escapes)
        outer = min(count // 3, len(ordinary))
        chosen = [ordinary[:outer], random.permutation(ordinary[outer:])[: count - outer]]
        if missing := count - sum(map(len, chosen)):
            chosen.append(survey.gaussian_samples(missing))
        parts = [(escapes, 0.0), (np.concatenate(chosen), 1.0)]
        return [self._placed(survey, moves, random, scatter) for moves, scatter in parts if len(moves)]

    def next_batch(self, now: _Round, batches: Sequence[Calls]) -> Batch:
        random, parts = self.random(len(batches)), []
        left = self._most_calls - sum(len(batch.energies) for batch in batches)
        planned = min(left, self._planned - sum(len(batch.answered().energies) for batch in batches))
        indices = self.surveyed
        if len(batches) == 1:
            count = max(0, planned if planned < 10 else math.ceil(0.45 * planned))
        elif len(batches) == 2 and planned > 0:
            # Calls are kept back while it is not yet known where they belong.
            count = planned if all(now.finding(index).is_covered for index in indices) else math.ceil(planned / 2)
        else:
            found = {index: now.finding(index) for index in self.surveyed} if left > 0 else {}
            indices = [index for index, each in found.items() if each.needs_calls]
            share = left if len(batches) == MOST_BATCHES - 1 else math.ceil(0.6 * left)
            count = max(planned, min(share, 4 + 4 * len(indices)) if indices else 0)
            indices = self.surveyed if planned > 0 else indices
        if count <= 0:
            return self._joined([])
        weights = np.sqrt([_harshness(self.states[index]) for index in indices])
        for index, share in zip(indices, _shared_out(count, weights).tolist(), strict=True):
            if share and len(batches) == 1:
                survey = now.survey(index)
                parts.append(self._placed(survey, survey.gaussian_samples(share), random, 1.5))
            elif share:
                parts += self._from_finding(now.finding(index), share, random)
        return self._joined(parts)


def _fault(finding: _Finding) -> str:
    if finding.has_hole:
        return (
            "sampling on the surrogate reaches bond lengths outside the range that it was fitted to, and more true "
            "force calls there did not prevent that. Either the crystal melts or changes its structure at this state, "
            "or the surrogate has a hole (a region where its energy is falsely low). Lower state.temperature, or "
            "sample the true forces without [surrogate]"
        )
    if not finding.is_covered:
        return (
            "the surrogate's cell for this state.pressure and state.temperature is still far from the cells that it "
            f"was fitted to, at {np.linalg.det(finding.survey.reference.deformation):.3g} times the deck's volume. "
            "There may be no stable solid here. If there is, start from a cell that is nearer to it, or raise "
            "surrogate.calls"
        )
    return ""


def _lowered(degrees: Degrees, most: Degrees) -> Degrees:
    return Degrees(*map(min, degrees, most))


def _without_holes(
    trainer: _Trainer, now: _Round, batches: Sequence[Calls], degrees: Degrees
) -> tuple[_Round, list[str]]:
    """The richest surrogate on which no chain falls into a hole; or if there is none, the one that was given."""
    holed = [index for index in trainer.surveyed if now.finding(index).has_hole]
    for fewer in dict.fromkeys(_lowered(degrees, each) for each in _FALLBACKS) if holed else ():
        poorer = _Round(trainer, batches, fewer)
        if fewer != degrees and not any(_fault(poorer.finding(index)) for index in holed):
            return poorer, [
                "fewer-terms: the surrogate had holes (regions where its energy is falsely low), so its terms of "
                "highest order were dropped. That raises the error of its forces from "
                f"{now.surrogate.force_residual:.1%} to {poorer.surrogate.force_residual:.1%}. Mend: raise "
                "surrogate.calls, or leave out the hottest state."
            ]
    return now, []


def train(
    structure: Structure,
    states: Sequence[State],
    ask: Ask,
    most_calls: int,
    seed: int,
    *,
    stress: bool = True,
    verify: bool = True,
    degrees: Degrees = ALL_TERMS,
) -> Training:
    """`ask(make)` gives the answers to one batch, which is `make()` unless it was stored before. It is called until a
    batch is empty, or MOST_BATCHES times. The states have the sites of `structure`, from which calls are measured."""
    trainer = _Trainer(structure, states, most_calls, seed, stress)
    first = ask(trainer.first_batch)
    if (answered := len(first.answered().energies)) < len(first.energies) / 2:
        raise RunError(
            f"only {answered} of the first {len(first.energies)} force calls were answered; fix the source of the "
            "forces, and start afresh with --overwrite"
        )
    if any(state.pressure is not None for state in states) and not np.isfinite(first.answered().virials).any():
        raise InputError("state.pressure needs a stress, and the forces came without one")
    proof, batches = checks.prove(structure, first, verify), [checks.unwrapped(structure, first)]
    trainer.offset = proof.offset
    now = _Round(trainer, batches, _lowered(degrees, _FIRST_DEGREES))
    while len(batches) < MOST_BATCHES:
        batch = ask(functools.partial(trainer.next_batch, now, batches))
        if not len(batch.energies):
            break
        batches.append(batch)
        now = _Round(trainer, batches, degrees)
    calls = Calls.joined(batches)
    if not sum(len(batch.answered().energies) for batch in batches[1:]):
        raise RunError("every force call at the thermal displacements failed, so the surrogate cannot be fitted")
    now, warnings = _without_holes(trainer, now, batches, degrees)
    if (usable := len(calls.answered().energies)) < len(calls.energies):  # `skipped` tells which failed.
        warnings.append(
            f"failed-training-calls: the surrogate was fitted to {plural(usable, 'true force call')} instead of the "
            f"{len(calls.energies)} that were planned, so it may be less accurate. Mend: nothing, unless there is also "
            "a poor-surrogate warning; then raise surrogate.calls and run afresh."
        )
    starts = []
    for finding in map(now.finding, range(len(states))):
        reference = finding.survey.reference
        starts.append(Start(reference.deformation, reference.centre, reference.hessian, _fault(finding)))
    return Training(now.surrogate, calls, starts, proof.force_noise, proof.energy_noise, proof.warnings + warnings)
