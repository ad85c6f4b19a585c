"""Averages over the space group of a crystal's supercell."""

import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from pimdhma.common.arrays import Floats, Ints
from pimdhma.system.structure import Structure

_TOLERANCE = 1e-5  # of the mean spacing
ROUNDING = 1e-3  # the same: about the rounding of positions in a file
_MOST_WORK = 5e7  # operations × entries of an operator; beyond it, operators are averaged over the cells alone


_Operation = tuple[Floats, Ints, Ints, Ints]


class _Permutations:
    """Where operations send the basis atoms.

    A cell that is not primitive can have thousands of operations. Each is a pure translation after the first one that
    had its rotation, so only those and the translations need a search.
    """

    def __init__(self, fractions: Floats) -> None:
        self._fractions, self._sites = fractions, KDTree(fractions % 1 % 1, boxsize=1)  # -1e-17 % 1 is 1.
        self._of_rotation: dict[bytes, tuple[Floats, Ints]] = {}
        self._of_translation: dict[int, Ints] = {}  # by the image of atom 0

    def _at(self, fractions: Floats) -> Ints:
        return self._sites.query(fractions, p=1)[1]

    def images(self, rotation: Ints, translation: Floats) -> Ints:
        if rotation.tobytes() not in self._of_rotation:
            self._of_rotation[rotation.tobytes()] = translation, self._at(self._fractions @ rotation.T + translation)
        first, images = self._of_rotation[rotation.tobytes()]
        moved = self._fractions + (translation - first)
        if (key := int(self._at(moved[0]))) not in self._of_translation:
            self._of_translation[key] = self._at(moved)
        return self._of_translation[key][images]


