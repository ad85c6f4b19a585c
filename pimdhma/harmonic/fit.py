"""Least-squares fits: of force constants to forces, and of controls to samples."""

import numpy as np

from pimdhma.common.arrays import Complexes, Floats
from pimdhma.harmonic import phonons
from pimdhma.system.structure import Structure

_MOST_DENSE_COORDINATES = 500  # Up to here, one product of whole matrices beats the many short FFTs.


def _waves(structure: Structure, x: Floats) -> Complexes:
    """(rows, coordinates) → (wave vectors, modes, rows)"""
    grid = x.reshape(len(x), len(structure.basis), *structure.repeats, -1).transpose(2, 3, 4, 1, 5, 0)
    return np.fft.fftn(grid, axes=(0, 1, 2), norm="ortho").reshape(structure.cells, -1, len(x))


def mean_product(structure: Structure, left: Floats, right: Floats) -> Floats:
    """The periodic operator <left rightᵀ>, averaged over the cells and the rows of both (rows, coordinates)."""
    if structure.coordinates <= _MOST_DENSE_COORDINATES:
        shape, modes = (len(structure.basis), structure.cells, structure.dimensions), structure.basis.size
        by_origin = (left.T @ right).reshape(2 * shape)[
            :, np.arange(structure.cells)[:, None], :, :, structure.cell_sums
        ]
        return by_origin.mean(axis=0).reshape(-1, modes, modes) / len(left)
    return phonons.to_cells(structure, _waves(structure, left) @ phonons.adjoint(_waves(structure, right))) / len(left)


def regress_forces(structure: Structure, prior: Floats, spread: Floats, response: Floats, ridge: float) -> Floats:
    """The Hermitian Φ that minimises <|F + Φx|²> at each wave vector, from `spread` <x xᵀ> and `response` <F xᵀ>.

    Φ is held to the `prior` in directions whose variance is below `ridge` times the mean.
    """
    start, spreads, responses = (phonons.to_wave_vectors(structure, m) for m in (prior, spread, response))
    variances, axes = np.linalg.eigh(spreads)
    misfit = phonons.adjoint(axes) @ (responses + start @ spreads) @ axes
    weights = variances[:, :, None] + variances[:, None] + ridge * variances.mean()
    change = -(misfit + phonons.adjoint(misfit)) / weights
    return phonons.to_cells(structure, start + axes @ change @ phonons.adjoint(axes))


def control_multiples(controls: Floats, target: Floats) -> Floats:
    """The multiples of the columns (samples, controls) that remove most variance. One that is only rounding gets 0."""
    centred = controls - controls.mean(axis=0)
    scales = centred.std(axis=0)
    inverse_scales = np.divide(1, scales, out=np.zeros_like(scales), where=scales > 1e-8)
    return np.linalg.lstsq(centred * inverse_scales, target - target.mean(), rcond=1e-5)[0] * inverse_scales
