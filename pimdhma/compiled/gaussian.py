"""Gaussian random numbers, addressed by a counter.

Word number c of a stream is SplitMix64 (Steele, Lea and Flood, OOPSLA 2014) at position c, and the
Box-Muller transform turns 16 words into 16 normal numbers. A number depends on the key and its
position alone, so the generator has no state to save, and threads cannot change what is drawn.
"""

import math
from typing import Any

import numpy as np

from pimdhma.common.arrays import Floats, aligned_empty
from pimdhma.compiled import simd
from pimdhma.compiled.jit import inlined, kernel
from pimdhma.compiled.simd import reinterpret
from pimdhma.compiled.vector_math import ONE_BITS, log, sin_cos

GROUP = 16
_LANES = (0,) * (GROUP // 2)
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_MIX_1 = np.uint64(0xBF58476D1CE4E5B9)
_MIX_2 = np.uint64(0x94D049BB133111EB)


def stream_key(seed: int) -> np.uint64:
    """The key of a seed's stream. Nearby seeds get unrelated keys."""
    return np.random.SeedSequence(seed).generate_state(1, np.uint64)[0]


@inlined
def _mix(state: Any) -> Any:
    state = (state ^ (state >> 30)) * _MIX_1
    state = (state ^ (state >> 27)) * _MIX_2
    return state ^ (state >> 31)


@inlined
def fill_gaussians(out: Floats, start: int, stop: int, key: np.uint64, position: int) -> None:
    """Set out[c] to number `position + c` of the stream, for the whole groups that cover [start, stop)."""
    first = start - start % GROUP
    state = (simd.lane_numbers(_LANES) + (position + first)) * _GOLDEN + key
    half_group = np.uint64(GROUP // 2) * _GOLDEN
    # Two short loops, not one long one: the CPU then overlaps several groups' chains of latencies.
    for c in range(first, stop, GROUP):
        uniform = 2.0 - reinterpret((_mix(state) >> 12) | ONE_BITS)  # in (0, 1]
        simd.store(out, c, -2.0 * log(uniform))
        simd.store(out, c + GROUP // 2, reinterpret(_mix(state + half_group)))
        state = state + (half_group + half_group)
    for c in range(first, stop, GROUP):
        radius = simd.sqrt(simd.load(out, c, _LANES))
        word = reinterpret(simd.load(out, c + GROUP // 2, _LANES))
        # Doubling an angle within ±π/4 covers half of the circle; the word's lowest bit picks the half.
        sine, cosine = sin_cos((reinterpret((word >> 12) | ONE_BITS) - 1.5) * (math.pi / 2))
        across = radius * (cosine * cosine - sine * sine)
        simd.store(out, c, reinterpret(reinterpret(across) ^ (word << 63)))
        simd.store(out, c + GROUP // 2, (radius + radius) * sine * cosine)


@kernel
def _fill(out: Floats, key: np.uint64) -> None:
    fill_gaussians(out, 0, len(out), key, 0)


def normals(random: np.random.Generator, shape: tuple[int, ...]) -> Floats:
    """The start of a stream whose key `random` draws."""
    size = math.prod(shape)
    out = aligned_empty(-(-size // GROUP) * GROUP)
    _fill(out, np.uint64(random.bit_generator.random_raw()))
    return out[:size].reshape(shape)
