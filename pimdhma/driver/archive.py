"""Keeps a run's output file up to date."""

import contextlib
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import RunError
from pimdhma.methods.base import Method
from pimdhma.sampling.layout import Status
from pimdhma.storage.layout import Header
from pimdhma.storage.reader import open_output
from pimdhma.storage.skeleton import Contents
from pimdhma.storage.writer import Writer


class Archive:
    def __init__(self, path: Path, contents: Contents, method: Method, writer: Writer) -> None:
        self.path, self._contents, self._method, self._writer = path, contents, method, writer
        self.restart_clock()

    def restart_clock(self) -> None:
        self.saved_at = time.monotonic()
        self._origin = self.saved_at - self._writer.header.milliseconds / 1000

    def close(self) -> None:
        self._writer.close()

    def write_samples(self, track: str, columns: Mapping[str, Floats], first: int) -> None:
        self._writer.write_samples(track, columns, first)

    def make_room(self) -> None:
        """For the samples of the next piece."""
        if self._method.layout() != self._contents.layout:
            self.save(Status.RUNNING)

    def save(self, status: Status) -> None:
        method = self._method
        method.flush(self.write_samples)
        state, milliseconds = method.state(), round(1000 * (time.monotonic() - self._origin))
        if method.layout() == self._contents.layout and self._writer.fits(state):
            self._writer.checkpoint(method.done, status, milliseconds, state)
        else:
            self._contents = replace(self._contents, layout=method.layout())
            self._rewrite(self._writer.header._replace(step=method.done, status=status, milliseconds=milliseconds))
        self.saved_at = time.monotonic()

    def mark(self, status: Status) -> None:
        self._writer.mark(status)

    def trim(self) -> None:
        """Drop the room for samples that a finished run did not take."""
        with contextlib.suppress(RunError):  # It only saves space.
            self._rewrite(self._writer.header)

    def _rewrite(self, header: Header) -> None:
        with open_output(self.path) as earlier:
            writer = Writer.create(self.path, self._contents, self._method.state(), header, earlier)
        self._writer.close()
        self._writer = writer
