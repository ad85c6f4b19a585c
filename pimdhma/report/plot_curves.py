"""The figure of a table: each property's curve in its error band, with the points and the quasi-harmonic curve."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pimdhma.analysis.result import Result
from pimdhma.common.arrays import Floats
from pimdhma.curves.amounts import Amount
from pimdhma.curves.crossings import Line
from pimdhma.curves.extent import Extent
from pimdhma.curves.series import Measured
from pimdhma.curves.table import Curves
from pimdhma.curves.uncertain import Uncertain
from pimdhma.report.cells import label
from pimdhma.report.plot_style import CURVE_COLOURS, add_legend, axis_label, plot_symbol

_AT_PRESSURE = (
    "volume thermal_expansion bulk_modulus heat_capacity_p heat_capacity gruneisen entropy enthalpy gibbs_energy"
)
_IN_A_CELL = (
    "pressure thermal_expansion bulk_modulus heat_capacity_p heat_capacity gruneisen entropy energy free_energy"
)
_MOST_LINES = 8
PLACES = 200


def line_label(line: Line, amount: Amount) -> str:
    units = amount.units
    return f"$P$ = {units.gigapascals(line.fixed)}" if line.isobar else f"$T$ = {units.kelvins(line.fixed)}"


def along(isobar: bool, amount: Amount) -> tuple[float, str]:
    """The unit of a line's variable, and the label of its axis."""
    physical = amount.units.physical
    if isobar:
        return amount.units.temperature, "$T$" + " (K)" * physical
    return amount.units.of("pressure"), "$P$" + " (GPa)" * physical


def draw_band(axis: Any, x: Floats, value: Uncertain, colour: str) -> None:
    axis.fill_between(x, value.mean - value.error, value.mean + value.error, color=colour, alpha=0.25, lw=0)
    axis.plot(x, value.mean, color=colour)


def thinned(values: Sequence[float]) -> list[float]:
    distinct = sorted(set(values))
    return [distinct[at] for at in np.unique(np.linspace(0, len(distinct) - 1, _MOST_LINES).round().astype(int))]


class _Stroke(NamedTuple):
    curves: Curves
    amount: Amount
    line: Line
    places: Floats
    title: str


def _strokes(fitted: Sequence[tuple[Curves, Amount]], tables: Sequence[Sequence[Result]]) -> Iterator[_Stroke]:
    """Isobars over the rows that have values; isotherms if there are more pressures than temperatures."""
    tables = [[row for row in rows if row["properties"]] for rows in tables]
    counts = [len({row[name] for rows in tables for row in rows}) for name in ("temperature", "pressure")]
    isobar = counts[0] >= counts[1]
    for (curves, amount), rows in zip(fitted, tables, strict=True):
        sizes = amount.units.temperature, amount.units.of("pressure")
        states = np.array([(row["temperature"], row["pressure"] or 0) for row in rows]).reshape(-1, 2) * sizes
        moving, fixed = states.T if isobar else states.T[::-1]
        for value in thinned(fixed) if rows else ():
            line, first, last = Line(isobar, value), moving[fixed == value].min(), moving[fixed == value].max()
            if first == last:
                ends = curves.extent.covered(value) if isobar else curves.extent.pressures
                first, last = min(first, ends[0]), max(last, ends[-1])
            title = [label(rows[0]), line_label(line, amount) * curves.series.at_pressure]
            yield _Stroke(curves, amount, line, np.linspace(first, last, PLACES), ", ".join(filter(None, title)))


def _points_on(stroke: _Stroke) -> Iterator[tuple[float, Measured]]:
    for point in stroke.curves.series.points:
        place, fixed = (point.temperature, point.pressure or 0)[:: 1 if stroke.line.isobar else -1]
        margin = 1e-9 * abs(stroke.places).max()
        if (
            np.isclose(fixed, stroke.line.fixed, 1e-9, 0)
            and stroke.places[0] - margin <= place <= stroke.places[-1] + margin
        ):
            yield place, point


def _draw(stroke: _Stroke, axes: dict[str, Any], colour: str) -> bool:
    """Returns whether there is a quasi-harmonic curve."""
    curves, amount, line, places, _ = stroke
    x, static = places / along(line.isobar, amount)[0], curves.quasi_harmonic
    values, harmonic = curves.values(*line.states(places)), {}
    if static:
        extent = Extent(static.series)
        inside = [extent.covers(*state) for state in zip(*line.states(places), strict=True)]
        harmonic = static.properties(*line.states(places[inside])) if any(inside) else {}
    points = [(place / along(line.isobar, amount)[0], point.with_enthalpy()) for place, point in _points_on(stroke)]
    for name in axes.keys() & values.keys():
        axis, factor = axes[name], amount.factor(name)
        draw_band(axis, x, values[name].scaled(factor), colour)
        if name in harmonic:
            axis.plot(x[inside], factor * harmonic[name].mean, ls="--", color=colour, alpha=0.7)
        found = [
            (at, factor * each[name], factor * each.on([name]).errors[0]) for at, each in points if name in each.names
        ]
        if found:
            at, means, errors = np.transpose(found)
            # The error bar of one poor point must not set the scale.
            limits = axis.dataLim.frozen()
            axis.errorbar(at, means, errors, ls="", marker="o", capsize=2, color=colour)
            axis.dataLim.set(limits)
            axis.update_datalim(np.column_stack([at, means]))
    return bool(harmonic)


def table_figure(fitted: Sequence[tuple[Curves, Amount]], tables: Sequence[Sequence[Result]]) -> Figure:
    strokes = list(_strokes(fitted, tables))
    curves, amount, line = strokes[0][:3]
    known = {name for rows in tables for row in rows for name in row["properties"]}
    names = [name for name in (_AT_PRESSURE if curves.series.at_pressure else _IN_A_CELL).split() if name in known]
    if curves.series.at_pressure and not curves.series.isotropic:
        names += [f"lattice_constant.{edge}" for edge in "abc"]
    columns = 2 if len(names) <= 4 else 3
    rows = -(-len(names) // columns)
    figure = Figure((3.3 * columns + 0.6, 2.6 * rows + 0.4), layout="constrained")
    axes: dict[str, Any] = {name: figure.add_subplot(rows, columns, number) for number, name in enumerate(names, 1)}
    for name, axis in axes.items():
        title = f"${name[-1]}$" if "." in name else plot_symbol(name)
        axis.set(
            xlabel=along(line.isobar, amount)[1], ylabel=axis_label(title, amount.unit(name), bool(amount.mole_of))
        )
        axis.ticklabel_format(axis="y", scilimits=(-2, 4))
    colours = list(zip(strokes, itertools.cycle(CURVE_COLOURS)))
    has_static = [_draw(stroke, axes, colour) for stroke, colour in colours]
    handles = [Line2D([], [], color=colour, label=stroke.title or "fitted curve") for stroke, colour in colours]
    handles.append(Line2D([], [], ls="", marker="o", color="0.3", label="sampled points"))
    if any(has_static):
        title = "quasi-harmonic" if "bulk_modulus" in names else "harmonic"
        handles.append(Line2D([], [], ls="--", color="0.4", label=title))
    add_legend(figure, handles)
    return figure
