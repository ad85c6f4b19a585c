"""The rows of `table` and `compare` as text and CSV."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from pimdhma.analysis.result import Result
from pimdhma.deck.catalog import ELASTIC, in_order
from pimdhma.report.cells import SIZE_NOTE, aligned, heading, label, per, text, wrapped_lines
from pimdhma.report.tables import csv_of

_ORDER = ["volume", "lattice_constant", "lattice_angle", "thermal_expansion", "axial_expansion", "pressure"]
_ORDER += ["bulk_modulus", "heat_capacity_p", "heat_capacity", "entropy", "enthalpy", "gibbs_energy", "energy"]
_ORDER += ["free_energy", "gruneisen", *ELASTIC]
_OF_ONE_ROW = ("outside-range", "cold-supercell")
ERRORS = "The number in brackets is one standard error, in units of the last digit."


def concise(value: Mapping[str, float] | None) -> str:
    """As in 1.2345(67) or 1.23(45)e-06."""
    if not value:
        return "-"
    mean, error = value["mean"], value["error"]
    if error <= 1e-9 * abs(mean):
        return f"{mean:.9g}"
    size = math.floor(math.log10(max(abs(mean), error)))
    if size < -99:
        return "0"
    power = size if size < -3 else 0
    decimals = max(0, 1 - math.floor(math.log10(float(f"{error / 10.0**power:.1e}"))))
    digits = f"{mean / 10.0**power:.{decimals}f}({round(error / 10.0**power * 10**decimals)})"
    return digits + f"e{power:+03d}" * bool(power)


def _values(row: Result) -> dict[str, Any]:
    return row["properties"] | row["details"]


def _shown(rows: Sequence[Result]) -> list[str]:
    """Without what repeats another column, or never changes."""
    columns = {name: [_values(row).get(name) for row in rows] for name in in_order(n for r in rows for n in _values(r))}
    at_pressure = rows[0]["pressure"] is not None and "enthalpy" in columns
    hidden = ["pressure", "energy", "free_energy"] if at_pressure else ["enthalpy", "gibbs_energy"]
    names: dict[tuple[str, ...], str] = {}
    for name, column in columns.items():
        is_fixed = name.startswith("lattice_angle") and not any(value and value["error"] for value in column)
        if name not in hidden and not is_fixed:
            names.setdefault((name.partition(".")[0], *map(concise, column)), name)
    axes = [name for name in names.values() if name.startswith("axial_")]
    kept = [name for name in names.values() if name.partition(".")[0] in _ORDER and [name] != axes]
    return sorted(kept, key=lambda name: _ORDER.index(name.partition(".")[0]))


def with_unit(symbol: str, unit: str) -> str:
    return symbol if unit == "reduced" else f"{symbol} ({unit})"


def state_headings(row: Result, units: Mapping[str, str]) -> list[str]:
    names = [name.partition(".")[2] for name in row.get("parameters", ())]
    return [
        *names,
        *[with_unit("P", units["pressure"])] * (row["pressure"] is not None),
        with_unit("T", units["temperature"]),
    ]


def state_cells(row: Result) -> list[str]:
    state = [each for each in (row["pressure"], row["temperature"]) if each is not None]
    return [
        *map(text, row.get("parameters", {}).values()),
        *(concise(each) if isinstance(each, dict) else text(each) for each in state),
    ]


def marked(table: list[list[str]], rows: Sequence[Result]) -> str:
    """With a last column for the warnings that only some rows have."""
    codes = [dict.fromkeys(each.partition(":")[0] for each in row["warnings"]) for row in rows]
    marks = [" ".join(code for code in each if code in _OF_ONE_ROW) for each in codes]
    return aligned([[*cells, mark] for cells, mark in zip(table, ["warnings" * any(marks), *marks], strict=True)])


def rows_table(rows: Sequence[Result], prefix: str = "") -> str:
    names = _shown(rows)
    units = {name: unit for row in rows for name, unit in row["units"].items()}
    table = [[*state_headings(rows[0], units), *(prefix + heading({"units": units}, name) for name in names)]]
    table += [[*state_cells(row), *(concise(_values(row).get(name)) for name in names)] for row in rows]
    return marked(table, rows)


def curve_table(rows: Sequence[Result]) -> str:
    notes = [f"{per(rows[0])}. {ERRORS}", *[SIZE_NOTE] * rows[0]["bulk"]]
    if not any("entropy" in row["properties"] for row in rows):
        notes.append("There is no S or G, since no point has properties.free_energy = true.")
    return rows_table(rows) + "\n\n" + wrapped_lines(notes)


def curve_warnings(rows: Sequence[Result], more: Iterable[str] = ()) -> str:
    """Each once. One that only some of several series have says which."""
    having: dict[str, dict[str, None]] = {}
    for row in rows:
        for warning in row["warnings"]:
            having.setdefault(warning, {})[label(row) if row.get("parameters") else ""] = None
    every = {label(row) for row in rows if row.get("parameters")}
    # Those of a search differ only in their figures, from one isobar or isotherm to the next.
    kinds: dict[str, list[str]] = {}
    for warning in dict.fromkeys([*having, *more]):
        is_of_search = warning.startswith(("size-error", "undecided"))
        kinds.setdefault(warning.partition(" = ")[0] if is_of_search else warning, []).append(warning)
    lines = []
    for first, *rest in kinds.values():
        names = [name for name in having.get(first, ()) if name]
        where = f" for {'; '.join(names)}" if names and set(names) != every else ""
        lines.append(f"Warning{where}: {first}" + f" (Use --json to see {len(rest)} more like it.)" * bool(rest))
    return wrapped_lines(lines)


def csv_state(row: Result, units: Mapping[str, str]) -> dict[str, Any]:
    found = {name: text(value) for name, value in row.get("parameters", {}).items()}
    return found | {
        name + _bracketed(units, name): row[name] for name in ("temperature", "pressure") if row[name] is not None
    }


def _bracketed(units: Mapping[str, str], name: str) -> str:
    return f" [{units[name]}]" if units["temperature"] != "reduced" and units.get(name) else ""


def csv_values(values: Mapping[str, Any], units: Mapping[str, str]) -> dict[str, float]:
    return {
        name + suffix + _bracketed(units, name): value[part]
        for name, value in values.items()
        for suffix, part in (("", "mean"), (".error", "error"))
    }


def curve_csv(rows: Sequence[Result]) -> str:
    """A column's unit follows its name in brackets, where there is one."""
    lines = []
    for row in rows:
        values = {name: each for name, each in _values(row).items() if name != "pressure" or row["pressure"] is None}
        line = csv_state(row, row["units"]) | csv_values(values, row["units"])
        lines.append(line | ({"mole_of": row["molar"]["of"]} if "molar" in row else {}))
    return csv_with_warnings(lines, rows)


def csv_with_warnings(lines: list[dict[str, Any]], rows: Sequence[Result]) -> str:
    names = [*dict.fromkeys(name for line in sorted(lines, key=len, reverse=True) for name in line), "warnings"]
    codes = (" ".join(dict.fromkeys(each.partition(":")[0] for each in row["warnings"])) for row in rows)
    return csv_of([dict.fromkeys(names) | line | {"warnings": each} for line, each in zip(lines, codes, strict=True)])
