"""Other programs' side of the speed comparison.

Each peer is a module with `NAME`, `version()` (None if the peer is not installed) and a context manager
`start(case)`. That sets up, equilibrates and yields `timed(seconds)`, which runs for roughly that long and
returns the wall seconds of one ring-polymer step, all beads included.

The peers run in the calling process, are idle between calls, print nothing and write no files. Set the
processor affinity before `start`: OpenMM's worker threads inherit it when they are made.
"""

import itertools
import time
from collections.abc import Callable
from dataclasses import dataclass
from importlib import metadata

Timed = Callable[[float], float]


@dataclass(frozen=True)
class Case:
    """A Lennard-Jones fcc crystal in reduced units (epsilon = sigma = m = k_B = 1).

    The potential is truncated, not shifted, and has no tail correction.
    """

    cells: int = 4
    density: float = 1.0
    cutoff: float = 3.0
    temperature: float = 0.5
    hbar: float = 0.1
    beads: int = 64
    timestep: float = 0.01
    friction: float = 14.77

    @property
    def atoms(self) -> int:
        return 4 * self.cells**3

    @property
    def box(self) -> float:
        """The edge of the cubic box."""
        return (self.atoms / self.density) ** (1 / 3)

    def sites(self) -> list[tuple[float, float, float]]:
        """The lattice sites, a quarter of a cell off the faces so that vibrating atoms seldom cross one."""
        a = self.box / self.cells
        basis = [(0.25, 0.25, 0.25), (0.75, 0.75, 0.25), (0.75, 0.25, 0.75), (0.25, 0.75, 0.75)]
        return [
            (a * (i + x), a * (j + y), a * (k + z))
            for i, j, k in itertools.product(range(self.cells), repeat=3)
            for x, y, z in basis
        ]


def installed(distribution: str) -> str | None:
    """The version of a distribution, found without importing it, or None."""
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def warmed_up(advance: Callable[[int], None], steps: int) -> Timed:
    """Equilibrate for `steps` ring-polymer steps and return the timer of `advance`."""
    begin = time.perf_counter()
    advance(steps)
    cost = (time.perf_counter() - begin) / steps

    def timed(seconds: float) -> float:
        nonlocal cost
        # One long call, as in production, so that a peer pays its cost of starting a run only once.
        count = max(1, round(seconds / cost))
        begin = time.perf_counter()
        advance(count)
        cost = (time.perf_counter() - begin) / count
        return cost

    return timed
