"""Fits the phonon reference during equilibration, so that production samples are not used twice.

The first fifth of equilibration is left to settle. Up to the half, the force constants and the mean
positions are averaged. Over the second half, the multiples of the controls are fitted by least squares.
"""

import bisect

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.harmonic.fit import control_multiples, mean_product, regress_forces
from pimdhma.harmonic.symmetry import Symmetry
from pimdhma.methods.staging.estimators.base import Batch, Setting, as_rows
from pimdhma.methods.staging.estimators.cubic import CUBIC_TO_WEIGHTS
from pimdhma.methods.staging.estimators.modes import Modes
from pimdhma.methods.staging.estimators.reference import LEADING_ORDER_CUBIC, PhononReference

_MOST_AVERAGED = 400
_MOST_REGRESSED = 1000


def _schedule(start: int, stop: int, spacing: int, most: int) -> list[int]:
    return list(range(stop, start, -max(spacing, -(-(stop - start) // most))))[::-1]


class Fit:
    def __init__(self, setting: Setting, static_hessian: Floats, steps: int, spacing: int) -> None:
        """Observes `steps` steps, at least `spacing` apart. With no steps, the static reference stands."""
        self._setting, self._static = setting, static_hessian
        self._averaged = _schedule(steps // 5, steps // 2, spacing, _MOST_AVERAGED) if steps else []
        self._regressed = _schedule(steps // 2, steps, spacing, _MOST_REGRESSED) if steps else []
        self._steps = self._averaged + self._regressed
        self._candidates: list[PhononReference] = []
        # A model without a Hessian has two sums, <x xᵀ> and <F xᵀ>, and two candidates: refined and static.
        count = 1 if setting.model.capabilities.has_hessian else 2
        modes = static_hessian.shape[1]
        # All that a checkpoint has to hold.
        self.state = {
            "hessian": static_hessian.copy(),
            "centre": np.zeros(modes),
            "cubic": np.array(LEADING_ORDER_CUBIC),
            "multiples": np.zeros((2, 4)),
            "squared_frequencies": np.full(setting.structure.coordinates, np.nan),
            "operator_sums": np.zeros((count, *static_hessian.shape)),
            "vector_sums": np.zeros((2, modes)),
            "records": np.zeros((count, len(self._regressed), 7)),
        }

    def next_step(self, done: int) -> int | None:
        """The first step after `done` that `observe` needs."""
        index = bisect.bisect_right(self._steps, done)
        return self._steps[index] if index < len(self._steps) else None

    def reference(self, setting: Setting) -> PhononReference:
        """`setting` may hold another copy of the model."""
        state = self.state
        return PhononReference(setting, state["hessian"], state["centre"], state["cubic"], state["multiples"])

    def observe(self, batch: Batch, step: int) -> None:
        """`batch` has one sample."""
        if step <= self._averaged[-1]:
            self._add_to_sums(batch)
            if step == self._averaged[-1]:
                self._freeze_harmonic()
            return
        if not self._candidates:
            hessians = [self.state["hessian"], self._static][: len(self.state["records"])]
            self._candidates = [PhononReference(self._setting, h.copy(), self.state["centre"]) for h in hessians]
        for records, candidate in zip(self.state["records"], self._candidates, strict=True):
            measured = candidate.measure(batch)
            records[self._regressed.index(step)] = np.concatenate([measured.plain, measured.controls])[:, 0]
        if step == self._regressed[-1]:
            self._freeze_multiples()

    def _add_to_sums(self, batch: Batch) -> None:
        structure, model, sums = self._setting.structure, self._setting.model, self.state["operator_sums"]
        for total, values in zip(self.state["vector_sums"], (batch.centred, batch.forces), strict=True):
            total += structure.cell_mean(values.mean(axis=(0, 1)))
        if model.capabilities.has_hessian:
            sums[0] += model.mean_hessian(as_rows(batch.positions))
            return
        for total, left in zip(sums, (batch.centred, batch.forces), strict=True):
            total += mean_product(structure, as_rows(left), as_rows(batch.centred))

    def _freeze_harmonic(self) -> None:
        structure, state, symmetry = self._setting.structure, self.state, Symmetry(self._setting.structure)
        position, force = (symmetry.of_vectors(total / len(self._averaged)) for total in state["vector_sums"])
        means = [symmetry.of_operator(total / len(self._averaged)) for total in state["operator_sums"]]
        if len(means) == 1:
            state["hessian"][:] = means[0]
        else:
            spread, response = means[0] - np.outer(position, position), means[1] - np.outer(force, position)
            state["hessian"][:] = regress_forces(structure, self._static, spread, response, ridge=1e-2)
        # The mean force is zero in equilibrium, so that this takes the harmonic noise out of the mean position.
        modes = Modes(structure, 1, state["hessian"])
        compliance = modes.operator(modes.spectrum(self._setting.ring)[1][..., 0]).sum(axis=0)
        state["centre"][:] = position + compliance @ force

    def _freeze_multiples(self) -> None:
        state, beta = self.state, self._setting.ring.beta
        best = int(state["records"][:, :, 0].var(axis=1).argmin())
        records, chosen = state["records"][best], self._candidates[best]
        state["hessian"][:] = chosen.hessian
        state["squared_frequencies"][:] = chosen.harmonic.modes.squares.ravel()
        self._candidates = []
        controls = records[:, 3:]
        # Fitting the change from the leading order leaves that order in place where the data are silent.
        cubic_controls = controls[:, 2:] @ CUBIC_TO_WEIGHTS
        state["cubic"] += control_multiples(cubic_controls, beta * records[:, 0] - cubic_controls @ state["cubic"])
        state["multiples"][:] = [control_multiples(controls, np.nan_to_num(records[:, column])) for column in (1, 2)]
