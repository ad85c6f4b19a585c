"""Equilibration: stages of a few rounds, each of which ends in a fit or a choice. docs/phonon-hmc.md lists them."""

import functools
import math
import operator
from dataclasses import replace

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import TrajectoryError
from pimdhma.common.messages import log, plural
from pimdhma.methods.hmc import cell, choices, fit, quadrature
from pimdhma.methods.hmc.crew import Crew
from pimdhma.methods.hmc.ensemble import Ensemble, check_finite, joined
from pimdhma.methods.hmc.lessons import Lesson, learn
from pimdhma.methods.hmc.mapping import CONTROLS, LINEAR_CONTROLS
from pimdhma.methods.hmc.move import WHOLE_TURN
from pimdhma.methods.hmc.snapshot import Progress, Snapshot, Stage
from pimdhma.methods.hmc.state import Reference, Summary, Tuning
from pimdhma.methods.hmc.static import static_derivatives

# Moves in each stage, in the plan's units.
_LENGTHS = {Stage.SETTLE: 0.5, Stage.FIT: 1, Stage.CELL: 1, Stage.FINAL_FIT: 1.5, Stage.FIRST: 1.5, Stage.SECOND: 1.5}
_UNSETTLED_ROUNDS = 2
_MOST_FITS = 10
_SETTLED_CHANGE = 0.06  # the root mean square of the relative change of ω² in one fit


