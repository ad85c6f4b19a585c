"""The static force constants of a crystal that gives only forces."""

from collections.abc import Callable

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.harmonic.symmetry import Symmetry
from pimdhma.system.statics import Statics
from pimdhma.system.structure import MOST_BASIS_ATOMS, Structure

# Mass-weighted displacements (rows, coordinates) to energies, forces and virials, as `ForcePool.evaluate` gives them.
Evaluate = Callable[[Floats], tuple[Floats, Floats, Floats]]


def displaced_hessian(structure: Structure, evaluate: Evaluate, step: float) -> tuple[Floats, Floats]:
    """`Statics.self_constants` and `.hessian`. Only the atoms of one cell move: 6 × basis atoms calls."""
    count, roots = len(structure.basis), structure.basis_root_masses
    diagonal, rows = np.empty(3 * count), []
    for atom in range(count):
        own = slice(3 * atom * structure.cells, 3 * atom * structure.cells + 3)
        size, moves = step * roots[3 * atom], np.zeros((3, structure.coordinates))
        moves[:, own] = size * np.eye(3)
        response = evaluate(np.vstack([moves, -moves]))[1]
        response = (response[3:] - response[:3]) / (2 * size)
        diagonal[3 * atom : 3 * atom + 3] = np.diag(response[:, own])
        if count <= MOST_BASIS_ATOMS:
            rows.append(response.reshape(3, count, structure.cells, 3).transpose(2, 0, 1, 3).reshape(-1, 3, 3 * count))
    hessian = Symmetry(structure).of_operator(np.concatenate(rows, axis=1)) if rows else np.empty((0, 0, 0))
    return diagonal, hessian


def displaced_statics(structure: Structure, evaluate: Evaluate, step: float) -> Statics:
    energy, forces, virial = evaluate(np.zeros((1, structure.coordinates)))
    constants = displaced_hessian(structure, evaluate, step)
    has_virial = bool(np.isfinite(virial).all())
    return Statics(float(energy[0]), structure.cell_mean(forces[0]), *constants, has_virial, virial[0])
