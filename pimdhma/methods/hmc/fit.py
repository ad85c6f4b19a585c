"""Fits the reference to the chains: its force constants, its centre, and how both follow each strain.

A model that has a Hessian gives its mean. Other forces are regressed on the displacements. No fit can bias a result.
"""

from dataclasses import replace

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.harmonic import strain
from pimdhma.harmonic.basis import Basis
from pimdhma.harmonic.fit import mean_product, regress_forces
from pimdhma.harmonic.symmetry import Symmetry
from pimdhma.methods.hmc.action import Action
from pimdhma.sampling.state import Chains, Reference, Sums
from pimdhma.system.structure import Structure

_STRAIN_STEP = 5e-3
_RIDGE = 1e-3
_SOFTEST = 1e-5  # ω² over the mean
_AT_REST = 1e-9  # of the reference's own variance


def observe(action: Action, chains: Chains, round_number: int, with_slopes: bool, with_shears: bool = True) -> Sums:
    """Slopes cost a force pass for each strain. They are one-sided, to the other side in every other round."""
    structure, setting, count = action.structure, action.setting, len(chains)
    rows, step = chains.positions.reshape(-1, structure.coordinates), _STRAIN_STEP * (-1) ** round_number
    generators = setting.generators[: None if with_shears else setting.parameters.relaxed] if with_slopes else ()
    strained = [
        setting.model_at(action.deformation @ strain.deformation(each[None], np.array([step]))) for each in generators
    ]
    forces = [chains.forces.reshape(rows.shape)]
    forces += [(model.evaluate(rows).forces - forces[0]) / step for model in strained]
    setting.tally.count += len(strained) * len(rows)
    x, halves = rows - action.centre, np.repeat((np.arange(count) + round_number * (count == 1)) % 2, action.beads)
    bonds = spreads = responses = np.empty(0)
    if action.model.capabilities.has_hessian:
        bonds = count * np.array([model.mean_bond_hessians(rows) for model in (action.model, *strained)])
        bonds[1:] = (bonds[1:] - bonds[0]) / step
    else:

        def summed(left: Floats, chosen: np.ndarray) -> Floats:
            return mean_product(structure, left * chosen[:, None], x) * count

        spreads = np.array([summed(x, halves == half) for half in (0, 1)])
        responses = np.array(
            [summed(forces[0], halves == half) for half in (0, 1)] + [summed(each, halves >= 0) for each in forces[1:]]
        )
    position, *mean_forces = (count * structure.cell_mean(each.mean(axis=0)) for each in (x, *forces))
    return Sums(
        np.bincount(halves, minlength=2) / action.beads, position, np.array(mean_forces), bonds, spreads, responses
    )


def stabilised(structure: Structure, hessian: Floats) -> Floats:
    """With every unstable or all but free phonon given a real frequency."""
    basis = Basis(structure, hessian)
    squares = basis.squares[basis.free :]
    if squares.min() >= _SOFTEST * abs(squares).mean():
        return hessian
    floors = np.where(squares < _SOFTEST * abs(squares).mean(), 0.05 * np.median(abs(squares)), 0)
    squares[:] = np.maximum(abs(squares), np.maximum(floors, _SOFTEST * abs(squares).mean()))
    return basis.operator(basis.squares)


def _regressed(action: Action, sums: Sums, symmetry: Symmetry, position: Floats, forces: Floats) -> list[Floats]:
    structure, reference = action.structure, action.reference
    generators = action.setting.generators[: len(forces) - 1]
    spreads = [
        symmetry.of_operator(each / n) - np.outer(position, position)
        for each, n in zip(sums.spreads, sums.counts, strict=True)
    ]
    if (
        not min(np.trace(each[0]) for each in spreads)
        > _AT_REST * action.variance.sum() / action.beads / structure.cells
    ):
        return [action.hessian, *reference.hessian_slopes[: len(generators)]]  # Chains that stay put teach nothing.
    halves = [symmetry.of_operator(each / n) for each, n in zip(sums.responses[:2], sums.counts, strict=True)]
    strained = symmetry.of_operator_slopes(sums.responses[2:] / sums.counts.sum(), generators)
    responses = [
        each - np.outer(force, position) for each, force in zip([*halves, *strained], [forces[0], *forces], strict=True)
    ]
    spread = (spreads[0] + spreads[1]) / 2
    change = (
        regress_forces(structure, action.hessian, spread, (responses[0] + responses[1]) / 2, _RIDGE) - action.hessian
    )
    # Keep as much of the change as the two halves agree on. A phonon counts by its variance.
    halves = [
        regress_forces(structure, action.hessian, *half, _RIDGE) - action.hessian
        for half in zip(spreads, responses, strict=False)
    ]
    first, second = (action.basis.blocks(each) for each in halves)
    shared = whole = 0.0
    for a, b, variances in zip(first, second, first.split(action.variance.sum(axis=1)), strict=True):
        weights = variances[:, :, None] * variances[:, None]
        shared, whole = shared + (weights * a * b).sum(), whole + (weights * (a + b) ** 2).sum() / 4
    slopes = [
        regress_forces(structure, prior, spread, each, _RIDGE)
        for prior, each in zip(reference.hessian_slopes, responses[2:], strict=False)
    ]
    return [action.hessian + (max(shared, 0) / whole if whole else 0) * change, *slopes]


def refitted(action: Action, sums: Sums, symmetry: Symmetry) -> Reference:
    structure, reference, count = action.structure, action.reference, sums.counts.sum()
    generators = action.setting.generators[: len(sums.forces) - 1]  # none, unless slopes are being fitted
    position, force = (symmetry.of_vectors(each / count) for each in (sums.position, sums.forces[0]))
    forces = [force, *symmetry.of_vector_slopes(sums.forces[1:] / count, generators)]
    if action.model.capabilities.has_hessian:
        bonds = np.concatenate([sums.bond_hessians / count, reference.bond_hessians[len(forces) :]])
        reference = replace(reference, bond_hessians=bonds)
        constants = np.array([action.model.force_constants(each) for each in bonds[: len(forces)]])
        hessian, slopes = (
            symmetry.of_operator(constants[0]),
            list(symmetry.of_operator_slopes(constants[1:], generators)),
        )
    else:
        hessian, *slopes = _regressed(action, sums, symmetry, position, np.array(forces))
    hessian = stabilised(structure, hessian)
    compliance = uniform_compliance(Basis(structure, hessian))
    # The mean force is zero in equilibrium, so that this takes the harmonic noise out of the mean position.
    reference = replace(reference, hessian=hessian, centre=reference.centre + position + compliance @ forces[0])
    if not slopes:
        return reference
    return replace(
        reference,
        hessian_slopes=np.concatenate([slopes, reference.hessian_slopes[len(slopes) :]]),
        centre_slopes=np.concatenate([np.array(forces[1:]) @ compliance, reference.centre_slopes[len(slopes) :]]),
    )


def uniform_compliance(basis: Basis) -> Floats:
    """Φ⁻¹ (modes, modes) for displacements that are the same in every cell."""
    return basis.operator(np.divide(1, basis.squares, out=np.zeros(len(basis.squares)), where=basis.squares > 0)).sum(
        axis=0
    )
