"""From a deck and a structure to all that LAMMPS is given: the data file, the potential files and the commands."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pimdhma.common.arrays import Floats, Ints
from pimdhma.common.errors import InputError
from pimdhma.deck.deck import Deck
from pimdhma.deck.lammps_commands import ENERGY_UNITS, WORD, command_lines, words_of
from pimdhma.deck.values import show
from pimdhma.forces.lammps_data import COLUMNS, UnitCell, elements_of, read_unit_cell, supercell_data, typed_by_element
from pimdhma.forces.lammps_script import ACCELERATED, NO_ELEMENT, Claim, Script
from pimdhma.forces.lammps_styles import REAL_PAIRS, uses_molecule_ids
from pimdhma.forces.source import triangular
from pimdhma.system.structure import Structure

DATA_FILE, UNNAMED = "pimdhma-supercell.data", "X"
# LAMMPS wants these before there is a box, and the styles before a data file's coefficients.
_EARLY = re.compile(r"units|atom_style|atom_modify|boundary|dimension|newton|package|suffix|plugin|processors")
_STYLES = re.compile(r"(pair|bond|angle|dihedral|improper)_style|special_bonds")
_PLAIN_PATH = re.compile(r"(?!.*\.\./)[^/].*", re.ASCII)


@dataclass(frozen=True)
class LammpsInput:
    deck: Deck
    structure: Structure
    files: Mapping[str, bytes]  # by the relative path that the commands use
    early: Sequence[str]  # the commands before the atoms are read
    late: Sequence[str]
    reduction: Floats  # (3, 3) whole numbers: this times a supercell gives edges that LAMMPS does not find too skewed
    ids: Ints  # (atoms,): LAMMPS's ID less 1, in the user's order
    units: str
    has_stated_units: bool
    has_data_file: bool
    has_guessed_types: bool  # nothing but the order of the atoms numbers them


def lammps_input(deck: Deck, structure: Structure) -> LammpsInput:
    potentials, script = deck.potential_files, Script.of_deck(deck)
    unit = unit_cell(deck, structure, script)
    style = script.setting("atom_style") or ("full" if "molecule" in COLUMNS[unit.style] else "charge")
    if style not in COLUMNS:
        raise InputError(f"model.commands: atom_style {style} is not supported; use one of {', '.join(COLUMNS)}")
    stated = script.setting("units") or unit.units
    units = stated or ("real" if script.pair_styles(REAL_PAIRS) else "metal")
    if units not in ENERGY_UNITS or (unit.coefficients and unit.units not in (None, units)):
        raise InputError(
            f"model.structure is in {unit.units} units, by its first line; "
            "it and model.commands must both be in metal units, or both in real units"
        )
    for command, written in unit.styles.items() if deck["model.verify"] else ():
        used = script.setting(command) or written
        is_replaced = script.arguments(command.replace("style", "coeff"))
        # The Coulomb part of a style takes no coefficient, and so may differ.
        if not is_replaced and len({ACCELERATED.sub("", each).partition("/coul")[0] for each in (written, used)}) > 1:
            raise InputError(
                f"model.structure has coefficients for {command} {written}, and model.commands would use them for "
                f"{used}; change one of the two. If you are sure of it, set model.verify = false"
            )
    reduction = _reduction(structure.supercell)
    edges = reduction @ structure.supercell
    data, ids = supercell_data(structure, unit, style, edges, True, separate_layers=uses_molecule_ids(script))

    paths = {name: _plain_path(name, number) for number, name in enumerate(potentials)}
    lines = [_with_paths(line, paths) for line in command_lines(deck["model.commands"], potentials)]
    early, late = _around_the_box(lines, bool(unit.coefficients))
    # Lists are rebuilt for every call, so a skin is of use only to bring the far atoms of a torsion within reach.
    skin = f"neighbor {2.0 if unit.topology else 0.0} bin"
    early = [f"units {units}", f"atom_style {style}", "atom_modify map array sort 0 0", *early, skin]
    if not (script.setting("neigh_modify", "one") or script.setting("neigh_modify", "page")):
        early.append("neigh_modify one 10000")  # The default is too few for the 16 Å of an interlayer potential.
    # One file may name another, so each keeps its own name too, unless that leads out of the working folder.
    files = {name: content for name, content in potentials.items() if _PLAIN_PATH.fullmatch(name)}
    files |= {paths[name]: content for name, content in potentials.items()} | {DATA_FILE: data.encode()}
    is_guessed = not (unit.is_from_file or "model.types" in deck or _stated_order(script, elements_of(structure)))
    return LammpsInput(
        deck, structure, files, early, late, reduction, ids, units, bool(stated), unit.is_from_file, is_guessed
    )


def unit_cell(deck: Deck, structure: Structure, script: Script | None = None) -> UnitCell:
    """Types come from a data file, model.types, the elements that the commands list, or the order of the atoms."""
    elements, name, script = elements_of(structure), deck["model.structure"], script or Script([], ())
    unit = read_unit_cell(deck.files[name], script.setting("atom_style")) if name else None
    if unit and "model.types" in deck:
        raise InputError("model.types: the data file already numbers the types; remove the key")
    if unit and len(unit.types) != len(elements):
        raise InputError(f"model.structure lists {len(unit.types)} atoms, but {len(elements)} were read from it")
    if not unit and name and UNNAMED in elements:
        raise InputError(
            f'model.species is missing: LAMMPS\'s atom types are assigned by element, and "{name}" does not name the '
            "elements"
        )
    if not unit:
        order = deck["model.types"] or _stated_order(script, elements)
        # Coefficients in the deck were written for the order that the run prints. A file's were not.
        if not order and len(set(elements)) > 1 and script.names_a_file("pair_coeff"):
            raise InputError(
                "model.types is missing: the commands do not say which type is which element. List the elements in "
                f"the order of the types, as in {show(sorted(set(elements)))}"
            )
        order = order or list(dict.fromkeys(elements))
        if missing := sorted(set(elements) - set(order)):
            where = "model.types" if "model.types" in deck else "model.commands: pair_coeff"
            raise InputError(f"{where} lists {' '.join(order)}, but the crystal has {missing[0]}; name every element")
        unit = typed_by_element(structure, order)
    return unit


def _stated_order(script: Script, elements: Sequence[str]) -> list[str]:
    """The element of each type, if pair_coeff tells every type's, or the labels tell every element's type."""
    claims = list(script.claims(set(elements)))
    listed = {claim.number: claim.element for claim in reversed(claims) if not claim.is_free_name}
    count = max(map(len, script.element_lists()), default=0)
    if count and len(listed) == count:
        return [listed[number + 1] for number in range(count)]
    told = {claim.number: claim.element for claim in claims if claim.command == "labelmap"} | listed
    if not script.labels() or not set(elements) <= set(told.values()):
        return []
    return [told.get(number + 1, NO_ELEMENT) for number in range(max(count, *script.labels()))]


def check_claims(deck: Deck, claims: Iterable[Claim], types: Ints, elements: Sequence[str], from_file: bool) -> None:
    """`types` and `elements` are those of the unit cell's atoms."""
    held = dict(zip(types.tolist(), elements, strict=True))
    for number, element, command, is_free_name in claims:
        if held.get(number, UNNAMED) not in (element, UNNAMED) and (element in elements or not is_free_name):
            mend = types_mend(deck, from_file) if element in elements else "use a potential for this crystal"
            raise InputError(
                f"model.commands: {command} takes type {number} for {element}, but it is {held[number]}; {mend}"
            )


