"""Named values with their covariance: the derivatives of βF, each term that is added to them, and the properties."""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pimdhma.analysis.blocks import DEFAULT_BLOCKS
from pimdhma.analysis.chains import ChainSeries
from pimdhma.common.arrays import Floats

_LEAST_STEP = 1e-7
_MOST_STEP = 0.1  # of the value. A step across zero would give 1/x a slope that is far too small.


@dataclass(frozen=True, eq=False)
class Estimate:
    """Its uncertainty has two parts, so that terms which rest on the same samples keep their correlation when added."""

    names: tuple[str, ...]
    mean: Floats  # (names,); NaN where nothing is known
    noise: Floats  # (names, sources): the change from one standard error of each independent source
    # (names, rounds, chains): the first-order change with each sample of the run; None if it rests on none
    deviations: Floats | None = field(default=None, repr=False)

    @classmethod
    def exact(cls, values: Mapping[str, float]) -> "Estimate":
        return cls(tuple(values), np.array(list(values.values()), float), np.zeros((len(values), 0)))

    @classmethod
    def of_samples(cls, names: Sequence[str], samples: Floats, chains: int) -> "Estimate":
        """`samples` is (names, rounds × chains)."""
        mean = samples.mean(axis=1)
        deviations = (samples - mean[:, None]).reshape(len(names), -1, chains)
        return cls(tuple(names), mean, np.zeros((len(names), 0)), deviations)

    @classmethod
    def of_jackknife(cls, names: Sequence[str], whole: Floats, left_out: Floats) -> "Estimate":
        """From the values (names,) of all independent blocks, and those (blocks, names) without each in turn."""
        blocks = len(left_out)
        return cls(tuple(names), whole, (left_out - left_out.mean(axis=0)).T * math.sqrt((blocks - 1) / blocks))

    def __getitem__(self, name: str) -> float:
        return float(self.mean[self.names.index(name)])

    def values(self) -> dict[str, float]:
        return dict(zip(self.names, self.mean.tolist(), strict=True))

    def on(self, names: Sequence[str]) -> "Estimate":
        """For these names, in their order. One that it does not have is exactly 0."""
        if tuple(names) == self.names:
            return self
        places = {name: place for place, name in enumerate(self.names)}
        rows = [places.get(name, -1) for name in names]

        def taken(array: Floats) -> Floats:
            return np.concatenate([array, np.zeros((1, *array.shape[1:]))])[rows]

        deviations = None if self.deviations is None else taken(self.deviations)
        return Estimate(tuple(names), taken(self.mean), taken(self.noise), deviations)

    def __add__(self, other: "Estimate") -> "Estimate":
        """The two have independent sources of noise, and the same samples if both have any."""
        names = list(dict.fromkeys(self.names + other.names))
        ours, theirs = self.on(names), other.on(names)
        sampled = [each.deviations for each in (ours, theirs) if each.deviations is not None]
        deviations = functools.reduce(operator.add, sampled) if sampled else None
        return Estimate(ours.names, ours.mean + theirs.mean, np.hstack([ours.noise, theirs.noise]), deviations)

    def scaled(self, factors: Floats | float) -> "Estimate":
        """By one factor, or one for each name."""
        column = np.broadcast_to(factors, self.mean.shape)[:, None]
        deviations = None if self.deviations is None else self.deviations * column[..., None]
        return Estimate(self.names, self.mean * factors, self.noise * column, deviations)

    def through(self, function: Callable[[Mapping[str, float]], Mapping[str, float]]) -> "Estimate":
        """A function of these values, to first order in their errors."""
        values, errors = self.values(), np.linalg.norm(self.noise, axis=1)
        if self.deviations is not None:
            errors = np.hypot(errors, self.deviations.std(axis=(1, 2)) / math.sqrt(self.deviations[0].size))
        found = function(values)
        slopes = np.zeros((len(found), len(values)))
        for column, (name, value) in enumerate(values.items()):
            if errors[column] != 0 and math.isfinite(value):
                step = np.fmax(np.minimum(errors[column], _MOST_STEP * abs(value)), _LEAST_STEP * (abs(value) + 1))
                more, less = (function(values | {name: value + sign * step}) for sign in (1, -1))
                slopes[:, column] = [(more[each] - less[each]) / (2 * step) for each in found]
        deviations = None if self.deviations is None else np.tensordot(slopes, self.deviations, 1)
        # A source whose size is unknown (NaN) spoils only what depends on it.
        noise = np.where((slopes != 0) @ np.isnan(self.noise), np.nan, slopes @ np.nan_to_num(self.noise))
        return Estimate(tuple(found), np.array(list(found.values())), noise, deviations)

    def series(self, name: str, blocks: int = DEFAULT_BLOCKS, scale: float = 0.0) -> ChainSeries:
        """One value sample by sample, for its error bar and its diagnostics. See `Series.of` for `scale`."""
        assert self.deviations is not None
        row = self.names.index(name)
        other_error = float(np.linalg.norm(self.noise[row]))
        return ChainSeries.of_rounds(self.mean[row] + self.deviations[row], blocks, scale, other_error)

    def without_samples(self, blocks: int = DEFAULT_BLOCKS) -> "Estimate":
        """With the same covariance, all of it as `noise`."""
        if self.deviations is None:
            return self
        # The error bars allow for slow changes. The correlations between values come from blocks as long as theirs.
        errors = np.array([ChainSeries.of_rounds(each, blocks, 0.0).error for each in self.deviations])
        flat = self.deviations.reshape(len(self.names), -1)
        count = max(1, min(blocks, flat.shape[1] // 2))
        sums = np.add.reduceat(flat, np.arange(count) * flat.shape[1] // count, axis=1)
        sizes = np.linalg.norm(sums, axis=1)
        sources = sums * np.divide(errors, sizes, out=0 * errors, where=sizes > 0)[:, None]
        return replace(self, noise=np.hstack([self.noise, sources]), deviations=None)

    @property
    def covariance(self) -> Floats:
        """(names, names)"""
        noise = self.without_samples().noise
        return noise @ noise.T

    @property
    def errors(self) -> Floats:
        """(names,)"""
        return np.asarray(np.linalg.norm(self.without_samples().noise, axis=1))


def weighted_mean(estimates: Sequence[Estimate], weights: Floats) -> Estimate:
    """Of independent runs, for the names that all of them have. The weights add up to 1."""
    names = [name for name in estimates[0].names if all(name in each.names for each in estimates)]
    parts = [each.on(names).without_samples().scaled(weight) for each, weight in zip(estimates, weights, strict=True)]
    return Estimate(tuple(names), np.sum([part.mean for part in parts], 0), np.hstack([part.noise for part in parts]))
