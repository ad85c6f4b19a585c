"""The supercell as a LAMMPS data file, with the unit cell's types, charges and bonds repeated in every cell."""

import bz2
import gzip
import itertools
import lzma
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from pimdhma.common.arrays import Floats, Ints
from pimdhma.common.errors import InputError
from pimdhma.deck.text import decode
from pimdhma.forces.lammps_layers import repeated_ids, touching
from pimdhma.forces.source import triangular
from pimdhma.formats.elements import element_of
from pimdhma.system.lattice import reduction
from pimdhma.system.structure import Structure

# What stands between an atom's ID and its position.
COLUMNS = {"atomic": ["type"], "charge": ["type", "charge"], "full": ["molecule", "type", "charge"]}
COLUMNS |= dict.fromkeys(("bond", "angle", "molecular"), ["molecule", "type"])

_TOPOLOGY = ("Bonds", "Angles", "Dihedrals", "Impropers")
_STYLE_OF_WIDTH = {5: "atomic", 8: "atomic", 7: "full", 10: "full"}  # Image flags add three columns.
_UNPACK: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZ": bz2.decompress,
    b"\xfd7": lzma.decompress,
}
_HEADING_WORD = re.compile(r"[A-Za-z]+(13|-Info)?")  # as in BondBond13 Coeffs
_NEIGHBOUR_CELLS = np.array(list(itertools.product((-1, 0, 1), repeat=3)))


@dataclass(frozen=True)
class UnitCell:
    """What LAMMPS must know of the unit cell's atoms, in the user's order, beyond where they are."""

    types: Ints  # from 1
    type_count: int
    style: str  # the atom style that holds just this
    charges: Floats
    molecules: Ints
    # By section: the type of each bond, angle and so on, and its atoms, counted from 0.
    topology: dict[str, list[tuple[str, list[int]]]] = field(default_factory=dict)
    header: Sequence[str] = ()  # the counts of the types of bonds and so on
    coefficients: Sequence[str] = ()  # whole sections, which no repeat changes
    units: str | None = None
    is_from_file: bool = False
    # The style that the heading of each section of coefficients names, by the command that sets it.
    styles: dict[str, str] = field(default_factory=dict)


def elements_of(structure: Structure) -> list[str]:
    """Of the unit cell's atoms, in the user's order."""
    return [element_of(structure.names[index]) for index in structure.species[np.argsort(structure.listed)]]


def typed_by_element(structure: Structure, order: Sequence[str]) -> UnitCell:
    elements = elements_of(structure)
    charges = structure.site_arrays.get("initial_charges", np.zeros(len(elements)))[np.argsort(structure.listed)]
    types = np.array([order.index(element) + 1 for element in elements])
    return UnitCell(types, len(order), "charge" if charges.any() else "atomic", charges, np.zeros(len(elements), int))


def read_unit_cell(content: bytes, style: str | None) -> UnitCell | None:
    """None if this is no data file. `style` is the atom style to assume if the file names none."""
    try:
        text = decode(_UNPACK[content[:2]](content))
    except (KeyError, OSError):
        text = decode(content)
    if not (re.search(r"^\s*\d+\s+atom types", text, re.MULTILINE) and re.search(r"^\s*Atoms\b", text, re.MULTILINE)):
        return None
    title, *lines = text.split("\n")
    sections: dict[str, list[list[str]]] = {"": (rows := [])}
    styles = {}
    for line in lines:
        content_part, _, comment = line.partition("#")
        # A row may start with a type label, but it holds a number too.
        if (words := content_part.split()) and all(_HEADING_WORD.fullmatch(word) for word in words):
            rows = sections[" ".join(words)] = []
            if words[1:] == ["Coeffs"] and comment.split():
                styles[words[0].lower().removesuffix("ij") + "_style"] = comment.split()[0]
            if words == ["Atoms"]:
                style = next((word for word in comment.split() if word in COLUMNS), style)
        elif words:
            rows.append(words)
    try:
        return replace(_from_sections(sections, style, title), styles=styles)
    except (KeyError, ValueError, IndexError) as error:
        raise InputError(f"model.structure: the data file's sections do not fit together, at {error}") from None


