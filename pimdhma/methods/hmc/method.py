"""`phonon-hmc` as the driver sees it. A step is a move, and a round has one for each chain."""

import time
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import TrajectoryError
from pimdhma.methods.base import Method, Sink
from pimdhma.methods.hmc.ensemble import Ensemble
from pimdhma.methods.hmc.equilibration import Equilibration
from pimdhma.methods.hmc.plan import FEWEST_SAMPLES, HmcPlan
from pimdhma.methods.hmc.production import produce
from pimdhma.methods.hmc.sampler import Group, NoSolid, Sampler
from pimdhma.methods.hmc.snapshot import Snapshot
from pimdhma.methods.hmc.updates import first_snapshot
from pimdhma.methods.hmc.workers import ChainWorkers
from pimdhma.models.base import Model
from pimdhma.sampling.layout import Layout, Status
from pimdhma.sampling.state import Stage, Tuning

# A stop waits for the end of a piece. So does the faster of two cores, whose lead averages out in a longer one.
_PIECE_SECONDS, _SHARED_PIECE_SECONDS = 0.2, 0.8
_FIRST_ROOM = 4096  # samples; under a target, the file grows fourfold each time that it is full
_NO_END = 1 << 60


class PhononHmc(Method):
    def __init__(self, plan: HmcPlan, model: Model, threads: int = 1) -> None:
        self._plan, self._model = plan, model
        self._ensemble = Ensemble(plan, model)
        self._workers = ChainWorkers(self._ensemble, threads)
        self._equilibration = Equilibration(self._ensemble, self._workers)
        self._now = first_snapshot(self._ensemble)
        self._earlier_calls, self._piece = 0, 1

    def start_from(self, hessian: Floats, centre: Floats) -> None:
        """Before the first step: a better guess at the reference than the static lattice's."""
        self._now = replace(self._now, reference=replace(self._now.reference, hessian=hessian, centre=centre))

    @property
    def production(self) -> tuple[Sampler, Tuning, list[Group]]:
        """What moves the chains, and where they are now."""
        return self._ensemble.sampler(self._now.reference), self._now.tuning, self._now.groups

    @property
    def done(self) -> int:
        return self._now.progress.rounds * self._plan.chains

    @property
    def _start(self) -> int | None:
        progress = self._now.progress
        return progress.entered * self._plan.chains if progress.stage == Stage.PRODUCTION else None

    @property
    def last_step(self) -> int:
        steps = self._plan.settings.steps
        return _NO_END if self._start is None or steps is None else self._start + steps

    def layout(self) -> Layout:
        beads, start = self._now.reference.beads, self._start
        if start is None:
            return Layout(beads, None, 0, {})
        room = -(-_FIRST_ROOM // self._plan.chains) * self._plan.chains if self._plan.has_target else _NO_END
        while room <= self.done - start:
            room *= 4
        return Layout(beads, start, min(room, self.last_step - start), self._plan.tracks)

    def state(self) -> Mapping[str, Floats]:
        calls = self._earlier_calls + (self._model.calls or self._ensemble.setting.tally.count)
        return replace(self._now, summary=replace(self._now.summary, force_calls=calls)).packed()

    def restore(self, state: Mapping[str, Floats], step: int) -> None:
        self._now = Snapshot.unpacked(state, self._ensemble)
        self._earlier_calls = self._now.summary.force_calls

    def first_look(self) -> tuple[int, int]:
        chains = self._plan.chains
        return max(-(-FEWEST_SAMPLES // chains), 25) * chains, chains

    def compile(self) -> None:
        self._ensemble.compile()
        self._workers.start()

    def close(self) -> None:
        self._workers.close()

    def advance(self, limit: int, sink: Sink) -> None:
        try:
            with np.errstate(all="ignore"):
                if self._start is None:
                    self._now = self._equilibration.advance(self._now)
                else:
                    self._produce(min(limit, self._start + self.layout().room), sink)
        except TrajectoryError as error:
            self.status = Status.LEFT_SITE if isinstance(error, NoSolid) else Status.BLEW_UP
            raise

    def _produce(self, limit: int, sink: Sink) -> None:
        produced, began = self.done - (self._start or 0), time.monotonic()
        rounds = min(self._piece, (limit - self.done) // self._plan.chains)
        after, tracks = produce(self._ensemble, self._workers, self._now, rounds)
        for name, columns in tracks.items():
            sink(name, columns, produced // self._plan.tracks[name].every)
        self._now = after
        if not self._plan.costly:  # A stop would waste the calls of a longer piece.
            seconds = _SHARED_PIECE_SECONDS if self._workers.are_helping else _PIECE_SECONDS
            self._piece = max(1, min(4 * self._piece, int(rounds * seconds / (time.monotonic() - began))))

    def flush(self, sink: Sink) -> None:
        """Every piece hands over its own samples."""
