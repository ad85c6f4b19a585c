"""Figures: of one run's samples, or of a sweep's results."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pimdhma import units
from pimdhma.analysis.points import Point, harmonic_heat_capacity, identity
from pimdhma.analysis.run import Run
from pimdhma.catalog import ESTIMATORS
from pimdhma.deck.keys import key_named
from pimdhma.deck.values import Real
from pimdhma.errors import InputError

STYLE: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 11,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
    "lines.linewidth": 1.1,
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "savefig.dpi": 160,
    "pdf.fonttype": 42,
}
# Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ["#999999", "#000000", "#E69F00", "#0072B2", "#56B4E9", "#009E73", "#D55E00"]
_MORE_COLOURS = ["#CC79A7", "#882255", "#999933", "#332288"]
_LINES = ["-", "--", ":", "-."]
_SYMBOLS = {"energy": "$E/N$", "heat_capacity": r"$C_V/Nk_\mathrm{B}$"}
_AXES = {
    "state.temperature": "$T$",
    "state.lambda_star": r"$\Lambda^*$",
    "state.beads": "$n$",
    "model.cells": "$N$",
    "model.k3": "$k_3$",
    "model.k4": "$k_4$",
    "run.timestep": r"$\Delta t$",
}


def estimator_styles(names: Sequence[str]) -> dict[str, dict[str, str]]:
    """Each estimator keeps its colour and marker in every figure."""
    known = dict(zip(ESTIMATORS, zip(_COLOURS, "xo^sDvP", strict=False), strict=False))
    spare = zip(itertools.cycle(_MORE_COLOURS), itertools.cycle("<>ph"))
    return {name: dict(zip(("color", "marker"), known.get(name) or next(spare), strict=True)) for name in names}


def write_plot(points: Sequence[Point], path: Path, against: str | None = None) -> None:
    with matplotlib.rc_context(STYLE):
        figure = _sweep_figure(points, against) if len(points) > 1 else _run_figure(points[0])
        try:
            figure.savefig(path)
        except OSError as error:
            raise InputError(f"--plot: cannot write {path}: {error.strerror}") from None


def _symbol(point: Point, quantity: str) -> str:
    return _SYMBOLS[quantity] + " (eV)" * (point.result["units"][quantity] == "eV")


def _legend(figure: Figure, handles: list[Line2D]) -> None:
    figure.legend(handles=handles, loc="outside upper center", ncols=min(len(handles), 5 if len(handles) > 7 else 7))


def _run_figure(point: Point) -> Figure:
    figure = Figure((10, 5.6), layout="constrained")
    axes, styles = figure.subplots(2, 3, sharex="col"), estimator_styles(list(point.result["estimators"]))
    for (trace, running, errors), quantity in zip(axes, _SYMBOLS, strict=True):
        for run in point.runs:
            sampled = [name for name in run.series if run.series[name]]
            for name in sorted(sampled, key=lambda name: -run.series[name][quantity].sample_variance):  # noqa: B023
                _draw_series(run, name, quantity, styles[name]["color"], trace, running, errors)
        if quantity in point.result["best"]:
            # The running means start far off, and the noisiest estimator would hide the others.
            values = [entry[quantity] for entry in point.result["estimators"].values() if entry[quantity]["error"]]
            if values and (reach := 6 * float(np.median([value["error"] for value in values]))) > 1e-11:
                centre = min(values, key=lambda value: value["error"])["mean"]
                running.set_ylim(centre - reach, centre + reach)
        trace.set_ylabel(_symbol(point, quantity))
        errors.set(xscale="log", yscale="log" if errors.lines else "linear")
    for axis, title in zip(axes[0], ("samples", "running mean", "standard error"), strict=True):
        axis.set_title(title, fontsize=11)
    for axis, label in zip(axes[1], ("step", "step", "block length (steps)"), strict=True):
        axis.set_xlabel(label)
    for axis in axes[1, :2]:
        axis.ticklabel_format(axis="x", scilimits=(-3, 4))
    _legend(figure, [Line2D([], [], color=style["color"], lw=2, label=name) for name, style in styles.items()])
    return figure


def _draw_series(run: Run, name: str, quantity: str, colour: str, trace: Any, running: Any, errors: Any) -> None:
    series, every = run.series[name][quantity], run.every[name]
    counts = np.cumsum(series.bin_counts)
    steps = run.discarded + counts * every
    trace.plot(np.linspace(run.discarded, steps[-1], len(series.excerpt)), series.excerpt, color=colour, lw=0.4)
    running.plot(steps, np.cumsum(series.bin_means * series.bin_counts) / counts, color=colour)
    if series.error > 0 and len(counts) >= 8:
        sizes = np.unique(np.geomspace(1, len(counts) // 8, 25).astype(int))
        errors.plot(sizes * counts[-1] * every / len(counts), [series.error_with(size) for size in sizes], color=colour)
        errors.plot(run.steps / series.blocks, series.error, "o", color=colour)


def _abscissa(points: Sequence[Point], name: str) -> tuple[list[Any], str]:
    label, kind, deck = _AXES.get(name, name), key_named(name).type, points[0].runs[0].deck
    if name == "model.cells":
        return [point.result["atoms"] for point in points], label
    values: list[Any] = [point.settings.get(name) for point in points]
    if not all(isinstance(value, int | float) and not isinstance(value, bool) for value in values):
        return [str(point.result["parameters"].get(name)) for point in points], label
    if deck.physical and isinstance(kind, Real) and kind.dimension:
        unit = kind.dimension.usual
        return [value / kind.dimension.size(unit) for value in values], f"{label} ({unit})"
    return values, label


def _sweep_figure(points: Sequence[Point], against: str | None) -> Figure:
    names = [name for name in points[0].result["parameters"] if len({str(p.settings.get(name)) for p in points}) > 1]
    if against and against not in names:
        raise InputError(f"--against {against}: the points differ in {', '.join(names)}")
    against = against or max(
        names, key=lambda name: (len({str(p.settings.get(name)) for p in points}), "temperature" in name)
    )
    x, x_label = _abscissa(points, against)
    # A key that only follows the abscissa, as k4 follows k3, does not split the curves.
    following = [
        name
        for name in names
        if len({identity({n: p.settings.get(n) for n in (name, against)}) for p in points}) == len(set(x))
    ]
    curves: dict[str, list[int]] = {}
    for index, point in enumerate(points):
        others = [
            f"{_AXES.get(n, n)} = {_abscissa(points, n)[0][index]}"
            for n in names
            if n not in following and n in point.settings
        ]
        curves.setdefault(", ".join(others), []).append(index)

    figure = Figure((8, 6), layout="constrained")
    axes = figure.subplots(2, 2, sharex=True, height_ratios=[3, 2])
    styles = estimator_styles(list(dict.fromkeys(name for point in points for name in point.result["estimators"])))
    handles = [Line2D([], [], label=name, mfc="none", **style) for name, style in styles.items()]  # type: ignore[arg-type]
    for (title, indices), line in zip(curves.items(), itertools.cycle(_LINES)):
        indices = sorted(indices, key=x.__getitem__)
        for (top, bottom), quantity in zip(axes.T, _SYMBOLS, strict=True):
            for name, style in styles.items():
                values = [(x[i], points[i].result["estimators"].get(name, {}).get(quantity)) for i in indices]
                rows = [
                    (at, value["mean"], value["error"]) for at, value in values if value and value["error"] is not None
                ]
                if rows:
                    top.errorbar(*zip(*rows, strict=True), ls=line, mfc="none", capsize=2, **style)
                    noisy = [(at, error) for at, mean, error in rows if error > 1e-11]
                    bottom.plot(*zip(*noisy, strict=True), ls=line, mfc="none", **style)
            top.set_ylabel(_symbol(points[0], quantity))
            bottom.set(xlabel=x_label, ylabel=f"error of {_symbol(points[0], quantity)}")
        if title:
            handles.append(Line2D([], [], color="0.3", ls=line, label=title))
        if against == "state.temperature" and _draw_harmonic(axes[0, 1], [points[i] for i in indices], line):
            handles = [handle for handle in handles if handle.get_label() != "harmonic"]
            handles.append(Line2D([], [], color=_MORE_COLOURS[0], lw=2.5, alpha=0.6, label="harmonic"))
    for bottom in axes[1]:
        if bottom.lines:
            bottom.set_yscale("log")
    if against == "state.beads" and max(x) >= 8 * min(x):
        axes[1, 0].set_xscale("log", base=2)
        axes[1, 0].xaxis.set_major_formatter(ticker.ScalarFormatter())
    _legend(figure, handles)
    return figure


def _draw_harmonic(axis: Any, points: Sequence[Point], line: str) -> bool:
    """The static lattice's quantum heat capacity, if all the points share that lattice."""
    run = points[0].runs[0]
    frequencies = [point.runs[0].static_frequencies for point in points]
    shared = all(
        np.shape(each) == np.shape(frequencies[0]) and np.allclose(each, frequencies[0], rtol=1e-3)
        for each in frequencies
    )
    if not shared or points[0].result["harmonic_heat_capacity"] is None:
        return False
    temperatures = np.linspace(points[0].result["temperature"], points[-1].result["temperature"], 100)
    values = [
        harmonic_heat_capacity(run, 1 / (each * (units.KELVIN if run.deck.physical else 1))) for each in temperatures
    ]
    axis.plot(temperatures, values, color=_MORE_COLOURS[0], lw=2.5, alpha=0.6, ls=line, zorder=0)
    return True
