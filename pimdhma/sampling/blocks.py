"""Sums over consecutive blocks of production rounds, for what is too large to keep sample by sample.

The blocks are the first axis of an array. When all are full, neighbours merge, so their length doubles.
"""

import numpy as np

from pimdhma.common.arrays import Floats

_SHORTEST = 4  # rounds: a few times the correlation of a chain
_MOST_BLOCKS, _FEWEST_BLOCKS = 16, 6
_ROOM = 1_500_000  # numbers in all blocks, beyond which there are fewer of them


def empty(*shape: int) -> Floats:
    """For sums of this shape."""
    return np.zeros((_MOST_BLOCKS if _MOST_BLOCKS * np.prod(shape) <= _ROOM else _FEWEST_BLOCKS, *shape))


def length(blocks: Floats, rounds: int) -> int:
    """Of one block, after so many rounds."""
    found = _SHORTEST
    while rounds > found * len(blocks):
        found *= 2
    return found


def of_round(blocks: Floats, number: int) -> Floats:
    """The block that this round adds to, as a view. It must be asked for every round in turn, since it merges them."""
    size = length(blocks, number + 1)
    if size > length(blocks, number):
        half = len(blocks) // 2
        blocks[:half], blocks[half:] = blocks[::2] + blocks[1::2], 0
    return np.asarray(blocks[number // size])
