"""Space-group operations: from their names, and acting on sites."""

import functools
import re
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError

_LARGEST_GROUP = 3072  # 192 operations, with time reversal, in a cell that is doubled along each edge
_CHOICES = {"1": "1", "S": "1", "2": "2", "Z": "2", "H": "H", "R": "R"}  # ICSD writes S and Z for the origins.


def require_gemmi() -> Any:
    try:
        import gemmi
    except ImportError:
        raise InputError("needs gemmi for its symmetry; install it with: pip install gemmi") from None
    return gemmi


@dataclass(frozen=True, eq=False)
class Group:
    name: str
    # (operations, 5, 5): each acts on the column (x, y, z, 1, the sign of time), with x, y, z in fractions.
    matrices: Floats

    @classmethod
    def generated_by(cls, name: str, triplets: Iterable[str]) -> "Group":
        """From operations such as "1/2-x,y,z", or a magnetic group's "1/2-x,y,z,-1"."""
        matrices = _distinct(np.array([np.eye(5), *map(_matrix, triplets)]))
        while len(matrices) <= _LARGEST_GROUP:
            products = _distinct((matrices[:, None] @ matrices).reshape(-1, 5, 5))
            if len(products) == len(matrices):
                return cls(name, matrices)
            matrices = products
        raise InputError("lists symmetry operations that do not form a space group; correct them")

    @property
    def rotations(self) -> Floats:
        return self.matrices[:, :3, :3]

    def fits(self, cell: Floats) -> bool:
        """Whether the operations keep the cell's lengths and angles, as far as a measurement would."""
        metric, edges = cell @ cell.T, np.linalg.norm(cell, axis=1)
        change = self.rotations.transpose(0, 2, 1) @ metric @ self.rotations - metric
        return bool((abs(change) < 0.02 * np.outer(edges, edges)).all())

    def images(self, site: Floats) -> Floats:
        """(operations, 3), in fractions."""
        return self.rotations @ site + self.matrices[:, :3, 3]

    def orbit(self, site: Floats, cell: Floats) -> tuple[Floats, np.ndarray]:
        """A site's distinct images (images, 3), and the operation that makes each.

        A site that rounding has moved off a special position, as 0.333 is off 1/3, is put back on it.
        """
        images = self.images(site)
        gaps = (images - site)[coincide(images, site[None], cell)[:, 0]]
        images = self.images(site + (gaps - np.rint(gaps)).mean(axis=0))
        first = np.flatnonzero(~np.tril(coincide(images, images, cell), -1).any(axis=1))
        return images[first] % 1, first

    def moments(self, moment: Floats) -> Floats:
        """(operations, 3): the images of an axial vector, whose components are multiples of the cell's edges."""
        return (self.matrices[:, 4, 4] * np.linalg.det(self.rotations))[:, None] * (self.rotations @ moment)


def distances(first: Floats, second: Floats, cell: Floats) -> Floats:
    """(first, second), between sites in fractions. Those that are short beside the cell are to the nearest image."""
    gaps = first[:, None] - second
    return np.linalg.norm((gaps - np.rint(gaps)) @ cell, axis=2)


def coincide(first: Floats, second: Floats, cell: Floats) -> np.ndarray:
    """(first, second): which are one site. Three digits in a cell of 30 Å are off by less, and no bond is so short."""
    return distances(first, second, cell) < min(0.1, 0.03 * np.linalg.norm(cell, axis=1).min())


def _matrix(triplet: str) -> Floats:
    from ase.spacegroup.spacegroup import parse_sitesym

    parts = re.sub(r"\s", "", triplet.lower()).split(",")
    term = r"([xyz]|\d+/[1-9]\d*|\d*\.?\d+)"
    matrix = np.zeros((5, 5))
    if len(parts) in (3, 4) and all(re.fullmatch(rf"[-+]?{term}([-+]{term})*", part) for part in parts):
        rotation, shift = (each[0] for each in parse_sitesym([",".join(parts[:3])]))
        # 0.333 stands for 1/3.
        shift = np.where(abs(24 * shift - np.rint(24 * shift)) < 0.02, np.rint(24 * shift) / 24, shift)
        matrix[:3, :3], matrix[:3, 3], matrix[3, 3], matrix[4, 4] = rotation, shift, 1, float([*parts, "1"][3])
    if abs(round(np.linalg.det(matrix))) != 1:
        raise InputError(f'has "{triplet}", which is not a symmetry operation; correct it')
    return matrix


