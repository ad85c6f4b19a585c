"""The comparison of two phases, as the plain data that `--json` prints."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pimdhma.analysis.result import Result
from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.curves.amounts import Amount
from pimdhma.curves.crossings import Crossing, Line, Phases, Search
from pimdhma.curves.extent import Extent, Verdict, round_steps
from pimdhma.curves.table import grid, rows_at
from pimdhma.curves.uncertain import Uncertain

_DIFFERENCES = ("volume", "heat_capacity_p", "entropy", "gibbs_energy", "enthalpy")


def labelled(first: Sequence[str], second: Sequence[str]) -> list[str]:
    """The warnings of two sweeps, each with its sweep's letter. One that both have is given once."""
    return [
        warning.replace(": ", f": {'in A and B' if warning in first and warning in second else f'in {letter}'}, ", 1)
        for letter, own in (("A", first), ("B", [each for each in second if each not in first]))
        for warning in own
    ]


def joint_verdict(first: Verdict, second: Verdict) -> Verdict:
    if first.given == second.given:
        return Verdict(first.given, labelled(first.warnings, second.warnings))
    return Verdict(False, labelled(*([] if each.given else each.warnings for each in (first, second))))


def common_pressures(first: Extent, second: Extent) -> Floats:
    """Those of either sweep that the other covers."""
    found = np.unique(np.concatenate([first.pressures, second.pressures]))
    found = found[[first.covers_pressure(each) and second.covers_pressure(each) for each in found]]
    if not found.size:
        raise InputError(f"the sweeps have no pressure in common: A covers {first}, and B {second}")
    return found


def common_temperatures(first: Extent, second: Extent, from_zero: bool = True) -> Floats:
    size = first.units.temperature
    coldest = max(0 if each.reaches_zero and from_zero else each.temperatures[0] for each in (first, second))
    hottest = min(first.temperatures[-1], second.temperatures[-1])
    if coldest > hottest * (1 + 1e-9):
        raise InputError(f"the sweeps have no temperature in common: A covers {first}, and B {second}")
    return size * round_steps(coldest / size, hottest / size, 20)


