"""Each site's mean position and mean-square displacement tensor."""

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.sampling import blocks
from pimdhma.system.structure import Structure

ENTRIES, MOMENTS = 21, 12  # for each basis atom: of a sample, and of its x and x xᵀ alone


def site_samples(structure: Structure, x: Floats, f: Floats) -> Floats:
    """(21 × basis atoms, chains): the means of x, x xᵀ and f xᵀ, from mass-weighted (chains, beads, coordinates)."""
    chains, beads = x.shape[:2]
    x, f = (each.reshape(chains, beads, len(structure.basis), structure.cells, 3) for each in (x, f))
    sums = [np.ones(structure.cells) @ x, x.swapaxes(3, 4) @ x, f.swapaxes(3, 4) @ x]
    return np.hstack([each.sum(axis=1).reshape(chains, -1) for each in sums]).T / (beads * structure.cells)


def empty_sums(structure: Structure) -> Floats:
    """(blocks, even and odd chains, 2, 1 + 21 × basis atoms): the sums of 1 and of the samples, plain and times Q."""
    return blocks.empty(2, 2, 1 + ENTRIES * len(structure.basis))


def add_round(block: Floats, samples: Floats, force_squares: Floats) -> None:
    rows = np.vstack([np.ones(samples.shape[1]), samples]).T
    for half, sums in enumerate(block):
        sums[0] += rows[half::2].sum(axis=0)
        sums[1] += force_squares[half::2] @ rows[half::2]


def site_moments(structure: Structure, sums: Floats, kappa: float, change: Floats) -> tuple[Floats, Floats]:
    """Mean displacements (basis atoms, 3) and the tensors about them (basis atoms, 3, 3), from `sums` (2, entries).

    The bead correction is that of a free energy's derivative, in a spring that ties the atom to its site. `change`
    (`MOMENTS` × basis atoms,) is added to the means of x and x xᵀ.
    """
    count, (plain, times_q) = len(structure.basis), sums / sums[0, 0]
    means = plain[1:] - kappa * (times_q[1:] - times_q[0] * plain[1:])
    means[: len(change)] += change
    position, squares, with_force = np.split(means, [3 * count, MOMENTS * count])
    position, squares, with_force = position.reshape(-1, 3), squares.reshape(-1, 3, 3), with_force.reshape(-1, 3, 3)
    tensors = squares - 2 * kappa * (with_force + with_force.swapaxes(1, 2)) - position[:, :, None] * position[:, None]
    masses = structure.masses[structure.species]
    return position / np.sqrt(masses)[:, None], tensors / masses[:, None, None]
