"""Real, orthonormal Fourier transforms over the cells of a crystal and over the beads of a ring.

Small transforms are one matrix product, which beats an FFT. Large ones are factored, to keep the cost linear.
"""

import functools
import math
from typing import Any

import numpy as np
import scipy.sparse

from pimdhma.common.arrays import Floats

_MOST_DENSE_CELLS = 100
MOST_DENSE_BEADS = 192


@functools.lru_cache(maxsize=16)
def hartley_matrix(size: int) -> Floats:
    angles = 2 * np.pi / size * (np.outer(np.arange(size), np.arange(size)) % size)
    return (np.cos(angles) + np.sin(angles)) / math.sqrt(size)


def ring_transform(values: Floats) -> Floats:
    """Between beads and ring modes, along the last axis. This is Hartley's transform, which is its own inverse."""
    beads = values.shape[-1]
    if beads == 1:
        return values
    if beads <= MOST_DENSE_BEADS:
        return (values.reshape(-1, beads) @ hartley_matrix(beads)).reshape(values.shape)
    spectrum = np.fft.fft(values, norm="ortho")
    return spectrum.real - spectrum.imag


class CellWaves:
    """The waves are those of `own` wave vectors, with q = −q, and then the cosine and the sine of each `paired` one."""

    def __init__(self, repeats: tuple[int, int, int]) -> None:
        self._repeats, numbers = repeats, np.arange(math.prod(repeats))
        self.opposite = np.ravel_multi_index(tuple(-np.array(np.unravel_index(numbers, repeats))), repeats, mode="wrap")
        self.own, self.paired = numbers[self.opposite == numbers], numbers[self.opposite > numbers]
        # After a Hartley transform along each axis, a plane wave is a sum of at most eight entries.
        steps = [np.fft.fft(hartley_matrix(size), axis=0, norm="ortho") for size in repeats]
        sparse = [scipy.sparse.csr_array(np.where(abs(step) > 1e-9, step, 0)) for step in steps]
        planes = scipy.sparse.csr_array(functools.reduce(scipy.sparse.kron, sparse))
        halves = math.sqrt(2) * scipy.sparse.vstack([planes[self.paired].real, planes[self.paired].imag], "csr")
        alternating = np.arange(halves.shape[0]).reshape(2, -1).T.ravel()
        combine = scipy.sparse.vstack([planes[self.own].real, halves[alternating]], "csr")
        combine.data[abs(combine.data) < 1e-9] = 0
        combine.eliminate_zeros()
        self._combine, self._separate = combine, combine.T.tocsr()
        self._dense = None
        if len(numbers) <= _MOST_DENSE_CELLS:
            along_axes = np.kron(np.kron(*map(hartley_matrix, repeats[:2])), hartley_matrix(repeats[2]))
            self._dense = combine @ along_axes

    def factors(self) -> list[Any]:
        """`forward` as sparse matrices (cells, cells), in the order in which they act."""
        kron = functools.partial(scipy.sparse.kron, format="csr")  # Other formats would store zeros.
        identities = [scipy.sparse.eye_array(size) for size in self._repeats]
        along_axes = [
            functools.reduce(kron, [*identities[:axis], hartley_matrix(size), *identities[axis + 1 :]])
            for axis, size in enumerate(self._repeats)
        ]
        return [scipy.sparse.csr_array(each) for each in (*along_axes, self._combine)]

    def forward(self, values: Floats) -> Floats:
        """(chains, cells, columns) → (chains, waves, columns)"""
        if self._dense is not None:
            return self._dense @ values if len(self._dense) > 1 else values
        return np.stack([self._combine @ each for each in self._along_axes(values)])

    def backward(self, values: Floats) -> Floats:
        if self._dense is not None:
            return self._dense.T @ values if len(self._dense) > 1 else values
        return self._along_axes(np.stack([self._separate @ each for each in values]))

    def _along_axes(self, values: Floats) -> Floats:
        shape, before = values.shape, len(values)
        for size in self._repeats:
            values, before = hartley_matrix(size) @ values.reshape(before, size, -1), before * size
        return values.reshape(shape)


@functools.lru_cache(maxsize=4)
def cell_waves(repeats: tuple[int, int, int]) -> CellWaves:
    return CellWaves(repeats)
