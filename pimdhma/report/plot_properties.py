"""The figure of a `phonon-hmc` sweep: each property against one swept key, over its quasi-harmonic curve."""

import itertools
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pimdhma.analysis.points import Point
from pimdhma.analysis.result import Result
from pimdhma.report.plot_axis import abscissa
from pimdhma.report.plot_style import CURVE_COLOURS, PLOTTED, add_legend, quantity_label, varying_properties
from pimdhma.report.property_table import distinct

_DOUBTED: dict[str, Any] = {"ls": "", "marker": "x", "ms": 9, "color": "black"}


def _values(result: Result) -> dict[str, Any]:
    return dict(result["properties"] | result["details"])


def _is_doubted(result: Result) -> bool:
    """Vacuum is no reason to doubt what is left."""
    return any(not warning.startswith("vacuum:") for warning in result["warnings"])


def _stand_ins(result: Result) -> list[str]:
    """The details that take the place of the volume and its expansion, in a sheet or a wire."""
    if "volume" in result["properties"]:
        return []
    return [name for name in distinct(result) if name.startswith(("lattice_constant", "axial_expansion"))]


def properties_figure(points: Sequence[Point], against: str | None) -> Figure:
    _, x, x_label, curves = abscissa(points, against)
    names = _stand_ins(points[-1].result) + (varying_properties(points) or list(PLOTTED))
    names += [name for name in distinct(points[-1].result) if name.startswith("elastic.")]
    columns = 2 if len(names) <= 4 else 3 if len(names) in (5, 6, 9) else 4
    rows = -(-len(names) // columns)
    figure = Figure((3.3 * columns + 0.6, 2.7 * rows + 0.4), layout="constrained")
    colours = dict(zip(curves, itertools.cycle(CURVE_COLOURS)))
    for number, name in enumerate(names, 1):
        axis: Any = figure.add_subplot(rows, columns, number)
        for title, indices in curves.items():
            results = [(x[index], points[index].result) for index in indices]
            values = [(at, _values(each)[name]) for at, each in results if name in _values(each)]
            if values:
                table = [(at, value["mean"], value["error"]) for at, value in values]
                axis.errorbar(*zip(*table, strict=True), marker="o", capsize=2, color=colours[title])
            doubted = [
                (at, _values(each)[name]["mean"]) for at, each in results if _is_doubted(each) and name in _values(each)
            ]
            axis.plot(*zip(*doubted, strict=True), **_DOUBTED)
            static = [(at, each["harmonic"][name]) for at, each in results if name in each.get("harmonic", ())]
            axis.plot(*zip(*static, strict=True), ls="--", color=colours[title], alpha=0.6, zorder=0)
        having = next((point for point in points if name in _values(point.result)), points[0])
        axis.set(xlabel=x_label, ylabel=quantity_label(having, name))
        axis.ticklabel_format(axis="y", scilimits=(-2, 4))
    handles = [
        Line2D([], [], marker="o", color=colour, label=title or "path integrals") for title, colour in colours.items()
    ]
    if any(point.result.get("harmonic") for point in points):
        label = "quasi-harmonic" if "heat_capacity_p" in names else "harmonic"
        handles.append(Line2D([], [], ls="--", color="0.4", label=label))
    if any(_is_doubted(point.result) for point in points):
        handles.append(Line2D([], [], label="has a warning", **_DOUBTED))
    add_legend(figure, handles)
    return figure
