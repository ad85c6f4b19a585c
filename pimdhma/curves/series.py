"""The points of a sweep that differ only in temperature and pressure, in internal units."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pimdhma.analysis.diagnostics import has_failed
from pimdhma.analysis.estimate import Estimate
from pimdhma.analysis.fitted_reference import FittedReference
from pimdhma.analysis.points import Point, identity
from pimdhma.analysis.result import pooled_properties, reference_run
from pimdhma.analysis.run import Run
from pimdhma.common import units
from pimdhma.common.errors import InputError
from pimdhma.common.messages import said_once
from pimdhma.curves.spectrum import Spectrum, spectrum_of
from pimdhma.deck.catalog import quantity
from pimdhma.deck.key import HMC, Role
from pimdhma.deck.keys import key_named
from pimdhma.storage.reader import open_output
from pimdhma.system.structure import Structure

_ALONG = ("state.temperature", "state.pressure", "state.beads")
_STARTING_CELL = ("model.density", "model.lattice_constant", "model.c_over_a")


def _rounded(number: float, digits: int) -> str:
    return format(float(f"{number:.{digits}g}"), "g")


@dataclass(frozen=True)
class Units:
    """The sizes of the units of results."""

    physical: bool

    @property
    def temperature(self) -> float:
        return units.KELVIN if self.physical else 1.0

    def of(self, name: str) -> float:
        return quantity(name).size if self.physical else 1.0

    def kelvins(self, temperature: float, digits: int = 5) -> str:
        return _rounded(temperature / self.temperature, digits) + " K" * self.physical

    def gigapascals(self, pressure: float, digits: int = 5) -> str:
        return _rounded(pressure / self.of("pressure"), digits) + " GPa" * self.physical

    def state(self, temperature: float, pressure: float | None) -> str:
        return f"T = {self.kelvins(temperature)}" + ("" if pressure is None else f", P = {self.gigapascals(pressure)}")


@dataclass(frozen=True, eq=False)
class Measured:
    """One point. Values are by quantity, for each atom."""

    temperature: float
    pressure: float | None  # None for a fixed cell
    properties: Estimate
    harmonic: Mapping[str, float] = field(default_factory=dict)
    bead_remainder: Mapping[str, float] = field(default_factory=dict)

    def with_enthalpy(self) -> Estimate:
        def more(known: Mapping[str, float]) -> dict[str, float]:
            return {**known, "enthalpy": known["energy"] + known.get("pressure", 0) * known.get("volume", 0)}

        return self.properties.through(more)


@dataclass(frozen=True, eq=False)
class Series:
    points: Sequence[Measured]  # The first is the coldest at the lowest pressure.
    spectrum: Spectrum  # of the first
    atoms: int
    units: Units
    bulk: bool = False
    isotropic: bool = True  # Heat and pressure change only the cell's volume.
    # A reduced classical deck takes a thermal wavelength of 1 at every temperature, in this many dimensions.
    fixed_wavelengths: int = 0
    warnings: Sequence[str] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)  # what tells it from the others of its sweep

    @property
    def at_pressure(self) -> bool:
        return self.points[0].pressure is not None

    def wavelength_entropy(self, temperature: Any) -> Any:
        """S with the first point's ħ at every temperature, less S as it is reported."""
        if not self.fixed_wavelengths:
            return 0.0
        return self.fixed_wavelengths / 2 * np.log(temperature / self.points[0].temperature)

    def quasi_harmonic(self) -> "Series | None":
        """With the values of the static lattice, where it has them."""
        points = [replace(each, properties=Estimate.exact(each.harmonic), bead_remainder={}) for each in self.points]
        points = [each for each in points if each.harmonic]
        if not points or self.fixed_wavelengths and points[0].temperature != self.points[0].temperature:
            return None
        return replace(self, points=points)


@dataclass(frozen=True, eq=False)
class Crystal:
    """A series, with what it was run from."""

    series: Series
    run: Run
    structure: Structure
    settings: Mapping[str, Any]  # that its points share, by deck key


def _shared_settings(point: Point) -> dict[str, Any]:
    free = _ALONG + _STARTING_CELL * ("state.pressure" in point.settings)
    shared = {name: value for name, value in point.settings.items() if key_named(name).role in (Role.STATE, Role.TERM)}
    return {name: value for name, value in shared.items() if name not in free} | {
        "at a pressure": "state.pressure" in point.settings
    }


