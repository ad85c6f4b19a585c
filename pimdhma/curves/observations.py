"""What a point says about G(T, P): G, H, C_P, V, ∂V/∂T and ∂V/∂P, with their covariance.

For a fixed cell, the same six are F, E, C_V, −P, −∂P/∂T and −∂P/∂V.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.curves.series import Measured, Series

NAMES = ("potential", "enthalpy", "heat_capacity", "by_load", "by_both", "by_load_twice")
_LEAST_SHRINKAGE, _MOST_SHRINKAGE = 0.03, 0.6
_MOST_FREEDOM = 30


class Observation(NamedTuple):
    rows: list[int]  # which of `NAMES` the point has
    values: Floats
    covariance: Floats
    freedom: float  # about how many independent samples are behind the covariance


def functionals(parts: Floats, temperature: float) -> Floats:
    """The six of `NAMES`, from the parts of a `Jet`."""
    value, by_t, by_load, by_t_twice, by_both, by_load_twice = parts
    return np.array([value, value - temperature * by_t, -temperature * by_t_twice, by_load, by_both, by_load_twice])


def _of_properties(series: Series, point: Measured, known: Mapping[str, float]) -> dict[str, float]:
    energy, volume, expansion, modulus, free_energy = (
        known.get(name, math.nan) for name in ("energy", "volume", "thermal_expansion", "bulk_modulus", "free_energy")
    )
    free_energy -= point.temperature * series.wavelength_entropy(point.temperature)
    if point.pressure is not None:
        work, heat_capacity = point.pressure * known.get("volume", 0.0), known.get("heat_capacity_p", math.nan)
        found = [free_energy + work, energy + work, heat_capacity, volume, volume * expansion, -volume / modulus]
    else:
        # B and α let the cell's shape yield, and so are derivatives of this F only if the shape has no freedom.
        stiffness = [-expansion * modulus, modulus / volume] if series.isotropic else [math.nan] * 2
        found = [free_energy, energy, known["heat_capacity"], -known.get("pressure", math.nan), *stiffness]
    return {name: value for name, value in zip(NAMES, found, strict=True) if math.isfinite(value)}


def steadied(noise: Floats) -> tuple[Floats, float]:
    """A covariance from `noise` (values, sources), and its degrees of freedom.

    Correlations from few samples are exaggerated, and may claim that some combination of the values has no error at
    all. They are shrunk by as much as they are uncertain. The errors are widened a little, too, since a fit leans on
    the points whose errors came out too small by chance.
    """
    errors = np.linalg.norm(noise, axis=1)
    shares = (noise[errors > 0] / errors[errors > 0, None]) ** 2
    overlaps = (shares @ shares.T)[np.triu_indices(len(shares), 1)]
    samples = 1 / max(float(overlaps.mean()), 1e-3) if overlaps.size else _MOST_FREEDOM
    shrinkage = np.clip(len(shares) / samples, _LEAST_SHRINKAGE, _MOST_SHRINKAGE)
    covariance = (1 - shrinkage) * noise @ noise.T + shrinkage * np.diag(errors**2)
    return covariance * (1 + 2 / max(samples, 4)), float(np.clip(samples, 5, _MOST_FREEDOM))


def _natural_sizes(point: Measured, load_scale: float) -> Floats:
    """Of the six, for one degree of freedom that is thermally excited."""
    temperature = point.temperature
    return np.array([temperature, temperature, 1, 3 * temperature, 3, 30 * temperature]) / load_scale ** np.array(
        [0, 0, 0, 1, 1, 2]
    )


def observation(series: Series, point: Measured, load_scale: float, precision: float) -> Observation:
    """No value is taken to be better than `precision`, as a share of its natural size."""
    found = point.properties.through(lambda known: _of_properties(series, point, known))
    rows = [NAMES.index(name) for name in found.names]
    covariance, freedom = steadied(found.without_samples().noise)
    known = point.properties.values()
    floors = precision * _natural_sizes(point, load_scale)[rows] * np.clip(10 * known["heat_capacity"], 1e-3, 1)
    variances = floors**2 + (1e-12 * found.mean) ** 2
    # What the bead correction leaves differs from point to point, as their numbers of beads do.
    for name, remainder in point.bead_remainder.items():
        if name in known and remainder:
            moved = _of_properties(series, point, known | {name: known[name] + remainder})
            variances += (np.array(list(moved.values())) - found.mean) ** 2
    return Observation(rows, found.mean, covariance + np.diag(variances), freedom)


def size_slack(series: Series, point: Measured, load_scale: float) -> Floats:
    """(6,): the scale on which bulk values may fail to be the derivatives of one function.

    The size correction holds each point's force constants fixed, although they change from one point to the next. That
    is a part of the anharmonic size error, which falls as 1/N.
    """
    excited = min(1.0, max(point.properties["heat_capacity"], 0.0) / 3)
    excited *= point.temperature / max(each.temperature for each in series.points)
    sizes = _natural_sizes(point, load_scale) * [0, excited, excited, excited, excited, 0.3]
    return sizes / series.atoms
