"""What the user hands over: a deck (a file, a dictionary or an earlier output), or outputs to analyse."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pimdhma.common.errors import InputError
from pimdhma.deck.deck import Deck
from pimdhma.deck.load import Sweep, load_text
from pimdhma.deck.text import decode, flatten, parse, to_toml
from pimdhma.storage.reader import looks_like_hdf5, open_output

PathLike = str | os.PathLike[str]
DeckSource = PathLike | Mapping[str, Any]

_LARGEST_DECK = 1 << 20


def load(
    source: DeckSource, overrides: Mapping[str, Any] | None = None, files: Mapping[str, bytes] | None = None
) -> Deck | Sweep:
    """`files` are taken in place of any on disk, or in an earlier output, that have the same names."""
    text, stored = _read(source)
    overrides, folder = _plain(overrides or {}), Path() if isinstance(source, Mapping) else Path(source).parent
    try:
        deck = load_text(text, overrides, folder, {**(stored.files if stored else {}), **(files or {})})
    except InputError as error:
        if stored or isinstance(source, Mapping):
            raise
        raise InputError(f"{Path(source)}: {error}") from None
    if stored and isinstance(deck, Deck) and all(stored.values.get(name) == overrides[name] for name in overrides):
        return replace(deck, text=stored.text, point=stored.point)
    return deck


def written_keys(source: DeckSource, overrides: Mapping[str, Any] | None) -> dict[str, Any]:
    """The dotted keys as they stand, before any check."""
    return parse(_read(source)[0])[0] | flatten(_plain(overrides or {}))


def _read(source: DeckSource) -> tuple[str, Deck | None]:
    """The deck's text, and the stored deck if the source is an earlier output."""
    if isinstance(source, Mapping):
        flat = _plain(flatten(source))
        try:
            return to_toml(flat), None
        except (TypeError, AttributeError) as error:
            raise InputError(f"the deck holds what TOML cannot: {error}") from None
    path = Path(source)
    try:
        if path.is_file() and looks_like_hdf5(path):
            with open_output(path) as output:
                return output.deck.to_toml(), output.deck
        with path.open("rb") as file:
            content = file.read(_LARGEST_DECK + 1)
    except OSError as error:
        raise InputError(f"cannot read the deck {path}: {error.strerror}; check the path") from None
    text = decode(content)
    if len(content) > _LARGEST_DECK or "\0" in text:
        raise InputError(f"{path} is not a deck: it is binary or very large; save the deck as plain text")
    return text, None


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, tuples and paths, as the types that TOML has."""
    if isinstance(value, Mapping):
        return {str(name): _plain(entry) for name, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(entry) for entry in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def output_files(outputs: PathLike | Iterable[PathLike]) -> list[Path]:
    files = []
    for path in map(Path, [outputs] if isinstance(outputs, str | os.PathLike) else outputs):
        found = sorted(each for each in path.glob("*.h5") if not each.name.startswith(".")) if path.is_dir() else [path]
        if not found:
            why = ", because its run has not sampled yet; go on with `pimdhma run`" * any(path.glob("*.calls"))
            raise InputError(f"the folder {path} holds no .h5 file{why}")
        files += found
    if not files:
        raise InputError("there is no output to analyze")
    return files
