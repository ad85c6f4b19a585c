"""The search for the cell that has a given pressure."""

from dataclasses import replace

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.harmonic import strain
from pimdhma.methods.hmc.fit import stabilised
from pimdhma.methods.hmc.mapping import Mapping
from pimdhma.methods.hmc.sampler import NoSolid
from pimdhma.sampling.averages import Averages, Weight
from pimdhma.sampling.state import Reference

MOST_STEPS = 40
_LONGEST_STEP = 0.06
_NEAR = 1e-3  # Newton's step from this near leaves next to nothing.
_FARTHEST = 0.7  # in ln Vol, from the deck's cell


def no_solid(why: str) -> NoSolid:
    return NoSolid(
        f"there is no stable solid at this state.pressure and state.temperature: {why}. Raise the pressure or lower "
        "the temperature; if the state should hold, start from a cell that is nearer to it"
    )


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
    stretches = np.log(np.linalg.svd(deformation, compute_uv=False))
    if abs(stretches.sum()) > _FARTHEST or np.ptp(stretches) > _FARTHEST / 2:
        raise no_solid(f"the cell ran away, to {np.linalg.det(deformation):.2g} times the deck's volume")
    bonds = reference.bond_hessians.copy()
    bonds[0] += np.tensordot(step, bonds[1:], 1)
    hessian = stabilised(setting.system.structure, reference.hessian + np.tensordot(step, reference.hessian_slopes, 1))
    centre = reference.centre + step @ reference.centre_slopes
    return replace(reference, deformation=deformation, hessian=hessian, centre=centre, bond_hessians=bonds)
