"""The harmonic and quasi-harmonic values of the static lattice, which results are set beside."""

import contextlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.harmonic import free_energy, strain
from pimdhma.harmonic.basis import Basis
from pimdhma.harmonic.displacements import displaced_hessian
from pimdhma.harmonic.free_energy import BETA, VOLUME, Derivatives
from pimdhma.harmonic.symmetry import Symmetry
from pimdhma.methods.hmc.action import Action
from pimdhma.methods.hmc.fit import uniform_compliance
from pimdhma.methods.hmc.plan import HmcPlan
from pimdhma.models.base import Evaluation

_STEP = 0.01  # in a strain; a shorter one would follow the wiggles of a tabulated potential
_MOST_CELLS = 12
_MOST_BARE_CELLS, _LONGEST_BARE_STEP = 30, 0.1  # of the search without phonons
_LEVEL = 3e-3  # a gradient of βU that counts as a minimum, in coordinates of unit curvature
_NEAR = 5e-4  # a strain that analysis can take to first order


class _Unstable(Exception):
    pass


class _Lattice(NamedTuple):
    energy: float
    stress: Floats  # (strains,): ∂U/∂strain
    basis: Basis
    hessian: Floats
    first: int  # the first phonon that vibrates

    @property
    def squares(self) -> Floats:
        return self.basis.squares[self.first :]


class _Sides(NamedTuple):
    """What the lattices to either side in a strain tell."""

    bend: float  # the second derivative of the phonons' βF
    stress_slopes: Floats  # (strains,)
    hessian_slope: Floats


class StaticCell(NamedTuple):
    deformation: Floats
    stiffness: float  # B Vol


