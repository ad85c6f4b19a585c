"""Each site's mean position and mean-square displacement tensor, at the state."""

import math
from typing import NamedTuple

import numpy as np

from pimdhma.analysis.estimate import Estimate
from pimdhma.analysis.fitted_reference import FittedReference
from pimdhma.analysis.thermodynamics import species_labels
from pimdhma.common.arrays import Floats
from pimdhma.sampling import sites
from pimdhma.sampling.strain_slopes import slopes_of


class SiteTensors(NamedTuple):
    """For each atom of the unit cell, in the user's order."""

    species: list[str]
    positions: Floats  # (atoms, 3), in fractions of the cell's edges
    tensors: Floats  # <u uᵀ> (atoms, 3, 3), in Cartesian axes
    errors: Floats  # the same shape
    isotropic_errors: Floats  # (atoms,): of a third of the trace


def site_tensors(fitted: FittedReference, rounds: slice, step: Estimate) -> SiteTensors | None:
    """From these production rounds, and after the `step` in the relaxed strains. None with too few samples."""
    batches, structure, symmetry = fitted.site_batches(rounds), fitted.structure, fitted.symmetry
    if len(batches) < 2:
        return None
    slopes = np.zeros((len(step.names), sites.MOMENTS * len(structure.basis)))
    if len(fitted.slope_blocks):
        slopes = slopes_of(fitted.parameters, fitted.weight, fitted.slope_blocks.sum(axis=0)).sites
    total, change = batches.sum(axis=0), step.mean @ slopes
    shifts, tensors = fitted.site_moments(total, change)
    left_out = np.array([fitted.site_moments(total - batch, change)[1] for batch in batches])
    # Each is the change from one standard error of an independent source.
    sources = list((left_out - left_out.mean(axis=0)) * math.sqrt(1 - 1 / len(batches)))
    sources += [fitted.site_moments(total, change + each @ slopes)[1] - tensors for each in np.nan_to_num(step.noise.T)]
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