@dataclass(frozen=True, eq=False)
class Comparison:
    phases: Phases
    amount: Amount
    temperatures: Floats
    pressures: Floats
    of_bulk: Callable[[], Phases] | None  # gives the same with the size correction, if these lack it

    @property
    def parameters(self) -> Result:
        """The values of any other keys that were swept."""
        return {**self.phases.first.series.parameters, **self.phases.second.series.parameters}

    def differences(self, temperatures: Floats, pressures: Floats) -> dict[str, Uncertain]:
        first, second = (
            each.surface.properties(temperatures, pressures) for each in (self.phases.first, self.phases.second)
        )
        return {name: second[name].less(first[name]) for name in _DIFFERENCES}

    @cached_property
    def searches(self) -> list[Search]:
        """Along each isobar. If the sweeps share a range of pressures, along a few isotherms as well."""
        lines = [Line(True, float(each)) for each in self.pressures]
        chosen = np.unique(np.linspace(0, len(self.temperatures) - 1, 21).round().astype(int))
        lines += [Line(False, float(each)) for each in self.temperatures[chosen]]
        return [found for line in lines if (found := self.phases.search(line))]

    def _place(self, line: Line, place: float, digits: int = 5) -> str:
        units = self.amount.units
        return units.kelvins(place, digits) if line.isobar else units.gigapascals(place, digits)

    def _name(self, line: Line) -> str:
        units = self.amount.units
        return f"P = {units.gigapascals(line.fixed)}" if line.isobar else f"T = {units.kelvins(line.fixed)}"

    def _doubts(self, search: Search) -> list[str]:
        line = search.line
        if search.undecided:
            where = " to ".join(dict.fromkeys(self._place(line, each, 3) for each in search.undecided))
            return [
                f"undecided: at {self._name(line)}, the difference in G is within two standard errors of 0 at {where}, "
                "so the phases may cross there. Mend: run longer, or extend the sweeps."
            ]
        return [
            f"undecided: at {self._name(line)}, the difference in G stays within two standard errors of 0 on one side "
            f"of {self._place(line, each.place, 3)}, so that crossing may be noise. Mend: run longer, or extend the "
            "sweeps."
            for each in search.crossings
            if not each.resolved
        ]

    @cached_property
    def _bulk(self) -> Phases | None:
        return self.of_bulk() if self.of_bulk else None

    def _size_warnings(self, search: Search) -> list[str]:
        """The size errors of two phases do not cancel."""
        line, other = search.line, self._bulk and self._bulk.search(search.line)
        if not other:
            return []
        if len(other.crossings) != len(search.crossings) or other.second_first != search.second_first:
            if self._doubts(search) and self._doubts(other):  # Both are noise.
                return []
            places = " and ".join(self._place(line, each.place, 4) for each in other.crossings)
            changes = [
                f"finds a crossing at {places}" if places else f"finds {'AB'[other.second_first]} stable throughout"
            ]
        else:
            changes = [
                f"moves the crossing at {self._place(line, ours.place, 4)} by "
                f"{self._place(line, theirs.place - ours.place, 2)}, while the error bar of that crossing is "
                f"{self._place(line, float(ours.values['place'].error), 2)}"
                for ours, theirs in zip(search.crossings, other.crossings, strict=True)
                if abs(theirs.place - ours.place) > ours.values["place"].error
            ]
        return [
            f"size-error: at {self._name(line)}, the size correction, from the supercells to the infinite crystals, "
            f"{change}. Mend: add --bulk."
            for change in changes
        ]

    def _crossing(self, line: Line, crossing: Crossing) -> Result:
        amount, values, units = self.amount, crossing.values, self.amount.units
        found = amount.state(line.fixed, line.fixed)
        name, size = ("temperature", units.temperature) if line.isobar else ("pressure", units.of("pressure"))
        found[name] = values["place"].scaled(1 / size).entry()
        for key, name in (("latent_heat", "enthalpy"), ("entropy", "entropy"), ("volume", "volume")):
            found[key] = values[name].scaled(amount.factor(name)).entry()
        slope = values["slope"].scaled(units.temperature / units.of("pressure")).entry()
        found["clapeyron_slope"] = slope if math.isfinite(slope["mean"] + slope["error"]) else None
        return found | {"stable_below": "BA"[crossing.second_above], "stable_above": "AB"[crossing.second_above]}

    def _stretches(self, search: Search) -> list[Result]:
        """Which phase is the stable one where."""
        line, ends = search.line, [search.span[0], *(each.place for each in search.crossings), search.span[1]]
        along = "temperature" if line.isobar else "pressure"
        ends = [self.amount.state(each, each)[along] for each in ends]
        return [
            self.amount.state(line.fixed, line.fixed)
            | {along: ends[index : index + 2], "phase": "AB"[(search.second_first + index) % 2]}
            for index in range(len(ends) - 1)
        ]

    def result(self, shared: Sequence[str]) -> Result:
        """`shared` are warnings about the two sweeps together."""
        first, second = self.phases.first, self.phases.second
        states = grid(self.temperatures, self.pressures)
        verdicts = [joint_verdict(first.verdict(*state), second.verdict(*state)) for state in states]
        rows = rows_at(states, verdicts, self.differences, self.amount)
        shared = [*shared, *labelled(first.surface.warnings, second.surface.warnings)]
        for row in rows:
            row["warnings"] += shared
        found: Result = {"differences": rows, "crossings": [], "pressure_crossings": [], "stable": []}
        found["warnings"] = list(shared)
        for search in self.searches:
            own = self._doubts(search) + self._size_warnings(search)
            found["warnings"] += own
            found["crossings" if search.line.isobar else "pressure_crossings"] += [
                self._crossing(search.line, each) | {"warnings": own + shared} for each in search.crossings
            ]
            found["stable"] += self._stretches(search)
        return found