def _distinct(matrices: Floats) -> Floats:
    """In the order of first appearance, with whole cells taken off the translations."""
    keys = np.rint(matrices * 24_000).astype(np.int32)
    keys[:, :3, 3] %= 24_000
    first = np.unique(keys.reshape(-1, 25).view("V100"), return_index=True)[1]
    return matrices[np.sort(first)]


def _from_table(name: str, operations: Any) -> Group:
    matrices = np.tile(np.eye(5), (len(operations), 1, 1))
    matrices[:, :4, :4] = [operation.float_seitz() for operation in operations]
    return Group(name, matrices)


def from_hall(symbol: str) -> list[Group]:
    """The one group of a Hall symbol, or none if it is not one."""
    gemmi = require_gemmi()
    try:
        return [_from_table(symbol, gemmi.symops_from_hall(symbol.replace("_", " ").replace(";", " ")))]
    except (RuntimeError, ValueError):
        return []


def settings(symbol: str, choice: str = "") -> list[Any]:
    """The `gemmi.SpaceGroup`s that a Hermann-Mauguin symbol or a number may mean, the conventional one first.

    `choice` is the origin (1, 2) or the axes (H, R), where the symbol does not end in it.
    """
    gemmi = require_gemmi()
    symbol = re.sub(r"\((\d)\)", r"\1", symbol)  # P2(1)/c
    suffix = r"(?i)(?::\s*([12HR])|\s*([SZHR])|\s*[({]\s*(?:origin\D*([12])|(h)ex|(r)hom).*)\s*$"
    if match := re.search(suffix, symbol):
        symbol, choice = symbol[: match.start()], next(filter(None, match.groups()))
    found = gemmi.find_spacegroup_by_name(symbol.strip())
    if found is None and (hall := _full_symbols().get(_squeezed(symbol))):
        found = gemmi.find_spacegroup_by_ops(gemmi.symops_from_hall(hall))
    if found is None:
        return []
    table = [entry for entry in gemmi.spacegroup_table_itb() if entry.number == found.number]
    alike = [entry for entry in table if entry.hm == found.hm] or [found]
    if 3 <= found.number <= 15 and _squeezed(symbol) != _squeezed(found.hm):
        # A short monoclinic symbol leaves the unique axis to the cell.
        short = _without_ones(found.hm)
        other_axes = [entry for entry in table if entry.hm != found.hm and entry.hm.split()[1:3] == ["1", "1"]]
        alike += [entry for entry in other_axes if _without_ones(entry.hm) == short] or other_axes[: choice == "2"]
    return [entry for entry in alike if entry.ext == _CHOICES.get(choice.upper())] or alike


def groups_of(entries: Sequence[Any]) -> list[Group]:
    return [_from_table(entry.xhm(), entry.operations()) for entry in entries]


def _squeezed(symbol: str) -> str:
    return re.sub(r"[\s_]", "", symbol).upper()


def _without_ones(symbol: str) -> list[str]:
    return [part for part in symbol.split() if part != "1"]


@functools.cache
def _full_symbols() -> dict[str, str]:
    """The Hall symbol for each full Hermann-Mauguin symbol, such as F 4/m -3 2/m, which gemmi does not list."""
    import spglib

    with warnings.catch_warnings(action="ignore"):
        types = [spglib.get_spacegroup_type(number) for number in range(530, 0, -1)]
    return {_squeezed(entry.international_full): entry.hall_symbol for entry in types}
