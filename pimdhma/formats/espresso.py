"""The input of Quantum ESPRESSO's pw.x."""

import io
import math
import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import takewhile
from typing import Any

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.formats.elements import real_masses, symbol_in, symbols_of
from pimdhma.formats.listing import Listing, from_atoms, miscount

CARD = re.compile(
    r"(?im)^[ \t]*(ATOMIC_(SPECIES|POSITIONS|VELOCITIES|FORCES)|(ADDITIONAL_)?K_POINTS|CELL_PARAMETERS|"
    r"OCCUPATIONS(?!\s*=)|CONSTRAINTS|SOLVENTS|HUBBARD)\b"
)
# By ibrav: the edges, with x in units of a, y of b (ibrav 8) or a, and z of c (ibrav 4 and up) or a.
_BRAVAIS = {
    1: np.eye(3),
    2: np.array([[-1, 0, 1], [0, 1, 1], [-1, 1, 0]]) / 2,
    3: np.array([[1, 1, 1], [-1, 1, 1], [-1, -1, 1]]) / 2,
    -3: np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]]) / 2,
    4: np.array([[1, 0, 0], [-0.5, math.sqrt(0.75), 0], [0, 0, 1]]),
    6: np.eye(3),
    8: np.eye(3),
}


def is_espresso_input(text: str) -> bool:
    return bool(re.search(r"(?im)^[ \t]*&system\b", text)) and "Program PWSCF" not in text


def read_espresso_input(text: str) -> Listing:
    from ase import Atoms
    from ase.io import espresso

    namelists, lines = espresso.read_fortran_namelist(io.StringIO(CARD.sub(lambda card: card[1].upper(), text)))
    system = {name.lower().replace(" ", ""): value for name, value in namelists["system"].items()}
    lines = [code for line in lines if (code := re.split("[!#]", line)[0].strip())]
    species, rows = _card(lines, "ATOMIC_SPECIES", 3), _card(lines, "ATOMIC_POSITIONS", 4)
    if len(rows) != system["nat"]:
        raise InputError(miscount(system["nat"], len(rows)))
    types, labels = [words[0] for words in species], [words[0] for words in rows]
    if missing := sorted(set(labels) - set(types)):
        raise InputError(f"has no line for {missing[0]} under ATOMIC_SPECIES")
    a = system["celldm(1)"] * espresso.units["Bohr"] if "celldm(1)" in system else system.get("a")
    cell = _bravais_cell(system, a) if system["ibrav"] else espresso.get_cell_parameters(lines, alat=a)[0]
    if cell is None:
        raise InputError("needs a cell that is periodic in three directions: add CELL_PARAMETERS")
    found = espresso.get_atomic_positions(lines, n_atoms=len(rows), cell=cell, alat=a)
    moments = starting_moments(system, len(types))[[types.index(label) for label in labels]]
    atoms = Atoms(positions=[position for _, position, _ in found], cell=cell, pbc=True, magmoms=moments)
    # The name of a pseudopotential confirms the element of a label such as Feup.
    symbols = {name: symbols_of([name], list(filter(None, [symbol_in(file)])))[name] for name, _, file, *_ in species}
    masses = real_masses({words[0]: espresso.ffloat(words[1]) for words in species})
    return replace(from_atoms(atoms).with_types(labels, symbols).with_masses(masses), typed=True)


def _card(lines: list[str], name: str, width: int) -> list[list[str]]:
    start = next((index for index, line in enumerate(lines) if line.startswith(name)), None)
    if start is None:
        raise InputError(f"has no card {name}")
    rows = takewhile(lambda line: not CARD.match(line) and len(line.split()) >= width, lines[start + 1 :])
    return [line.split() for line in rows]


def _bravais_cell(system: Mapping[str, Any], a: float | None) -> Floats:
    ibrav = system["ibrav"]
    if ibrav not in _BRAVAIS or not a:
        raise InputError(
            f"has ibrav = {ibrav}; give ibrav = 0 and CELL_PARAMETERS, or a lattice of {[*_BRAVAIS]} and A"
        )

    def edge(ratio: str, length: str) -> float:
        return a * system[ratio] if "celldm(1)" in system else system[length]

    return _BRAVAIS[ibrav] * [
        a,
        edge("celldm(2)", "b") if ibrav == 8 else a,
        edge("celldm(3)", "c") if ibrav > 3 else a,
    ]


def starting_moments(system: Mapping[str, Any], types: int) -> Floats:
    """(types,), or (types, 3) if they are not collinear: the starting magnetizations as they stand, as ASE has them."""
    sizes, polar, azimuth = (
        np.array([system.get(f"{name}({number})", 0.0) for number in range(1, types + 1)], float)
        for name in ("starting_magnetization", "angle1", "angle2")
    )
    if not system.get("noncolin"):
        return sizes
    polar, azimuth = np.radians(polar), np.radians(azimuth)
    return (sizes * [np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)]).T
