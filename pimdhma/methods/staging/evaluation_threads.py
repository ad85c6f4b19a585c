"""Evaluates batches of snapshots, on other threads while the sampler goes on.

Threads that share one step or one batch keep passing its arrays between their caches. A whole batch changes cores only
once. Each thread does the same arithmetic, so that who evaluates a batch changes none of its bits.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.methods.staging.estimators.evaluator import Evaluator
from pimdhma.methods.staging.kernels import Snapshots

# Each estimator's columns, by the steps between its samples.
Evaluated = dict[int, dict[str, dict[str, Floats]]]


class Workspace:
    """Room for one batch, and evaluators with scratch space of their own."""

    def __init__(self, snapshots: Snapshots, build: Callable[[], dict[int, Evaluator]]) -> None:
        """`build` waits for the first batch, since the estimators rest on what equilibration has fitted."""
        self.snapshots, self._build = snapshots, build
        self.latest: Future[Evaluated] | None = None

    @cached_property
    def _evaluators(self) -> dict[int, Evaluator]:
        return self._build()

    def evaluate(self, slots: dict[int, slice]) -> Evaluated:
        """`slots` are those of each track that has new samples."""
        with np.errstate(all="ignore"):
            return {every: self._evaluators[every](self.snapshots, chosen) for every, chosen in slots.items()}


class EvaluationThreads:
    def __init__(self, own: Workspace, others: Sequence[Workspace]) -> None:
        self._own, self._others = own, others
        self._pool = ThreadPoolExecutor(len(others)) if others else None

    @property
    def snapshots(self) -> Snapshots:
        """Where the sampler records."""
        return self._own.snapshots

    def evaluate(self, slots: dict[int, slice], is_full: bool) -> Future[Evaluated]:
        """A full batch goes to a free thread, in exchange for its room. Any other is evaluated now."""
        free = next((each for each in self._others if not each.latest or each.latest.done()), None)
        if self._pool and free and is_full:
            free.snapshots, self._own.snapshots = self._own.snapshots, free.snapshots
            free.latest = self._pool.submit(free.evaluate, slots)
            return free.latest
        finished: Future[Evaluated] = Future()
        finished.set_result(self._own.evaluate(slots))
        return finished

    def close(self) -> None:
        if self._pool:
            self._pool.shutdown()
