"""The action ½ Σ s y² + β W̄, at the run's state or at one nearby."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.pointwise import Outcome, plain
from pimdhma.harmonic import strain
from pimdhma.harmonic.basis import Basis
from pimdhma.harmonic.free_energy import Thermal
from pimdhma.methods.hmc import formulas
from pimdhma.models.base import Evaluation, Model
from pimdhma.sampling.parameters import Parameters
from pimdhma.sampling.state import Chains, Reference
from pimdhma.system.system import System


@dataclass
class Tally:
    count: int = 0  # configurations that the sampler has had evaluated


class Arithmetic(NamedTuple):
    """NumPy's by default, so that outside forces never load the compiler."""

    pointwise: Callable[..., Outcome] = plain
    normals: Callable[[np.random.Generator, tuple[int, ...]], Floats] = np.random.Generator.standard_normal
    basis: type[Basis] = Basis


@dataclass(frozen=True, eq=False)
class Setting:
    """What never changes in a run."""

    system: System
    model: Model  # of the deck's cell
    thermal: Thermal
    parameters: Parameters
    generators: Floats  # (strains, 3, 3)
    cubic: bool  # whether the controls that need the model's Hessian are in use
    arithmetic: Arithmetic = field(default_factory=Arithmetic)
    tally: Tally = field(default_factory=Tally)

    @cached_property
    def only_dilates(self) -> bool:
        """Whether the trace of the virial is all that the strains need."""
        return np.array_equal(self.generators, strain.DILATION[: len(self.generators)])

    def model_at(self, deformation: Floats) -> Model:
        return self.model.deformed(deformation, tensor=not self.only_dilates)


class Spring(NamedTuple):
    """One of the two terms of s = tether + 4 sin²(πk/n) link, for each phonon."""

    value: Floats
    by_beta: Floats  # β ∂/∂β
    by_square: Floats  # ∂/∂ω²


def springs(thermal: Thermal, beads: int, squares: Floats) -> tuple[Spring, Spring]:
    """The tether (2ω/ħ) tanh(x/2) and the link ω/(ħ sinh x), with x = βħω/n and ω² > 0."""
    tau = thermal.beta / beads
    if thermal.classical:
        return Spring(tau * squares, tau * squares, tau + 0 * squares), Spring(*np.zeros((3, len(squares))))
    x = tau * thermal.hbar * np.sqrt(squares)
    over_sinh, times_coth = -2 * x * np.exp(-x) / np.expm1(-2 * x), x / np.tanh(x)
    tether, link = tau * squares * np.tanh(x / 2) / (x / 2), over_sinh / (tau * thermal.hbar**2)
    return (
        Spring(tether, tether * over_sinh, tether * (1 + over_sinh) / (2 * squares)),
        Spring(link, -link * times_coth, link * (1 - times_coth) / (2 * squares)),
    )


def dot(left: Floats, right: Floats) -> Floats:
    """(chains,)"""
    return np.vecdot(left.reshape(len(left), -1), right.reshape(len(right), -1))


