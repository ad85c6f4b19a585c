"""One particle in a one-dimensional well."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.compiled.team import Team, share
from pimdhma.compiled.vector_math import evaluate_form
from pimdhma.models.base import Evaluation, Model
from pimdhma.models.compiled_forces import compiles_forces
from pimdhma.system.capabilities import ANALYTIC
from pimdhma.system.potentials import Well


class CompiledWell(NamedTuple):
    well: Well
    inverse_root_mass: float


@compiles_forces(CompiledWell)
def _forces(model: CompiledWell, member: int, size: int, x: Floats, forces: Floats, sums: Floats | None) -> None:
    start, stop = share(member, size, len(x), 8)
    for row in range(start, stop):
        energy, slope, _ = evaluate_form(model.well, x[row, 0] * model.inverse_root_mass)
        forces[row, 0] = -slope * model.inverse_root_mass
        if sums is not None:
            sums[0, row] = energy


class WellModel(Model):
    capabilities = ANALYTIC

    def __init__(self, well: Well, mass: float) -> None:
        self.compiled, self.team = CompiledWell(well, mass**-0.5), Team()

    def _with_hessian(self, x: Floats) -> tuple[Evaluation, Floats]:
        well, scale = self.compiled
        energy, slope, curvature = well.evaluate(x[:, 0] * scale)
        return Evaluation(energy, -scale * slope[:, None], np.zeros(len(x))), scale**2 * curvature

    def evaluate(self, x: Floats) -> Evaluation:
        return self._with_hessian(x)[0]

    def curvature(self, x: Floats, directions: Floats) -> Floats:
        return self._with_hessian(x)[1] * directions[..., 0] ** 2

    def mean_bond_hessians(self, x: Floats) -> Floats:
        return self._with_hessian(x)[1].mean().reshape(1, 1, 1)

    def force_constants(self, bond_hessians: Floats) -> Floats:
        return bond_hessians

    def tracer(self, operators: Floats) -> Callable[[Floats], tuple[Evaluation, Floats]]:
        def trace(x: Floats) -> tuple[Evaluation, Floats]:
            evaluation, hessian = self._with_hessian(x)
            return evaluation, operators.reshape(-1, 1) * hessian

        return trace
