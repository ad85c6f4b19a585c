"""What one calculation gives, the reasons to refuse it, and the helpers that the readers share.

ASE's readers are not used: they return unconverged, truncated and relaxed runs in silence, and no settings.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError

# Fortran runs numbers together where a minus sign fills the gap.
_REAL = re.compile(r"[-+]?\d*\.\d+(?:[eE][-+]?\d+)?")


@dataclass(frozen=True, eq=False)
class Result:
    elements: Sequence[str]  # (atoms,), in the file's order
    cell: Floats  # (3, 3), one edge in each row, in Å
    positions: Floats  # (atoms, 3), in Å
    energy: float  # the one whose slope the forces are, in eV: with smearing, the electronic free energy
    forces: Floats  # (atoms, 3), in eV/Å
    stress: Floats | None  # (3, 3), in eV/Å³, positive in tension
    settings: Mapping[str, str] = field(default_factory=dict)  # those that must not differ among the jobs of a run
    moments: Mapping[str, float] = field(default_factory=dict)  # the cell's "total" and "absolute" ones, in μ_B


class Unusable(InputError):
    """The message says why, in words that follow the file's name."""


class Unfinished(Unusable):
    """Its job may still be writing it."""

    def __init__(self, evidence: str) -> None:
        super().__init__(f"is truncated ({evidence}): the job is still running, or was cut short")


def unconverged(evidence: str) -> Unusable:
    return Unusable(f"is unconverged ({evidence}); allow more electronic steps, or change the mixing")


def relaxed(evidence: str) -> Unusable:
    return Unusable(
        f"comes from a relaxation or from dynamics ({evidence}); ask for one calculation, with the atoms fixed"
    )


def last(pattern: str, text: str) -> str | None:
    """What the one group of `pattern` holds at its last match, with single spaces."""
    found = re.findall(pattern, text, re.MULTILINE)
    return " ".join(found[-1].split()) if found else None


def stated(patterns: Mapping[str, str], text: str) -> dict[str, str]:
    """`last` of each pattern that matches."""
    return {name: value for name, pattern in patterns.items() if (value := last(pattern, text))}


def reals(lines: Sequence[str], columns: int, what: str) -> Floats:
    """(lines, columns): the numbers that have a decimal point."""
    rows = [_REAL.findall(line) for line in lines]
    if not rows or any(len(row) != columns for row in rows):
        raise Unusable(f"has no readable {what}")
    return np.array(rows, float)


def table(text: str, heading: str, rows: int, columns: int, what: str, skip: int = 0) -> Floats:
    """(rows, columns): from the lines below the last `heading`, after `skip` of them. Blank lines do not count."""
    _, found, rest = text.rpartition(heading)
    lines = [line for line in rest.split("\n")[1:] if line.strip()][skip : skip + rows]
    return reals(lines if found and len(lines) == rows else [], columns, what)


def from_voigt(six: Floats) -> Floats:
    """xx, yy, zz, yz, xz, xy → (3, 3)"""
    return six[[[0, 5, 4], [5, 1, 3], [4, 3, 2]],]
