"""A working folder that looks like the deck's, so that relative paths work while no two workers share a file."""

import contextlib
import itertools
import os
import re
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pimdhma.common.errors import InputError
from pimdhma.deck.deck import Deck

# Files are copied, since a link to what an earlier calculation left would be written through by every worker.
_LARGEST_COPY, _ALL_COPIES = 32 << 20, 128 << 20
_MOST_ENTRIES_ABOVE = 2000
_LOG_OPTION = re.compile(r"(.*_)?(log|txt)(_?(file|path))?")


def scratch_parent(deck: Deck) -> Path | None:
    """Where working folders go; None for the temporary folder."""
    if "model.scratch" not in deck:
        return None
    path = deck.folder.absolute() / os.path.expanduser(os.path.expandvars(deck["model.scratch"]))
    if not (path.is_dir() and os.access(path, os.W_OK)):
        raise InputError(f"model.scratch: {path} is not a folder that you can write to; make it, or name another")
    return path


def mirror(source: Path, target: Path) -> None:
    """Fill `target` with copies of the small files in `source`, and with links to the rest."""
    target.mkdir(parents=True, exist_ok=True)
    sizes = {}
    with contextlib.suppress(OSError):
        for entry in source.iterdir():
            with contextlib.suppress(OSError):
                sizes[entry] = entry.stat().st_size if entry.is_file() and entry.suffix != ".h5" else _ALL_COPIES
    copied = 0
    for entry in sorted(sizes, key=sizes.__getitem__):
        copied += sizes[entry]
        if sizes[entry] <= _LARGEST_COPY and copied <= _ALL_COPIES:
            with contextlib.suppress(OSError):  # Unreadable, or removed meanwhile.
                shutil.copy2(entry, target / entry.name)
        else:
            (target / entry.name).symlink_to(entry)


def enter_mirror(folder: Path, options: Mapping[str, Any]) -> None:
    """From an empty working folder, move into a likeness of `folder` (absolute, with no links) made within it."""
    texts = list(_texts(options))
    levels = max([2, *(text.count("../") for _, text in texts)])
    here = Path.cwd() / "work"
    here.mkdir()
    for below in reversed([folder, *folder.parents][:-1][:levels]):  # For paths that start with "..".
        with contextlib.suppress(OSError):
            for entry in itertools.islice(below.parent.iterdir(), _MOST_ENTRIES_ABOVE):
                if entry != below:
                    (here / entry.name).symlink_to(entry)
        here /= below.name
        here.mkdir()
    mirror(folder, here)
    os.chdir(here)
    for name, text in texts:
        # A log is meant to be read afterwards, so it goes where the deck says.
        if _LOG_OPTION.fullmatch(name) and re.fullmatch(r"\w[\w.+-]*", text) and not Path(text).is_dir():
            Path(text).unlink(missing_ok=True)
            Path(text).symlink_to(folder / text)


def _texts(value: Any, name: str = "") -> Iterator[tuple[str, str]]:
    if isinstance(value, str):
        yield name, value
    elif isinstance(value, Mapping | list):
        for key, entry in value.items() if isinstance(value, Mapping) else zip(itertools.repeat(name), value):
            yield from _texts(entry, key)


def separate_directories(calculator: Any, scratch: Path) -> None:
    """Give a folder of its own to each calculator, however deeply wrapped, that names one other than "."."""
    private: dict[Path, Path] = {}
    for each in calculators_in(calculator, set()):
        directory = getattr(each, "directory", None)
        if isinstance(directory, str | Path) and not (shared := Path(directory).resolve()).is_relative_to(scratch):
            if shared not in private:
                # Beside a relative one, so that the paths that lead out of it still do.
                beside = Path() if len(Path(directory).parts) == 1 else scratch
                private[shared] = (beside / f"calculator-{len(private)}").absolute()
                mirror(shared, private[shared])
            each.directory = private[shared]


def calculators_in(value: Any, seen: set[int], depth: int = 8) -> Iterator[Any]:
    """The calculators among `value`, its attributes, and theirs in turn. Each comes before those that it wraps."""
    if id(value) in seen or not depth:
        return
    seen.add(id(value))
    inner: list[Any] = []
    if isinstance(value, dict | list | tuple):
        inner = list(itertools.islice(value.values() if isinstance(value, dict) else value, 100))
    elif hasattr(type(value), "get_forces") or hasattr(type(value), "get_properties"):  # The latter: ASE's Mixer.
        yield value
        inner = list(getattr(value, "__dict__", {}).values())
    for each in inner:
        yield from calculators_in(each, seen, depth - 1)