class Symmetry:
    def __init__(self, structure: Structure, tolerance: float = _TOLERANCE) -> None:
        self._structure = structure
        # Each is a Cartesian rotation, its matrix on cell indices, each basis atom's image, and that image's cell.
        self._operations: list[_Operation] = []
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
        permutations, inverse = _Permutations(fractions), np.linalg.inv(cell.T)
        for rotation, translation in zip(found["rotations"], found["translations"], strict=True):
            if (rotation * repeats % repeats[:, None]).any():
                continue  # It maps the crystal onto itself, but not this supercell.
            cartesian = cell.T @ rotation @ inverse
            moments = structure.site_arrays.get("initial_magmoms", np.zeros(0))
            # Spin-orbit coupling ties the direction of a moment to the lattice. Reversing all moments changes nothing.
            if moments.ndim == 2 and not any(
                np.allclose(moments @ cartesian.T, s * moments, atol=1e-4) for s in (1, -1)
            ):
                continue
            images = permutations.images(rotation, translation)
            shifts = np.rint(fractions @ rotation.T + translation - fractions[images]).astype(int)
            self._operations.append((cartesian, rotation, images, shifts))
        self.rotations = np.array([cartesian for cartesian, *_ in self._operations])
        self._too_costly = len(found["rotations"]) * structure.coordinates * 3 * len(fractions) > _MOST_WORK

    def of_tensors(self, tensors: Floats) -> Floats:
        """One tensor on each basis atom (..., basis atoms, 3, 3)."""
        if not self._operations:
            return tensors
        total = np.zeros(tensors.shape)
        for cartesian, _, images, _ in self._operations:
            total[..., images, :, :] += cartesian @ tensors @ cartesian.T
        return total / len(self._operations)

    def of_vectors(self, vectors: Floats) -> Floats:
        """One vector on each basis atom (modes,)."""
        return self._mean_vectors(lambda _: vectors) if self._operations else vectors

    def of_operator(self, operator: Floats) -> Floats:
        """A periodic operator (see `phonons`)."""
        if not self._operations or self._too_costly:
            return operator
        blocks = self._blocks(operator)
        return self._mean_operator(lambda _: blocks)

    def of_vector_slopes(self, slopes: Floats, generators: Floats) -> Floats:
        """The slopes (strains, modes) of one vector on each basis atom. See `of_operator_slopes`."""
        slopes = np.asarray(slopes)
        averaged = np.empty(slopes.shape)
        for strain, mixing in enumerate(self._mixings(generators)):
            averaged[strain] = (
                self.of_vectors(slopes[strain]) if mixing is None else self._mean_vectors(_mixed(mixing, slopes))
            )
        return averaged

    def of_operator_slopes(self, slopes: Floats, generators: Floats) -> Floats:
        """The slopes (strains, cells, modes, modes) of a periodic operator, in the strains `generators`.

        The generators (strains, 3, 3) are mutually orthogonal, and span a space that the rotations map onto itself.
        """
        averaged = np.array(slopes, float)
        if not self._operations or self._too_costly:
            return averaged
        blocks = np.array([self._blocks(slope) for slope in slopes])
        for strain, mixing in enumerate(self._mixings(generators)):
            averaged[strain] = (
                self.of_operator(slopes[strain]) if mixing is None else self._mean_operator(_mixed(mixing, blocks))
            )
        return averaged

    def _mixings(self, generators: Floats) -> list[Floats | None]:
        """For each strain E, (operations, strains): Rᵀ E R, which R turns into E. None if that is always E itself."""
        mixings: list[Floats | None] = []
        for own, generator in zip(np.eye(len(generators)), generators, strict=True):
            turned = self.rotations.swapaxes(1, 2) @ generator @ self.rotations
            mixing = np.einsum("oab,sab->os", turned, generators) / (generators**2).sum(axis=(1, 2))
            mixings.append(None if abs(mixing - own).max() < ROUNDING else mixing)
        return mixings

    def _mean_vectors(self, vectors_for: Callable[[int], Floats]) -> Floats:
        """The mean of what each operation makes of the vectors that go with its number."""
        total = np.zeros(self._structure.basis.shape)
        for number, (cartesian, _, images, _) in enumerate(self._operations):
            total[images] += vectors_for(number).reshape(-1, 3) @ cartesian.T
        return total.ravel() / len(self._operations)

    def _blocks(self, operator: Floats) -> Floats:
        """(cells, basis atoms, basis atoms, 9)"""
        count = len(self._structure.basis)
        return operator.reshape(-1, count, 3, count, 3).transpose(0, 1, 3, 2, 4).reshape(-1, count, count, 9)

    def _mean_operator(self, blocks_for: Callable[[int], Floats]) -> Floats:
        """As `_mean_vectors`, from `_blocks` to an operator."""
        structure, count = self._structure, len(self._structure.basis)
        total = np.zeros((structure.cells, count, count, 9))
        for number, (cartesian, rotation, images, shifts) in enumerate(self._operations):
            moved = (structure.cell_indices @ rotation.T)[:, None, None] + shifts - shifts[:, None]
            turned = blocks_for(number) @ np.kron(cartesian, cartesian).T
            total[structure.cell_number(moved), images[:, None], images] += turned
        operator = total.reshape(-1, count, count, 3, 3).transpose(0, 1, 3, 2, 4).reshape(-1, 3 * count, 3 * count)
        return operator / len(self._operations)


def _mixed(mixing: Floats, slopes: Floats) -> Callable[[int], Floats]:
    return lambda number: np.tensordot(mixing[number], slopes, 1)


def symmetrised(structure: Structure) -> Structure:
    """With the cell and the sites put exactly on the symmetry that they have within ROUNDING. The volume stays."""
    operations = Symmetry(replace(structure, repeats=(1, 1, 1)), ROUNDING)._operations
    if not operations:
        return structure
    cell, fractions = structure.cell, structure.basis @ np.linalg.inv(structure.cell)
    metric, moves = np.zeros((3, 3)), np.zeros(fractions.shape)
    for _, rotation, images, shifts in operations:
        metric += rotation.T @ cell @ cell.T @ rotation / len(operations)
        gaps = fractions @ rotation.T - shifts - fractions[images]
        moves[images] += (gaps - gaps.mean(axis=0)) / len(operations)  # The mean gap is the operation's translation.
    squares, axes = np.linalg.eigh(np.linalg.inv(cell) @ metric @ np.linalg.inv(cell).T)
    if max(abs(moves).max(), np.ptp(squares)) < 1e-12:
        return structure
    cell = cell @ (axes * np.sqrt(squares) / squares.prod() ** (1 / 6)) @ axes.T
    return replace(structure, cell=cell, basis=(fractions + moves) @ cell)
