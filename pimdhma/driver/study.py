"""Runs the points of a sweep, each in a worker process and into a file of its own."""

import contextlib
import logging
import os
import secrets
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from pimdhma.builders.system import build_system
from pimdhma.common.errors import InputError, PimdhmaError, RunError, Stopped
from pimdhma.common.messages import log, plural, said_once
from pimdhma.deck.load import Sweep
from pimdhma.deck.sweep import Point, model_of
from pimdhma.driver.job import is_finished, run_job
from pimdhma.driver.options import Job, Options
from pimdhma.forces.sockets import has_own_socket
from pimdhma.methods.choice import resolve
from pimdhma.methods.plan import Plan
from pimdhma.parallel import machine
from pimdhma.parallel.stopping import Stop
from pimdhma.parallel.worker import LocalWorker, Worker, wait
from pimdhma.report.progress import PlainProgress
from pimdhma.system.system import System

SEED_FILE = "seed.txt"


@dataclass(frozen=True)
class Task:
    point: Point
    plan: Plan | None  # None if the point cannot be set up
    fault: str = ""

    @property
    def cost(self) -> float:
        if self.plan is None:
            return 0
        deck, system = self.plan.deck, self.plan.system
        # Undecided beads will grow as 1/T.
        beads = self.plan.beads or 1 / deck["state.temperature"]
        return self.plan.total_steps * beads * (system.pairs + 20 * system.structure.coordinates)


def list_tasks(sweep: Sweep) -> list[Task]:
    """Longest first. The order depends on the deck alone, so that it can number a job array."""
    tasks: list[Task] = []
    systems: dict[str, System] = {}
    for point in sweep.points:
        if point.replica > 1:
            tasks.append(replace(tasks[-1], point=point))
            continue
        try:
            if (model := model_of(point.deck)) not in systems:
                systems[model] = build_system(point.deck)
            tasks.append(Task(point, resolve(point.deck, systems[model])))
        except InputError as error:
            tasks.append(Task(point, None, str(error)))
    if all(task.plan is None for task in tasks):
        raise InputError(*dict.fromkeys(task.fault for task in tasks))
    return sorted(tasks, key=lambda task: -task.cost)


def _seed(sweep: Sweep, folder: Path) -> int:
    """The deck's seed, or else the one that the first start in this folder drew."""
    if sweep.seed is not None:
        return sweep.seed
    path = folder / SEED_FILE
    if not path.exists():
        draft = folder / f".{SEED_FILE}.{secrets.token_hex(8)}"
        draft.write_text(f"{secrets.randbits(53)}\n")
        with contextlib.suppress(FileExistsError):  # Linking is atomic, so that all tasks of an array agree.
            os.link(draft, path)
        draft.unlink()
    try:
        return int(path.read_text())
    except ValueError:
        raise InputError(f"{path} must hold the sweep's seed; restore it, or set run.seed") from None


def seeded_jobs(sweep: Sweep, tasks: Sequence[Task], folder: Path) -> list[Job]:
    """Makes the folder."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        seed = _seed(sweep, folder)
    except OSError as error:
        raise InputError(f"cannot use {folder} as the folder of a sweep: {error.strerror}") from None
    log.info(f"Sweep into {folder}, with seed {seed}.")
    return [Job(task.point.seeded(seed), folder / task.point.file_name, folder) for task in tasks]


def _run_point(job: Job, cores: int, overwrite: bool) -> None:
    """In a worker. Its lines carry the point's name."""
    handler = logging.StreamHandler()
    handler.addFilter(lambda record: record.getMessage().startswith(("Compiling", "step")))
    handler.setFormatter(logging.Formatter(f"{job.path.stem}: %(message)s"))
    log.handlers, log.level = [handler], logging.INFO
    with Stop().listening() as stop:
        run_job(job, Options(stop, cores=cores, overwrite=overwrite, progress=PlainProgress(first=60)))


class SweepFailed(RunError):
    """Some points failed. `finished` are the files of the others."""

    def __init__(self, message: str, finished: list[Path]) -> None:
        super().__init__(message)
        self.finished = finished


def run_in_workers(jobs: Sequence[Job], tasks: Sequence[Task], options: Options) -> None:
    """All the points of a sweep."""
    waiting, finished, refusals = [], [], []
    for job in jobs:
        try:
            if not options.overwrite and is_finished(job.deck, job.path):
                finished.append(job.path)
            else:
                waiting.append(job)
        except InputError as error:
            refusals.append(str(error))
    if refusals:
        raise InputError(refusals[0] + (f"\n{len(refusals) - 1} more points are refused too" if refusals[1:] else ""))
    with contextlib.ExitStack() as stack:
        cores, workers = options.usable_cores, list(options.workers)
        has_surrogate = jobs[0].deck.has_surrogate  # Then no point makes a true force call.
        if waiting and not workers:
            count = max(1, min(len(waiting), cores // (1 if has_surrogate else waiting[0].deck["model.workers"] or 1)))
            largest = max(task.plan.memory_bytes() for task in tasks if task.plan)
            count = max(1, min(count, int(machine.available_memory() // largest)))
            cores = max(1, cores // count)
            workers = [stack.enter_context(contextlib.closing(LocalWorker(cores))) for _ in range(count)]
        if not has_surrogate and any(job.deck.kind == "socket" and not has_own_socket(job.deck) for job in waiting):
            workers = workers[:1]
        log.info(
            f"{plural(len(tasks), 'point')}: {len(finished)} complete, {len(waiting)} to run, {len(workers)} at a time."
        )
        failures, stopped = _dispatch(waiting, workers, cores, options, finished, len(tasks))
    lines = said_once([(path.name, str(error)) for path, error in failures], len(tasks))
    summary = "".join(f"\n  {line}" for line in lines)
    if stopped:
        raise Stopped(
            f"stopped with {len(finished)} of {len(tasks)} points complete; run the same command again to go on"
            + (f". These failed:{summary}" if failures else "")
        )
    if failures:
        raise SweepFailed(f"{len(failures)} of {len(tasks)} points failed:{summary}", finished)


def _dispatch(
    waiting: list[Job],
    workers: Sequence[Worker],
    cores: int,
    options: Options,
    finished: list[Path],
    total: int,
) -> tuple[list[tuple[Path, PimdhmaError]], bool]:
    """Adds to `finished`. Returns the failures, and whether a stop left work undone."""
    idle, failures, stopping = list(reversed(workers)), [], False
    busy: dict[Worker, Path] = {}
    while busy or (waiting and not stopping):
        while idle and waiting and not stopping:
            worker, job = idle.pop(), waiting.pop(0)
            deck, path = job.deck, job.path
            log.info(f"{path.stem}: started")
            job = Job(
                replace(deck, folder=deck.folder.absolute()), path.absolute(), path.parent.absolute(), job.surrogate
            )
            worker.submit(_run_point, job, cores, options.overwrite)
            busy[worker] = path
        wait(list(busy), patient=True)
        stop_now = bool(options.stop.reason)
        for worker in [worker for worker in busy if worker.ready()]:
            path = busy.pop(worker)
            idle.append(worker)
            try:
                worker.result()
                finished.append(path)
                log.info(f"{path.stem}: complete ({len(finished)} of {total})")
            except Stopped:
                stop_now = True
            except PimdhmaError as error:
                failures.append((path, error))
                log.info(f"{path.stem}: failed")
        if stop_now and not stopping:
            stopping = True
            for worker in busy:
                worker.interrupt()
    return failures, len(finished) + len(failures) < total
