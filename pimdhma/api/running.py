"""`pimdhma.run`."""

import contextlib
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pimdhma.analysis.result import Result
from pimdhma.api.analysing import analyze
from pimdhma.api.options import option
from pimdhma.common.errors import InputError
from pimdhma.deck.load import Sweep
from pimdhma.deck.values import Count, Duration
from pimdhma.driver.ase_objects import load_with_objects
from pimdhma.driver.deck_run import run_deck
from pimdhma.driver.inputs import DeckSource, PathLike
from pimdhma.driver.options import Options
from pimdhma.parallel.mpi import launched_ranks, ranks
from pimdhma.parallel.stopping import Stop


def run(
    deck: DeckSource,
    output: PathLike | None = None,
    *,
    atoms: Any = None,
    calculator: Any = None,
    overrides: Mapping[str, Any] | None = None,
    threads: int | None = None,
    walltime: float | str | None = None,
    overwrite: bool = False,
    task: int | None = None,
    mpi: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Result | list[Result] | None:
    """Run or resume a deck, and return what `analyze` gives for it. MPI ranks other than 0 return None.

    `deck` is a TOML file, an earlier output, or a dictionary of tables. `overrides` maps dotted keys to
    values. `progress` is called with the steps done and the total. Raises InputError, RunError or Stopped.

    `atoms`, an `ase.Atoms`, is the unit cell, and is stored in the output. `calculator`, an ASE calculator, gives the
    forces; it defaults to `atoms.calc` if the deck names no model. It cannot be stored, so pass it again to resume.
    """
    stop = Stop(option("walltime", walltime, Duration()))
    options = Options(stop, option("threads", threads, Count(1, 1024)), overwrite=overwrite)
    options = replace(options, progress=progress or options.progress)
    if mpi and task is not None:
        raise InputError(
            "--task runs one point, while --mpi shares all the points among the ranks; use only one of the two"
        )
    if launched_ranks() > 1 and not mpi and task is None:
        raise InputError(
            f"{launched_ranks()} MPI ranks would each do the same run; add --mpi to share the work, "
            "or --task (0 for a deck with no sweep) if each has a run of its own"
        )
    with stop.listening(), contextlib.ExitStack() as stack:
        if mpi:
            workers, cores = stack.enter_context(ranks(stop, options.threads))
            if not workers:
                return None
            options = replace(options, workers=workers, cores=cores)
        loaded, calculator = load_with_objects(deck, overrides, atoms, calculator)
        path = _output_path(deck, output, isinstance(loaded, Sweep), overwrite)
        if isinstance(loaded, Sweep):
            task = option("task", task, Count(0, len(loaded.points) - 1))
        elif task:
            raise InputError(f"--task {task}: this deck has no [sweep], so its only task is 0")
        paths = run_deck(loaded, path, options, task, calculator)
    return analyze(paths)


def _output_path(deck: DeckSource, output: PathLike | None, is_sweep: bool, overwrite: bool) -> Path:
    if isinstance(deck, Mapping):
        if output is None:
            raise InputError("a deck given as a dictionary needs an output")
        return Path(output)
    path = Path(output if output is not None else Path(deck).stem + ("" if is_sweep else ".h5"))
    if overwrite and path.exists() and path.samefile(deck):
        raise InputError(f"--overwrite would destroy the deck {path} itself; name another output with -o")
    return path
