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
    """For the step to the pressure, as equilibration estimated them."""
    parameters, summary = fitted.parameters, fitted.summary
    slopes = np.vstack([summary.mass_response, summary.third[tuple(np.transpose(parameters.pairs))]])
    return Estimate.exact(dict(zip(parameters.third_derivatives, slopes.T[: parameters.relaxed].ravel(), strict=True)))