class Equilibration:
    def __init__(self, ensemble: Ensemble, crew: Crew) -> None:
        self._crew = crew
        self._ensemble, self._plan, self._setting = ensemble, ensemble.plan, ensemble.setting
        self._pressure = self._plan.deck["state.pressure"]

    def first_snapshot(self, force_noise: float) -> Snapshot:
        """Makes no force call. `force_noise` is that of one component, in the deck's units."""
        plan, parameters, structure = self._plan, self._setting.parameters, self._plan.system.structure
        reference, strains, count = self._ensemble.first_reference(), parameters.strains, len(parameters.names)
        stiffness = np.mean(np.diag(reference.hessian[0]) * structure.basis_root_masses**2)
        noise = force_noise / math.sqrt(stiffness / self._setting.thermal.beta)
        multiples = [np.zeros((len(plan.estimators), each, CONTROLS)) for each in (count, len(parameters.pairs))]
        tuning = Tuning(plan.first_kicks, noise, multiples[0], multiples[1], np.zeros(CONTROLS))
        third, masses = (
            np.zeros((parameters.varied, parameters.varied, strains)),
            np.zeros((parameters.species, strains)),
        )
        unknown = (np.nan, np.full(count, np.nan), np.full((count, count), np.nan), np.eye(3))
        return Snapshot(
            Progress(),
            reference,
            tuning,
            Summary(0, self._setting.generators, third, masses, *unknown),
            [],
            [],
            None,
            {},
        )

    def advance(self, now: Snapshot) -> Snapshot:
        """One round, or the end of a stage."""
        progress = now.progress
        if progress.stage == Stage.START:
            action = self._ensemble.tools(now.reference).action
            at_rest = action.at(np.zeros((1, *action.stiffness.shape)))[np.zeros(self._plan.chains, int)]
            return self._entering(replace(now, groups=self._ensemble.grouped(at_rest)), Stage.SETTLE, unsettled=True)
        rounds = max(2, math.ceil(_LENGTHS[Stage(progress.stage)] * self._plan.stage_moves / self._plan.chains / 2)) * 2
        too_soon = self._is_last(progress.stage) and progress.rounds * self._plan.chains < (
            self._plan.deck["run.equilibration"] or 0
        )
        if progress.rounds < progress.entered + progress.unsettled + rounds or too_soon:
            return self._round(now)
        return self._conclude(now)

    def _is_last(self, stage: int) -> bool:
        # Second derivatives need displaced calls, and have little to gain without the cubic controls.
        return stage == (Stage.FIRST if self._plan.deck.external else Stage.SECOND)

    def _entering(self, now: Snapshot, stage: Stage, unsettled: bool = False) -> Snapshot:
        rounds, repeats = now.progress.rounds, (now.progress.repeats + 1) * (stage == now.progress.stage)
        return replace(
            now, progress=Progress(rounds, stage, rounds, _UNSETTLED_ROUNDS * unsettled, repeats), sums=None, records={}
        )

    def _round(self, now: Snapshot) -> Snapshot:
        progress, kicks = now.progress, now.tuning.kicks
        teaches = progress.rounds >= progress.entered + progress.unsettled
        # A chain far from equilibrium has a mismatch that grows with its size, and would never move.
        size = now.reference.beads * self._plan.system.structure.coordinates
        allowance = 0.0 if teaches and progress.stage != Stage.SETTLE else 2 + 2e-3 * size
        lesson = Lesson(
            now.reference, now.tuning, progress.rounds, Stage(progress.stage) if teaches else None, allowance
        )
        groups, sums, found = zip(*self._crew.each(learn, lesson, now.groups + now.coupled), strict=True)
        new = {name: np.hstack([each[name] for each in found if name in each]) for name in {*found[0], *found[-1]}}
        mismatch = new["mismatch"][0]
        if (np.mean(mismatch > allowance) > 0.4) if allowance else (choices.acceptance(mismatch) < 0.2):
            # Start the stage's count of mismatches afresh, with a smaller angle.
            now = self._with_kicks(now, math.ceil(1.4 * kicks))
            now = replace(now, records={name: each for name, each in now.records.items() if name != "mismatch"})
        if not teaches or now.tuning.kicks != kicks:
            del new["mismatch"]
        records = dict(now.records) | {
            name: np.hstack([now.records.get(name, each[:, :0]), each]) for name, each in new.items()
        }
        parts = [each for each in (now.sums, *sums) if each is not None]
        return replace(
            now,
            progress=replace(progress, rounds=progress.rounds + 1),
            groups=list(groups[: len(now.groups)]),
            coupled=list(groups[len(now.groups) :]),
            sums=functools.reduce(operator.add, parts) if parts else None,
            records=records,
        )

    def _with_kicks(self, now: Snapshot, kicks: int) -> Snapshot:
        if kicks > choices.MOST_KICKS:
            raise TrajectoryError(
                "the chains do not move at any angle: the forces are not those of a smooth energy, or a pair has gone "
                "past an end of model.table, or the lattice is far from stable. Check the model"
            )
        return replace(now, tuning=replace(now.tuning, kicks=kicks))

    def _multiples(self, controls: Floats, targets: list[Floats]) -> Floats:
        """(estimators, rows, 4), for each estimator's `targets` (rows, samples)."""
        found = np.zeros((len(targets), len(targets[0]), CONTROLS))
        for index, name in enumerate(self._plan.estimators):
            count = CONTROLS if name == "hma-cubic" else LINEAR_CONTROLS
            found[index, :, :count] = [choices.shrunk_multiples(controls[:count], row) for row in targets[index]]
        return found

    def _conclude(self, now: Snapshot) -> Snapshot:
        stage, records, parameters = now.progress.stage, now.records, self._setting.parameters
        check_finite(*(each for name, each in records.items() if name != "mismatch"))
        if "mismatch" in records and stage != Stage.SETTLE:
            now = self._with_kicks(
                now,
                choices.best_kicks(
                    now.tuning.kicks, records["mismatch"][0], self._plan.sample_cost, self._is_last(stage)
                ),
            )
        if stage == Stage.SECOND:
            seconds = slice(len(parameters.names), len(parameters.names) + len(parameters.pairs))
            targets = [records[f"samples{index}"][seconds] for index in range(len(self._plan.estimators))]
            now = replace(now, tuning=replace(now.tuning, second=self._multiples(records["controls"], targets)))
        elif stage != Stage.SETTLE:
            first = self._multiples(records["controls"], [records["plain"]] * len(self._plan.estimators))
            now = replace(now, tuning=replace(now.tuning, first=first))
        if "coupled" in records:
            by_node = records["coupled"].reshape(1 + CONTROLS, -1, len(quadrature.NODES))
            energy, *controls = (by_node - by_node.mean(axis=1, keepdims=True)).reshape(1 + CONTROLS, -1)
            now = replace(
                now, tuning=replace(now.tuning, coupling=choices.shrunk_multiples(np.array(controls), energy))
            )
        if stage < Stage.FIRST:
            return self._refit(now)
        return self._freeze(now) if self._is_last(stage) else self._entering(now, Stage.SECOND)

    def _refit(self, now: Snapshot) -> Snapshot:
        assert now.sums is not None
        stage, repeats, tools = now.progress.stage, now.progress.repeats, self._ensemble.tools(now.reference)
        action, reference = tools.action, fit.refitted(tools.action, now.sums, self._plan.symmetry)
        squares, old = (
            each[action.vibrates] for each in (action.basis.blocks(reference.hessian).diagonal(), action.basis.squares)
        )
        ready = stage != Stage.SETTLE and (
            np.mean(np.log(squares / old) ** 2) < _SETTLED_CHANGE**2 or repeats >= _MOST_FITS
        )
        following = Stage.FIT if not ready else Stage.FINAL_FIT if self._pressure is None else Stage.CELL
        if stage == Stage.FINAL_FIT:
            following = Stage.FIRST
        if "samples0" in now.records:
            step, near = cell.newton_step(tools.mapping, now.records["samples0"], self._pressure)
            reference = cell.strained(tools.mapping, reference, step)
            if stage == Stage.FINAL_FIT:
                now = self._with_responses(now)
            following = Stage(stage + 1) if near else Stage.CELL
            if (
                not near
                and now.progress.rounds * self._plan.chains
                > cell.MOST_STEPS * max(self._plan.stage_moves, 6 * self._plan.chains) * 1.5
            ):
                raise cell.no_solid("the search for its cell does not settle")
        if following in (Stage.CELL, Stage.FINAL_FIT):
            force_square = now.records["force_square"].mean() / action.structure.atoms
            reference = replace(
                reference, beads=choices.enough_beads(self._plan.deck, action.thermal, squares, force_square)
            )
        now, jolted = self._adopting(now, reference)
        if following == Stage.FIRST and self._plan.coupled_chains:
            copies = joined(now.groups)[np.arange(self._plan.coupled_chains) % self._plan.chains]
            now, jolted = replace(now, coupled=self._ensemble.grouped(copies, coupled=True)), True
        return self._entering(now, following, jolted)

    def _with_responses(self, now: Snapshot) -> Snapshot:
        summary = now.summary
        third, masses = np.split(now.records["responses"].mean(axis=1), [summary.third.size])
        third, masses = third.reshape(summary.third.shape), masses.reshape(summary.mass_response.shape)
        return replace(now, summary=replace(summary, third=third, mass_response=masses))

    def _adopting(self, now: Snapshot, reference: Reference) -> tuple[Snapshot, bool]:
        """The chains under a new reference, and whether that jolted them out of equilibrium."""
        old, action = now.reference, self._ensemble.tools(reference).action
        change = float(np.linalg.norm(np.linalg.solve(old.deformation, reference.deformation) - np.eye(3)))
        chains = joined(now.groups)
        if reference.beads == old.beads and np.array_equal(reference.deformation, old.deformation):
            groups = [replace(group, chains=action.adopt(group.chains)) for group in now.groups]
            return replace(now, reference=reference, groups=groups), False
        # Ring modes that both counts have are kept, and new ones start at rest.
        kept = np.arange(-((min(old.beads, reference.beads) - 1) // 2), min(old.beads, reference.beads) // 2 + 1)
        before = action.basis.forward(chains.positions - action.structure.on_every_cell(old.centre))
        amplitudes = np.zeros((*before.shape[:2], reference.beads))
        amplitudes[..., kept] = before[..., kept] * math.sqrt(reference.beads / old.beads)
        groups = self._ensemble.grouped(action.at(amplitudes))
        return replace(now, reference=reference, groups=groups), reference.beads != old.beads or change > 2e-3

    def _freeze(self, now: Snapshot) -> Snapshot:
        deck, action = self._plan.deck, self._ensemble.tools(now.reference).action
        if found := static_derivatives(action, self._plan.symmetry, self._pressure):
            (value, first, second), deformation, roughness = found
            static = {"static_value": value, "static_first": first, "static_second": second}
            static |= {"static_deformation": deformation, "static_roughness": roughness}
            now = replace(now, summary=replace(now.summary, **static))  # type: ignore[arg-type]
        if "run.angle" in deck:
            now = self._with_kicks(now, math.ceil(WHOLE_TURN / deck["run.angle"] - 1e-9))
        kicks, volume = now.tuning.kicks, np.linalg.det(now.reference.deformation)
        log.info(
            f"Equilibrated in {now.progress.rounds * self._plan.chains} moves. Production has "
            f"{plural(action.beads, 'bead')} and an angle of {WHOLE_TURN / kicks:.3g} "
            f"({plural(kicks, 'force pass')} in a move)"
            + (f", at {volume:.5f} times the deck's volume." if self._pressure is not None else ".")
        )
        return self._entering(now, Stage.PRODUCTION)
