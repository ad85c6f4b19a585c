"""Shares the groups of chains among cores.

A move is many short NumPy calls, which threads could only take turns at. So the other cores get worker processes, each
with an ensemble of its own. Who moves a group changes none of its bits, and so nobody waits for a worker to start.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from pimdhma.methods.hmc.ensemble import Ensemble
from pimdhma.methods.hmc.plan import HmcPlan
from pimdhma.methods.hmc.sampler import Group
from pimdhma.models.base import Model
from pimdhma.parallel.worker import LocalWorker

_Result = TypeVar("_Result")
# A function of an ensemble, what all groups share, and one group. It must be found by its name.
Work = Callable[[Ensemble, Any, Group], _Result]


class ChainWorkers:
    def __init__(self, ensemble: Ensemble, size: int) -> None:
        """`size` counts this process."""
        self._ensemble, self._size = ensemble, size
        self._starting: list[LocalWorker] = []
        self._ready: list[LocalWorker] = []

    def start(self) -> None:
        """Once the kernels are in the cache."""
        for _ in range(self._size - 1):
            self._starting.append(LocalWorker(1))
            self._starting[-1].submit(_set_up, self._ensemble.plan, self._ensemble.setting.model.maker())

    def close(self) -> None:
        for worker in self._starting + self._ready:
            with contextlib.suppress(OSError):
                worker.close(grace=0)  # It holds nothing that needs an orderly end.

    @property
    def are_helping(self) -> bool:
        return bool(self._ready)

    def each(self, work: Work[_Result], shared: Any, groups: Sequence[Group]) -> list[_Result]:
        for worker in [worker for worker in self._starting if worker.ready()]:
            worker.result()
            self._starting.remove(worker)
            self._ready.append(worker)
        helping = self._ready[: len(groups) - 1]
        stride = 1 + len(helping)
        for share, worker in enumerate(helping, 1):
            worker.submit(_work_there, work, shared, groups[share::stride])
        found: list[Any] = [None] * len(groups)
        found[::stride] = _work(self._ensemble, work, shared, groups[::stride])
        for share, worker in enumerate(helping, 1):
            found[share::stride], calls = worker.result()
            self._ensemble.setting.tally.count += calls
        return found


def _work(ensemble: Ensemble, work: Work[_Result], shared: Any, groups: Sequence[Group]) -> list[_Result]:
    with np.errstate(all="ignore"):  # A move that overflows is rejected.
        return [work(ensemble, shared, group) for group in groups]


# The rest runs in a worker.
_held: list[Ensemble] = []


def _set_up(plan: HmcPlan, make_model: Callable[[], Model]) -> None:
    _held.append(Ensemble(plan, make_model()))
    _held[0].compile()


def _work_there(work: Work[_Result], shared: Any, groups: Sequence[Group]) -> tuple[list[_Result], int]:
    tally = _held[0].setting.tally
    tally.count = 0
    return _work(_held[0], work, shared, groups), tally.count