def types_mend(deck: Deck, from_file: bool) -> str:
    if from_file:
        return "make the commands follow the data file's types"
    if "model.types" in deck:
        return "make the commands and model.types agree on the order of the types"
    return "list the elements in model.types, in the order of the types that the commands mean"


def _plain_path(name: str, number: int) -> str:
    """One that stays within the working folder, and is in ASCII, since LAMMPS garbles all else in a command."""
    if name.isascii() and _PLAIN_PATH.fullmatch(name):
        return name
    return f"pimdhma-{number}/" + re.sub(r"[^ -~]", "_", Path(name).name)


def _with_paths(line: str, paths: Mapping[str, str]) -> str:
    def replaced(match: re.Match[str]) -> str:
        name = match[0].strip("\"'")
        is_command = name != match[0] and name not in paths  # The commands of an `if` stand in quotes.
        return match[0].replace(name, _with_paths(name, paths) if is_command else paths.get(name, name))

    return WORD.sub(replaced, line)


def _around_the_box(lines: Sequence[str], has_coefficients: bool) -> tuple[list[str], list[str]]:
    """The commands that must come before the atoms are read, and the others."""
    early: list[str] = []
    late: list[str] = []
    for line in lines:
        name = words_of(line)[0]
        is_new = not any(words_of(each)[0] == name for each in [*early, *late])
        used = (
            {long or short for long, short in re.findall(r"(?:\$\{|\bv_)(\w+)|\$(\w)", line)} if "$" in line else set()
        )
        unset = [words[1] for words in map(words_of, late) if words[0] == "variable" and used.intersection(words[1:2])]
        is_early = is_new and (_EARLY.fullmatch(name) or (_STYLES.fullmatch(name) and (has_coefficients or not unset)))
        if is_early and unset:
            raise InputError(
                f"model.commands: {name} must run before the atoms are read; define the variable {unset[0]} at the top"
            )
        (early if is_early or (name == "variable" and not late) else late).append(line)
    return early, late


def _reduction(supercell: Floats) -> Floats:
    box, reduction = triangular(supercell)[0], np.eye(3)
    for edge, other in ((2, 1), (2, 0), (1, 0)):
        # The margin leaves a tilt of exactly one half as the user gave it.
        times = np.rint(box[edge, other] / box[other, other] * (1 - 1e-6))
        box[edge] -= times * box[other]
        reduction[edge] -= times * reduction[other]
    return reduction
