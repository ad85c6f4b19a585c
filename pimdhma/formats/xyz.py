"""Extended xyz, as ASE, GPUMD and i-PI write it."""

import re
from dataclasses import replace
from itertools import takewhile
from typing import Any

from pimdhma.common.errors import InputError
from pimdhma.common.messages import log
from pimdhma.formats import ipi_header
from pimdhma.formats.elements import standard_mass, symbols_of
from pimdhma.formats.listing import SITE_ARRAYS, Listing, from_atoms, miscount, read_atoms

_COLUMNS = {name: name for name in ("species", "pos", "masses", *SITE_ARRAYS)} | {"mass": "masses"}
# Beside an energy these are the results of a calculation. Without one, they are its input.
_RESULTS = {"magmoms": "initial_magmoms", "magmom": "initial_magmoms"}
_RESULTS |= {"charges": "initial_charges", "charge": "initial_charges"}


def is_xyz(text: str) -> bool:
    return bool(re.match(r"(?i)[ \t]*\d+[ \t]*\n.*(lattice\s*=|cell[(\[{])", text))


def read_xyz(text: str) -> Listing:
    count, comment, *lines = [*text.lstrip().split("\n"), ""]
    rows = [line.split() for line in takewhile(lambda line: len(line.split()) > 1, lines)]
    rest = [line for line in lines[len(rows) :] if line.strip()]
    if rest and rest[0].strip().isdigit():
        raise InputError("holds several structures; save one in a file of its own")
    atom_rows = [words for words in rows if not words[0].startswith("VEC")]
    if int(count) != len(atom_rows):
        raise InputError(miscount(int(count), len(atom_rows)))
    # A file that was converted from i-PI's may keep that comment beside its Lattice.
    from_ipi, cell = ipi_header.is_ipi(comment), None if "Lattice=" in comment else ipi_header.stated_cell(comment)
    header, starts, width = _standard_header("" if cell is not None else comment)
    if short := [words for words in atom_rows if len(words) < width]:
        raise InputError(f"needs {width} columns for each atom, not: {' '.join(short[0])[:60]}")
    labels = []
    if "species" in starts:
        for words in atom_rows:
            labels.append(words[starts["species"]])
            words[starts["species"]] = "X"
    atoms = read_atoms("\n".join([count, header, *map(" ".join, rows), ""]), "extxyz")
    if cell is not None:
        atoms.cell, atoms.pbc = cell, True
    if from_ipi:
        cell_unit, unit = ipi_header.length_units(comment, None if cell is not None else "angstrom")
        atoms.cell, atoms.positions = atoms.cell.array * cell_unit, atoms.positions * unit
    if not atoms.cell.any():
        raise InputError('needs a cell that is periodic: put Lattice="ax ay az bx by bz cx cy cz" on its second line')
    listing = from_atoms(atoms)
    if labels:
        symbols = _symbols(labels, listing, atoms)
        listing = replace(listing.with_types(labels, symbols), typed=all(map(str.isdigit, symbols)))
    return ipi_header.with_h2(listing, from_ipi)


def _symbols(labels: list[str], listing: Listing, atoms: Any) -> dict[str, str | None]:
    """A column of atomic numbers, if there is one, names the labels that are no symbols."""
    symbols = symbols_of(labels) | {name: name.capitalize() for name in labels if standard_mass(name.capitalize())}
    if atoms.numbers.any():
        numbered = dict(zip(labels, listing.labels, strict=True))
        if [numbered[label] for label in labels] != listing.labels:
            raise InputError("has a column Z that contradicts its species")
        symbols = {name: symbol if symbol in ("D", "T") else numbered[name] for name, symbol in symbols.items()}
    return dict(sorted(symbols.items(), key=lambda item: int(item[0]))) if all(map(str.isdigit, symbols)) else symbols


def _standard_header(comment: str) -> tuple[str, dict[str, int], int]:
    """The comment line as ASE spells it, where each property's columns start, and how many there are in all."""
    for key in ("Lattice", "Properties", "pbc"):
        any_case = "" if re.search(rf"(?<!\S){key}\s*=", comment) else "(?i)"
        comment = re.sub(rf"{any_case}(?<!\S){key}\s*=\s*", f"{key}=", comment)
    if not (match := re.search(r'(?<!\S)Properties="?([^\s"]+)"?', comment)):
        return comment, {"species": 0, "pos": 1}, 4
    fields = match[1].split(":")
    has_energy = re.search(r"(?i)(?<!\S)energy\s*=", comment)
    starts, properties, width = {}, [], 0
    for name, kind, columns in zip(fields[::3], fields[1::3], fields[2::3], strict=True):
        standard = (_COLUMNS if has_energy else _COLUMNS | _RESULTS).get(name.lower(), name)
        name = name if standard in starts or standard in fields else standard
        if _RESULTS.get(name) == "initial_magmoms" and "initial_magmoms" not in fields:
            log.warning(
                "the structure's %s are results, and are not passed on; name them initial_magmoms if they are meant as "
                "starting moments",
                name,
            )
        starts[name], width = width, width + int(columns)
        properties += [name, "S" if name == "species" else kind.upper(), columns]
    return comment.replace(match[0], "Properties=" + ":".join(properties)), starts, width
