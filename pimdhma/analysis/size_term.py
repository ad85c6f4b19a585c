"""The size correction of βF, with the noise of the force constants that it rests on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pimdhma.analysis.estimate import Estimate
from pimdhma.analysis.fitted_reference import FittedReference
from pimdhma.builders.system import build_system
from pimdhma.common.arrays import Floats
from pimdhma.harmonic import mesh
from pimdhma.harmonic.fit import regress_forces
from pimdhma.storage.reader import Output
from pimdhma.system.pairs import all_bonds

_RIDGE = 1e-4


class SizeTerm(NamedTuple):
    estimate: Estimate
    unstable_share: float = 0.0  # of the phonons between the supercell's wave vectors
    lacks_noise: bool = False  # The output has only equilibration's force constants, whose noise is not known.


def _constants_of(output: Output, fitted: FittedReference) -> Callable[[Floats | None], mesh.ForceConstants]:
    """From means (1 + relaxed strains, entries) as in `Tallies.force_constants`; from None, the reference's own."""
    reference, structure, symmetry = fitted.reference, fitted.structure, fitted.symmetry
    relaxed = fitted.parameters.relaxed
    if (own := reference.bond_hessians[: 1 + relaxed]).size:
        bonds = all_bonds(build_system(output.deck, (output.structure, output.statics())).interactions)
        return lambda means: mesh.ForceConstants.of_bonds(
            structure, bonds, own if means is None else means.reshape(own.shape)
        )
    operators = np.concatenate([reference.hessian[None], reference.hessian_slopes[:relaxed]])

    def regressed(means: Floats | None) -> mesh.ForceConstants:
        if means is None:
            return mesh.ForceConstants.of_supercell(structure, operators)
        assert fitted.tallies.spread is not None and fitted.tallies.force_constants is not None
        spread = symmetry.of_operator(fitted.tallies.spread / fitted.tallies.force_constants[:, 0, 0].sum())
        value, *slopes = means.reshape(operators.shape)
        misses = [
            symmetry.of_operator(value),
            *symmetry.of_operator_slopes(np.array(slopes), fitted.summary.generators[:relaxed]),
        ]
        changes = [regress_forces(structure, 0 * spread, spread, each, _RIDGE) for each in misses]
        return mesh.ForceConstants.of_supercell(structure, operators + changes)

    return regressed


def _production_sums(fitted: FittedReference) -> Floats | None:
    """`Tallies.force_constants`, if it has blocks enough to measure their noise."""
    sums = fitted.tallies.force_constants
    return None if sums is None or (sums[:, :, 0] > 0).sum(axis=0).min() < 2 else sums


def force_constants(output: Output, fitted: FittedReference) -> mesh.ForceConstants:
    """Those that the size correction rests on."""
    sums = _production_sums(fitted)
    return _constants_of(output, fitted)(None if sums is None else sums[..., 1:].sum(0) / sums[..., :1].sum(0))


def size_term(output: Output, fitted: FittedReference) -> SizeTerm:
    """From the force constants that all of production gives. Their noise is found by leaving out a block at a time."""
    parameters = fitted.parameters.without_shears
    constants_of, sums = _constants_of(output, fitted), _production_sums(fitted)

    def correction(total: Floats | None, rough: bool) -> tuple[Floats, float]:
        constants = constants_of(None if total is None else total[:, 1:] / total[:, :1])
        found, unstable_share = mesh.size_correction(fitted.thermal, fitted.structure, constants, rough)
        return parameters.folded(found), unstable_share

    if sums is None:
        values, unstable_share = correction(None, rough=False)
        return SizeTerm(Estimate.exact(dict(zip(parameters.derivatives, values, strict=True))), unstable_share, True)
    total = sums.sum(axis=0)
    values, unstable_share = correction(total, rough=False)
    left_out = np.array([correction(total - block, rough=True)[0] for block in sums if block[0, 0]])
    return SizeTerm(Estimate.of_jackknife(parameters.derivatives, values, left_out), unstable_share)
