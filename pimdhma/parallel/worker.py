"""A process that runs one function call at a time. It may crash or be killed without harm to its parent."""

import contextlib
import multiprocessing.connection
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol

from pimdhma.common.errors import PimdhmaError, RunError
from pimdhma.parallel.children import GRACE_SECONDS, child_environment, end_group
from pimdhma.parallel.stopping import SIGNALS


class Scratch(NamedTuple):
    """A worker's own folder. A `LocalWorker` that sees one as a result removes it when the process ends."""

    folder: Path


class Pending(Protocol):
    def ready(self) -> bool: ...

    def fileno(self) -> int:
        """What to wait on, or -1 if it must be polled."""
        ...


class Worker(Pending, Protocol):
    def submit(self, function: Callable[..., Any], *args: Any) -> None: ...

    def result(self) -> Any:
        """The value of the call, or its error raised."""

    def interrupt(self) -> None:
        """Ask the call to stop soon."""

    def close(self) -> None: ...


def wait(pending: Sequence[Pending], patient: bool = False) -> None:
    """Sleep until one may be ready, and for a moment at most. A `patient` caller is polled for less often."""
    waitable = [each.fileno() for each in pending if each.fileno() >= 0]
    multiprocessing.connection.wait(waitable, 0.1 if patient or len(waitable) == len(pending) else 0.0005)


class LocalWorker:
    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._busy = False
        self._scratch: list[Scratch] = []
        self._start()

    def _start(self) -> None:
        self._connection, theirs = multiprocessing.connection.Pipe()
        # Until it can handle the signals, the child must not die of one that was sent to the whole job.
        code = (
            f"import signal, sys; signal.pthread_sigmask(signal.SIG_BLOCK, {list(map(int, SIGNALS))}); "
            f"sys.path[:] = {[os.path.abspath(entry) for entry in sys.path]!r}; "
            f"from pimdhma.parallel.worker import serve; serve({theirs.fileno()}, {os.getpid()})"
        )
        self._process = subprocess.Popen(
            [sys.executable, "-c", code],
            stdin=subprocess.DEVNULL,
            stdout=2,  # Standard output is for results alone.
            pass_fds=[theirs.fileno()],
            env=child_environment(self._threads),
        )
        theirs.close()

    def submit(self, function: Callable[..., Any], *args: Any) -> None:
        if self._process.poll() is not None:
            self.close()
            self._start()
        self._busy = True
        with contextlib.suppress(OSError):  # A death shows in `result`.
            self._connection.send((function, args))

    def ready(self) -> bool:
        return self._connection.poll()

    def fileno(self) -> int:
        return self._connection.fileno()

    def result(self) -> Any:
        self._busy = False
        try:
            outcome = self._connection.recv()
        except (EOFError, OSError):
            status = self._process.wait()
            how = f"was killed by {signal.Signals(-status).name}" if status < 0 else f"exited with status {status}"
            raise RunError(f"a worker process {how}") from None
        if isinstance(outcome, PimdhmaError):
            raise outcome
        if isinstance(outcome, Scratch):
            self._scratch.append(outcome)
        return outcome

    def interrupt(self) -> None:
        self._process.send_signal(signal.SIGTERM)

    def close(self, grace: float = 2) -> None:
        """An idle process gets so many seconds to end by itself."""
        self._connection.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(0 if self._busy else grace)
        self._process.kill()
        self._process.wait()
        if self._scratch:
            end_group(self._process.pid)
        _remove(self._scratch)


def _remove(scratch: list[Scratch]) -> None:
    while scratch:
        shutil.rmtree(scratch.pop().folder, ignore_errors=True)


# The rest runs in the worker.
_own_scratch: list[Scratch] = []


def isolate(parent: Path | None) -> Scratch:
    """Prepare to run other people's code: a folder in `parent`, and a process group, which both end with the worker."""
    # The parent decides when to stop. Programs started from here get the default handling back.
    for number in SIGNALS:
        signal.signal(number, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, SIGNALS)
    if os.getpgrp() != os.getpid():
        os.setsid()
    _own_scratch.append(Scratch(Path(tempfile.mkdtemp(prefix="pimdhma-", dir=parent))))
    return _own_scratch[-1]


def _die_with(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    if _own_scratch:  # Nobody else is left to clear up.
        os.killpg(0, signal.SIGTERM)
        time.sleep(GRACE_SECONDS)
        _remove(_own_scratch)
        os.killpg(0, signal.SIGKILL)
    os._exit(1)


def serve(descriptor: int, parent: int) -> None:
    """The child's main loop. The signals stay blocked, so one that comes early waits for a call that wants it."""
    watcher = threading.Thread(target=_die_with, args=[parent], daemon=True)
    watcher.start()
    os.set_inheritable(descriptor, False)  # Or a program started from here would hide our death from the parent.
    connection = multiprocessing.connection.Connection(descriptor)
    with contextlib.suppress(EOFError, BrokenPipeError, ConnectionResetError):
        while True:
            function, args = connection.recv()
            try:
                outcome = function(*args)
            except PimdhmaError as error:
                outcome = error
            except Exception as error:
                traceback.print_exc()
                outcome = RunError(f"{type(error).__name__}: {error}")
            connection.send(outcome)
    if _own_scratch:
        time.sleep(0.02)  # A killed parent's pipe closes a moment before its children are orphans.
        if os.getppid() != parent:
            watcher.join()
