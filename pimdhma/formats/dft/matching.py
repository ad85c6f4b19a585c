"""Finds our atoms in a result, whether the code has sorted, wrapped or rotated them, or chosen other edges."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from pimdhma.common.arrays import Floats, Ints
from pimdhma.formats.dft.result import Result, Unusable

# In Å. OUTCAR prints positions to five decimals, and pw.x its cell to six, in units of one edge.
TOLERANCE = 2e-4
_MOST_STEPS = 12  # of our edges, along one of theirs


def matched(result: Result, elements: Sequence[str], cell: Floats, positions: Floats) -> Result:
    """`result` with our cell (3, 3), positions (atoms, 3), order and axes. Raises Unusable for another geometry."""
    if Counter(result.elements) != Counter(elements):
        raise _other_geometry(f"it has {_formula(result.elements)}, not {_formula(elements)}")
    misses = []
    for rotation in _rotations(result.cell, cell):
        theirs, miss = _nearest(result.elements, result.positions @ rotation, elements, cell, positions)
        if miss <= TOLERANCE and len(set(theirs)) == len(theirs):
            stress = None if result.stress is None else rotation.T @ result.stress @ rotation
            forces = result.forces[theirs] @ rotation
            return replace(result, elements=elements, cell=cell, positions=positions, forces=forces, stress=stress)
        misses.append(miss)
    if not misses:
        raise _other_geometry(f"its cell differs, by up to {np.abs(result.cell - cell).max():.2g} Å")
    raise _other_geometry(f"an atom is {min(misses):.2g} Å from the nearest of its element")


def _other_geometry(evidence: str) -> Unusable:
    return Unusable(f"is for another geometry ({evidence}); run the job on the input in its own folder")


def _formula(elements: Sequence[str]) -> str:
    return "".join(f"{element}{count}" for element, count in sorted(Counter(elements).items()))


def _rotations(theirs: Floats, ours: Floats) -> list[Floats]:
    """Each (3, 3) that takes row vectors from their lattice onto ours, the smallest turn first."""
    if not np.isclose(abs(np.linalg.det(theirs)), abs(np.linalg.det(ours)), rtol=1e-3):
        return []
    lengths = np.linalg.norm(theirs, axis=1)
    reach = np.minimum(lengths.max() * np.linalg.norm(np.linalg.inv(ours), axis=0) + 0.01, _MOST_STEPS).astype(int)
    vectors = (np.indices(2 * reach + 1).reshape(3, -1).T - reach) @ ours
    candidates = [vectors[np.abs(np.linalg.norm(vectors, axis=1) - length) <= TOLERANCE] for length in lengths]
    edges = np.array(list(itertools.product(*candidates))).reshape(-1, 3, 3)
    left, _, right = np.linalg.svd(theirs.T @ edges)
    rotations = left @ right
    fits = np.abs(theirs @ rotations - edges).max(axis=(1, 2), initial=0) <= TOLERANCE
    # Their rounded cell must not tilt forces that were never rotated.
    found = [np.eye(3) if np.abs(each - np.eye(3)).max() < 1e-5 else each for each in rotations[fits]]
    return sorted(found, key=lambda rotation: -np.trace(rotation))


def _nearest(
    their_elements: Sequence[str], theirs: Floats, elements: Sequence[str], cell: Floats, ours: Floats
) -> tuple[Ints, float]:
    """For each of our atoms the nearest of theirs that is of its element, and the largest such distance."""
    inverse, kinds = np.linalg.inv(cell), sorted(set(elements))

    def points(names: Sequence[str], positions: Floats) -> Floats:
        # The second % sends the 1.0 that a tiny negative number gives to 0. A fourth axis keeps the elements apart.
        return np.column_stack([positions @ inverse % 1 % 1, [2 * kinds.index(name) for name in names]])

    tree = KDTree(points(their_elements, theirs), boxsize=[1, 1, 1, 2 * len(kinds)])
    found = tree.query(points(elements, ours))[1]
    offsets = (theirs[found] - ours) @ inverse
    return found, float(np.linalg.norm((offsets - np.round(offsets)) @ cell, axis=1).max())
