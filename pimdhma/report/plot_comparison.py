"""The figure of a comparison: the differences, the phase boundary, and the fractionation of isotopes."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pimdhma.analysis.result import Result
from pimdhma.curves.comparison import Comparison
from pimdhma.curves.crossings import Line, Search
from pimdhma.curves.fractionation import Fractionation
from pimdhma.report.cells import label
from pimdhma.report.plot_curves import PLACES, along, draw_band, line_label, thinned
from pimdhma.report.plot_style import CURVE_COLOURS, add_legend, axis_label

_PANELS = {"gibbs_energy": r"$G_B - G_A$", "entropy": r"$S_B - S_A$", "volume": r"$V_B - V_A$"}
_MESH = 60


def _drawn_searches(comparison: Comparison) -> list[Search]:
    searches = [each for each in comparison.searches if each.line.isobar] or comparison.searches
    kept = thinned([each.line.fixed for each in searches]) if searches else []
    return [each for each in searches if each.line.fixed in kept]


def _draw_differences(axes: Sequence[Any], comparison: Comparison, search: Search, colour: str) -> None:
    amount, line, places = comparison.amount, search.line, np.linspace(*search.span, PLACES)
    values, (size, x_label) = comparison.differences(*line.states(places)), along(line.isobar, amount)
    for axis, (name, title) in zip(axes, _PANELS.items(), strict=True):
        draw_band(axis, places / size, values[name].scaled(amount.factor(name)), colour)
        unit = amount.unit(name).replace("k_B", r"$k_\mathrm{B}$")
        axis.set(xlabel=x_label, ylabel=axis_label(title, unit, False))
        axis.ticklabel_format(axis="y", scilimits=(-2, 4))
    axes[0].axhline(0, color="0.6", lw=0.6, zorder=0)
    for each in search.crossings:
        axes[0].errorbar(
            each.place / size, 0, xerr=each.values["place"].error / size, marker="o", capsize=2, color=colour
        )


def _has_boundary(comparison: Comparison) -> bool:
    return {each.line.isobar for each in comparison.searches} == {True, False}


def _draw_boundary(axis: Any, comparison: Comparison, colour: str) -> None:
    """Where ΔG is 0, in the band where it is within its error of 0. Each phase's letter stands where it is stable."""
    phases, amount = comparison.phases, comparison.amount
    spans = [
        [end for each in comparison.searches if each.line.isobar == isobar for end in each.span]
        for isobar in (True, False)
    ]
    temperatures, pressures = (np.linspace(min(each), max(each), _MESH) for each in spans)
    scores = np.full((_MESH, _MESH), np.nan)
    for column, pressure in enumerate(pressures):
        if any(inside := [phases.covers(temperature, pressure) for temperature in temperatures]):
            gap = phases.derivatives(*Line(True, pressure).states(temperatures[inside]))[0]
            scores[inside, column] = gap.mean / gap.error
    (t_size, t_label), (p_size, p_label) = along(True, amount), along(False, amount)
    x, y = np.meshgrid(pressures / p_size, temperatures / t_size)
    if np.nanmin(scores) < 0 < np.nanmax(scores):
        axis.contourf(x, y, scores, [-1, 1], colors=[colour], alpha=0.25)
        axis.contour(x, y, scores, [0], colors=[colour], linewidths=1.1)
    for letter, side in (("A", scores > 0), ("B", scores < 0)):
        if side.any():
            axis.text(np.median(x[side]), np.median(y[side]), letter, ha="center", va="center", fontsize=14)
    for search in comparison.searches:
        for each in search.crossings if search.line.isobar else ():
            error = each.values["place"].error / t_size
            axis.errorbar(search.line.fixed / p_size, each.place / t_size, error, marker="o", capsize=2, color=colour)
    axis.set(xlabel=p_label, ylabel=t_label, xlim=x[0, [0, -1]], ylim=y[[0, -1], 0])


def _draw_fractionation(axis: Any, isotopes: Fractionation, rows: Sequence[Result]) -> None:
    amount, rows = isotopes.amount, [row for row in rows if row["1000_ln_alpha"]]
    isobar = len({row["temperature"] for row in rows}) >= len({row["pressure"] for row in rows})
    (size, x_label), names = along(isobar, amount), ("temperature", "pressure")[:: 1 if isobar else -1]
    for fixed, colour in zip(thinned([row[names[1]] or 0 for row in rows]), itertools.cycle(CURVE_COLOURS)):
        ends = [row[names[0]] for row in rows if (row[names[1]] or 0) == fixed]
        x, line = np.linspace(min(ends), max(ends), PLACES), Line(isobar, fixed * along(not isobar, amount)[0])
        (value, _, _), harmonic = isotopes.at(*line.states(x * size))
        draw_band(axis, x, value, colour)
        axis.lines[-1].set_label(line_label(line, amount) if isotopes.at_pressure else "path integrals")
        axis.plot(x, harmonic, ls="--", color=colour, alpha=0.7, marker="x" if x[0] == x[-1] else "")
        if x[0] == x[-1]:
            axis.errorbar(x[0], value.mean[0], value.error[0], marker="o", capsize=2, color=colour)
    axis.plot([], [], ls="--", color="0.4", label="harmonic")
    axis.set(xlabel=x_label, ylabel=r"isotope fractionation, $1000\,\ln\alpha_{B-A}$")
    axis.legend()


def comparison_figure(comparisons: Sequence[Comparison], isotopes: Fractionation | None, found: Result) -> Figure:
    boundaries = [each for each in comparisons if _has_boundary(each)]
    count = len(_PANELS) * bool(comparisons) + bool(boundaries) + bool(isotopes)
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = Figure((3.6 * columns + 0.8, 2.9 * rows + 0.4), layout="constrained")
    axes = [figure.add_subplot(rows, columns, number + 1) for number in range(count)]
    colours, handles = itertools.cycle(CURVE_COLOURS), []
    for comparison in comparisons:
        for search, colour in zip(_drawn_searches(comparison), colours, strict=False):
            _draw_differences(axes[: len(_PANELS)], comparison, search, colour)
            title = [label({"parameters": comparison.parameters}), line_label(search.line, comparison.amount)]
            handles.append(Line2D([], [], color=colour, label=", ".join(filter(None, title))))
    for comparison, colour in zip(boundaries, itertools.cycle(["#000000", *CURVE_COLOURS[4:]])):
        _draw_boundary(axes[len(_PANELS)], comparison, colour)
    if isotopes:
        _draw_fractionation(axes[-1], isotopes, found["fractionation"])
    if handles:
        add_legend(figure, handles)
    return figure
