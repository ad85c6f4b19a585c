"""Products of small or sparse matrices with batches of arrays, at sizes where BLAS is mostly overhead."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats, Ints, aligned_empty
from pimdhma.compiled import simd
from pimdhma.compiled.jit import inlined, kernel
from pimdhma.compiled.simd import item, load, store

# A tile's rows times three vectors of columns are twelve sums, which fit the registers of any CPU.
_ROWS = 4
_WIDE, _NARROW = (0,) * simd.NATIVE_WIDTH, (0,) * (simd.NATIVE_WIDTH // 2)


class Tiles(NamedTuple):
    """A square matrix, as tiles of a few rows with the columns that any of them uses. A row may be repeated."""

    rows: Ints  # (tiles, `_ROWS`)
    lengths: Ints  # (tiles,): how many entries each has
    columns: Ints  # (entries,)
    weights: Floats  # (entries, `_ROWS`)

    @staticmethod
    def joined(parts: Sequence["Tiles"]) -> "Tiles":
        return Tiles(*(np.ascontiguousarray(np.concatenate(each)) for each in zip(*parts, strict=True)))


class Transposition(NamedTuple):
    """result[targets[j], i] = values[sources[i], j], with two permutations."""

    sources: Ints
    targets: Ints


class Pipeline:
    """Linear steps that each member of a batch goes through, in one call and while it is in the cache.

    A matrix of m rows takes a member's numbers as m rows, whatever their shape. There may be one transposition.
    """

    def __init__(self, *steps: Tiles | Transposition) -> None:
        matrices = [step for step in steps if isinstance(step, Tiles)]
        tiles, none = Tiles.joined(matrices), np.empty(0, np.int64)
        self._tiles = (tiles.rows, np.cumsum(np.append(0, tiles.lengths)), tiles.columns, tiles.weights)
        self._transposition = next((step for step in steps if isinstance(step, Transposition)), (none, none))
        # Each step's matrix size and its count of tiles; a transposition has neither.
        self._steps = np.array([(s.rows.max() + 1, len(s.rows)) if isinstance(s, Tiles) else (0, 0) for s in steps])
        self._scratch = aligned_empty(2, len(self._transposition[0]) * len(self._transposition[1]))
        assert self._scratch.size or len(steps) == 1

    def __call__(self, values: Floats) -> Floats:
        """From (batch, rows, columns) to the same, or with a transposition to (batch, columns, rows)."""
        (batch, rows, columns), transposes = values.shape, self._scratch.size > 0
        assert rows * columns == self._scratch.shape[1] if transposes else rows == self._steps[0, 0]
        result = aligned_empty(batch, columns, rows) if transposes else aligned_empty(batch, rows, columns)
        flat = np.ascontiguousarray(values).reshape(batch, -1)
        _run(self._steps, self._tiles, *self._transposition, self._scratch, flat, result.reshape(batch, -1))
        return result


def _tiled(count: int) -> Ints:
    """range(count) as (tiles, `_ROWS`), where the last number fills up the last tile."""
    return np.minimum(np.arange(-(-count // _ROWS) * _ROWS), count - 1).reshape(-1, _ROWS)


def block_tiles(parts: Sequence[Floats]) -> Tiles:
    """Of the matrix with all these blocks on its diagonal. Each part is (blocks, size, size)."""
    found, first = [], 0
    for part in parts:
        count, size = part.shape[:2]
        within, corners = _tiled(size), first + size * np.arange(count)[:, None, None]
        rows, columns = (corners + within).reshape(-1, _ROWS), corners + np.tile(np.arange(size), (len(within), 1))
        weights = part[:, within].swapaxes(2, 3).reshape(-1, _ROWS)
        found.append(Tiles(rows, np.full(len(rows), size), columns.ravel(), weights))
        first += count * size
    return Tiles.joined(found)


def sparse_tiles(matrix: Any) -> Tiles:
    """Of a SciPy CSR array. Rows that use the same columns share a tile."""
    matrix = matrix.sorted_indices()
    used, values = (np.split(each, matrix.indptr[1:-1]) for each in (matrix.indices.astype(np.int64), matrix.data))
    rows = np.array(sorted(range(len(used)), key=lambda row: used[row].tolist()))[_tiled(len(used))]
    columns = [np.unique(np.concatenate([used[row] for row in tile])) for tile in rows]
    weights = [np.zeros((len(each), _ROWS)) for each in columns]
    for tile, shared, block in zip(rows, columns, weights, strict=True):
        for place, row in enumerate(tile):
            block[np.searchsorted(shared, used[row]), place] = values[row]
    return Tiles(rows, np.array([len(each) for each in columns]), np.concatenate(columns), np.concatenate(weights))


@inlined
def _added(sums: Any, weight: float, vectors: Any) -> Any:
    return sums[0] + weight * vectors[0], sums[1] + weight * vectors[1], sums[2] + weight * vectors[2]


@inlined
def _load3(values: Floats, row_start: int, places: Any, lanes: Any) -> Any:
    first, second, third = row_start + places[0], row_start + places[1], row_start + places[2]
    return load(values, first, lanes), load(values, second, lanes), load(values, third, lanes)


@inlined
def _store3(result: Floats, row_start: int, places: Any, sums: Any) -> None:
    store(result, row_start + places[0], sums[0])
    store(result, row_start + places[1], sums[1])
    store(result, row_start + places[2], sums[2])


@inlined
def _multiply_on(lanes: Any, length: int, tiles: Any, span: Any, values: Floats, result: Floats) -> None:
    """With the `span` of tiles that make one matrix, and rows of this `length`."""
    (rows, starts, columns, weights), width, zero = tiles, len(lanes), simd.zeros(lanes)
    last = length - width  # The last vectors overlap those before them.
    for first in range(0, length, 3 * width):
        places = (min(first, last), min(first + width, last), min(first + 2 * width, last))
        for tile in range(span[0], span[1]):
            sums_0 = sums_1 = sums_2 = sums_3 = (zero, zero, zero)
            for entry in range(item(starts, tile), item(starts, tile + 1)):
                vectors = _load3(values, item(columns, entry) * length, places, lanes)
                sums_0 = _added(sums_0, item(weights, _ROWS * entry), vectors)
                sums_1 = _added(sums_1, item(weights, _ROWS * entry + 1), vectors)
                sums_2 = _added(sums_2, item(weights, _ROWS * entry + 2), vectors)
                sums_3 = _added(sums_3, item(weights, _ROWS * entry + 3), vectors)
            _store3(result, item(rows, _ROWS * tile) * length, places, sums_0)
            _store3(result, item(rows, _ROWS * tile + 1) * length, places, sums_1)
            _store3(result, item(rows, _ROWS * tile + 2) * length, places, sums_2)
            _store3(result, item(rows, _ROWS * tile + 3) * length, places, sums_3)


@inlined
def _multiply(length: int, tiles: Any, span: Any, values: Floats, result: Floats) -> None:
    if length >= len(_WIDE):
        _multiply_on(_WIDE, length, tiles, span, values, result)
    elif length >= len(_NARROW):
        _multiply_on(_NARROW, length, tiles, span, values, result)
    elif length > 1:
        _multiply_on((0,), length, tiles, span, values, result)
    else:  # With a constant length, the compiler drops the columns that overlap.
        _multiply_on((0,), 1, tiles, span, values, result)


@inlined
def _transpose_on(lanes: Any, values: Floats, sources: Ints, result: Floats, targets: Ints) -> None:
    rows, columns, width = len(sources), len(targets), len(lanes)
    for row in range(0, rows, width):
        for column in range(0, columns, width):
            corner = (min(row, rows - width), min(column, columns - width))
            simd.transpose_tile(values, sources, result, targets, corner, lanes)


@kernel
def _run(
    steps: Ints, tiles: Any, sources: Ints, targets: Ints, scratch: Floats, values: Floats, results: Floats
) -> None:
    for member in range(len(values)):
        source, first_tile = values[member], 0
        for step in range(len(steps)):
            size, tile_count = steps[step, 0], steps[step, 1]
            target = results[member] if step == len(steps) - 1 else scratch[step % 2]
            if size:
                _multiply(len(source) // size, tiles, (first_tile, first_tile + tile_count), source, target)
            elif min(len(sources), len(targets)) >= len(_WIDE):
                _transpose_on(_WIDE, source, sources, target, targets)
            else:
                _transpose_on((0,), source, sources, target, targets)
            source, first_tile = target, first_tile + tile_count
