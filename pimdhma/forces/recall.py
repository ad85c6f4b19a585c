"""Answers that an earlier process got, so that work which is done again makes no call twice."""

import hashlib
from collections import deque
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.forces.source import Answers

_FRESH_REQUESTS = 2  # the sites and a rattle, with which every start begins


def _keys(supercell: Floats, positions: Floats) -> list[bytes]:
    return [hashlib.sha256(supercell.tobytes() + row.tobytes()).digest() for row in positions]


class Answered(NamedTuple):
    supercell: Floats
    positions: Floats  # (rows, atoms, 3)
    answers: Answers

    def record(self) -> dict[str, np.ndarray]:
        keys = np.frombuffer(b"".join(_keys(self.supercell, self.positions)), np.uint8).reshape(len(self.positions), -1)
        return dict(zip(("keys", "energies", "forces", "virials"), (keys, *self.answers), strict=True))


class Recall:
    """The first requests are always sent. If their answers have changed, so have the forces, and all is forgotten."""

    def __init__(self) -> None:
        self._known: dict[bytes, deque[tuple[float, Floats, Floats]]] = {}
        self._requests = 0
        self.is_stale = False

    def learn(self, records: Iterable[Mapping[str, np.ndarray]]) -> None:
        """Each is an `Answered.record`."""
        for record in records:
            for key, *answer in zip(*(record[name] for name in ("keys", "energies", "forces", "virials")), strict=True):
                self._known.setdefault(key.tobytes(), deque()).append(tuple(answer))

    def take(self, supercell: Floats, positions: Floats) -> dict[int, tuple[float, Floats, Floats]]:
        """The known answers, by row. Each serves once, since a check may repeat a call on purpose."""
        self._requests += 1
        if not self._known or self.is_stale or self._requests <= _FRESH_REQUESTS:
            return {}
        keys = enumerate(_keys(supercell, positions))
        return {row: self._known[key].popleft() for row, key in keys if self._known.get(key)}

    def is_news(self, new: Answered) -> bool:
        """False for one of the first requests, if its answer was known."""
        if not self._known or self._requests > _FRESH_REQUESTS:
            return True
        earlier = [self._known[key].popleft() for key in _keys(new.supercell, new.positions) if self._known.get(key)]
        atoms = new.positions.shape[1]
        margins = (1e-5 * atoms, 1e-4, 1e-4 * atoms)  # in eV and Å: enough for single precision
        for row, before in enumerate(earlier):
            for was, now, margin in zip(before, new.answers, margins, strict=True):
                self.is_stale |= not np.allclose(np.asarray(was), now[row], 1e-6, margin, equal_nan=True)
        return self.is_stale or not earlier
