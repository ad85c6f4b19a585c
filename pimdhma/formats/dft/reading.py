"""Tells which code wrote a result, and hands it to that code's reader."""

import bz2
import gzip
import lzma
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pimdhma.formats.atoms import require_ase
from pimdhma.formats.dft import aims_output, espresso_output, extxyz, vasp_output
from pimdhma.formats.dft.result import Result, Unfinished, Unusable


class _Reader(NamedTuple):
    recognises: Callable[[str], bool]
    read: Callable[[str], Result]
    for_stress: str  # how to ask the code for it


# By ASE's name for the format.
_READERS = {
    "vasp-xml": _Reader(vasp_output.is_vasprun, vasp_output.read_vasprun, "set ISIF = 2"),
    "vasp-out": _Reader(vasp_output.is_outcar, vasp_output.read_outcar, "set ISIF = 2"),
    "espresso-out": _Reader(
        espresso_output.is_espresso_output, espresso_output.read_espresso_output, "set tstress = .true."
    ),
    "aims-output": _Reader(
        aims_output.is_aims_output, aims_output.read_aims_output, "set compute_analytical_stress .true."
    ),
    "extxyz": _Reader(extxyz.is_extxyz, extxyz.read_extxyz, "give stress= in eV/Å³ on its second line"),
}
_UNPACK: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
COMPRESSED = (".gz", ".bz2", ".xz")


def read_result(path: Path, needs_stress: bool = True) -> tuple[Result, str]:
    """The result of a finished, converged calculation at one geometry, and its format. Raises Unusable."""
    require_ase("Reading a result")
    text = _text(path)
    format = next((format for format, reader in _READERS.items() if reader.recognises(text)), None)
    if format is None:
        raise Unusable(
            "is not a vasprun.xml, an OUTCAR, or the output of pw.x or FHI-aims; for any other code, have the job "
            "write its energy, forces and stress as extxyz, which docs/dft.md describes"
        )
    try:
        result = _READERS[format].read(text)
    except (ValueError, IndexError, KeyError) as error:
        raise Unusable(f"is damaged: it cannot be read as {format} ({type(error).__name__}: {error})") from None
    if result.stress is None and needs_stress:
        raise Unusable(f"has no stress; {_READERS[format].for_stress}")
    if not result.positions.shape == result.forces.shape == (len(result.elements), 3) or result.cell.shape != (3, 3):
        raise Unusable("is damaged: it does not have one position and one force for each atom")
    for name in ("energy", "forces", "stress", "cell", "positions"):
        if (values := getattr(result, name)) is not None and not np.isfinite(values).all():
            raise Unusable(f"has no finite {name}")
    stress = None if result.stress is None else (result.stress + result.stress.T) / 2 + 0.0
    moments = {name: value for name, value in result.moments.items() if np.isfinite(value)}
    return replace(result, stress=stress, moments=moments), format


def _text(path: Path) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise Unusable(f"cannot be read: {error.strerror}") from None
    for start, unpack in _UNPACK.items():
        if content.startswith(start):
            try:
                content = unpack(content)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError):
                raise Unfinished("it cannot be unpacked") from None
    if not content.strip():
        raise Unfinished("it is empty")
    return content.decode("utf-8-sig", "replace").replace("\r\n", "\n")
