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

    @property
    def identity(self) -> str:
        """What tells this point from the others, whatever their number, order or spelling."""
        return json.dumps([sorted((name, self.deck.meaning(name)) for name in self.deck.point), self.replica])

    @property
    def file_name(self) -> str:
        swept = sorted(self.deck.point.items())
        parts = [f"{name.partition('.')[2]}={_label(value)}" for name, value in swept]
        name = "_".join(parts)
        safe = re.sub(r"[^\w.=+-]", "", unicodedata.normalize("NFKD", name), flags=re.ASCII)
        if len(safe) > _LONGEST_NAME or "/" in name:
            safe = f"{safe[:_LONGEST_NAME]}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
        return f"{safe}_replica={self.replica}.h5".lstrip("_")

    def seeded(self, sweep_seed: int) -> Deck:
        seed = self.deck["run.seed"] if "run.seed" in self.deck.point else sweep_seed
        digest = hashlib.sha256(f"{seed} {self.identity}".encode()).digest()
        return self.deck.updated({"run.seed": int.from_bytes(digest[:8], "big") >> 1})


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
        return [], replicas, [*faults, f"sweep: more than {MOST_POINTS} points; split it"]
    points = [{name: value for part in parts for name, value in part.items()} for parts in itertools.product(*axes)]
    return points, replicas, faults


def make_points(decks: list[tuple[Deck, dict[str, Any]]], replicas: int) -> tuple[list[Point], list[str]]:
    """From each validated deck and its swept values."""
    marked = [replace(deck, point={name: deck.values.get(name, "auto") for name in swept}) for deck, swept in decks]
    points = [Point(deck, replica) for deck in marked for replica in range(1, replicas + 1)]
    seen: set[str] = set()
    for point in points:
        if point.identity in seen or point.file_name.lower() in seen:
            return points, [f"sweep: the point {show(point.deck.point)} is listed twice; remove one"]
        seen |= {point.identity, point.file_name.lower()}
    return points, []
