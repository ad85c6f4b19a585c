"""Reads an output file, finished or not, even while a run writes to it."""

import contextlib
import json
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.deck.deck import Deck
from pimdhma.deck.load import load_text
from pimdhma.forces import lammps_charges
from pimdhma.harmonic.ring import Ring
from pimdhma.storage.layout import FORMAT, FORMAT_VERSION, SLOTS, STATICS, Header, state_checksum
from pimdhma.system.charges import BornCharges
from pimdhma.system.statics import Statics
from pimdhma.system.structure import Reshaping, Structure

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def looks_like_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(_SIGNATURE)) == _SIGNATURE


@contextlib.contextmanager
def open_output(path: Path) -> Iterator["Output"]:
    try:
        if not looks_like_hdf5(path):
            what = "is truncated: it is almost empty" if path.stat().st_size < 8 else "is not an HDF5 file"
            raise InputError(f"{path} {what}; give the .h5 file that `pimdhma run` wrote")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    try:
        # HDF5's locks would refuse a live file, and fail on some cluster file systems.
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        if "already open" in str(error) or "locking flag" in str(error):
            file = h5py.File(path, "r")  # This process has it open, and HDF5 wants the same flags.
        else:
            what = "truncated" if "truncated" in str(error) or path.stat().st_size < 2048 else "damaged"
            raise InputError(f"{path} is {what}; copy it again, or restore it from a backup ({error})") from None
    with file:
        with _blaming(path):
            output = Output(path, file)
        yield output


@contextlib.contextmanager
def _blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path} is damaged; restore it from a backup ({error})") from None


class Output:
    def __init__(self, path: Path, file: h5py.File) -> None:
        self.path, self._file = path, file
        version = file.attrs.get("format_version")
        if str(file.attrs.get("format")) != FORMAT:
            raise InputError(f"{path} is an HDF5 file, but not an output of pimdhma")
        if version > FORMAT_VERSION:
            raise InputError(
                f"{path} has the newer format version {version}, "
                f"and this pimdhma reads up to {FORMAT_VERSION}; upgrade pimdhma"
            )
        self._files = {entry.attrs["name"]: entry[()].tobytes() for entry in file["deck/files"].values()}
        self.deck, self.given = self._deck("resolved"), self._deck("given")
        self.atoms = int(file.attrs["atoms"])
        self.temperature = float(file.attrs["temperature"])
        self.ring = Ring(int(file.attrs["beads"]), float(file.attrs["beta"]), float(file.attrs["hbar"]))
        self.warnings: list[str] = json.loads(file.attrs["warnings"])
        self.static_squared_frequencies: Floats = file["statics/squared_frequencies"][()]
        self.einstein_frequencies: Floats = file["statics/einstein_frequencies"][()]
        structure = {name: file[f"structure/{name}"][()] for name in ("cell", "basis", "species", "masses", "listed")}
        names, repeats = (tuple(file["structure/names"].asstr()[()]), tuple(file["structure/repeats"][()].tolist()))
        site_arrays = {name: array[()] for name, array in file.get("structure/site_arrays", {}).items()}
        if stored := file.get("structure/reshaping"):
            structure["reshaping"] = Reshaping(*(stored[name][()] for name in Reshaping._fields))
        self.structure = Structure(**structure, names=names, repeats=repeats, site_arrays=site_arrays)
        self._every = {name: int(track.attrs["every"]) for name, track in file["samples"].items()}
        # Newest first. A slot that is being written has no valid header, or an older one.
        headers = [(Header.from_words(file[f"{name}/header"][()]), slot) for slot, name in enumerate(SLOTS)]
        self._checkpoints = sorted(((header, slot) for header, slot in headers if header), reverse=True)
        if not self._checkpoints:
            raise ValueError("neither checkpoint is valid")
        self.header = self._checkpoints[0][0]
        # Version 1 has neither attribute. A run that is still choosing its equilibration has made no sample.
        decided = self.deck["run.equilibration"] if version == 1 else self.header.step
        self.equilibration = int(file.attrs.get("equilibration", decided))
        self.set_up_calls = int(file.attrs.get("set_up_calls", 6 * len(self.structure.basis) + 1))

    def _deck(self, name: str) -> Deck:
        deck = load_text(self._file[f"deck/{name}"].asstr()[()], folder=self.path.parent, archived=self._files)
        assert isinstance(deck, Deck)
        point = json.loads(self._file["deck"].attrs["sweep_point"])
        return replace(deck, text=self._file["deck/typed"].asstr()[()], point=point)

    @property
    def estimators(self) -> list[str]:
        return self.deck["estimators.use"]

    def every(self, track: str) -> int:
        return self._every[track]

    def count(self, track: str, step: int) -> int:
        """How many samples a track has after `step` steps."""
        return max(0, step - self.equilibration) // self.every(track) if track in self._every else 0

    def columns(self, track: str) -> list[str]:
        return list(self._file["samples"].get(track, ()))

    def column(self, track: str, column: str) -> h5py.Dataset:
        with _blaming(self.path):
            return self._file[f"samples/{track}/{column}"]

    def samples(self, track: str, column: str, span: slice) -> Floats:
        values = self.column(track, column)[span]
        if len(values) < span.stop - span.start or not np.isfinite(values).all():
            raise InputError(f"{self.path} is damaged: samples of {track} are missing; restore it from a backup")
        return values

    def statics(self) -> Statics:
        with _blaming(self.path):
            stored = self._file["statics"]
            return Statics(**{field: stored[name][()] for field, name in STATICS.items() if name in stored})

    @cached_property
    def surrogate(self) -> dict[str, dict[str, np.ndarray]]:
        """See `surrogate_records`. Empty for a run that sampled the true forces."""
        with _blaming(self.path):
            records = self._file.get("surrogate", {}).items()
            return {name: {field: np.asarray(each[()]) for field, each in group.items()} for name, group in records}

    def fixed_charges(self) -> BornCharges | None:
        """Those that the deck gave LAMMPS."""
        return lammps_charges.fixed_charges(self.deck, self.structure) if self.deck.kind == "lammps" else None

    def may_have_dipoles(self) -> bool:
        """Whether its forces may hold those between distant dipoles."""
        return lammps_charges.may_have_dipoles(self.deck) if self.deck.kind == "lammps" else self.deck.external

    def fitted_squared_frequencies(self) -> Floats | None:
        """Of the phonon reference, once equilibration has fitted it."""
        dataset = self._file.get(f"{SLOTS[self._checkpoints[0][1]]}/fit/squared_frequencies")
        squares = None if dataset is None else dataset[()]
        return squares if squares is not None and np.isfinite(squares).all() else None

    def checkpoint(self) -> tuple[int, Header, dict[str, Floats]]:
        """The slot, the header and the state of the newest sound checkpoint."""
        with _blaming(self.path):
            for header, slot in self._checkpoints:
                group, names = self._file[SLOTS[slot]], list[str]()
                group.visit(names.append)
                arrays = [name for name in names if name != "header" and isinstance(group[name], h5py.Dataset)]
                state = {name: np.array(group[name], float) for name in arrays}
                if state_checksum(state) == header.state_checksum:
                    return slot, header, state
            raise ValueError("neither checkpoint matches its checksum")

    def places(self) -> dict[str, tuple[int, int]]:
        """The offset and length of each dataset that a writer fills."""
        found: dict[str, tuple[int, int]] = {}

        def note(name: str, entry: h5py.HLObject) -> None:
            if isinstance(entry, h5py.Dataset) and name.startswith(("samples/", "checkpoint/")):
                found[name] = (entry.id.get_offset() or 0, entry.size)

        self._file.visititems(note)
        return found
