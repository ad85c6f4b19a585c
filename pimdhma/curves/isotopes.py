"""The fractionation of two isotopes between two crystals, from the kinetic energy of the species that they replace.

For one atom of that species, ∂G/∂ ln m = −E_kin. So the reduced partition function ratio is
ln β = ∫ (E_kin/T − 3/2) d ln m, and the fractionation between the crystals is ln α = ln β(B) − ln β(A).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import interpolate, optimize

from pimdhma.analysis.thermodynamics import species_labels
from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.curves import regression
from pimdhma.curves.extent import Extent, Verdict
from pimdhma.curves.jets import Jet
from pimdhma.curves.regression import Hyperparameter, Observed, Prior
from pimdhma.curves.series import Crystal, Measured, Series
from pimdhma.curves.surface import misfit_warnings
from pimdhma.curves.uncertain import Uncertain
from pimdhma.formats.elements import element_of

_HYPERPARAMETERS = [Hyperparameter(0.05, 1.2, 2.0), Hyperparameter(0.25, 0.5, 0.6)]  # the size, and its decay
_DEGREES = 10
_PRECISION = 1e-5


def _excess(ratios: Floats | float) -> Floats:
    """E_kin/T − 3/2 of an Einstein crystal, from ħω/T."""
    return 0.75 * ratios / np.tanh(np.divide(ratios, 2)) - 1.5


def _einstein_ratio(excess: float) -> float:
    return float(optimize.brentq(lambda ratio: _excess(ratio) - max(excess, 1e-6), 1e-4, 1e9))


def integrated(log_masses: Floats, excesses: Floats, errors: Floats) -> tuple[float, float]:
    """∫ excess d ln m between the first mass and the last, and its error.

    The rule is exact for an Einstein crystal. Its own error is taken from the change with a higher frequency.
    """
    nodes, weights = np.polynomial.legendre.leggauss(16)
    gaps = log_masses - log_masses[0]
    nodes, weights = (nodes + 1) * gaps[-1] / 2, weights * gaps[-1] / 2
    cardinal = interpolate.CubicSpline(gaps, np.eye(len(gaps)))(nodes)
    rules = [
        weights * _excess(ratio * np.exp(-nodes / 2)) @ cardinal / _excess(ratio * np.exp(-gaps / 2))
        for ratio in _einstein_ratio(excesses[0]) * np.array([1, 1.3])
    ]
    return float(rules[0] @ excesses), math.hypot(np.linalg.norm(rules[0] * errors), (rules[1] - rules[0]) @ excesses)


class Substitution(NamedTuple):
    element: str
    masses: tuple[float, float]  # the lightest and the heaviest
    crystals: list[Crystal]  # from light to heavy
    species: list[int]  # the one that changes, in each


def substitution_in(crystals: Sequence[Crystal]) -> Substitution | None:
    """None unless the crystals of a sweep differ just in the mass of one species."""
    names = {name for crystal in crystals for name in crystal.series.parameters}
    if not names or not all(name.startswith("model.mass") for name in names):
        return None
    structures = [crystal.structure for crystal in crystals]
    atoms = np.array([each.species[np.argsort(each.listed)] for each in structures])
    masses = np.array([each.masses[own] for each, own in zip(structures, atoms, strict=True)])
    changing = np.ptp(masses, axis=0) > 0
    species = [set(own[changing]) for own in atoms]
    if len(crystals) < 2 or any(
        len(own) != 1 or set(each[~changing]) & own for own, each in zip(species, atoms, strict=True)
    ):
        return None
    order, swept = np.argsort(masses[:, changing][:, 0]), [own.pop() for own in species]
    ends = masses[order[[0, -1]]][:, changing][:, 0]
    element = element_of(structures[0].names[swept[0]])
    return Substitution(element, (ends[0], ends[1]), [crystals[at] for at in order], [swept[at] for at in order])


@dataclass(frozen=True, eq=False)
class BetaFactor:
    """ln β of one crystal, as a smooth function of the state."""

    series: Series  # of the lightest isotope, with the points that every isotope has
    values: Floats  # (points, 2): ln β and its error
    harmonic: Floats  # (points,); NaN where the static lattice has none

    @classmethod
    def of(cls, substitution: Substitution) -> "BetaFactor":
        crystals = substitution.crystals
        if crystals[0].series.spectrum.classical:
            raise InputError("isotopes do not fractionate in the classical limit; run the sweeps with quantum nuclei")
        pairs = list(zip(crystals, substitution.species, strict=True))
        names = [f"species_kinetic_energy.{species_labels(each.structure)[own]}" for each, own in pairs]
        log_masses = np.log([each.structure.masses[own] for each, own in pairs])
        by_state = [{(point.temperature, point.pressure): point for point in each.series.points} for each in crystals]
        states = [state for state in by_state[0] if all(state in each for each in by_state)]
        if not states:
            raise InputError(f"no state of {crystals[0].run.path.parent} has a usable point for every mass")
        found = [_at_one_state(log_masses, names, [each[state] for each in by_state]) for state in states]
        warnings = list(dict.fromkeys(warning for each in crystals for warning in each.series.warnings))
        series = replace(crystals[0].series, points=[by_state[0][state] for state in states], warnings=warnings)
        return cls(series, np.array(found)[:, :2] / np.ptp(log_masses), np.array(found)[:, 2] / np.ptp(log_masses))

    @cached_property
    def extent(self) -> Extent:
        return Extent(self.series, theory_to_zero=False)

    @cached_property
    def states(self) -> tuple[Floats, Floats]:
        return tuple(np.array([(each.temperature, each.pressure or 0) for each in self.series.points]).T)  # type: ignore[return-value]

    def _design(self, temperatures: Floats, pressures: Floats) -> Floats:
        """An Einstein crystal's value, times polynomials in each variable that was swept."""
        energy = _einstein_ratio(self.values[0, 0]) * self.states[0][0]
        found = _excess(energy / temperatures)[:, None]
        modulus = abs(self.series.points[0].properties.values().get("bulk_modulus", 1.0))
        for variable, sampled, offset in zip(
            (temperatures, pressures), self.states, (energy / 4, modulus / 5 - self.states[1][0]), strict=True
        ):
            if np.ptp(sampled):
                first, last = np.log([sampled.min() + offset, sampled.max() + offset])
                shares = (np.log(variable + offset) - first) / (last - first)
                polynomials = Jet.variables(shares, shares)[0].chebyshev(_DEGREES).value
                found = (found[:, :, None] * polynomials[:, None]).reshape(len(found), -1)
        return found

    def _fit(self, values: Floats, errors: Floats) -> regression.Fit:
        design, swept = self._design(*self.states), sum(bool(np.ptp(each)) for each in self.states)
        degrees = np.indices((_DEGREES,) * swept).sum(axis=0).ravel()
        prior = Prior(
            np.ones(len(degrees)), np.column_stack([degrees > 0, np.maximum(degrees - 1, 0)]), _HYPERPARAMETERS
        )
        variances = errors**2 + (_PRECISION * values) ** 2
        return regression.fit(
            prior, [Observed(design[[at]], values[[at]], variances[[at]][None]) for at in range(len(values))]
        )

    @cached_property
    def _fitted(self) -> regression.Fit:
        return self._fit(*self.values.T)

    @cached_property
    def _fitted_harmonic(self) -> regression.Fit | None:
        return self._fit(self.harmonic, 1e-4 * self.harmonic) if np.isfinite(self.harmonic).all() else None

    def at(self, temperatures: Floats, pressures: Floats) -> tuple[Uncertain, Floats]:
        """ln β over the difference of ln m, and its harmonic value."""
        design, weights, static = self._design(temperatures, pressures), self._fitted.weights, self._fitted_harmonic
        harmonic = design @ static.weights.mean if static else np.full(len(design), np.nan)
        return Uncertain(design @ weights.mean, design @ weights.noise), harmonic

    def verdict(self, temperature: float, pressure: float) -> Verdict:
        """A variable that was not swept has no slope to go by."""
        verdict, extent = self.extent.verdict(temperature, pressure), self.extent
        unknown = len(extent.temperatures) == 1 or len(extent.pressures) == 1 and not extent.covers_pressure(pressure)
        return extent.refusal(pressure) if verdict.warnings and unknown else verdict

    @property
    def warnings(self) -> list[str]:
        return [*self.series.warnings, *misfit_warnings(self.series, self._fitted.misfits)]


def _at_one_state(log_masses: Floats, names: Sequence[str], points: Sequence[Measured]) -> tuple[float, float, float]:
    """ln β, its error, and its harmonic value."""
    table = [
        (point.properties[name], point.properties.on([name]).errors[0], point.harmonic.get(name, math.nan))
        for name, point in zip(names, points, strict=True)
    ]
    kinetic, errors, harmonic = np.transpose(table) / points[0].temperature
    static = integrated(log_masses, harmonic - 1.5, 0 * errors)[0] if np.isfinite(harmonic).all() else math.nan
    return *integrated(log_masses, kinetic - 1.5, errors), static
