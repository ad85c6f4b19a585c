"""A model that knows only energies and forces."""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.models.base import Evaluation, Model
from pimdhma.system.capabilities import OUTSIDE
from pimdhma.system.structure import Structure


class Forces(Protocol):
    """As a `ForcePool` has them."""

    calls: int

    def evaluate(self, structure: Structure, x: Floats) -> tuple[Floats, Floats, Floats]: ...


@dataclass(frozen=True, eq=False)
class ExternalModel(Model):
    capabilities = OUTSIDE

    structure: Structure
    source: Forces
    difference_step: float = Model.difference_step
    force_noise: float = 0.0
    tensor: bool = False

    @property
    def calls(self) -> int:
        return self.source.calls

    def evaluate(self, x: Floats) -> Evaluation:
        energy, forces, virial = self.source.evaluate(self.structure, x)
        return Evaluation(energy, forces, np.nan_to_num(virial if self.tensor else np.trace(virial, axis1=1, axis2=2)))

    def deformed(self, deformation: Floats, tensor: bool = False) -> "ExternalModel":
        return replace(self, structure=self.structure.deformed(deformation), tensor=tensor)

    def curvature(self, x: Floats, directions: Floats) -> Floats:
        result = np.empty(directions.shape[:2])
        for index, direction in enumerate(directions):
            largest = abs(direction / self.structure.root_masses).max(axis=1, keepdims=True)
            scale = self.difference_step / np.where(largest > 0, largest, 1)
            forces = self.evaluate(np.vstack([x - scale * direction, x + scale * direction])).forces
            result[index] = ((forces[: len(x)] - forces[len(x) :]) * direction / (2 * scale)).sum(axis=1)
        return result
