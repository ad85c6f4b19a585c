"""Averages over the space group of a crystal's supercell."""

import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from pimdhma.common.arrays import Floats, Ints
from pimdhma.system.structure import Structure

_TOLERANCE = 1e-5  # of the mean spacing
ROUNDING = 1e-3  # the same: about the rounding of positions in a file
_MOST_WORK = 5e7  # operations × entries of an operator; beyond it, operators are averaged over the cells alone
_MOST_LISTED = 48 * 64  # operations; a larger group is held as its rotations and its pure translations

# A Cartesian rotation, its matrix on cell indices, each basis atom's image, and that image's cell.
_Operation = tuple[Floats, Ints, Ints, Ints]


class Symmetry:
    def __init__(self, structure: Structure, tolerance: float = _TOLERANCE) -> None:
        self._structure = structure
        self._operations: list[_Operation] = []
        # Only for a large cell that is not primitive. A mean over `_operations` and then these is one over the group.
        self._translations: list[_Operation] = []
        self._block_maps: dict[bool, list[tuple[Ints, Floats]]] = {}  # of either list, once it is needed
        self.rotations = np.eye(3)[None]  # Cartesian, (operations, 3, 3)
        if not structure.is_crystal:
            return
        import spglib

        cell, repeats = structure.cell, np.array(structure.repeats)
        fractions = structure.basis @ np.linalg.inv(cell)
        spacing = structure.spacing
        with warnings.catch_warnings(action="ignore"):
            found = spglib.get_symmetry((cell, fractions, structure.site_kinds), symprec=tolerance * spacing)
        if not found:
            return
        rotations, translations = found["rotations"], found["translations"]
        sites = KDTree(fractions % 1 % 1, boxsize=1)  # -1e-17 % 1 is 1.

        def operations(chosen: Ints) -> Iterator[_Operation]:
            chosen = chosen[~(rotations[chosen] * repeats % repeats[:, None]).any(axis=(1, 2))]  # keep the supercell
            moved = fractions @ rotations[chosen].swapaxes(1, 2) + translations[chosen, None]
            images, cartesians = sites.query(moved, p=1)[1], cell.T @ rotations[chosen] @ np.linalg.inv(cell.T)
            shifts = np.rint(moved - fractions[images]).astype(int)
            found = zip(cartesians, rotations[chosen], images, shifts, strict=True)
            return (each for each in found if _keeps_moments(structure, each[0]))

        listed = np.arange(len(rotations))
        if len(rotations) > _MOST_LISTED:
            self._translations = list(operations(listed[(rotations == np.eye(3)).all(axis=(1, 2))]))
            listed = np.unique(rotations, axis=0, return_index=True)[1]
        self._operations = list(operations(listed))
        self.rotations = np.array([cartesian for cartesian, *_ in self._operations])
        work = (len(listed) + len(self._translations)) * structure.coordinates * 3 * len(fractions)
        self._too_costly = work > _MOST_WORK

    @cached_property
    def operations(self) -> list[_Operation]:
        """The whole group, apart from the translations by whole cells."""
        if not self._translations:
            return self._operations
        return [
            (cartesian, rotation, onward[images], shifts + further[images])
            for _, _, onward, further in self._translations
            for cartesian, rotation, images, shifts in self._operations
        ]

    @property
    def point_group(self) -> Ints:
        """(rotations, 3, 3): each once, as its matrix on cell indices."""
        return np.unique([rotation for _, rotation, _, _ in self._operations] or [np.eye(3, dtype=int)], axis=0)

    @property
    def pure_translations(self) -> Floats:
        """(translations, 3), in fractions of the cell's edges. A primitive cell has only zero."""
        fractions = self._structure.basis @ np.linalg.inv(self._structure.cell)
        pure = [each for each in self._translations or self._operations if (each[1] == np.eye(3)).all()]
        return np.array([fractions[images[0]] - fractions[0] for _, _, images, _ in pure] or [np.zeros(3)])

    @property
    def averages_operators(self) -> bool:
        """False where that would take too long, and `of_operator` returns what it is given."""
        return bool(self._operations) and not self._too_costly

    def of_tensors(self, tensors: Floats) -> Floats:
        """One tensor on each basis atom (..., basis atoms, 3, 3)."""
        for operations in filter(None, (self._operations, self._translations)):
            total = np.zeros(tensors.shape)
            for cartesian, _, images, _ in operations:
                total[..., images, :, :] += cartesian @ tensors @ cartesian.T
            tensors = total / len(operations)
        return tensors

    def of_vectors(self, vectors: Floats) -> Floats:
        """One vector on each basis atom (modes,)."""
        return self._mean(self._mean_vectors, itertools.repeat(vectors)) if self._operations else vectors

    def of_operator(self, operator: Floats) -> Floats:
        """A periodic operator (see `phonons`)."""
        if not self.averages_operators:
            return operator
        return self._operator(self._mean(self._mean_blocks, itertools.repeat(self._blocks(operator))))

    def of_vector_slopes(self, slopes: Floats, generators: Floats) -> Floats:
        """The slopes (strains, modes) of one vector on each basis atom. See `of_operator_slopes`."""
        averaged = np.array(slopes, float)
        for strain, mixing in enumerate(self._mixings(generators)):
            if mixing is None:
                averaged[strain] = self.of_vectors(slopes[strain])
            else:
                averaged[strain] = self._mean(self._mean_vectors, (shares @ slopes for shares in mixing))
        return averaged

    def of_operator_slopes(self, slopes: Floats, generators: Floats) -> Floats:
        """The slopes (strains, cells, modes, modes) of a periodic operator, in the strains `generators`.

        The generators (strains, 3, 3) are mutually orthogonal, and span a space that the rotations map onto itself.
        """
        averaged = np.array(slopes, float)
        if not self.averages_operators:
            return averaged
        blocks = np.array([self._blocks(slope) for slope in slopes])
        for strain, mixing in enumerate(self._mixings(generators)):
            if mixing is None:
                averaged[strain] = self.of_operator(slopes[strain])
            else:
                mixed = (np.tensordot(shares, blocks, 1) for shares in mixing)
                averaged[strain] = self._operator(self._mean(self._mean_blocks, mixed))
        return averaged

    def _mixings(self, generators: Floats) -> list[Floats | None]:
        """For each strain E, (operations, strains): Rᵀ E R, which R turns into E. None if that is always E itself."""
        mixings: list[Floats | None] = []
        for own, generator in zip(np.eye(len(generators)), generators, strict=True):
            turned = self.rotations.swapaxes(1, 2) @ generator @ self.rotations
            mixing = np.einsum("oab,sab->os", turned, generators) / (generators**2).sum(axis=(1, 2))
            mixings.append(None if abs(mixing - own).max() < ROUNDING else mixing)
        return mixings

    def _mean(self, mean: Callable[[list[_Operation], Iterable[Floats]], Floats], inputs: Iterable[Floats]) -> Floats:
        """Over the whole group, of what each of `_operations` makes of its own input."""
        found = mean(self._operations, inputs)
        return mean(self._translations, itertools.repeat(found)) if self._translations else found

    def _mean_vectors(self, operations: list[_Operation], inputs: Iterable[Floats]) -> Floats:
        total = np.zeros(self._structure.basis.shape)
        for (cartesian, _, images, _), vectors in zip(operations, inputs, strict=False):
            total[images] += vectors.reshape(-1, 3) @ cartesian.T
        return total.ravel() / len(operations)

    def _mean_blocks(self, operations: list[_Operation], inputs: Iterable[Floats]) -> Floats:
        structure, count = self._structure, len(self._structure.basis)
        if (which := operations is self._operations) not in self._block_maps:
            self._block_maps[which] = [_block_map(structure, each) for each in operations]
        total = np.zeros((structure.cells * count * count, 9))
        for (sources, turning), blocks in zip(self._block_maps[which], inputs, strict=False):
            total += blocks.reshape(-1, 9).take(sources, axis=0) @ turning
        return total.reshape(-1, count, count, 9) / len(operations)

    def _blocks(self, operator: Floats) -> Floats:
        """(cells, basis atoms, basis atoms, 9)"""
        count = len(self._structure.basis)
        return operator.reshape(-1, count, 3, count, 3).transpose(0, 1, 3, 2, 4).reshape(-1, count, count, 9)

    def _operator(self, blocks: Floats) -> Floats:
        count = len(self._structure.basis)
        return blocks.reshape(-1, count, count, 3, 3).transpose(0, 1, 3, 2, 4).reshape(-1, 3 * count, 3 * count)


