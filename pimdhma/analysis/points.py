"""Runs grouped into state points, and each point's result as the plain data that `--json` prints."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from pimdhma.analysis.result import Result, point_result
from pimdhma.analysis.run import Run
from pimdhma.common.errors import InputError
from pimdhma.deck.key import Role
from pimdhma.deck.keys import key_named


@dataclass(frozen=True, eq=False)
class Point:
    runs: Sequence[Run]
    settings: dict[str, Any]  # what its replicas share, by deck key
    result: Result


def _state(run: Run) -> dict[str, Any]:
    """A key that spells out an implicit default says nothing."""
    keys = {name: key_named(name) for name in run.deck.names([Role.STATE, Role.TERM])}
    return {
        name: run.deck.meaning(name)
        for name, key in keys.items()
        if not (key.implicit and run.deck[name] == key.default)
    }


def identity(settings: dict[str, Any]) -> str:
    return json.dumps(settings, sort_keys=True)


def _settings(run: Run) -> dict[str, Any]:
    """The state, and whatever else a sweep varied on purpose. Seeds only make replicas."""
    return _state(run) | {name: run.deck.meaning(name) for name in run.deck.point if name != "run.seed"}


def _order(point: Point) -> list[Any]:
    # Temperature first; text and numbers never meet in one comparison.
    names = sorted(point.settings, key=lambda name: (name != "state.temperature", name))
    values = [point.settings[name] for name in names]
    numeric = [value if isinstance(value, list) else [value] for value in values]
    return [
        [(0, entry, "") if isinstance(entry, int | float) else (1, 0, str(entry)) for entry in value]
        for value in numeric
    ]


def pool(runs: Sequence[Run], continuum: bool = False) -> list[Point]:
    """With `continuum`, E and C_V have the harmonic reference's bead error taken off."""
    groups: dict[str, list[Run]] = {}
    trajectories: dict[str, Run] = {}
    for run in runs:
        twin = trajectories.setdefault(identity(_state(run) | {"seed": run.deck["run.seed"]}), run)
        if twin is not run:
            raise InputError(
                f"{twin.path} and {run.path} hold the same trajectory (one state, and seed {run.deck['run.seed']}), "
                "which must not be counted twice; leave one out, or give each its own run.seed"
            )
        groups.setdefault(identity(_settings(run)), []).append(run)
    points = sorted(
        (Point(group, _settings(group[0]), point_result(group, continuum)) for group in groups.values()), key=_order
    )
    for name in varying(points):
        for point in points:
            point.result["parameters"][name] = _spelling(point, name)
    return points


def _spelling(point: Point, name: str) -> Any:
    """As the deck has it, or else what stood in for it."""
    key = key_named(name)
    return point.runs[0].deck.values.get(
        name, point.result["beads"] if name == "state.beads" else key.default if key.implicit else None
    )


def varying(points: Sequence[Point]) -> list[str]:
    """The keys that tell the points apart: those that were swept, if they are enough."""
    names = list(dict.fromkeys(name for point in points for name in point.settings))
    differing = [name for name in names if len({identity({name: point.settings.get(name)}) for point in points}) > 1]
    swept = [name for name in differing if all(name in point.runs[0].deck.point for point in points)]
    told_apart = {identity({name: point.settings[name] for name in swept}) for point in points}
    return swept if len(told_apart) == len(points) else differing
