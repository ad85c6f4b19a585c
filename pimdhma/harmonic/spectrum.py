"""The frequencies of a set of force constants, where their eigenvectors are not needed."""

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.harmonic.phonons import adjoint, free_translations, to_wave_vectors
from pimdhma.system.structure import Structure


def vibration_squares(structure: Structure, hessian: Floats) -> Floats:
    """The ω² of `phonons.vibrations`, to rounding. For a large unit cell this takes a tenth of the time."""
    matrices = to_wave_vectors(structure, hessian)
    matrices = (matrices + adjoint(matrices)) / 2
    gamma = matrices[0].real
    if structure.is_crystal:
        moves = structure.basis_root_masses[:, None] * np.tile(np.eye(3), (len(structure.basis), 1))
        moves /= np.linalg.norm(moves, axis=0)
        gamma = gamma - moves @ (moves.T @ gamma)
        gamma -= (gamma @ moves + 2 * np.linalg.norm(gamma, np.inf) * moves) @ moves.T  # Translations come lowest.
    rest = matrices[1:].real if max(structure.repeats) <= 2 else matrices[1:]
    return np.concatenate([np.linalg.eigvalsh(gamma)[free_translations(structure) :], np.linalg.eigvalsh(rest).ravel()])
