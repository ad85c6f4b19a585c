"""The functions that G(T, P) is made of, and how large each may be. For a fixed cell they make F(T, V).

G is that of the quasi-harmonic crystal with one point's phonons, plus a weighted sum of what that leaves out. Every
thermal function is built on the phonons' energy, so the sum has their behaviour at 0 K whatever the weights.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pimdhma.common.arrays import Floats, Ints
from pimdhma.curves.jets import Jet
from pimdhma.curves.regression import Hyperparameter, Prior
from pimdhma.curves.spectrum import Spectrum

_HYPERPARAMETERS = {
    "shift": Hyperparameter(0.02, 1.5, 0.5),  # of a frequency, over itself
    "gruneisen": Hyperparameter(0.2, 1.2, 6.0),  # the slope of that shift in the compression
    "anharmonicity": Hyperparameter(0.02, 1.5, 1.0),  # its free energy over the phonons' energy, at the hottest point
    # From each degree in that energy to the next. A faster decay would smooth away a term that heat switches on.
    "decay": Hyperparameter(0.4, 0.3, 0.7),
    "thermal rate": Hyperparameter(5.0, 0.6, 25.0),  # at which compression changes those terms
    "static rate": Hyperparameter(2.0, 0.6, 15.0),  # likewise, for the equation of state
    "size": Hyperparameter(0.1, 1.2, 3.0),  # see `observations.size_slack`
}
HEAT_MARGIN = 0.2  # of the nearest point's temperature: how far beyond the points the functions are of use
_DEGREES = 14  # in the phonons' energy
_BANDS, _NARROWEST_BAND = 7, 0.15  # in ln ω; each band of the spectrum shifts by itself
_SOFTEST_SHARE = 0.02  # of the phonons, which lie below the lowest band's centre
_ZERO = 1e-30  # stands for 0 K, as a share of the highest ħω


@dataclass(frozen=True)
class Compression:
    """The variable x ≈ −ln(V/V₀) in which G is smooth, by Murnaghan's equation of state."""

    volume: float
    pressure: float | None  # None for a fixed cell
    bulk_modulus: float
    stiffening: float = 5.0  # dB/dP

    @property
    def load_scale(self) -> float:
        """The change of the load that changes x by 1."""
        return self.volume if self.pressure is None else self.bulk_modulus

    def of(self, load: Jet) -> Jet:
        if self.pressure is None:
            return (load * (1 / self.volume)).log() * -1
        return ((load + -self.pressure) * (self.stiffening / self.bulk_modulus) + 1).log() * (1 / self.stiffening)


