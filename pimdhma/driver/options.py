"""What a run is asked to do, and with which resources."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from pimdhma.deck.deck import Deck
from pimdhma.parallel import machine
from pimdhma.parallel.stopping import Stop
from pimdhma.parallel.worker import Worker
from pimdhma.storage.surrogate_records import Records


class Job(NamedTuple):
    """One state point."""

    deck: Deck
    path: Path
    sweep_folder: Path | None = None  # where the points of a sweep keep what they share
    surrogate: Records | None = None  # what a point needs of the fit, if it has no output yet


@dataclass(frozen=True)
class Options:
    stop: Stop = field(default_factory=Stop)
    threads: int | None = None  # exactly this many; else as many of `cores` as pay
    cores: int | None = None
    overwrite: bool = False
    workers: Sequence[Worker] = ()  # for calculators, in place of local processes
    progress: Callable[[int, int], None] = lambda done, total: None

    @property
    def usable_cores(self) -> int:
        return self.threads or self.cores or machine.available_cores()
