"""OpenMM's RPMDIntegrator on the CPU platform, with one thread.

The integrator propagates normal modes with the local PILE thermostat (the case's friction acts on the
centroid). All beads feel the full force, without ring-polymer contraction, and no energy is asked for. The
force is a NonbondedForce with no charges, which is faster than a CustomNonbondedForce.

What differs from a fixed-list code: the cutoff moves with the atoms, and OpenMM keeps its own neighbour list,
whose padding and rebuilds cannot be set. Pair forces are in single precision and include a Coulomb term that
is zero. The integrator has no kernel for the CPU platform, so it runs the Reference platform's, in double
precision, and that takes much of the time. OpenMM is made for GPUs, and this says nothing of its speed there.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from . import Case, Timed, installed, warmed_up

NAME = "OpenMM (RPMDIntegrator)"

# In OpenMM's units: nm, ps, dalton, kJ/mol and K. Sigma and epsilon are free choices, near argon's.
SIGMA = 0.34
EPSILON = 1.0
BOLTZMANN = 0.00831446261815324
HBAR = 0.0635077993

WARM_UP = 50  # steps; several times 1 / friction in the default case


def version() -> str | None:
    return installed("openmm")


def simulation(case: Case) -> tuple[Any, Any]:
    """The context and its integrator, which works only while the context lives."""
    import numpy as np
    import openmm

    # Planck's constant is built in, so the mass sets the reduced hbar = HBAR / (sigma sqrt(m epsilon)).
    mass = (HBAR / (case.hbar * SIGMA)) ** 2 / EPSILON
    time_unit = SIGMA * math.sqrt(mass / EPSILON)

    system = openmm.System()
    system.setDefaultPeriodicBoxVectors(*(case.box * SIGMA * np.eye(3)))
    force = openmm.NonbondedForce()
    force.setNonbondedMethod(openmm.NonbondedForce.CutoffPeriodic)
    force.setCutoffDistance(case.cutoff * SIGMA)
    force.setUseDispersionCorrection(False)
    for _ in range(case.atoms):
        system.addParticle(mass)
        force.addParticle(0.0, SIGMA, EPSILON)
    system.addForce(force)

    integrator = openmm.RPMDIntegrator(
        case.beads, case.temperature * EPSILON / BOLTZMANN, case.friction / time_unit, case.timestep * time_unit
    )
    integrator.setRandomNumberSeed(1)
    context = openmm.Context(system, integrator, openmm.Platform.getPlatformByName("CPU"), {"Threads": "1"})

    sites = SIGMA * np.array(case.sites())
    # The ring polymer is thermostatted at n times the temperature.
    speed = math.sqrt(case.beads * case.temperature * EPSILON / mass)
    random = np.random.default_rng(1)
    for bead in range(case.beads):
        integrator.setPositions(bead, sites)
        integrator.setVelocities(bead, random.normal(0.0, speed, sites.shape))
    return context, integrator


@contextmanager
def start(case: Case) -> Iterator[Timed]:
    context, integrator = simulation(case)
    try:
        yield warmed_up(integrator.step, WARM_UP)
    finally:
        # OpenMM has no close(): its threads end with the context.
        del context
