"""LAMMPS, counting n classical steps as one step of a ring polymer of n beads.

This is a floor for its path-integral fixes, which need one MPI partition a bead and add springs, normal modes
and communication. One replica runs `lj/cut/opt` with `fix nve` and `fix langevin`, in double precision, with
a half neighbour list, and computes neither energy nor virial.

Atoms of a crystal keep their neighbours, so the list is built once, on the lattice and with no skin. It then
holds the same pairs as a fixed-list code's, and this is the fastest setting. A list that catches every pair
that moves inside the cutoff (best with a skin of 0.6 and a check at each step) is markedly slower.

What still differs from a fixed-list code: LAMMPS tests each listed pair against the cutoff and drops those
that have moved beyond it, it copies periodic images as ghost atoms, and `fix langevin` draws uniform rather
than Gaussian numbers. The one replica also stays in cache more easily than n beads do.
"""

import atexit
import ctypes
from collections.abc import Iterator
from contextlib import closing, contextmanager
from importlib import metadata
from typing import Any

from . import Case, Timed, installed, warmed_up

NAME = "LAMMPS (classical floor)"

WARM_UP = 20  # ring-polymer steps


def version() -> str | None:
    return installed("lammps")


def _preload_mpi() -> None:
    """Load the `mpich` wheel's libmpi, which the `lammps` wheel needs and the loader does not search for."""
    if installed("mpich") is None:
        return  # The system's MPI may serve.
    for file in metadata.files("mpich") or []:
        if file.name in ("libmpi.so.12", "libmpi.12.dylib"):
            ctypes.CDLL(str(file.locate()), mode=ctypes.RTLD_GLOBAL)


@contextmanager
def crystal(case: Case) -> Iterator[Any]:
    """A silent LAMMPS instance that holds the crystal, in the order of `case.sites()`, with no integrator."""
    _preload_mpi()
    from lammps import lammps

    with closing(lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"])) as lmp:
        # MPICH leaves a shared-memory file unless it is finalized, and it cannot start again afterwards.
        atexit.register(lmp.lib.lammps_mpi_finalize)
        lmp.commands_list(
            [
                "units lj",
                # The atoms stay at their sites, so sorting them gains nothing.
                "atom_modify sort 0 0",
                f"region box block 0 {case.box} 0 {case.box} 0 {case.box}",
                "create_box 1 box",
                "mass 1 1",
                f"pair_style lj/cut/opt {case.cutoff}",
                "pair_coeff 1 1 1 1",
                "neighbor 0 bin",
                "neigh_modify once yes",
                # With no energy or pressure to report, LAMMPS computes only forces.
                "thermo_style custom step",
            ]
        )
        lmp.create_atoms(case.atoms, None, [1] * case.atoms, [x for site in case.sites() for x in site])
        yield lmp


@contextmanager
def simulation(case: Case) -> Iterator[Any]:
    """The thermostatted classical crystal, ready for `run N pre no`."""
    with crystal(case) as lmp:
        lmp.commands_list(
            [
                f"velocity all create {case.temperature} 1",
                "fix move all nve",
                f"fix bath all langevin {case.temperature} {case.temperature} {1 / case.friction} 2",
                f"timestep {case.timestep}",
                "run 0 post no",
            ]
        )
        yield lmp


@contextmanager
def start(case: Case) -> Iterator[Timed]:
    with simulation(case) as lmp:
        yield warmed_up(lambda steps: lmp.command(f"run {steps * case.beads} pre no post no"), WARM_UP)
