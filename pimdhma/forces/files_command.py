"""Runs `model.command` in the folders of jobs, a few at a time."""

import contextlib
import errno
import fcntl
import subprocess
import time
from collections import deque
from collections.abc import Generator, Sequence
from typing import NamedTuple

from pimdhma.common.errors import RunError
from pimdhma.deck.deck import Deck
from pimdhma.forces.batches import Answer, Call
from pimdhma.forces.files_jobs import JobFolders
from pimdhma.parallel import machine
from pimdhma.parallel.children import child_environment, end_group
from pimdhma.parallel.stopping import Stop

LOG = "command.log"
_MOST_FAILURES_IN_A_ROW = 4  # Then the command or the template is at fault, and further jobs would be wasted.


class _Running(NamedTuple):
    call: Call
    process: subprocess.Popen[bytes]
    deadline: float


def run_jobs(
    deck: Deck, jobs: JobFolders, calls: Sequence[Call], stop: Stop
) -> Generator[tuple[Call, Answer | str], None, None]:
    """Runs each job once at most, and yields its answer or the reason why it has none."""
    queue, running, failures = deque(calls), list[_Running](), 0
    try:
        while running or (queue and failures < _MOST_FAILURES_IN_A_ROW):
            for job in list(running):
                if (status := job.process.poll()) is not None or time.monotonic() > job.deadline:
                    running.remove(job)
                    _end(job.process)
                    outcome = _outcome(jobs, job.call, status)
                    failures = 0 if isinstance(outcome, Answer) else failures + 1
                    yield job.call, outcome
            if running or queue:
                stop.check()
            if queue and len(running) < deck["model.workers"] and failures < _MOST_FAILURES_IN_A_ROW:
                call = queue.popleft()
                started = _start(deck, jobs, call)
                if isinstance(started, Answer):
                    yield call, started
                elif started:
                    running.append(started)
                else:
                    queue.append(call)
            time.sleep(0.01)
    finally:
        for job in running:
            _end(job.process)


def _start(deck: Deck, jobs: JobFolders, call: Call) -> _Running | Answer | None:
    """A job can outlive a run that was killed. Returns None while it does, and its answer if it left one."""
    folder, threads = jobs.folder(call), max(1, machine.available_cores() // deck["model.workers"])
    try:
        with open(folder / LOG, "ab") as log:
            try:
                fcntl.flock(log, fcntl.LOCK_EX | fcntl.LOCK_NB)  # The job inherits it, and holds it until it ends.
            except OSError as error:
                if error.errno in (errno.EAGAIN, errno.EACCES):  # Any other: the file system has no locks.
                    return None
            if isinstance(answer := jobs.read(call), Answer):
                return answer
            for path in jobs.results(call):
                path.replace(path.with_name(path.name + ".rejected"))
            log.truncate(0)
            process = subprocess.Popen(
                deck["model.command"],
                shell=True,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                pass_fds=[log.fileno()],
                env=child_environment(threads),
                start_new_session=True,
            )
    except OSError as error:
        raise RunError(f"cannot run model.command in {folder}: {error.strerror}") from None
    return _Running(call, process, time.monotonic() + (deck["model.timeout"] or float("inf")))


def _end(process: subprocess.Popen[bytes]) -> None:
    end_group(process.pid)
    process.wait()


def _outcome(jobs: JobFolders, call: Call, status: int | None) -> Answer | str:
    """`status` is None for a job that ran out of time."""
    found = jobs.read(call) or f"there is no {jobs.result_file}"
    if isinstance(found, Answer) or (status == 0 and jobs.results(call)):
        return found
    said = ""
    with contextlib.suppress(OSError, IndexError):
        said = (jobs.folder(call) / LOG).read_text(errors="replace").strip().splitlines()[-1].strip()[:200]
    ending = "ran longer than model.timeout" if status is None else f"exited with status {status}"
    return f"model.command {ending}" + f' ("{said}", in {LOG})' * bool(said) + f", and {found}"
