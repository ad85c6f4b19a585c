"""Read a deck's text, with overrides, into one Deck or the points of a sweep."""

import errno
import functools
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pimdhma.common.errors import InputError
from pimdhma.deck import sweep
from pimdhma.deck.deck import Deck
from pimdhma.deck.template import read_template
from pimdhma.deck.text import flatten, parse
from pimdhma.deck.validate import validate


@dataclass(frozen=True)
class Sweep:
    points: list[sweep.Point]
    seed: int | None


def load_text(
    text: str,
    overrides: Mapping[str, Any] | None = None,
    folder: Path = Path(),
    archived: Mapping[str, bytes] | None = None,
) -> Deck | Sweep:
    """Files that the deck names come from `archived` if they are there, and else from `folder`."""
    raw, faults, unread = parse(text)
    changes = flatten(overrides or {})
    raw |= changes
    is_sweep = raw.get("sweep") == {} or any(name.startswith("sweep.") for name in raw)
    table = {name.removeprefix("sweep."): raw.pop(name) for name in list(raw) if name.startswith("sweep.")}
    if is_sweep:
        raw.pop("sweep", None)
    rows, replicas, sweep_faults = sweep.combinations(table)
    faults += sweep_faults
    for name in changes.keys() & (rows[0] if rows else {}):
        faults.append(f"{name} is swept, so that setting it would do nothing; set sweep.{name}=[...] instead")

    read_file = _file_reader(folder, dict(archived or {}))
    templates = functools.cache(functools.partial(read_template, folder, archived or {}))
    decks = []
    for row in rows:
        deck, found = validate(raw | row, read_file, templates, unread)
        decks.append((replace(deck, text=text, folder=folder), row))
        faults += found
    if faults:
        raise InputError(*dict.fromkeys(faults))
    if not is_sweep:
        return decks[0][0]
    points, faults = sweep.make_points(decks, replicas)
    if faults:
        raise InputError(*faults)
    return Sweep(points, points[0].deck["run.seed"])


def _file_reader(folder: Path, known: dict[str, bytes]) -> Callable[[str], bytes]:
    def read(name: str) -> bytes:
        if name not in known:
            path = folder / os.path.expanduser(name)
            if not path.is_file():
                raise OSError(errno.ENOENT, f"there is no file {path}")
            known[name] = path.read_bytes()
        return known[name]

    return read
