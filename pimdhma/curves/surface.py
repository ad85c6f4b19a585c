"""One function G(T, P) fitted to a series, and every property that follows from it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.curves import observations, regression
from pimdhma.curves.basis import Basis, Compression
from pimdhma.curves.observations import Observation
from pimdhma.curves.series import Series
from pimdhma.curves.uncertain import Uncertain
from pimdhma.deck.catalog import in_order

_PRECISION, _MESH_PRECISION = 1e-6, 2e-5  # of a point's arithmetic, and of the sums behind its size correction
_COLDEST_RATIO = 1e-4  # of the highest ħω: γ is a ratio of two zeros at 0 K, and is taken here instead
_OF_EXPANSION = ("bulk_modulus", "thermal_expansion", "heat_capacity_p", "gruneisen")


def _compression(series: Series) -> Compression:
    first = series.points[0]
    known = first.properties.values()
    volume = known.get("volume", 1.0)
    unknown = 1e3 * (series.spectrum.highest + first.temperature) / volume  # It only sets how wide the priors are.
    if first.pressure is None or "bulk_modulus" not in known:
        return Compression(volume, first.pressure, unknown)
    modulus = abs(known["bulk_modulus"])
    far = min(series.points, key=lambda point: (-(point.pressure or 0), point.temperature))
    if (rise := (far.pressure or 0) - first.pressure) < 0.05 * modulus:
        return Compression(volume, first.pressure, modulus)
    stiffening = float(np.clip((far.properties["bulk_modulus"] - modulus) / rise, 2.5, 9))
    return Compression(volume, first.pressure, modulus, stiffening)


def basis_of(series: Series) -> Basis:
    compression, first = _compression(series), series.points[0]
    loads = [compression.volume if point.pressure is None else point.pressure for point in series.points]
    enthalpy = first.properties["energy"] + (first.pressure or 0) * compression.volume
    temperatures = np.array([point.temperature for point in series.points])
    return Basis(series.spectrum, compression, enthalpy, temperatures, np.array(loads))


@dataclass(frozen=True, eq=False)
class Function:
    """A fitted sum over a basis."""

    basis: Basis
    weights: Uncertain
    misfits: Mapping[int, float]  # see `regression.Fit`

    @classmethod
    def fit(cls, series: Series, basis: Basis, found: Sequence[Observation], checked: bool = True) -> "Function":
        """To one observation of each point."""
        mean, functions = basis.evaluate(basis.temperatures, basis.loads)
        scale, slack = basis.compression.load_scale, np.empty(0)
        if series.bulk:
            each_point = zip(series.points, found, strict=True)
            slack = np.concatenate([observations.size_slack(series, at, scale)[each.rows] for at, each in each_point])
        points, first = [], 0
        for index, (temperature, each) in enumerate(zip(basis.temperatures, found, strict=True)):
            design = observations.functionals(functions[:, index], temperature)[each.rows]
            values = each.values - observations.functionals(mean[:, index], temperature)[each.rows]
            design = np.hstack([design, np.eye(len(values), len(slack), first)])
            points.append(regression.Observed(design, values, each.covariance, each.freedom))
            first += len(values)
        prior = basis.prior(slack)
        weights, misfits = regression.fit(prior, points) if checked else (regression.fit_unchecked(prior, points), {})
        own, gaps = weights[: functions.shape[2]], weights.mean[functions.shape[2] :]
        if series.bulk:
            # Nothing tells whether the points' values or their derivatives are the nearer to the infinite crystal's.
            # So the smooth part of the gap between the two joins the error.
            loose, places, doubt = slack > 0, basis.leading_anharmonic, np.zeros(len(own.mean))
            design = np.vstack([each.design[:, places] for each in points])[loose] / slack[loose, None]
            doubt[places] = np.linalg.lstsq(design, gaps[loose] / slack[loose])[0]
            own = Uncertain(own.mean, np.column_stack([own.noise, doubt]))
        return cls(basis, own, misfits)

    def at(self, temperatures: Floats, loads: Floats) -> Uncertain:
        """(6, states): the parts of a `Jet`."""
        mean, functions = self.basis.evaluate(temperatures, loads)
        return Uncertain(mean + functions @ self.weights.mean, functions @ self.weights.noise)


class Surface:
    """Its states are given as temperatures and pressures (states,). A fixed cell ignores the pressures."""

    def __init__(self, series: Series, precision: float = 0.0) -> None:
        """With a `precision`, the points have no noise, and are taken to be only that smooth."""
        self.series, self.basis = series, basis_of(series)
        least = precision or (_MESH_PRECISION if series.bulk else _PRECISION)
        scale = self.basis.compression.load_scale
        found = [observations.observation(series, point, scale, least) for point in series.points]
        self.function = Function.fit(series, self.basis, found, checked=not precision)
        known = {name for point in series.points for name in point.properties.names}
        known |= {"enthalpy"} if "pressure" in known else set()
        known |= {"gruneisen"} if "bulk_modulus" in known else set()
        if not series.at_pressure and not (series.isotropic and "bulk_modulus" in known):
            known -= set(_OF_EXPANSION)
        elif "bulk_modulus" not in known:  # a sheet or a wire
            known.remove("heat_capacity")
        self._known = known

    def has(self, name: str) -> bool:
        return name in self._known

    def _loads(self, pressures: Floats) -> Floats:
        return pressures if self.series.at_pressure else np.full(len(pressures), self.basis.compression.volume)

    def derivatives(self, temperatures: Floats, pressures: Floats) -> Uncertain:
        """(6, states): the parts of a `Jet`, for each atom."""
        return self.function.at(temperatures, self._loads(pressures))

    def _properties(self, temperature: Floats, pressures: Floats) -> dict[str, Uncertain]:
        load, series = self._loads(pressures), self.series

        def formulas(value: Any, by_t: Any, by_load: Any, by_t_twice: Any, by_both: Any, by_load_twice: Any) -> Any:
            if series.at_pressure:
                pressure, volume, free_energy = load, by_load, value - load * by_load
                modulus, expansion = -volume / by_load_twice, by_both / volume
            else:
                pressure, volume, free_energy = -by_load, load, value
                modulus, expansion = volume * by_load_twice, -by_both / (volume * by_load_twice)
            gap, heat_capacity = temperature * volume * expansion**2 * modulus, -temperature * by_t_twice
            at_volume = heat_capacity - gap if series.at_pressure else heat_capacity
            energy, entropy = free_energy - temperature * by_t, -by_t - series.wavelength_entropy(temperature)
            return {
                "energy": energy,
                "heat_capacity": at_volume,
                "pressure": pressure,
                "volume": volume,
                "bulk_modulus": modulus,
                "thermal_expansion": expansion,
                "heat_capacity_p": at_volume + gap,
                "gruneisen": expansion * modulus * volume / at_volume,
                "free_energy": energy - temperature * entropy,
                "entropy": entropy,
                "gibbs_energy": energy - temperature * entropy + pressure * volume,
                "enthalpy": energy + pressure * volume,
            }

        return self.derivatives(temperature, pressures).through(formulas)

    def properties(self, temperatures: Floats, pressures: Floats) -> dict[str, Uncertain]:
        """Those that the points fix, for each atom."""
        found, coldest = self._properties(temperatures, pressures), _COLDEST_RATIO * self.series.spectrum.highest
        if temperatures.min() < coldest and not self.series.spectrum.classical:
            found["gruneisen"] = self._properties(np.maximum(temperatures, coldest), pressures)["gruneisen"]
        return {name: found[name] for name in in_order(found) if self.has(name)}

    @property
    def warnings(self) -> list[str]:
        return [*self.series.warnings, *misfit_warnings(self.series, self.function.misfits)]


def misfit_warnings(series: Series, misfits: Mapping[int, float], what: str = "") -> list[str]:
    places = [
        f"{series.units.state(series.points[index].temperature, series.points[index].pressure)} (off by {size:.2g} "
        "standard errors)"
        for index, size in misfits.items()
    ]
    return [
        f"poor-fit: no smooth curve fits {what}the other points together with {' and '.join(places)}. The curve gives "
        "less weight to each point named here, and should not be trusted near it. Mend: look there for a change of "
        "phase, a defect, or too short a run, and leave out the points of any other phase."
    ] * bool(places)
