"""i-PI, with forces from LAMMPS in the same process.

i-PI runs normal-mode PIMD with the local PILE thermostat (the case's friction acts on the centroid), in
double precision. The settings are the fastest found: BAOAB splitting, which calls the thermostat once a step,
the matrix transform rather than the FFT, no threads, no output and no saving of state for a restart.

The force field is `ffdirect`, with a driver that hands each bead to the LAMMPS library. That is faster than
LAMMPS's `fix ipi` over a UNIX socket, and no socket is opened. i-PI's own `fflj` has no periodic boundaries,
and its Fortran driver is not on PyPI.

The forces are set up as in `lammps_floor`: one list, built on the lattice, serves all beads, and neither
energy nor virial is computed. Unlike a fixed-list code, LAMMPS drops listed pairs that have moved beyond the
cutoff.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from . import Case, Timed, installed, lammps_floor, warmed_up

NAME = "i-PI (LAMMPS forces in process)"

WARM_UP = 50  # steps; several times 1 / friction in the default case


def version() -> str | None:
    """The version of i-PI, or None if it or its force provider is missing."""
    return installed("ipi") if lammps_floor.version() else None


def _input(case: Case) -> str:
    # i-PI has hbar = k_B = 1. With sigma = 1 bohr and epsilon = 1 hartree, the mass sets the reduced hbar.
    mass = 1 / case.hbar**2
    time_unit = 1 / case.hbar
    positions = [x for site in case.sites() for x in site] * case.beads
    return f"""
    <simulation verbosity="quiet" threading="false">
      <output prefix=""/>
      <prng><seed>1</seed></prng>
      <ffdirect name="lj" pbc="false" threaded="false"><pes>dummy</pes></ffdirect>
      <system>
        <beads natoms="{case.atoms}" nbeads="{case.beads}">
          <q shape="({case.beads}, {3 * case.atoms})">{positions}</q>
          <m shape="({case.atoms})">{[mass] * case.atoms}</m>
          <names shape="({case.atoms})">[{", ".join(["X"] * case.atoms)}]</names>
        </beads>
        <cell shape="(3, 3)">{[case.box, 0, 0, 0, case.box, 0, 0, 0, case.box]}</cell>
        <initialize nbeads="{case.beads}">
          <velocities mode="thermal">{case.temperature}</velocities>
        </initialize>
        <forces><force forcefield="lj"/></forces>
        <ensemble><temperature>{case.temperature}</temperature></ensemble>
        <normal_modes transform="matrix" propagator="exact"/>
        <motion mode="dynamics">
          <fixcom>false</fixcom>
          <dynamics mode="nvt" splitting="baoab">
            <timestep>{case.timestep * time_unit}</timestep>
            <thermostat mode="pile_l"><tau>{time_unit / case.friction}</tau></thermostat>
          </dynamics>
        </motion>
      </system>
    </simulation>
    """.strip()


@contextmanager
def simulation(case: Case) -> Iterator[Any]:
    """An i-PI simulation to be advanced with `run_step`. Its forces are right; its potential energy is 0."""
    import numpy as np
    from ipi.engine.simulation import Simulation

    with lammps_floor.crystal(case) as lmp:
        lmp.command("run 0 post no")
        # The list is never rebuilt, so LAMMPS neither moves these arrays nor reorders or wraps the atoms.
        x = lmp.numpy.extract_atom("x")[: case.atoms]
        f = lmp.numpy.extract_atom("f")[: case.atoms]
        virial = np.zeros((3, 3))

        def forces(cell: Any, positions: Any) -> tuple[float, Any, Any, str]:
            x[:] = positions
            # With no integrator a step only computes forces; `run 0` would rebuild the list too.
            lmp.command("run 1 pre no post no")
            return 0.0, f.copy(), virial, ""

        # Read-only leaves out the restart file, the signal handlers and the thread that polls for an exit.
        ipi = Simulation.load_from_xml(_input(case), read_only=True)
        ipi.fflist["lj"].driver = forces
        yield ipi


@contextmanager
def start(case: Case) -> Iterator[Timed]:
    from threadpoolctl import ThreadpoolController

    with simulation(case) as ipi:
        pools = ThreadpoolController()

        def advance(steps: int) -> None:
            # The normal-mode transform calls BLAS, whose extra threads would spin on the one core.
            with pools.limit(limits=1, user_api="blas"):
                for _ in range(steps):
                    ipi.run_step(ipi.step)
                    ipi.step += 1

        yield warmed_up(advance, WARM_UP)
