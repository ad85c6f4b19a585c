"""The chains of a run on one model: their groups, and the sampler of their present reference."""

import itertools
from collections.abc import Sequence

import numpy as np

from pimdhma.common.arrays import Floats, keep_freed_memory
from pimdhma.common.errors import TrajectoryError
from pimdhma.harmonic.basis import Basis
from pimdhma.methods.hmc import fit
from pimdhma.methods.hmc.action import Action, Arithmetic, Setting
from pimdhma.methods.hmc.inner_forces import inner_forces_of
from pimdhma.methods.hmc.plan import HmcPlan
from pimdhma.methods.hmc.sampler import Group, Sampler
from pimdhma.models.base import Model
from pimdhma.sampling import quadrature
from pimdhma.sampling.state import Chains, Reference
from pimdhma.system.pairs import all_bonds


def _compiled_arithmetic(is_crystal: bool) -> Arithmetic:
    from pimdhma.compiled.gaussian import normals  # Only now, so that costly forces never load numba.
    from pimdhma.compiled.pointwise import fused
    from pimdhma.methods.hmc.compiled_basis import CompiledBasis

    return Arithmetic(fused, normals, CompiledBasis if is_crystal else Basis)


class Ensemble:
    def __init__(self, plan: HmcPlan, model: Model) -> None:
        keep_freed_memory()
        self.plan, system, cubic = plan, plan.system, "hma-cubic" in plan.estimators
        arithmetic = Arithmetic() if model.capabilities.costly else _compiled_arithmetic(system.structure.is_crystal)
        self.setting = Setting(system, model, plan.thermal, plan.parameters, plan.generators, cubic, arithmetic)
        self._inner_forces_of = inner_forces_of(system, model)
        self._sampler: Sampler | None = None

    def first_reference(self) -> Reference:
        system, hessian, strains = self.plan.system, self.plan.first_hessian, self.plan.parameters.strains
        bonds = len(all_bonds(system.interactions)) if system.interactions else int(system.well is not None)
        modes, dimensions = system.structure.basis.size, system.structure.dimensions
        slopes = np.zeros((strains, *hessian.shape)), np.zeros((strains, modes))
        by_bond = np.zeros((1 + strains, bonds, dimensions, dimensions))
        return Reference(self.plan.ring.beads, np.eye(3), hessian, np.zeros(modes), *slopes, by_bond)

    def compile(self) -> None:
        """Calls each kernel of a cheap model once."""
        if not self.setting.model.capabilities.costly:
            action, before = self.sampler(self.first_reference()).action, self.setting.tally.count
            at_rest = np.zeros((1, *action.stiffness.shape))
            action.at(at_rest, traced=False)
            fit.observe(action, action.at(at_rest), 0, with_slopes=False)
            self.setting.tally.count = before

    def sampler(self, reference: Reference) -> Sampler:
        if self._sampler is None or not self._sampler.action.reference.equals(reference):
            action = Action(self.setting, reference)
            self._sampler = Sampler(self.plan, action, self._inner_forces_of(action))
        return self._sampler

    def grouped(self, chains: Chains, coupled: bool = False) -> list[Group]:
        """`coupled` chains are those of the coupling integral: sets of one for each node."""
        count, size = len(chains), self.plan.group_size(chains.positions.shape[1])
        edges = np.linspace(0, count, -(-count // size) + 1).astype(int).tolist()
        couplings = np.resize(quadrature.NODES, count)
        return [
            Group(start + coupled * self.plan.chains, chains[start:stop], couplings[start:stop] if coupled else 1.0)
            for start, stop in itertools.pairwise(edges)
        ]


def joined(groups: Sequence[Group]) -> Chains:
    return Chains.joined([group.chains for group in groups])


def check_finite(*samples: Floats) -> None:
    if not all(np.isfinite(each).all() for each in samples):
        raise TrajectoryError("a sample is not finite: if a pair went past an end of model.table, extend the table")
