"""Runs one state point into one file: from the start, or from where it stopped."""

import contextlib
import os
import time
from pathlib import Path

from threadpoolctl import threadpool_limits

from pimdhma.builders.system import build_system
from pimdhma.common.errors import InputError, RunError, Stopped, TrajectoryError
from pimdhma.common.messages import log
from pimdhma.deck.deck import Deck
from pimdhma.driver.archive import Archive
from pimdhma.driver.options import Job, Options
from pimdhma.driver.precision import Target
from pimdhma.driver.resume import continued_deck, nothing_left
from pimdhma.driver.set_up import SavedCalls, checked_forces
from pimdhma.driver.surrogate_point import surrogate_method, surrogate_plan
from pimdhma.forces.connect import started_pool
from pimdhma.methods.base import Method
from pimdhma.methods.choice import resolve
from pimdhma.methods.hmc.plan import HmcPlan
from pimdhma.methods.plan import Plan
from pimdhma.methods.start import build_model, start
from pimdhma.parallel.lock import exclusive
from pimdhma.report.describe import describe_plan
from pimdhma.sampling.layout import Status
from pimdhma.storage.layout import Header
from pimdhma.storage.reader import Output, open_output
from pimdhma.storage.skeleton import Contents
from pimdhma.storage.writer import Writer

_GAINED_NOTHING = ", but give it more time: it had only just started, and so made no progress"
_HOLE = (
    "This happened on the surrogate, which may have a hole (a region where its energy is falsely low). If the crystal "
    "should be stable at this state, run afresh with a larger surrogate.calls or another run.seed"
)


def is_finished(deck: Deck, path: Path) -> bool:
    """Raises InputError if the file is there but is not this deck's."""
    if not path.exists():
        return False
    with contextlib.ExitStack() as stack:
        try:
            output = stack.enter_context(open_output(path))
        except InputError as error:
            raise InputError(
                f"{error}. To run, choose another output with -o, or replace it with --overwrite"
            ) from None
        return nothing_left(continued_deck(deck, output), output)


def check_output(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"the output {path} is a folder; name a file, such as {path / 'result.h5'}")
    folder = Path(os.path.realpath(path)).parent if path.is_symlink() else path.parent
    if not folder.is_dir():
        raise InputError(f"the folder of the output, {folder}, does not exist; make it first")


def run_job(job: Job, options: Options) -> None:
    deck, path = job.deck, job.path
    check_output(path)
    if not options.overwrite and is_finished(deck, path):
        longer = "surrogate.calls or run.steps" if deck.has_surrogate else "run.steps"
        done = "has been sampled" if deck.has_surrogate else "is complete"
        log.info(f"{path} {done}. To extend it, {'tighten its target, or else ' * bool(deck.targets)}raise {longer}.")
        return
    path = Path(os.path.realpath(path)) if path.is_symlink() else path
    try:
        # BLAS would round differently with each number of threads, and the matrices here are small.
        with exclusive(path), threadpool_limits(1), contextlib.ExitStack() as stack:
            earlier = stack.enter_context(open_output(path)) if path.exists() and not options.overwrite else None
            if not (earlier and nothing_left(continued_deck(deck, earlier), earlier)):
                _start(job._replace(path=path), options, earlier, stack)
    except OSError as error:
        kind = InputError if isinstance(error, PermissionError) or "Read-only" in str(error) else RunError
        raise kind(f"cannot write {path}: {error.strerror or error}") from None


