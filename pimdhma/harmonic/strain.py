"""Strains that keep a crystal's symmetry. A strain ε multiplies the edges and the sites by exp(Σ ε_i E_i)."""

import itertools

import numpy as np
import scipy.linalg

from pimdhma.common.arrays import Floats

DILATION = np.eye(3)[None] / 3  # its strain is ln Vol


def invariant_strains(rotations: Floats, directions: Floats | None = None) -> Floats:
    """The E_i (strains, 3, 3) that these Cartesian rotations leave alone. See `within`."""
    trials = np.zeros((6, 3, 3))
    for trial, (row, column) in zip(
        trials, [(2, 2), (0, 0), *itertools.combinations(range(3), 2), (1, 1)], strict=True
    ):
        trial[row, column] = trial[column, row] = 1
    averaged = np.array([(rotations @ trial @ rotations.swapaxes(1, 2)).mean(axis=0) for trial in trials])
    return within(averaged, np.eye(3) if directions is None else directions)


def within(strains: Floats, directions: Floats) -> Floats:
    """The part of these strains that acts along orthonormal `directions` (d, 3), as orthogonal E_i of one size.

    The first is the dilation, whose strain is the logarithm of the volume, area or length. The others are traceless.
    """
    count = len(directions)
    projector = np.eye(3) if count == 3 else directions.T @ directions
    found = [projector / count]
    for trial in projector @ strains @ projector:
        for earlier in found:
            trial = trial - count * (trial * earlier).sum() * earlier
        if np.linalg.norm(trial) > 1e-3:
            found.append(trial / np.sqrt(count * (trial**2).sum()))
    return np.array(found)


def volume_and_shape(deformation: Floats) -> tuple[float, float]:
    """The logarithms of the change in volume, and of the longest stretch over the shortest."""
    stretches = np.log(np.linalg.svd(deformation, compute_uv=False))
    return float(stretches.sum()), float(np.ptp(stretches))


def deformation(generators: Floats, strains: Floats) -> Floats:
    """(3, 3)"""
    return scipy.linalg.expm(np.einsum("i,iab->ab", strains, generators))


def local_generators(generators: Floats, strains: Floats) -> Floats:
    """What a change of each strain does to the cell that is already strained. E_i itself, if all of them commute."""
    exponent = np.einsum("i,iab->ab", strains, generators)
    undo = scipy.linalg.expm(-exponent)
    return np.array([undo @ scipy.linalg.expm_frechet(exponent, each)[1] for each in generators]).reshape(-1, 3, 3)


def stable_step(gradient: Floats, stiffness: Floats, longest: float) -> Floats:
    """Newton's step in the strains, turned downhill where the cell is unstable, and cut to this length."""
    values, axes = np.linalg.eigh((stiffness + stiffness.T) / 2)
    step = -axes @ (axes.T @ gradient / np.maximum(abs(values), 1e-6 * abs(values).max()))
    return step * min(1.0, longest / max(float(np.linalg.norm(step)), 1e-300))


def under_pressure(first: Floats, second: Floats, work: float) -> tuple[Floats, Floats]:
    """The gradient and the curvature of β(F + P Vol) in the strains, from those of βF and `work` = β P Vol."""
    dilation = np.eye(len(first))[0]
    return first + work * dilation, second + work * np.outer(dilation, dilation)
