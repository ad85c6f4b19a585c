"""A deck with a surrogate: the fit that its points share, their sampling, and then their correction.

Its journal holds what no output has yet. It goes when the deck is finished, and is made again from the outputs.
"""

import contextlib
import secrets
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from pimdhma.common.errors import InputError, TrajectoryError
from pimdhma.common.messages import log, plural
from pimdhma.driver.budget import least_for_correction, shared_plans
from pimdhma.driver.job import check_output, is_finished
from pimdhma.driver.ledger import Ledger, TrueForces
from pimdhma.driver.options import Job, Options
from pimdhma.driver.set_up import forces_identity
from pimdhma.driver.study import SweepFailed
from pimdhma.driver.surrogate_correction import Corrections
from pimdhma.driver.surrogate_fit import fit, state_digest
from pimdhma.parallel.lock import companion, exclusive, in_turn
from pimdhma.sampling.layout import Status
from pimdhma.storage import surrogate_records as records
from pimdhma.storage.journal import Journal, as_text
from pimdhma.storage.reader import open_output


@contextlib.contextmanager
def _given_up(paths: Sequence[Path]) -> Iterator[None]:
    """Removes these files, unless what follows ends in bad input, which must cost nothing."""
    aside = {path: path.replace(companion(path, "replaced")) for path in paths if path.exists()}
    try:
        yield
    except InputError:
        for path in list(aside):
            aside.pop(path).replace(path)
        raise
    finally:
        for path in aside.values():
            path.unlink()


