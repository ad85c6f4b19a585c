"""Writes the figure that suits the results."""

from collections.abc import Callable, Sequence
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from pimdhma.analysis.points import Point
from pimdhma.common.errors import InputError
from pimdhma.deck.key import HMC
from pimdhma.report.plot_properties import properties_figure
from pimdhma.report.plot_run import run_figure
from pimdhma.report.plot_style import STYLE
from pimdhma.report.plot_sweep import sweep_figure


def save_figure(draw: Callable[[], Figure], path: Path) -> None:
    with matplotlib.rc_context(STYLE):
        figure = draw()
        try:
            figure.savefig(path)
        except OSError as error:
            raise InputError(f"--plot: cannot write {path}: {error.strerror}") from None


def write_plot(points: Sequence[Point], path: Path, against: str | None = None) -> None:
    of_sweep = properties_figure if any(point.result["method"] == HMC for point in points) else sweep_figure
    save_figure(lambda: of_sweep(points, against) if len(points) > 1 else run_figure(points[0]), path)
