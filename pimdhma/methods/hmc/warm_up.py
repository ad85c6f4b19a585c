"""One move of a group in equilibration, and what its stage records of it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pimdhma.methods.hmc import fit
from pimdhma.methods.hmc.ensemble import Ensemble
from pimdhma.methods.hmc.sampler import Group, Sampler
from pimdhma.methods.hmc.stencil import Estimator, plain_slopes
from pimdhma.sampling.state import Chains, Observations, Reference, Stage, Sums, Tuning


class WarmUpRound(NamedTuple):
    reference: Reference
    tuning: Tuning
    number: int
    stage: Stage | None  # None while the chains are unsettled, and nothing is recorded but their energy errors
    allowance: float  # see `move.move`


class WarmedUp(NamedTuple):
    group: Group
    observations: Observations
    sums: Sums | None = None


def warm_up(ensemble: Ensemble, this: WarmUpRound, group: Group) -> WarmedUp:
    sampler, stage, plan = ensemble.sampler(this.reference), this.stage, ensemble.plan
    chains, _, energy_errors = sampler.move(group, this.number, this.tuning.kicks, this.allowance)
    group, seen = replace(group, chains=chains), Observations(energy_errors=energy_errors[None])
    if group.first >= plan.chains:
        energy = sampler.action.thermal.beta * chains.anharmonic_energy
        coupled = np.vstack([energy, sampler.mapping.controls(chains, group.coupling)]) if stage else None
        return WarmedUp(group, Observations(coupled=coupled))
    if stage is None:
        return WarmedUp(group, seen)
    sums, at_pressure = None, plan.settings.pressure is not None
    if stage < Stage.FIRST:
        with_slopes = stage == Stage.FINAL_FIT or (at_pressure and stage >= Stage.FIT)
        sums = fit.observe(sampler.action, chains, this.number, with_slopes, with_shears=stage == Stage.FINAL_FIT)
    sampled = list(range(len(plan.estimators))) if stage == Stage.SECOND else []
    if at_pressure and stage in (Stage.CELL, Stage.FINAL_FIT):
        sampled = [plan.best_estimator]
    return WarmedUp(group, seen + _derivatives(sampler, this, chains, sampled), sums)


def _derivatives(sampler: Sampler, this: WarmUpRound, chains: Chains, sampled: list[int]) -> Observations:
    """First derivatives cost no force call. The `sampled` estimators give whole samples, which do."""
    tuning, seen = this.tuning, Observations(force_squares=sampler.action.force_square(chains)[None])
    if not sampled:
        measured = sampler.mapping.measure(chains, range(tuning.first_multiples.shape[1]))
        return replace(seen, slopes=plain_slopes(sampler.mapping, chains, measured), controls=measured.controls)
    stencil = sampler.stencil(tuning.force_noise)
    centre = stencil.centre(chains)
    estimators = [Estimator(stencil, tuning.first_multiples[each], tuning.second_multiples[each]) for each in sampled]
    samples, *others = (each.sample(centre) for each in estimators)
    return replace(
        seen,
        slopes=centre.plain,
        controls=centre.measured.controls,
        samples=samples,
        other_samples=others[0] if others else None,
    )
