"""Writes an output file so that a kill at any moment leaves it sound.

The file is made whole under another name, and renamed. After that its metadata never changes: samples and
checkpoints are raw writes into space that is already theirs. A checkpoint goes to the older of two slots,
and its header follows only when all that it vouches for is on the disk.
"""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import RunError
from pimdhma.parallel.lock import companion
from pimdhma.sampling.layout import Status
from pimdhma.storage.layout import SLOTS, Header, state_checksum
from pimdhma.storage.reader import Output
from pimdhma.storage.skeleton import Contents, lay_out

_CHUNK = 1 << 18


class Writer:
    def __init__(self, path: Path, places: Mapping[str, tuple[int, int]], slot: int, header: Header) -> None:
        """`slot` holds the checkpoint to build on, and `header` is its header."""
        self._path, self._places, self._slot, self.header = path, places, slot, header
        with self._reporting():
            self._descriptor = os.open(path, os.O_WRONLY)

    def close(self) -> None:
        os.close(self._descriptor)

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"cannot write {self._path}: {error.strerror}. What was saved before is intact: free some space or fix "
                "the cause, and run the same command again"
            ) from None

    def _write(self, offset: int, data: Any) -> None:
        rest = memoryview(data).cast("B")
        while rest:
            count = os.pwrite(self._descriptor, rest, offset)
            offset, rest = offset + count, rest[count:]

    def _fill(self, dataset: str, values: np.ndarray, first: int = 0) -> None:
        offset, length = self._places[dataset]
        if first + values.size > length:
            raise IndexError(f"{dataset} has no room for {first + values.size} values")
        if values.size:
            self._write(offset + 8 * first, np.ascontiguousarray(values).reshape(-1))

    def write_samples(self, track: str, columns: Mapping[str, Floats], first: int) -> None:
        with self._reporting():
            for column, values in columns.items():
                self._fill(f"samples/{track}/{column}", values, first)

    def fits(self, state: Mapping[str, Floats]) -> bool:
        """Whether the checkpoints have a place of the right size for each array, and no other."""
        prefix = f"{SLOTS[0]}/"
        sizes = {name.removeprefix(prefix): size for name, (_, size) in self._places.items() if name.startswith(prefix)}
        return sizes == {"header": sizes["header"]} | {name: array.size for name, array in state.items()}

    def checkpoint(self, step: int, status: Status, milliseconds: int, state: Mapping[str, Floats]) -> None:
        slot, header = (
            1 - self._slot,
            Header(self.header.sequence + 1, step, status, milliseconds, state_checksum(state)),
        )
        with self._reporting():
            for name, array in state.items():
                self._fill(f"{SLOTS[slot]}/{name}", array)
            os.fsync(self._descriptor)
        self._slot = slot
        self._write_header(header)

    def mark(self, status: Status) -> None:
        """Change the status of the last checkpoint."""
        self._write_header(self.header._replace(status=status))

    def _write_header(self, header: Header) -> None:
        with self._reporting():
            self._fill(f"{SLOTS[self._slot]}/header", header.to_words())
            os.fsync(self._descriptor)
        self.header = header

    @classmethod
    def create(
        cls, path: Path, contents: Contents, state: Mapping[str, Floats], header: Header, earlier: Output | None
    ) -> "Writer":
        """Make the file, or replace it by one with the `earlier` samples. `header` describes `state`."""
        layout = contents.layout
        steps = header.step - (layout.equilibration or 0) if header.finished else layout.room
        image, places = lay_out(contents, state, steps)
        partial = companion(path, "partial")
        partial.write_bytes(b"")
        writer = cls(partial, places, 0, header)
        writer._path = path
        try:
            with writer._reporting():
                for offset, page in image.pages.items():
                    writer._write(offset, page)
                os.ftruncate(writer._descriptor, image.size)
                # Writing every byte claims the disk space now, and NaN marks a sample that is still to come.
                for dataset in (name for name in places if name.startswith("samples/")):
                    _, track, column = dataset.split("/")
                    kept = earlier.count(track, header.step) if earlier else 0
                    for first in range(0, places[dataset][1], _CHUNK):
                        values = np.full(min(_CHUNK, places[dataset][1] - first), np.nan)
                        if earlier and first < kept:
                            old = earlier.column(track, column)[first : min(kept, first + _CHUNK)]
                            values[: len(old)] = old
                        writer._fill(dataset, values, first)
                for _ in SLOTS:
                    writer.checkpoint(header.step, Status(header.status), header.milliseconds, state)
                partial.replace(path)
                sync_folder(path.parent)
        except BaseException:
            writer.close()
            partial.unlink(missing_ok=True)
            raise
        return writer


def sync_folder(folder: Path) -> None:
    with contextlib.suppress(OSError):  # Some file systems cannot, and do not need to.
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
