"""The x axis of a sweep's figure, and the curves that the other swept keys make."""

from collections.abc import Sequence
from typing import Any

from pimdhma.analysis.points import Point
from pimdhma.common.errors import InputError
from pimdhma.deck.keys import key_named
from pimdhma.deck.values import Real

_COUNTS = {"model.cells": "atoms", "model.atoms": "atoms", "state.beads": "beads"}
_SYMBOLS = {
    "state.temperature": "$T$",
    "state.lambda_star": r"$\Lambda^*$",
    "state.pressure": "$P$",
    "state.beads": "$n$",
    "model.cells": "$N$",
    "model.atoms": "$N$",
    "model.mass": "$m$",
    "model.k3": "$k_3$",
    "model.k4": "$k_4$",
    "run.timestep": r"$\Delta t$",
}


def _values(points: Sequence[Point], name: str) -> tuple[list[Any], str]:
    """A key's value at each point, as numbers if it can be, and their unit."""
    kind = key_named(name).type
    values: list[Any] = [
        point.result[_COUNTS[name]] if name in _COUNTS else point.settings.get(name) for point in points
    ]
    if not all(isinstance(value, int | float) and not isinstance(value, bool) for value in values):
        return [str(point.result["parameters"].get(name)).replace("$", "") for point in points], ""
    if points[0].runs[0].deck.physical and isinstance(kind, Real) and kind.dimension:
        return [value / kind.dimension.size(kind.dimension.usual) for value in values], kind.dimension.usual
    return values, ""


def _setting_label(name: str, value: Any, unit: str) -> str:
    return f"{_SYMBOLS.get(name, name)} = {value if isinstance(value, str) else format(value, 'g')} {unit}".strip()


def _curves(columns: dict[str, tuple[list[Any], str]], against: str) -> dict[str, list[int]]:
    """The indices of the points on each curve, in order, by the curve's title."""
    x = columns[against][0]
    # A key that only follows the abscissa, as k4 follows k3, does not split the curves.
    splitting = {name: each for name, each in columns.items() if len(set(zip(x, each[0], strict=True))) > len(set(x))}
    curves: dict[str, list[int]] = {}
    for index in sorted(range(len(x)), key=x.__getitem__):
        parts = [_setting_label(name, values[index], unit) for name, (values, unit) in splitting.items()]
        curves.setdefault(", ".join(parts), []).append(index)
    return curves


def abscissa(points: Sequence[Point], against: str | None) -> tuple[str, list[Any], str, dict[str, list[int]]]:
    """The key, its value at each point, its label, and the indices of each curve's points by the curve's title."""
    names = dict.fromkeys(name for point in points for name in point.result["parameters"])
    columns = {name: found for name in names if len(set((found := _values(points, name))[0])) > 1}
    if not columns or (against and against not in columns):
        raise InputError(f"--against must name a key in which the points differ: {', '.join(columns) or 'none'}")
    against = against or max(columns, key=lambda name: (len(set(columns[name][0])), name == "state.temperature"))
    x, unit = columns[against]
    return against, x, _SYMBOLS.get(against, against) + f" ({unit})" * bool(unit), _curves(columns, against)
