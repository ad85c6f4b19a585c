"""How averages change with the cell, from samples that are carried to a slightly strained one. This sees arrays only.

With D for the derivative along the motion that keeps the harmonic part constant, the slope of any average in strain k
is <D_k O> − cov(O, Â_k). Applied to Â_i, Â_ij and Â_i Â_j, that gives the third derivatives of βF.
"""

from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.sampling import blocks, sites
from pimdhma.sampling.averages import Averages, Weight
from pimdhma.sampling.parameters import Parameters

_STEP = 1e-3


def empty_sums(parameters: Parameters, basis_atoms: int) -> Floats:
    """(blocks, relaxed strains, 3, 1 + observables): the sums of O, of D_k O and of O Â_k. The first O is 1."""
    observables = len(parameters.pairs) + len(parameters.columns) + sites.MOMENTS * basis_atoms
    return blocks.empty(parameters.relaxed, 3, 1 + observables)


def summed(parameters: Parameters, samples: Floats, slopes: Floats, strain: int) -> Floats:
    """One strain's entry of those sums. `samples` and their `slopes` are the columns and site moments, by chain."""
    (i, j), ones = np.transpose(parameters.pairs), np.ones((1, samples.shape[1]))
    values = np.vstack([ones, samples[i] * samples[j], samples])
    changes = np.vstack([0 * ones, slopes[i] * samples[j] + samples[i] * slopes[j], slopes])
    return np.array([values, changes, values * samples[1 + strain]]).sum(axis=2)


class Slopes(NamedTuple):
    third: Floats  # (`Parameters.third_derivatives`,)
    sites: Floats  # (relaxed strains, `sites.MOMENTS` × basis atoms)


def slopes_of(parameters: Parameters, weight: Weight, sums: Floats) -> Slopes:
    """From the `empty_sums` of some blocks, added up."""
    count, (i, j) = sums[0, 0, 0], np.transpose(parameters.pairs)
    means, changes, products = (sums / count).swapaxes(0, 1)
    slopes = changes - (products - means * products[:, :1]) * count / max(count - 1, 1)
    cuts = np.cumsum([1, len(i), len(parameters.columns)])
    (_, of_products, of_columns, of_sites), columns = np.split(slopes, cuts, axis=1), means[:, cuts[1] : cuts[2]]
    third = of_columns[:, : len(parameters.derivatives) - 1].copy()
    third[:, -len(i) :] -= of_products - of_columns[:, i] * columns[:, j] - columns[:, i] * of_columns[:, j]
    for strain, row in enumerate(third):
        # As one sample, the means leave out the covariances within the bead correction, which are a small part of it.
        more, less = (
            Averages(parameters, (columns[strain] + step * of_columns[strain])[:, None]).bead_correction(
                weight.strained(parameters, strain, step)
            )
            for step in (_STEP, -_STEP)
        )
        row += (more - less)[1:, 0] / (2 * _STEP)
    return Slopes(third[:, parameters.of_masses.start :].ravel(), of_sites)
