"""Values at many states, with the noise that they share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pimdhma.common.arrays import Floats

_IMAGINARY_STEP = 1e-100


@dataclass(frozen=True, eq=False)
class Uncertain:
    mean: Floats  # (...)
    noise: Floats  # (..., sources): the change from one standard error of each independent source

    @property
    def error(self) -> Floats:
        return np.asarray(np.linalg.norm(self.noise, axis=-1))

    def __getitem__(self, index: Any) -> "Uncertain":
        return Uncertain(self.mean[index], self.noise[index])

    def scaled(self, factor: float) -> "Uncertain":
        return Uncertain(self.mean * factor, self.noise * factor)

    def less(self, other: "Uncertain") -> "Uncertain":
        """The two are independent."""
        return Uncertain(self.mean - other.mean, np.concatenate([self.noise, -other.noise], axis=-1))

    def through(self, function: Callable[..., Mapping[str, Any]]) -> dict[str, "Uncertain"]:
        """An analytic function of the entries along the first axis, to first order in their noise."""
        with np.errstate(divide="ignore", invalid="ignore"):
            found = function(*self.mean)
            noises = {name: np.zeros(self.noise.shape[1:]) for name in found}
            for index, noise in enumerate(self.noise):
                # An imaginary step gives exact slopes, of values whose sizes span many decades toward 0 K.
                stepped = self.mean.astype(complex)
                stepped[index] += 1j * _IMAGINARY_STEP
                for name, value in function(*stepped).items():
                    noises[name] += np.imag(value)[..., None] / _IMAGINARY_STEP * noise
        return {name: Uncertain(value + np.zeros(self.mean.shape[1:]), noises[name]) for name, value in found.items()}

    def entry(self, index: Any = ()) -> dict[str, float]:
        """One value as a result has it."""
        return {"mean": float(self.mean[index]) + 0.0, "error": float(np.linalg.norm(self.noise[index]))}
