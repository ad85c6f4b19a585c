"""A smooth F(V, T) through a peer's noisy values, and G, α, B and C_P at zero pressure from it.

Everything is for one atom, in eV, Å and K. Most of F is a harmonic crystal's, so only the small rest is fitted.
"""

import functools
import itertools
from collections.abc import Callable, Sequence

import numpy as np
from ase import units
from numpy.polynomial import Chebyshev
from scipy import linalg, optimize

from peers.crystals import QUANTITIES, Crystal, Curve

Surface = Callable[[float, float], float]  # F of the volume and the temperature
# A SSCHA's raw output: the "static" energy and the "harmonic" force constants at some "volumes", and the "fitted" force
# constants and the "measured" F, P and S at some "states".
Samples = dict[str, np.ndarray]
HBAR = units._hbar * units.J * units.second


def phonon_energies(crystal: Crystal, force_constants: np.ndarray) -> np.ndarray:
    """ħω of the supercell's 3N − 3 vibrations, from a 3N × 3N matrix."""
    return HBAR * np.sqrt(np.linalg.eigvalsh(force_constants)[3:] / crystal.mass)


def harmonic_free_energy(crystal: Crystal, phonons: np.ndarray, temperature: float, classical: bool = False) -> float:
    x = phonons / (units.kB * temperature)
    return units.kB * temperature * np.log(x if classical else 2 * np.sinh(x / 2)).sum() / crystal.atoms


def harmonic_energy(crystal: Crystal, phonons: np.ndarray, temperature: float) -> float:
    return (phonons / 2 / np.tanh(phonons / (2 * units.kB * temperature))).sum() / crystal.atoms


def harmonic_entropy(crystal: Crystal, phonons: np.ndarray, temperature: float) -> float:
    energy = harmonic_energy(crystal, phonons, temperature)
    return (energy - harmonic_free_energy(crystal, phonons, temperature)) / temperature


def centre_of_mass(crystal: Crystal, volume: float | np.ndarray, temperature: float) -> float | np.ndarray:
    """pimdhma's convention: a free particle in the volume of one atom."""
    kt = units.kB * temperature
    return -kt * np.log(volume * (crystal.atoms * crystal.mass * kt / (2 * np.pi * HBAR**2)) ** 1.5) / crystal.atoms


def in_volume(volumes: np.ndarray, values: np.ndarray, degree: int) -> Callable[[float], np.ndarray]:
    """A polynomial in 1/V through numbers or arrays. It follows a steep repulsion better than one in V does."""
    middle = volumes.mean()
    fitted = np.polynomial.polynomial.polyfit(middle / volumes - 1, np.reshape(values, (len(volumes), -1)), degree)
    return lambda volume: ((middle / volume - 1) ** np.arange(degree + 1) @ fitted).reshape(np.shape(values)[1:])


def _slopes(function: Callable, volume: float, temperature: float) -> np.ndarray:
    """The value, −∂/∂V and −∂/∂T, which for a free energy are F, P and S."""
    dv, dt = 1e-4 * volume, 1e-3 * temperature
    by_volume = (function(volume - dv, temperature) - function(volume + dv, temperature)) / (2 * dv)
    by_temperature = (function(volume, temperature - dt) - function(volume, temperature + dt)) / (2 * dt)
    return np.array([function(volume, temperature), by_volume, by_temperature])


