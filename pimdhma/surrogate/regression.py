"""Bayesian ridge regression, in which the data set the size of each block of coefficients and of each kind of noise.

The sizes maximise the evidence, by MacKay's fixed point. Blocks that cost the model more time than they are worth
are then dropped.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pimdhma.common.arrays import Floats, Ints
from pimdhma.surrogate.terms import Block

_FIRST_ROUNDS, _LATER_ROUNDS = 6, 1
_LEAST_RIDGE, _MOST_RIDGE = 1e-11, 1e6  # over the diagonal of the normal equations
_LEAST_NOISE = 1e-13  # a variance, over that of the forces; rounding in the normal equations hides any less
_AS_GOOD_AS_EXACT = 1e-10  # the same; no time is spent to get below it
_TRUST = 4.0  # how many rows the expected ratio between the kinds of noise is worth
# A block stays if the share of the residual's variance that it removes is above this times its share of the time.
# Below a residual of `_GOOD`, true calls are seldom what limits a run, and the price rises.
_PRICE, _HIGHEST_PRICE, _GOOD = 0.2, 1.5, 0.012
_OVERHEAD = 150.0  # the time of a move beside the model's, in the unit of `Block.cost`
_DROPS_IN_A_ROUND = 50


class Problem(NamedTuple):
    """Rows are scaled so that all kinds should have about the same noise. The last column is the target."""

    folds: Floats  # (folds, columns + 1, columns + 1): the Gram matrix of the force rows of each group of calls
    force_rows: int
    others: Sequence[Floats]  # the rows of each other kind (calls, rows, columns + 1); call k is in fold k mod folds
    blocks: Sequence[Block]
    free: Ints  # the blocks with no prior


class Solution(NamedTuple):
    coefficients: Floats  # 0 in a block that was dropped
    errors: Floats
    left_out_residual: float  # of the force rows, over their size


def _inverse(matrix: Floats) -> Floats:
    """Of a positive definite matrix."""
    factor = scipy.linalg.cholesky(matrix.T, lower=True, check_finite=False)
    lower = scipy.linalg.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    lower[np.diag_indices(len(lower))] /= 2
    return lower + lower.T


class _Regression:
    def __init__(self, problem: Problem) -> None:
        self._problem, self._gram = problem, problem.folds.sum(axis=0)
        self._others = [each.reshape(-1, each.shape[2]) for each in problem.others]
        self._block_of = np.repeat(np.arange(len(problem.blocks)), [block.size for block in problem.blocks])
        self._signal = max(self._gram[-1, -1] / problem.force_rows, 1e-300)
        self._noise = 1e-3 * self._signal  # of a force row
        self._weights = np.ones(len(self._others))  # of the other rows, over a force row's
        # A block's scale comes from its forces, if it has any.
        of_forces = self._by_block(np.diag(self._gram)[:-1])
        of_others = self._by_block((np.vstack(self._others)[:, :-1] ** 2).sum(axis=0))
        sizes = np.bincount(self._block_of)
        scales = np.where(of_forces > 1e-20 * of_others, of_forces, of_others) / sizes
        self._scales = np.where(scales > 0, scales, 1.0)
        self._ridges = 1e-5 * self._scales
        self._ridges[problem.free] = 0
        self.kept = np.ones(len(problem.blocks), bool)

    def _by_block(self, values: Floats, columns: Ints | slice = slice(None)) -> Floats:
        return np.bincount(self._block_of[columns], values, len(self._problem.blocks)).astype(float)

    @property
    def _columns(self) -> Ints:
        return np.flatnonzero(self.kept[self._block_of])

    def _equations(self, gram: Floats, others: Sequence[Floats]) -> tuple[Floats, Floats, Floats]:
        """The matrix with its ridge, the right side, and the ridge."""
        used = np.append(self._columns, -1)
        total = gram.take(used, 0).take(used, 1)
        rows = np.vstack([np.sqrt(weight) * each[:, used] for weight, each in zip(self._weights, others, strict=True)])
        total += rows.T @ rows
        matrix, diagonal = total[:-1, :-1], np.diag(total)[:-1]
        ridge = np.maximum(self._ridges[self._block_of[used[:-1]]], _LEAST_RIDGE * diagonal + 1e-100)
        matrix[np.diag_indices(len(matrix))] += ridge
        return matrix, total[:-1, -1], ridge

    def _solve(self) -> None:
        matrix, right, ridge = self._equations(self._gram, self._others)
        self._covariance = _inverse(matrix)  # over the noise
        self._mean = self._covariance @ right
        self._mean += self._covariance @ (right - matrix @ self._mean)
        self._determined = np.clip(1 - ridge * np.diag(self._covariance), 0, 1)

    def _with_target(self, mean: Floats) -> Floats:
        """The vector whose product with a row is its residual."""
        vector = np.zeros(len(self._gram))
        vector[self._columns], vector[-1] = mean, -1
        return vector

    def settle(self, rounds: int) -> None:
        for _ in range(rounds):
            self._solve()
            columns, vector = self._columns, self._with_target(self._mean)
            used = [
                weight * np.vdot(each[:, columns] @ self._covariance, each[:, columns])
                for weight, each in zip(self._weights, self._others, strict=True)
            ]
            spare = max(self._problem.force_rows - self._determined.sum() + sum(used), 1.0)
            self._noise = max(vector @ self._gram @ vector / spare, _LEAST_NOISE * self._signal)
            for kind, each in enumerate(self._others):
                squares = ((each @ vector) ** 2).sum() / self._noise
                self._weights[kind] = (max(len(each) - used[kind], 0) + _TRUST) / (squares + _TRUST)
            determined, squares = self._by_block(self._determined, columns), self._by_block(self._mean**2, columns)
            ridges = self._noise * (determined + 1e-12) / (squares + 1e-300)
            self._ridges = np.minimum(ridges, _MOST_RIDGE * self._scales)
            self._ridges[self._problem.free] = 0
        self._solve()

    def drop_some(self) -> int:
        """Drops the least useful blocks one by one, updating the posterior, and says how many."""
        blocks, owners = self._problem.blocks, self._block_of[self._columns]
        mean, covariance, determined = (
            self._mean.copy(),
            self._covariance,
            self._by_block(self._determined, self._columns),
        )
        places = {index: np.flatnonzero(owners == index) for index in range(len(blocks))}
        noise = max(self._noise, _AS_GOOD_AS_EXACT * self._signal)
        price = np.clip(_PRICE * _GOOD**2 * self._signal / noise, _PRICE, _HIGHEST_PRICE)
        for dropped in range(_DROPS_IN_A_ROUND):
            kept = np.flatnonzero(self.kept).tolist()
            needed = {name for index in kept for name in blocks[index].needs}
            time = _OVERHEAD + sum(blocks[index].cost for index in kept)
            worth = {}
            for index in kept:
                if blocks[index].cost and blocks[index].name not in needed:
                    own = places[index]
                    loss = mean[own] @ np.linalg.solve(covariance[np.ix_(own, own)], mean[own]) / noise
                    if loss < 0:  # The updates have lost too many digits.
                        return dropped
                    # Coefficients fit some noise as well, which does not help on other calls.
                    worth[index] = (loss - determined[index]) / self._problem.force_rows * time / blocks[index].cost
            if not worth or min(worth.values()) > price:
                return dropped
            index = min(worth, key=worth.__getitem__)
            own = places[index]
            gain = np.linalg.solve(covariance[np.ix_(own, own)], covariance[own]).T
            mean -= gain @ mean[own]
            covariance -= gain @ covariance[own]
            self.kept[index] = False
        return _DROPS_IN_A_ROUND

    def solution(self) -> Solution:
        folds, residuals, estimates = self._problem.folds, [], []
        for fold, left_out in enumerate(folds):
            others = [each[np.arange(len(each)) % len(folds) != fold] for each in self._problem.others]
            rest = self._gram - left_out
            matrix, right, _ = self._equations(rest, [each.reshape(-1, each.shape[2]) for each in others])
            estimates.append(self._with_target(scipy.linalg.cho_solve(scipy.linalg.cho_factor(matrix), right)))
            residuals.append(max(estimates[-1] @ left_out @ estimates[-1], 0.0) / max(left_out[-1, -1], 1e-300))
        # The posterior takes the misfit for noise, which the jackknife does not.
        posterior = self._with_target(np.sqrt(self._noise * np.diag(self._covariance)))
        errors = np.maximum(posterior, np.sqrt(len(folds) - 1) * np.std(estimates, axis=0))[:-1]
        # The median, since a fold that holds the most extreme call has to extrapolate, as the whole fit does not.
        return Solution(self._with_target(self._mean)[:-1], errors, float(np.sqrt(np.median(residuals))))


def solve(problem: Problem) -> Solution:
    regression = _Regression(problem)
    regression.settle(_FIRST_ROUNDS)
    while regression.drop_some():
        regression.settle(_LATER_ROUNDS)
    return regression.solution()
