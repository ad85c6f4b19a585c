"""The elastic tensor and its averages, from a stiffness in six generators. docs/elastic.md has the formulas.

Tensors are (6, 6) in Mandel's notation, in which matrix products and inverses are those of the tensors.
"""

import math
from collections.abc import Mapping

import numpy as np

from pimdhma.common.arrays import Floats

_ROWS, _COLUMNS = np.array([(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]).T
_WEIGHTS = np.repeat([1, math.sqrt(2)], 3)
_OVER_VOIGT = np.outer(_WEIGHTS, _WEIGHTS)
_IDENTITY = np.repeat([1.0, 0.0], 3)
# c11, c22, ... and then c12, c13, ...
_ENTRIES = [(i, i) for i in range(6)] + [(i, j) for i in range(6) for j in range(i + 1, 6)]


def components(generators: Floats, deformation: Floats) -> Floats:
    """(generators, 6): the tensor that is dual to each, in the axes of the deck's cell.

    Strains that do not commute add up to a slight turn of the cell as well, which this undoes.
    """
    left, _, right = np.linalg.svd(deformation)
    turn = left @ right
    return np.asarray(3 * (turn @ generators @ turn.T)[:, _ROWS, _COLUMNS] * _WEIGHTS)


def allowed_constants(forms: Floats, generators: Floats) -> dict[str, tuple[int, int]]:
    """The name and the place of each that the symmetry does not make zero."""
    duals = components(generators, np.eye(3))
    sizes = np.linalg.norm(duals.T @ forms @ duals, axis=0)
    return {f"c{i + 1}{j + 1}": (i, j) for i, j in _ENTRIES if sizes[i, j] > 1e-4}


def under_load(curvature: Floats, stress: Floats) -> Floats:
    """The symmetric stress-strain coefficients, from the second derivatives of F/Vol in the logarithmic strain."""
    return curvature - (np.outer(stress, _IDENTITY) + np.outer(_IDENTITY, stress)) / 2


def constants(kind: str, tensor: Floats, allowed: Mapping[str, tuple[int, int]]) -> dict[str, float]:
    """In Voigt's notation."""
    return {f"{kind}.{name}": tensor[place] / _OVER_VOIGT[place] for name, place in allowed.items()}


def least_stiffness(values: Mapping[str, float]) -> float:
    """The lowest eigenvalue of the isothermal tensor among these results; infinite if they have none."""
    if "elastic.c11" not in values:
        return math.inf
    tensor = np.zeros((6, 6))
    for i, j in _ENTRIES:
        tensor[i, j] = tensor[j, i] = values.get(f"elastic.c{i + 1}{j + 1}", 0.0) * _OVER_VOIGT[i, j]
    return float(np.linalg.eigvalsh(tensor).min())


def averages(tensor: Floats, compliance: Floats, density: float) -> dict[str, float]:
    """Of grains in random orientations: Hill's mean of Voigt's and Reuss's bounds."""
    voigt_bulk, reuss_bulk = _IDENTITY @ tensor @ _IDENTITY / 9, 1 / (_IDENTITY @ compliance @ _IDENTITY)
    voigt_shear, reuss_shear = (
        (np.trace(tensor) - 3 * voigt_bulk) / 10,
        2.5 / (np.trace(compliance) - 1 / (3 * reuss_bulk)),
    )
    bulk, shear = (voigt_bulk + reuss_bulk) / 2, (voigt_shear + reuss_shear) / 2

    def speed(modulus: float) -> float:
        """Negative where it is imaginary, as phonopy's frequencies are."""
        return math.copysign(math.sqrt(abs(modulus) / density), modulus)

    return {
        "bulk_modulus_adiabatic": reuss_bulk,
        "shear_modulus": shear,
        "youngs_modulus": 9 * bulk * shear / (3 * bulk + shear),
        "poisson_ratio": (3 * bulk - 2 * shear) / (6 * bulk + 2 * shear),
        "sound_speed_longitudinal": speed(bulk + 4 * shear / 3),
        "sound_speed_transverse": speed(shear),
    }
