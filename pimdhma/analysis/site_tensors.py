"""Each site's mean position and mean-square displacement tensor, at the state."""

import math
from typing import NamedTuple

import numpy as np

from pimdhma.analysis.estimate import Estimate
from pimdhma.analysis.fitted_reference import FittedReference
from pimdhma.analysis.thermodynamics import species_labels
from pimdhma.common.arrays import Floats
from pimdhma.sampling.strain_slopes import slopes_of


class SiteTensors(NamedTuple):
    """For each atom of the unit cell, in the user's order."""

    species: list[str]
    positions: Floats  # (atoms, 3), in fractions of the cell's edges
    tensors: Floats  # <u uᵀ> (atoms, 3, 3), in Cartesian axes
    errors: Floats  # the same shape
    isotropic_errors: Floats  # (atoms,): of a third of the trace


def _jackknife(left_out: list[Floats]) -> list[Floats]:
    return list((left_out - np.mean(left_out, axis=0)) * math.sqrt(1 - 1 / len(left_out)))


def site_tensors(fitted: FittedReference, rounds: slice, step: Estimate) -> SiteTensors | None:
    """From these production rounds, and after the `step` in the relaxed strains. None with too few samples."""
    batches, structure, symmetry = fitted.site_batches(rounds), fitted.structure, fitted.symmetry
    if len(batches) < 2:
        return None
    blocks, total = fitted.slope_blocks, batches.sum(axis=0)

    def slopes_from(sums: Floats) -> Floats:
        return slopes_of(fitted.parameters, fitted.weight, sums).sites

    def tensors_from(sums: Floats, change: Floats) -> Floats:
        return fitted.site_moments(sums, change)[1]

    slopes = slopes_from(blocks.sum(axis=0)) if len(blocks) else np.zeros((len(step.names), 0))
    change = step.mean @ slopes
    shifts, tensors = fitted.site_moments(total, change)
    # Each is the change from one standard error of an independent source: the samples, the step, and the slopes.
    sources = _jackknife([tensors_from(total - batch, change) for batch in batches])
    sources += [tensors_from(total, change + each @ slopes) - tensors for each in np.nan_to_num(step.noise.T)]
    if len(blocks) > 1:
        others = blocks.sum(axis=0) - blocks
        sources += _jackknife([tensors_from(total, step.mean @ slopes_from(each)) for each in others])
    means, *noise = symmetry.of_tensors(np.array([tensors, *sources]))
    # Displacements do not stretch with the cell, as the sites do.
    centre = fitted.reference.centre + step.mean @ fitted.reference.centre_slopes[: len(step.names)]
    moves = (centre / structure.basis_root_masses + symmetry.of_vectors(shifts.ravel())).reshape(-1, 3)
    moved = structure.deformed(fitted.point.deformation_of(step.mean))
    order, labels = structure.given_atoms, species_labels(structure)
    return SiteTensors(
        [labels[species] for species in structure.species[order]],
        moved.given_fractions(moved.basis + moves),
        means[order],
        np.linalg.norm(noise, axis=0)[order],
        np.linalg.norm(np.trace(noise, axis1=2, axis2=3), axis=0)[order] / 3,
    )
