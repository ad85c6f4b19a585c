"""The isotope fractionation between two crystals, as the plain data that `--json` prints."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pimdhma.analysis.result import Result
from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.curves.amounts import Amount
from pimdhma.curves.comparison import common_pressures, common_temperatures, joint_verdict, labelled
from pimdhma.curves.isotopes import BetaFactor, Substitution
from pimdhma.curves.table import grid
from pimdhma.curves.uncertain import Uncertain

_SAME_MASS = 2e-3  # of the difference between the isotopes


class Fractionation:
    def __init__(self, first: Substitution, second: Substitution) -> None:
        gap = first.masses[1] - first.masses[0]
        if first.element != second.element or not np.allclose(first.masses, second.masses, 0, _SAME_MASS * gap):
            listed = [f"{each.element} from {each.masses[0]:g} to {each.masses[1]:g}" for each in (first, second)]
            raise InputError(
                f"both sweeps must vary the mass of the same element between the same values, but A has {listed[0]}, "
                f"and B has {listed[1]}"
            )
        self.element, self.masses = first.element, first.masses
        self.factors = BetaFactor.of(first), BetaFactor.of(second)
        self.amount = Amount(self.factors[0].series.units)
        self.at_pressure = any(each.series.at_pressure for each in self.factors)

    @cached_property
    def per_mille(self) -> float:
        """From the values of a `BetaFactor` to 1000 ln β."""
        return 1000 * math.log(self.masses[1] / self.masses[0])

    def usual_temperatures(self) -> Floats:
        return common_temperatures(self.factors[0].extent, self.factors[1].extent, from_zero=False)

    def usual_pressures(self) -> Floats:
        extents = [each.extent for each in self.factors if each.series.at_pressure]
        return common_pressures(extents[0], extents[-1]) if extents else np.zeros(1)

    def at(self, temperatures: Floats, pressures: Floats) -> tuple[list[Uncertain], Floats]:
        """1000 ln α and each crystal's 1000 ln β; and the harmonic 1000 ln α."""
        (first, first_static), (second, second_static) = (each.at(temperatures, pressures) for each in self.factors)
        found = [each.scaled(self.per_mille) for each in (second.less(first), first, second)]
        return found, self.per_mille * (second_static - first_static)

    def warnings(self, shared: Sequence[str]) -> list[str]:
        """`shared` are those about the two sweeps together."""
        return [*shared, *labelled(*(each.warnings for each in self.factors))]

    def rows(self, temperatures: Floats | None, pressures: Floats | None, shared: Sequence[str]) -> list[Result]:
        if pressures is not None and not self.at_pressure:
            raise InputError("--pressures needs sweeps that have state.pressure, but these were run at fixed cells")
        shared, rows = self.warnings(shared), []
        for state in grid(
            self.usual_temperatures() if temperatures is None else temperatures,
            self.usual_pressures() if pressures is None else pressures,
        ):
            verdict = joint_verdict(*(each.verdict(*state) for each in self.factors))
            row = self.amount.state(state[0], state[1] if self.at_pressure else None)
            row |= dict.fromkeys(("1000_ln_alpha", "1000_ln_beta", "harmonic"))
            if verdict.given:
                (both, first, second), static = self.at(*np.transpose([state]))
                row |= {"1000_ln_alpha": both.entry(0), "1000_ln_beta": {"A": first.entry(0), "B": second.entry(0)}}
                row["harmonic"] = float(static[0]) if np.isfinite(static[0]) else None
            rows.append(row | {"warnings": verdict.warnings + shared})
        return rows
