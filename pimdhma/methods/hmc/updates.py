"""The steps of equilibration: each changes one thing in a snapshot. `equilibration` says when."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import TrajectoryError
from pimdhma.harmonic.free_energy import BETA
from pimdhma.methods.hmc import choices, fit
from pimdhma.methods.hmc.ensemble import Ensemble, joined
from pimdhma.methods.hmc.mapping import CONTROLS, LINEAR_CONTROLS
from pimdhma.methods.hmc.plan import HmcPlan
from pimdhma.methods.hmc.snapshot import Snapshot
from pimdhma.methods.hmc.static import static_derivatives
from pimdhma.sampling import quadrature
from pimdhma.sampling.state import Progress, Reference, Summary, Tuning


def first_snapshot(ensemble: Ensemble) -> Snapshot:
    """Makes no force call."""
    plan, setting, reference = ensemble.plan, ensemble.setting, ensemble.first_reference()
    parameters, count = plan.parameters, len(plan.parameters.names)
    stiffness = np.mean(np.diag(reference.hessian[0]) * plan.system.structure.basis_root_masses**2)
    tuning = Tuning(
        kicks=plan.first_kicks,
        force_noise=setting.model.force_noise / math.sqrt(stiffness / setting.thermal.beta),
        first_multiples=np.zeros((len(plan.estimators), count, CONTROLS)),
        second_multiples=np.zeros((len(plan.estimators), len(parameters.pairs), CONTROLS)),
        coupling_multiples=np.zeros(CONTROLS),
    )
    summary = Summary(
        force_calls=0,
        generators=setting.generators,
        static_value=np.nan,
        static_first=np.full(count, np.nan),
        static_second=np.full((count, count), np.nan),
        static_deformation=np.eye(3),
        shears=parameters.strains - parameters.relaxed,
        shear_pairs=plan.shear_pairs,
    )
    return Snapshot(Progress(), reference, tuning, summary, [], [])


def at_rest(ensemble: Ensemble, now: Snapshot) -> Snapshot:
    """With every chain on the sites."""
    action = ensemble.sampler(now.reference).action
    chains = action.at(np.zeros((1, *action.stiffness.shape)))[np.zeros(ensemble.plan.chains, int)]
    return replace(now, groups=ensemble.grouped(chains))


def immobile(plan: HmcPlan, symptom: str = "the moves are rejected at every step size") -> TrajectoryError:
    if mend := plan.mend_of_jumps:
        return TrajectoryError(
            f"{symptom}, so the energy jumps where the forces do not show it, as it does when a pair crosses an "
            f"unshifted cutoff. To fix that, {mend}, and run afresh"
        )
    return TrajectoryError(
        f"{symptom}: the forces are not those of a smooth energy, or a pair has gone past an end of model.table, or "
        "the lattice is far from stable. Check the model"
    )


def with_kicks(plan: HmcPlan, now: Snapshot, kicks: int) -> Snapshot:
    if kicks > choices.MOST_KICKS:
        raise immobile(plan)
    return replace(now, tuning=replace(now.tuning, kicks=kicks))


def with_best_kicks(plan: HmcPlan, now: Snapshot, is_final: bool) -> Snapshot:
    if (errors := now.observations.energy_errors) is None:
        return now
    return with_kicks(plan, now, choices.best_kicks(now.tuning.kicks, errors[0], plan.sample_cost, is_final))


def with_multiples(plan: HmcPlan, now: Snapshot, of_second: bool) -> Snapshot:
    """Fits the multiples of the controls in the first or the second derivatives, and in the coupling integral."""
    seen, tuning, count = now.observations, now.tuning, len(plan.parameters.names)
    assert seen.controls is not None and seen.slopes is not None
    found = np.zeros((tuning.second_multiples if of_second else tuning.first_multiples).shape)
    for index, (name, samples) in enumerate(zip(plan.estimators, (seen.samples, seen.other_samples), strict=False)):
        targets = samples[count : count + len(found[0])] if of_second and samples is not None else seen.slopes
        used = CONTROLS if name == "hma-cubic" else LINEAR_CONTROLS
        found[index, :, :used] = [choices.shrunk_multiples(seen.controls[:used], row) for row in targets]
    if not of_second:  # The controls have the crystal's symmetry, so only noise would tie them to a shear.
        found[:, plan.parameters.of_shears] = 0
    tuning = replace(tuning, second_multiples=found) if of_second else replace(tuning, first_multiples=found)
    if seen.coupled is not None:
        by_node = seen.coupled.reshape(1 + CONTROLS, -1, len(quadrature.NODES))
        energy, *controls = (by_node - by_node.mean(axis=1, keepdims=True)).reshape(1 + CONTROLS, -1)
        tuning = replace(tuning, coupling_multiples=choices.shrunk_multiples(np.array(controls), energy))
    return replace(now, tuning=tuning)


class Refit(NamedTuple):
    reference: Reference
    squares: Floats  # its ω², for the phonons of the old reference
    change: float  # the root mean square of their relative change


def refit(ensemble: Ensemble, now: Snapshot) -> Refit:
    assert now.sums is not None
    action = ensemble.sampler(now.reference).action
    reference = fit.refitted(action, now.sums, ensemble.plan.symmetry)
    squares = action.basis.blocks(reference.hessian).diagonal()[action.vibrates]
    return Refit(reference, squares, math.sqrt(np.mean(np.log(squares / action.basis.squares[action.vibrates]) ** 2)))


def enough_beads(plan: HmcPlan, now: Snapshot, squares: Floats) -> int:
    seen, atoms = now.observations, plan.system.structure.atoms
    assert seen.force_squares is not None and seen.slopes is not None and seen.controls is not None
    energies = seen.slopes[BETA] - now.tuning.first_multiples[plan.best_estimator, BETA] @ seen.controls
    force_square, scatter = seen.force_squares.mean() / atoms, float(energies.std()) / atoms
    return choices.enough_beads(plan.settings, plan.costly, plan.thermal, squares, force_square, scatter)


def adopting(ensemble: Ensemble, now: Snapshot, reference: Reference) -> tuple[Snapshot, bool]:
    """The chains under a new reference, and whether that jolted them out of equilibrium."""
    old, action = now.reference, ensemble.sampler(reference).action
    if reference.beads == old.beads and np.array_equal(reference.deformation, old.deformation):
        groups = [replace(group, chains=action.adopt(group.chains)) for group in now.groups]
        return replace(now, reference=reference, groups=groups), False
    # Ring modes that both counts have are kept, and new ones start at rest.
    kept = np.arange(-((min(old.beads, reference.beads) - 1) // 2), min(old.beads, reference.beads) // 2 + 1)
    before = action.basis.forward(joined(now.groups).positions - action.structure.on_every_cell(old.centre))
    amplitudes = np.zeros((*before.shape[:2], reference.beads))
    amplitudes[..., kept] = before[..., kept] * math.sqrt(reference.beads / old.beads)
    change = float(np.linalg.norm(np.linalg.solve(old.deformation, reference.deformation) - np.eye(3)))
    now = replace(now, reference=reference, groups=ensemble.grouped(action.at(amplitudes)))
    return now, reference.beads != old.beads or change > 2e-3


def with_coupled_chains(ensemble: Ensemble, now: Snapshot) -> Snapshot:
    """They start as copies of the run's own."""
    copies = joined(now.groups)[np.arange(ensemble.plan.coupled_chains) % ensemble.plan.chains]
    return replace(now, coupled=ensemble.grouped(copies, coupled=True))


def with_static_lattice(ensemble: Ensemble, now: Snapshot) -> Snapshot:
    """With the harmonic values that results are set beside, if that lattice is stable."""
    plan = ensemble.plan
    found = static_derivatives(ensemble.sampler(now.reference).action, plan)
    if found is None:
        return now
    static, deformation, roughness = found
    summary = replace(
        now.summary,
        static_value=static.value,
        static_first=static.first,
        static_second=static.second,
        static_deformation=deformation,
        static_roughness=roughness,
    )
    return replace(now, summary=summary)
