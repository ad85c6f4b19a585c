"""The edges and angles of the cell along a surface. G(T, P) fixes only their product, the volume."""

from typing import Any

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.curves.observations import NAMES, Observation, steadied
from pimdhma.curves.series import Measured
from pimdhma.curves.surface import Function, Surface, misfit_warnings
from pimdhma.curves.uncertain import Uncertain

_EDGES = [f"lattice_constant.{name}" for name in "abc"]
_ANGLES = [f"lattice_angle.{name}" for name in ("alpha", "beta", "gamma")]
_PRECISION = 1e-8


def _log_volume(angles: Any) -> Any:
    """Of a cell with edges of 1, from its angles (3, ...) in degrees."""
    cosines = np.cos(angles * np.pi / 180)
    return np.log(1 - (cosines**2).sum(axis=0) + 2 * cosines.prod(axis=0)) / 2


class CellShape:
    """The cube of each free edge or angle behaves much as a volume does, and is fitted as one."""

    def __init__(self, surface: Surface) -> None:
        self._surface, points = surface, surface.series.points
        names = _EDGES + _ANGLES
        # A sheet or a wire has no values across its vacuum.
        absent = dict.fromkeys(_EDGES, 1.0) | dict.fromkeys(_ANGLES, 90.0)
        table = np.array([[(absent | point.properties.values())[name] for name in names] for point in points])
        self._first, growth = table[0], np.log(table / table[0]).T
        # Each follows the first of its kind that symmetry makes it grow with.
        self._leaders = [
            next(other for other in range(3 * (index // 3), 6) if np.allclose(growth[other], each, rtol=0, atol=1e-10))
            for index, each in enumerate(growth)
        ]
        free = {index for index in self._leaders if abs(growth[index]).max() > 1e-10}
        if surface.has("volume") and len(set(self._leaders[:3])) == 1:
            free.discard(0)
        self._fits = {
            index: Function.fit(surface.series, surface.basis, [self._observed(point, index) for point in points])
            for index in sorted(free)
        }

    def _observed(self, point: Measured, index: int) -> Observation:
        name, volume = (_EDGES + _ANGLES)[index], self._surface.basis.compression.volume
        slope = name.replace("lattice_constant", "axial_expansion")

        def as_volume(known: Any) -> dict[str, float]:
            cube = volume * (known[name] / self._first[index]) ** 3
            return {"by_load": cube} | ({"by_both": 3 * cube * known[slope]} if name in _EDGES else {})

        found = point.properties.on([name, slope] if name in _EDGES else [name]).through(as_volume)
        covariance, freedom = steadied(found.noise)
        floors = _PRECISION * volume / np.array([1, point.temperature])[: len(found.names)]
        return Observation([*map(NAMES.index, found.names)], found.mean, covariance + np.diag(floors**2), freedom)

    def details(self, temperatures: Floats, pressures: Floats) -> dict[str, Uncertain]:
        """The edges are then moved, the least certain most, to enclose just the surface's volume."""
        functions = [self._surface.function, *self._fits.values()]
        parts = [each.at(temperatures, pressures)[[2, 4]] for each in functions]
        noise = np.zeros((2 * len(parts), len(temperatures), sum(part.noise.shape[2] for part in parts)))
        first = 0
        for index, part in enumerate(parts):
            noise[2 * index : 2 * index + 2, :, first : (first := first + part.noise.shape[2])] = part.noise
        volume, basis = self._surface.basis.compression.volume, self._surface.basis
        variances = {
            index: (each.at(basis.temperatures, basis.loads).error[2] ** 2).mean() for index, each in self._fits.items()
        }
        shares = np.array([variances.get(leader, 1.0) * self._leaders.count(leader) for leader in self._leaders[:3]])
        shares = (shares / shares.sum())[:, None] * self._surface.has("volume")

        def formulas(*values: Any) -> dict[str, Any]:
            logs = dict(zip([None, *self._fits], np.log(np.array(values[::2]) / volume) / 3, strict=True))
            rates = dict(zip([None, *self._fits], np.array(values[1::2]) / np.array(values[::2]) / 3, strict=True))
            growth, rate = (np.array([each.get(at, 0 * values[0]) for at in self._leaders]) for each in (logs, rates))
            angles = self._first[3:, None] * np.exp(growth[3:])
            skew = _log_volume(angles) - _log_volume(self._first[3:])
            cosines, radians = np.cos(angles * np.pi / 180), angles * np.pi / 180
            others = np.roll(cosines, 1, axis=0) * np.roll(cosines, 2, axis=0)
            skew_rate = ((cosines - others) * np.sin(radians) * radians * rate[3:]).sum(axis=0)
            skew_rate = skew_rate / np.exp(2 * _log_volume(angles))
            edges = self._first[:3, None] * np.exp(growth[:3] + shares * (3 * logs[None] - growth[:3].sum(0) - skew))
            expansions = rate[:3] + shares * (3 * rates[None] - rate[:3].sum(axis=0) - skew_rate)
            found = dict(zip(_EDGES + _ANGLES, [*edges, *angles], strict=True))
            found |= {f"axial_expansion.{name}": each for name, each in zip("abc", expansions, strict=True)}
            return {name: each for name, each in found.items() if self._surface.has(name)}

        return Uncertain(np.concatenate([part.mean for part in parts]), noise).through(formulas)

    @property
    def warnings(self) -> list[str]:
        named = self._surface.function.misfits
        misfits = {index: size for each in self._fits.values() for index, size in each.misfits.items()}
        misfits = {index: size for index, size in misfits.items() if index not in named}
        return misfit_warnings(self._surface.series, misfits, "the cell's shape at ")
