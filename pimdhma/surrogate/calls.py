"""Configurations, with the answers that the true forces gave."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats


class Calls(NamedTuple):
    """Atoms are in the order of `Structure`. A call that failed has an energy of NaN."""

    deformations: Floats  # (calls, 3, 3), as for `Structure.deformed`
    displacements: Floats  # (calls, atoms, 3), Å, from the deformed sites
    energies: Floats  # (calls,), eV
    forces: Floats  # (calls, atoms, 3), eV/Å
    virials: Floats  # (calls, 3, 3), eV: ∂U/∂strain; NaN without a stress

    @staticmethod
    def joined(parts: Sequence["Calls"]) -> "Calls":
        return Calls(*(np.concatenate(each) for each in zip(*parts, strict=True)))

    def select(self, chosen: np.ndarray | slice) -> "Calls":
        return Calls(*(each[chosen] for each in self))

    def answered(self) -> "Calls":
        """Without the calls that failed."""
        return self.select(np.isfinite(self.energies) & np.isfinite(self.forces).all(axis=(1, 2)))
