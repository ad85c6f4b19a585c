"""Changes of a lattice's edges by integer matrices. Edges are rows."""

import itertools

import numpy as np

from pimdhma.common.arrays import Floats, Ints

_NEIGHBOURS = np.array(list(itertools.product((-1, 0, 1), repeat=2)))


def reduction(edges: Floats) -> Ints:
    """The matrix (3, 3), of determinant 1, that turns these edges into the shortest ones of their lattice.

    This is Minkowski's reduction. Edges that no other would shorten stay as they are.
    """
    matrix, settled = np.eye(3, dtype=int), 0
    for row in itertools.cycle(range(3)):
        others = np.delete(matrix, row, axis=0)
        nearest = np.linalg.lstsq((others @ edges).T, matrix[row] @ edges, rcond=None)[0]
        alone = (others @ edges) @ (matrix[row] @ edges) / ((others @ edges) ** 2).sum(axis=1)
        trials = matrix[row] - np.rint([*(nearest + _NEIGHBOURS), *np.diag(alone)]).astype(int) @ others
        lengths = np.linalg.norm(trials @ edges, axis=1)
        if lengths.min() < (1 - 1e-4) * np.linalg.norm(matrix[row] @ edges):
            matrix[row], settled = trials[lengths.argmin()], 0
        elif (settled := settled + 1) == 3:
            break
    return matrix


def short_vectors(edges: Floats) -> Floats:
    """(vectors, 3): the shortest vectors of the lattice in each direction, without zero."""
    steps = np.array([step for step in itertools.product(range(-2, 3), repeat=3) if any(step)])
    return steps @ reduction(edges) @ edges
