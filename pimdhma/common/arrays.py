"""Array type names, the root mean square, and allocation on cache-line boundaries."""

import ctypes
import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]


def rms(values: Floats) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _aligned(raw: Floats, shape: tuple[int, ...]) -> Floats:
    """Starts on a 64-byte boundary, so that no vector load straddles two cache lines."""
    return np.ndarray(shape, float, raw, -ctypes.addressof(ctypes.c_char.from_buffer(raw.data)) % 64)


def aligned_zeros(*shape: int) -> Floats:
    return _aligned(np.zeros(math.prod(shape) + 8), shape)


def aligned_empty(*shape: int) -> Floats:
    return _aligned(np.empty(math.prod(shape) + 8), shape)


def keep_freed_memory() -> None:
    """After one block this large, glibc keeps the smaller ones that are freed, which saves their page faults."""
    np.empty(4_000_000)
