"""Moves chains about one harmonic reference."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import TrajectoryError
from pimdhma.methods.hmc.action import Action
from pimdhma.methods.hmc.inner_forces import whole_forces
from pimdhma.methods.hmc.mapping import Mapping
from pimdhma.methods.hmc.move import InnerForces, Moved, move
from pimdhma.methods.hmc.neighbours import Neighbour
from pimdhma.methods.hmc.plan import HmcPlan
from pimdhma.methods.hmc.stencil import Stencil
from pimdhma.sampling.parameters import STEEPEST_LINK
from pimdhma.sampling.state import Chains, Tuning
from pimdhma.system.pairs import excursions, nearest_distances
from pimdhma.system.wells import breaking_length

_SQUEEZED = 0.8  # of the deck's volume


class NoSolid(TrajectoryError):
    """An atom left its site, a bond broke, or no cell holds the pressure."""


@dataclass(frozen=True, eq=False)
class Group:
    """Chains that move together, on one core. The cores have no say in how chains are grouped."""

    first: int  # the number of its first chain; those of the coupling integral come after the run's own
    chains: Chains
    coupling: Floats | float = 1.0


class Sampler:
    """What only samples need is made on first use."""

    def __init__(self, plan: HmcPlan, action: Action, inner_forces: InnerForces) -> None:
        self._plan, self.action, self._inner_forces = plan, action, inner_forces
        self._stencil: Stencil | None = None
        self._neighbours: dict[tuple[int, int], Neighbour] = {}

    @cached_property
    def mapping(self) -> Mapping:
        return Mapping(self.action)

    def stencil(self, force_noise: float) -> Stencil:
        """`force_noise` is the same throughout a run."""
        self._stencil = self._stencil or Stencil(self.mapping, force_noise)
        return self._stencil

    def neighbour(self, tuning: Tuning, index: int, sign: int) -> Neighbour:
        """`tuning` is production's, which never changes."""
        if (index, sign) not in self._neighbours:
            self._neighbours[index, sign] = Neighbour(self.mapping, tuning, index, sign)
        return self._neighbours[index, sign]

    @cached_property
    def _distances(self) -> Floats:
        return nearest_distances(self.action.structure)

    def move(self, group: Group, round_number: int, kicks: int, allowance: float = 0.0) -> Moved:
        seed = np.random.SeedSequence([self._plan.settings.seed, round_number, group.first])
        random = np.random.Generator(np.random.SFC64(seed))
        # So many kicks mean that the error of the inner forces is at fault, which no angle mends.
        inner_forces = self._inner_forces if kicks <= 2.5 * self._plan.first_kicks else whole_forces(self.action)
        moved = move(self.action, inner_forces, group.chains, random, kicks, group.coupling, allowance)
        if group.first < self._plan.chains:
            self._check_sites(moved.chains, round_number)
        return moved

    def _site_mend(self) -> str:
        if self._plan.turns_freely:
            return "a wire or molecule in vacuum rotates freely, which takes its atoms off their sites"
        if self._plan.has_vacuum:
            return "lower state.temperature, or lower model.cells, since a larger sheet or wire bends further"
        if (volume := np.linalg.det(self.action.deformation)) < _SQUEEZED:
            return (
                "lower state.temperature, or lower the pressure, since the structure may not be stable at "
                f"{volume:.2g} times the deck's volume"
            )
        return "lower state.temperature, or raise the density or the pressure"

    def _check_sites(self, chains: Chains, round_number: int) -> None:
        plan, structure, centroids = self._plan, self.action.structure, chains.positions.mean(axis=1)
        when = f"by move {(round_number + 1) * plan.chains}"
        if plan.system.well:
            if centroids.max() / structure.root_masses[0] < breaking_length(plan.system.well):
                return
            message = f"the bond broke {when}; lower state.temperature"
        else:
            away = excursions(structure, centroids, self._distances).max(axis=0)[structure.user_order]
            if away.max() < plan.settings.site_radius:
                return
            message = (
                f"atom {away.argmax()} left its site {when}: it is {away.max():.2g} neighbour distances away. There is "
                f"no stable solid on these sites; {self._site_mend()}. If the neighbour is in the atom's own molecule, "
                "raise model.site_radius"
            )
        link = (
            self.action.tau * self.action.thermal.hbar * np.sqrt(self.action.safe_squares[self.action.vibrates].max())
        )
        if link > 1.3 * STEEPEST_LINK and not self.action.thermal.classical:
            needed = int(np.ceil(link * self.action.beads / STEEPEST_LINK))
            message += (
                ". Another possible cause is that there are too few beads, which can make the sampling unstable; in "
                f"that case, set state.beads to {needed} or more"
            )
        raise NoSolid(message)
