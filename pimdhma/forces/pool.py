"""Shares configurations out among the sources of forces."""

import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from pimdhma.common.arrays import Floats, Ints
from pimdhma.common.errors import RunError
from pimdhma.forces.batches import Answer, Call
from pimdhma.forces.recall import Answered, Recall
from pimdhma.forces.source import BURST_SECONDS, Answers, Declined, Source
from pimdhma.parallel.stopping import Stop
from pimdhma.parallel.worker import wait
from pimdhma.system.structure import Structure

_BURST_ROWS = 64


class ForcePool:
    def __init__(self, sources: Sequence[Source], stop: Stop, timeout: float | None, use_stress: bool = True) -> None:
        self._sources, self._stop, self._timeout, self._use_stress = sources, stop, timeout, use_stress
        self.has_stress = False
        self.calls = 0  # configurations evaluated, or recalled
        self.recall = Recall()
        self.on_answers: Callable[[Answered], None] = lambda new: None  # told of each new answer at once
        self.site_virial: Floats | None = None  # in eV: from the first call, which is on the sites
        self.force_noise = 0.0  # in eV/Å: the scatter of one component of a force
        self.site_energy, self.energy_noise = np.nan, 0.0  # in eV: of the supercell, with its atoms on their sites
        self.call_seconds = 0.0  # that one source took for one configuration
        self.warnings: list[str] = []  # from the proof, each as "code: what. Mend: how."

    @property
    def size(self) -> int:
        return len(self._sources)

    def evaluate(self, structure: Structure, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Energy, forces and virial (rows, 3, 3) of mass-weighted displacements (rows, coordinates).

        The centre of mass is put back first. It is free, and would drift further than some programs can wrap.
        """
        order, roots = structure.user_order, structure.root_masses[::3, None]
        shares = (roots[order, 0] ** 2) / (roots**2).sum()
        moves = (x.reshape(len(x), -1, 3) / roots).take(order, axis=1)
        # Not a matrix product, whose rounding would depend on the number of rows.
        moves -= np.einsum("a,rad->rd", shares, moves)[:, None]
        energy, forces, virial = self.at_positions(structure.supercell, structure.sites[order] + moves)
        forces -= shares[:, None] * np.einsum("rad->rd", forces)[:, None]  # The chain rule for that shift.
        return energy, (forces.take(np.argsort(order), axis=1) / roots).reshape(x.shape), virial

    def at_positions(self, supercell: Floats, positions: Floats) -> Answers:
        """For positions (rows, atoms, 3) in the user's order, just as they are."""
        found = np.empty(len(positions)), np.empty(positions.shape), np.empty((len(positions), 3, 3))

        def note(rows: Ints, answers: Answers) -> None:
            for array, values in zip(found, self._checked(answers, positions.shape[1]), strict=True):
                array[rows] = values
            self.calls += len(rows)

        known = self.recall.take(supercell, positions)
        for row, (energy, forces, virial) in known.items():
            note(np.array([row]), (np.array([energy]), forces[None], virial[None]))
        missing = np.array([row for row in range(len(positions)) if row not in known], int)
        for rows, answers in self._answers(supercell, positions[missing] if known else positions):
            note(missing[rows], answers)
            if self.recall.is_news(new := Answered(supercell, positions[missing[rows]], answers)):
                self.on_answers(new)
        if self.site_virial is None:
            self.site_virial = found[2][0].copy()
        return found

    def _answers(self, supercell: Floats, positions: Floats) -> Iterator[tuple[slice, Answers]]:
        """As they come. Row r goes to source r mod `size`."""
        rows, count = len(positions), self.size
        busy: dict[Source, tuple[int, float]] = {}

        def start(row: int) -> None:
            # A fixed share for each source, so that one with a memory sees the same sequence in every run.
            if row < rows:
                source = self._sources[row % count]
                share = positions[row::count][: None if source.batched else _BURST_ROWS]
                source.send(supercell, share, row)
                allowed = (self._timeout or np.inf) * (len(share) if source.batched else 1) + BURST_SECONDS
                busy[source] = row, time.monotonic() + allowed

        for row in range(count):
            start(row)
        while busy:
            if all(source.fileno() >= 0 for source in busy) or not any(source.ready() for source in busy):
                wait(list(busy))
            for source, (row, deadline) in list(busy.items()):
                if source.ready():
                    answers = source.receive()
                    done = slice(row, row + count * len(answers[0]), count)
                    del busy[source]
                    start(done.stop)
                    yield done, answers
                elif time.monotonic() > deadline:
                    raise self._timed_out()
            self._stop.check()

    def one_by_one(self, take: Callable[[], Call | None]) -> Iterator[tuple[Call, Answer | RunError]]:
        """Each idle source is sent what `take` gives, until that is None and all are idle. Failures come too."""
        busy: dict[Source, tuple[Call, float]] = {}
        while True:
            for index, source in enumerate(self._sources):
                if source not in busy and (call := take()):
                    source.send(call.supercell, call.positions[None], index)
                    busy[source] = call, time.monotonic() + (self._timeout or np.inf) + BURST_SECONDS
            if not busy:
                return
            if not any(source.ready() for source in busy):
                self._stop.check()
                wait(list(busy))
            for source, (call, deadline) in list(busy.items()):
                if source.ready():
                    del busy[source]
                    try:
                        energy, forces, virial = self._checked(source.receive(), len(call.positions))
                    except RunError as error:
                        yield call, error
                    else:
                        yield call, Answer(float(energy[0]), forces[0], virial[0])
                elif time.monotonic() > deadline:
                    yield call, self._timed_out()

    def _timed_out(self) -> RunError:
        return RunError(f"the calculator gave no answer within model.timeout = {self._timeout:g} s")

    def _checked(self, answers: Answers, atoms: int) -> Answers:
        energy, forces, virial = answers
        if forces.shape[1:] != (atoms, 3):
            raise RunError(f"the calculator gave forces of shape {forces.shape[1:]} for {atoms} atoms")
        if not (np.isfinite(energy).all() and np.isfinite(forces).all()):
            raise Declined("the calculator returned NaN or infinity for the energy or the forces")
        is_finite = np.isfinite(virial).all()
        if self.has_stress and not is_finite:
            raise RunError("the calculator gave a stress for some configurations only; set model.stress = false")
        # Programs with no stress send zeros. Once there has been a real one, zeros are real too.
        self.has_stress |= bool(self._use_stress and is_finite and virial.any())
        return energy, forces, virial if self.has_stress else np.full(virial.shape, np.nan)
