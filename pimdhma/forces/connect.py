"""Starts the sources of forces that a deck names, and proves them."""

import contextlib
import functools
import re
from collections.abc import Callable, Iterator, Sequence

from pimdhma.common.messages import log
from pimdhma.deck.deck import Deck
from pimdhma.forces import objects
from pimdhma.forces.calculator import CalculatorEngine, named_calculator
from pimdhma.forces.folders import scratch_parent
from pimdhma.forces.hosting import Engine, InlineSource, host
from pimdhma.forces.lammps_engine import LammpsEngine
from pimdhma.forces.lammps_input import lammps_input
from pimdhma.forces.pool import ForcePool
from pimdhma.forces.sockets import connected_clients
from pimdhma.forces.source import Source
from pimdhma.forces.verify import verify
from pimdhma.formats.atoms import require_ase
from pimdhma.parallel.stopping import Stop
from pimdhma.parallel.worker import LocalWorker, Worker
from pimdhma.system.structure import Structure


@contextlib.contextmanager
def connect(
    deck: Deck, structure: Structure, stop: Stop, cores: int, workers: Sequence[Worker] = ()
) -> Iterator[ForcePool]:
    """`started_pool`, and the proof of its forces."""
    with started_pool(deck, structure, stop, cores, workers) as pool:
        verify(deck, structure, pool)
        yield pool


@contextlib.contextmanager
def started_pool(
    deck: Deck, structure: Structure, stop: Stop, cores: int, workers: Sequence[Worker] = ()
) -> Iterator[ForcePool]:
    """Calculators and LAMMPS run in `workers` if there are any, and else in `model.workers` new processes."""
    require_ase(f'model.kind = "{deck.kind}"')
    count = deck["model.workers"]
    threads, loan = max(1, cores // count), objects.borrowed() if objects.FINGERPRINT in deck else None
    if deck.kind == "lammps" and not re.search(r"\bomp\b", str(deck["model.commands"])):
        threads = 1  # Idle OpenMP threads spin, which on a busy node makes every call ten times slower.
    with contextlib.ExitStack() as stack:
        sources: Sequence[Source]
        notes: Sequence[str] = ()
        if deck.kind == "socket":
            sources = stack.enter_context(connected_clients(deck, structure, stop, threads))
        elif loan and (len(workers) or count) == 1:
            sources = [InlineSource(CalculatorEngine(loan.calculator, structure, deck["model.stress"]), threads)]
        else:
            make, scratch = _engine_maker(deck, structure, loan), scratch_parent(deck)
            workers = workers or [stack.enter_context(contextlib.closing(LocalWorker(threads))) for _ in range(count)]
            sources, notes = host(workers, make, scratch, stop)
        pool = ForcePool(sources, stop, deck["model.timeout"], deck["model.stress"])
        pool.calls = objects.FINGERPRINT_CALLS if loan else 0
        pool.warnings += [note for note in notes if " Mend: " in note]
        for note in notes:
            log.warning(f"Warning: {note}") if note in pool.warnings else log.info(note)
        yield pool


def _engine_maker(deck: Deck, structure: Structure, loan: objects.Loan | None) -> Callable[[], Engine]:
    if deck.kind == "lammps":
        return functools.partial(LammpsEngine, lammps_input(deck, structure))
    common = deck.folder.resolve(), structure, deck["model.stress"]
    if loan:
        return functools.partial(objects.unpacked, loan.pickled(), *common)
    return functools.partial(
        named_calculator, deck["model.calculator"], deck.under("model.calculator_options"), *common
    )
