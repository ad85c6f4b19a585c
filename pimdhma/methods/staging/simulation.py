"""One trajectory: the sampler, the fit and the estimators, moved on in short pieces.

A sample's place in its batch, and the steps at which anything is checked or fitted, depend on the step
number alone. That is why a run gives the same bits however it is split.
"""

import functools
import math
from collections import deque
from collections.abc import Mapping
from concurrent.futures import Future
from dataclasses import dataclass, replace

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import PimdhmaError
from pimdhma.methods.base import Method, Sink
from pimdhma.methods.staging.estimators.base import Setting
from pimdhma.methods.staging.estimators.evaluator import Evaluator, build_estimator, make_batch
from pimdhma.methods.staging.estimators.fit import Fit
from pimdhma.methods.staging.evaluation_threads import Evaluated, EvaluationThreads, Workspace
from pimdhma.methods.staging.health import Health
from pimdhma.methods.staging.langevin import Sampler, empty_snapshots
from pimdhma.methods.staging.plan import StagingPlan
from pimdhma.models.base import Model
from pimdhma.sampling.layout import Layout, Status, Track

_BATCH_NUMBERS = 1 << 15  # in each array of a batch, so that it stays in the cache
# A target needs 100 blocks of 10 correlation times, and one is at least about half of 1/ω.
_FIRST_LOOK_TIME = 5
_PIECE_WORK = 1e8  # pairs × beads × steps in one piece: about a tenth of a second


@dataclass
class _Track:
    """Estimators that sample equally often."""

    slots: slice  # its samples among the snapshots
    size: int  # samples in its batch
    taken: int = 0  # samples that have gone to be evaluated


