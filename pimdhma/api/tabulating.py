"""`pimdhma.table`."""

from collections.abc import Iterable
from pathlib import Path

from pimdhma.analysis.blocks import DEFAULT_BLOCKS
from pimdhma.analysis.points import pool
from pimdhma.analysis.result import Result
from pimdhma.api.analysing import check_plot_name, read_runs
from pimdhma.api.states import States, parse_states
from pimdhma.common.errors import InputError
from pimdhma.curves.amounts import Amount
from pimdhma.curves.series import Crystal, crystals_of
from pimdhma.curves.table import Curves, refuse_if_empty
from pimdhma.driver.inputs import PathLike

Outputs = PathLike | Iterable[PathLike]


def read_crystals(outputs: Outputs, blocks: int | str, discard: float, bulk: bool) -> list[Crystal]:
    return crystals_of(pool(read_runs(outputs, blocks, discard, bulk)), bulk)


def curves_of(crystal: Crystal) -> Curves:
    series = crystal.series
    if len({(point.temperature, point.pressure) for point in series.points}) < 2:
        others = f" (points that differ in {', '.join(series.parameters)} get separate curves)" * bool(
            series.parameters
        )
        raise InputError(
            f"a curve needs usable points at two or more temperatures or pressures, and {crystal.run.path} is the only "
            f"point of its curve{others}; sweep state.temperature or state.pressure"
        )
    return Curves(series)


def table(
    outputs: Outputs,
    *,
    temperatures: States | None = None,
    pressures: States | None = None,
    bulk: bool = False,
    molar: bool = False,
    plot: PathLike | None = None,
    blocks: int | str = DEFAULT_BLOCKS,
    discard: float = 0,
) -> list[Result]:
    """One row for each pressure and temperature, from one function G(T, P) fitted to the points of a sweep.

    `temperatures` and `pressures` are numbers in K and GPa, or text such as "0:1500:10" and "0,50 kbar". Without them
    it takes what the sweep covers. The other keywords are those of `analyze`.
    """
    check_plot_name(plot)
    crystals = read_crystals(outputs, blocks, discard, bulk)
    physical = crystals[0].series.units.physical
    states = parse_states("temperatures", temperatures, physical), parse_states("pressures", pressures, physical)
    fitted = [(curves_of(each), Amount.of(each, molar)) for each in crystals]
    tables = [curves.rows(*states, amount) for curves, amount in fitted]
    rows = [row for each in tables for row in each]
    refuse_if_empty(rows)
    if plot is not None:
        from pimdhma.report.plot_curves import table_figure
        from pimdhma.report.plots import save_figure

        save_figure(lambda: table_figure(fitted, tables), Path(plot))
    return rows
