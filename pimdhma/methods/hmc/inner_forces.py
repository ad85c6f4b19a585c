"""The forces inside a move. Far shells of a pair crystal are all but harmonic, and count as such there."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.methods.hmc import formulas
from pimdhma.methods.hmc.action import Action
from pimdhma.methods.hmc.move import InnerForces
from pimdhma.models.base import Model
from pimdhma.system.system import System

# What the far bonds leave out adds to a move's energy error. This bounds the sum of their third derivatives squared,
# over the whole crystal and in units of the largest bond's, which keeps their share of its variance near 0.03.
_MOST_LEFT_OUT = 0.015


def near_bonds(system: System) -> list[np.ndarray]:
    """For each interaction, which bonds are anharmonic enough to matter inside a move."""
    strengths = []
    for interaction in system.interactions:
        r = interaction.bonds.lengths(system.structure) * np.array([[0.9], [1.0]])
        curvatures = interaction.potential.evaluate(r**2, r**-2)[2] / r**2
        strengths.append(np.nan_to_num(abs(curvatures[1] - curvatures[0]) / r[1], nan=np.inf))
    ranked = np.sort(np.concatenate(strengths or [np.ones(1)]))
    left_out = system.structure.cells * np.cumsum(ranked**2) / ranked[np.isfinite(ranked)].max(initial=1e-300) ** 2
    faintest = ranked[min(int(np.searchsorted(left_out, _MOST_LEFT_OUT)), len(ranked) - 1)]
    return [each >= faintest * (1 - 1e-6) for each in strengths]  # Whole shells stay together.


def whole_forces(action: Action) -> InnerForces:
    return lambda y: action.at(y, traced=False).anharmonic_forces


def inner_forces_of(system: System, whole: Model) -> Callable[[Action], InnerForces]:
    """Gives the forces inside the moves of any action of this system."""
    masks = near_bonds(system)
    near = np.concatenate(masks or [np.ones(1, bool)])
    if near.mean() > 0.6:
        return whole_forces
    kept = [replace(each, bonds=each.bonds.select(mask)) for each, mask in zip(system.interactions, masks, strict=True)]
    near_model = whole.with_interactions(kept)

    def of_action(action: Action) -> InnerForces:
        model, basis, centre = near_model.deformed(action.deformation), action.basis, action.centre
        far_hessian = action.model.force_constants(action.reference.bond_hessians[0] * ~near[:, None, None])
        near_squares = action.squares - action.basis.blocks(far_hessian).diagonal()[:, None]
        far_forces = action.model.evaluate(centre[None]).forces - model.evaluate(centre[None]).forces
        steady = action.basis.forward(np.broadcast_to(far_forces, (1, action.beads, len(centre))))[..., 0]

        def near_forces(y: Floats) -> Floats:
            x = action.positions(y)
            action.setting.tally.count += x.shape[0] * x.shape[1]
            on_modes = basis.forward(model.evaluate(x.reshape(-1, x.shape[2])).forces.reshape(x.shape))
            (forces,), _ = action.pointwise(formulas.anharmonic, on_modes, y, near_squares)
            forces[..., 0] += steady
            return forces

        return near_forces

    return of_action
