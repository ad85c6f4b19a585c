"""Where a step's time goes, what estimators add, and the cost of awkward bead counts. About two minutes."""

from typing import Any

import numba
import numpy as np
from common import (
    CRYSTAL,
    PAPER_ESTIMATORS,
    UNSAMPLED,
    Race,
    pin_to_one_core,
    print_table,
    repeating,
    simulation_of,
    stepping,
)

from pimdhma.common.arrays import Floats, aligned_zeros
from pimdhma.compiled import simd
from pimdhma.methods.start import build_model
from pimdhma.models import pair_kernels

LANES = (0,) * simd.NATIVE_WIDTH
REPEATS = 100_000


@numba.njit(error_model="numpy")
def arithmetic(values: Floats) -> None:
    """One Lennard-Jones pair's 11 multiplications and 12 additions, with nothing to wait for and no memory."""
    x = simd.load(values, 0, LANES)
    # They start apart, or the compiler would merge them.
    m0, m1, m2, m3, m4, m5, m6 = x + 1.0, x + 2.0, x + 3.0, x + 4.0, x + 5.0, x + 6.0, x + 7.0
    a0, a1, a2, a3, a4, a5 = x - 1.0, x - 2.0, x - 3.0, x - 4.0, x - 5.0, x - 6.0
    for _ in range(REPEATS):
        m0, m1, m2, m3, m4, m5, m6 = m0 * x * x, m1 * x * x, m2 * x * x, m3 * x * x, m4 * x, m5 * x, m6 * x
        a0, a1, a2, a3, a4, a5 = a0 + x + x, a1 + x + x, a2 + x + x, a3 + x + x, a4 + x + x, a5 + x + x
    simd.store(values, 8, m0 + m1 + m2 + m3 + m4 + m5 + m6 + a0 + a1 + a2 + a3 + a4 + a5)


@numba.njit(error_model="numpy", _nrt=False)
def pair_loop(pairs: Any, x: Floats, forces: Floats) -> None:
    """The loop over pairs alone, on one block that is already packed."""
    for _ in range(0, len(x), len(pairs.lanes)):
        pair_kernels._block_forces(pairs, pairs.scratch[0], None, None, None, (x, forces, 0))


def step_profile() -> None:
    simulation = simulation_of(CRYSTAL, UNSAMPLED)
    simulation.advance(100, lambda *_: None)
    plan, (x, _, forces), values = simulation.plan, simulation.sampler.state, np.ones(16)
    model, directions = build_model(plan), aligned_zeros(4, *x.shape)
    model.evaluate(x)
    work = plan.system.pairs * len(x)
    sampled = {
        "five of the paper's, every fifth step": {"estimators.use": PAPER_ESTIMATORS},
        "`cvir` and `hmaq-nm`, every fifth step": {"estimators.use": ["cvir", "hmaq-nm"]},
        "`hmaq-sg`, every fifth step": {"estimators.use": ["hmaq-sg"]},
        "`hmaq-sg-2`, every fifth step": {"estimators.use": ["hmaq-sg-2"]},
        "`hmaq-sg-4`, every fifth step": {"estimators.use": ["hmaq-sg-4"]},
    }
    race = Race(
        {
            "step": stepping(CRYSTAL, UNSAMPLED),
            "pairs": repeating(lambda: pair_loop(model.compiled, x, forces)),
            "limit": repeating(lambda: arithmetic(values), REPEATS * len(LANES) / work),
            "curvature": repeating(lambda: model.curvature(x, directions)),
            **{name: stepping(CRYSTAL, overrides) for name, overrides in sampled.items()},
        },
        rounds=25,
        seconds=0.2,
    )
    parts = {
        "step": "The whole step",
        "pairs": "The loop over pairs",
        "limit": "Its arithmetic at the vector units' peak",
        "curvature": "Curvature along four directions (one sample)",
    }
    rows = [[label, 1e9 * race[name] / work, race.ratio(name, "step")] for name, label in parts.items()]
    print_table(["Part", "ns for a pair and bead", "Over a step"], rows)
    print_table(["Estimators", "Time over unsampled"], [[name, race.ratio(name, "step")] for name in sampled])


def bead_counts() -> None:
    counts = (1, 2, 4, 17, 59, 64, 296)
    race = Race({beads: stepping(CRYSTAL, UNSAMPLED | {"state.beads": beads}) for beads in counts}, seconds=0.15)
    print_table(
        ["Beads", "Cost of a bead, over that at 64"], [[beads, race.ratio(beads, 64, 64 / beads)] for beads in counts]
    )


if __name__ == "__main__":
    pin_to_one_core()
    step_profile()
    bead_counts()
