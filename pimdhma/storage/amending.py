"""Changes the deck in an output, and nothing else."""

import os
import shutil
from pathlib import Path

import h5py

from pimdhma.common.errors import RunError
from pimdhma.deck.deck import Deck
from pimdhma.parallel.lock import companion
from pimdhma.storage.skeleton import describe_deck
from pimdhma.storage.writer import sync_folder


def replace_deck(path: Path, resolved: Deck, given: Deck) -> None:
    """HDF5 works on a copy, which takes the file's place only when it is whole. The caller holds the lock."""
    partial = companion(path, "partial")
    try:
        shutil.copy(path, partial)
        with h5py.File(partial, "r+", locking=False) as file:
            del file["deck"]
            describe_deck(file, resolved, given)
        with partial.open("rb") as written:
            os.fsync(written.fileno())
        partial.replace(path)
        sync_folder(path.parent)
    except (OSError, RuntimeError) as error:
        raise RunError(f"cannot write {path}: {error}. The file is unchanged; fix the cause, and run again") from None
    finally:
        partial.unlink(missing_ok=True)
