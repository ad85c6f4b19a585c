"""The states that a series covers, and what is said of those beyond."""

import math
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.curves.basis import HEAT_MARGIN
from pimdhma.curves.series import Series

_STRAIN_MARGIN = 0.03  # P/B beyond the nearest pressure
_NO_STRAIN = 1e-4  # The points' own V and B cover this much, such as 1 bar beside 0.


class Verdict(NamedTuple):
    given: bool  # whether the state gets values
    warnings: list[str]


class Extent:
    def __init__(self, series: Series, theory_to_zero: bool = True) -> None:
        """With `theory_to_zero`, the curve of a quantum crystal has the form that holds down to 0 K."""
        self._series, self.units = series, series.units
        by_pressure: dict[float, list[float]] = {}
        for point in series.points:
            by_pressure.setdefault(point.pressure or 0.0, []).append(point.temperature)
        self.pressures = np.array(sorted(by_pressure))
        self._coldest, self._hottest = np.array([[min(each), max(each)] for _, each in sorted(by_pressure.items())]).T
        self.temperatures = np.unique([point.temperature for point in series.points])
        self._may_cool = theory_to_zero and not series.spectrum.classical
        # Points in the classical regime cannot tell whether the crystal is still there in the cold.
        self.reaches_zero = bool(
            self._may_cool and len(self.temperatures) > 1 and self.temperatures[0] < series.spectrum.highest
        )

    def __str__(self) -> str:
        return self._described(*self.temperatures[[0, -1]])

    def _described(self, coldest: float, hottest: float) -> str:
        found = f"T = {_span(self.units.kelvins(coldest), self.units.kelvins(hottest))}"
        if self._series.at_pressure:
            found += f" and P = {_span(*map(self.units.gigapascals, self.pressures[[0, -1]]))}"
        return found

    def sampled(self, pressure: float) -> tuple[float, float]:
        """The temperatures between which there are points."""
        coldest, hottest = (float(np.interp(pressure, self.pressures, each)) for each in (self._coldest, self._hottest))
        return coldest, hottest

    def covered(self, pressure: float) -> tuple[float, float]:
        """The temperatures between which a row needs no warning."""
        coldest, hottest = self.sampled(pressure)
        return 0.0 if self.reaches_zero else coldest, hottest

    def _strain_beyond(self, pressure: float) -> float:
        nearest = float(np.clip(pressure, self.pressures[0], self.pressures[-1]))
        if nearest == pressure or not self._series.at_pressure:
            return 0.0
        there = [point.properties.values() for point in self._series.points if point.pressure == nearest]
        return abs(pressure - nearest) / min(abs(each.get("bulk_modulus", 1e-300)) for each in there)

    def covers_pressure(self, pressure: float) -> bool:
        return self._strain_beyond(pressure) <= _NO_STRAIN

    def covers(self, temperature: float, pressure: float) -> bool:
        coldest, hottest = self.covered(pressure)
        return coldest * (1 - 1e-9) <= temperature <= hottest * (1 + 1e-9) and self.covers_pressure(pressure)

    def verdict(self, temperature: float, pressure: float) -> Verdict:
        if self.covers(temperature, pressure):
            return Verdict(True, [])
        coldest, hottest = self.sampled(pressure)
        near = (self._may_cool or temperature >= (1 - HEAT_MARGIN) * coldest) and (
            temperature <= (1 + HEAT_MARGIN) * hottest and self._strain_beyond(pressure) <= _STRAIN_MARGIN
        )
        if not near:
            return self.refusal(pressure)
        return Verdict(
            True, [self._warning(pressure, "is extrapolated, and its error bars assume that the same trend continues")]
        )

    def refusal(self, pressure: float) -> Verdict:
        return Verdict(False, [self._warning(pressure, "is left empty, being too far outside that range")])

    def _warning(self, pressure: float, fate: str) -> str:
        where = self._described(*self.sampled(pressure))
        return f"outside-range: the points cover {where}, so the row {fate}. Mend: add a point there."


def _span(first: str, last: str) -> str:
    return first if first == last else f"{first.partition(' ')[0]} to {last}"


def round_steps(first: float, last: float, most: int = 30) -> Floats:
    """Round numbers between these two, and the two themselves."""
    if last <= first:
        return np.array([first])
    decade = 10.0 ** math.floor(math.log10((last - first) / most))
    step = next(decade * factor for factor in (1, 2, 5, 10) if decade * factor * most >= last - first)
    inner = np.arange(math.ceil(first / step + 1e-6), math.floor(last / step - 1e-6) + 1) * step
    return np.concatenate([[first], inner, [last]])
