"""The records of a run with a surrogate. They are the same in its journal and under `surrogate/` in its outputs.

docs/output.md lists their fields, whose names are part of the file format.
"""

import json
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from pimdhma.forces.batches import Answer, Call
from pimdhma.storage.journal import Record

Records = Mapping[str, Record]

DECK, MODEL, NOTES = "deck", "model", "notes"  # what the calls are for; the fit; and the warnings of both
TRAINING, CORRECTION, START = "training", "correction", "start"  # These begin the names of the others.


def text_of(array: np.ndarray) -> Any:
    """The reverse of `journal.as_text`."""
    return json.loads(array.tobytes())


def fit_of(records: Records) -> int:
    """A number that tells one fit from another. It is the time at which its first batch was drawn up."""
    return int(records[DECK]["began"])


def training_name(batch: int) -> str:
    return f"{TRAINING} {batch}"


def correction_name(batch: int, point: str) -> str:
    return f"{CORRECTION} {batch:03} {point}"


def start_name(point: str) -> str:
    return f"{START} {point}"


def batches(records: Records, kind: str, point: str | None = None) -> dict[str, Record]:
    """Those of training or of the correction, in order; of one point, if it is named."""
    names = sorted(name for name in records if name.partition(" ")[0] == kind)
    return {name: records[name] for name in names if point is None or name.split(" ", 2)[2] == point}


def is_answered(batch: Record) -> bool:
    return "energies" in batch


def calls_of(batch: Record) -> list[Call]:
    rows = zip(batch["numbers"].tolist(), batch["supercells"], batch["positions"], strict=True)
    return [Call(*row) for row in rows]


def calls_made(found: Iterable[Record]) -> int:
    """With the attempts that failed."""
    return sum(int(batch["attempts"].sum()) for batch in found if is_answered(batch))


def answered_calls(records: Records) -> Iterator[tuple[Call, Answer]]:
    """Every call of a whole batch that was made, with those that were given up."""
    for batch in (*batches(records, TRAINING).values(), *batches(records, CORRECTION).values()):
        if is_answered(batch):
            answers = zip(
                batch["energies"].tolist(), batch["forces"], batch["virials"], text_of(batch["facts"]), strict=True
            )
            for call, answer, attempts in zip(calls_of(batch), answers, batch["attempts"], strict=True):
                if attempts:
                    yield call, Answer(*answer)