def _from_sections(sections: dict[str, list[list[str]]], style: str | None, title: str) -> UnitCell:
    kept = [name for name in sections if name.endswith((" Coeffs", " Type Labels"))]
    if unknown := sections.keys() - {"", "Atoms", "Masses", "Velocities", *_TOPOLOGY, *kept}:
        raise InputError(f"model.structure: the data file's section {min(unknown)} cannot be repeated; remove it")
    atoms = sorted(sections["Atoms"], key=lambda row: int(row[0]))
    style = style or _STYLE_OF_WIDTH.get(len(atoms[0]), "")
    columns = COLUMNS.get(style, [])
    if not columns or len(atoms[0]) - len(columns) not in (4, 7):
        raise InputError(
            'model.structure: name the style of the data file\'s columns, as in "Atoms # charge"; '
            f"it may be {', '.join(COLUMNS)}"
        )

    def column(name: str) -> list[str]:
        return [row[1 + columns.index(name)] if name in columns else "0" for row in atoms]

    labels = {label: number for number, label in sections.get("Atom Type Labels", [])}
    index = {int(row[0]): number for number, row in enumerate(atoms)}
    counts = {" ".join(row[1:]): row[0] for row in sections[""] if row[-1] == "types"}
    units = re.search(r"units\s*=\s*(\w+)", title)
    return UnitCell(
        np.array([int(labels.get(word, word)) for word in column("type")]),
        int(counts.pop("atom types")),
        style,
        np.array(column("charge"), float),
        np.array(column("molecule"), int),
        {
            name: [(row[1], [index[int(atom)] for atom in row[2:]]) for row in sections[name]]
            for name in _TOPOLOGY
            if sections.get(name)
        },
        [f"{count} {name}" for name, count in counts.items()],
        [f"\n{name}\n\n" + "\n".join(map(" ".join, sections[name])) for name in kept],
        units[1] if units else None,
        is_from_file=True,
    )


def supercell_data(
    structure: Structure, unit: UnitCell, style: str, edges: Floats, whole_molecules: bool, separate_layers: bool = True
) -> tuple[str, Ints]:
    """The file's text, and the ID less 1 that it gives each atom in the user's order.

    `edges` (3, 3) span the supercell's lattice. With `whole_molecules`, the atoms of a molecule that crosses a face
    keep consecutive IDs, which TIP4P relies on. Without, IDs follow the user's order. With `separate_layers`, each
    copy of a layer or molecule gets a molecule ID of its own, with or without bonds.
    """
    count, cells = len(unit.types), structure.cell_indices
    bonds = _Bonds(structure, unit)
    homes = bonds.whole_molecule_cells()  # (count, 3)
    molecule_cell = structure.cell_number(cells[:, None] - homes)  # (cells, count)
    ids = (molecule_cell if whole_molecules else np.arange(len(cells))[:, None]) * count + np.arange(count)
    box, rotation = triangular(edges)
    sites = (structure.sites[structure.user_order] @ rotation @ np.linalg.inv(box)) % 1 @ box
    molecules = unit.molecules + unit.molecules.max() * molecule_cell * bonds.is_bonded
    if separate_layers and unit.molecules.any():
        molecules = repeated_ids(structure, unit.molecules, *bonds.joined(touching(structure, elements_of(structure))))
    values = {
        "type": np.tile(unit.types, len(cells)),
        "charge": np.tile(unit.charges, len(cells)),
        "molecule": molecules.ravel(),
    }
    columns = [ids.ravel() + 1, *(values[name] for name in COLUMNS[style]), *sites.T]
    rows = zip(*(column.tolist() for column in columns), strict=True)
    masses = dict(zip(unit.types, structure.masses[structure.species[np.argsort(structure.listed)]], strict=True))
    lines = ["The supercell, written by pimdhma", "", f"{structure.atoms} atoms", f"{unit.type_count} atom types"]
    lines += [f"{len(entries) * len(cells)} {name.lower()}" for name, entries in unit.topology.items()]
    lines += [*unit.header, *(f"0 {box[i, i]} {axis}lo {axis}hi" for i, axis in enumerate("xyz"))]
    lines += [f"{box[1, 0]} {box[2, 0]} {box[2, 1]} xy xz yz", *unit.coefficients, "\nMasses\n"]
    lines += [f"{number} {masses.get(number, 1.0)}" for number in range(1, unit.type_count + 1)]
    lines += [f"\nAtoms # {style}\n", *(" ".join(map(str, row)) for row in sorted(rows))]
    for name, entries in unit.topology.items():
        lines.append(f"\n{name}\n")
        numbers = itertools.count(1)
        for kind, atoms in entries:
            shifts = bonds.cells_of(atoms)
            bonds.check_fits(atoms, shifts, edges)
            members = ids[structure.cell_number(cells[:, None] + shifts), atoms] + 1
            lines += [f"{next(numbers)} {kind} {' '.join(map(str, row))}" for row in members]
    return "\n".join(lines) + "\n", ids.ravel()


