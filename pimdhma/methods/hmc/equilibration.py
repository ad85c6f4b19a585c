"""The schedule of equilibration: stages of a few rounds, each of which ends in some of the `updates`.

docs/phonon-hmc.md lists the stages.
"""

import functools
import math
import operator
from dataclasses import replace

import numpy as np

from pimdhma.common.messages import log, plural
from pimdhma.methods.hmc import cell, choices, start, updates
from pimdhma.methods.hmc.ensemble import Ensemble, check_finite
from pimdhma.methods.hmc.snapshot import Snapshot
from pimdhma.methods.hmc.warm_up import WarmUpRound, warm_up
from pimdhma.methods.hmc.workers import ChainWorkers
from pimdhma.sampling.parameters import WHOLE_TURN
from pimdhma.sampling.state import Observations, Progress, Stage

# Moves in each stage, in the plan's units.
_LENGTHS = {Stage.SETTLE: 0.5, Stage.FIT: 1, Stage.CELL: 1, Stage.FINAL_FIT: 1.5, Stage.FIRST: 1.5, Stage.SECOND: 1.5}
_UNSETTLED_ROUNDS = 2
_MOST_FITS = 10
_SETTLED_CHANGE = 0.06  # see `updates.Refit.change`


def _entering(now: Snapshot, stage: Stage, unsettled: bool = False) -> Snapshot:
    rounds, repeats = now.progress.rounds, (now.progress.repeats + 1) * (stage == now.progress.stage)
    progress = Progress(rounds, stage, rounds, _UNSETTLED_ROUNDS * unsettled, repeats)
    return replace(now, progress=progress, sums=None, observations=Observations())


