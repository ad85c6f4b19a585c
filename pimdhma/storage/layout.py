"""What the writer and the reader agree on. docs/output.md describes the file."""

import zlib
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats, Ints
from pimdhma.sampling.layout import Status

FORMAT = "pimdhma"
FORMAT_VERSION = 3
NO_STRESS = "no-stress"  # the code of the stored warning that voids the samples of the pressure
SLOTS = ("checkpoint/0", "checkpoint/1")
# The stored name of each field of `Statics`. `sampling.schema` has those of a checkpoint.
STATICS = {
    "energy": "energy",
    "forces": "forces",
    "self_constants": "self_constants",
    "hessian": "hessian",
    "has_virial": "has_virial",
    "virial": "virial",
}


class Header(NamedTuple):
    """A checkpoint's summary. On disk, the CRC-32 of these words follows them."""

    sequence: int  # the higher is the newer
    step: int  # steps done, equilibration included
    status: int
    milliseconds: int  # spent stepping and sampling, over all starts
    state_checksum: int

    def to_words(self) -> Ints:
        words = np.array(self, "<i8")
        return np.append(words, zlib.crc32(words.data)).astype("<i8")

    @classmethod
    def from_words(cls, words: Ints) -> "Header | None":
        header = cls(*map(int, words[:-1]))
        return header if header.sequence > 0 and header.to_words()[-1] == words[-1] else None

    @property
    def finished(self) -> bool:
        return self.status in (Status.COMPLETE, Status.REACHED_TARGET)


def state_checksum(state: Mapping[str, Floats]) -> int:
    checksum = 0
    for name in sorted(state):
        checksum = zlib.crc32(np.ascontiguousarray(state[name]).reshape(-1).data, checksum)
    return checksum
