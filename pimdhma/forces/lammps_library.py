"""What the LAMMPS package needs around it, however it is driven."""

import contextlib
import ctypes
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from pimdhma.deck.lammps_commands import potential_folders

_POTENTIALS = "LAMMPS_POTENTIALS"
_M_PERTURB = -6


def load_mpi_library() -> None:
    """The LAMMPS wheel does not find the MPI wheel's library by itself."""
    for name in ("libmpi.so.12", "libmpi.12.dylib"):
        with contextlib.suppress(OSError):
            ctypes.CDLL(str(Path(sys.prefix, "lib", name)), ctypes.RTLD_GLOBAL)


def clear_new_memory() -> None:
    """pair_style bop reads memory that it never set, and now and then gives NaN for that. Only glibc can help."""
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL(None).mallopt(_M_PERTURB, 0xFF)  # New memory is filled with the complement.


class _BeforeImport:
    """Loads the MPI library only if LAMMPS is imported, since another calculator may bring an MPI of its own."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "lammps":
            load_mpi_library()


_finder = _BeforeImport()


def prepare_lammps() -> None:
    """From now on, any code that drives LAMMPS by itself finds its MPI library and the packaged potentials."""
    if folders := potential_folders():
        os.environ[_POTENTIALS] = os.pathsep.join(map(str, folders))
    if "lammps" in sys.modules:
        load_mpi_library()
    sys.meta_path.insert(0, _finder)


@contextlib.contextmanager
def lammps_at_hand() -> Iterator[None]:
    """`prepare_lammps`, for a process that is the caller's and is left as it was."""
    before = os.environ.get(_POTENTIALS)
    prepare_lammps()
    try:
        yield
    finally:
        sys.meta_path.remove(_finder)
        os.environ.pop(_POTENTIALS, None)
        if before is not None:
            os.environ[_POTENTIALS] = before
