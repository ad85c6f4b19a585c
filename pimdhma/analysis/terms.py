"""The terms that add up to βF and its derivatives, each as an `Estimate`."""

import math
from dataclasses import replace

import numpy as np

from pimdhma.analysis.chains import ChainSeries
from pimdhma.analysis.estimate import Estimate
from pimdhma.analysis.fitted_reference import FittedReference
from pimdhma.common.arrays import Floats
from pimdhma.harmonic.free_energy import Derivatives
from pimdhma.sampling import quadrature
from pimdhma.sampling.parameters import Parameters
from pimdhma.sampling.strain_slopes import slopes_of


def exact_term(parameters: Parameters, found: Derivatives) -> Estimate:
    return Estimate.exact(dict(zip(parameters.derivatives, parameters.folded(found), strict=True)))


def coupling_integral(fitted: FittedReference, nodes: Floats | None) -> Estimate:
    """βF itself, before any correction, from βW̄ (nodes, rounds); NaN without them.

    It also has "coarse_less_fine", the difference in βF between the two rules of `quadrature`.
    """
    if nodes is None:
        return Estimate.exact({"value": math.nan})
    errors = np.array([ChainSeries.of_rounds(each[:, None], 10**9, 0.0).error for each in nodes])
    weights = np.array([quadrature.WEIGHTS, quadrature.COARSE_WEIGHTS - quadrature.WEIGHTS])
    integrals = Estimate(("value", "coarse_less_fine"), weights @ nodes.mean(axis=1), weights * errors)
    return replace(integrals, mean=integrals.mean + [fitted.harmonic.value, 0])


def third_derivatives(fitted: FittedReference) -> Estimate:
    """For the step to the pressure. At a fixed cell there are none."""
    parameters, summary, blocks = fitted.parameters, fitted.summary, fitted.slope_blocks
    names = parameters.third_derivatives
    if len(blocks) > 1:
        total = blocks.sum(axis=0)
        whole, *left_out = (slopes_of(parameters, fitted.weight, sums).third for sums in (total, *(total - blocks)))
        return Estimate.of_jackknife(names, whole, np.array(left_out))
    # Their error cannot be measured. Those of format 2 were good to a quarter with a Hessian; others get all as error.
    share = 1.0
    if summary.old_third is not None and summary.old_mass_slopes is not None:
        slopes = np.vstack([summary.old_mass_slopes, summary.old_third[tuple(np.transpose(parameters.pairs))]])
        whole, share = slopes.T.ravel(), 0.25 if fitted.reference.bond_hessians.size else 1.0
    else:
        whole = slopes_of(parameters, fitted.weight, blocks[0]).third if len(blocks) else np.zeros(len(names))
    return Estimate(tuple(names), whole, share * whole[:, None])