class Action:
    """Arrays on the modes are (phonons, ring modes). Those that divide by s are 0 for the free translations."""

    def __init__(self, setting: Setting, reference: Reference, shift: Floats | None = None, basis: Basis | None = None):
        """`shift` moves β and the strains (see `Parameters`). `basis` is the unshifted one, if that is at hand."""
        self.setting, self.reference, self.beads = setting, reference, reference.beads
        shift = np.zeros(1) if shift is None else shift
        strains = np.pad(shift[1:], (0, 1 + len(setting.generators) - len(shift)))
        self.relative_beta = 1 + shift[0]
        self.thermal = setting.thermal._replace(beta=setting.thermal.beta * self.relative_beta)
        self.tau = self.thermal.beta / self.beads
        self.structure, self.deformation = setting.system.structure, reference.deformation
        if self.structure.is_crystal:
            self.deformation = self.deformation @ strain.deformation(setting.generators, strains)
            self.structure = self.structure.deformed(self.deformation)
        self.generators = strain.local_generators(setting.generators, strains)
        self.model = setting.model_at(self.deformation)
        self.hessian = reference.hessian + np.tensordot(strains, reference.hessian_slopes, 1)
        self.centre = self.structure.on_every_cell(reference.centre + strains @ reference.centre_slopes)
        self.basis = basis if basis and not strains.any() else setting.arithmetic.basis(self.structure, self.hessian)
        self.pointwise = setting.arithmetic.pointwise

        self.vibrates = np.arange(self.structure.coordinates) >= self.basis.free
        self.safe_squares = np.where(self.vibrates, abs(self.basis.squares), 1.0)
        self.tether, self.link = springs(self.thermal, self.beads, self.safe_squares)
        self.bending = 4 * np.sin(np.pi * np.arange(self.beads) / self.beads) ** 2
        self.squares = np.repeat(self.basis.squares[:, None], self.beads, axis=1)
        self.stiffness = self.on_modes(self.tether.value, self.link.value)  # s
        self.variance = self.vibrates[:, None] / self.stiffness  # 1/s
        self.spread = np.sqrt(self.variance)
        self.rate = -self.variance * self.on_modes(self.tether.by_beta, self.link.by_beta) / 2  # g: β dy/dβ over y
        self.compliance = self.tau * self.variance  # 1/λ, with λ = n s/β

    def on_modes(self, tether: Floats, link: Floats) -> Floats:
        return tether[:, None] + link[:, None] * self.bending

    @cached_property
    def cubic_diagonals(self) -> Floats:
        """(2, phonons): 1/λ and g/λ, summed over the ring modes."""
        return np.stack([self.compliance, self.rate * self.compliance]).sum(axis=2)

    @cached_property
    def _tracer(self) -> Callable[[Floats], tuple[Evaluation, Floats]]:
        return self.model.tracer(np.stack([self.basis.operator(each) for each in self.cubic_diagonals]))

    def positions(self, amplitudes: Floats) -> Floats:
        x = self.basis.backward(amplitudes)
        if self.centre.any():
            x += self.centre
        return x

    def shifted(self, start: Floats, direction: Floats, step: Floats | float) -> Floats:
        """start + step × direction, with one step for all chains or one for each."""
        return self.pointwise(formulas.shifted, start, direction, np.full(len(start), step)).fields[0]

    def at(self, amplitudes: Floats, positions: Floats | None = None, traced: bool = True) -> Chains:
        """One force pass. `positions` are those of the amplitudes, if they are at hand."""
        x = self.positions(amplitudes) if positions is None else positions
        rows, by_chain = x.reshape(-1, x.shape[2]), x.shape[:2]
        self.setting.tally.count += len(rows)
        if traced and self.setting.cubic:
            (energy, forces, virial), traces = self._tracer(rows)
        else:
            (energy, forces, virial), traces = self.model.evaluate(rows), np.zeros((2, len(rows)))
        virial = virial.reshape(*by_chain, *virial.shape[1:]).mean(axis=1)
        return self._completed(
            x,
            forces.reshape(x.shape),
            energy.reshape(by_chain).mean(axis=1),
            virial if virial.ndim == 3 else virial[:, None, None] * strain.DILATION,
            traces.T.reshape(*by_chain, 2).mean(axis=1),
            amplitudes,
        )

    def adopt(self, chains: Chains) -> Chains:
        """Chains of the same cell and beads, measured from this reference. It makes no outside force call."""
        amplitudes = self.basis.forward(chains.positions - self.centre)
        if self.setting.cubic:
            return self.at(amplitudes)
        return self._completed(chains.positions, chains.forces, chains.energy, chains.virial, chains.traces, amplitudes)

    def _completed(
        self, x: Floats, forces: Floats, energy: Floats, virial: Floats, traces: Floats, y: Floats
    ) -> Chains:
        (f,), (doubled,) = self.pointwise(formulas.anharmonic, self.basis.forward(forces), y, self.squares)
        return Chains(x, forces, energy, virial, traces, y, f, energy - doubled / (2 * self.beads))

    def force_square(self, chains: Chains) -> Floats:
        """Q (chains,): β times the mean of |f|² over the beads."""
        return self.tau * dot(chains.anharmonic_forces, chains.anharmonic_forces)
