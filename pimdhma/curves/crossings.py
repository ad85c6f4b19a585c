"""Where the Gibbs energies of two phases cross, along an isobar or an isotherm."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from pimdhma.common.arrays import Floats
from pimdhma.curves.table import Curves
from pimdhma.curves.uncertain import Uncertain

_STATES = 241  # at which a line is searched
SIGNIFICANT = 2.0  # standard errors


class Line(NamedTuple):
    """An isobar or an isotherm."""

    isobar: bool
    fixed: float  # its pressure, or its temperature

    def states(self, places: Floats) -> tuple[Floats, Floats]:
        """The temperatures and the pressures."""
        fixed = np.full(len(places), self.fixed)
        return (places, fixed) if self.isobar else (fixed, places)


class Crossing(NamedTuple):
    # "place" on the line, the jumps "enthalpy", "entropy" and "volume" of each atom, and "slope", which is dP/dT
    values: dict[str, Uncertain]
    second_above: bool  # whether the second phase is the stable one beyond it
    resolved: bool  # whether each phase is the stable one on its side, beyond the errors

    @property
    def place(self) -> float:
        return float(self.values["place"].mean)


class Search(NamedTuple):
    line: Line
    span: tuple[float, float]  # that both phases cover
    crossings: list[Crossing]
    second_first: bool  # whether the second phase is the stable one at the start
    undecided: tuple[float, float] | None  # where ΔG is within its errors of 0, if it has no crossing


@dataclass(frozen=True, eq=False)
class Phases:
    """Differences are the second less the first."""

    first: Curves
    second: Curves

    def derivatives(self, temperatures: Floats, pressures: Floats) -> Uncertain:
        first, second = (each.surface.derivatives(temperatures, pressures) for each in (self.first, self.second))
        return second.less(first)

    def covers(self, temperature: float, pressure: float) -> bool:
        return self.first.extent.covers(temperature, pressure) and self.second.extent.covers(temperature, pressure)

    def _places(self, line: Line) -> Floats:
        extents = self.first.extent, self.second.extent
        ends = np.array([each.covered(line.fixed) if line.isobar else each.pressures[[0, -1]] for each in extents])
        if ends[:, 0].max() >= ends[:, 1].min():
            return np.empty(0)
        places = np.linspace(ends[:, 0].max(), ends[:, 1].min(), _STATES)
        return places[[self.covers(*state) for state in zip(*line.states(places), strict=True)]]

    def search(self, line: Line) -> Search | None:
        """None if the two have no stretch of the line in common."""
        if len(places := self._places(line)) < 2:
            return None
        gap = self.derivatives(*line.states(places))[0]
        lower, sure = gap.mean < 0, abs(gap.mean) > SIGNIFICANT * gap.error
        changes = np.flatnonzero(lower[1:] != lower[:-1]) + 1
        decided = [part.any() for part in np.split(sure, changes)]
        crossings = [
            Crossing(self._refined(line, *places[at - 1 : at + 1]), bool(lower[at]), all(decided[index : index + 2]))
            for index, at in enumerate(changes)
        ]
        undecided = None if crossings or sure.all() else (places[~sure][0], places[~sure][-1])
        return Search(line, (places[0], places[-1]), crossings, bool(lower[0]), undecided)

    def _refined(self, line: Line, before: float, after: float) -> dict[str, Uncertain]:
        def at(place: float) -> Uncertain:
            return self.derivatives(*line.states(np.array([place])))[:, 0]

        place = optimize.brentq(lambda each: at(each).mean[0], before, after, xtol=1e-9 * (after - before))

        def jumps(gap: Any, by_t: Any, by_p: Any, by_t_twice: Any, by_both: Any, by_p_twice: Any) -> dict[str, Any]:
            """An error of ΔG moves the crossing, and the jumps move with it."""
            step = -gap / (by_t if line.isobar else by_p)
            warming, pressing = (step, 0) if line.isobar else (0, step)
            entropy = -(by_t + by_t_twice * warming + by_both * pressing)
            volume = by_p + by_both * warming + by_p_twice * pressing
            temperature = place + step if line.isobar else line.fixed
            found = {"place": place + step, "enthalpy": temperature * entropy, "entropy": entropy, "volume": volume}
            return found | {"slope": entropy / volume}

        return at(place).through(jumps)
