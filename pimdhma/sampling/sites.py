"""Each site's mean position and mean-square displacement tensor, summed in batches for their error bars."""

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.system.structure import Structure

BATCHES = 16
_ROUNDS_TOGETHER = 8


def site_samples(structure: Structure, x: Floats, f: Floats) -> Floats:
    """(21 × basis atoms, chains): the means of x, x xᵀ and f xᵀ, from mass-weighted (chains, beads, coordinates)."""
    chains, beads = x.shape[:2]
    x, f = (each.reshape(chains, beads, len(structure.basis), structure.cells, 3) for each in (x, f))
    sums = [np.ones(structure.cells) @ x, x.swapaxes(3, 4) @ x, f.swapaxes(3, 4) @ x]
    return np.hstack([each.sum(axis=1).reshape(chains, -1) for each in sums]).T / (beads * structure.cells)


def empty_sums(structure: Structure) -> Floats:
    """(batches, 2, 1 + 21 × basis atoms): the sums of 1 and of the samples, plain and times Q."""
    return np.zeros((BATCHES * structure.is_crystal, 2, 1 + 21 * len(structure.basis)))


def add_round(sums: Floats, samples: Floats, force_squares: Floats, round_number: int) -> None:
    chains = samples.shape[1]
    batches = (np.arange(chains) + chains * (round_number // _ROUNDS_TOGETHER)) % BATCHES
    rows, members = np.vstack([np.ones(chains), samples]).T, batches == np.arange(BATCHES)[:, None]
    sums[:, 0] += members @ rows
    sums[:, 1] += members * force_squares @ rows


def site_moments(structure: Structure, sums: Floats, kappa: float) -> tuple[Floats, Floats]:
    """Mean displacements (basis atoms, 3) and the tensors about them (basis atoms, 3, 3), from one batch's `sums`.

    The bead correction is that of a free energy's derivative, in a spring that ties the atom to its site.
    """
    count, (plain, times_q) = len(structure.basis), sums / sums[0, 0]
    means = plain[1:] - kappa * (times_q[1:] - times_q[0] * plain[1:])
    position, squares, with_force = np.split(means, [3 * count, 12 * count])
    position, squares, with_force = position.reshape(-1, 3), squares.reshape(-1, 3, 3), with_force.reshape(-1, 3, 3)
    tensors = squares - 2 * kappa * (with_force + with_force.swapaxes(1, 2)) - position[:, :, None] * position[:, None]
    masses = structure.masses[structure.species]
    return position / np.sqrt(masses)[:, None], tensors / masses[:, None, None]
