"""Forces from a program that takes a folder of files, such as a DFT code behind a batch queue."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from pimdhma.common.errors import Waiting
from pimdhma.common.messages import job_list, log, plural
from pimdhma.deck.deck import Deck
from pimdhma.forces.batches import Answer, Call
from pimdhma.forces.files_command import run_jobs
from pimdhma.forces.files_jobs import SKIP, JobFolders
from pimdhma.parallel.stopping import Stop
from pimdhma.system.structure import Structure


class FolderAnswerer:
    def __init__(self, deck: Deck, structure: Structure, jobs_folder: Path, stop: Stop) -> None:
        """Writes nothing. Raises InputError for a template whose jobs would be wasted."""
        self._deck, self._stop = deck, stop
        self._jobs = JobFolders(deck, structure, jobs_folder)

    def answer(self, calls: Sequence[Call], to_come: int) -> Iterator[tuple[Call, Answer]]:
        """Yields the answers that there are, and raises Waiting for the rest. About `to_come` calls will follow."""
        missing: dict[int, str | None] = {}
        for call in calls:
            self._jobs.prepare(call)
            if isinstance(found := self._jobs.read(call), Answer):
                yield call, found
            else:
                missing[call.number] = found
        if missing and "model.command" in self._deck:
            log.info(f"Running {plural(len(missing), 'job')} in {self._jobs.root}; {_to_come(to_come)}.")
            left = [call for call in calls if call.number in missing]
            with contextlib.closing(run_jobs(self._deck, self._jobs, left, self._stop)) as outcomes:
                for call, found in outcomes:
                    if isinstance(found, Answer):
                        del missing[call.number]
                        yield call, found
                    else:
                        missing[call.number] = found
        if missing:
            folders = {call.number: str(self._jobs.folder(call)) for call in calls}
            rejected = {number: reason for number, reason in sorted(missing.items()) if reason}
            raise Waiting(
                self._message(sorted(missing), rejected, to_come),
                [folders[number] for number in sorted(missing)],
                {folders[number]: reason for number, reason in rejected.items()},
            )

    def _message(self, numbers: Sequence[int], rejected: Mapping[int, str], to_come: int) -> str:
        root, has_command = self._jobs.root, "model.command" in self._deck
        verb = "waits" if len(numbers) == 1 else "wait"
        lines = [f"{plural(len(numbers), 'job')} {verb} in {root} ({job_list(numbers)}); {_to_come(to_come)}."]
        by_reason = defaultdict(list)
        for number, reason in rejected.items():
            by_reason[reason].append(number)
        lines += [f"  Rejected in {root}/{job_list(alike)}: {reason}" for reason, alike in by_reason.items()]
        lines.append(
            "Fix the cause, and run the same command again."
            if has_command
            else f"Run each job so that it leaves {self._jobs.result_file}, and then run the same command again."
        )
        if rejected:
            lines.append(f"To give up a job that can never succeed, make a file named {SKIP} in its folder.")
        return "\n".join(lines)


def _to_come(count: int) -> str:
    return f"about {count} more will follow" if count > 0 else "no more should follow"
