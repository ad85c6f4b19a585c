"""The first batch of training, which also proves the forces. Its first calls stand in a fixed order.

The sites and one rattle at two sizes lie on a line, along which the work must match the energy. That rattle, moved on
by a cell, must give the same answer. Strained either way, it must change its energy as its stress says.
"""

import math
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats, rms
from pimdhma.common.errors import InputError
from pimdhma.surrogate.calls import Calls
from pimdhma.system.pairs import nearest_distances
from pimdhma.system.structure import Structure

_SITES, _HALF, _WHOLE, _MOVED, _BACK, _FORTH = range(6)
_STRAINED = (_BACK, _WHOLE, _FORTH)
CHECK_CALLS = 6

_RATTLE = 0.02  # of one coordinate, over the distance to the nearest neighbour
_DILATION = 0.003 * np.eye(3)
_SHEAR = 0.006 * np.array([[0.5, 1, 0], [1, 0, -1], [0, -1, -0.5]])  # unlike itself with components in another order

_SAME_FORCES = 0.05  # of the forces that the rattle causes; a DFT grid alone breaks the symmetry by up to 0.02
# Mismatches over the signal: a warning past the first, and an error past the second. No mistaken unit is nearer to 1.
_WORK_TOLERANCES, _STRESS_TOLERANCES = (0.03, 0.25), (0.03, 0.3)
_SAME_SLOPE = 0.1
_SINGLE_PRECISION = 2e-7


class Proof(NamedTuple):
    """The noises come from two calls that should agree, and are NaN if either failed."""

    force_noise: float  # eV/Å, of one component
    energy_noise: float  # eV, of the supercell; a single difference, and so only a rough figure
    offset: tuple[float, float]  # `Surrogate.pulay_pressure` from the strained calls alone, and its error; or NaN
    warnings: list[str]


def rattles(structure: Structure, count: int, random: np.random.Generator) -> Floats:
    """(count, atoms, 3), small enough for any crystal."""
    sizes = _RATTLE * np.repeat(nearest_distances(structure), structure.cells)[:, None]
    moves = sizes * random.uniform(-math.sqrt(3), math.sqrt(3), (count, structure.atoms, 3))
    return moves - moves.mean(axis=1, keepdims=True)


def _moved_on(structure: Structure, values: Floats) -> Floats:
    """Values (atoms, 3), each moved on by one cell along every edge."""
    return np.roll(values.reshape(-1, *structure.repeats, 3), 1, axis=(1, 2, 3)).reshape(-1, 3)


def check_configurations(
    structure: Structure, random: np.random.Generator, dilated: bool, sheared: bool
) -> tuple[Floats, Floats]:
    """The deformations and displacements of the first CHECK_CALLS calls."""
    deformations, moves = (
        np.tile(np.eye(3), (CHECK_CALLS, 1, 1)),
        np.tile(1.3 * rattles(structure, 1, random), (CHECK_CALLS, 1, 1)),
    )
    moves[_SITES], moves[_HALF], moves[_MOVED] = 0, moves[_WHOLE] / 2, _moved_on(structure, moves[_WHOLE])
    # With one cell along an edge, moving on does nothing, so atoms cross the supercell as well.
    furthest = (structure.sites @ np.linalg.inv(structure.supercell)).argmax(axis=0)
    if min(structure.repeats) == 1:
        np.subtract.at(moves[_MOVED], furthest, structure.supercell)
    if not (dilated or sheared):  # These two would only repeat a call.
        moves[[_BACK, _FORTH]] = 1.3 * rattles(structure, 2, random)
    deformations[[_BACK, _FORTH]] += np.multiply.outer([-1, 1], dilated * _DILATION + sheared * _SHEAR)
    return deformations, moves @ deformations


def unwrapped(structure: Structure, first: Calls) -> Calls:
    """With the atoms that crossed the supercell put back."""
    displacements = first.displacements.copy()
    displacements[_MOVED] = _moved_on(structure, displacements[_WHOLE])
    return first._replace(displacements=displacements)


def _refusal(check: str, finding: str, mend: str) -> InputError:
    return InputError(
        f'the forces failed the check "{check}": {finding}. {mend}. '
        "If you are sure that they are right, set model.verify = false"
    )