class _Bonds:
    """Which periodic images are joined. As in LAMMPS, a bond joins the nearest ones, whatever the image flags say."""

    def __init__(self, structure: Structure, unit: UnitCell) -> None:
        self._reduction = reduction(structure.cell)  # In a skewed cell, the nearest image can be many cells away.
        self._edges, self._cell = structure.cell, self._reduction @ structure.cell
        self._fractions = structure.basis[np.argsort(structure.listed)] @ np.linalg.inv(self._cell)
        self._partners: list[dict[int, Ints]] = [{} for _ in unit.types]
        for _, (first, second) in unit.topology.get("Bonds", []):
            shift, is_clear = self._nearest(first, second)
            if not is_clear:
                raise InputError(
                    f"model.structure: the bond between atoms {first + 1} and {second + 1} (counted by ascending ID) "
                    "could join either of two periodic images; give a data file with a larger cell"
                )
            self._partners[first][second], self._partners[second][first] = shift, -shift
        self.is_bonded = np.array([bool(partners) for partners in self._partners])

    def _nearest(self, first: int, second: int) -> tuple[Ints, bool]:
        """The cell of the image of `second` that is nearest to `first`, and whether no other is about as near."""
        apart = self._fractions[second] - self._fractions[first]
        shifts = _NEIGHBOUR_CELLS - np.rint(apart).astype(int)
        distances = np.linalg.norm((apart + shifts) @ self._cell, axis=1)
        best, next_best = np.argsort(distances)[:2]
        return shifts[best] @ self._reduction, bool(distances[next_best] > 1.1 * distances[best])

    def cells_of(self, atoms: list[int]) -> Ints:
        """(atoms, 3): the cell of each atom of a bond, angle or torsion, if the first is in cell 0."""
        cells = {atoms[0]: np.zeros(3, int)}
        while rest := [atom for atom in atoms if atom not in cells]:
            joined = [(known, atom) for known in cells for atom in rest if atom in self._partners[known]]
            known, atom = joined[0] if joined else (atoms[atoms.index(rest[0]) - 1], rest[0])
            cells[atom] = cells[known] + self._nearest(known, atom)[0]
        return np.array([cells[atom] for atom in atoms])

    def check_fits(self, atoms: list[int], cells: Ints, edges: Floats) -> None:
        """LAMMPS takes the nearest images in the supercell for the atoms of a torsion, and for what it excludes."""
        sites = self._fractions[atoms] @ self._cell + cells @ self._edges
        apart = (sites[:, None] - sites).reshape(-1, 1, 3)
        nearest = np.linalg.norm(apart + _NEIGHBOUR_CELLS @ edges, axis=2).min(axis=1)
        if (nearest < 0.999 * np.linalg.norm(apart[:, 0], axis=1)).any():
            raise InputError(
                f"model.cells: the bonded atoms {', '.join(str(atom + 1) for atom in atoms)} (counted by ascending ID) "
                "span more than half of the supercell, so LAMMPS would take other images of them; raise it"
            )

    def joined(self, close: tuple[Ints, Ints, Ints]) -> tuple[Ints, Ints, Ints]:
        """The bonds, and those of the pairs `close` that have an atom with none: two atoms, and the second's cell."""
        rows = [[atom, other, *shift] for atom, own in enumerate(self._partners) for other, shift in own.items()]
        loose = np.column_stack(close)[~(self.is_bonded[close[0]] & self.is_bonded[close[1]])]
        pairs = np.vstack([np.array(rows, int).reshape(-1, 5), loose])
        return pairs[:, 0], pairs[:, 1], pairs[:, 2:]

    def whole_molecule_cells(self) -> Ints:
        """(atoms, 3): the cell that each atom must be taken from for the molecules to be in one piece."""
        cells: dict[int, Ints] = {}
        for start in range(len(self._partners)):
            waiting = [(start, np.zeros(3, int))]
            while waiting:
                atom, cell = waiting.pop()
                if atom not in cells:
                    cells[atom] = cell
                    waiting += [(other, cell + shift) for other, shift in self._partners[atom].items()]
        return np.array([cells[atom] for atom in range(len(cells))])
