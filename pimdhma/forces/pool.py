"""Shares configurations out among the sources of forces."""

import time
from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pimdhma.arrays import Floats
from pimdhma.errors import RunError
from pimdhma.parallel.worker import Pending, wait
from pimdhma.stopping import Stop
from pimdhma.system.structure import Structure


class Source(Pending, Protocol):
    def send(self, positions: Floats) -> None:
        """(atoms, 3), in Å and in the user's order."""

    def receive(self) -> tuple[float, Floats, float]:
        """Energy, forces (atoms, 3) and virial (NaN if there is none), in eV and Å."""
        ...


class ForcePool:
    def __init__(self, sources: Sequence[Source], stop: Stop, timeout: float | None) -> None:
        self._sources, self._stop, self._timeout = sources, stop, timeout

    def evaluate(self, structure: Structure, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Energy, forces and virial of mass-weighted displacements (rows, coordinates)."""
        energy, forces, virial = np.empty(len(x)), np.empty(x.shape), np.empty(len(x))
        count, roots = len(self._sources), structure.root_masses
        busy: dict[Source, tuple[int, float]] = {}

        def start(row: int) -> None:
            # A fixed share for each source, so that one with a memory sees the same sequence in every run.
            if row < len(x):
                source = self._sources[row % count]
                source.send((structure.sites + (x[row] / roots).reshape(-1, 3))[structure.user_order])
                busy[source] = row, time.monotonic()

        for row in range(count):
            start(row)
        while busy:
            wait(list(busy))
            self._stop.check()
            for source, (row, since) in list(busy.items()):
                if source.ready():
                    energy[row], found, virial[row] = source.receive()
                    if np.shape(found) != (structure.atoms, 3):
                        raise RunError(f"the calculator gave forces for {len(found)} atoms, not {structure.atoms}")
                    if not (np.isfinite(energy[row]) and np.isfinite(found).all()):
                        raise RunError("the calculator returned NaN or infinity for the energy or the forces")
                    del busy[source]
                    start(row + count)
                    forces[row].reshape(-1, 3)[structure.user_order] = found
                elif self._timeout and time.monotonic() - since > self._timeout:
                    raise RunError(f"the calculator gave no answer within model.timeout = {self._timeout:g} s")
        return energy, forces / roots, virial