def fit_surface(
    base: Surface, amplitude: Callable[[float], float], states: np.ndarray, measured: np.ndarray
) -> Surface:
    """`base`, plus a polynomial in the volume and in `amplitude`, the energy of the vibrations at a temperature.

    Each row of `states` is a volume and a temperature. The columns of `measured` are F there, and P and S if known.
    The noise of each column and the sizes of the coefficients are those that make the data most likely, so the data
    decide how many terms count, and the reference has no say.
    """
    volumes, temperatures = states.T
    kinds, top = measured.shape[1], amplitude(temperatures.max())
    of_volume, of_amplitude = np.array(list(itertools.product(range(5), range(6)))).T

    def terms(volume: float, temperature: float) -> np.ndarray:
        x = 2 * (volume - volumes.mean()) / np.ptp(volumes)
        return x**of_volume * (amplitude(temperature) / top) ** of_amplitude

    design = np.array([_slopes(terms, *state)[:kinds] for state in states])
    rest = measured - np.array([_slopes(base, *state)[:kinds] for state in states])
    # The noise grows with the amplitude, and that of S vanishes with the heat capacity.
    level, _, slope = np.array([_slopes(lambda _, t: amplitude(t) / top, *state) for state in states]).T
    shape = np.array([level**1.5, level / volumes, -level * slope]).T[:, :kinds]
    size = np.sqrt(np.mean(rest[:, 0] ** 2))
    design, rest = (design / shape[..., None]).reshape(-1, len(of_volume)), (rest / shape).ravel() / size

    def covariances(logs: np.ndarray) -> tuple[np.ndarray, tuple]:
        # The first anharmonic term has the second power of the amplitude.
        prior = logs[0] + logs[1] * of_volume + logs[2] * np.maximum(of_amplitude - 2, 0) + logs[3] * (of_amplitude < 2)
        cross = np.exp(2 * prior)[:, None] * design.T
        return cross, linalg.cho_factor(design @ cross + np.diag(np.tile(np.exp(2 * logs[4:]), len(states))))

    def unlikelihood(logs: np.ndarray) -> float:
        factor = covariances(logs)[1]
        return rest @ linalg.cho_solve(factor, rest) / 2 + np.log(np.diag(factor[0])).sum()

    bounds = [(-3, 3), (-3, 0), (-3, 0), (-8, 1), *[(-8, 6)] * kinds]
    starts = ([0, -1.5, -1.5, low, *[noise] * kinds] for low in (-4, 0) for noise in (-4, -1))
    best = min((optimize.minimize(unlikelihood, start, bounds=bounds) for start in starts), key=lambda each: each.fun)
    cross, factor = covariances(best.x)
    coefficients = size * cross @ linalg.cho_solve(factor, rest)
    return lambda volume, temperature: base(volume, temperature) + terms(volume, temperature) @ coefficients


def at_zero_pressure(crystal: Crystal, surface: Surface, volumes: Sequence[float]) -> Curve:
    """The minimum is sought over the range of `volumes`. The centre of mass is added here."""

    def isotherm(temperature: float) -> Chebyshev:
        def total(nodes: np.ndarray) -> np.ndarray:
            return np.array([surface(each, temperature) + centre_of_mass(crystal, each, temperature) for each in nodes])

        return Chebyshev.interpolate(total, 6, [min(volumes), max(volumes)])

    rows = []
    for temperature in crystal.temperatures:
        step = 0.005 * temperature
        below, here, above = (isotherm(temperature + sign * step) for sign in (-1, 0, 1))
        volume = optimize.minimize_scalar(here, bounds=here.domain, options={"xatol": 1e-8}).x
        modulus = volume * here.deriv(2)(volume)
        expansion = (below - above).deriv()(volume) / (2 * step) / modulus
        capacity = temperature * (volume * modulus * expansion**2 - (below - 2 * here + above)(volume) / step**2)
        rows.append([here(volume), expansion, modulus / units.GPa, capacity / units.kB, volume])
    return dict(zip((*QUANTITIES, "volume"), np.transpose(rows).tolist(), strict=True))


def _amplitude(crystal: Crystal, samples: Samples) -> Callable[[float], float]:
    return functools.partial(harmonic_energy, crystal, phonon_energies(crystal, samples["fitted"][0]))


def smooth_force_constants(crystal: Crystal, samples: Samples) -> Callable[[float, float], np.ndarray]:
    """A SSCHA's at any volume and temperature, with most of their noise fitted away."""
    volumes, states, amplitude = samples["volumes"], samples["states"], _amplitude(crystal, samples)
    harmonic = in_volume(volumes, samples["harmonic"], len(volumes) - 3)

    def terms(volume: float, temperature: float) -> np.ndarray:
        # A fitted curvature in the volume would be mostly noise, so it is that of a typical repulsion.
        x, y = volume / volumes.mean() - 1, amplitude(temperature) / amplitude(crystal.temperatures[-1])
        return np.array([1, x, y, y * x]) * y / (1 + x) ** 3

    weights = np.array([[1 / amplitude(temperature)] for _, temperature in states])
    shifts = np.reshape(samples["fitted"] - np.array([harmonic(volume) for volume, _ in states]), (len(states), -1))
    fit = np.linalg.pinv(weights * [terms(*state) for state in states]) @ (weights * shifts)
    return lambda *state: harmonic(state[0]) + (terms(*state) @ fit).reshape(3 * crystal.atoms, -1)


def sscha_curve(crystal: Crystal, samples: Samples) -> Curve:
    """The base of the fit is the harmonic crystal with the SSCHA's coldest force constants."""
    static, smooth = in_volume(samples["volumes"], samples["static"], 4), smooth_force_constants(crystal, samples)
    phonons = functools.cache(lambda volume: phonon_energies(crystal, smooth(volume, crystal.temperatures[0])))

    def base(volume: float, temperature: float) -> float:
        return static(volume) + harmonic_free_energy(crystal, phonons(volume), temperature)

    surface = fit_surface(base, _amplitude(crystal, samples), samples["states"], samples["measured"])
    return at_zero_pressure(crystal, surface, samples["volumes"])
