"""What a surrogate predicts for one state: its cell and harmonic reference, its samples, and any hole in reach.

The self-consistent harmonic crystal comes first. It needs no chain, and so cannot fall into a hole. Short chains of
`phonon-hmc` then refine it.
"""

import functools
import math
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pimdhma.builders.geometry import solid_directions
from pimdhma.common.arrays import Floats
from pimdhma.harmonic import strain
from pimdhma.harmonic.basis import Basis
from pimdhma.harmonic.fit import mean_product, regress_forces
from pimdhma.harmonic.free_energy import Thermal
from pimdhma.harmonic.symmetry import Symmetry
from pimdhma.methods.hmc import fit
from pimdhma.methods.hmc.action import Action, Setting
from pimdhma.methods.hmc.inner_forces import whole_forces
from pimdhma.methods.hmc.move import move
from pimdhma.sampling.parameters import STEEPEST_LINK, Parameters
from pimdhma.sampling.state import Chains, Reference
from pimdhma.surrogate.coverage import HOLE, overshoots, overshoots_by_side
from pimdhma.surrogate.fitted import Surrogate
from pimdhma.surrogate.model import SurrogateModel
from pimdhma.system.pairs import nearest_distances
from pimdhma.system.structure import Structure
from pimdhma.system.system import System

_FIRST_SPREAD = 0.02  # of one coordinate, over the distance to the nearest neighbour
_WIDEST_SPREAD = 0.11  # the same over the mean spacing: about that of a crystal that melts
_RIDGE, _MIXING = 1e-6, 0.6
_LONGEST_SHIFT = 0.03  # of the centre in one step, over the mean spacing
_LEAST_STEPS, _MOST_STEPS = 7, 24
_LONGEST_STEP, _STRAIN_STEP, _SETTLED = 0.05, 2e-3, 2e-3
# How far a cell may go past those of the calls: down and up in ln Vol, and in shape.
_COMPRESSION, _EXPANSION, _DISTORTION = 0.2, 0.1, 0.03
_SETTLING = 0.07  # the same for an atom's mean position, over the mean spacing

_MOST_BEADS = 24  # A colder state is warmed to suit. Its zero-point motion is the same.
_ROWS = 16  # in all chains together
_LEAST_STAGES, _MOST_STAGES, _LENIENT_MOVES = 2, 6, 4
_FAR_OUT, _LONGEST_STAY = 0.3, 6  # a chain that is past this overshoot for so many moves has fallen into a hole
_EDGE = 0.1  # the overshoot at which the way into a hole is labelled


class State(NamedTuple):
    structure: Structure
    thermal: Thermal
    pressure: float | None  # eV/Å³; None at a fixed cell
    strained: bool  # whether anything is wanted of other cells than the structure's own


class Seen(NamedTuple):
    """Where the calls were, measured from a state's structure and in its order."""

    deformations: Floats  # (calls, 3, 3)
    mean_displacements: Floats  # (batches, atoms, 3)


class Samples(NamedTuple):
    """Displacements (configurations, atoms, 3) in Å, in the order of the state's structure."""

    ordinary: Floats  # of the chains that stayed near the data, with the furthest out first
    escapes: Floats  # from each chain that fell into a hole: a point on its way, just past the data
    overshoot: float = 0.0  # the median of the beads


def logarithmic_strains(deformations: Floats) -> Floats:
    """(..., 3, 3), whose trace is ln Vol."""
    squares, axes = np.linalg.eigh(deformations @ deformations.swapaxes(-1, -2))
    return axes * np.log(squares)[..., None, :] / 2 @ axes.swapaxes(-1, -2)


