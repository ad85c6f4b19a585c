"""phonopy's fe-v.dat: the free energy of a static lattice's electrons, at several temperatures and volumes."""

import re
from typing import NamedTuple

import numpy as np

from pimdhma.common import units
from pimdhma.common.arrays import Floats
from pimdhma.deck.text import decode

_FEWEST_TEMPERATURES = 3
_NOISE = 1e-4  # eV, by which the rounding of a sum over states may raise F


class ElectronicTable(NamedTuple):
    """For one cell, in internal units."""

    temperatures: Floats  # ascending, from 0
    volumes: Floats  # ascending
    free_energies: Floats  # (temperatures, volumes): F(T, V) − F(0, V)
    atoms: int | None  # in that cell, if a comment says so


def _numbers(text: str, where: str) -> list[float]:
    try:
        return [float(word) for word in text.split()]
    except ValueError:
        raise ValueError(f'{where} has something that is not a number: "{text.strip()[:60]}"') from None


def read_electronic_table(content: bytes) -> ElectronicTable:
    """Raises ValueError, with the reason."""
    text = decode(content)
    if not (header := re.search(r"^\s*#\s*volumes?\s*:(.*)", text, re.MULTILINE | re.IGNORECASE)):
        raise ValueError(
            'it has no line "# volume: ..." with the volume of each column in Å³, as phonopy-vasp-efe writes'
        )
    volumes = np.array(_numbers(header[1], "its line of volumes"))
    rows = []
    for number, line in enumerate(text.splitlines(), 1):
        if row := _numbers(line.partition("#")[0], f"line {number}"):
            if len(row) != 1 + len(volumes):
                raise ValueError(
                    f"line {number} has {len(row)} numbers, and needs a temperature and {len(volumes)} more"
                )
            rows.append(row)
    if len(set(volumes)) < 2 or len(rows) < _FEWEST_TEMPERATURES:
        raise ValueError(
            f"it needs at least 2 volumes, for the electrons' pressure, and {_FEWEST_TEMPERATURES} temperatures"
        )
    table = np.array(sorted(rows))
    if not (np.isfinite(table).all() and np.isfinite(volumes).all() and volumes.min() > 0):
        raise ValueError("it has a number that is not finite, or a volume that is not positive")
    if table[0, 0] != 0 or not np.diff(table[:, 0]).all():
        raise ValueError("its temperatures must be distinct and start at 0 K, since F(T, V) − F(0, V) is what is added")
    thermal, order = table[:, 1:] - table[0, 1:], np.argsort(volumes)
    if thermal.max() > max(_NOISE, -0.05 * thermal.min()):
        raise ValueError("its values rise with the temperature, which a free energy cannot; is it a table of energies?")
    atoms = re.search(r"^\s*#\s*atoms\s*:\s*([1-9]\d{0,5})\s*$", text, re.MULTILINE | re.IGNORECASE)
    return ElectronicTable(
        table[:, 0] * units.KELVIN, volumes[order], thermal[:, order], int(atoms[1]) if atoms else None
    )