def _start(job: Job, options: Options, earlier: Output | None, stack: contextlib.ExitStack) -> None:
    given, path, stop, cores = job.deck, job.path, options.stop, options.usable_cores
    deck, pool, saved_calls, warnings = continued_deck(given, earlier) if earlier else given, None, None, []
    stored = earlier.surrogate if earlier else job.surrogate or {}
    with stop.at_once():
        system = build_system(deck, (earlier.structure, earlier.statics()) if earlier else None)
        plan = resolve(deck, system)
    if stored:
        with stop.at_once():
            plan = surrogate_plan(deck, stored, earlier)
    elif deck.external:
        try:
            pool = stack.enter_context(started_pool(deck, system.structure, stop, cores, options.workers))
        except Stopped as error:
            raise Stopped(f"{error}{_GAINED_NOTHING}") from None
        saved_calls = SavedCalls(job, pool, options.overwrite)
        plan = resolve(deck, saved_calls.set_up(deck, system, stop))
        warnings = checked_forces(plan, pool, earlier)
    plan = plan.continuing(earlier.checkpoint()[2]) if earlier else plan
    changed = earlier and (plan.deck.values != earlier.deck.values or not set(warnings) <= set(earlier.warnings))
    rewrite = not earlier or earlier.header.finished or changed
    plan.check_resources(path if rewrite else None)
    threads = (
        plan.default_threads(cores) if options.threads is None or plan.system.capabilities.costly else options.threads
    )
    log.info(describe_plan(plan, path, threads))
    for warning in plan.warnings():
        log.warning(f"Warning: {warning}")

    with stop.at_once():
        method: Method
        if stored and isinstance(plan, HmcPlan):
            method = surrogate_method(plan, stored, threads)
        else:
            method = start(plan, build_model(plan, threads, pool), threads)
        stack.callback(method.close)
    slot, header = 0, Header(0, 0, Status.RUNNING, 0, 0)
    if earlier:
        slot, header, state = earlier.checkpoint()
        method.restore(state, header.step)
        log.info(f"Resuming at step {header.step}.")
    set_up_calls = earlier.set_up_calls if earlier else pool.calls if pool else 0
    contents = Contents(plan, given, method.layout(), set_up_calls, warnings, stored)
    if earlier and not rewrite:
        writer = Writer(path, earlier.places(), slot, header)
    else:
        writer = Writer.create(path, contents, method.state(), header._replace(status=Status.RUNNING), earlier)
    with contextlib.closing(Archive(path, contents, method, writer)) as archive:
        with stop.at_once():
            method.compile()
        archive.restart_clock()
        try:
            _sample(plan, method, archive, options, saved_calls)
        except TrajectoryError as error:
            archive.mark(method.status)
            if stored:
                raise TrajectoryError(f"{error}. {_HOLE}") from None
            raise


def _sample(plan: Plan, method: Method, archive: Archive, options: Options, saved_calls: SavedCalls | None) -> None:
    target = Target(plan, method)
    options.progress(method.done, target.expected_end())
    has_advanced = False
    while method.done < method.last_step:
        if target.is_due():
            archive.save(Status.RUNNING)
            if (status := target.look(archive.path)) != Status.RUNNING:
                share = "the sampling's share of " * plan.deck.has_surrogate
                log.info(f"Reached {share}the target error at step {method.done}.")
                archive.mark(status)
                return archive.trim()
        archive.make_room()
        try:
            method.advance(target.next_step(method.done + 1), archive.write_samples)
            has_advanced = True
            if saved_calls:
                saved_calls.piece_is_done()
            if method.done < method.last_step:
                options.stop.check()
        except TrajectoryError:
            raise
        except (Stopped, RunError) as error:
            has_advanced |= bool(saved_calls and saved_calls.piece_was_cut_short())
            archive.save(Status.RUNNING)
            where = f"{archive.path} is saved at step {method.done} of {target.expected_end()}"
            cause = f"stopped by {options.stop.reason}" if options.stop.reason else error
            kind = Stopped if options.stop.reason else RunError
            mend = "run the same command again to go on"
            if options.stop.reason and not has_advanced:
                mend += _GAINED_NOTHING
            raise kind(f"{cause}. {where}; {mend}") from None
        options.progress(method.done, target.expected_end())
        if time.monotonic() - archive.saved_at >= plan.deck["run.checkpoint_interval"]:
            archive.save(Status.RUNNING)
    archive.save(Status.COMPLETE)