def _block_map(structure: Structure, operation: _Operation) -> tuple[Ints, Floats]:
    """The block of an operator that each block comes from, and the matrix (9, 9) that turns it."""
    cartesian, rotation, images, shifts = operation
    moved = (structure.cell_indices @ rotation.T)[:, None, None] + shifts - shifts[:, None]
    targets = ((structure.cell_number(moved) * len(images) + images[:, None]) * len(images) + images).ravel()
    sources = np.empty_like(targets)
    sources[targets] = np.arange(len(targets))
    return sources, np.kron(cartesian.T, cartesian.T).astype(float)


def _keeps_moments(structure: Structure, rotation: Floats) -> bool:
    """Spin-orbit coupling ties the direction of a moment to the lattice. Reversing all moments changes nothing."""
    moments = structure.site_arrays.get("initial_magmoms", np.zeros(0))
    return moments.ndim != 2 or any(np.allclose(moments @ rotation.T, sign * moments, atol=1e-4) for sign in (1, -1))


def _moves(operations: list[_Operation], fractions: Floats) -> Floats:
    """From each site to the mean of those that the operations bring near it."""
    moves = np.zeros(fractions.shape)
    for _, rotation, images, shifts in operations:
        gaps = fractions @ rotation.T - shifts - fractions[images]
        moves[images] += (gaps - gaps.mean(axis=0)) / len(operations)  # The mean gap is the operation's translation.
    return moves


def symmetrised(structure: Structure) -> Structure:
    """With the cell and the sites put exactly on the symmetry that they have within ROUNDING. The volume stays."""
    symmetry = Symmetry(replace(structure, repeats=(1, 1, 1)), ROUNDING)
    if not (operations := symmetry._operations):
        return structure
    cell, fractions = structure.cell, structure.basis @ np.linalg.inv(structure.cell)
    metric, moves = np.zeros((3, 3)), _moves(operations, fractions)
    moves += _moves(symmetry._translations, fractions + moves)
    for _, rotation, _, _ in operations:
        metric += rotation.T @ cell @ cell.T @ rotation / len(operations)
    squares, axes = np.linalg.eigh(np.linalg.inv(cell) @ metric @ np.linalg.inv(cell).T)
    if max(abs(moves).max(), np.ptp(squares)) < 1e-12:
        return structure
    cell = cell @ (axes * np.sqrt(squares) / squares.prod() ** (1 / 6)) @ axes.T
    return replace(structure, cell=cell, basis=(fractions + moves) @ cell)