class Simulation(Method):
    def __init__(self, plan: StagingPlan, model: Model, threads: int = 1) -> None:
        self.plan, settings, ring, structure = plan, plan.settings, plan.ring, plan.system.structure
        self._model, self._threads, self._compiled = model, threads, model.capabilities.joins_step
        self.sampler = Sampler(
            model, structure, ring, plan.frequencies, settings.timestep, settings.friction, settings.seed
        )
        self.health = Health(plan, self.sampler)
        frequencies = np.full(len(structure.names), settings.einstein_frequency or plan.frequencies)
        self._setting = Setting(ring, structure, model, frequencies, settings.finite_difference)
        self._equilibration, self._every = settings.equilibration, settings.sample_every
        self._state = self.sampler.state._asdict()
        self._fit = None
        if plan.fitted:
            assert plan.system.statics is not None
            steps, spacing = self._equilibration * plan.can_fit, max(1, int(plan.period_steps / 2))
            self._fit = Fit(self._setting, plan.system.statics.hessian, steps, spacing)
            self._state |= {f"fit/{name}": array for name, array in self._fit.state.items()}
        self._piece = self._slots = 1
        if self._compiled:
            work = ring.beads * (plan.system.pairs + 20 * structure.coordinates)
            self._piece = int(np.clip(_PIECE_WORK / work, 1, 4096))
            longest = max(map(plan.every, plan.estimators)) // self._every
            fitting = min(_BATCH_NUMBERS // (ring.beads * structure.coordinates), 4096)
            self._slots = fitting // longest * longest or 1
        strides = {plan.every(name): min(plan.every(name) // self._every, self._slots) for name in plan.estimators}
        self._tracks = {every: _Track(slice(k - 1, None, k), self._slots // k) for every, k in sorted(strides.items())}
        helpers = plan.estimator_threads(threads)
        self._sampling_threads = threads - helpers
        others = [self._workspace(model.maker()()) for _ in range(helpers)]
        self._evaluation = EvaluationThreads(self._workspace(model), others)
        # In order: each batch, and the numbers of its new samples on each track.
        self._pending: deque[tuple[Future[Evaluated], dict[int, range]]] = deque()
        tracks = {name: Track(plan.every(name), plan.columns(name)) for name in plan.estimators}
        self._layout = Layout(ring.beads, self._equilibration, settings.steps, tracks)
        self._tail = plan.system.tail.at()

    @property
    def done(self) -> int:
        return self.sampler.done

    @property
    def last_step(self) -> int:
        return self.plan.total_steps

    @property
    def status(self) -> Status:  # type: ignore[override]
        return self.health.status

    def layout(self) -> Layout:
        return self._layout

    def state(self) -> Mapping[str, Floats]:
        return self._state

    def restore(self, state: Mapping[str, Floats], step: int) -> None:
        for name, array in self._state.items():
            array[:] = state[name]
        self.sampler.done = step
        for every, track in self._tracks.items():
            track.taken = max(0, step - self._equilibration) // every

    def first_look(self) -> tuple[int, int]:
        grain = max(map(self.plan.every, self.plan.estimators))
        return 100 * max(2, math.ceil(_FIRST_LOOK_TIME * self.plan.period_steps / grain)) * grain, grain

    def compile(self) -> None:
        if not self._compiled:
            return
        # Other threads could not be interrupted while they wait for the compiler.
        self._model.limit_threads(1)
        self.sampler.advance(np.empty(0, int), self._evaluation.snapshots)
        self._workspace(self._model).evaluate({every: track.slots for every, track in self._tracks.items()})
        if self._fit and self._model.capabilities.has_hessian:
            self._model.mean_hessian(self.sampler.state.positions[:1])
        self._model.limit_threads(self._threads)

    def close(self) -> None:
        self._evaluation.close()

    def _workspace(self, model: Model) -> Workspace:
        snapshots = empty_snapshots(self.plan.ring.beads, self._slots, self._setting.structure.coordinates)
        return Workspace(snapshots, functools.partial(self._evaluators, replace(self._setting, model=model)))

    def _evaluators(self, setting: Setting) -> dict[int, Evaluator]:
        reference, found = self._fit and self._fit.reference(setting), {}
        for every, track in self._tracks.items():
            names = [name for name in self.plan.estimators if self.plan.every(name) == every]
            estimators = {name: build_estimator(name, setting, reference) for name in names}
            found[every] = Evaluator(setting, estimators, track.size)
        return found

    def advance(self, limit: int, sink: Sink) -> None:
        done = self.done
        before = [] if self._compiled else [array.copy() for array in self.sampler.state]
        try:
            with np.errstate(all="ignore"):  # What overflows is caught below, with a better message.
                stop = min(limit, (done // self._piece + 1) * self._piece)
                if done < self._equilibration:
                    self._equilibrate(min(stop, self._equilibration))
                else:
                    self._produce(stop, sink)
        except PimdhmaError:
            if before:
                self.sampler.done = done
                for array, saved in zip(self.sampler.state, before, strict=True):
                    array[:] = saved
            raise

    def _step(self, slots: np.ndarray) -> None:
        self.sampler.advance(slots, self._evaluation.snapshots)
        if self.done % self._piece == 0 or self.done == self.plan.total_steps:
            self.health.check()

    def _equilibrate(self, stop: int) -> None:
        wanted = self._fit.next_step(self.done) if self._fit else None
        slots = np.full(min(stop, wanted or stop) - self.done, -1)
        if self.done + len(slots) == wanted:
            slots[-1] = 0
        self._step(slots)
        if self._fit and self.done == wanted:
            self.health.check_stable()
            self._fit.observe(make_batch(self._setting.structure, self._evaluation.snapshots, slice(1)), self.done)

    def _produce(self, stop: int, sink: Sink) -> None:
        self._model.limit_threads(self._sampling_threads)
        produced, span = self.done - self._equilibration, self._slots * self._every
        steps = np.arange(produced, min(stop - self._equilibration, (produced // span + 1) * span)) + 1
        self._step(np.where(steps % self._every == 0, (steps // self._every - 1) % self._slots, -1))
        if steps[-1] % span == 0:
            self._evaluate(sink, is_full=True)

    def flush(self, sink: Sink) -> None:
        self._evaluate(sink, is_full=False)
        self.health.check_stable()

    def _evaluate(self, sink: Sink, is_full: bool) -> None:
        """Unless the batch `is_full`, no sample is left waiting."""
        produced = self.done - self._equilibration
        new = {
            every: found for every, track in self._tracks.items() if (found := range(track.taken, produced // every))
        }
        if new:
            slots = {every: self._tracks[every].slots for every in new}
            self._pending.append((self._evaluation.evaluate(slots, is_full), new))
            for every, samples in new.items():
                self._tracks[every].taken = samples.stop
        while self._pending and (not is_full or self._pending[0][0].done()):
            batch, new = self._pending[0]
            for every, samples in new.items():
                first = samples.start % self._tracks[every].size
                for name, columns in batch.result()[every].items():
                    sink(name, self._to_store(name, columns, slice(first, first + len(samples))), samples.start)
            self._pending.popleft()  # Only now, so that a failed write is tried again before any checkpoint.

    def _to_store(self, name: str, columns: dict[str, Floats], new: slice) -> dict[str, Floats]:
        stored = {column: columns[column][new] for column in self._layout.tracks[name].columns}
        if not np.isfinite(list(stored.values())).all():
            raise self.health.blew_up()
        tail_energy, tail_virial = self._tail
        stored["energy"] = stored["energy"] + tail_energy
        if "pressure" in stored:
            pressure = stored["pressure"] - np.trace(tail_virial) / (3 * self._setting.structure.volume)
            stored["pressure"] = pressure / self.plan.settings.pressure_unit
        return stored
