"""The [sweep] table: from one deck to its points, each with a name and a seed of its own."""

import hashlib
import itertools
import json
import math
import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from pimdhma.deck.deck import Deck
from pimdhma.deck.values import Count, show

MOST_POINTS = 100_000
_LONGEST_NAME = 150


@dataclass(frozen=True)
class Point:
    deck: Deck
    replica: int  # from 1
    stem: str  # of its file's name, which its replicas share

    @property
    def identity(self) -> str:
        """What tells this point from the others, whatever their number, order or spelling."""
        return json.dumps([_meanings(self.deck), self.replica])

    @property
    def file_name(self) -> str:
        return f"{self.stem}_replica={self.replica}.h5".lstrip("_")

    def seeded(self, sweep_seed: int) -> Deck:
        seed = self.deck["run.seed"] if "run.seed" in self.deck.point else sweep_seed
        digest = hashlib.sha256(f"{seed} {self.identity}".encode()).digest()
        return self.deck.updated({"run.seed": int.from_bytes(digest[:8], "big") >> 1})


def model_of(deck: Deck) -> str:
    """Equal for the points of one sweep that have the same system, and ask the same of its forces."""
    swept = {name: value for name, value in deck.point.items() if name.startswith(("model.", "estimators."))}
    return json.dumps([swept, deck.method, deck.wants_expansion])


def _meanings(deck: Deck) -> list[tuple[str, Any]]:
    return sorted((name, deck.meaning(name)) for name in deck.point)


def _spelling(deck: Deck) -> str:
    return "_".join(f"{name.partition('.')[2]}={_label(value)}" for name, value in sorted(deck.point.items()))


def _hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:8]


def _stems(decks: list[Deck]) -> list[str]:
    """In ASCII, and distinct even where the file system ignores case.

    Of values that would get one name, such as two that differ in a Greek letter, the first keeps it, and the rest gain
    a hash. So a value that is added at the end of a list renames no file.
    """
    stems, taken = [], set()
    for deck in decks:
        name = _spelling(deck)
        stem = re.sub(r"[^\w.=+-]", "", unicodedata.normalize("NFKD", name), flags=re.ASCII)
        if len(stem) > _LONGEST_NAME or "/" in name:
            stem = f"{stem[:_LONGEST_NAME]}-{_hash(name)}"
        if stem.lower() in taken:
            stem += "-" + _hash(json.dumps(deck.point, sort_keys=True))
        taken.add(stem.lower())
        stems.append(stem)
    return stems


def _label(value: Any) -> str:
    if isinstance(value, list):
        return ("x" if all(isinstance(entry, int) for entry in value) else "+").join(map(_label, value))
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def combinations(table: Mapping[str, Any]) -> tuple[list[dict[str, Any]], int, list[str]]:
    """Every combination of the swept values, the number of replicas, and the faults."""
    axes, faults, replicas = [], [], 1
    seen: set[str] = set()
    for heading, entries in table.items():
        names = [name.strip() for name in heading.split(",")]
        if heading == "replicas":
            try:
                replicas = Count(1, MOST_POINTS).clean(entries, False)
            except ValueError as error:
                faults.append(f"sweep.replicas = {show(entries)}: {error}")
        elif not isinstance(entries, list) or not entries:
            hint = "; did you mean replicas?" if "." not in heading else ", as in [0.1, 0.2]"
            faults.append(f"sweep: {heading} = {show(entries)}: must be a list of values{hint}")
        elif len(seen.union(names)) < len(seen) + len(names):
            faults.append(f"sweep: {heading}: a key may be swept only once")
        else:
            seen.update(names)
            rows = [row if len(names) > 1 and isinstance(row, list) else [row] * len(names) for row in entries]
            if any(len(row) != len(names) for row in rows):
                faults.append(f"sweep: {heading}: each entry must be one value for all keys, or a list of {len(names)}")
            else:
                axes.append([dict(zip(names, row, strict=True)) for row in rows])
    if replicas * math.prod(map(len, axes)) > MOST_POINTS:
        return (
            [],
            replicas,
            [*faults, f"sweep: there are more than {MOST_POINTS} points; split the sweep into several decks"],
        )
    points = [{name: value for part in parts for name, value in part.items()} for parts in itertools.product(*axes)]
    return points, replicas, faults


def make_points(decks: list[tuple[Deck, dict[str, Any]]], replicas: int) -> tuple[list[Point], list[str]]:
    """From each validated deck and its swept values."""
    marked = [replace(deck, point={name: deck.values.get(name, "auto") for name in swept}) for deck, swept in decks]
    seen: set[str] = set()
    for deck in marked:
        if (meanings := json.dumps(_meanings(deck))) in seen:
            return [], [f"sweep: the point {show(deck.point)} is listed twice; remove one"]
        seen.add(meanings)
    named = zip(marked, _stems(marked), strict=True)
    return [Point(deck, replica, stem) for deck, stem in named for replica in range(1, replicas + 1)], []
