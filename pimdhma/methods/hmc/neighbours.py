"""Cells next to the run's own. Now and then production carries its chains there, to measure slopes in strain."""

from dataclasses import replace

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.harmonic import strain
from pimdhma.harmonic.fit import mean_product
from pimdhma.methods.hmc.action import Action
from pimdhma.methods.hmc.mapping import Mapping
from pimdhma.methods.hmc.stencil import Estimator, Stencil, stencil_steps
from pimdhma.sampling import sites, strain_slopes
from pimdhma.sampling.state import Chains, Tuning

_SHORTEST_STEP, _LONGEST_STEP = 0.004, 0.01  # in a strain; noisy forces take the longer
FEW_STRAINS = 2  # With more, the neighbours' stencils would take too much memory to keep.


class Neighbour:
    """The reference in a cell that is one step away, in one strain."""

    def __init__(self, mapping: Mapping, tuning: Tuning, index: int, sign: int) -> None:
        """`index` counts the strains from 0. A one-sided difference has no bias if its `sign` alternates."""
        self._here, self._tuning, self._index, here = mapping, tuning, index, mapping.action
        self._step = sign * float(
            np.clip(4 * stencil_steps(here, tuning.force_noise)[1], _SHORTEST_STEP, _LONGEST_STEP)
        )
        setting, old = here.setting, here.reference
        reference = replace(
            old,
            deformation=old.deformation @ strain.deformation(setting.generators[index, None], np.array([self._step])),
            hessian=old.hessian + self._step * old.hessian_slopes[index],
            centre=old.centre + self._step * old.centre_slopes[index],
        )
        self._there = Action(setting, reference)
        self._stencil: Stencil | None = None

    def force_constant_slope(self, chains: Chains, found: Floats) -> Floats:
        """The slope of `found`, which are the `force_constant_sums` of these chains. It takes one force pass."""
        here, there = self._here.action, self._there
        x = chains.positions - here.centre
        if there.model.capabilities.has_hessian:
            return (_bond_hessian_sums(there, x + there.centre) - found) / self._step
        return (force_constant_sums(there, there.at(there.basis.forward(x), x + there.centre)) - found) / self._step

    def average_slopes(self, chains: Chains, estimator: int, columns: Floats, moments: Floats) -> Floats:
        """`strain_slopes.summed`, for chains whose samples here are this estimator's `columns`, and `moments`."""
        here, there, parameter = self._here, self._there, 1 + self._index
        first, second = self._tuning.first_multiples[estimator], self._tuning.second_multiples[estimator]
        velocity = here.with_fields(chains, here.measure(chains, [parameter]).velocities[parameter], first[parameter])
        x = here.action.basis.backward(chains.amplitudes + self._step * velocity)
        moved = there.at(there.basis.forward(x), x + there.centre)
        stencil = self._stencil or Stencil(Mapping(there), self._tuning.force_noise)
        self._stencil = stencil if there.setting.parameters.relaxed <= FEW_STRAINS else None
        derivatives = Estimator(stencil, first, second).sample(stencil.centre(moved))
        count = sites.MOMENTS * len(there.structure.basis)
        before = np.vstack([columns, moments[:count]])
        after = np.vstack([derivatives, sites.site_samples(there.structure, x, x)[:count]])
        return strain_slopes.summed(there.setting.parameters, before, (after - before) / self._step, self._index)


def _bond_hessian_sums(action: Action, positions: Floats) -> Floats:
    return len(positions) * action.model.mean_bond_hessians(positions.reshape(-1, positions.shape[2])).ravel()


def summed_product(action: Action, left: Floats, chains: Chains) -> Floats:
    """<left xᵀ> (cells, modes, modes), summed over the chains, for `left` (chains, beads, coordinates)."""
    x = (chains.positions - action.centre).reshape(-1, left.shape[2])
    return len(chains) * mean_product(action.structure, left.reshape(x.shape), x)


def force_constant_sums(action: Action, chains: Chains) -> Floats:
    """The flat sums of `Tallies.force_constants`. They take no force call."""
    if action.model.capabilities.has_hessian:
        return _bond_hessian_sums(action, chains.positions)
    return summed_product(action, action.basis.backward(chains.anharmonic_forces), chains).ravel()
