"""What the sampler needs of a deck."""

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """In internal units. None leaves a choice to the run."""

    seed: int
    pressure: float | None  # None at a fixed cell
    beads: int | None
    angle: float | None
    steps: int | None  # moves in production; None if only a target ends it
    least_equilibration: int  # moves
    site_radius: float
    targets: Mapping[str, float]  # by quantity, in the units of results