class StaticLattice:
    def __init__(self, action: Action, plan: HmcPlan) -> None:
        self._setting, self._symmetry, self._structure = action.setting, plan.symmetry, plan.system.structure
        self._first = action.basis.free + plan.only_turns  # A free turn has no frequency but its rounding.
        variances, axes = np.linalg.eigh(uniform_compliance(action.basis))
        # In these coordinates, βU has about unit curvature.
        self._scaling = axes * np.sqrt(np.maximum(variances, 0) / (action.thermal.beta * self._structure.cells))
        self.centre = np.zeros(len(axes))  # the mass-weighted displacement of the basis, in the latest cell
        # Of the cell of the latest `derivatives`: its phonons' βF, and its neighbours by the strains that lead to them.
        self._middle, self._sides = 0.0, dict[tuple[int, ...], _Sides]()

    def _relaxed(self, evaluate: Callable[[Floats], Evaluation], symmetry: Symmetry) -> tuple[Floats, Evaluation]:
        """The nearest minimum that keeps the symmetry."""
        structure, beta, seen = self._structure, self._setting.thermal.beta, dict[bytes, Evaluation]()

        def centre(steps: Floats) -> Floats:
            return self.centre + symmetry.of_vectors(self._scaling @ steps)

        def objective(steps: Floats) -> tuple[float, Floats]:
            key = steps.tobytes()
            found = seen[key] = seen.get(key) or evaluate(structure.on_every_cell(centre(steps))[None])
            force = symmetry.of_vectors(structure.cell_mean(found.forces[0]))
            return beta * found.energy[0], -beta * structure.cells * force @ self._scaling

        # A shear's stiffness rests on the sites' shift more than a dilation's does.
        best, level = 0 * self.centre, _LEVEL if symmetry is self._symmetry else _LEVEL / 10
        if abs(objective(best)[1]).max() > level:  # Most lattices are at rest by symmetry, and skip a slow import.
            from scipy.optimize import minimize

            options = {"gtol": level, "ftol": 0, "maxfun": 100}
            best = minimize(objective, best, jac=True, method="L-BFGS-B", options=options).x
        self.centre = centre(best)
        x = structure.on_every_cell(self.centre)[None]
        return x, seen.get(best.tobytes()) or evaluate(x)

    def _stressed(self, deformation: Floats, is_sheared: bool = False) -> tuple[Floats, float, Floats]:
        """The relaxed displacements, the energy, and ∂U/∂strain."""
        symmetry, before = (
            Symmetry(self._structure.deformed(deformation)) if is_sheared else self._symmetry,
            self.centre,
        )
        x, (energy, _, virial) = self._relaxed(self._setting.model_at(deformation).evaluate, symmetry)
        if is_sheared:
            self.centre = before
        tail_energy, tail_virial = self._setting.system.tail.at(deformation)
        virial = tail_virial + (virial[0] if virial.ndim == 3 else virial[0] * strain.DILATION[0])
        return x, energy[0] + tail_energy, np.einsum("iab,ab->i", self._setting.generators, virial)

    def cell_at(self, pressure: float, deformation: Floats) -> StaticCell | None:
        """Without vibration, by Newton's steps from this cell. None if they lead to no minimum of the enthalpy."""
        generators = self._setting.generators[: self._setting.parameters.relaxed]

        def gradient(at: Floats) -> Floats:
            work = pressure * self._structure.volume * np.linalg.det(at)
            return self._stressed(at)[2][: len(generators)] + work * np.eye(len(generators))[0]

        for _ in range(_MOST_BARE_CELLS):
            here = gradient(deformation)
            sides = [deformation @ strain.deformation(generators, each) for each in -_STEP * np.eye(len(generators))]
            stiffness = np.array([(here - gradient(each)) / _STEP for each in sides])
            if not (np.isfinite(stiffness).all() and stiffness.any()):
                break
            step = strain.stable_step(here, stiffness, _LONGEST_BARE_STEP)
            deformation = deformation @ strain.deformation(generators, step)
            if np.linalg.norm(step) < _STEP and np.linalg.eigvalsh(stiffness + stiffness.T).min() > 0:
                return StaticCell(deformation, 1 / np.linalg.inv(stiffness)[0, 0])
        return None

    def at(self, deformation: Floats, is_sheared: bool = False) -> _Lattice:
        system, model = self._setting.system, self._setting.model_at(deformation)
        x, energy, stress = self._stressed(deformation, is_sheared)
        assert system.statics is not None
        if model.capabilities.has_hessian:
            hessian = model.mean_hessian(x)
        elif not x.any() and np.array_equal(deformation, np.eye(3)):
            hessian = system.statics.hessian
        else:
            # They are averaged over the symmetry of the structure that is passed.
            cell = self._structure.deformed(deformation) if is_sheared else self._structure
            hessian = displaced_hessian(cell, lambda moves: model.evaluate(x + moves), model.difference_step)[1]
        return _Lattice(energy, stress, Basis(self._structure, hessian), hessian, self._first)

    def _stable(self, deformation: Floats, is_sheared: bool = False) -> _Lattice:
        with contextlib.suppress(np.linalg.LinAlgError):  # as when a pair is past the end of its table
            if (found := self.at(deformation, is_sheared)).squares.min() > 0:
                return found
        raise _Unstable

    def _phonon_sum(self, lattice: _Lattice) -> float:
        return float(self._setting.thermal.oscillators(lattice.squares)[0].sum())

    def _along(self, deformation: Floats, *indices: int) -> _Sides:
        """For the sum of these strains, which count from 1."""
        if indices not in self._sides:
            generators, is_sheared = self._setting.generators, max(indices) > self._setting.parameters.relaxed
            step = np.where(np.isin(1 + np.arange(len(generators)), indices), _STEP, 0.0)
            more, less = (
                self._stable(deformation @ strain.deformation(generators, s), is_sheared) for s in (step, -step)
            )
            self._sides[indices] = _Sides(
                (self._phonon_sum(more) - 2 * self._middle + self._phonon_sum(less)) / _STEP**2,
                (more.stress - less.stress) / (2 * _STEP),
                (more.hessian - less.hessian) / (2 * _STEP),
            )
        return self._sides[indices]

    def derivatives(self, deformation: Floats, with_strains: bool) -> Derivatives:
        """Second derivatives in shears are left to `with_elastic_tensor`."""
        setting, thermal, here = self._setting, self._setting.thermal, self._stable(deformation)
        strains, relaxed, structure = setting.parameters.strains, setting.parameters.relaxed, self._structure
        self._middle, self._sides = self._phonon_sum(here), {}
        sides = [self._along(deformation, 1 + index) for index in range(relaxed * with_strains)]
        changes = [each.hessian_slope for each in sides] or [np.nan * here.hessian] * relaxed
        changes += [0 * here.hessian] * (strains - relaxed)
        changes += list(free_energy.mass_slopes(structure, here.hessian))
        slopes = np.array([here.basis.blocks(each).diagonal()[here.first :] for each in changes])
        cell = structure.deformed(deformation) if structure.is_crystal else structure
        value, first, second = free_energy.vibrations(thermal, here.squares, slopes).plus(
            free_energy.centre_of_mass(thermal, cell, strains)
        )
        first[: 1 + strains] += thermal.beta * np.append(here.energy, here.stress)
        for index, each in enumerate(sides, 1):
            second[index, index] = each.bend
            second[index, 1 : 1 + strains] += thermal.beta * each.stress_slopes
            second[BETA, index] = second[index, BETA] = second[BETA, index] + thermal.beta * here.stress[index - 1]
        return Derivatives(value + thermal.beta * here.energy, first, (second + second.T) / 2)

    def with_elastic_tensor(self, deformation: Floats, found: Derivatives) -> Derivatives:
        """The latest `derivatives`, with each sampled pair of strains differenced. It costs two lattices for each."""
        second = found.second.copy()
        for i, j in (pair for pair in self._setting.parameters.pairs if pair[0] != BETA):
            first, other = self._along(deformation, i), self._along(deformation, j)
            bend = first.bend if i == j else (self._along(deformation, i, j).bend - first.bend - other.bend) / 2
            static = (first.stress_slopes[j - 1] + other.stress_slopes[i - 1]) / 2
            second[i, j] = second[j, i] = bend + self._setting.thermal.beta * static
        return found._replace(second=second)

    def roughness(self, deformation: Floats, found: Derivatives) -> float:
        """See `Summary`. Only differenced forces are rough: their Hessians' errors are differenced twice more."""
        setting = self._setting
        if not (setting.model.capabilities.noisy and setting.parameters.expansion):
            return 0.0
        sizes, sums = _STEP * np.array([2, -2]), []
        for size in sizes:
            with contextlib.suppress(_Unstable):
                lattice = self._stable(deformation @ strain.deformation(setting.generators[:1], np.array([size])))
                sums.append(self._phonon_sum(lattice))
        if len(sums) < len(sizes):
            return 0.0
        middle, curvature = self._middle, self._along(deformation, VOLUME).bend
        return float(abs(((sum(sums) - 2 * middle) / sizes[0] ** 2 - curvature) / found.second[VOLUME, VOLUME]))


