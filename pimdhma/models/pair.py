"""A crystal of fixed pairs."""

import copy
import functools
import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from pimdhma.common.arrays import Floats, Ints, aligned_zeros
from pimdhma.compiled.simd import NATIVE_WIDTH
from pimdhma.compiled.team import Team
from pimdhma.models import pair_kernels
from pimdhma.models.base import Evaluation, Model
from pimdhma.models.pair_kernels import MOST_DIRECTIONS, TOTALS, CompiledPairs, Term
from pimdhma.system.capabilities import ANALYTIC
from pimdhma.system.pairs import Interaction, all_bonds, bond_weights, hessian_from_bonds
from pimdhma.system.structure import Structure

_UPPER = np.triu_indices(3)


def _translated_copies(structure: Structure, width: int, beads: int) -> tuple[Ints, Ints]:
    """`CompiledPairs.visited` and `.copies`: the supercell cut into as many equal parts as fit the lanes."""
    divisors = [[k for k in range(1, width + 1) if repeat % k == 0] for repeat in structure.repeats]
    cuts = max((cut for cut in itertools.product(*divisors) if math.prod(cut) <= width), key=math.prod)
    if math.prod(cuts) <= 1.5 * beads:  # Copies are slower to pack, so they have to fill clearly more lanes.
        return np.arange(structure.cells), np.empty((structure.coordinates, 0), np.int64)
    part = np.array(structure.repeats) // cuts
    shifted = structure.cell_number(structure.cell_indices[:, None] + np.indices(cuts).reshape(3, -1).T * part)
    columns = np.arange(structure.coordinates).reshape(-1, structure.cells, 3)[:, shifted]
    copies = np.ascontiguousarray(columns.transpose(0, 1, 3, 2)).reshape(structure.coordinates, -1)
    return np.flatnonzero((structure.cell_indices < part).all(axis=1)), copies


class PairModel(Model):
    capabilities = ANALYTIC

    def __init__(self, structure: Structure, interactions: Sequence[Interaction], beads: int, threads: int = 1) -> None:
        """`beads` only chooses what goes on the lanes: any number of rows works."""
        self._structure, self._interactions, self._beads, self._threads = structure, interactions, beads, threads
        self.team = Team(threads)
        self._bonds = all_bonds(interactions)
        self._tensor = False
        terms, offset = [], 0
        for interaction in interactions:
            atoms, starts, counts = np.unique(interaction.bonds.first, return_index=True, return_counts=True)
            runs = np.stack([atoms, offset + starts, offset + starts + counts], axis=1)
            terms.append(Term(interaction.potential, runs))
            offset += len(interaction.bonds)
        width = NATIVE_WIDTH if structure.coordinates >= NATIVE_WIDTH else 2
        # Planes a whole number of pages apart would fight over the same cache sets.
        plane = -(-max(structure.coordinates, TOTALS) * width // 512) * 512 + 88
        self.compiled = CompiledPairs(
            tuple(terms),
            self._bonds.vectors(structure),
            np.ascontiguousarray(self._bonds.partners(structure) * 3 * width, np.uint32),
            *_translated_copies(structure, width, beads),
            1 / structure.root_masses,
            aligned_zeros(threads, MOST_DIRECTIONS + 2, plane),
            (0,) * width,
        )

    def maker(self) -> Callable[[], Model]:
        return functools.partial(PairModel, self._structure, self._interactions, self._beads)

    def with_interactions(self, interactions: Sequence[Interaction]) -> "PairModel":
        return PairModel(self._structure, interactions, self._beads)

    def limit_threads(self, count: int) -> None:
        self.team.size = min(count, self._threads)

    def deformed(self, deformation: Floats, tensor: bool = False) -> "PairModel":
        other = copy.copy(self)
        other.compiled, other._tensor = self.compiled._replace(vectors=self.compiled.vectors @ deformation), tensor
        return other

    def _evaluate(self, x: Floats, weights: tuple[Floats, ...] | None) -> tuple[Evaluation, Floats]:
        forces, sums = np.empty(x.shape), np.empty((TOTALS, len(x)))
        pairs, tensor = self.compiled, self._tensor or None
        self.team.run(pair_kernels.evaluate, pairs, np.ascontiguousarray(x), forces, sums, weights, tensor)
        energy, virial, *traces, xx, yy, xy, xz, yz = sums
        if tensor:
            virial = np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, virial - xx - yy]]).T
        return Evaluation(energy, forces, virial), np.array(traces[: len(weights or ())])

    def evaluate(self, x: Floats) -> Evaluation:
        return self._evaluate(x, None)[0]

    def curvature(self, x: Floats, directions: Floats) -> Floats:
        x, directions = np.ascontiguousarray(x), np.ascontiguousarray(directions)
        sums = np.empty(directions.shape[:2])
        for start in range(0, len(directions), MOST_DIRECTIONS):
            group = slice(start, start + MOST_DIRECTIONS)
            self.team.run(pair_kernels.curvatures, self.compiled, x, tuple(directions[group]), sums[group])
        return sums

    def mean_bond_hessians(self, x: Floats) -> Floats:
        sums = aligned_zeros(len(self._bonds), 6, len(self.compiled.lanes))
        pair_kernels.sum_hessians(self.compiled, np.ascontiguousarray(x), sums)
        sums /= len(x) * self._structure.cells
        blocks = np.empty((len(self._bonds), 3, 3))
        blocks[:, _UPPER[0], _UPPER[1]] = blocks[:, _UPPER[1], _UPPER[0]] = sums.sum(axis=2)
        return blocks

    def force_constants(self, bond_hessians: Floats) -> Floats:
        return hessian_from_bonds(self._structure, self._bonds, bond_hessians)

    def tracer(self, operators: Floats) -> Callable[[Floats], tuple[Evaluation, Floats]]:
        if len(operators) > 2:
            raise ValueError("the kernel takes at most two operators")
        tables = []
        for operator in operators:
            blocks = bond_weights(self._structure, self._bonds, operator)
            upper = blocks[:, _UPPER[0], _UPPER[1]] * np.where(_UPPER[0] == _UPPER[1], 1, 2)
            tables.append(np.ascontiguousarray(np.column_stack([upper, np.trace(blocks, axis1=1, axis2=2)])))
        return lambda x: self._evaluate(x, tuple(tables))
