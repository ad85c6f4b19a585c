"""The start of a run at a pressure: the deck's cell, or the static lattice's if the deck's is far from that."""

from dataclasses import replace

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.messages import log
from pimdhma.harmonic import strain
from pimdhma.methods.hmc import choices, updates
from pimdhma.methods.hmc.action import Action
from pimdhma.methods.hmc.ensemble import Ensemble
from pimdhma.methods.hmc.fit import stabilised
from pimdhma.methods.hmc.snapshot import Snapshot
from pimdhma.methods.hmc.static import StaticCell, StaticLattice
from pimdhma.sampling.state import Reference

_NEAR = 0.15  # a strain that equilibration covers in a few steps
_GRUNEISEN = 3.0  # about the largest of any solid


def at_start(ensemble: Ensemble, now: Snapshot) -> Snapshot:
    """With every chain on the sites."""
    plan, now = ensemble.plan, updates.at_rest(ensemble, now)
    if (pressure := plan.settings.pressure) is None or not plan.seeks_start:
        return now
    action, found = ensemble.sampler(now.reference).action, None
    if _may_be_far(action, now, pressure):
        found = _static_reference(ensemble, action, pressure)
    if plan.is_stretched and not (plan.only_turns or (found and found[1])):
        plan.check_stable()
    if not found:
        return now
    volume = np.linalg.det(found[0].deformation)
    log.info(f"Starting from the static lattice at this pressure, which has {volume:.3g} times the deck's volume.")
    return updates.at_rest(ensemble, replace(now, reference=found[0]))


def _thermal_work(action: Action, squares: Floats) -> float:
    """The most that vibration adds to P Vol."""
    return _GRUNEISEN * float(action.thermal.oscillators(abs(squares))[1].sum()) / action.thermal.beta


def _may_be_far(action: Action, now: Snapshot, pressure: float) -> bool:
    """From the stress of the chains at rest, so that it takes no force call."""
    structure, setting = action.structure, action.setting
    virial = now.groups[0].chains.virial[0] + setting.system.tail.at(action.deformation)[1]
    gradient = np.einsum("iab,ab->i", setting.generators[: setting.parameters.relaxed], virial)
    gradient[0] += pressure * structure.volume
    gradient[0] -= np.clip(gradient[0], 0, _thermal_work(action, action.safe_squares[action.vibrates]))
    return choices.is_far(float(np.linalg.norm(gradient)), structure, action.hessian)


def _static_reference(ensemble: Ensemble, action: Action, pressure: float) -> tuple[Reference, bool] | None:
    """And whether that lattice is stable. None if there is none, or if the deck's cell is as good a start."""
    plan, lattice = ensemble.plan, StaticLattice(action, ensemble.plan)
    cell = lattice.cell_at(pressure, action.deformation)
    if cell is None or _is_near(action, cell, 0.0):
        return None
    found = lattice.at(cell.deformation)
    if _is_near(action, cell, _thermal_work(action, found.squares) / cell.stiffness):
        return None
    reference = replace(
        action.reference,
        beads=choices.fewest_beads(plan.settings, plan.costly, plan.thermal, found.squares),
        deformation=cell.deformation,
        hessian=stabilised(plan.system.structure, found.hessian),
        centre=lattice.centre,
    )
    return reference, bool(found.squares.min() > 0)


def _is_near(action: Action, cell: StaticCell, swelling: float) -> bool:
    """`swelling` is what vibration may add to ln Vol, to first order. In helium it all but doubles the volume."""
    volume, shape = strain.volume_and_shape(np.asarray(np.linalg.solve(cell.deformation, action.deformation)))
    return -_NEAR < volume < _NEAR + 2 * swelling and shape < _NEAR
