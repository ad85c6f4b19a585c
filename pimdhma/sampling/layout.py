"""How a run stands, and the samples that its output must have room for."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum


class Status(IntEnum):
    RUNNING = 0
    COMPLETE = 1
    REACHED_TARGET = 2
    BLEW_UP = 3
    LEFT_SITE = 4


@dataclass(frozen=True)
class Track:
    """Columns of samples that are taken together."""

    every: int  # steps
    columns: Mapping[str, tuple[str, str]]  # each one's unit and meaning


@dataclass(frozen=True)
class Layout:
    """What the output must have room for. When it changes, the driver makes the file anew."""

    beads: int
    equilibration: int | None  # steps before production; None until the method has decided
    room: int  # production steps
    tracks: Mapping[str, Track]
