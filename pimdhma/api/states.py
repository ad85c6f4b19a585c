"""The temperatures and pressures that a user asks for."""

import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from pimdhma.common import units
from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError

# Text such as "0:1500:10" or "0,50 kbar"; one number; or several of either.
States = str | float | Iterable[str | float]

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_MOST = 100_000


def _values(pieces: list[str], dimension: units.Dimension, physical: bool) -> list[float]:
    """A number without a unit takes that of the next one that has one, or else the usual unit."""
    found, unit = list[float](), dimension.usual
    for piece in reversed(pieces):
        numbers: list[float] = []
        for text in reversed(piece.split(":")):
            if not (match := re.fullmatch(rf"\s*({_NUMBER})\s*(\D.*?)?\s*", text)):
                raise ValueError(
                    "must be a list such as 100,200,300, or a range such as 0:1500:10, whose last number is the step"
                )
            if match[2] and match[2].strip():
                if not physical:
                    raise ValueError("must be bare numbers, since the sweep has reduced units")
                unit = match[2]
            numbers.insert(0, float(match[1]) * (dimension.size(unit) if physical else 1))
        found = _expanded(numbers) + found
    return found


def _expanded(numbers: list[float]) -> list[float]:
    if not all(map(math.isfinite, numbers)):
        raise ValueError("has a number that is too large")
    if len(numbers) == 1:
        return numbers
    if len(numbers) != 3 or numbers[2] <= 0 or numbers[1] < numbers[0]:
        raise ValueError("has a range that is not FIRST:LAST:STEP, with LAST not below FIRST and a STEP above 0")
    first, last, step = numbers
    if (last - first) / step > _MOST:
        raise ValueError(f"has more than {_MOST} values; use a larger step")
    found = first + step * np.arange(math.floor((last - first) / step + 1e-9) + 1)
    return np.where(abs(found) < 1e-9 * step, 0.0, found).tolist()


def parse_states(name: str, given: Any, physical: bool) -> Floats | None:
    """In internal units and in the order given. `name` is "temperatures" or "pressures"."""
    if given is None:
        return None
    entries = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    dimension = units.TEMPERATURE if name == "temperatures" else units.PRESSURE
    try:
        found = [value for entry in entries for value in _values(str(entry).split(","), dimension, physical)]
        if not found:
            raise ValueError("is empty")
        if name == "temperatures" and min(found) < 0:
            raise ValueError("must not be below 0")
    except ValueError as error:
        shown = ",".join(map(str, entries))
        raise InputError(f"--{name} {shown[:60] + '...' * (len(shown) > 60)}: {error}") from None
    return np.array(found)
