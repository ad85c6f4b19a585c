"""Runs one state point into one file: from the start, or from where it stopped."""

import contextlib
import functools
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from threadpoolctl import threadpool_limits

from pimdhma.builders.system import build_system, probe_system
from pimdhma.common.errors import InputError, RunError, Stopped, TrajectoryError
from pimdhma.common.messages import log
from pimdhma.deck.deck import Deck
from pimdhma.deck.key import STAGING
from pimdhma.driver.archive import Archive
from pimdhma.driver.precision import Target
from pimdhma.driver.resume import continued_deck, nothing_left
from pimdhma.forces.connect import connect
from pimdhma.forces.pool import ForcePool
from pimdhma.methods.base import Method
from pimdhma.methods.choice import resolve
from pimdhma.methods.plan import Plan
from pimdhma.methods.start import build_model, start
from pimdhma.parallel import machine
from pimdhma.parallel.lock import exclusive
from pimdhma.parallel.stopping import Stop
from pimdhma.parallel.worker import Worker
from pimdhma.report.describe import describe_plan
from pimdhma.sampling.layout import Status
from pimdhma.storage.layout import NO_STRESS, Header
from pimdhma.storage.reader import Output, open_output
from pimdhma.storage.skeleton import Contents
from pimdhma.storage.writer import Writer
from pimdhma.system.system import System

_SAME_ENERGY = 1e-4  # eV for each atom; another build of a program may round a little differently


@dataclass(frozen=True)
class Options:
    stop: Stop = field(default_factory=Stop)
    threads: int | None = None  # exactly this many; else as many of `cores` as pay
    cores: int | None = None
    overwrite: bool = False
    workers: Sequence[Worker] = ()  # for calculators, in place of local processes
    progress: Callable[[int, int], None] = lambda done, total: None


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


def run_job(deck: Deck, path: Path, options: Options) -> None:
    if path.is_dir():
        raise InputError(f"the output {path} is a folder; name a file, such as {path / 'result.h5'}")
    if not options.overwrite and is_finished(deck, path):
        log.info(
            f"{path} is complete. To extend it, {'tighten its target, or else ' * bool(deck.targets)}raise run.steps."
        )
        return
    path = Path(os.path.realpath(path)) if path.is_symlink() else path
    if not path.parent.is_dir():
        raise InputError(f"the folder of the output, {path.parent}, does not exist; make it first")
    try:
        # BLAS would round differently with each number of threads, and the matrices here are small.
        with exclusive(path), threadpool_limits(1), contextlib.ExitStack() as stack:
            earlier = stack.enter_context(open_output(path)) if path.exists() and not options.overwrite else None
            if not (earlier and nothing_left(continued_deck(deck, earlier), earlier)):
                _start(deck, path, options, earlier, stack)
    except OSError as error:
        kind = InputError if isinstance(error, PermissionError) or "Read-only" in str(error) else RunError
        raise kind(f"cannot write {path}: {error.strerror or error}") from None


def probed(deck: Deck, system: System, pool: ForcePool) -> System:
    return probe_system(deck, system, lambda structure: functools.partial(pool.evaluate, structure))


def _checked_forces(plan: Plan, pool: ForcePool, earlier: Output | None) -> list[str]:
    """Refuses forces that have changed. Returns the warnings of their proof, at this start or an earlier one."""
    found = {warning.partition(":")[0]: warning for warning in [*pool.warnings, *(earlier.warnings if earlier else ())]}
    if earlier and plan.deck["model.verify"]:
        before, atoms = float(earlier.statics().energy), earlier.atoms
        if abs(pool.site_energy - before) > _SAME_ENERGY * atoms + 1e-6 * abs(before) + 10 * pool.energy_noise:
            raise InputError(
                f"{earlier.path} began with other forces: the static energy was {before / atoms:.6f} eV for each atom, "
                f"and is now {pool.site_energy / atoms:.6f}. Restore the potential, or choose another output with -o"
            )
    if plan.has_pressure and not pool.has_stress:
        if plan.deck.method != STAGING:
            raise InputError("this run began with a stress, and the forces now come without one; switch it on again")
        # Its E and C_V do not rest on the stress.
        found[NO_STRESS] = (
            f"{NO_STRESS}: a part of this run had no stress, so it has no pressure. Mend: run afresh with one."
        )
    return list(found.values())


def _start(given: Deck, path: Path, options: Options, earlier: Output | None, stack: contextlib.ExitStack) -> None:
    deck, stop, pool = continued_deck(given, earlier) if earlier else given, options.stop, None
    cores = options.threads or options.cores or machine.available_cores()
    with stop.at_once():
        system = build_system(deck, (earlier.structure, earlier.statics()) if earlier else None)
        plan = resolve(deck, system)
    if deck.external:
        pool = stack.enter_context(connect(deck, system.structure, stop, cores, options.workers))
        if system.statics is None:
            log.info("Finding the force constants of the static lattice.")
            plan = resolve(deck, probed(deck, system, pool))
    warnings = _checked_forces(plan, pool, earlier) if pool else []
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
        method = stack.enter_context(contextlib.closing(start(plan, build_model(plan, threads, pool), threads)))
    slot, header = 0, Header(0, 0, Status.RUNNING, 0, 0)
    if earlier:
        slot, header, state = earlier.checkpoint()
        method.restore(state, header.step)
        log.info(f"Resuming at step {header.step}.")
    set_up_calls = earlier.set_up_calls if earlier else pool.calls if pool else 0
    contents = Contents(plan, given, method.layout(), set_up_calls, warnings)
    if earlier and not rewrite:
        writer = Writer(path, earlier.places(), slot, header)
    else:
        writer = Writer.create(path, contents, method.state(), header._replace(status=Status.RUNNING), earlier)
    with contextlib.closing(Archive(path, contents, method, writer)) as archive:
        with stop.at_once():
            method.compile()
        archive.restart_clock()
        try:
            _sample(plan, method, archive, options)
        except TrajectoryError:
            archive.mark(method.status)
            raise


def _sample(plan: Plan, method: Method, archive: Archive, options: Options) -> None:
    target = Target(plan, method)
    options.progress(method.done, target.expected_end())
    has_advanced = False
    while method.done < method.last_step:
        if target.is_due():
            archive.save(Status.RUNNING)
            if (status := target.look(archive.path)) != Status.RUNNING:
                outcome = "Reached" if status == Status.REACHED_TARGET else "Stopped short of"
                log.info(f"{outcome} the target error at step {method.done}.")
                archive.mark(status)
                return archive.trim()
        archive.make_room()
        try:
            method.advance(target.next_step(method.done + 1), archive.write_samples)
            has_advanced = True
            if method.done < method.last_step:
                options.stop.check()
        except TrajectoryError:
            raise
        except (Stopped, RunError) as error:
            archive.save(Status.RUNNING)
            where = f"{archive.path} is saved at step {method.done} of {target.expected_end()}"
            cause = f"stopped by {options.stop.reason}" if options.stop.reason else error
            kind = Stopped if options.stop.reason else RunError
            mend = "run the same command again to go on"
            if options.stop.reason and not has_advanced:
                mend += ", but give it more time: it finished none of its pieces of work, and so gained nothing"
            raise kind(f"{cause}. {where}; {mend}") from None
        options.progress(method.done, target.expected_end())
        if time.monotonic() - archive.saved_at >= plan.deck["run.checkpoint_interval"]:
            archive.save(Status.RUNNING)
    archive.save(Status.COMPLETE)
