"""Error bars from several independent chains. Sees arrays only."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pimdhma.analysis.blocks import Series, improbable, variance_of_sum
from pimdhma.common.arrays import Floats

FEWEST_INDEPENDENT = 100  # samples for a sound error bar
_FEWEST_TO_STOP = 150  # Stopping when an error bar looks small favours those that are too small.
_FEWEST_CHANGES = 40
_MOST_ROWS = 4096


@dataclass(frozen=True, eq=False)
class ChainSeries(Series):
    """Samples in rounds of one from each chain. A sample is about independent, so that a few hundred are enough."""

    by_chain: Floats  # (stretches, chains): sums of the deviations from the mean
    other_error: float  # from sources that are independent of these samples

    @classmethod
    def of_rounds(cls, values: Floats, blocks: int, scale: float, other_error: float = 0.0) -> "ChainSeries":
        """`values` is (rounds, chains)."""
        plain = Series.of(values.ravel().__getitem__, values.size, max(1, min(blocks, values.size // 2)), scale)
        starts = np.arange(0, len(values), -(-len(values) // _MOST_ROWS))
        by_chain = np.add.reduceat(values - values.mean(), starts)
        return cls(
            **{name: getattr(plain, name) for name in Series.__dataclass_fields__},
            by_chain=by_chain,
            other_error=other_error,
        )

    @cached_property
    def correlated_error(self) -> float:
        return math.sqrt(max(variance_of_sum(self.by_chain), self.sample_variance * self.count)) / self.count

    @cached_property
    def error(self) -> float:
        """Blocks catch slow changes, and the autocovariance needs no long run. The larger counts."""
        if self.count < 4:
            return math.nan
        sampled = max(self.error_with(len(self.bin_means) // self.blocks), self.correlated_error)
        return math.hypot(sampled, self.other_error)

    @property
    def is_slow(self) -> bool:
        """Whether a monitor has changed too few times for its effect on other quantities to be known."""
        return self.independent < min(_FEWEST_CHANGES, self.count / 4)

    def has_long_blocks(self, times: float = 5) -> bool:
        """Here it is each chain that has to be long."""
        return self.count / self.by_chain.shape[1] >= times * (1 + 2 * self.correlation_time)

    def drifts(self) -> bool:
        """Whether the first tenth or half of the rounds differs from the rest."""
        sums = self.by_chain.sum(axis=1)
        if self.is_exact or len(sums) < 10:
            return False
        for head in (len(sums) // 10, len(sums) // 2):
            rest, share = self.by_chain[head:], head / len(sums)
            plain = self.sample_variance * self.count * (1 - share)
            error = math.sqrt(max(variance_of_sum(rest - rest.mean()), plain) * share)
            if improbable(sums[:head].sum(), error, rest.size // 8, 2e-5):
                return True
        return False

    def trusted(self) -> bool:
        return self.independent >= _FEWEST_TO_STOP and self.has_long_blocks(10) and not self.drifts()

    def chains_disagree(self) -> bool:
        """Whether the chains' means scatter by more than the noise within each allows."""
        rows, chains = self.by_chain.shape
        if self.is_exact or chains < 2 or rows < 20:
            return False
        within = max(variance_of_sum(self.by_chain - self.by_chain.mean(axis=0)), 1e-300)
        ratio = (self.by_chain.sum(axis=0) ** 2).sum() * chains / (chains - 1) / within
        # The noise within a short chain comes out low, and is itself uncertain.
        return bool(special.fdtrc(chains - 1, chains * rows / 8, ratio / 1.3) < 1e-4)


def longest_rejection(accepted: Floats) -> int:
    """The most moves in a row that any chain of (rounds, chains) had refused."""
    marks = np.vstack([np.ones(accepted.shape[1]), accepted, np.ones(accepted.shape[1])]).T.ravel()
    return int(np.diff(np.flatnonzero(marks)).max() - 1)
