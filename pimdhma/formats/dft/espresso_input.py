"""Puts a cell and positions into the user's input for pw.x."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from pimdhma.common.arrays import Floats
from pimdhma.formats.dft.template import Template, Writer, numbers, refuse, unpolarised
from pimdhma.formats.elements import element_of, symbol_in, symbols_of
from pimdhma.formats.espresso import CARD, starting_moments

_SKIPPED = r"""'[^'\n]*'|"[^"\n]*"|[!#].*"""  # strings and comments
_NAMELIST = re.compile(rf"(?m)^[ \t]*&(\w+)(?:{_SKIPPED}|[^/'\"!#])*+/")
_ENTRY = re.compile(rf"""([A-Za-z]\w*(?: *\([\d, ]+\))?)\s*=\s*('[^'\n]*'|"[^"\n]*"|[^\s,/!#]+)[ \t]*,?|{_SKIPPED}""")
_OF_LATTICE = re.compile(r"ibrav|nat|celldm\(\d\)|[abc]|cos(ab|ac|bc)")


def espresso_writer(template: Template) -> Writer:
    name = template.input_file
    text = template.text(name) or ""
    namelists = {found[1].lower(): found for found in _NAMELIST.finditer(text)}
    if "system" not in namelists:
        refuse(name, ["has no namelist &SYSTEM that ends with /; give a whole input for pw.x"])
    end = max(found.end() for found in namelists.values())
    starts = [card.start() for card in CARD.finditer(text, end)]
    cards = {
        re.split(r"\W", text[start:stop].lstrip())[0].upper(): text[start:stop].rstrip() + "\n"
        for start, stop in zip(starts, [*starts[1:], len(text)], strict=False)
    }
    control, system = (_values(namelists[each][0]) if each in namelists else {} for each in ("control", "system"))
    refuse(name, _faults(control, system, cards, template))

    labels, added, changes = _labels(template, system, cards)
    cards["ATOMIC_SPECIES"] += "".join(f"{' '.join(row)}\n" for row in added)
    changes = {"ibrav": 0, "nat": len(labels)} | changes
    first, stop = namelists["system"].span()
    head = text[:first] + _edited(text[first:stop], changes) + text[stop : starts[0]]
    head += "".join(card for title, card in cards.items() if title not in ("CELL_PARAMETERS", "ATOMIC_POSITIONS"))
    order = template.grouped()

    def write(cell: Floats, positions: Floats) -> dict[str, str]:
        atoms = [f"{labels[atom]:<3} {numbers(positions[atom])}" for atom in order]
        lines = ["CELL_PARAMETERS angstrom", *map(numbers, cell), "ATOMIC_POSITIONS angstrom", *atoms, ""]
        return {name: head + "\n".join(lines)}

    return write


def _key(entry: re.Match[str]) -> str:
    return (entry[1] or "").lower().replace(" ", "")


def _values(namelist: str) -> dict[str, Any]:
    def value(word: str) -> Any:
        if word[0] in "'\"":
            return word[1:-1].strip().lower()
        if logical := re.match(r"(?i)\.?([tf])", word):
            return logical[1] in "tT"
        try:
            return float(word.lower().replace("d", "e"))
        except ValueError:
            return word.lower()

    return {_key(entry): value(entry[2]) for entry in _ENTRY.finditer(namelist) if entry[1]}


def _edited(system: str, changes: Mapping[str, Any]) -> str:
    """&SYSTEM with `changes` at its top, and without what they or CELL_PARAMETERS replace."""
    kept = _ENTRY.sub(
        lambda entry: "" if _key(entry) in changes or _OF_LATTICE.fullmatch(_key(entry)) else entry[0], system
    )
    lines = "".join(f"\n  {name} = {value:g}" for name, value in changes.items())
    return re.sub(r"\n\s*\n", "\n", re.sub(r"&\w+", lambda title: f"{title[0]}{lines}\n", kept, count=1))


def _rows(card: str) -> list[list[str]]:
    return [words for line in card.split("\n")[1:] if (words := re.split("[!#]", line)[0].split())]


