"""The true force calls of a run with a surrogate: it stores each batch before asking, and each answer as it comes."""

import contextlib
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import RunError, Waiting
from pimdhma.common.messages import job_list, log, plural
from pimdhma.deck.deck import Deck
from pimdhma.driver.options import Options
from pimdhma.forces.batches import Answer, Call
from pimdhma.forces.connect import started_pool
from pimdhma.forces.files import FolderAnswerer
from pimdhma.forces.files_warnings import facts_warnings
from pimdhma.forces.pool import ForcePool
from pimdhma.forces.source import NO_VIRIAL, Declined
from pimdhma.storage import surrogate_records as records
from pimdhma.storage.journal import Journal, Record, as_text
from pimdhma.system.structure import Structure

_TRIES_IN_A_START, _MOST_TRIES = 2, 3
_MOST_IN_A_ROW = 3  # Then the source is at fault, and not the configurations.


class TrueForces:
    """The deck's source of forces. It is started at the first call, since a start often needs none."""

    def __init__(
        self, deck: Deck, structure: Structure, jobs: Path, options: Options, stack: contextlib.ExitStack
    ) -> None:
        self._start = lambda: stack.enter_context(
            started_pool(deck, structure, options.stop, options.usable_cores, options.workers)
        )
        self._pool: ForcePool | None = None
        self.stop = options.stop
        self.folders = FolderAnswerer(deck, structure, jobs, options.stop) if deck.kind == "files" else None

    @property
    def pool(self) -> ForcePool:
        self._pool = self._pool or self._start()
        return self._pool

    @property
    def warnings(self) -> list[str]:
        return self._pool.warnings if self._pool else []


