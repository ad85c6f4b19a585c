"""The exact correction from a surrogate to the true forces. This sees arrays only; docs/surrogate.md has the formulas.

Δ is the true energy less the surrogate's. Each bead that was sent out has a Taylor series of Δ in the parameters, along
the motion of the estimators, and each ring has one of the surrogate's action, which gives its weight as they change.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats, Ints

FEWEST_RINGS, SOUND_RINGS = 5, 8  # for any error bar, and for one that draws no warning
_STEP = 3e-4  # in any parameter; the function that is differenced is smooth and known to rounding

Pairs = Sequence[tuple[int, int]]


class Rings(NamedTuple):
    """Independent rings of the surrogate, with one or two beads of each."""

    actions: Floats  # (rings, parameters + pairs): Â_i and Â_ij
    weights: Floats  # (rings,): they undo the preference with which it was chosen, and are 1 on average
    owners: Ints  # (beads,): the ring of each, in ascending order
    differences: Floats  # (beads, 1 + parameters + pairs): Δ in eV, and its derivatives

    def select(self, kept: np.ndarray) -> "Rings":
        """The rings for which `kept` (rings,) is true."""
        beads = kept[self.owners]
        return Rings(
            self.actions[kept], self.weights[kept], np.cumsum(kept)[self.owners[beads]] - 1, self.differences[beads]
        )

    @staticmethod
    def joined(parts: Sequence["Rings"]) -> "Rings":
        starts = np.cumsum([0, *(len(part.actions) for part in parts)])
        return Rings(
            np.concatenate([part.actions for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.owners + start for part, start in zip(parts, starts, strict=False)]),
            np.concatenate([part.differences for part in parts]),
        )


def displaced_parameters(pairs: Pairs) -> list[int]:
    """Those in which a bead is displaced, at one true call for each, to give the second derivatives."""
    return sorted({first for first, _ in pairs})


def taylor_series(pairs: Pairs, energies: Floats, slopes: Floats, steps: Floats) -> Floats:
    """`Rings.differences`, from Δ (beads,) and its `slopes` (beads, 1 + displaced, parameters).

    Those are at the bead itself, and after each of its `steps` (beads, displaced). No energy is differenced.
    """
    place = {parameter: index for index, parameter in enumerate(displaced_parameters(pairs))}
    second = [(slopes[:, 1 + place[i], j] - slopes[:, 0, j]) / steps[:, place[i]] for i, j in pairs]
    return np.column_stack([energies, slopes[:, 0], *second])


class Correction(NamedTuple):
    """Of βF and its derivatives, in the order of `Parameters.derivatives`."""

    mean: Floats
    left_out: Floats  # (rings, derivatives): the same without each ring in turn
    second_order: Floats  # the part of the mean that is beyond first order in Δ
    bead_scatter: float  # the standard deviation of βΔ on one bead
    ring_scatter: float  # and of its mean over a ring, which is the logarithm of the ring's weight


def _stencil(count: int, pairs: Pairs) -> tuple[Floats, Floats]:
    """Shifts of the parameters (points, count), and the weights (points, derivatives) that difference a function."""
    unit, shifts, weights = _STEP * np.eye(count), [np.zeros(count)], [(0, 1.0)]
    for i in range(count):
        shifts += [unit[i], -unit[i]]
        weights += [(1 + i, sign / (2 * _STEP)) for sign in (1, -1)]
    for place, (i, j) in enumerate(pairs, 1 + count):
        corners = [(a, b) for a in (1, -1) for b in (1, -1)]
        shifts += [a * unit[i] + b * unit[j] for a, b in corners]
        weights += [(place, a * b / (2 * _STEP) ** 2) for a, b in corners]
    return np.array(shifts), np.array([weight * np.eye(1 + count + len(pairs))[place] for place, weight in weights])


def correction(rings: Rings, pairs: Pairs, beta: float, beads: int) -> Correction:
    """`beads` are those of a whole ring. With more than one, at least two of the rings must have sent two."""
    count = rings.actions.shape[1] - len(pairs)
    shifts, differencing = _stencil(count, pairs)
    powers = np.column_stack([shifts, *(shifts[:, i] * shifts[:, j] / (1 + (i == j)) for i, j in pairs)]).T
    # All of these are (beads or rings, points).
    q = beta * (1 + shifts[:, 0]) * (rings.differences[:, :1] + rings.differences[:, 1:] @ powers)
    offset = q.mean(axis=0)
    sent = np.bincount(rings.owners)
    firsts, is_pair = np.cumsum(sent) - sent, (sent > 1)[:, None]
    one, other = q[firsts] - offset, q[firsts + sent - 1] - offset
    means, gaps = (one + other) / 2, (one - other) ** 2
    weights = rings.weights[:, None] * np.exp(-(rings.actions - rings.actions.mean(axis=0)) @ powers)
    included = np.vstack([np.ones(len(sent)), 1 - np.eye(len(sent))])  # all, and then all but one

    def average(values: Floats, among: np.ndarray | bool = True) -> Floats:
        return included @ (weights * among * values) / np.maximum(included @ (weights * among), 1e-300)

    first_order = average(means)
    variance = average(means**2) - first_order**2
    # What the choice of beads adds to the variance of a ring's mean follows from the gap between two of them.
    gap, paired_share = average(gaps, is_pair), average(is_pair + 0 * means)
    ring_variance = variance - gap * ((1 - 1 / beads) / 2 - paired_share / 4)
    second_order = -np.log(average(np.exp(-means))) - first_order if beads == 1 else -ring_variance / 2
    whole, second = (offset + first_order + second_order) @ differencing, second_order @ differencing

    def unbiased(values: Floats) -> Floats:
        """The jackknife takes out the bias of order 1/rings, which every covariance in these has."""
        return len(sent) * values[0] - (len(sent) - 1) * values[1:].mean(axis=0)

    bead_variance = float(np.cov(q[:, 0], aweights=rings.weights[rings.owners]))
    of_ring = np.clip(unbiased(ring_variance)[0], bead_variance / beads, bead_variance)
    return Correction(unbiased(whole), whole[1:], unbiased(second), bead_variance**0.5, float(of_ring**0.5))
