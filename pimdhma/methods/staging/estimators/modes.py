"""The basis of phonons and ring modes, in which the harmonic crystal's ring polymer is diagonal.

Amplitudes are complex, (samples, wave vectors, branches, ring modes), for the ring modes k ≤ n/2. A mode
has λ = ω² + 4ω_n² sin²(πk/n) and r = ω²/λ. The free translations (λ = 0) are left out: their amplitude is 0.
"""

import numpy as np
import scipy.fft

from pimdhma.common.arrays import Complexes, Floats
from pimdhma.compiled.jit import kernel
from pimdhma.harmonic import phonons
from pimdhma.harmonic.ring import Ring
from pimdhma.system.structure import Structure

_SOFTEST = 1e-4  # ω² of a reference mode, over the mean; an unstable mode could not serve as a reference


class Modes:
    def __init__(self, structure: Structure, beads: int, hessian: Floats) -> None:
        self._structure, self._beads = structure, beads
        squares, self._vectors = phonons.phonons(structure, hessian)
        self._adjoint = np.ascontiguousarray(phonons.adjoint(self._vectors))
        self.free = phonons.free_translations(structure)
        self.squares = np.maximum(abs(squares), _SOFTEST * abs(squares).mean())
        self.squares[0, : self.free] = 0
        # Each k other than 0 and n/2 also stands for n − k.
        self.multiplicity = np.where(2 * np.arange(beads // 2 + 1) % beads == 0, 1.0, 2.0)
        self._axes = [*(1 + axis for axis in range(3) if structure.repeats[axis] > 1), 6]

    def forward(self, x: Floats) -> Complexes:
        """From (beads, samples, coordinates), keeping norms."""
        structure, samples = self._structure, x.shape[1]
        grid = x.reshape(self._beads, samples, len(structure.basis), *structure.repeats, structure.dimensions)
        waves = scipy.fft.rfftn(grid.transpose(1, 3, 4, 5, 2, 6, 0), axes=self._axes, norm="ortho")
        amplitudes = self._adjoint @ waves.reshape(samples, *self.squares.shape, -1)
        amplitudes[:, 0, : self.free, 0] = 0
        return amplitudes

    def backward(self, amplitudes: Complexes) -> Floats:
        structure, samples = self._structure, len(amplitudes)
        waves = (self._vectors @ amplitudes).reshape(samples, *structure.repeats, *structure.basis.shape, -1)
        sizes = [*(structure.repeats[axis - 1] for axis in self._axes[:-1]), self._beads]
        grid = scipy.fft.irfftn(waves, sizes, axes=self._axes, norm="ortho", overwrite_x=True)
        return grid.transpose(6, 0, 4, 1, 2, 3, 5).reshape(self._beads, samples, -1)

    def operator(self, diagonal: Floats) -> Floats:
        """The periodic operator (see `harmonic.phonons`) with this value on each phonon."""
        return phonons.to_cells(self._structure, (self._vectors * diagonal[:, None]) @ self._adjoint)

    def spectrum(self, ring: Ring) -> tuple[Floats, Floats]:
        """r and 1/λ (wave vectors, branches, ring modes); both are 0 for the free translations."""
        stiffness = self.squares[..., None] + ring.spring_eigenvalues()[: len(self.multiplicity)]
        stiffness[0, : self.free, 0] = np.inf
        return self.squares[..., None] / stiffness, 1 / stiffness

    def moments(self, y: Complexes, forces: Complexes, compliance: Floats) -> Floats:
        """Sums over all modes, over n: (3, 3, samples), with f = F + ω² y and `compliance` = 1/λ.

        Entry [i, p] weights by r^p the product ω² y·y (i = 0), y·f (i = 1) or f·f/λ (i = 2).
        """
        sums = np.empty((len(y), 9, len(self.multiplicity)))
        shape = (len(y), self.squares.size, -1)
        _sum_moments(sums, y.reshape(shape), forces.reshape(shape), self.squares.ravel(), compliance.reshape(shape[1:]))
        return (sums * self.multiplicity).sum(axis=2).T.reshape(3, 3, -1) / self._beads


@kernel
def _sum_moments(sums: Floats, y: Complexes, forces: Complexes, squares: Floats, compliance: Floats) -> None:
    sums[:] = 0.0
    for sample in range(len(y)):
        for mode in range(len(squares)):
            for k in range(y.shape[2]):
                real, imaginary = y[sample, mode, k].real, y[sample, mode, k].imag
                f_real = forces[sample, mode, k].real + squares[mode] * real
                f_imaginary = forces[sample, mode, k].imag + squares[mode] * imaginary
                r = squares[mode] * compliance[mode, k]
                products = (
                    squares[mode] * (real * real + imaginary * imaginary),
                    real * f_real + imaginary * f_imaginary,
                    compliance[mode, k] * (f_real * f_real + f_imaginary * f_imaginary),
                )
                for index in range(3):
                    sums[sample, 3 * index, k] += products[index]
                    sums[sample, 3 * index + 1, k] += r * products[index]
                    sums[sample, 3 * index + 2, k] += r * r * products[index]