def _measured(point: Point, sizes: Units) -> Measured | None:
    """None for a point that failed, or has too few samples for an error bar."""
    found, deck = pooled_properties(point.runs), point.runs[0].deck
    if found is None or all(map(has_failed, point.runs)):
        return None
    found = found.on([name for name, error in zip(found.names, found.errors, strict=True) if math.isfinite(error)])
    if "heat_capacity" not in found.names:
        return None
    return Measured(
        deck.meaning("state.temperature"),
        deck.meaning("state.pressure"),
        found.scaled(np.array([sizes.of(name) for name in found.names])),
        {name: value * sizes.of(name) for name, value in point.result["harmonic"].items()},
        {name: each["remainder"] * sizes.of(name) for name, each in point.result["bead_correction"].items()},
    )


def _carried_warnings(points: Sequence[Point], left_out: Sequence[Point], sizes: Units) -> list[str]:
    """Each warning of the points once, with the places that have it."""

    def place(point: Point) -> str:
        return sizes.state(point.runs[0].deck["state.temperature"], point.runs[0].deck["state.pressure"])

    by_code: dict[str, list[tuple[str, str]]] = {}
    for point in points:
        for code, _, message in (warning.partition(": ") for warning in point.result["warnings"]):
            by_code.setdefault(code, []).append((place(point), message))
    found = [f"{code}: at {line}" for code, each in by_code.items() for line in said_once(each, len(points))]
    if left_out:
        found.append(
            f"points-left-out: the curve leaves out the points at {'; '.join(map(place, left_out))}, which failed or "
            "had too few samples. Mend: run `pimdhma analyze` on them to see their warnings."
        )
    return found


def _crystal(points: Sequence[Point], bulk: bool) -> Crystal | None:
    sizes = Units(points[0].runs[0].deck.physical)
    usable = {point: measured for point in points if (measured := _measured(point, sizes))}
    if not usable:
        return None
    order = sorted(usable, key=lambda point: (usable[point].pressure or 0, usable[point].temperature))
    run = reference_run(order[0].runs)
    with open_output(run.path) as output:
        fitted, structure = FittedReference(output), output.structure
        spectrum = spectrum_of(output, fitted, bulk)
    series = Series(
        [usable[point] for point in order],
        spectrum,
        run.atoms,
        sizes,
        bulk,
        fitted.parameters.relaxed <= 1,
        structure.dimensions * (spectrum.classical and not sizes.physical),
        _carried_warnings(points, [point for point in points if point not in usable], sizes),
    )
    return Crystal(series, run, structure, _shared_settings(points[0]))


def crystals_of(points: Sequence[Point], bulk: bool) -> list[Crystal]:
    """One for each value of the other keys that were swept, such as a mass."""
    groups: dict[str, list[Point]] = {}
    for point in points:
        if point.result["method"] != HMC:
            raise InputError(
                f'curves need points that were run with run.method = "{HMC}", and {point.runs[0].path} was not'
            )
        groups.setdefault(identity(_shared_settings(point)), []).append(point)
    if len({point.runs[0].deck.physical for point in points}) > 1:
        raise InputError(
            "some of these outputs have physical units, and others reduced ones; analyze the two kinds separately"
        )
    made = {key: _crystal(group, bulk) for key, group in groups.items()}
    found = [each for each in made.values() if each]
    if not found:
        raise InputError("every point has failed or has too few samples; `pimdhma analyze` gives the reasons")
    lost = [point for key, group in groups.items() if not made[key] for point in group]
    names = dict.fromkeys(name for group in groups.values() for name in _shared_settings(group[0]) if "." in name)
    settings = [_shared_settings(group[0]) for group in groups.values()]
    swept = [name for name in names if len({identity({name: each.get(name)}) for each in settings}) > 1]
    return [
        replace(
            each,
            series=replace(
                each.series,
                parameters={name: each.run.deck.values.get(name) for name in swept},
                warnings=[*each.series.warnings, *_lost_series(lost)],
            ),
        )
        for each in found
    ]


def _lost_series(points: Sequence[Point]) -> list[str]:
    files = ", ".join(run.path.name for point in points for run in point.runs)
    return [
        f"points-left-out: there is no curve for {files}, which failed or had too few samples. Mend: run `pimdhma "
        "analyze` on them to see their warnings."
    ] * bool(points)
