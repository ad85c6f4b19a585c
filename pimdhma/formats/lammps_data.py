"""LAMMPS's data files. Atoms come in the order of their IDs."""

import re
from dataclasses import replace

import numpy as np

from pimdhma.common.errors import InputError
from pimdhma.formats.elements import standard_mass, symbol_of_mass
from pimdhma.formats.listing import Listing, from_atoms, miscount, read_atoms

# For each atom style, the columns before any image flags, and which of them is the type.
_STYLES = {"atomic": (5, 1), "charge": (6, 1), "molecular": (6, 2), "bond": (6, 2), "angle": (6, 2), "full": (7, 2)}

_Row = tuple[list[str], str]  # a line's words, and its comment


def is_lammps_data(text: str) -> bool:
    return all(re.search(rf"(?m)^[ \t]*{line}[ \t\r]*(#.*)?$", text) for line in (r"\d+[ \t]+atoms", "Atoms"))


def read_lammps_data(text: str) -> Listing:
    title, _, body = text.partition("\n")
    sections, comments = _sections(body)
    header = "\n".join(" ".join(words) for words, _ in sections[""])
    rows = [words for words, _ in sections.get("Atoms", [])]
    if not rows:
        raise InputError("has no section Atoms")
    if (count := _count(header, "atoms")) != len(rows):
        raise InputError(miscount(count, len(rows)))
    if len({int(words[0]) for words in rows}) != count:
        raise InputError("gives one ID to two atoms")
    if not any(all(word in header for word in box) for box in (("xlo", "ylo", "zlo"), ("avec", "bvec", "cvec"))):
        raise InputError("needs a cell that is periodic in three directions: the lines xlo xhi, ylo yhi and zlo zhi")
    names = {words[0]: words[1] for words, _ in sections.get("Atom Type Labels", [])}
    types = [str(number) for number in range(1, _count(header, "atom types") + 1)]
    number_of = {name: name for name in types} | {name: number for number, name in names.items()}
    style = _style(comments["Atoms"], rows, number_of, "Bonds" in sections)
    for words in rows:
        words[_STYLES[style][1]] = number_of[words[_STYLES[style][1]]]
    masses = {number_of[words[0]]: (words[1], comment) for words, comment in sections.get("Masses", [])}
    if masses and masses.keys() != set(types):
        raise InputError(f"has {len(types)} atom types, but {len(masses)} masses")

    units = match[1] if (match := re.search(r"units = (\w+)", title)) else "metal"
    plain = ["", header, *["Masses\n"] * bool(masses), *(f"{number} {mass}" for number, (mass, _) in masses.items())]
    plain += ["Atoms\n", *map(" ".join, rows), ""]
    options = {"atom_style": style, "units": "metal" if units == "lj" else units}
    atoms = read_atoms("\n".join(plain), "lammps-data", Z_of_type=dict.fromkeys(range(len(types) + 1), 0), **options)
    listing, labels = from_atoms(atoms), list(map(str, atoms.arrays["type"]))
    weights = dict(zip(labels, listing.masses, strict=True)) if units != "lj" else {}
    symbols = {
        number: _symbol(names.get(number) or masses.get(number, ("", ""))[1], weights.get(number, np.nan))
        for number in types
    }
    return replace(listing.with_types(labels, symbols), typed=True, reduced=units == "lj")


def _sections(body: str) -> tuple[dict[str, list[_Row]], dict[str, str]]:
    """The rows under each heading, with the header under "", and the comment on each heading."""
    sections: dict[str, list[_Row]] = {"": []}
    comments, heading = {}, ""
    for line in body.split("\n"):
        code, _, comment = (part.strip() for part in line.partition("#"))
        if re.fullmatch(r"[A-Z][\w-]*(\s+[A-Z]\w*)*", code):
            heading = " ".join(code.split())
            sections[heading], comments[heading] = [], comment
        elif code:
            sections[heading].append((code.split(), comment))
    return sections, comments


def _count(header: str, things: str) -> int:
    if not (match := re.search(rf"(?m)^(\d+) {things}$", header)):
        raise InputError(f'needs a line "N {things}" below its first line, which is a title')
    return int(match[1])


def _style(comment: str, rows: list[list[str]], types: dict[str, str], has_bonds: bool) -> str:
    def fits(style: str) -> bool:
        width, column = _STYLES[style]
        return all(len(words) in (width, width + 3) and words[column] in types for words in rows)

    stated = re.split(r"[\s/]", comment)[0]
    possible = [stated] if stated in _STYLES else ["atomic", "full", "molecular", *["charge"] * (not has_bonds)]
    fitting = list(filter(fits, possible))
    if len(fitting) > 1:
        raise InputError(f'may have atom style {" or ".join(fitting)}; say which, as in "Atoms # {fitting[-1]}"')
    if not fitting or stated in ("sphere", "ellipsoid", "dipole", "spin", "electron", "hybrid"):
        raise InputError(f"has atoms whose columns or types fit no atom style of {', '.join(possible)}")
    return fitting[0]


def _symbol(name: str, mass: float) -> str | None:
    """From a type's name, if that is a symbol and the mass may be an isotope's; else from the mass."""
    weight, by_mass = standard_mass(name), symbol_of_mass(mass)
    is_isotope = weight and (np.isnan(mass) or abs(mass / weight - 1) < 0.2 or (name == "H" and 1 < mass < 3.1))
    return name if is_isotope else by_mass