class _Checks:
    def __init__(self, structure: Structure, first: Calls) -> None:
        self._structure, self._calls = structure, first
        self._failed = ~np.isfinite(first.energies)
        self.warnings: list[str] = []
        self.force_noise = self.energy_noise = math.nan
        if not self._failed[[_WHOLE, _MOVED]].any():
            self.force_noise = rms(first.forces[_MOVED] - _moved_on(structure, first.forces[_WHOLE])) / math.sqrt(2)
            self.energy_noise = float(abs(first.energies[_MOVED] - first.energies[_WHOLE])) / math.sqrt(2)
        rounding = _SINGLE_PRECISION * float(np.nan_to_num(first.energies[_SITES]))
        self._slack = 4 * math.hypot(np.nan_to_num(self.energy_noise), rounding)

    def _can_check(self, what: str, *calls: int) -> bool:
        if self._failed[list(calls)].any():
            self.warnings.append(
                f"unchecked-forces: a force call failed, so it could not be checked that {what}. Mend: find why it "
                "failed, and run afresh."
            )
        return not self._failed[list(calls)].any()

    def every_atom_feels_a_force(self) -> None:
        forces = self._calls.answered().forces
        felt = np.linalg.norm(forces - forces[:1], axis=(0, 2))[self._structure.user_order]
        if len(forces) > 2 and len(numb := np.flatnonzero(felt <= 1e-7 * felt.max())):
            raise _refusal(
                "every atom feels a force",
                f"{len(numb)} of {len(felt)} atoms feel no force when displaced, starting with atom {numb[0] + 1}",
                "The potential must cover every atom of the supercell, with a cutoff that reaches the neighbours",
            )

    def periodic(self) -> None:
        if not self._can_check("the crystal is periodic", _SITES, _WHOLE, _MOVED):
            return
        calls, check = self._calls, "all cells are alike"
        response = calls.forces[_WHOLE] - calls.forces[_SITES]
        scale, apart = rms(response), math.sqrt(2) * self.force_noise
        mend = (
            "The forces must be those of the whole periodic cell that is sent, with the atoms in the order in which "
            "they are sent, and must be converged well enough to be reproducible"
        )
        what = "when the pattern of displacements is shifted by one unit cell"
        if apart > _SAME_FORCES * scale:
            raise _refusal(check, f"{what}, forces of {scale:.2g} eV/Å change by {apart:.2g} eV/Å", mend)
        allowed = _SAME_FORCES * abs(np.vdot(response, calls.displacements[_WHOLE]))
        if (change := math.sqrt(2) * self.energy_noise) > allowed + 5 * _SINGLE_PRECISION * abs(calls.energies[_WHOLE]):
            raise _refusal(check, f"{what}, the energy changes by {change:.2g} eV", mend)

    def _work(self, call: int, along: Floats) -> float:
        return -float(np.vdot(self._calls.forces[call], along))

    def work(self) -> None:
        if not self._can_check("the forces match the energy", _SITES, _HALF, _WHOLE):
            return
        calls = self._calls
        slopes = np.array([self._work(call, calls.displacements[_WHOLE]) for call in (_SITES, _HALF, _WHOLE)])
        change, work = calls.energies[_WHOLE] - calls.energies[_SITES], slopes @ [1, 4, 1] / 6
        # Off the minimum, the steady forces may cancel the rattle's own work.
        signal = max(abs(work), abs(slopes[2] - slopes[0]) / 2)
        mismatch = abs(change - work) - self._slack
        finding = f"the energy changes by {change:.4g} eV where the forces imply {work:.4g} eV"
        if mismatch > _WORK_TOLERANCES[1] * signal:
            mend = "Look for a wrong unit or sign, a term that only one of them has, or a cutoff that is not shifted"
            raise _refusal("forces match the change in energy", finding, mend)
        if mismatch > _WORK_TOLERANCES[0] * signal:
            mend = "use a cutoff that is smooth, tighten the convergence, and take the energy that matches the forces"
            self.warnings.append(f"energy-jumps: {finding}. Mend: {mend}.")

    def _under_strain(self) -> tuple[Floats, Floats]:
        """The first and the second difference of the energy over the strained calls, and what the stress implies."""
        calls = self._calls.select(np.array(_STRAINED))
        strain = (calls.deformations[2] - calls.deformations[0]) / 2
        slopes = (calls.virials * (np.linalg.inv(calls.deformations) @ strain)).sum(axis=(1, 2))
        found = np.array([[-1, 0, 1], [1, -2, 1]]) @ calls.energies
        return found, np.array([[1 / 3, 4 / 3, 1 / 3], [-1 / 2, 0, 1 / 2]]) @ slopes

    def offset(self) -> tuple[float, float]:
        (found, _), (implied, _) = self._under_strain()
        growth = self._structure.volume * float(np.diff(np.linalg.det(self._calls.deformations[[_BACK, _FORTH]]))[0])
        return ((found - implied) / growth, self._slack / 2 / growth) if growth else (math.nan, math.nan)

    def stress(self) -> None:
        """A sound stress may miss the slope or the curvature: plane waves and tail corrections shift the first, and a
        sharp cutoff spoils either. A wrong unit or sign scales both alike."""
        if np.allclose(self._calls.deformations[_FORTH], np.eye(3)):
            return
        if not self._can_check("the stress matches the energy", *_STRAINED):
            return
        found, implied = self._under_strain()
        mismatches = (abs(found - implied) - 2 * self._slack) / abs(found)  # NaN without a stress
        finding = (
            f"under strain the second difference of the energy is {found[1]:.3g} eV where the stress implies "
            f"{implied[1]:.3g} eV"
        )
        slope_agrees = abs(found[0] - implied[0]) < _SAME_SLOPE * (abs(found[0]) - abs(found[1]))
        if mismatches[1] > _STRESS_TOLERANCES[1] and not slope_agrees:
            mend = (
                "If the energy jumps at a cutoff, make that smooth (in LAMMPS, `pair_modify shift yes`). Otherwise "
                "correct the stress's sign, unit or order of components, or set model.stress = false to do without it"
            )
            raise _refusal("stress matches the change in energy", finding, mend)
        if mismatches[1] > _STRESS_TOLERANCES[0]:
            mend = "use a smooth cutoff or more plane waves, and look for a wrong factor in the stress"
            self.warnings.append(f"doubtful-stress: {finding}. Mend: {mend}.")


def prove(structure: Structure, first: Calls, verify: bool) -> Proof:
    """From the first batch. Raises InputError for wrong forces, if `verify`."""
    checks = _Checks(structure, first)
    if verify:
        checks.every_atom_feels_a_force()
        checks.periodic()
        checks.work()
        checks.stress()
    return Proof(checks.force_noise, checks.energy_noise, checks.offset(), checks.warnings)
