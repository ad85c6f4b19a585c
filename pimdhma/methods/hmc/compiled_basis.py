"""The phonon basis with compiled transforms. Beside a built-in crystal's forces, NumPy's would be most of a move."""

import functools

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.compiled.products import Pipeline, Tiles, Transposition, block_tiles, sparse_tiles
from pimdhma.harmonic.basis import Basis, Blocks, Product
from pimdhma.harmonic.waves import MOST_DENSE_BEADS, cell_waves, hartley_matrix
from pimdhma.system.structure import Structure

_MOST_TERMS = 20  # for each row of a factor: up to here, one pass over memory costs more than the arithmetic


@functools.lru_cache(maxsize=4)
def _cell_tiles(repeats: tuple[int, int, int]) -> tuple[list[Tiles], list[Tiles]]:
    """The steps from cells to waves, and the steps back."""
    first, *others = cell_waves(repeats).factors()
    steps = [first]
    for factor in others:
        merged = factor @ steps[-1]
        merged.data[abs(merged.data) < 1e-9] = 0
        merged.eliminate_zeros()
        steps[-1:] = [merged] if merged.nnz <= _MOST_TERMS * merged.shape[0] else [steps[-1], factor]
    return [sparse_tiles(step) for step in steps], [sparse_tiles(step.T.tocsr()) for step in reversed(steps)]


class CompiledBasis(Basis):
    def __init__(self, structure: Structure, hessian: Floats) -> None:
        super().__init__(structure, hessian)
        self._pipelines: dict[int, tuple[Pipeline, Pipeline]] = {}

    def product(self, blocks: Blocks) -> Product:
        return Pipeline(block_tiles(blocks))

    def _transforms(self, beads: int) -> tuple[Product, Product]:
        """Forward and backward."""
        if beads > MOST_DENSE_BEADS:
            return super().forward, super().backward
        if beads not in self._pipelines:
            structure, ring, in_order = self._structure, block_tiles([hartley_matrix(beads)[None]]), np.arange(beads)
            # Waves have the cell as their slowest index, and coordinates have the basis atom.
            places = np.arange(structure.coordinates).reshape(structure.cells, -1, 3).swapaxes(0, 1).ravel()
            to_waves, to_cells = _cell_tiles(structure.repeats)
            self._pipelines[beads] = (
                Pipeline(ring, Transposition(in_order, places), *to_waves, block_tiles(self._inverse)),
                Pipeline(block_tiles(self._vectors), *to_cells, Transposition(places, in_order), ring),
            )
        return self._pipelines[beads]

    def forward(self, x: Floats) -> Floats:
        return self._transforms(x.shape[1])[0](x)

    def backward(self, amplitudes: Floats) -> Floats:
        return self._transforms(amplitudes.shape[2])[1](amplitudes)
