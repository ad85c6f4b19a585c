"""From internal values for each atom to the numbers of a result."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from pimdhma.analysis.molar import molar_unit, mole_of
from pimdhma.common.errors import InputError
from pimdhma.curves.series import Crystal, Units
from pimdhma.curves.uncertain import Uncertain
from pimdhma.deck.catalog import quantity


@dataclass(frozen=True)
class Amount:
    """What extensive values are for: so many atoms, or a mole of that many."""

    units: Units
    atoms: int = 1
    mole_of: str = ""

    @classmethod
    def of(cls, crystal: Crystal, molar: bool, formula_unit: bool = False) -> "Amount":
        run = crystal.run
        if molar and not run.deck.physical:
            raise InputError(f"--molar needs physical units, and {run.path} has reduced ones")
        return cls(crystal.series.units, run.formula[1] if molar or formula_unit else 1, mole_of(run) * molar)

    def unit(self, name: str) -> str:
        found = quantity(name)
        return molar_unit(found.unit)[0] if self.mole_of and found.extensive else found.unit_in(self.units.physical)

    def factor(self, name: str) -> float:
        found = quantity(name)
        if not found.extensive:
            return 1 / self.units.of(name)
        return self.atoms * (molar_unit(found.unit)[1] if self.mole_of else 1) / self.units.of(name)

    def entries(self, values: Mapping[str, Uncertain], index: int) -> dict[str, dict[str, float]]:
        found = {name: each[index].scaled(self.factor(name)).entry() for name, each in values.items()}
        return {name: entry for name, entry in found.items() if math.isfinite(entry["mean"] + entry["error"])}

    def state(self, temperature: float, pressure: float | None) -> dict[str, Any]:
        return {
            "temperature": float(f"{temperature / self.units.temperature:.11g}"),
            "pressure": None if pressure is None else float(f"{pressure / self.units.of('pressure'):.11g}"),
        }

    def legend(self, names: Iterable[str]) -> dict[str, Any]:
        """The keys of a result that say what its numbers are."""
        units = {name: self.unit(name) for name in ("pressure", *names)}
        found: dict[str, Any] = {"units": units | {"temperature": "K" if self.units.physical else "reduced"}}
        return found | ({"molar": {"of": self.mole_of, "atoms": self.atoms}} if self.mole_of else {})
