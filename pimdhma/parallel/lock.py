"""One writer for each path. The kernel holds the lock, so a dead process cannot leave it behind."""

import contextlib
import errno
import fcntl
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from pimdhma.common.errors import InputError
from pimdhma.common.messages import log
from pimdhma.parallel.stopping import Stop


def companion(path: Path, suffix: str) -> Path:
    return path.with_name(f".{path.name}.{suffix}")


# A process loses its fcntl lock when it closes any descriptor of the file, so it must not open one twice.
_held: dict[str, object] = {}


def _try(take: Callable[[int, int], object], descriptor: int) -> bool | None:
    """Whether the lock was free; None if the file system has no locks of this kind."""
    try:
        take(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return False if error.errno in (errno.EAGAIN, errno.EACCES) else None
    return True


def _take_both(descriptor: int) -> tuple[bool | None, bool | None]:
    """`fcntl` locks reach across nodes on GPFS, and `flock` is what older versions of this program take."""
    by_fcntl = _try(fcntl.lockf, descriptor)
    by_flock = by_fcntl is not False and _try(fcntl.flock, descriptor)
    if by_fcntl and by_flock is False:
        # On NFS and macOS the two are one kind, so what stood in the way may be our own lock. Then one is enough.
        fcntl.lockf(descriptor, fcntl.LOCK_UN)
        by_flock = _try(fcntl.flock, descriptor)
        if by_flock:
            _try(fcntl.lockf, descriptor)
    return by_fcntl, by_flock


class InUse(InputError):
    """Another run holds the lock."""


@contextlib.contextmanager
def in_turn(path: Path, stop: Stop) -> Iterator[None]:
    """`exclusive`, once whoever holds the lock is done."""
    with contextlib.ExitStack() as stack:
        while True:
            with contextlib.suppress(InUse):
                stack.enter_context(exclusive(path))
                break
            stop.check()
            time.sleep(0.05)
        yield


@contextlib.contextmanager
def exclusive(path: Path) -> Iterator[None]:
    """Locks a file beside `path`: a lock on the file itself would shut out readers that use plain h5py."""
    lock, claim = companion(path, "lock"), object()
    in_use = InUse(f"{path} is in use by another run; wait for that one, or choose another name")
    if _held.setdefault(name := os.path.realpath(lock), claim) is not claim:
        raise in_use
    with contextlib.ExitStack() as stack:
        stack.callback(_held.pop, name)
        while True:
            file = stack.enter_context(open(lock, "ab"))
            taken = _take_both(file.fileno())
            if False in taken:
                raise in_use
            # The last holder may have removed the file between our opening and our locking it.
            with contextlib.suppress(FileNotFoundError):
                if os.path.samestat(os.fstat(file.fileno()), lock.stat()):
                    break
            file.close()
        if not any(taken):
            log.warning(f"This file system has no locks: never start two runs on {path}.")
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                os.unlink(name)
