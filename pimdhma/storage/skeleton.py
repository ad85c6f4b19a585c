"""Lays out an output file in memory.

HDF5 copes badly with a full disk or a kill, so it never writes to the disk here. It builds the metadata
in a sparse image, with room set aside for the samples and checkpoints, and the writer does the rest.
"""

import datetime
import importlib.metadata
import io
import json
import platform
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np

from pimdhma.common import units
from pimdhma.common.arrays import Floats
from pimdhma.common.version import VERSION
from pimdhma.deck.deck import Deck
from pimdhma.methods.plan import Plan
from pimdhma.sampling.layout import Layout
from pimdhma.storage.layout import FORMAT, FORMAT_VERSION, SLOTS, STATICS, Header

_PAGE = 4096


class Image(io.RawIOBase):
    """A file that keeps only the pages written to."""

    def __init__(self) -> None:
        self.pages: dict[int, bytearray] = {}  # by offset
        self.size = self._position = 0

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = offset + (0, self._position, self.size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self.size = self._position if size is None else size
        return self.size

    def _pieces(self, buffer: Any) -> Iterator[tuple[memoryview, memoryview]]:
        rest = memoryview(buffer).cast("B")
        while rest:
            inside = self._position % _PAGE
            page = self.pages.setdefault(self._position - inside, bytearray(_PAGE))
            count = min(len(rest), _PAGE - inside)
            yield memoryview(page)[inside : inside + count], rest[:count]
            self._position, rest = self._position + count, rest[count:]

    def write(self, buffer: Any) -> int:
        for page, piece in self._pieces(buffer):
            page[:] = piece
        self.size = max(self.size, self._position)
        return len(buffer)

    def readinto(self, buffer: Any) -> int:
        for page, piece in self._pieces(buffer):
            piece[:] = page
        return len(buffer)


@dataclass(frozen=True)
class Contents:
    """All of a file but its samples and checkpoints."""

    plan: Plan
    given: Deck
    layout: Layout
    set_up_calls: int  # outside force calls before the first step
    warnings: Sequence[str] = ()  # besides the plan's
    surrogate: Mapping[str, Mapping[str, np.ndarray]] = field(default_factory=dict)  # see `surrogate_records`


def lay_out(contents: Contents, state: Mapping[str, Floats], steps: int) -> tuple[Image, dict[str, tuple[int, int]]]:
    """The image, and the offset and length of each dataset that is left to fill, for `steps` of production."""
    image, places = Image(), {}
    with h5py.File(image, "w") as file:
        _describe(file, contents)

        def reserve(path: str, shape: tuple[int, ...], dtype: str = "<f8") -> h5py.Dataset:
            options = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            options.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
            dataset = file.create_dataset(path, shape, dtype, dcpl=options, fill_time="never")
            places[path] = (dataset.id.get_offset() or 0, dataset.size)
            return dataset

        for slot in SLOTS:
            header = reserve(f"{slot}/header", (len(Header._fields) + 1,), "<i8")
            header.attrs["fields"] = " ".join([*Header._fields, "header_checksum"])
            for name, array in state.items():
                reserve(f"{slot}/{name}", array.shape)
        file.create_group("samples")
        for name, track in contents.layout.tracks.items():
            file.create_group(f"samples/{name}").attrs["every"] = track.every
            for column, (unit, meaning) in track.columns.items():
                reserve(f"samples/{name}/{column}", (steps // track.every,)).attrs.update(unit=unit, meaning=meaning)
    return image, places


def describe_deck(file: h5py.File, deck: Deck, given: Deck) -> None:
    file["deck/typed"], file["deck/given"], file["deck/resolved"] = (given.text, given.to_toml(), deck.to_toml())
    file["deck"].attrs["sweep_point"] = json.dumps(deck.point)
    files = file.create_group("deck/files")
    for index, (name, content) in enumerate(deck.files.items()):
        files.create_dataset(str(index), data=np.frombuffer(content, np.uint8)).attrs["name"] = name


def _describe(file: h5py.File, contents: Contents) -> None:
    plan, given, layout = contents.plan, contents.given, contents.layout
    deck, structure, statics = plan.deck, plan.system.structure, plan.system.statics
    assert statics is not None
    versions = {"pimdhma": VERSION, "python": platform.python_version()}
    versions |= {name: importlib.metadata.version(name) for name in ("numpy", "scipy", "numba", "h5py")}
    if deck.external or "model.structure" in deck:
        versions["ase"] = importlib.metadata.version("ase")
    file.attrs.update(
        format=FORMAT,
        format_version=FORMAT_VERSION,
        versions=json.dumps(versions),
        written=datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        seed=deck["run.seed"],
        units="eV, angstrom, u" if deck.physical else "reduced",
        atoms=structure.atoms,
        beads=layout.beads,
        method=deck.method,
        set_up_calls=contents.set_up_calls,
        temperature=deck["state.temperature"] / (units.KELVIN if deck.physical else 1),
        beta=plan.ring.beta,
        hbar=plan.ring.hbar,
        warnings=json.dumps(list(dict.fromkeys([*plan.warnings(), *contents.warnings]))),
    )
    if layout.equilibration is not None:
        file.attrs["equilibration"] = layout.equilibration
    describe_deck(file, deck, given)
    for name in ("cell", "basis", "species", "names", "masses", "repeats", "listed", "sites"):
        file[f"structure/{name}"] = getattr(structure, name)
    for name, array in structure.reshaping._asdict().items() if structure.reshaping else ():
        file[f"structure/reshaping/{name}"] = array
    for name, array in structure.site_arrays.items():
        file[f"structure/site_arrays/{name}"] = array
    for record, arrays in contents.surrogate.items():
        for name, array in arrays.items():
            file[f"surrogate/{record}/{name}"] = array
    for attribute, name in STATICS.items():
        file[f"statics/{name}"] = getattr(statics, attribute)
    file["statics/einstein_frequencies"] = plan.frequencies
    file["statics/squared_frequencies"] = plan.squared_frequencies
