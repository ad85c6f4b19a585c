"""The elastic constants and their averages along a series. No derivative of G gives them, so each has its own fit.

It is a polynomial in the thermal energy and the compression, whose coefficients have wide Gaussian priors. So the
error grows away from the points by as much as a solid's constants could bend there.
"""

import numpy as np
import scipy.linalg

from pimdhma.common.arrays import Floats
from pimdhma.curves.series import Series
from pimdhma.curves.surface import misfit_warnings
from pimdhma.curves.uncertain import Uncertain
from pimdhma.deck.catalog import ELASTIC, in_order, quantity

_DEGREE = 5
_PRIOR = 2.0  # of each coefficient, in the size of the quantity
_SOFTENING = 10.0  # times the thermal energy over B V is about the share of a constant that heat takes away
_STIFFENING = 4.0  # a usual ∂B/∂P
_BANDS = np.array(
    [0.01, 0.1, 0.2, 0.4, 0.8]
)  # ħω over the highest; each band of phonons softens the crystal its own way
_PRECISION = 1e-6
_WORST_MISFIT = 4.0
_GROWTH = {"GPa": 1.0, "km/s": 0.4, "": 0.0}  # by unit: the power of B that a quantity follows under pressure


class ElasticCurves:
    def __init__(self, series: Series) -> None:
        self._series, self._misfits = series, dict[int, float]()
        names = in_order(name for point in series.points for name in point.properties.names)
        self._fits = {name: self._fit(name) for name in names if name.partition(".")[0] in ELASTIC}

    def _functions(self, name: str, temperatures: Floats, pressures: Floats) -> Floats:
        """(states, functions)"""
        series, spectrum = self._series, self._series.spectrum
        first = next(point for point in series.points if name in point.properties.names)
        modulus = abs(first.properties["bulk_modulus"])
        rise = (pressures - (first.pressure or 0)) * series.at_pressure
        growth = np.maximum(1 + _STIFFENING * rise / modulus, 0.1)[:, None]
        scale = _SOFTENING / (modulus * first.properties["volume"] * growth ** (1 - 1 / _STIFFENING))
        warm = np.maximum(temperatures, 1e-6 * spectrum.highest)[:, None]
        energy, squeeze = (spectrum.oscillators(warm)[1][0] @ spectrum.counts)[:, None], 1 - growth**-0.5
        found = [(scale * energy) ** m * squeeze**n for m in range(_DEGREE + 1) for n in range(_DEGREE + 1 - m)]
        if not spectrum.classical:
            ratios = _BANDS * spectrum.highest / warm
            bands = scale * (3 * warm * ratios * np.exp(-ratios) / -np.expm1(-ratios) - energy) / 4
            found += [bands, bands * squeeze]
        size = first.properties["elastic.c11" if quantity(name).unit == "GPa" else name]
        return (
            _PRIOR
            * max(abs(size), 0.3 * (not quantity(name).unit))
            * growth ** _GROWTH[quantity(name).unit]
            * np.hstack(found)
        )

    def _fit(self, name: str) -> Uncertain:
        places, points = zip(
            *((at, each) for at, each in enumerate(self._series.points) if name in each.properties.names), strict=True
        )
        states = np.array([(point.temperature, point.pressure or 0.0) for point in points]).T
        functions = self._functions(name, *states)
        values = np.array([point.properties[name] for point in points])
        errors = [(point.properties.on([name]).errors[0], point.bead_remainder.get(name, 0.0)) for point in points]
        errors = np.hypot(np.linalg.norm(errors, axis=1), _PRECISION * functions[:, 0])
        design = np.vstack([functions / errors[:, None], np.eye(functions.shape[1])])
        orthogonal, triangle = np.linalg.qr(design)
        noise = scipy.linalg.solve_triangular(triangle, np.eye(len(triangle)))
        weights = noise @ (orthogonal[: len(points)].T @ (values / errors))
        # Each point's gap from what the others predict, in the error of that gap.
        freedom = np.maximum(1 - (orthogonal[: len(points)] ** 2).sum(axis=1), 1e-12)
        gaps = abs(values - functions @ weights) / errors / np.sqrt(freedom)
        if gaps.max() > _WORST_MISFIT:
            worst = places[gaps.argmax()]
            self._misfits[worst] = max(self._misfits.get(worst, 0.0), float(gaps.max()))
        return Uncertain(weights, noise)

    def values(self, temperatures: Floats, pressures: Floats) -> dict[str, Uncertain]:
        functions = {name: self._functions(name, temperatures, pressures) for name in self._fits}
        return {
            name: Uncertain(functions[name] @ fit.mean, functions[name] @ fit.noise) for name, fit in self._fits.items()
        }

    @property
    def warnings(self) -> list[str]:
        return misfit_warnings(self._series, self._misfits, "the elastic constants of ")
