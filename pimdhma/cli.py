"""The command line: a thin layer over `pimdhma.api`."""

import contextlib
import functools
import gc
import json
import logging
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import click

import pimdhma
from pimdhma.common.errors import InputError, PimdhmaError, Stopped, Waiting
from pimdhma.common.messages import log
from pimdhma.parallel import machine
from pimdhma.parallel.stopping import Stop

_set_option = click.option(
    "--set",
    "settings",
    multiple=True,
    metavar="KEY=VALUE",
    help="Override a deck key, as in state.beads=32. You can repeat this option.",
)
_json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def _together(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda command: functools.reduce(lambda made, option: option(made), reversed(options), command)


_analysis_options = _together(
    click.option(
        "--blocks",
        default="100",
        show_default=True,
        metavar="N|auto",
        help="Divide the samples into this many blocks to estimate the error bars.",
    ),
    click.option(
        "--discard",
        default="0",
        metavar="STEPS",
        help="Leave out this many steps from the start of sampling, or a fraction of them such as 0.2.",
    ),
    click.option(
        "--bulk", is_flag=True, help="Add the harmonic size correction, from the supercell to the infinite crystal."
    ),
    click.option("--molar", is_flag=True, help="Give the values in kJ/mol and J/K/mol, per mole of formula units."),
    _json_option,
    click.option("--csv", "as_csv", is_flag=True, help="Print CSV."),
    click.option("--plot", metavar="FILE", help="Draw a plot in FILE, which must end in .png, .svg or .pdf."),
)
_state_options = _together(
    click.option(
        "--temperatures",
        metavar="LIST",
        help=(
            "Give rows at these temperatures in K, as a list (298.15,500) or as FIRST:LAST:STEP (0:1500:10). The "
            "default is the sampled range."
        ),
    ),
    click.option(
        "--pressures",
        metavar="LIST",
        help=(
            'Give rows at these pressures, as a list or range in GPa, or with a unit ("0,50 kbar"). The default is the '
            "sampled pressures."
        ),
    ),
)


class _Command(click.Command):
    def invoke(self, context: click.Context) -> Any:
        """Keeps standard output for `_print`. Whatever else is written there goes to standard error.

        This is never undone, since compiled libraries flush their buffers as late as the exit.
        """
        context.obj, sys.stdout = sys.stdout, sys.stderr
        with contextlib.suppress(AttributeError, OSError):  # A stream is closed, or is no file.
            if context.obj.fileno() == 1:
                context.obj.flush()
                context.obj = os.fdopen(os.dup(1), "w", encoding=context.obj.encoding, errors="backslashreplace")
                os.dup2(2, 1)
        return super().invoke(context)


def _print(text: str, newline: bool = True) -> None:
    click.echo(text, click.get_current_context().obj, nl=newline)


class _Commands(click.Group):
    command_class = _Command

    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except PimdhmaError as error:
            heading = "Not finished" if isinstance(error, Stopped | Waiting) else "Error"
            click.echo(f"{heading}: {error.for_command_line or error}", err=True)
            context.exit(error.exit_status)
        except MemoryError:
            raise click.ClickException(
                "the run is out of memory; give the job more memory, or lower state.beads or model.cells"
            ) from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(pimdhma.__version__, prog_name="pimdhma")
def main() -> None:
    """Compute the thermodynamics of crystals and quantum oscillators by path integrals.

    The exit status is 0 on success, 1 if the run failed, 2 for bad input, 75 if the run stopped early, and 76 if it is
    waiting for the results of jobs. After 75 or 76, run the same command again to continue.
    """
    for stream in (sys.stdout, sys.stderr):
        with contextlib.suppress(AttributeError):
            stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    log.handlers, log.level, log.propagate = [logging.StreamHandler()], logging.INFO, False
    machine.limit_library_threads(os.environ, machine.available_cores())
    gc.set_threshold(50_000)  # The usual 700 spends a sixth of the start-up on searching imports for garbage.


def _overrides(settings: Sequence[str]) -> dict[str, Any]:
    from pimdhma.deck.text import parse_override

    return dict(map(parse_override, settings))


def _number_or_text(text: str | None) -> Any:
    with contextlib.suppress(TypeError, ValueError):
        return float(text[:-1]) / 100 if text and text.endswith("%") else float(text)  # type: ignore[arg-type]
    return text


def _print_found(found: Any, as_json: bool, as_csv: bool, text: Callable[[], str], warnings: str) -> None:
    """`text` gives the CSV or the table."""
    if as_json:
        _print(json.dumps(found, indent=2, allow_nan=False))
    elif as_csv:
        _print(text(), newline=False)
    else:
        _print(text())
        if warnings:
            _print(f"\n{warnings}")
        with contextlib.suppress(AttributeError, OSError):
            if os.path.sameopenfile(click.get_current_context().obj.fileno(), 2):
                return
    if warnings:
        click.echo(warnings, err=True)


def _print_results(found: Any, as_json: bool = False, as_csv: bool = False) -> None:
    from pimdhma.report import tables

    results = found if isinstance(found, list) else [found]

    def text() -> str:
        if as_csv:
            return tables.to_csv(results)
        return tables.sweep_table(results) if len(results) > 1 else tables.point_table(results[0])

    _print_found(found, as_json, as_csv, text, tables.warning_lines(results))


def _analysis_keywords(options: dict[str, Any], as_json: bool, as_csv: bool) -> dict[str, Any]:
    if as_json and as_csv:
        raise InputError("--json and --csv both print to standard output; choose one")
    return options | {name: _number_or_text(options[name]) for name in ("blocks", "discard")}


@contextlib.contextmanager
def _reporting_unfinished(as_json: bool) -> Iterator[None]:
    from pimdhma.driver.study import SweepFailed

    try:
        yield
    except SweepFailed as error:
        if error.finished:
            _print_results(pimdhma.analyze(error.finished), as_json)
        raise
    except Waiting as error:
        if as_json:
            _print(json.dumps({"waiting": error.waiting, "rejected": error.rejected}, indent=2))
        raise


@main.command()
@click.argument("deck")
@click.option(
    "-o",
    "--output",
    metavar="OUT",
    help=(
        "Write to this HDF5 file, or to this folder for a sweep. By default it is named after the deck, in the current "
        "folder."
    ),
)
@_set_option
@click.option(
    "--threads",
    type=int,
    help="Use this many threads, or this many cores for a sweep. The default is all that the job was given.",
)
@click.option("--walltime", metavar="HH:MM:SS", help="Save a checkpoint and exit with status 75 after this long.")
@click.option("--overwrite", is_flag=True, help="Start afresh, and replace an existing output.")
@click.option("--task", type=int, metavar="I", help="Run only point I of a sweep, counting from 0.")
@click.option("--mpi", is_flag=True, help="Share a sweep's points, or a calculator's force calls, among MPI ranks.")
@_json_option
def run(
    deck: str, output: str | None, settings: Sequence[str], walltime: str | None, as_json: bool, **options: Any
) -> None:
    """Run a deck, or resume an unfinished run.

    DECK is a TOML input file, or the output of an earlier run.
    """
    with Stop().listening() as early:  # Loading NumPy takes a moment, in which a signal may come.
        from pimdhma import api
        from pimdhma.report.progress import progress_display

        with progress_display() as progress, _reporting_unfinished(as_json):
            early.check()
            found = api.run(
                deck,
                output,
                overrides=_overrides(settings),
                walltime=_number_or_text(walltime),
                progress=progress,
                **options,
            )
        if found:
            _print_results(found, as_json)


@main.command()
@click.argument("outputs", nargs=-1, required=True, metavar="OUT...")
@click.option(
    "--extrapolate",
    multiple=True,
    metavar="beads|size|timestep",
    help=(
        "Extrapolate a sweep to infinitely many beads, an infinite supercell or a zero time step. You can repeat this "
        "option."
    ),
)
@click.option(
    "--continuum",
    is_flag=True,
    help=(
        "Subtract the harmonic part of the bead error (the error from a finite number of beads) from E and C_V. This "
        "applies only to staging-md."
    ),
)
@_analysis_options
@click.option("--against", metavar="KEY", help="Put this swept key on the plot's x axis.")
def analyze(outputs: Sequence[str], as_json: bool, as_csv: bool, **options: Any) -> None:
    """Print the results of runs, with their error bars.

    Each OUT is an output file, or a folder of them.
    """
    _print_results(pimdhma.analyze(outputs, **_analysis_keywords(options, as_json, as_csv)), as_json, as_csv)


@main.command()
@click.argument("outputs", nargs=-1, required=True, metavar="SWEEP...")
@_state_options
@_analysis_options
def table(outputs: Sequence[str], as_json: bool, as_csv: bool, **options: Any) -> None:
    """Tabulate the properties against temperature and pressure.

    SWEEP is the folder of a sweep, or its output files. Every property comes from one smooth Gibbs energy G(T, P),
    which is fitted to the points of the sweep.
    """
    from pimdhma.report.curve_tables import curve_csv, curve_table, curve_warnings

    rows = pimdhma.table(outputs, **_analysis_keywords(options, as_json, as_csv))
    _print_found(rows, as_json, as_csv, lambda: (curve_csv if as_csv else curve_table)(rows), curve_warnings(rows))


@main.command()
@click.argument("first", metavar="SWEEP_A")
@click.argument("second", metavar="SWEEP_B")
@_state_options
@_analysis_options
def compare(first: str, second: str, as_json: bool, as_csv: bool, **options: Any) -> None:
    """Compare two phases, or find their isotope fractionation.

    This prints the properties of SWEEP_B minus those of SWEEP_A, and where one phase becomes more stable than the
    other. If both sweeps vary the mass of one element, it prints the fractionation of those isotopes.
    """
    from pimdhma.report.comparison_tables import comparison_csv, comparison_table, comparison_warnings

    found = pimdhma.compare(first, second, **_analysis_keywords(options, as_json, as_csv))
    text = comparison_csv if as_csv else comparison_table
    _print_found(found, as_json, as_csv, lambda: text(found), comparison_warnings(found))


@main.command()
@click.argument("deck", required=False)
@_set_option
@click.option("--result", metavar="FILE", help="Check the result file of one DFT job, instead of a deck.")
@_json_option
def check(deck: str | None, settings: Sequence[str], result: str | None, as_json: bool) -> None:
    """Check a deck without running it.

    This prints DECK with its defaults filled in, and the memory and disk space that the run needs.
    """
    from pimdhma.report.describe import check_warnings, describe_check
    from pimdhma.report.dft_result import describe_result

    found = pimdhma.check(deck, overrides=_overrides(settings), result=result)
    _print(json.dumps(found, indent=2) if as_json else (describe_check if deck else describe_result)(found))
    for line in check_warnings(found) if deck else []:
        log.warning(line)


@main.command()
@click.argument("deck")
@_set_option
@_json_option
def exact(deck: str, settings: Sequence[str], as_json: bool) -> None:
    """Solve a one-dimensional model exactly.

    This prints the values for the number of beads in DECK, and in the quantum limit of infinitely many beads.
    """
    from pimdhma.report.tables import exact_table

    found = pimdhma.exact(deck, overrides=_overrides(settings))
    results = found if isinstance(found, list) else [found]
    _print(json.dumps(found, indent=2) if as_json else "\n\n".join(map(exact_table, results)))


@main.command()
@click.argument("output", metavar="OUT")
@click.option(
    "--structure", metavar="FILE", help="Write the mean unit cell, as LAMMPS data or in another of ASE's formats."
)
@click.option("--format", metavar="NAME", help="Give ASE's name for that format, if the file's name does not show it.")
@click.option("--phonopy", metavar="FILE", help="Write the fitted force constants, as YAML that phonopy loads.")
@click.option("--calls", metavar="FILE", help="Write the true force calls of a run with a surrogate, as extxyz.")
@_json_option
def export(output: str, as_json: bool, **options: Any) -> None:
    """Write files for other programs.

    This writes the mean structure, the fitted force constants or the true force calls of the output file OUT.
    """
    from pimdhma.report.describe import describe_export

    found = pimdhma.export(output, **options)
    _print(json.dumps(found, indent=2) if as_json else describe_export(found))
    for warning in found["warnings"]:
        log.warning(f"Warning: {warning}")
