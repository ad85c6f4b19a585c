"""Runs a deck, by the one route that a single point, a whole sweep and a task of a job array all take."""

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pimdhma.common.errors import InputError
from pimdhma.deck.deck import Deck
from pimdhma.deck.load import Sweep
from pimdhma.driver import study
from pimdhma.driver.added_terms import store_added_terms
from pimdhma.driver.ase_objects import with_fingerprint
from pimdhma.driver.job import run_job
from pimdhma.driver.options import Job, Options
from pimdhma.driver.set_up import remove_shared_set_up
from pimdhma.forces import objects


def run_deck(loaded: Deck | Sweep, output: Path, options: Options, task: int | None, calculator: Any) -> list[Path]:
    """Returns the files of the points that were asked for: all of them, or only that of a valid `task`."""
    tasks, jobs = [], [Job(loaded, output)] if isinstance(loaded, Deck) else []
    if isinstance(loaded, Sweep):
        with options.stop.at_once():
            tasks = study.list_tasks(loaded)
        jobs = study.seeded_jobs(loaded, tasks, output)
    chosen = jobs if task is None else [jobs[task]]
    has_surrogate = jobs[0].deck.has_surrogate
    # There is only one of a calculator object, so that points which call it go one after another.
    in_workers = bool(tasks) and task is None and (calculator is None or has_surrogate)
    if len(options.workers) > 1 and not in_workers and chosen[0].deck.kind not in ("ase", "lammps"):
        raise InputError(
            '--mpi shares out the points of a sweep, or the force calls of kind = "ase" or "lammps"; use --threads for '
            "this deck"
        )
    for_workers = len(options.workers) > 1 or any((job.deck["model.workers"] or 1) > 1 for job in chosen)

    with options.stop.at_once():
        amended = store_added_terms(chosen, options.overwrite)

    def sample(points: Sequence[Job]) -> None:
        if in_workers:
            return study.run_in_workers(points, tasks, options)
        for job in points:
            if job.path in amended:
                continue
            if calculator is not None and not has_surrogate:
                options.stop.check()
                job = with_fingerprint(job, calculator, options.overwrite)
            run_job(job, options)

    with contextlib.ExitStack() as stack:
        if calculator is not None:
            stack.enter_context(objects.lending(calculator, for_workers))
        if not has_surrogate:
            sample(chosen)
        else:
            from pimdhma.driver.surrogate_run import SurrogateRun  # Only now, since its fit loads numba.

            if calculator is not None:  # A budget has no calls to spare for a fingerprint.
                jobs = [job._replace(deck=job.deck.updated({objects.FINGERPRINT: []})) for job in jobs]
            surrogate_run = SurrogateRun(jobs, options, stack)
            # Or a point that was taken from a sweep would spend the rest of the budget, just for gaining a term.
            if len(amended) < len(chosen) or surrogate_run.is_under_way:
                surrogate_run.run(jobs if task is None else [jobs[task]], sample)
    if tasks and task is None:
        remove_shared_set_up(output)
    return [job.path for job in chosen]
