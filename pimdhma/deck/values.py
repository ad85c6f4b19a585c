"""The types of deck values. `clean` returns a value in its standard spelling, or raises ValueError."""

import difflib
import json
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pimdhma.common import units
from pimdhma.deck.catalog import ESTIMATORS, split_name

# Wide enough for any real deck, and narrow enough that no power of a value in a formula overflows.
LARGEST = 1e12
SMALLEST = 1e-12

_SWEEP_HINT = "to run each of several values, list them under [sweep]"


def show(value: Any) -> str:
    """A value much as the deck spells it."""
    text = str(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False, default=str)
    return text if len(text) <= 70 else text[:67] + "..."


def closest(word: str, choices: Iterable[str]) -> str | None:
    return next(iter(difflib.get_close_matches(word.lower(), list(choices), n=1, cutoff=0.6)), None)


def _standard_name(text: str) -> str:
    return re.sub(r"[\s_‐-―]+", "-", text.strip().lower())


def _number(value: Any) -> float:
    if isinstance(value, str):
        raise ValueError("must be a number, without quotes")
    if isinstance(value, list):
        raise ValueError(f"must be one number, not a list; {_SWEEP_HINT}")
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise ValueError("must be a number")
    if not abs(value) < 1e300:
        raise ValueError("must be a finite number")
    return value


class ValueType:
    label = ""

    def clean(self, value: Any, physical: bool) -> Any:
        raise NotImplementedError

    def internal(self, value: Any) -> Any:
        """A clean value as the program uses it."""
        return value


@dataclass(frozen=True)
class Count(ValueType):
    least: int = 1
    most: int = 10**15
    label = "whole number"

    def clean(self, value: Any, physical: bool) -> int:
        if _number(value) != int(value):
            raise ValueError("must be a whole number")
        if not self.least <= value <= self.most:
            raise ValueError(f"must be at least {self.least}" if value < self.least else f"must be at most {self.most}")
        return int(value)


@dataclass(frozen=True)
class Real(ValueType):
    """A bare number in a reduced deck. In a physical deck, one with a dimension is a string with its unit."""

    dimension: units.Dimension | None = None
    sign: str = "positive"  # or "non-negative", or "any"
    why_one: str = ""  # for whoever gives a list

    @property
    def label(self) -> str:  # type: ignore[override]
        return self.dimension.name if self.dimension else "number"

    def clean(self, value: Any, physical: bool) -> float | str:
        if isinstance(value, list):
            one = f'one value, such as "1.5 {self.dimension.usual}"' if self.dimension and physical else "one number"
            why = self.why_one or "the pressure is always hydrostatic" * (self.dimension is units.PRESSURE)
            raise ValueError("; ".join(filter(None, [f"must be {one}, and not a list", why, _SWEEP_HINT])))
        if self.dimension and isinstance(value, str) and not re.fullmatch(r"[-+.,\deE\s]*", value) and not physical:
            raise ValueError(
                "must be a bare number, since state.lambda_star makes this a deck in reduced units; "
                "drop the unit, or drop lambda_star and give every quantity its unit"
            )
        if self.dimension and physical and isinstance(value, str):
            number, value = self.dimension.parse(value), " ".join(value.split())
        else:
            number = value = float(_number(value)) + 0.0  # Adding zero turns -0.0 into 0.0.
            if self.dimension and physical and number != 0:
                raise ValueError(
                    f'needs its unit, as in "{number:g} {self.dimension.usual}", since this deck has physical units'
                )
        if (self.sign == "positive" and number <= 0) or (self.sign == "non-negative" and number < 0):
            raise ValueError("must be greater than 0" if self.sign == "positive" else "must be 0 or more")
        if number != 0 and not SMALLEST <= abs(number) <= LARGEST:
            raise ValueError(f"is out of range; its size must lie between {SMALLEST:g} and {LARGEST:g}")
        return value

    def internal(self, value: Any) -> float:
        return self.dimension.parse(value) if self.dimension and isinstance(value, str) else value

    def spell(self, number: float, physical: bool, digits: int) -> float | str:
        """The inverse of `internal`, rounded."""
        if self.dimension and physical:
            return self.dimension.format(number, digits)
        return float(f"{number:.{digits}g}")


class Duration(ValueType):
    """Wall time in seconds; with units, as in "15 s" or "1h 30min"; or as Slurm writes it, as in D-HH:MM:SS."""

    label = 'seconds, "15 min" or "HH:MM:SS"'
    _UNITS = {"ms": 1e-3, "s|secs?|seconds?": 1, "m|mins?|minutes?": 60, "h|hrs?|hours?": 3600, "d|days?": 86400}

    def clean(self, value: Any, physical: bool) -> float:
        return float(Real().clean(self._seconds(value.strip().lower()) if isinstance(value, str) else value, False))

    def _seconds(self, text: str) -> float:
        if clock := re.fullmatch(r"(?:(?:(\d{1,6})-)?(\d{1,6}):)?(\d{1,6}):(\d{1,2}(?:\.\d+)?)", text):
            return sum(float(part or 0) * size for part, size in zip(clock.groups(), (86400, 3600, 60, 1), strict=True))
        term = rf"((?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?)\s*({'|'.join(self._UNITS)})(?![a-z])\s*"
        if not re.fullmatch(f"(?:{term})+", text):
            raise ValueError(
                'must be a number of seconds, a time such as "15 s", "20 min" or "1.5 h", or else HH:MM:SS, '
                "D-HH:MM:SS or MM:SS"
            )
        return sum(
            float(number) * size
            for number, unit in re.findall(term, text)
            for names, size in self._UNITS.items()
            if re.fullmatch(names, unit)
        )


