"""Tells a structure file's format, and hands it to its reader."""

import bz2
import gzip
import lzma
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pimdhma.common.errors import InputError
from pimdhma.deck.text import decode
from pimdhma.deck.values import closest
from pimdhma.formats import cif, espresso, lammps_data, pdb, poscar, xyz
from pimdhma.formats.atoms import require_ase
from pimdhma.formats.listing import Listing
from pimdhma.formats.other_formats import read_with_ase


class _Reader(NamedTuple):
    recognises: Callable[[str], bool]
    read: Callable[[str], Listing]


# By ASE's name for the format.
_READERS = {
    "cif": _Reader(cif.is_cif, cif.read_cif),
    "lammps-data": _Reader(lammps_data.is_lammps_data, lammps_data.read_lammps_data),
    "espresso-in": _Reader(espresso.is_espresso_input, espresso.read_espresso_input),
    "proteindatabank": _Reader(pdb.is_pdb, pdb.read_pdb),
    "extxyz": _Reader(xyz.is_xyz, xyz.read_xyz),
    "vasp": _Reader(poscar.is_poscar, poscar.read_poscar),
}
_ALIASES = {"poscar": "vasp", "lammps": "lammps-data", "pdb": "proteindatabank", "xyz": "extxyz", "mcif": "cif"}
_ALIASES |= dict.fromkeys(["espresso", "pwi", "qe"], "espresso-in")
_SERVERS = {"mysql", "postgresql"}  # ASE counts them as formats.
_UNPACK: dict[str, Callable[[bytes], bytes]] = {".gz": gzip.decompress, ".bz2": bz2.decompress, ".xz": lzma.decompress}
_BINARY_STARTS = (b"- of Ulm", b"AFFormat", b"SQLite format", b"CDF\x01", b"CDF\x02", b"\x89HDF")
# What a word processor or a web page makes of a space and a minus.
_PLAIN = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2009": " ", "\u2212": "-", "\u200b": None, "\ufeff": None})


def read_structure(name: str, content: bytes, format: str | None = None) -> tuple[Listing, str]:
    """The unit cell, and the words that open a message about it. `format` is `model.format`."""
    require_ase("model.structure")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        # ASE tells formats by the file's name, and reads UTF-8 only.
        path = Path(folder, Path(name).name)
        if path.suffix in _UNPACK:
            try:
                content, path = _UNPACK[path.suffix](content), path.with_suffix("")
            except (OSError, EOFError, ValueError, lzma.LZMAError) as error:
                raise InputError(f'model.structure: cannot unpack "{name}": {error}') from None
        if not content.strip():
            raise InputError(f'model.structure: "{name}" is empty')
        text = "" if content.startswith(_BINARY_STARTS) else decode(content).translate(_PLAIN)
        text = "" if "\0" in text else text
        path.write_bytes(text.encode() or content)
        format, ground = (_named_format(format), "model.format") if format else _detect(name, path, text)
        subject = f'model.structure: "{name}", read as {format},'
        hint = "; if that is not its format, set model.format" * (ground == "its name")
        try:
            listing = _READERS[format].read(text) if format in _READERS else read_with_ase(path, format, text)
            _check_numbers(listing)
        except InputError as error:
            raise InputError(f"{subject} {error}{hint}") from None
        except Exception as error:  # ASE's readers raise every kind.
            raise InputError(
                f'model.structure: cannot read "{name}" as {format}, going by {ground} '
                f"({type(error).__name__}: {error}); correct the file, or set model.format"
            ) from None
    return listing, subject


def _check_numbers(listing: Listing) -> None:
    if (listing.masses <= 0).any() or np.isinf(listing.masses).any():
        raise InputError("has a mass that is not positive")
    if not all(np.isfinite(array).all() for array in listing.site_arrays.values()):
        raise InputError("has a moment or a charge that is not finite")


def _formats() -> set[str]:
    from ase.io.formats import ioformats

    return ioformats.keys() - _SERVERS


def _named_format(given: str) -> str:
    format = _ALIASES.get(given.lower(), given.lower())
    if format not in _formats():
        guess = closest(format, [*_formats(), *_ALIASES])
        mend = f'did you mean "{guess}"?' if guess else f"use one of ASE's names, such as {', '.join(_READERS)}"
        raise InputError(f'model.format: "{given}" is not a format; {mend}')
    return format


def _detect(name: str, path: Path, text: str) -> tuple[str, str]:
    """The format, and what tells it."""
    from ase.io.formats import UnknownFileTypeError, filetype, ioformats

    try:
        theirs = filetype(str(path))
    except UnknownFileTypeError:
        theirs = ""
    theirs = _ALIASES.get(theirs, theirs)
    ours = next((format for format, reader in _READERS.items() if reader.recognises(text)), None)
    # An ending such as .in or .data says little. A name such as XDATCAR, or a program's banner, says more than we can.
    is_weak = theirs not in _formats() or theirs in _READERS or path.suffix[1:].lower() in ioformats[theirs].extensions
    if ours and is_weak:
        return ours, "its content"
    if theirs not in _formats():
        raise InputError(
            f'model.structure: cannot read "{name}", since neither its name nor its content shows the format; set '
            f"model.format to one of ASE's, such as {', '.join(_READERS)}"
        )
    return theirs, "its name"
