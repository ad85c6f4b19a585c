"""The logger for progress and notes, which the command line sends to standard error; and their wording."""

import contextlib
import logging
import re
from collections.abc import Iterable, Iterator

log = logging.getLogger("pimdhma")

_FIGURE = re.compile(r"(?<![\w.])[-+]?\d+(?:[.,]\d+)*(?:e[-+]?\d+)?(?!\w)")
_MOST_NAMED = 4


@contextlib.contextmanager
def logging_once() -> Iterator[None]:
    """Drops a message that has been logged already."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        count = len(seen)
        seen.add(record.getMessage())
        return len(seen) > count

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("es" if noun.endswith("s") else "s") * (count != 1)


def said_once(messages: Iterable[tuple[str, str]], points: int) -> list[str]:
    """From (point, message) pairs among so many `points`: each message once, with the points that share it.

    Messages that differ only in their figures are one, and are given with the figures of the first point.
    """
    groups: dict[str, dict[str, list[str]]] = {}
    for point, message in messages:
        groups.setdefault(_FIGURE.sub("#", message), {}).setdefault(point, []).append(message)
    lines = []
    for group in groups.values():
        (first, own), *others = group.items()
        names = [name for name, _ in others]
        if all(theirs == own for _, theirs in others):
            lines += [f"{_places([first, *names], points)}: {message}" for message in own]
        else:
            where = "every other point" if len(group) == points > 2 else _places(names, points)
            lines += [f"{first}: {message}" for message in own]
            lines[-1] += f" (The same holds, with other numbers, at {where}.)"
    return lines


def _places(names: list[str], points: int) -> str:
    if len(names) == points > 1:
        return "every point"
    if len(names) <= _MOST_NAMED:
        return "; ".join(names)
    return f"{'; '.join(names[: _MOST_NAMED - 1])} and {len(names) - _MOST_NAMED + 1} more points"


def job_name(number: int) -> str:
    return f"{number:04d}"


def job_list(numbers: Iterable[int]) -> str:
    """As in "0001-0004, 0007"."""
    runs: list[list[int]] = []
    for number in sorted(numbers):
        if runs and runs[-1][-1] == number - 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return ", ".join(
        f"{job_name(run[0])}-{job_name(run[-1])}" if len(run) > 2 else ", ".join(map(job_name, run)) for run in runs
    )
