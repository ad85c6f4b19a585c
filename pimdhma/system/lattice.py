"""Changes of a lattice's edges by integer matrices. Edges are rows."""

import itertools

import numpy as np

from pimdhma.common.arrays import Floats, Ints

_NEIGHBOURS = np.array(list(itertools.product((-1, 0, 1), repeat=2)))


def reduction(edges: Floats) -> Ints:
    """The matrix (3, 3), of determinant 1, that turns these edges into the shortest ones of their lattice.

    This is Minkowski's reduction. Edges that no other would shorten stay as they are.
    """
    return _shortened(np.eye(3, dtype=int), edges, np.ones((3, 3), int))


def _shortened(matrix: Ints, edges: Floats, strides: Ints) -> Ints:
    """With each row of `matrix @ edges` shortened by the others, in multiples of strides[row, other]."""
    settled = 0
    for row in itertools.cycle(range(3)):
        others = np.delete(strides[row, :, None] * matrix, row, axis=0)
        products, overlaps = (others @ edges) @ (others @ edges).T, (others @ edges) @ (matrix[row] @ edges)
        times = [*(np.linalg.solve(products, overlaps) + _NEIGHBOURS), *np.diag(overlaps / np.diag(products))]
        # Rounding errors must not decide between equals, or the edges would change with the density.
        trials = matrix[row] - np.rint(np.round(times, 6)).astype(int) @ others
        ratios = np.linalg.norm(trials @ edges, axis=1) / np.linalg.norm(matrix[row] @ edges)
        if ratios.min() < 1 - 1e-4:
            matrix[row], settled = trials[np.argmax(ratios < ratios.min() + 1e-9)], 0
        elif (settled := settled + 1) == 3:
            break
    return matrix


def short_vectors(edges: Floats) -> Floats:
    """(vectors, 3): the shortest vectors of the lattice in each direction, without zero."""
    steps = np.array([step for step in itertools.product(range(-2, 3), repeat=3) if any(step)])
    return steps @ reduction(edges) @ edges


def inverse(matrix: Ints) -> Ints:
    """Of one whose determinant is ±1."""
    return np.rint(np.linalg.inv(matrix)).astype(int)


def plain_repeats(matrix: Ints) -> Ints | None:
    """(3,): the repeats along the edges that span the same lattice as these rows, if there are such."""
    repeats = np.gcd.reduce(abs(matrix), axis=0)
    return repeats if repeats.prod() == abs(matrix[0] @ np.cross(matrix[1], matrix[2])) else None


def steps_within(edges: Floats, reach: float, points: Floats | None = None) -> Ints:
    """(steps, 3), in ascending order: all lattice steps that can bring two `points` within reach, and some more."""
    matrix = reduction(edges)
    to_fractions = np.linalg.inv(matrix @ edges)
    spread = 0 if points is None else np.ptp(points @ to_fractions, axis=0)
    extent = np.floor(reach * np.linalg.norm(to_fractions, axis=0) + spread + 1e-6).astype(int)
    steps = (np.indices(2 * extent + 1).reshape(3, -1).T - extent) @ matrix
    return steps[np.lexsort(steps.T[::-1])]


def aligned(edges: Floats, like: Floats) -> Floats:
    """The same edges, in the order and with the signs that point most like these others, and with their handedness."""
    cosines = edges @ like.T / np.outer(np.linalg.norm(edges, axis=1), np.linalg.norm(like, axis=1))
    order = list(max(itertools.permutations(range(3)), key=lambda rows: round(abs(cosines[rows, range(3)]).sum(), 6)))
    along = cosines[order, range(3)].round(6)
    signs = np.where(along < 0, -1, 1)
    signs[abs(along).argmin()] *= np.sign(signs.prod() * np.linalg.det(edges[order]) * np.linalg.det(like))
    return signs[:, None] * edges[order]


def diagonal_form(rows: Ints, edges: Floats) -> tuple[Ints, Ints]:
    """Sizes (3,) and a matrix of determinant ±1, whose rows times those sizes span what `rows` (3 or more, 3) do.

    This is Smith's elimination. The rows of the matrix are then made short, as combinations of `edges`.
    """
    left, matrix = rows.astype(object), np.eye(3, dtype=int).astype(object)  # Python's integers cannot overflow.
    for k in range(3):
        while left[k + 1 :, k].any() or left[k, k + 1 :].any() or not left[k, k]:
            _, row, column = min((abs(left[i, j]), i, j) for i, j in np.argwhere(left[k:, k:]) + k)
            left[[k, row]] = left[[row, k]]
            left[:, [k, column]], matrix[[k, column]] = left[:, [column, k]], matrix[[column, k]]
            left[k + 1 :] -= np.outer(left[k + 1 :, k] // left[k, k], left[k])
            times = left[k, k + 1 :] // left[k, k]
            left[:, k + 1 :] -= np.outer(left[:, k], times)
            matrix[k] += times @ matrix[k + 1 :]
    sizes = abs(np.diag(left)).astype(int)
    # A row may gain any multiple of another that its own size turns into a period.
    return sizes, _shortened(matrix.astype(int), edges, sizes // np.gcd.outer(sizes, sizes))