def _faults(
    control: Mapping[str, Any], system: Mapping[str, Any], cards: Mapping[str, str], template: Template
) -> Iterator[str]:
    if (calculation := control.get("calculation", "scf")) != "scf":
        kind = "a relaxation" if "relax" in str(calculation) else "other than one self-consistent calculation"
        yield f"asks for {kind} (calculation = '{calculation}'); set calculation = 'scf'"
    if control.get("tprnfor") is not True:
        yield "asks for no forces; set tprnfor = .true. in &CONTROL"
    if template.needs_stress and control.get("tstress") is not True:
        yield "asks for no stress; set tstress = .true. in &CONTROL"
    if system.get("space_group"):
        yield "has a space_group, which displaced atoms do not keep; remove it"
    if "ATOMIC_FORCES" in cards:
        yield "adds forces of its own; remove ATOMIC_FORCES"
    if not (rows := _rows(cards.get("ATOMIC_SPECIES", ""))) or any(len(row) < 3 for row in rows):
        yield "needs a card ATOMIC_SPECIES, with a label, a mass and a pseudopotential on each line"
    points = cards.get("K_POINTS", "gamma")
    is_cartesian = not re.search("(?i)automatic|crystal|gamma", re.split("[\n!#]", points)[0])
    if is_cartesian and any(re.search("[1-9]", " ".join(row[:3])) for row in _rows(points)[1:]):
        yield "has Cartesian k points, which do not follow the cell; use K_POINTS automatic, or crystal"
    if template.moments is not None and not system.get("noncolin"):
        if template.moments.ndim == 2:
            yield unpolarised("set noncolin = .true.")
        elif system.get("nspin") != 2:
            yield unpolarised("set nspin = 2")


def _labels(
    template: Template, system: Mapping[str, Any], cards: Mapping[str, str]
) -> tuple[list[str], list[list[str]], dict[str, float]]:
    """Each atom's label; the rows to add to ATOMIC_SPECIES; and the entries of &SYSTEM that carry the moments.

    pw.x has one starting moment for each species, so an element needs a species for each of its moments.
    """
    rows = _rows(cards["ATOMIC_SPECIES"])
    listed = len(rows)
    symbols = [symbols_of([label], list(filter(None, [symbol_in(file)])))[label] for label, _, file, *_ in rows]
    theirs = _vectors(starting_moments(system, listed))
    ours = _vectors(np.zeros(len(template.elements)) if template.moments is None else template.moments)
    labels, changes = [""] * len(ours), dict[str, float]()
    for element in template.species:
        atoms = [atom for atom, each in enumerate(template.elements) if each == element]
        moments, groups = np.unique(ours[atoms].round(6) + 0.0, axis=0, return_inverse=True)
        types = [index for index, symbol in enumerate(symbols) if element_of(symbol or "") == element]
        is_stated = len(types) == len(moments) and theirs[types].any()
        if len(types) == 1 and not _has_more_by_species(system, cards):
            for _ in moments[1:]:
                free = (f"{element}{n}" for n in range(1, 99) if all(row[0] != f"{element}{n}" for row in rows))
                rows.append([next(free), *rows[types[0]][1:]])
                types.append(len(rows) - 1)
                changes["ntyp"] = len(rows)
        if len(types) != len(moments):
            fault = f"has {len(types)} species of {element} under ATOMIC_SPECIES, and needs {len(moments)}"
            refuse(template.input_file, [f"{fault}: one for each magnetic moment that {element} has in the structure"])
        if is_stated:
            distances = np.linalg.norm(moments[:, None] - theirs[types], axis=2)
            types = [types[index] for index in linear_sum_assignment(distances**2)[1]]
        elif moments.any():
            for index, moment in zip(types, moments, strict=True):
                changes |= _moment_entries(index + 1, moment, bool(system.get("noncolin")))
        for atom, group in zip(atoms, groups.ravel(), strict=True):
            labels[atom] = rows[types[group]][0]
    if unused := [row[0] for row in rows if row[0] not in labels]:
        refuse(template.input_file, [f"has the species {unused[0]}, which is not in the structure; remove it"])
    return labels, rows[listed:], changes


def _vectors(moments: Floats) -> Floats:
    return np.outer(moments, [0, 0, 1]) if moments.ndim == 1 else moments


def _has_more_by_species(system: Mapping[str, Any], cards: Mapping[str, str]) -> bool:
    """Such as a Hubbard U, which a species that we added would lack."""
    indexed = {name.partition("(")[0] for name in system if "(" in name}
    return "HUBBARD" in cards or bool(indexed - {"celldm", "starting_magnetization", "angle1", "angle2"})


def _moment_entries(species: int, moment: Floats, has_angles: bool) -> dict[str, float]:
    x, y, z = moment
    entries = {"starting_magnetization": z}
    if has_angles:
        polar, azimuth = np.degrees([np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)])
        entries = {"starting_magnetization": np.linalg.norm(moment), "angle1": polar, "angle2": azimuth}
    return {f"{name}({species})": float(value) for name, value in entries.items()}
