"""`pimdhma.analyze`."""

from collections.abc import Iterable
from pathlib import Path

from pimdhma.analysis.blocks import DEFAULT_BLOCKS
from pimdhma.analysis.extrapolate import LIMITS
from pimdhma.analysis.extrapolate import extrapolate as take_limit
from pimdhma.analysis.molar import make_molar
from pimdhma.analysis.points import pool
from pimdhma.analysis.result import Result
from pimdhma.analysis.run import Run
from pimdhma.analysis.summary import summarise
from pimdhma.api.options import option
from pimdhma.common.errors import InputError
from pimdhma.deck.values import Choice, Count, Real
from pimdhma.driver.inputs import PathLike, output_files
from pimdhma.storage.reader import open_output

_PLOT_FORMATS = (".png", ".svg", ".pdf")


def check_plot_name(plot: PathLike | None) -> None:
    if plot is not None and Path(plot).suffix.lower() not in _PLOT_FORMATS:
        raise InputError(f"--plot {plot}: the name must end in one of {', '.join(_PLOT_FORMATS)}")


def read_runs(outputs: PathLike | Iterable[PathLike], blocks: int | str, discard: float, bulk: bool) -> list[Run]:
    blocks = blocks if blocks == "auto" else option("blocks", blocks, Count(2, 10**6))
    discard, runs = option("discard", discard, Real(sign="non-negative")), []
    for path in output_files(outputs):
        with open_output(path) as output:
            runs.append(summarise(output, blocks, discard, bulk))
    return runs


def analyze(
    outputs: PathLike | Iterable[PathLike],
    *,
    blocks: int | str = DEFAULT_BLOCKS,
    discard: float = 0,
    extrapolate: str | Iterable[str] = (),
    continuum: bool = False,
    plot: PathLike | None = None,
    against: str | None = None,
    bulk: bool = False,
    molar: bool = False,
) -> Result | list[Result]:
    """The result of one state point, or a list of several, from output files or folders of them.

    `blocks` may be "auto". `discard` is a number of production steps, or a fraction of them if below 1.
    `extrapolate` names limits among "beads", "size" and "timestep", taken in that order of naming.
    `bulk` adds the harmonic size correction, and `molar` gives values for a mole of formula units.
    """
    names = [extrapolate] if isinstance(extrapolate, str) else extrapolate
    limits = dict.fromkeys(option("extrapolate", name, Choice(tuple(LIMITS))) for name in names)
    check_plot_name(plot)
    points = drawn = pool(read_runs(outputs, blocks, discard, bulk), continuum)
    for name in limits:
        points = take_limit(points, name)
        drawn = points if len(points) > 1 else drawn
    # The figure of one point shows its samples, which are for each atom.
    for point in drawn if molar and len(drawn) > 1 else ():
        make_molar(point)
    if plot is not None:
        from pimdhma.report.plots import write_plot

        write_plot(drawn, Path(plot), against)
    for point in points if molar else ():
        make_molar(point)
    return points[0].result if len(points) == 1 else [point.result for point in points]