@dataclass(frozen=True, eq=False)
class Basis:
    spectrum: Spectrum
    compression: Compression  # at the spectrum's point
    energy: float  # roughly G at 0 K there
    temperatures: Floats  # of the points
    loads: Floats

    @cached_property
    def _orders(self) -> int:
        """How many powers of the compression there are."""
        return min(10, 1 + 3 * len(set(self.loads)))

    @cached_property
    def _bands(self) -> Floats:
        """(nodes, bands): the whole spectrum, then its overlapping parts."""
        spectrum = self.spectrum
        if spectrum.classical:
            return np.ones((len(spectrum.energies), 1))
        # All the long phonons shift together, as the speeds of sound do.
        softest = spectrum.energies[np.argmax(np.cumsum(spectrum.counts) > _SOFTEST_SHARE * spectrum.counts.sum())]
        width = max(np.log(spectrum.highest / softest) / (_BANDS - 1), _NARROWEST_BAND)
        depth = np.log(spectrum.highest / spectrum.energies)[:, None] / width
        parts = special.softmax(-((depth - np.arange(_BANDS)) ** 2), axis=1)
        return np.column_stack([np.ones(len(depth)), parts * np.linspace(0.5, 1, _BANDS)])

    def _thermal(self, temperatures: Floats, loads: Floats) -> tuple[Jet, Jet, Jet, Jet]:
        """T, x, the quasi-harmonic free energy, and the thermal energy of each band."""
        spectrum, gruneisen = self.spectrum, self.spectrum.gruneisen
        temperature, load = Jet.variables(np.maximum(temperatures, _ZERO * spectrum.highest), loads)
        x = self.compression.of(load)
        growth, scaled = (x * gruneisen).exp(), temperature * (x * -gruneisen).exp()
        free, energy = spectrum.oscillators(scaled.value)
        others = spectrum.stiffenings - gruneisen * spectrum.counts
        zero_point = 0.0 if spectrum.classical else float(spectrum.counts @ spectrum.energies / 2)
        phonons = scaled.into(*(each @ spectrum.counts[:, None] for each in free)) + zero_point
        phonons += x * scaled.into(*(each @ others[:, None] for each in energy))
        bands = scaled.into(*(each @ (spectrum.counts[:, None] * self._bands) for each in energy))
        return temperature, x, growth * phonons + -zero_point, growth * bands

    def _softness(self, x: Jet) -> Jet:
        """1/BV, over its value at the spectrum's point."""
        return (x * (1 - self.compression.stiffening)).exp()

    @cached_property
    def _hottest(self) -> float:
        """The largest thermal energy times softness that a row can have."""
        _, x, _, bands = self._thermal((1 + HEAT_MARGIN) * self.temperatures, self.loads)
        return max(float((bands[:1] * self._softness(x)).value.max()), 1e-12 * self.spectrum.highest)

    def evaluate(self, temperatures: Floats, loads: Floats) -> tuple[Floats, Floats]:
        """The quasi-harmonic G (6, states) and the other functions (6, states, weights), as the parts of a `Jet`."""
        spectrum, compression = self.spectrum, self.compression
        temperature, x, mean, bands = self._thermal(temperatures, loads)
        # Only the last nanokelvins would show that the centre of mass, too, comes to rest.
        warm = Jet(temperature.parts * (temperatures > 0)[:, None])
        centre = warm * spectrum.free
        mean += centre * (temperature.log() * -1.5 + x + spectrum.offset) + self.energy
        electrons = warm * warm * spectrum.electrons
        mean += electrons
        if compression.pressure is not None:
            rate = compression.stiffening - 1
            mean += ((x * rate).exp() + -1) * (compression.volume * compression.bulk_modulus / rate)
        heat = bands[:1] * self._softness(x) * (1 / self._hottest)
        thermal = Jet.joined(centre, electrons, bands, bands[:1] * heat * heat.chebyshev(_DEGREES))
        powers = x.powers(self._orders + 2)
        return mean.parts[..., 0], Jet.joined(powers, thermal.outer(powers[: self._orders])).parts

    @property
    def leading_anharmonic(self) -> Ints:
        """The places of the square of the thermal energy, times 1, x and x²."""
        return self._orders + 2 + (2 + self._bands.shape[1]) * self._orders + np.arange(3)

    def prior(self, slack: Floats) -> Prior:
        """With more weights at the end, whose scales are `slack` times the hyperparameter "size"."""
        stiffness = self.compression.volume * self.compression.bulk_modulus
        roots = np.sqrt(special.factorial(np.arange(self._orders + 2)))
        weights = [(stiffness / root, {"static rate": max(order - 3, 0)}) for order, root in enumerate(roots)]
        orders = list(enumerate(roots[: self._orders]))
        weights += [(0.01 * 4**order / root, {}) for order, root in orders]  # The centre of mass's volume is V itself.
        weights += [(0.3 * 4**order / root, {}) for order, root in orders]  # the electrons' T² law
        shifts = [(1 / root, {"gruneisen": 1, "thermal rate": order - 1}) for order, root in orders[1:]]
        # The whole spectrum also makes up for the guesses in `Compression`, however good its own slopes are.
        whole = [(3 / root, {"thermal rate": max(order - 2, 0)}) for order, root in orders[1:]]
        weights += [(1.0, {"shift": 1}), *whole, *[(1.0, {"shift": 1}), *shifts] * (self._bands.shape[1] - 1)]
        # Compression changes a higher power the faster.
        weights += [
            ((1 + degree / 2) ** min(order, 2) / root, {"anharmonicity": 1, "decay": degree, "thermal rate": order})
            for degree in range(_DEGREES)
            for order, root in orders
        ]
        weights += [(scale, {"size": 1}) for scale in slack]
        table = [[powers.get(name, 0) for name in _HYPERPARAMETERS] for _, powers in weights]
        return Prior(np.array([scale for scale, _ in weights]), np.array(table, float), [*_HYPERPARAMETERS.values()])