def static_derivatives(action: Action, plan: HmcPlan) -> tuple[Derivatives, Floats, float] | None:
    """βF of the static lattice and its phonons, the deformation of its cell, and its roughness. None if it is unstable.

    At a pressure, the cell is the quasi-harmonic one. With costly forces, strains cost calls, and are left out
    unless the deck asks for the expansion.
    """
    setting, statics, deformation = action.setting, StaticLattice(action, plan), action.deformation
    strains, pressure = setting.parameters.of_relaxed, plan.settings.pressure
    try:
        for attempt in range(_MOST_CELLS):
            found = statics.derivatives(
                deformation, setting.parameters.expansion or not setting.model.capabilities.costly
            )
            if pressure is None:
                break
            work = setting.thermal.beta * pressure * setting.system.structure.volume * np.linalg.det(deformation)
            gradient, stiffness = strain.under_pressure(found.first[strains], found.second[strains, strains], work)
            step = strain.stable_step(gradient, stiffness, 0.04)
            # A rough Hessian makes the steps jitter, so that later ones may be longer.
            if np.linalg.norm(step) < _NEAR * np.clip(attempt, 1, 8) and np.linalg.eigvalsh(stiffness).min() > 0:
                break
            deformation = deformation @ strain.deformation(setting.generators[: len(step)], step)
        else:
            return None
        found = statics.with_elastic_tensor(deformation, found) if setting.parameters.elastic else found
    except _Unstable:
        return None
    return found, deformation, statics.roughness(deformation, found)
