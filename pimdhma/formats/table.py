"""A pair potential from a table of r and u."""

import math
import re
from collections.abc import Sequence
from itertools import dropwhile
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.common.messages import log
from pimdhma.deck.text import decode
from pimdhma.system.potentials import Tabulated

_FEWEST_ROWS = 8
_MOST_PIECES = 20_000
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # A spreadsheet's #DIV/0! is a bad cell, not a comment.
_SHIFTS = re.compile(r"^[^#]*?([,;]\s*[,;]\s*[^\s,;#]|\d,\d[^#]*(;|\d\s+[-+\d]))")
_LAMMPS_COLUMNS = (2, 3)  # of index, r, energy and force
_LAMMPS_UNITS = {"metal": ("Å", "eV"), "real": ("Å", "kcal/mol"), "electron": ("bohr", "Ha")}


class _Line(NamedTuple):
    number: int
    text: str
    cells: list[str]


def _number(cell: str) -> float | None:
    try:
        return float(re.sub("[dD]", "e", cell))
    except ValueError:
        return None


def _is_title(cells: list[str]) -> bool:
    """A row with one bad cell must not pass for a title, so both ends have to be words."""
    return not re.match(r"[-+.\d]", cells[0]) and _number(cells[0]) is None and _number(cells[-1]) is None


def read_table(name: str, content: bytes, columns: Sequence[int] | None = None, keyword: str | None = None) -> Floats:
    """(rows, 2). Takes spaces, tabs, commas or semicolons, # comments, and lines of titles at the top.

    `columns` count from 1. `keyword` chooses a section of a LAMMPS table.
    """
    lines = [
        _Line(number, line, cells)
        for number, line in enumerate(decode(content).replace("\u2212", "-").split("\n"), 1)
        if (cells := re.findall(r'[^\s,;"]+', _COMMENT.sub("", line)))
    ]
    # In LAMMPS's format, a line with a keyword comes before one that opens with N and the count of rows.
    starts = [index for index, line in enumerate(lines) if index and re.match(r"\s*N\s+\d+\b", line.text)]
    if starts:
        rows = _lammps_section(name, lines, starts, columns, keyword)
    elif keyword:
        raise InputError(f'model.table_keyword: table "{name}" is not in the format of LAMMPS; remove the key')
    else:
        rows = _numbers(name, list(dropwhile(lambda line: _is_title(line.cells), lines)), columns)
    if len(rows) < _FEWEST_ROWS:
        raise InputError(f'table "{name}" has {len(rows)} rows; a smooth spline needs at least {_FEWEST_ROWS}')
    return rows


def _numbers(name: str, lines: list[_Line], columns: Sequence[int] | None, ascending: bool = True) -> Floats:
    rows: list[list[float]] = []
    for number, text, cells in lines:
        where = f'table "{name}", line {number}'
        # An empty cell or a decimal comma would shift the columns.
        if columns and (len(cells) != len(lines[0].cells) or len(cells) < max(columns) or _SHIFTS.search(text)):
            raise InputError(
                f"{where}: expected a full row like the first, with columns {columns[0]} and {columns[1]} "
                f"(model.table_columns) and with decimal points: {text[:60]}"
            )
        chosen = [cells[column - 1] for column in columns] if columns else cells
        row = [value for value in map(_number, chosen) if value is not None and math.isfinite(value)]
        if not len(chosen) == len(row) == 2:
            more = "; among more columns, choose them with model.table_columns" * (len(chosen) > 2)
            raise InputError(
                f"{where}: expected two numbers, r and u, with decimal points, or a # before a comment{more}: "
                f"{text[:60]}"
            )
        if ascending and row[0] <= (rows[-1][0] if rows else -math.ulp(0.0)):
            raise InputError(f"{where}: r must not be negative, and must grow from line to line")
        rows.append(row)
    return np.array(rows).reshape(-1, 2)


