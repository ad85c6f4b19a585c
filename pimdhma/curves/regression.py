"""A linear fit with many more functions than data, held smooth by Gaussian priors on their weights.

The data choose the priors' sizes, which a few hyperparameters set. The fit averages over all sizes that the data allow,
so its errors include the freedom that the curve has between the points.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg
from scipy import optimize, special

from pimdhma.common.arrays import Floats
from pimdhma.curves.uncertain import Uncertain

_DRAWS = 32  # of the hyperparameters
_FALSE_ALARMS = 0.002  # for a whole sound sweep


class Hyperparameter(NamedTuple):
    """A positive number with a log-normal prior."""

    usual: float
    spread: float  # of its logarithm
    largest: float  # More freedom than this is no longer a smooth curve.


@dataclass(frozen=True, eq=False)
class Prior:
    """The standard deviation of a weight is its scale times a product of powers of the hyperparameters."""

    scales: Floats  # (weights,)
    powers: Floats  # (weights, hyperparameters)
    hyperparameters: Sequence[Hyperparameter]


@dataclass(frozen=True, eq=False)
class Observed:
    """The values of one point, whose errors are independent of every other point's."""

    design: Floats  # (values, weights)
    values: Floats  # (values,)
    covariance: Floats  # (values, values)
    freedom: float = 30.0  # the degrees of freedom of that covariance, which is itself an estimate


class Fit(NamedTuple):
    weights: Uncertain  # (weights,)
    misfits: dict[int, float]  # for each point that no smooth curve fits: by how many errors it is off


class _Solution:
    """For one choice of the hyperparameters. It never forms a square, since the scales span too many decades."""

    def __init__(self, design: Floats, values: Floats, scales: Floats) -> None:
        both, triangle = np.linalg.qr(np.vstack([(design * scales).T, np.eye(len(values))]))
        self.scales, self.of_weights, self.of_values = scales, both[: len(scales)], both[len(scales) :]
        self.whitened = scipy.linalg.solve_triangular(triangle, values, trans="T", check_finite=False)
        self.log_evidence = -self.whitened @ self.whitened / 2 - np.log(abs(triangle.diagonal())).sum()

    def evidence_slopes(self) -> Floats:
        """In the logarithm of each scale."""
        return (self.of_weights @ self.whitened) ** 2 - (self.of_weights**2).sum(axis=1)

    def weights(self) -> Uncertain:
        noise = np.hstack([np.eye(len(self.scales)), np.zeros(self.of_weights.shape)])
        noise -= self.of_weights @ np.vstack([self.of_weights, self.of_values]).T
        return Uncertain(self.scales * (self.of_weights @ self.whitened), self.scales[:, None] * noise)

    def surprise(self, rows: slice) -> float:
        """χ² of these values against what the others predict."""
        return float(((np.linalg.qr(self.of_values[rows].T)[0].T @ self.whitened) ** 2).sum())


def _whitened(points: Sequence[Observed]) -> tuple[Floats, Floats]:
    parts = []
    for point in points:
        errors = np.sqrt(point.covariance.diagonal())
        root = np.linalg.cholesky(point.covariance / np.outer(errors, errors))
        parts.append(np.linalg.solve(root, np.column_stack([point.design, point.values]) / errors[:, None]))
    return np.vstack(parts)[:, :-1], np.vstack(parts)[:, -1]