class Survey:
    def __init__(self, surrogate: Surrogate, state: State, seen: Seen, random: np.random.Generator) -> None:
        self._surrogate, self.state, self._random = surrogate, state, random
        structure, self._symmetry = state.structure, Symmetry(state.structure)
        generators = strain.invariant_strains(self._symmetry.rotations, solid_directions(structure, True))
        generators = generators[: 0 if state.pressure is None else None]
        model, count = SurrogateModel(surrogate, structure), len(generators)
        parameters = Parameters(count, count, len(structure.names), False, False)
        system = System(structure, capabilities=model.capabilities)
        self._setting = Setting(system, model, state.thermal, parameters, generators, cubic=False)
        duals = generators / (generators**2).sum(axis=(1, 2), keepdims=True)
        self._seen = np.einsum("iab,nab->ni", duals, logarithmic_strains(seen.deformations))
        means = [structure.cell_mean(each.ravel()) for each in seen.mean_displacements]
        self._centres_seen = np.array([self._symmetry.of_vectors(each) for each in means])
        self._strains = np.zeros(count)
        self.is_held_back = False  # whether the cell or the centre would go further from the calls than it may
        self._effort = min(1.0, math.sqrt(100 / structure.atoms))
        self._kicks = math.ceil(4 * max(structure.atoms / 64, 1) ** 0.25)
        self._mixing = 1.0
        self.reference = self._einstein_crystal()
        self._settle_gaussian()
        self._gaussian = self.reference

    def _einstein_crystal(self) -> Reference:
        structure, thermal, count = self.state.structure, self.state.thermal, len(self._strains)
        variances = (np.repeat(_FIRST_SPREAD * nearest_distances(structure), 3) * structure.basis_root_masses) ** 2
        squares = 1 / (thermal.beta * variances) + (0 if thermal.classical else (thermal.hbar / 2 / variances) ** 2)
        hessian = np.zeros((structure.cells, len(squares), len(squares)))
        hessian[0] = np.diag(squares)
        slopes = np.zeros((count, *hessian.shape)), np.zeros((count, len(squares)))
        return Reference(1, np.eye(3), hessian, np.zeros(len(squares)), *slopes, np.zeros((1 + count, 0, 3, 3)))

    def _displacements(self, positions: Floats) -> Floats:
        """(rows, atoms, 3), from mass-weighted positions."""
        structure = self.state.structure
        return (positions / structure.root_masses).reshape(-1, structure.atoms, 3)

    def _overshoots(self, displacements: Floats) -> Floats:
        return overshoots(self._surrogate, self.state.structure, self.reference.deformation, displacements)

    def _not_too_soft(self, hessian: Floats) -> Floats:
        """With the softest phonons raised until no atom's spread is past that of a crystal that melts."""
        structure, thermal = self.state.structure, self.state.thermal
        basis = Basis(structure, hessian)
        squares, widest = basis.squares[basis.free :], (_WIDEST_SPREAD * structure.spacing) ** 2
        floor = squares.min()
        while True:
            raised = np.maximum(squares, floor)
            variances = np.append(np.zeros(basis.free), thermal.oscillators(raised)[1] / (thermal.beta * raised))
            spreads = (np.diag(basis.operator(variances)[0]) / structure.basis_root_masses**2).reshape(-1, 3).mean(1)
            # Zero-point motion can be much wider than that in a solid, as in helium.
            if spreads.max() <= widest or floor > np.median(squares):
                return basis.operator(np.append(np.zeros(basis.free), raised))
            floor *= 1.5

    def _strain_slopes(self, deformation: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """The mean ∂U/∂strain with the displacements fixed, which is ∂F/∂strain, and the mean forces on the basis."""
        found = self._setting.model.deformed(deformation, tensor=True).evaluate(rows)
        virial = found.virial.mean(axis=0) + rows.reshape(-1, 3).T @ found.forces.reshape(-1, 3) / len(rows)
        forces = self._symmetry.of_vectors(self.state.structure.cell_mean(found.forces.mean(axis=0)))
        return np.einsum("iab,ab->i", self._setting.generators, virial), forces

    def _cell_step(self, reference: Reference, rows: Floats, pressure: float) -> tuple[Floats, Floats]:
        """Newton's step in the strains, with the basis relaxing, and the change of the centre that goes with it."""
        structure, generators = self.state.structure, self._setting.generators
        gradient, forces = self._strain_slopes(reference.deformation, rows)
        beside = [
            self._strain_slopes(reference.deformation @ strain.deformation(generators, step), rows)
            for step in _STRAIN_STEP * np.eye(len(generators))
        ]
        rigid = np.array([each - gradient for each, _ in beside]) / _STRAIN_STEP
        pulls = np.array([each - forces for _, each in beside]) / _STRAIN_STEP
        follows = pulls @ fit.uniform_compliance(Basis(structure, reference.hessian))
        # In a molecular crystal the two parts all but cancel, so some of the first is kept against their noise.
        stiffness = rigid - 0.97 * structure.cells * follows @ pulls.T
        gradient = gradient - structure.cells * follows @ forces
        work = pressure * structure.volume * np.linalg.det(reference.deformation)
        step = strain.stable_step(*strain.under_pressure(gradient, stiffness, work), _LONGEST_STEP)
        low, high = self._seen.min(axis=0) - _DISTORTION, self._seen.max(axis=0) + _DISTORTION
        low[0], high[0] = self._seen[:, 0].min() - _COMPRESSION, self._seen[:, 0].max() + _EXPANSION
        allowed = np.clip(self._strains + step, low, high) - self._strains
        self.is_held_back = not np.allclose(allowed, step)
        return allowed, allowed @ follows

    def _regressed(self, action: Action, chains: Chains) -> Reference:
        """`fit.refitted` for independent samples, which need neither its caution nor its averages over symmetry."""
        structure, old = self.state.structure, self.reference
        x, forces = chains.positions[:, 0] - action.centre, chains.forces[:, 0]
        spread, response = (mean_product(structure, each, x) for each in (x, forces))
        hessian = fit.stabilised(structure, regress_forces(structure, old.hessian, spread, response, _RIDGE))
        hessian = self._not_too_soft(old.hessian + self._mixing * (hessian - old.hessian))
        force = self._symmetry.of_vectors(structure.cell_mean(forces.mean(axis=0)))
        shift = self._mixing * fit.uniform_compliance(Basis(structure, hessian)) @ force
        self._mixing = _MIXING
        return replace(old, hessian=hessian, centre=old.centre + shift)

    def _go_toward(self, new: Reference, history: Sequence[Chains]) -> float:
        """Takes a bounded step in the centre and the cell, and says how long it was."""
        structure, old, step = self.state.structure, self.reference, np.zeros(0)
        self.is_held_back = False
        shift, settling = new.centre - old.centre, np.zeros(len(old.centre))
        if self.state.pressure is not None:
            rows = np.concatenate([each.positions for each in history]).reshape(-1, structure.coordinates)
            step, settling = self._cell_step(new, rows[:: 1 + len(rows) // 200], self.state.pressure)
            self._strains = self._strains + step
            new = replace(new, deformation=strain.deformation(self._setting.generators, self._strains))
        roots = structure.basis_root_masses
        largest = abs(shift / roots).max() / structure.spacing
        centre = (old.centre + settling + shift / max(1.0, largest / _LONGEST_SHIFT)) / roots
        away = (centre - self._centres_seen).reshape(len(self._centres_seen), -1, 3)
        away -= away.mean(axis=1, keepdims=True)
        distances = np.linalg.norm(away, axis=2).max(axis=1) / (_SETTLING * structure.spacing)
        if distances.min() > 1:
            centre -= away[distances.argmin()].ravel() * (1 - 1 / distances.min())
            self.is_held_back = True
        self.reference = replace(new, centre=centre * roots)
        return float(np.linalg.norm(step)) + abs(centre - old.centre / roots).max() / structure.spacing / 3

    def _draws(self, action: Action, count: int) -> Floats:
        return self._random.standard_normal((count, *action.spread.shape)) * action.spread

    def _settle_gaussian(self) -> None:
        # With one bead, the reference has the quantum spread of each phonon.
        pairs = max(math.ceil(24 * self._effort), 3 * len(self.reference.centre))
        for step in range(_MOST_STEPS):
            action = Action(self._setting, self.reference)
            # Opposite draws cancel the cubic terms, which are most of the noise in the force constants.
            draws = self._draws(action, pairs)
            chains = action.at(np.concatenate([draws, -draws]))
            distance = self._go_toward(self._regressed(action, chains), [chains])
            if step + 1 >= _LEAST_STEPS and distance < _SETTLED:
                break
        self.reference = replace(self.reference, hessian=self._symmetry.of_operator(self.reference.hessian))

    def gaussian_samples(self, count: int) -> Floats:
        """Displacements (count, atoms, 3). Their close pairs are closer than a chain's."""
        action = Action(self._setting, self._gaussian)
        return self._displacements(action.positions(self._draws(action, count)))

    def is_near_data(self) -> bool:
        """Whether chains would start among the bond lengths that were seen."""
        return bool(np.median(self._overshoots(self.gaussian_samples(8))) < _EDGE)

    def forget_chains(self) -> None:
        """Goes back to the self-consistent harmonic crystal."""
        self.reference = self._gaussian

    def _run(self, action: Action, chains: Chains, moves: int, escapes: list[Floats]) -> list[Chains]:
        """The chains after each settled move. One that falls into a hole adds to `escapes`, and starts again."""
        history, stays, ways = [], np.zeros(len(chains), int), {}
        for number in range(_LENIENT_MOVES + moves):
            allowance = (2 + 2e-3 * action.spread.size) * (number < _LENIENT_MOVES)
            moved = move(action, whole_forces(action), chains, self._random, self._kicks, allowance=allowance)
            if np.mean(abs(moved.energy_error) > 2 + allowance) > 0.5:
                self._kicks = min(self._kicks + 1 + self._kicks // 6, 40)
            chains, beads = moved.chains, self._displacements(moved.chains.positions)
            beyond = self._overshoots(beads).reshape(len(chains), -1)
            stays = (stays + 1) * (beyond.max(axis=1) > _FAR_OUT)
            for chain in np.flatnonzero(stays == 1):
                ways[chain] = beads[chain * action.beads + beyond[chain].argmax()]
            lost = (stays >= _LONGEST_STAY) | (beyond.max(axis=1) > HOLE)
            if lost.any():
                escapes += [self._way_out(ways[chain]) for chain in np.flatnonzero(lost)]
                stays[lost] = 0
                chains = action.at(self._draws(action, len(chains)) / 2).where(lost, chains)
            if number >= _LENIENT_MOVES:
                history.append(chains)
        return history

    def _way_out(self, bead: Floats) -> Floats:
        """The bead, drawn back toward the centre until no bond is much shorter than any seen. Long ones do no harm."""
        structure = self.state.structure
        centre = self._displacements(structure.on_every_cell(self.reference.centre))
        path = centre + np.linspace(0, 1, 33)[:, None, None] * (bead - centre)
        short, long = overshoots_by_side(self._surrogate, structure, self.reference.deformation, path)
        return path[np.flatnonzero((short <= _EDGE) & (long <= _FAR_OUT)).max(initial=0)]

    def _chain_setting(self, heat: float) -> Setting:
        thermal, beads = self.state.thermal, 1
        thermal = thermal._replace(beta=thermal.beta / heat, hbar=thermal.hbar * heat)
        if not thermal.classical:
            fastest = math.sqrt(Basis(self.state.structure, self.reference.hessian).squares.max())
            wanted = thermal.beta * thermal.hbar * fastest / STEEPEST_LINK
            beads = min(math.ceil(wanted), _MOST_BEADS)
            thermal = thermal._replace(beta=thermal.beta * min(1.0, _MOST_BEADS / wanted))
        self.reference = replace(self.reference, beads=beads)
        return replace(self._setting, thermal=thermal)

    def _start(self, action: Action) -> Chains:
        return action.at(self._draws(action, max(2, _ROWS // action.beads)) / 2)

    def refine(self) -> Floats:
        """Fits the reference and the cell to chains. It gives their `Samples.escapes`, and stops at the first."""
        escapes: list[Floats] = []
        setting, chains = self._chain_setting(1.0), None
        for stage in range(_MOST_STAGES):
            action = Action(setting, self.reference)
            chains = (
                action.at(action.basis.forward(chains.positions - action.centre)) if chains else self._start(action)
            )
            history = self._run(action, chains, math.ceil(10 * self._effort), escapes)
            if escapes:
                break
            sums = functools.reduce(operator.add, (fit.observe(action, each, 0, False) for each in history))
            distance = self._go_toward(fit.refitted(action, sums, self._symmetry), history)
            # Under a reference that is much too stiff, chains would creep and never reach a hole.
            change = math.log(Action(setting, self.reference).variance.sum() / action.variance.sum())
            if stage + 1 >= _LEAST_STAGES and distance < 4 * _SETTLED and abs(change) < 0.2:
                break
            chains = history[-1]
        return np.reshape(escapes, (-1, self.state.structure.atoms, 3))

    def sample(self, heat: float, moves: int) -> Samples:
        """`heat` multiplies k_B T and ħ, and so the variance of every phonon, to show what a long run might meet."""
        escapes: list[Floats] = []
        action = Action(self._chain_setting(heat), self.reference)
        history = self._run(action, self._start(action), math.ceil(moves * self._effort), escapes)
        # One bead of each ring, and none twice.
        beads = np.concatenate([each.positions[:, self._random.integers(action.beads)] for each in history[::2]])
        beads = self._displacements(beads[np.unique(beads[:, 0], return_index=True)[1]])
        beyond = self._overshoots(beads)
        ordinary = beads[np.argsort(-beyond)[(beyond > _FAR_OUT).sum() :]]
        return Samples(ordinary, np.reshape(escapes, (-1, *beads.shape[1:])), float(np.median(beyond)))