class Ledger:
    def __init__(self, journal: Journal, forces: TrueForces, budget: int) -> None:
        self.journal, self.forces, self.budget = journal, forces, budget

    def _batches(self) -> dict[str, Record]:
        return records.batches(self.journal, records.TRAINING) | records.batches(self.journal, records.CORRECTION)

    def _failures(self, call: Call) -> int:
        found = self.journal.get(f"failures {call.number}")
        return int(found["count"]) if found else 0

    def _answer(self, call: Call) -> Answer | None:
        if (found := self.journal.get(f"answer {call.number}")) is None:
            return None
        return Answer(float(found["energy"]), found["forces"], found["virial"], records.text_of(found["facts"]))

    def _attempts(self, call: Call) -> int:
        """A call that was given up, or for which the budget had no room, has an answer that is no attempt."""
        answer, failures = self._answer(call), self._failures(call)
        return failures + (
            answer is not None and "unmade" not in answer.facts and not (failures and "failed" in answer.facts)
        )

    def _open_calls(self) -> list[Call]:
        unanswered = (batch for batch in self._batches().values() if not records.is_answered(batch))
        return [call for batch in unanswered for call in records.calls_of(batch)]

    @property
    def spent(self) -> int:
        return records.calls_made(self._batches().values()) + sum(map(self._attempts, self._open_calls()))

    @property
    def promised(self) -> int:
        """What will have been spent when every stored batch is answered."""
        return self.spent + sum(self._answer(call) is None for call in self._open_calls())

    def ask(self, name: str, request: Record) -> None:
        """Stores a batch, which has "supercells" and "positions" and whatever its asker needs later."""
        last = max((int(batch["numbers"].max(initial=0)) for batch in self._batches().values()), default=0)
        self.journal.put(name, {**request, "numbers": last + 1 + np.arange(len(request["positions"]))})

    def settle(self, names: Sequence[str], to_come: int, finish: Callable[[str, Record], Record] | None = None) -> None:
        """Gets every answer to these batches, as one. `finish` may replace what each keeps once it has them."""
        names = [name for name in names if not records.is_answered(self.journal[name])]
        missing = [call for name in names for call in records.calls_of(self.journal[name]) if not self._answer(call)]
        if missing and self.forces.folders:
            try:
                for call, answer in self.forces.folders.answer(missing, to_come):
                    self._store(call, answer)
            except Waiting:
                for warning in self.warnings():
                    log.warning(f"Warning: {warning}")
                raise
        elif missing:
            log.info(
                f"Making {plural(len(missing), 'true force call')}; {self.spent} of the budget of {self.budget} are "
                "spent so far."
            )
            self._from_pool(missing)
        for name in names:
            calls = records.calls_of(self.journal[name])
            energies, forces, virials, facts = zip(*filter(None, map(self._answer, calls)), strict=True)
            whole = {**self.journal[name], "energies": np.array(energies), "forces": np.array(forces)}
            whole |= {"virials": np.array(virials), "facts": as_text(facts)}
            whole["attempts"] = np.array([self._attempts(call) for call in calls])
            self.journal.put(name, finish(name, whole) if finish else whole)

    def warnings(self) -> list[str]:
        """What all the answers so far show together."""
        answers = {call.number: answer for call, answer in records.answered_calls(self.journal)}
        answers |= {call.number: answer for call in self._open_calls() if (answer := self._answer(call))}
        return facts_warnings(answers)

    def _virials(self) -> Iterator[Floats]:
        """Of each answer or batch of answers."""
        return (each[name] for each in self.journal.values() for name in ("virial", "virials") if name in each)

    @property
    def has_answers(self) -> bool:
        return next(self._virials(), None) is not None

    def _store(self, call: Call, answer: Answer) -> None:
        lacks_stress = np.isfinite(answer.energy) and not np.isfinite(answer.virial).all()
        if lacks_stress and any(np.isfinite(each).any() for each in self._virials()):
            self.journal.put(f"failures {call.number}", {"count": np.array(self._failures(call) + 1)})
            raise RunError("this run began with a stress, and the forces now come without one; switch it on again")
        record = {"energy": np.array(answer.energy), "forces": answer.forces, "virial": answer.virial}
        self.journal.put(f"answer {call.number}", record | {"facts": as_text(dict(answer.facts))})

    def _store_none(self, call: Call, facts: Mapping[str, str]) -> None:
        self._store(call, Answer(np.nan, np.full(call.positions.shape, np.nan), NO_VIRIAL, facts))

    def _from_pool(self, calls: Sequence[Call]) -> None:
        """A call that fails is tried again at once. The last calls of a batch pay for that if the budget cannot."""
        queue, room, tries = deque(calls), self.budget - self.spent, dict[int, int]()
        failed: dict[int, RunError] = {}
        in_a_row = 0  # calls that have failed for good since the last answer

        def take() -> Call | None:
            nonlocal room
            # After a stop, the calls that are under way still come in.
            if (
                not queue
                or room <= 0
                or in_a_row >= (_MOST_IN_A_ROW if self.has_answers else 1)
                or self.forces.stop.reason
            ):
                return None
            room -= 1
            return queue.popleft()

        for call, found in self.forces.pool.one_by_one(take):
            if isinstance(found, Answer):
                self._store(call, found)
                in_a_row = 0
                continue
            self.forces.stop.check()  # The signal may be what ended the call.
            failures, tries[call.number] = self._failures(call) + 1, tries.get(call.number, 0) + 1
            self.journal.put(f"failures {call.number}", {"count": np.array(failures)})
            is_ready = isinstance(found, Declined)  # for another call
            if failures >= _MOST_TRIES:
                self._store_none(call, {"failed": str(found)})
            elif is_ready and tries[call.number] < _TRIES_IN_A_START:
                log.info(f"True force call {call.number} failed, and is tried again: {found}")
                queue.appendleft(call)
                continue
            if failures < _MOST_TRIES or not is_ready:
                failed[call.number], in_a_row = found, in_a_row + 1
            if not is_ready:
                break
        if failed:
            first = next(iter(failed.values()))
            if not self.has_answers:
                raise first
            raise RunError(
                f"{plural(len(failed), 'true force call')} failed ({job_list(failed)}): {first}. Every answer is "
                f"saved, so run the same command again to go on. A call that has failed {_MOST_TRIES} times is given "
                "up, and the result says so"
            )
        if queue and room > 0:
            self.forces.stop.check()
        for call in queue:
            self._store_none(
                call, {"failed": "no call was left"} if self._failures(call) else {"unmade": "no call was left"}
            )