class Switch(ValueType):
    label = "true or false"

    def clean(self, value: Any, physical: bool) -> bool:
        if not isinstance(value, bool):
            raise ValueError("must be true or false, without quotes")
        return value


@dataclass(frozen=True)
class Text(ValueType):
    label: str = "text"

    def clean(self, value: Any, physical: bool) -> str:
        if not isinstance(value, str) or not value.strip() or "\0" in value:
            raise ValueError("must be text in quotes")
        return value.strip()


FILE = Text("file")


@dataclass(frozen=True)
class Choice(ValueType):
    choices: tuple[str, ...]

    @property
    def label(self) -> str:  # type: ignore[override]
        return ", ".join(f'`"{choice}"`' for choice in self.choices)

    def clean(self, value: Any, physical: bool) -> str:
        name = _standard_name(value) if isinstance(value, str) else ""
        if name not in self.choices:
            guess = closest(name, self.choices)
            hint = f'; did you mean "{guess}"?' if guess else ""
            raise ValueError(f"must be one of {', '.join(map(show, self.choices))}{hint}")
        return name


class Cells(ValueType):
    label = "whole number, three, or a 3×3 matrix"

    def clean(self, value: Any, physical: bool) -> list[int] | list[list[int]]:
        counts = value if isinstance(value, list) else [value] * 3
        is_matrix = any(isinstance(row, list) for row in counts)
        if len(counts) != 3 or (is_matrix and not all(isinstance(row, list) and len(row) == 3 for row in counts)):
            raise ValueError(
                "must be one whole number, a list of three, or three rows of three, as in [[1, 1, 0], ...]"
            )
        if not is_matrix:
            return [Count(1, 10**6).clean(count, physical) for count in counts]
        matrix = np.array([[Count(-1000, 1000).clean(entry, physical) for entry in row] for row in counts])
        if not matrix[0] @ np.cross(matrix[1], matrix[2]):
            raise ValueError("has a determinant of 0, so its edges lie in one plane")
        return (np.diag(matrix) if (matrix == np.diag(abs(np.diag(matrix)))).all() else matrix).tolist()


class Names(ValueType):
    label = "name, or list"

    def clean(self, value: Any, physical: bool) -> list[str]:
        names = value if isinstance(value, list) else [value]
        if not names or not all(isinstance(name, str) and re.fullmatch(r"\w+", name) for name in names):
            raise ValueError('must be a name such as "Ne", or a list of names')
        return names


class TableUnits(ValueType):
    label = "two units"

    def clean(self, value: Any, physical: bool) -> list[str]:
        if not physical:
            raise ValueError("does not apply to a deck in reduced units; remove it")
        if not (isinstance(value, list) and len(value) == 2 and all(isinstance(unit, str) for unit in value)):
            raise ValueError('must be the units of r and u, as in ["Å", "eV"]')
        self.internal(value)
        return value

    def internal(self, value: Any) -> list[float]:
        return [units.LENGTH.size(value[0]), units.ENERGY.size(value[1])]


class Estimators(ValueType):
    label = "list"

    def clean(self, value: Any, physical: bool) -> list[str]:
        given = value if isinstance(value, list) else [value]
        if not given or not all(isinstance(name, str) for name in given):
            raise ValueError('must be a list of estimators, such as ["cvir", "hmaq-nm"]')
        names, unknown = list(dict.fromkeys(map(_standard_name, given))), []
        for name in names:
            try:
                split_name(name)
            except KeyError:
                guess = closest(name, ESTIMATORS)
                unknown.append(show(name) + (f' (did you mean "{guess}"?)' if guess else ""))
        if unknown:
            raise ValueError(f"has no estimator {' or '.join(unknown)}; choose from {', '.join(ESTIMATORS)}, hmaq-sg-K")
        return names


class Anything(ValueType):
    label = "any"

    def clean(self, value: Any, physical: bool) -> Any:
        if isinstance(value, list):
            return [self.clean(entry, physical) for entry in value]
        if isinstance(value, dict):
            return {name: self.clean(entry, physical) for name, entry in value.items()}
        if not isinstance(value, str | int | float) or (isinstance(value, float) and not math.isfinite(value)):
            raise ValueError("must be text, a finite number, true, false, or a list or table of these")
        return value
