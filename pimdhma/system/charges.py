"""What sets the long-range forces between the displacements of a polar crystal."""

from typing import NamedTuple

from pimdhma.common.arrays import Floats


class BornCharges(NamedTuple):
    charges: Floats  # (basis atoms, 3, 3), in units of e: the dipole for a displacement
    dielectric: Floats  # (3, 3): of the electrons alone, at high frequency
