"""Stopping at a target error."""

import math
from pathlib import Path

from pimdhma.analysis.summary import summarise
from pimdhma.common.messages import log
from pimdhma.deck.catalog import quantity
from pimdhma.methods.base import Method
from pimdhma.methods.plan import Plan
from pimdhma.sampling.layout import Status
from pimdhma.storage.reader import open_output

SAMPLING_SHARE = 0.5  # of a target, for the sampling of a surrogate
_GROWTH = 1.1
_ERROR_SCATTER = 1.4  # how much an estimate of an error may exceed a later one by chance


class Target:
    def __init__(self, plan: Plan, method: Method) -> None:
        self._errors, self._plan, self._method = plan.deck.targets, plan, method
        self._foreseen = 0  # production steps, from the last look
        self._hopeless = 0.0  # production steps before which no look could succeed
        self._reported = 0  # production steps at the last word to the user

    def next_step(self, done: int) -> int:
        """The first step from `done` on at which to look, or the run's last. No split of the run changes these."""
        start, last = self._method.layout().equilibration, self._method.last_step
        if not self._errors or start is None:
            return last
        first, grain = self._method.first_look()
        grains = first // grain
        while start + grains * grain < done:
            grains = math.ceil(grains * _GROWTH)
        return min(start + grains * grain, last)

    def is_due(self) -> bool:
        done, start = self._method.done, self._method.layout().equilibration or 0
        return self.next_step(done) == done and done - start >= self._hopeless

    def expected_end(self) -> int:
        """For the progress display."""
        method, start = self._method, self._method.layout().equilibration
        if start is None:
            return max(self._plan.total_steps, method.done + 1)
        return min(max(start + self._foreseen, self.next_step(method.done)), method.last_step)

    def look(self, path: Path) -> Status:
        """Goes on until each target's most precise error bar can be trusted, and meets it."""
        with open_output(path) as output:
            run = summarise(output)
        errors = {name: run.most_precise(name).error for name in self._errors}
        if run.chain_report and (surrogate := run.chain_report.surrogate):  # The rest is for its correction.
            errors = {name: surrogate.sampling_errors[name] / SAMPLING_SHARE for name in errors}
        excesses = {name: errors[name] / target for name, target in self._errors.items()}
        excess = max(excesses.values())
        # An error falls as 1/√steps, and at most as 1/steps, when one rare sample makes all of it.
        self._foreseen, self._hopeless = round(run.steps * excess**2), run.steps * excess / _ERROR_SCATTER
        if excess <= 1 and all(map(run.can_stop_at, excesses)):
            return Status.REACHED_TARGET
        if excess > 1 and run.steps >= 4 * self._reported:
            self._reported, symbol = run.steps, quantity(max(excesses, key=excesses.__getitem__)).symbol
            log.info(f"After {run.steps} steps of production, the error of {symbol} is {excess:.3g} times its target.")
        return Status.RUNNING
