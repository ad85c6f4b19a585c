"""Crystals whose F(T, V) is a formula, and noisy points drawn from them. Their form is not that of the fit."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pimdhma.analysis.estimate import Estimate
from pimdhma.curves.series import Measured, Series, Units
from pimdhma.curves.spectrum import Spectrum

# About those of 1600 moves of a Lennard-Jones crystal.
ERRORS = dict(
    free_energy=4e-4, energy=3e-4, heat_capacity_p=2e-3, volume=2e-5, thermal_expansion=2e-4, bulk_modulus=0.015
)


@dataclass(frozen=True)
class ModelCrystal:
    """A Birch-Murnaghan lattice, and phonons that soften with the volume and shift with the heat. Units are reduced."""

    modulus: float = 60.0
    volume: float = 1.0
    energy: float = -7.0
    highest: float = 2.0  # ħω
    gruneisen: float = 2.5
    coupling: float = 0.01
    classical: bool = False

    def modes(self, volume):
        """Their ħω, their number and their Grüneisen parameters."""
        shares = np.linspace(0.15, 1, 18)
        counts = shares**2 * (1.3 + np.cos(9 * shares))
        slopes = self.gruneisen * (0.7 + 0.4 * shares)
        energies = self.highest * shares * np.exp(slopes * (1 - volume / self.volume))
        return energies, 3 * counts / counts.sum(), slopes * volume / self.volume

    def free_energy(self, temperature, volume):
        strain = ((self.volume / volume) ** (2 / 3) - 1) / 2
        static = self.energy + 4.5 * self.modulus * self.volume * strain**2 * (1 + 3 * strain)
        energies, counts, _ = self.modes(volume)
        if self.classical:
            phonons, heat = temperature * counts @ np.log(energies / temperature), 3 * temperature
        else:
            phonons = temperature * counts @ np.log(2 * np.sinh(energies / (2 * temperature)))
            heat = counts @ (energies / np.expm1(energies / temperature))
        return static + phonons + self.coupling * heat**2 / (1 + 0.2 * heat) * (volume / self.volume) ** 6

    def properties(self, temperature, pressure):
        def around(volume, warming=0.0):
            return [self.free_energy(temperature + warming, volume + step) for step in (-2e-4, 0, 2e-4)]

        def pressure_at(volume):
            below, _, above = around(volume)
            return (below - above) / 4e-4

        volume = optimize.brentq(lambda each: pressure_at(each) - pressure, 0.6, 1.19, xtol=1e-13)
        step = 1e-3 * temperature
        table = np.array([around(volume, warming) for warming in (-step, 0, step)])
        free_energy, entropy = table[1, 1], (table[0, 1] - table[2, 1]) / (2 * step)
        heat_capacity = -temperature * (table[:, 1] @ [1, -2, 1]) / step**2
        modulus = volume * (table[1] @ [1, -2, 1]) / 4e-8
        expansion = -([-1, 0, 1] @ table @ [-1, 0, 1]) / (8e-4 * step) / modulus
        return dict(
            energy=free_energy + temperature * entropy,
            heat_capacity=heat_capacity,
            pressure=pressure,
            volume=volume,
            bulk_modulus=modulus,
            thermal_expansion=expansion,
            heat_capacity_p=heat_capacity + temperature * volume * expansion**2 * modulus,
            gruneisen=expansion * modulus * volume / heat_capacity,
            free_energy=free_energy,
            entropy=entropy,
            gibbs_energy=free_energy + pressure * volume,
        )

    def point(self, temperature, pressure, random, noise=1.0, samples=100, free_energy=True):
        """The mean of so many correlated samples, with the covariance that they show."""
        truth = self.properties(temperature, pressure)
        mixing = np.eye(6) + 1.5 * np.outer([0, 1, 1, 1, 1, -1], [0, 1, 0, 0, 0, 0])
        mixing *= noise * (np.array([*ERRORS.values()]) / np.linalg.norm(mixing, axis=1))[:, None]
        draws = mixing @ random.normal(size=(6, samples)) * samples**0.5
        sources = (draws - draws.mean(axis=1, keepdims=True)) / (samples * (samples - 1)) ** 0.5
        found = Estimate(tuple(ERRORS), [truth[name] for name in ERRORS] + draws.mean(axis=1), sources)

        def complete(known):
            gap = temperature * known["volume"] * known["thermal_expansion"] ** 2 * known["bulk_modulus"]
            more = dict(pressure=pressure, heat_capacity=known["heat_capacity_p"] - gap)
            if not free_energy:
                return {name: value for name, value in known.items() if name != "free_energy"} | more
            more["entropy"] = (known["energy"] - known["free_energy"]) / temperature
            return {**known, **more, "gibbs_energy": known["free_energy"] + pressure * known["volume"]}

        return Measured(temperature, pressure, found.through(complete))

    def series(self, temperatures, pressures=(0.0,), seed=0, **options):
        """Its spectrum is off by several percent, as a fitted one is."""
        random = np.random.default_rng(seed)
        points = [self.point(each, pressure, random, **options) for pressure in pressures for each in temperatures]
        energies, counts, slopes = self.modes(points[0].properties["volume"])
        wrong = 1 + 0.03 * random.normal() + 0.03 * random.normal() * np.linspace(-1, 1, len(counts))
        return Series(
            points, Spectrum.of_modes(energies * wrong, counts, 0.9 * counts * slopes, self.classical), 1, Units(False)
        )
