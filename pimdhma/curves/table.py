"""The rows of a table, as the plain data that `--json` prints."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np

from pimdhma.analysis.result import Result
from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.curves.amounts import Amount
from pimdhma.curves.cell_shape import CellShape
from pimdhma.curves.elastic import ElasticCurves
from pimdhma.curves.extent import Extent, Verdict, round_steps
from pimdhma.curves.series import Series
from pimdhma.curves.surface import Surface
from pimdhma.curves.uncertain import Uncertain
from pimdhma.deck.catalog import quantity

_MOST_ROWS = 100_000
_CHUNK = 200  # rows at a time
_ROUGH_HARMONIC = 1e-3  # The static lattice's values come from differences, and are only this smooth.
_MOST_CENTRE_SHARE = 0.1

Evaluate = Callable[[Floats, Floats], Mapping[str, Uncertain]]


class Curves:
    """All that is fitted to one series."""

    def __init__(self, series: Series) -> None:
        self.series, self.surface, self.extent = series, Surface(series), Extent(series)

    @cached_property
    def _shape(self) -> CellShape | None:
        having = any(name.startswith("lattice_constant") for name in self.series.points[0].properties.names)
        return CellShape(self.surface) if having else None

    @cached_property
    def _elastic(self) -> ElasticCurves:
        return ElasticCurves(self.series)

    @cached_property
    def quasi_harmonic(self) -> Surface | None:
        static = self.series.quasi_harmonic()
        return Surface(static, _ROUGH_HARMONIC) if static else None

    def values(self, temperatures: Floats, pressures: Floats) -> dict[str, Uncertain]:
        details = self._shape.details(temperatures, pressures) if self._shape else {}
        return (
            self.surface.properties(temperatures, pressures) | details | self._elastic.values(temperatures, pressures)
        )

    def usual_temperatures(self) -> Floats:
        size, extent = self.series.units.temperature, self.extent
        return size * round_steps(
            0 if extent.reaches_zero else extent.temperatures[0] / size, extent.temperatures[-1] / size
        )

    def verdict(self, temperature: float, pressure: float) -> Verdict:
        """With the warnings of this state alone."""
        verdict, spectrum = self.extent.verdict(temperature, pressure), self.series.spectrum
        if verdict.given and temperature < min(self._centre_matters_below, self.extent.temperatures[0] * (1 - 1e-9)):
            limit = self.series.units.kelvins(self._centre_matters_below, 2)
            verdict.warnings.append(
                f"cold-supercell: below about {limit}, a supercell of {round(1 / spectrum.free)} atoms lacks the "
                "long-wavelength phonons that give the T^3 law, and the free motion of its centre of mass distorts the "
                "heat capacity, the entropy and the thermal expansion. Mend: add --bulk."
            )
        return verdict

    @cached_property
    def _centre_matters_below(self) -> float:
        spectrum = self.series.spectrum
        if spectrum.classical or not spectrum.free:
            return 0.0
        temperatures = spectrum.highest * np.geomspace(1e-3, 10, 400)
        heat_capacities = spectrum.oscillators(temperatures[:, None])[1][1] @ spectrum.counts
        return float(np.interp(1.5 * spectrum.free / _MOST_CENTRE_SHARE, heat_capacities, temperatures))

    def rows(self, temperatures: Floats | None, pressures: Floats | None, amount: Amount) -> list[Result]:
        """Without either, it takes what the series covers."""
        series = self.series
        if pressures is not None and not series.at_pressure:
            raise InputError("--pressures needs a sweep that has state.pressure, but this one was run at a fixed cell")
        states = grid(
            self.usual_temperatures() if temperatures is None else temperatures,
            self.extent.pressures if pressures is None else pressures,
        )
        shared = self.surface.warnings + (self._shape.warnings if self._shape else []) + self._elastic.warnings
        rows = rows_at(states, [self.verdict(*state) for state in states], self.values, amount, series.at_pressure)
        for row in rows:
            row["warnings"] += shared
            row |= {"parameters": dict(series.parameters), "atoms": series.atoms, "bulk": series.bulk}
        return rows


def grid(temperatures: Floats, pressures: Floats) -> list[tuple[float, float]]:
    if len(temperatures) * len(pressures) > _MOST_ROWS:
        raise InputError(
            f"the table would have more than {_MOST_ROWS} rows; use larger steps in temperature or pressure"
        )
    return [(float(temperature), float(pressure)) for pressure in pressures for temperature in temperatures]


def _entries(states: Floats, evaluate: Evaluate, amount: Amount) -> Iterator[dict[str, dict[str, float]]]:
    for first in range(0, len(states), _CHUNK):
        chunk = states[first : first + _CHUNK]
        values = evaluate(chunk[:, 0], chunk[:, 1])
        yield from (amount.entries(values, index) for index in range(len(chunk)))


def rows_at(
    states: Sequence[tuple[float, float]],
    verdicts: Sequence[Verdict],
    evaluate: Evaluate,
    amount: Amount,
    at_pressure: bool = True,
) -> list[Result]:
    """A state that is too far from the points keeps its row, without values."""
    given = [state for state, verdict in zip(states, verdicts, strict=True) if verdict.given]
    entries = list(_entries(np.array(given), evaluate, amount))
    legend, remaining, rows = amount.legend(name for each in entries for name in each), iter(entries), []
    for (temperature, pressure), verdict in zip(states, verdicts, strict=True):
        values = next(remaining) if verdict.given else {}
        row = amount.state(temperature, pressure if at_pressure else None)
        row["properties"] = {name: each for name, each in values.items() if not quantity(name).detail}
        row["details"] = {name: each for name, each in values.items() if quantity(name).detail}
        rows.append(row | {"warnings": list(verdict.warnings)} | legend)
    return rows


def refuse_if_empty(rows: Sequence[Result], values: str = "properties") -> None:
    if rows and not any(row[values] for row in rows):
        reason = rows[0]["warnings"][0].removeprefix("outside-range: ").partition(", so ")[0]
        raise InputError(f"every state that was asked for is too far outside the sampled range: {reason}")
