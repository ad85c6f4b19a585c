"""The chains of a run, and the tools that follow from its reference."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pimdhma.common.arrays import Floats, keep_freed_memory
from pimdhma.common.errors import TrajectoryError
from pimdhma.forces.pool import ForcePool
from pimdhma.harmonic.basis import Basis
from pimdhma.methods.hmc import fit, quadrature
from pimdhma.methods.hmc.action import Action, Arithmetic, Setting
from pimdhma.methods.hmc.choices import STEEPEST_LINK
from pimdhma.methods.hmc.guide import guides, whole_forces
from pimdhma.methods.hmc.mapping import Mapping
from pimdhma.methods.hmc.move import Moved, move
from pimdhma.methods.hmc.plan import HmcPlan
from pimdhma.methods.hmc.state import Chains, Reference
from pimdhma.methods.hmc.stencil import Stencil
from pimdhma.models.base import Model
from pimdhma.models.external import ExternalModel
from pimdhma.system.pairs import all_bonds, excursions, nearest_distances
from pimdhma.system.system import System
from pimdhma.system.wells import breaking_length


class NoSolid(TrajectoryError):
    """An atom left its site, a bond broke, or no cell holds the pressure."""


@dataclass(frozen=True, eq=False)
class Group:
    """Chains that move together, on one core. The cores have no say in how chains are grouped."""

    first: int  # the number of its first chain; those of the coupling integral come after the run's own
    chains: Chains
    coupling: Floats | float = 1.0


class Tools:
    """All that follows from one reference. Each is made on first use."""

    def __init__(self, ensemble: "Ensemble", reference: Reference) -> None:
        self._ensemble, self.reference = ensemble, reference
        self.action = Action(ensemble.setting, reference)
        self.guide = ensemble.guide_of(self.action)
        self._stencil: Stencil | None = None

    @cached_property
    def mapping(self) -> Mapping:
        return Mapping(self.action)

    def stencil(self, force_noise: float) -> Stencil:
        """`force_noise` is the same throughout a run."""
        self._stencil = self._stencil or Stencil(self.mapping, force_noise)
        return self._stencil

    @cached_property
    def _distances(self) -> Floats:
        return nearest_distances(self.action.structure)

    def move(self, group: Group, round_number: int, kicks: int, allowance: float = 0.0) -> Moved:
        seed = np.random.SeedSequence([self._ensemble.plan.deck["run.seed"], round_number, group.first])
        random = np.random.Generator(np.random.SFC64(seed))
        # So many kicks mean that the guide's own error is at fault, which no angle mends.
        guide = self.guide if kicks <= 2.5 * self._ensemble.plan.first_kicks else whole_forces(self.action)
        moved = move(self.action, guide, group.chains, random, kicks, group.coupling, allowance)
        if group.first < self._ensemble.plan.chains:
            self._check_sites(moved.chains, round_number)
        return moved

    def _check_sites(self, chains: Chains, round_number: int) -> None:
        plan, structure, centroids = self._ensemble.plan, self.action.structure, chains.positions.mean(axis=1)
        when = f"by move {(round_number + 1) * plan.chains}"
        if plan.system.well:
            if centroids.max() / structure.root_masses[0] < breaking_length(plan.system.well):
                return
            message = f"the bond broke {when}; lower state.temperature"
        else:
            away = excursions(structure, centroids, self._distances).max(axis=0)[structure.user_order]
            if away.max() < self._ensemble.site_radius:
                return
            message = (
                f"atom {away.argmax()} left its site {when}: it is {away.max():.2g} neighbour distances away. There is "
                "no stable solid on these sites; lower state.temperature, or raise the density or the pressure. If "
                "the neighbour is in the atom's own molecule, raise model.site_radius"
            )
        link = (
            self.action.tau * self.action.thermal.hbar * np.sqrt(self.action.safe_squares[self.action.vibrates].max())
        )
        if link > 1.3 * STEEPEST_LINK and not self.action.thermal.classical:
            needed = int(np.ceil(link * self.action.beads / STEEPEST_LINK))
            message += (
                f". Or else the action has collapsed, as it can with so few beads: set state.beads to {needed} or more"
            )
        raise NoSolid(message)


class Ensemble:
    def __init__(self, plan: HmcPlan, pool: ForcePool | None) -> None:
        self.plan, self._pool, self.site_radius = plan, pool, plan.deck["model.site_radius"]
        keep_freed_memory()
        cubic = "hma-cubic" in plan.estimators
        self.setting = Setting(
            plan.system,
            self._model(plan.system),
            plan.thermal,
            plan.parameters,
            plan.generators,
            cubic,
            self._arithmetic(),
        )
        self.guide_of = guides(plan.system, self._model)
        self._tools: Tools | None = None

    def _model(self, system: System) -> Model:
        if self._pool:
            return ExternalModel(system.structure, self._pool.evaluate, self.plan.deck["model.difference_step"])
        from pimdhma.compiled.team import Team  # Only now, so that outside forces never load numba.
        from pimdhma.models.choice import built_in_model

        beads = self.plan.ring.beads
        return built_in_model(system, beads * self.plan.group_size(beads), Team())

    def _arithmetic(self) -> Arithmetic:
        if self._pool:
            return Arithmetic()
        from pimdhma.compiled.gaussian import normals
        from pimdhma.compiled.pointwise import fused
        from pimdhma.methods.hmc.compiled_basis import CompiledBasis

        return Arithmetic(fused, normals, CompiledBasis if self.plan.system.structure.is_crystal else Basis)

    def first_reference(self) -> Reference:
        system, hessian, strains = self.plan.system, self.plan.first_hessian, self.plan.parameters.strains
        bonds = len(all_bonds(system.interactions)) if system.interactions else int(system.well is not None)
        modes, dimensions = system.structure.basis.size, system.structure.dimensions
        slopes = np.zeros((strains, *hessian.shape)), np.zeros((strains, modes))
        by_bond = np.zeros((1 + strains, bonds, dimensions, dimensions))
        return Reference(self.plan.ring.beads, np.eye(3), hessian, np.zeros(modes), *slopes, by_bond)

    def compile(self) -> None:
        """Calls each kernel of a built-in model once."""
        if self._pool is None:
            tools, before = self.tools(self.first_reference()), self.setting.tally.count
            at_rest = np.zeros((1, *tools.action.stiffness.shape))
            tools.action.at(at_rest, traced=False)
            fit.observe(tools.action, tools.action.at(at_rest), 0, with_slopes=False)
            self.setting.tally.count = before

    def tools(self, reference: Reference) -> Tools:
        if self._tools is None or not self._tools.reference.equals(reference):
            self._tools = Tools(self, reference)
        return self._tools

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
