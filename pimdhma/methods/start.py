"""From a plan to its model, and from both to a running method. Numba is loaded only if it is needed."""

from pimdhma.forces.pool import ForcePool
from pimdhma.methods.base import Method
from pimdhma.methods.hmc.plan import HmcPlan
from pimdhma.methods.plan import Plan
from pimdhma.methods.staging.plan import StagingPlan
from pimdhma.models.base import Model
from pimdhma.models.external import ExternalModel


def build_model(plan: Plan, threads: int = 1, pool: ForcePool | None = None) -> Model:
    """The deck's own: the outside forces in `pool`, or else a built-in model."""
    if pool:
        return ExternalModel(plan.system.structure, pool, plan.deck["model.difference_step"], pool.force_noise)
    from pimdhma.models.choice import built_in_model

    return built_in_model(plan.system, plan.rows, plan.model_threads(threads))


def start(plan: Plan, model: Model, threads: int = 1) -> Method:
    """The run itself, before its first step."""
    if isinstance(plan, HmcPlan):
        from pimdhma.methods.hmc.method import PhononHmc

        return PhononHmc(plan, model, threads)
    from pimdhma.methods.staging.simulation import Simulation

    assert isinstance(plan, StagingPlan)
    return Simulation(plan, model, threads)
