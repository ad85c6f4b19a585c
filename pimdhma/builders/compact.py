"""The supercell that `model.atoms` picks."""

import itertools
import math

import numpy as np

from pimdhma.common.arrays import Floats, Ints
from pimdhma.common.errors import InputError
from pimdhma.harmonic.symmetry import ROUNDING, Symmetry
from pimdhma.system import lattice
from pimdhma.system.reshaping import primitive, reshaped
from pimdhma.system.structure import Structure
from pimdhma.system.vacuum import lie_in, periodic_directions

_MOST_SEARCHED = 64  # cells. Larger supercells are sought among the multiples of those up to this size.
_SAME_LENGTH = 1e-6


def compact_supercell(unit: Structure, most_atoms: int, physical: bool, may_divide: bool) -> Structure:
    """Of those that keep the symmetry, the one in which an atom is furthest from its images; then the smallest.

    `unit` is one cell, exactly on its symmetry. With `may_divide`, the supercell need not hold whole copies of it.
    """
    smallest = primitive(unit, Symmetry(unit, ROUNDING).pure_translations) if may_divide else unit
    if most_atoms < len(smallest.basis):
        raise InputError(f"model.atoms = {most_atoms}: the smallest cell has {len(smallest.basis)} atoms; raise it")
    directions = periodic_directions(smallest, physical)
    extends = lie_in(smallest.cell, directions)
    if extends.sum() != len(directions):
        raise InputError(
            "model.atoms: this solid has vacuum around it, and does not lie along the edges of its cell; set "
            "model.cells instead"
        )
    rotations = Symmetry(smallest, ROUNDING).point_group
    matrix = _best_matrix(smallest.cell, extends, rotations, most_atoms // len(smallest.basis))
    for cell in (unit, smallest):  # The deck's own cell serves wherever it can.
        in_cell = matrix @ smallest.cell @ np.linalg.inv(cell.cell)
        if abs(in_cell - np.rint(in_cell)).max() < 1e-6:
            break
    return reshaped(cell, _plainest(np.rint(in_cell).astype(int), cell.cell))


def _best_matrix(cell: Floats, extends: np.ndarray, rotations: Ints, most_cells: int) -> Ints:
    if not extends.any():
        return np.eye(3, dtype=int)
    candidates = _hermite_forms(min(most_cells, _MOST_SEARCHED), extends)
    for rotation in rotations[abs(np.trace(rotations, axis1=1, axis2=2)) < 3]:  # Every lattice has the other two.
        candidates = candidates[_holds(candidates, candidates @ rotation.T).all(axis=1)]
    sizes, dimensions, finalists = _sizes(candidates), int(extends.sum()), []
    for multiple in sorted({math.floor((most_cells / size) ** (1 / dimensions) + 1e-9) for size in np.unique(sizes)}):
        period, matrix = _most_compact(candidates[sizes * multiple**dimensions <= most_cells], cell, extends)
        finalists.append((multiple * period, matrix * np.where(extends, multiple, 1)[:, None]))
    longest = max(period for period, _ in finalists)
    return min((matrix for period, matrix in finalists if period > longest * (1 - _SAME_LENGTH)), key=_sizes)


def _hermite_forms(most_cells: int, extends: np.ndarray) -> Ints:
    """(supercells, 3, 3): each supercell once, as a lower triangular matrix that mixes only the edges that extend."""
    forms = []
    for a, c in itertools.product(range(1, most_cells + 1), repeat=2):
        for f in range(1, most_cells // (a * c) + 1):
            if ((np.array([a, c, f]) == 1) | extends).all():
                entries = np.indices((a if extends[1] else 1, *((a, c) if extends[2] else (1, 1)))).reshape(3, -1).T
                forms.append(np.tile(np.diag([a, c, f]), (len(entries), 1, 1)))
                forms[-1][:, *np.tril_indices(3, -1)] = entries
    return np.concatenate(forms)


def _sizes(forms: Ints) -> Ints:
    return np.diagonal(forms, axis1=-2, axis2=-1).prod(axis=-1)


def _holds(forms: Ints, vectors: Ints) -> np.ndarray:
    """(supercells, vectors): whether each of the vectors (supercells or 1, vectors, 3) is a period."""
    holds = np.ones((len(forms), vectors.shape[1]), bool)
    for axis in (2, 1, 0):
        times, left = np.divmod(vectors[..., axis], forms[:, None, axis, axis])
        holds &= left == 0
        vectors = vectors - times.astype(int)[..., None] * forms[:, None, axis]
    return holds


def _most_compact(forms: Ints, cell: Floats, extends: np.ndarray) -> tuple[float, Ints]:
    """Its shortest period, and its form. Shell by shell, those forms drop out that have more periods than another."""
    edges = cell[extends]
    room = _sizes(forms).max() * np.sqrt(np.linalg.det(edges @ edges.T))
    reach = 1.3 * room ** (1 / len(edges))  # Even the closest packing has a period of 1.13 times the root.
    vectors = lattice.steps_within(cell, reach)
    vectors = vectors[len(vectors) // 2 + 1 :]
    vectors = vectors[~vectors[:, ~extends].any(axis=1)]
    lengths = np.linalg.norm(vectors @ cell, axis=1)
    order, period = np.argsort(lengths), 0.0
    for shell in np.split(order, np.flatnonzero(np.diff(lengths[order]) > _SAME_LENGTH * reach) + 1):
        counts = _holds(forms, vectors[None, shell]).sum(axis=1)
        if counts.min() and not period:
            period, smallest = lengths[shell[0]], _sizes(forms) == _sizes(forms).min()
            forms, counts = forms[smallest], counts[smallest]
        forms = forms[counts == counts.min()]
    return period, forms[0]


def _plainest(matrix: Ints, cell: Floats) -> Ints:
    """The same supercell as plain repeats if it has those, and else with its shortest edges."""
    if (repeats := lattice.plain_repeats(matrix)) is not None:
        return np.diag(repeats)
    edges = lattice.aligned(lattice.reduction(matrix @ cell) @ matrix @ cell, cell)
    return np.rint(edges @ np.linalg.inv(cell)).astype(int)