def _solutions(prior: Prior, points: Sequence[Observed]) -> list[tuple[float, _Solution]]:
    """For draws of the hyperparameters, each with its probability. The likeliest is first."""
    design, values = _whitened(points)
    usual, spread, largest = np.array(prior.hyperparameters).T
    usual, largest = np.log(usual), np.log(largest)

    def solved(logarithms: Floats) -> tuple[float, _Solution]:
        found = _Solution(design, values, prior.scales * np.exp(prior.powers @ np.minimum(logarithms, largest)))
        return found.log_evidence - (((logarithms - usual) / spread) ** 2).sum() / 2, found

    def cost(logarithms: Floats) -> tuple[float, Floats]:
        log_chance, found = solved(logarithms)
        return -log_chance, (logarithms - usual) / spread**2 - found.evidence_slopes() @ prior.powers

    bounds = optimize.Bounds(usual - 12 * spread, largest)
    best = optimize.minimize(cost, usual, jac=True, method="L-BFGS-B", bounds=bounds, options={"gtol": 0.02}).x
    overlaps = solved(best)[1].of_weights
    information = 2 * prior.powers.T @ (overlaps @ overlaps.T) ** 2 @ prior.powers + np.diag(spread**-2.0)
    # Importance sampling about the likeliest values, with draws that are the same every time.
    draws = np.linalg.qr(np.random.default_rng(0).normal(size=(_DRAWS // 2, len(usual))))[0] * np.sqrt(_DRAWS / 2)
    draws = np.vstack([draws, -draws])
    found = [solved(each) for each in best + 1.15 * draws @ np.linalg.inv(np.linalg.cholesky(information))]
    chances = special.softmax([log_chance for log_chance, _ in found] + (draws**2).sum(axis=1) / 2)
    kept = [index for index in np.argsort(-chances) if chances[index] > 1e-3]
    return [(chances[index] / chances[kept].sum(), found[index][1]) for index in kept]


def _root(noise: Floats) -> Floats:
    """The same covariance from no more sources than there are values."""
    return np.asarray(np.linalg.qr(noise.T, mode="r")).T


def _averaged(solutions: Sequence[tuple[float, _Solution]]) -> Uncertain:
    parts = [(chance, each.weights()) for chance, each in solutions]
    mean = np.sum([chance * part.mean for chance, part in parts], axis=0)
    noise = np.hstack([np.sqrt(chance) * np.column_stack([part.noise, part.mean - mean]) for chance, part in parts])
    return Uncertain(mean, _root(noise))


def _left_out(prior: Prior, points: Sequence[Observed], index: int) -> tuple[float, float]:
    """The chance of a point as far from what the others predict, and its χ²."""
    point, chance, squares = points[index], 0.0, []
    design, values = _whitened([point])
    for share, solution in _solutions(prior, [*points[:index], *points[index + 1 :]]):
        weights = solution.weights()
        root = _root(np.hstack([design @ weights.noise, np.eye(len(values))]))
        squares.append(float((np.linalg.solve(root, values - design @ weights.mean) ** 2).sum()))
        chance += share * special.fdtrc(len(values), point.freedom, squares[-1] / len(values))
    return chance, float(np.median(squares))


def _suspects(prior: Prior, points: Sequence[Observed], likeliest: _Solution, named: Collection[int]) -> set[int]:
    """A bad point may have loosened the priors until it fits. So they are ranked under the usual priors too."""
    ends = np.cumsum([0, *(len(point.values) for point in points)])
    usual = prior.scales * np.exp(prior.powers @ np.log([each.usual for each in prior.hyperparameters]))
    found: set[int] = set()
    for solution, count in ((likeliest, 1), (_Solution(*_whitened(points), np.minimum(usual, likeliest.scales)), 2)):
        surprises = {at: solution.surprise(slice(*ends[at : at + 2])) for at in range(len(points)) if at not in named}
        found.update(sorted(surprises, key=surprises.__getitem__)[-count:])
    return found


def fit(prior: Prior, points: Sequence[Observed]) -> Fit:
    """A point that the others rule out has its errors widened until they do not."""
    points, misfits = list(points), dict[int, float]()
    solutions = _solutions(prior, points)
    while len(misfits) < len(points) - 1:
        suspects = _suspects(prior, points, solutions[0][1], misfits)
        tests = {index: _left_out(prior, points, index) for index in suspects}
        failed = [(square, index) for index, (chance, square) in tests.items() if chance < _FALSE_ALARMS / len(points)]
        if not failed:
            break
        square, worst = max(failed)
        misfits[worst] = float(np.sqrt(square))
        design, values = _whitened([points[worst]])
        others = _averaged(_solutions(prior, points[:worst] + points[worst + 1 :]))
        widening = max(square, float(((values - design @ others.mean) ** 2).sum()))
        points[worst] = replace(points[worst], covariance=points[worst].covariance * widening)
        solutions = _solutions(prior, points)
    return Fit(_averaged(solutions), misfits)


def fit_unchecked(prior: Prior, points: Sequence[Observed]) -> Uncertain:
    """The weights, with every point taken at its word."""
    return _averaged(_solutions(prior, points))
