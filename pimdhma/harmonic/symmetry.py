"""Averages over the space group of a crystal's supercell."""

import warnings
from dataclasses import replace

import numpy as np

from pimdhma.common.arrays import Floats, Ints
from pimdhma.system.structure import Structure

_TOLERANCE = 1e-5  # of the mean spacing
ROUNDING = 1e-3  # the same: about the rounding of positions in a file
_MOST_WORK = 5e7  # operations × entries of an operator; beyond it, operators are averaged over the cells alone


class Symmetry:
    def __init__(self, structure: Structure, tolerance: float = _TOLERANCE) -> None:
        self._structure = structure
        # Each is a Cartesian rotation, its matrix on cell indices, each basis atom's image, and that image's cell.
        self._operations: list[tuple[Floats, Ints, Ints, Ints]] = []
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
        for rotation, translation in zip(found["rotations"], found["translations"], strict=True):
            if (rotation * repeats % repeats[:, None]).any():
                continue  # It maps the crystal onto itself, but not this supercell.
            cartesian = cell.T @ rotation @ np.linalg.inv(cell.T)
            moments = structure.site_arrays.get("initial_magmoms", np.zeros(0))
            # Spin-orbit coupling ties the direction of a moment to the lattice. Reversing all moments changes nothing.
            if moments.ndim == 2 and not any(
                np.allclose(moments @ cartesian.T, s * moments, atol=1e-4) for s in (1, -1)
            ):
                continue
            gaps = (fractions @ rotation.T + translation)[:, None] - fractions
            images = abs(gaps - np.rint(gaps)).sum(axis=2).argmin(axis=1)
            shifts = np.rint(gaps[np.arange(len(images)), images]).astype(int)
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
        if not self._operations:
            return vectors
        total = np.zeros((len(vectors) // 3, 3))
        for cartesian, _, images, _ in self._operations:
            total[images] += vectors.reshape(-1, 3) @ cartesian.T
        return total.ravel() / len(self._operations)

    def of_operator(self, operator: Floats) -> Floats:
        """A periodic operator (see `phonons`)."""
        if not self._operations or self._too_costly:
            return operator
        structure, count = self._structure, len(self._structure.basis)
        blocks = operator.reshape(-1, count, 3, count, 3).transpose(0, 1, 3, 2, 4).reshape(-1, count, count, 9)
        total = np.zeros_like(blocks)
        for cartesian, rotation, images, shifts in self._operations:
            moved = (structure.cell_indices @ rotation.T)[:, None, None] + shifts - shifts[:, None]
            total[structure.cell_number(moved), images[:, None], images] += blocks @ np.kron(cartesian, cartesian).T
        return total.reshape(-1, count, count, 3, 3).transpose(0, 1, 3, 2, 4).reshape(operator.shape) / len(
            self._operations
        )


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
