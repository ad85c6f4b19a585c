"""The unit cell as it was read, for `run` and `check` to show."""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np

from pimdhma.harmonic.symmetry import ROUNDING
from pimdhma.system.pairs import nearest_distances
from pimdhma.system.structure import Structure

_MOST_SEARCHED_ATOMS = 2000  # Beyond this, the search for a space group takes too long for a line of text.


def cell_facts(structure: Structure, physical: bool) -> dict[str, Any]:
    """The keys that `check --json` gains. A well has none."""
    if not structure.is_crystal:
        return {}
    unit = structure.as_given()
    kinds = enumerate(zip(structure.names, structure.masses, strict=True))
    return {
        "composition": [
            {"element": name, "count": int((unit.species == index).sum()), "mass": float(mass)}
            for index, (name, mass) in kinds
        ],
        "volume_per_atom": structure.volume / structure.atoms,
        "shortest_distance": float(nearest_distances(structure).min()),
        "space_group": _space_group(unit),
        "site_arrays": sorted(structure.site_arrays),
        "cells": supercell_rows(structure),
        "supercell_edges": np.linalg.norm(structure.supercell, axis=1).tolist(),
        "cell_units": "physical" if physical else "reduced",
    }


def supercell_rows(structure: Structure) -> list[list[float]]:
    """`Structure.supercell_matrix`, with whole numbers as such."""
    return [[int(entry) if entry % 1 == 0 else entry for entry in row] for row in structure.supercell_matrix.tolist()]


def describe_cells(rows: list[list[float]]) -> str:
    """Such as 2x2x3, or the whole matrix."""
    repeats = np.diag(rows)
    if (np.diag(abs(repeats)) == rows).all():
        return "x".join(f"{count:g}" for count in repeats)
    return "[" + ", ".join("[" + ", ".join(f"{entry:.4g}" for entry in row) + "]" for row in rows) + "]"


def _space_group(structure: Structure) -> dict[str, Any] | None:
    """With isotopes, moments, charges and tags told apart."""
    if len(structure.basis) > _MOST_SEARCHED_ATOMS:
        return None
    rows = np.vstack([structure.cell / structure.spacing, structure.basis @ np.linalg.inv(structure.cell)])
    found = _search((rows.round(9) + 0.0).tobytes(), tuple(structure.site_kinds))
    return {"symbol": found.international, "number": int(found.number)} if found else None


@lru_cache(maxsize=8)  # A sweep of the density has one shape.
def _search(shape: bytes, kinds: tuple[int, ...]) -> Any:
    """`shape` holds the edges in atomic spacings, and then the fractional positions."""
    import spglib

    rows = np.frombuffer(shape).reshape(-1, 3)
    with warnings.catch_warnings(action="ignore"):
        return spglib.get_symmetry_dataset((rows[:3], rows[3:], kinds), symprec=ROUNDING)


def describe_cell(facts: dict[str, Any]) -> list[str]:
    """Lines of ASCII text, from those of the `cell_facts` that a dictionary holds: a sweep's points share only some."""
    mass, length, volume = (" u", " A", " A^3") if facts.get("cell_units") == "physical" else ("", "", "")
    atoms = [
        f"{each['count']} {each['element']} (mass {each['mass']:g}{mass})" for each in facts.get("composition", ())
    ]
    if atoms and facts.get("site_arrays"):
        atoms.append("with " + " and ".join(facts["site_arrays"]))
    shape = []
    if "volume_per_atom" in facts:
        shape.append(f"volume {facts['volume_per_atom']:.5g}{volume} per atom")
    if "shortest_distance" in facts:
        shape.append(f"shortest distance {facts['shortest_distance']:.4g}{length}")
    if group := facts.get("space_group"):
        shape.append(f"space group {group['symbol']} ({group['number']})")
    return [", ".join(parts).encode("ascii", "backslashreplace").decode() for parts in (atoms, shape) if parts]