class SurrogateRun:
    def __init__(self, jobs: Sequence[Job], options: Options, stack: contextlib.ExitStack) -> None:
        """`jobs` are all the points of the deck."""
        first, self._options = jobs[0], options
        self._folder, self._deck = first.sweep_folder, first.deck
        self._jobs = {self._name(job): job for job in sorted(jobs, key=lambda job: job.path.name)}
        with options.stop.at_once():
            self._plans = dict(zip(self._jobs, shared_plans([job.deck for job in self._jobs.values()]), strict=True))
        self._structure = next(iter(self._plans.values())).system.structure
        beside, stem = first.path.with_name, first.path.name.removesuffix(".h5")
        self._path = self._folder / "surrogate.calls" if self._folder else beside(f"{stem}.calls")
        jobs_folder = self._folder / "jobs" if self._folder else beside(f"{stem}-jobs")
        self._forces = TrueForces(first.deck, self._structure, jobs_folder, options, stack)

    @property
    def is_under_way(self) -> bool:
        return self._path.exists()

    def _name(self, job: Job) -> str:
        """A lone output may have been renamed, or taken from a sweep."""
        if job.sweep_folder:
            return job.path.stem
        with contextlib.suppress(InputError), open_output(job.path) as output:  # A bad output is reported later.
            for name in () if self._options.overwrite else records.batches(output.surrogate, records.START):
                return name.partition(" ")[2]
        return "point"

    @contextlib.contextmanager
    def _ledger(self, afresh: Sequence[Job] = ()) -> Iterator[Ledger]:
        """The tasks of a job array take turns. Any other second run is a mistake. `afresh` are outputs to give up."""
        if 0 < len(afresh) < len(self._jobs):
            raise InputError(
                "--overwrite with --task would give up the fit that the other tasks share; use another folder"
            )
        lock = in_turn(self._path, self._options.stop) if self._folder else exclusive(self._path)
        with lock, threadpool_limits(1), _given_up([self._path, *(job.path for job in afresh)] if afresh else []):
            journal = Journal(self._path)
            if records.MODEL not in journal and not afresh:
                self._restore(journal)
            yield Ledger(journal, self._forces, self._deck["surrogate.calls"])

    def _restore(self, journal: Journal) -> None:
        """From the deck's own outputs, and any others in a sweep's folder that share their fit."""
        own = [job.path for job in self._jobs.values() if job.path.exists()]
        found: dict[str, records.Record] = {}
        others = sorted(set(self._folder.glob("*.h5")) - set(own)) if self._folder else []
        for path in own + others if own or not journal else ():
            with open_output(path) as output:
                stored = output.surrogate
            if stored and (not found or records.fit_of(stored) == records.fit_of(found)):
                found |= stored
            elif path in own:
                raise InputError(
                    f"{path} uses a different surrogate from the sweep's other points; move it away, or use --overwrite"
                )
        # The model comes last, since it is the sign that all is there.
        for name in sorted(found, key=lambda name: name == records.MODEL):
            journal.put(name, found[name])

    def _deck_record(self, ledger: Ledger) -> records.Record:
        """What the calls are for. Refuses those of another crystal or of other forces."""
        journal, identity = ledger.journal, forces_identity(next(iter(self._plans.values())).deck, self._deck.point)
        is_ours = records.DECK in journal and records.text_of(journal[records.DECK]["identity"]) == identity
        if not (ledger.has_answers or (is_ours and self._forces.folders)):  # Nothing is at stake, and no job is out.
            journal.remove()
        if not journal:
            seed = next(iter(self._jobs.values())).deck["run.seed"]
            about = {"identity": as_text(identity), "cell": self._structure.cell, "began": np.array(time.time_ns())}
            journal.put(records.DECK, about | {"seed": np.array(secrets.randbits(53) if seed is None else seed)})
        # An output has the last word on its own state, and has been asked.
        starts = {
            name: journal.get(records.start_name(name)) for name, job in self._jobs.items() if not job.path.exists()
        }
        states = {name: records.text_of(start["state"]) for name, start in starts.items() if start}
        is_other_state = any(state != state_digest(self._plans[name]) for name, state in states.items())
        if is_other_state or records.text_of(journal[records.DECK]["identity"]) != identity:
            raise InputError(
                f"{self._path} holds true force calls for another {'state' if is_other_state else '[model]'}. Restore "
                "the deck, choose another output with -o, or give those calls up with --overwrite"
            )
        return journal[records.DECK]

    def _trained(self, chosen: Sequence[Job]) -> list[Job]:
        """These jobs, each with what its point needs of the fit."""
        for job in chosen:
            check_output(job.path)
            if not self._options.overwrite:
                is_finished(job.deck, job.path)  # No call is spent on a deck that its outputs refuse.
        with self._ledger(afresh=chosen if self._options.overwrite else ()) as ledger:
            journal = ledger.journal
            about = self._deck_record(ledger)
            names = [records.start_name(name) for name in self._jobs]
            if records.MODEL in journal:
                self._check_room(ledger)
            if not all(name in journal for name in (records.MODEL, *names)):
                structure = self._structure
                if not np.array_equal(structure.cell, about["cell"]):  # A sweep over the density has gained a point.
                    structure = structure.deformed(np.linalg.inv(structure.cell) @ about["cell"])
                try:
                    fit(ledger, self._plans, structure, int(about["seed"]))
                except InputError as error:
                    if self._forces.folders and ledger.has_answers:
                        raise InputError(
                            f"{error}. The results are kept in {self._path} as they were first read. If you correct "
                            "those in the folders, have them read again by one run with --overwrite --set "
                            f"run.seed={int(about['seed'])}"
                        ) from None
                    # Forces that fail the first checks are to be mended, and must not be judged by these answers again.
                    if len(records.batches(journal, records.TRAINING)) == 1 and not self._forces.folders:
                        journal.remove()
                    raise
        shared = {
            name: journal[name] for name in (records.DECK, records.MODEL, *records.batches(journal, records.TRAINING))
        }
        found = []
        for job in chosen:
            start = records.start_name(self._name(job))
            is_seeded = "run.seed" in job.deck or job.path.exists()
            deck = job.deck if is_seeded else job.deck.updated({"run.seed": int(about["seed"])})
            found.append(job._replace(deck=deck, surrogate=shared | {start: journal[start]}))
        return found

    def _check_room(self, ledger: Ledger) -> None:
        """For the points that have been added to a sweep."""
        new = [plan for name, plan in self._plans.items() if records.start_name(name) not in ledger.journal]
        if new and (least := ledger.promised + sum(map(least_for_correction, new))) > ledger.budget:
            raise InputError(
                f"surrogate.calls = {ledger.budget} is too few: {ledger.promised} are spent, so that with "
                f"{plural(len(new), 'new point')} it must be at least {least}"
            )

    def _has_ended(self, name: str, journal: Journal) -> bool:
        """Whether this point's sampling has failed, or cannot begin."""
        path = self._jobs[name].path
        if not path.exists():
            return bool(records.text_of(journal[records.start_name(name)]["fault"]))
        with open_output(path) as output:
            return output.header.status in (Status.BLEW_UP, Status.LEFT_SITE)

    def run(self, chosen: Sequence[Job], sample: Callable[[Sequence[Job]], None]) -> None:
        """`sample` runs points on the surrogate. The task that finds them all sampled spends the rest of the budget."""
        chosen, failure = self._trained(chosen), None
        try:
            sample(chosen)
        except SweepFailed as error:
            failure = error
        with self._ledger() as ledger:
            corrections = Corrections(ledger, self._jobs | {self._name(job): job for job in chosen}, self._plans)
            sampled = [name for name, job in self._jobs.items() if is_finished(job.deck, job.path)]
            is_whole = len(chosen) == len(self._jobs) or all(
                name in sampled or self._has_ended(name, ledger.journal) for name in self._jobs
            )
            corrections.pilot([name for name in sampled if is_whole or name in map(self._name, chosen)])
            if is_whole:
                corrections.finish(sampled)
                log.info(f"Made {ledger.spent} of the {ledger.budget} true force calls.")
                if len(sampled) == len(self._jobs) and not corrections.failures:
                    ledger.journal.remove()
        if failure:
            raise failure
        if corrections.failures:
            raise TrajectoryError(
                "\n".join(f"{self._jobs[name].path}: {why}" for name, why in corrections.failures.items())
            )
