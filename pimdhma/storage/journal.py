"""Named records of arrays, appended to one file. A kill at any moment costs at most the record being written."""

import json
import os
import struct
import time
import zlib
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from pimdhma.common.errors import RunError

Record = Mapping[str, np.ndarray]

_FRAME = struct.Struct("<III")  # the lengths of the description and of the data, and the CRC-32 of both
_SYNC_SECONDS = 0.5  # Cheap calls would otherwise spend their time waiting for the disk.


def as_text(value: object) -> np.ndarray:
    """Plain data as an array of bytes, for a record."""
    return np.frombuffer(json.dumps(value).encode(), np.uint8)


class Journal(Mapping[str, Record]):
    """Its user holds a lock, if other processes may write to the same file."""

    def __init__(self, path: Path) -> None:
        self.path, self._records, self._end, self._synced = path, dict[str, Record](), 0, 0.0
        content = path.read_bytes() if path.exists() else b""
        while self._end + _FRAME.size <= len(content):
            described, size, checksum = _FRAME.unpack_from(content, self._end)
            body = content[self._end + _FRAME.size : self._end + _FRAME.size + described + size]
            if not described or zlib.crc32(body) != checksum:
                break
            (name, fields), offset, record = json.loads(body[:described]), described, {}
            for field, kind, shape in fields:
                record[field] = np.frombuffer(body, kind, int(np.prod(shape)), offset).reshape(shape).copy()
                offset += record[field].nbytes
            self._records[name], self._end = record, self._end + _FRAME.size + len(body)

    def __getitem__(self, name: str) -> Record:
        return self._records[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._records)

    def __len__(self) -> int:
        return len(self._records)

    def put(self, name: str, record: Record) -> None:
        """It replaces any earlier record of this name."""
        arrays = {field: np.array(array, order="C") for field, array in record.items()}
        described = json.dumps([name, [[field, each.dtype.str, each.shape] for field, each in arrays.items()]]).encode()
        body = described + b"".join(each.tobytes() for each in arrays.values())
        framed = _FRAME.pack(len(described), len(body) - len(described), zlib.crc32(body)) + body
        try:
            with open(self.path, "ab") as file:
                file.truncate(self._end)  # whatever a kill left half written
                file.write(framed)
                file.flush()
                if time.monotonic() - self._synced > _SYNC_SECONDS:
                    os.fsync(file.fileno())
                    self._synced = time.monotonic()
        except OSError as error:
            raise RunError(f"cannot write {self.path}: {error.strerror}. What was saved before is intact") from None
        self._records[name], self._end = arrays, self._end + len(framed)

    def remove(self) -> None:
        self._records, self._end = {}, 0
        self.path.unlink(missing_ok=True)
