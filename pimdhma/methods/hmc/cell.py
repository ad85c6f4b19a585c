"""The search for the cell that has a given pressure."""

from dataclasses import replace

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.harmonic import strain
from pimdhma.methods.hmc.action import Action
from pimdhma.methods.hmc.fit import stabilised
from pimdhma.methods.hmc.mapping import Mapping
from pimdhma.methods.hmc.plan import HmcPlan
from pimdhma.methods.hmc.sampler import NoSolid
from pimdhma.methods.hmc.static import StaticLattice
from pimdhma.sampling.averages import Averages, Weight
from pimdhma.sampling.state import Reference

MOST_STEPS = 40
_LONGEST_STEP = 0.06
_NEAR = 1e-3  # Newton's step from this near leaves next to nothing.
_FARTHEST = 0.7  # in ln Vol, from the deck's cell and from the static lattice's


def no_solid(plan: HmcPlan, why: str, deformation: Floats, step: Floats) -> NoSolid:
    """The mend is for a cell that has come to `deformation`, and whose last `step` was this."""
    volume, shape = strain.volume_and_shape(deformation)
    if plan.has_vacuum:
        mend = "Lower the temperature: a free sheet or wire can crumple"
    elif shape > abs(volume) / 2 and abs(step[0]) < np.linalg.norm(step[1:]):
        mend = (
            f"The ratio of two of its axes has changed by a factor of {np.exp(shape):.2g}, so the crystal is turning "
            "into another structure; start from that one, or go back to a state at which this one is stable"
        )
    elif step[0] > 0:
        mend = "It keeps growing; raise the pressure or lower the temperature"
    else:
        mend = "It keeps shrinking; lower the pressure, or check that the potential repels at short distances"
    return NoSolid(
        f"there is no stable solid at this state.pressure and state.temperature: {why}, at {np.exp(volume):.2g} times "
        f"the deck's volume. {mend}"
    )


def check_reach(plan: HmcPlan, action: Action, deformation: Floats, step: Floats) -> None:
    """Stops a search that has left both the deck's cell and the static lattice's far behind."""
    volume, shape = strain.volume_and_shape(deformation)
    if abs(volume) <= _FARTHEST and shape <= _FARTHEST / 2:
        return
    assert plan.settings.pressure is not None
    if static := StaticLattice(action, plan).cell_at(plan.settings.pressure, action.deformation):
        static_volume, static_shape = strain.volume_and_shape(static.deformation)
        if (
            abs(volume - static_volume / 2) <= abs(static_volume) / 2 + _FARTHEST
            and shape <= static_shape + _FARTHEST / 2
        ):
            return
    raise no_solid(plan, "the cell changed without limit", deformation, step)


def newton_step(mapping: Mapping, samples: Floats, pressure: float) -> tuple[Floats, bool]:
    """The strains toward the pressure, from an estimator's samples, and whether the cell is as good as there."""
    action, parameters = mapping.action, mapping.action.setting.parameters
    weight = Weight.of(action.thermal, action.beads, action.basis.squares[action.basis.free :], mapping.square_slopes)
    averages, strains = Averages(parameters, samples), parameters.of_relaxed
    series = averages.uncorrected + averages.bead_correction(weight)
    _, first, second = parameters.unfolded(series.mean(axis=1))
    work = action.thermal.beta * pressure * action.structure.volume
    gradient, stiffness = strain.under_pressure(first[strains], second[strains, strains], work)
    step = strain.stable_step(gradient, stiffness, _LONGEST_STEP)
    if np.linalg.eigvalsh(stiffness).min() <= 0:
        return step, False
    noise = np.linalg.solve(stiffness, series[1:][strains]).std(axis=1) * np.sqrt(2 / samples.shape[1])
    return step, bool(np.linalg.norm(step) < min(max(_NEAR, 3 * float(np.linalg.norm(noise))), _LONGEST_STEP / 3))


def strained(mapping: Mapping, reference: Reference, step: Floats) -> Reference:
    """`step` is in the relaxed strains."""
    setting = mapping.action.setting
    step = np.pad(step, (0, len(setting.generators) - len(step)))
    deformation = reference.deformation @ strain.deformation(setting.generators, step)
    bonds = reference.bond_hessians.copy()
    bonds[0] += np.tensordot(step, bonds[1:], 1)
    hessian = stabilised(setting.system.structure, reference.hessian + np.tensordot(step, reference.hessian_slopes, 1))
    centre = reference.centre + step @ reference.centre_slopes
    return replace(reference, deformation=deformation, hessian=hessian, centre=centre, bond_hessians=bonds)
