"""A unit cell as a file lists it, before the deck has a say."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from io import StringIO
from typing import Any

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.formats.formula import Formula
from pimdhma.system.structure import Structure
from pimdhma.system.vacuum import periodic_directions

SITE_ARRAYS = ("initial_magmoms", "initial_charges", "tags")
PARTLY_OCCUPIED = "has mixed or partly occupied sites; build an ordered supercell"


@dataclass(frozen=True, eq=False)
class Listing:
    cell: Floats  # (3, 3), one edge in each row, in Å
    fractions: Floats  # (atoms, 3)
    labels: Sequence[str]  # (atoms,): each one's type, as the file calls it
    symbols: Mapping[str, str | None]  # of each type, in the file's order: an element, D or T; None if it is not told
    masses: Floats  # (atoms,), in u; NaN where the file states none
    site_arrays: Mapping[str, np.ndarray] = field(default_factory=dict)  # from SITE_ARRAYS; each (atoms, ...)
    formula: Formula | None = None  # what the file says that it holds
    mass_doubts: Mapping[str, str] = field(default_factory=dict)  # by type: why its element's weight may be wrong
    typed: bool = False  # the types are a force field's, so two of one element are not alike
    reduced: bool = False  # the file says that its lengths and masses have no units

    def with_types(self, labels: Sequence[str], symbols: Mapping[str, str | None]) -> "Listing":
        if len(labels) != len(self.fractions):
            raise InputError(miscount(len(self.fractions), len(labels)))
        return replace(self, labels=labels, symbols=symbols)

    def with_masses(self, masses: Mapping[str, float]) -> "Listing":
        """`masses` are by type."""
        return replace(self, masses=np.array([masses.get(label, np.nan) for label in self.labels]))


def miscount(stated: int, found: int) -> str:
    return f"says that it has {stated} atoms, but lists {found}; correct the count or the list"


def only_one(frames: Sequence[Any]) -> Any:
    if len(frames) != 1:
        raise InputError(f"holds {len(frames)} structures" + "; save one in a file of its own" * bool(frames))
    return frames[0]


def read_atoms(source: Any, format: str, **options: Any) -> Any:
    """The one `ase.Atoms` of a path, or of a text."""
    import ase.io

    source = StringIO(source) if isinstance(source, str) else source
    return only_one(ase.io.read(source, ":", format, parallel=False, do_not_split_by_at_sign=True, **options))


def _is_open_to_vacuum(atoms: Any) -> bool:
    """Whether vacuum keeps the atoms from their images, along every edge that is not periodic. Units may be reduced."""
    cell, ones = atoms.cell.array, np.ones(len(atoms))
    structure = Structure.crystal(cell, atoms.get_scaled_positions(), atoms.get_chemical_symbols(), ones, (1, 1, 1))
    crossings = (periodic_directions(structure, each) @ np.linalg.inv(cell)[:, ~atoms.pbc] for each in (True, False))
    return any(abs(each).max(initial=0) < 1e-9 for each in crossings)


def from_atoms(atoms: Any) -> Listing:
    """Takes an `ase.Atoms` at its word."""
    if not (len(atoms) and atoms.pbc.any() and atoms.cell.rank == 3):
        raise InputError(
            "needs atoms, and a cell that is periodic in three directions, with vacuum around a sheet or wire"
        )
    if not (np.isfinite(atoms.positions).all() and np.isfinite(atoms.cell.array).all() and atoms.cell.volume > 0):
        raise InputError("has a flat cell, or numbers that are not finite")
    if not (atoms.pbc.all() or _is_open_to_vacuum(atoms)):
        raise InputError(
            "is not periodic along every edge, but its atoms would touch their images there, since pimdhma repeats the "
            "cell in three directions; add vacuum along that edge, or make it periodic"
        )
    if any(abs(share - 1) > 1e-6 for site in atoms.info.get("occupancy", {}).values() for share in site.values()):
        raise InputError(PARTLY_OCCUPIED)
    if atoms.has("masses") and np.isnan(atoms.get_masses()).any():
        raise InputError("has a mass that is not positive")
    labels = atoms.get_chemical_symbols()
    return Listing(
        atoms.cell.array,
        atoms.get_scaled_positions(wrap=False),
        labels,
        {label: None if label == "X" else label for label in labels},
        atoms.get_masses() if atoms.has("masses") else np.full(len(atoms), np.nan),
        {name: atoms.arrays[name] for name in SITE_ARRAYS if atoms.has(name)},
    )