def _lammps_section(
    name: str, lines: list[_Line], starts: list[int], columns: Sequence[int] | None, keyword: str | None
) -> Floats:
    keywords = [lines[start - 1].cells[0] for start in starts]
    if keyword not in keywords and (keyword or len(keywords) > 1):
        raise InputError(f'table "{name}" has the sections {", ".join(keywords)}; name one in model.table_keyword')
    index = keywords.index(keyword) if keyword else 0
    _, count, *options = lines[starts[index]].cells
    end = starts[index + 1] - 1 if index + 1 < len(starts) else len(lines)
    body, where = lines[starts[index] + 1 : end], f'table "{name}", section {keywords[index]}'
    if "BITMAP" in options:
        raise InputError(f"{where} is a BITMAP; write it with R or RSQ")
    if len(body) != int(count):
        raise InputError(f"{where} says N {count}, but has {len(body)} rows")
    spacing = next((word for word in options if word in ("R", "RSQ")), None)
    rows = _numbers(name, body, columns or _LAMMPS_COLUMNS, ascending=not spacing)
    if spacing:  # LAMMPS then ignores the column of r, which may have few digits.
        ends = [_number(word) or 0.0 for word in options[options.index(spacing) + 1 :][:2]]
        if len(ends) < 2 or not 0 <= ends[0] < ends[1] < math.inf:
            raise InputError(f"{where}: {spacing} needs the first r and the last")
        power = 2 if spacing == "RSQ" else 1
        r = np.linspace(ends[0] ** power, ends[1] ** power, len(rows)) ** (1 / power)
        if not np.allclose(rows[:, 0], r, rtol=0, atol=1e-3 * ends[1]):
            log.warning(
                "%s: its column of r disagrees with %s; the column is ignored, as it is in LAMMPS", where, spacing
            )
        rows[:, 0] = r
    return rows


def stated_units(content: bytes) -> tuple[str, str] | None:
    """Those of r and u, if the first line has LAMMPS's tag for them."""
    match = re.match(r"#.*UNITS:\s*(\w+)", decode(content))
    return _LAMMPS_UNITS.get(match[1]) if match else None


def ends_at_zero(table: Floats) -> bool:
    """Whether the potential has died away at the table's end, and so goes on as zero."""
    scale = abs(table[:, 1].min()) or float(np.median(abs(table[:, 1])))
    return bool(abs(table[-2:, 1]).max() <= 1e-6 * scale)


def spline(table: Floats, errors: Floats | None = None) -> Tabulated:
    """A quintic spline through the table, recast as evenly spaced pieces that join with a smooth u″.

    With the standard `errors` (rows,) of u, it is the smoothest that passes within them.
    Outside the table the potential is NaN, so that nothing is made up, unless the table ends at zero.
    """
    from scipy.interpolate import BSpline, make_interp_spline, splrep

    r, u = table.T
    closed = ends_at_zero(table)
    if errors is None:
        curve = make_interp_spline(r, u, k=5)
    else:  # The allowance for χ² is two of its deviations above its mean.
        curve = BSpline(*splrep(r, u, 1 / errors, k=5, s=len(r) + 2 * math.sqrt(len(r)), full_output=True)[0])
    count = min(round((r[-1] - r[0]) / np.diff(r).min()), _MOST_PIECES)
    knots, width = np.linspace(r[0], r[-1], count + 1, retstep=True)
    ends = np.stack([curve(knots, order) * width**order for order in range(3)], axis=1)
    if closed:
        ends[-1] = 0
    conditions = [
        [math.perm(power, order) * t ** max(power - order, 0) for power in range(6)]
        for t in (-0.5, 0.5)
        for order in range(3)
    ]
    pieces = np.linalg.solve(conditions, np.hstack([ends[:-1], ends[1:]]).T).T
    pieces = np.vstack([np.full(6, np.nan), pieces, np.full(6, 0.0 if closed else np.nan)])
    return Tabulated(np.ascontiguousarray(pieces), float(r[0] - width / 2), float(1 / width))