class Equilibration:
    def __init__(self, ensemble: Ensemble, workers: ChainWorkers) -> None:
        self._ensemble, self._workers, self._plan = ensemble, workers, ensemble.plan
        self._pressure = self._plan.settings.pressure
        # Second derivatives need displaced calls, which are not worth their cost without the cubic controls.
        self._last_stage = Stage.FIRST if self._plan.costly else Stage.SECOND

    def advance(self, now: Snapshot) -> Snapshot:
        """One round, or the end of a stage."""
        progress, plan = now.progress, self._plan
        if progress.stage == Stage.START:
            return _entering(start.at_start(self._ensemble, now), Stage.SETTLE, unsettled=True)
        rounds = max(2, math.ceil(_LENGTHS[Stage(progress.stage)] * plan.stage_moves / plan.chains / 2)) * 2
        is_early = progress.rounds * plan.chains < plan.settings.least_equilibration
        if progress.rounds < progress.entered + progress.unsettled + rounds or (
            progress.stage == self._last_stage and is_early
        ):
            return self._round(now)
        try:
            return self._conclude(now)
        except np.linalg.LinAlgError:
            raise updates.immobile(plan, "effective force constants cannot be fitted to the samples") from None

    def _round(self, now: Snapshot) -> Snapshot:
        progress, kicks, earlier = now.progress, now.tuning.kicks, now.observations
        is_settled = progress.rounds >= progress.entered + progress.unsettled
        # A chain far from equilibrium has an energy error that grows with its size, and would never move.
        size = now.reference.beads * self._plan.system.structure.coordinates
        allowance = 0.0 if is_settled and progress.stage != Stage.SETTLE else 2 + 2e-3 * size
        stage = Stage(progress.stage) if is_settled else None
        this = WarmUpRound(now.reference, now.tuning, progress.rounds, stage, allowance)
        found = self._workers.each(warm_up, this, now.groups + now.coupled)
        seen = functools.reduce(operator.add, (each.observations for each in found))
        assert seen.energy_errors is not None
        errors = seen.energy_errors[0]
        if (np.mean(errors > allowance) > 0.4) if allowance else (choices.acceptance(errors) < 0.2):
            # Start the stage's count of energy errors afresh, with a smaller angle.
            now, earlier = (
                updates.with_kicks(self._plan, now, math.ceil(1.4 * kicks)),
                replace(earlier, energy_errors=None),
            )
        if not is_settled or now.tuning.kicks != kicks:
            seen = replace(seen, energy_errors=None)
        sums = [each for each in (now.sums, *(each.sums for each in found)) if each is not None]
        return replace(
            now,
            progress=replace(progress, rounds=progress.rounds + 1),
            groups=[each.group for each in found[: len(now.groups)]],
            coupled=[each.group for each in found[len(now.groups) :]],
            sums=functools.reduce(operator.add, sums) if sums else None,
            observations=earlier + seen,
        )

    def _conclude(self, now: Snapshot) -> Snapshot:
        stage, plan = now.progress.stage, self._plan
        recorded = vars(replace(now.observations, energy_errors=None)).values()
        check_finite(*(each for each in recorded if each is not None))
        if plan.costly and not any(group.chains.amplitudes.any() for group in now.groups):
            raise updates.immobile(plan)  # Each round has tried a smaller angle, and more would only waste calls.
        if stage != Stage.SETTLE:
            now = updates.with_best_kicks(plan, now, is_final=stage == self._last_stage)
            now = updates.with_multiples(plan, now, of_second=stage == Stage.SECOND)
        if stage < Stage.FIRST:
            return self._after_fit(now)
        return self._into_production(now) if stage == self._last_stage else _entering(now, Stage.SECOND)

    def _after_fit(self, now: Snapshot) -> Snapshot:
        ensemble, plan, progress = self._ensemble, self._plan, now.progress
        refit = updates.refit(ensemble, now)
        reference, following = refit.reference, Stage.FIT
        if progress.stage == Stage.FINAL_FIT:
            following = Stage.FIRST
        elif progress.stage != Stage.SETTLE and (refit.change < _SETTLED_CHANGE or progress.repeats >= _MOST_FITS):
            following = Stage.FINAL_FIT if self._pressure is None else Stage.CELL
        if self._pressure is not None and now.observations.samples is not None:
            mapping = ensemble.sampler(now.reference).mapping
            step, is_near = cell.newton_step(mapping, now.observations.samples, self._pressure)
            reference = cell.strained(mapping, reference, step)
            cell.check_reach(plan, mapping.action, reference.deformation, step)
            following = Stage(progress.stage + 1) if is_near else Stage.CELL
            most_moves = cell.MOST_STEPS * max(plan.stage_moves, 6 * plan.chains) * 1.5
            if not is_near and progress.rounds * plan.chains > most_moves:
                raise cell.no_solid(plan, "the search for its cell does not converge", reference.deformation, step)
        if following in (Stage.CELL, Stage.FINAL_FIT):
            reference = replace(reference, beads=updates.enough_beads(plan, now, refit.squares))
        now, is_jolted = updates.adopting(ensemble, now, reference)
        if following == Stage.FIRST and plan.coupled_chains:
            now, is_jolted = updates.with_coupled_chains(ensemble, now), True
        return _entering(now, following, is_jolted)

    def _into_production(self, now: Snapshot) -> Snapshot:
        now = updates.with_static_lattice(self._ensemble, now)
        if angle := self._plan.settings.angle:
            now = updates.with_kicks(self._plan, now, math.ceil(WHOLE_TURN / angle - 1e-9))
        kicks, volume = now.tuning.kicks, np.linalg.det(now.reference.deformation)
        log.info(
            f"Equilibrated in {now.progress.rounds * self._plan.chains} moves. Sampling uses "
            f"{plural(now.reference.beads, 'bead')} and {plural(kicks, 'force step')} per move (run.angle = "
            f"{WHOLE_TURN / kicks:.3g})"
            + (f", at {volume:.5f} times the deck's volume." if self._pressure is not None else ".")
        )
        return _entering(now, Stage.PRODUCTION)
