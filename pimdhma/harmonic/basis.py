"""The phonons of a supercell as a real, orthonormal basis, for rings of any number of beads.

*Amplitudes* are (chains, phonons, ring modes), with as many phonons as coordinates. The free translations come first,
and their amplitude is always 0. A periodic operator is block diagonal here, and is held as its `Blocks`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.harmonic import phonons
from pimdhma.harmonic.waves import cell_waves, ring_transform
from pimdhma.system.structure import Structure

Product = Callable[[Floats], Floats]  # from amplitudes to amplitudes


class Blocks(NamedTuple):
    own: Floats  # (wave vectors with q = −q, modes, modes)
    paired: Floats  # (pairs of wave vectors, 2 modes, 2 modes)

    def __matmul__(self, other: "Blocks") -> "Blocks":
        return Blocks(self.own @ other.own, self.paired @ other.paired)

    def transposed(self) -> "Blocks":
        return Blocks(*(np.ascontiguousarray(part.swapaxes(1, 2)) for part in self))

    def diagonal(self) -> Floats:
        """(phonons,)"""
        return np.concatenate([np.einsum("qjj->qj", part).ravel() for part in self])

    def split(self, values: Floats) -> tuple[Floats, Floats]:
        """A value for each phonon, as (blocks, size) for either kind of block."""
        cut = self.own.shape[0] * self.own.shape[1]
        return values[:cut].reshape(self.own.shape[:2]), values[cut:].reshape(self.paired.shape[:2])

    def apply(self, amplitudes: Floats) -> Floats:
        chains, count, ring_modes = amplitudes.shape
        if count == 1:
            return self.own * amplitudes
        result, start = np.empty(amplitudes.shape), 0
        for part in self:
            shape, stop = (chains, *part.shape[:2], ring_modes), start + part.shape[0] * part.shape[1]
            np.matmul(part, amplitudes[:, start:stop].reshape(shape), out=result[:, start:stop].reshape(shape))
            start = stop
        return result


class Basis:
    def __init__(self, structure: Structure, hessian: Floats) -> None:
        self._structure, self._waves = structure, cell_waves(structure.repeats)
        self.free = phonons.free_translations(structure)
        solved = [np.linalg.eigh(part) for part in self._real(phonons.dynamical_matrices(structure, hessian))]
        self.squares = np.concatenate([values.ravel() for values, _ in solved])  # ω² (phonons,)
        self.squares[: self.free] = 0
        self._vectors = Blocks(*(vectors for _, vectors in solved))
        self._vectors.own[0, :, : self.free] = 0
        self._inverse = self._vectors.transposed()

    def product(self, blocks: Blocks) -> Product:
        """For blocks that will act on many amplitudes."""
        return blocks.apply

    def _real(self, matrices: np.ndarray) -> Blocks:
        paired = matrices[self._waves.paired]
        return Blocks(
            matrices[self._waves.own].real, np.block([[paired.real, -paired.imag], [paired.imag, paired.real]])
        )

    def blocks(self, operator: Floats) -> Blocks:
        """A periodic operator (see `phonons`) in this basis."""
        matrices = phonons.to_wave_vectors(self._structure, operator)
        return self._inverse @ self._real((matrices + phonons.adjoint(matrices)) / 2) @ self._vectors

    def operator(self, diagonal: Floats) -> Floats:
        """The periodic operator with these values (phonons,), which must be a function of ω²."""
        vectors, waves, size = self._vectors, self._waves, self._vectors.own.shape[1]
        scaled = Blocks(
            *(part * values[:, None] for part, values in zip(vectors, vectors.split(diagonal), strict=True))
        )
        own, paired = scaled @ self._inverse
        matrices = np.empty((self._structure.cells, size, size), complex)
        matrices[waves.own] = own
        matrices[waves.paired] = paired[:, :size, :size] + 1j * paired[:, size:, :size]
        matrices[waves.opposite[waves.paired]] = matrices[waves.paired].conj()
        return phonons.to_cells(self._structure, matrices)

    def overlap(self, other: "Basis") -> Blocks:
        """Takes amplitudes from the `other` basis to this one."""
        return self._inverse @ other._vectors

    def forward(self, x: Floats) -> Floats:
        """From (chains, beads, coordinates)."""
        (chains, beads, count), structure = x.shape, self._structure
        by_cell = x.reshape(chains, beads, len(structure.basis), structure.cells, -1).transpose(0, 3, 2, 4, 1)
        waves = self._waves.forward(ring_transform(np.ascontiguousarray(by_cell)).reshape(chains, structure.cells, -1))
        return self._inverse.apply(waves.reshape(chains, count, beads))

    def backward(self, amplitudes: Floats) -> Floats:
        """To (chains, beads, coordinates)."""
        (chains, count, beads), structure = amplitudes.shape, self._structure
        by_cell = self._waves.backward(self._vectors.apply(amplitudes).reshape(chains, structure.cells, -1))
        by_cell = ring_transform(by_cell.reshape(chains, structure.cells, len(structure.basis), -1, beads))
        return np.ascontiguousarray(by_cell.transpose(0, 4, 2, 1, 3)).reshape(chains, beads, count)
