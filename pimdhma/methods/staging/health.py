"""Notices a trajectory that has gone wrong."""

import numpy as np

from pimdhma.common.errors import TrajectoryError
from pimdhma.methods.staging.langevin import Sampler
from pimdhma.methods.staging.plan import StagingPlan
from pimdhma.sampling.layout import Status
from pimdhma.system.pairs import excursions, nearest_distances
from pimdhma.system.potentials import Tabulated
from pimdhma.system.wells import breaking_length

_HOTTEST = 100  # times the thermostat's temperature: even one lone velocity never gets there by chance
_FLUNG = 30  # neighbour distances: farther than diffusion goes between two checks


class Health:
    def __init__(self, plan: StagingPlan, sampler: Sampler) -> None:
        self._plan, self._sampler, self._structure = plan, sampler, plan.system.structure
        self._timestep = f"run.timestep = {plan.settings.timestep_text}"
        if self._structure.is_crystal:
            self._neighbour_distances = nearest_distances(self._structure)
        self.status = Status.RUNNING

    def blew_up(self) -> TrajectoryError:
        self.status = Status.BLEW_UP
        message = (
            f"the run blew up by step {self._sampler.done}: the time step is too long; try half of {self._timestep}"
        )
        if any(isinstance(interaction.potential, Tabulated) for interaction in self._plan.system.interactions):
            message += ". Or else a pair went past an end of model.table: extend the table"
        return TrajectoryError(message + ". Then start afresh with --overwrite")

    def check_stable(self) -> None:
        if not (self._sampler.kinetic_temperature_ratio() < _HOTTEST and np.isfinite(self._sampler.state.forces.sum())):
            raise self.blew_up()

    def check(self) -> None:
        self.check_stable()
        well, step = self._plan.system.well, self._sampler.done
        if well:
            if self._sampler.state.positions.mean() / self._structure.root_masses[0] < breaking_length(well):
                return
            message = f"the bond broke by step {step}; lower state.temperature"
        else:
            centroids = self._sampler.state.positions.mean(axis=0)
            away = excursions(self._structure, centroids, self._neighbour_distances)[self._structure.user_order]
            if away.max() < self._plan.settings.site_radius:
                return
            if away.max() > _FLUNG:
                raise self.blew_up()
            message = (
                f"atom {away.argmax()} left its site by step {step}: it is {away.max():.2g} neighbour "
                "distances away. The crystal is melting, and fixed sites no longer describe it; lower "
                "state.temperature or raise the density"
            )
        self.status = Status.LEFT_SITE
        raise TrajectoryError(
            f"{message}. If the system should be stable at this state, the time step is too long: lower "
            f"{self._timestep}"
        )
