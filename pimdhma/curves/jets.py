"""Functions of the temperature and the load, each carried with its first and second derivatives.

The load is the pressure, or the volume of a fixed cell.
"""

from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from pimdhma.common.arrays import Floats


@dataclass(frozen=True, eq=False)
class Jet:
    parts: Floats  # (6, states, functions): f, f_T, f_L, f_TT, f_TL and f_LL

    @classmethod
    def variables(cls, temperatures: Floats, loads: Floats) -> tuple["Jet", "Jet"]:
        """T and L themselves, from (states,)."""
        parts = np.zeros((2, 6, len(temperatures), 1))
        parts[0, 0, :, 0], parts[1, 0, :, 0] = temperatures, loads
        parts[0, 1] = parts[1, 2] = 1
        return cls(parts[0]), cls(parts[1])

    @classmethod
    def joined(cls, *jets: "Jet") -> "Jet":
        return cls(np.concatenate([jet.parts for jet in jets], axis=2))

    @property
    def value(self) -> Floats:
        return self.parts[0]

    def __getitem__(self, functions: slice) -> "Jet":
        return Jet(self.parts[:, :, functions])

    def __add__(self, other: "Jet | float") -> "Jet":
        if isinstance(other, Jet):
            return Jet(self.parts + other.parts)
        return Jet(np.concatenate([self.parts[:1] + other, self.parts[1:]]))

    def __mul__(self, other: "Jet | float") -> "Jet":
        if not isinstance(other, Jet):
            return Jet(self.parts * other)
        (f, ft, fl, ftt, ftl, fll), (g, gt, gl, gtt, gtl, gll) = self.parts, other.parts
        first = [ft * g + f * gt, fl * g + f * gl]
        second = [
            ftt * g + 2 * ft * gt + f * gtt,
            ftl * g + ft * gl + fl * gt + f * gtl,
            fll * g + 2 * fl * gl + f * gll,
        ]
        return Jet(np.array([f * g, *first, *second]))

    def outer(self, other: "Jet") -> "Jet":
        """Each of these functions times each of the other's, which run fastest."""
        product = Jet(self.parts[..., None]) * Jet(other.parts[:, :, None])
        return Jet(product.parts.reshape(*self.parts.shape[:2], -1))

    def into(self, value: Floats, slope: Floats, curvature: Floats) -> "Jet":
        """Functions of this one, from their values and two derivatives (states, functions)."""
        _, t, load, tt, tl, ll = self.parts
        second = [slope * tt + curvature * t * t, slope * tl + curvature * t * load, slope * ll + curvature * load**2]
        return Jet(np.array([value, slope * t, slope * load, *second]))

    def exp(self) -> "Jet":
        value = np.exp(self.value)
        return self.into(value, value, value)

    def log(self) -> "Jet":
        return self.into(np.log(self.value), 1 / self.value, -1 / self.value**2)

    def powers(self, count: int) -> "Jet":
        """From the power 0 up."""
        derivatives = (polynomial.polyder(np.eye(count), order) for order in range(3))
        return self.into(*(np.array(polynomial.polyval(self.value[:, 0], each), float).T for each in derivatives))

    def chebyshev(self, count: int) -> "Jet":
        """The polynomials from degree 0 up, for values between 0 and 1."""
        derivatives = (chebyshev.chebder(np.eye(count), order, scl=2) for order in range(3))
        return self.into(
            *(np.array(chebyshev.chebval(2 * self.value[:, 0] - 1, each), float).T for each in derivatives)
        )
