"""True force calls in batches, for a run that chooses each one and keeps every answer."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pimdhma.common.arrays import Floats


class Call(NamedTuple):
    number: int  # from 1, and unique in the deck
    supercell: Floats  # (3, 3): an edge in each row, in Å
    positions: Floats  # (atoms, 3), in the user's order


class Answer(NamedTuple):
    energy: float  # eV; NaN for a call that was given up
    forces: Floats  # (atoms, 3), in eV/Å
    virial: Floats  # (3, 3): ∂U/∂strain, in eV; NaN without a stress
    facts: Mapping[str, Any] = {}  # plain data, such as a job's settings; "failed" says why a call was given up
