"""What the files of `model.born` and `model.electronic_free_energy` say of a deck's crystal."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from pimdhma.builders.crystal import build_structure
from pimdhma.common import units
from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.deck.deck import Deck
from pimdhma.deck.key import BORN, ELECTRONS
from pimdhma.deck.values import show
from pimdhma.formats.born_file import read_born
from pimdhma.formats.electronic_table import ElectronicTable, read_electronic_table
from pimdhma.formats.elements import element_of
from pimdhma.harmonic.symmetry import ROUNDING
from pimdhma.system.charges import BornCharges
from pimdhma.system.structure import Structure

_SAME_CELL = 0.25  # in ln V: within this, a table is taken to be for a usual cell, even if it misses the state
_ROUNDED = 1e-6


@contextlib.contextmanager
def _blaming(deck: Deck, name: str) -> Iterator[bytes]:
    try:
        yield deck.files[deck[name]]
    except ValueError as error:
        raise InputError(f"{name} = {show(deck[name])}: {error}") from None
    except ImportError:
        raise InputError(f"{name} needs phonopy; install it with: pip install phonopy") from None


def born_charges(deck: Deck, structure: Structure) -> BornCharges | None:
    if BORN not in deck:
        return None
    with _blaming(deck, BORN) as content:
        return read_born(content, structure)


@dataclass(frozen=True, eq=False)
class Electrons:
    """F(T, V) − F(0, V) of one atom: T² times a polynomial in T and ln V, which smooths the table's rounding."""

    coefficients: Floats  # (degrees in T, degrees in ln V), of Chebyshev's polynomials
    hottest: float
    log_volumes: tuple[float, float]  # the table's range
    atoms: int  # in the table's cell

    @classmethod
    def fitted(cls, table: ElectronicTable, atoms: int) -> "Electrons":
        rows, columns = len(table.temperatures) - 1, len(set(table.volumes))
        shares, logs = table.temperatures[1:] / table.temperatures[-1], np.log(table.volumes / atoms)
        in_t = shares[:, None] ** 2 * chebyshev.chebvander(2 * shares - 1, min(10, max(min(rows - 1, 2), rows // 3)))
        in_v = chebyshev.chebvander(2 * (logs - logs[0]) / np.ptp(logs) - 1, min(columns - 1, 2 if columns < 6 else 3))
        coefficients = np.linalg.pinv(in_t) @ table.free_energies[1:] @ np.linalg.pinv(in_v).T / atoms
        square = chebyshev.chebpow([0.5, 0.5], 2)
        whole = np.zeros((len(coefficients) + 2, coefficients.shape[1]))
        for column, each in enumerate(coefficients.T):
            product = chebyshev.chebmul(square, each)
            whole[: len(product), column] = product
        return cls(whole, float(table.temperatures[-1]), (logs[0], logs[-1]), atoms)

    def derivative(self, temperature: float, volume: float, in_t: int = 0, in_log_volume: int = 0) -> float:
        first, last = self.log_volumes
        found = chebyshev.chebder(self.coefficients, in_t, 2 / self.hottest, axis=0)
        found = chebyshev.chebder(found, in_log_volume, 2 / (last - first), axis=1)
        x, y = 2 * temperature / self.hottest - 1, 2 * (math.log(volume) - first) / (last - first) - 1
        return float(chebyshev.chebval2d(x, y, found))

    def covers(self, volume: float) -> bool:
        return self.log_volumes[0] - _ROUNDED <= math.log(volume) <= self.log_volumes[1] + _ROUNDED


def _usual_cells(structure: Structure) -> tuple[int, set[int]]:
    """The atoms of the primitive cell; and of that, the conventional one, the deck's, and cubes of those."""
    import spglib

    kinds = np.unique([element_of(structure.names[each]) for each in structure.species], return_inverse=True)[1]
    cell = structure.cell, structure.basis @ np.linalg.inv(structure.cell), kinds
    tolerance = ROUNDING * structure.spacing
    found = [spglib.standardize_cell(cell, to_primitive=each, symprec=tolerance) for each in (True, False)]
    counts = [len(each[2]) if each else len(kinds) for each in found]
    cubes = {count * edge**3 for count in (*counts, len(structure.given_atoms)) for edge in range(1, 5)}
    return counts[0], cubes | {structure.atoms}


def _atoms_of(table: ElectronicTable, structure: Structure, volume: float) -> int:
    """The file does not say what cell it is for. Its volumes do, beside that of one atom."""
    middle, (primitive, usual) = math.sqrt(table.volumes[0] * table.volumes[-1]), _usual_cells(structure)
    fewest, most = table.volumes[[0, -1]] / volume * [1 - _ROUNDED, 1 + _ROUNDED]

    def distance(atoms: int) -> float:
        return abs(math.log(middle / atoms / volume))

    covering = [atoms for atoms in usual if fewest <= atoms <= most]
    if covering or distance(min(usual, key=distance)) < _SAME_CELL:
        return min(covering or usual, key=distance)
    others = range(math.ceil(fewest / primitive) * primitive, math.floor(most) + 1, primitive)
    if len(others) > 1:
        raise ValueError(
            f'its cell may have {others[0]} to {others[-1]} atoms; say how many in a line such as "# atoms: '
            f'{others[len(others) // 2]}"'
        )
    return others[0] if others else min(usual, key=distance)


def electrons(deck: Deck, structure: Structure, volume: float | None) -> Electrons | None:
    """Refuses a table that does not cover the deck's temperature, and the `volume` of one atom if that is known."""
    if ELECTRONS not in deck:
        return None
    with _blaming(deck, ELECTRONS) as content:
        table, temperature = read_electronic_table(content), deck["state.temperature"]
        if temperature > table.temperatures[-1] * (1 + _ROUNDED):
            raise ValueError(
                f"it ends at {table.temperatures[-1] / units.KELVIN:g} K, and does not cover the state's "
                f"{temperature / units.KELVIN:g} K; extend it"
            )
        if volume is None:
            return None
        found = Electrons.fitted(table, table.atoms or _atoms_of(table, structure, volume))
        if not found.covers(volume):
            first, last = np.exp(found.log_volumes)
            raise ValueError(
                f"with {found.atoms} atoms in a cell it has {first:.4g} to {last:.4g} Å³ per atom, and does not cover "
                f'the state\'s {volume:.4g} Å³; extend it, or correct that count by a line such as "# atoms: 4"'
            )
        return found


def check_added_terms(deck: Deck) -> None:
    """All that can be told before a run. At a pressure, the volume is not yet known."""
    if BORN in deck or ELECTRONS in deck:
        structure = build_structure(deck)
        born_charges(deck, structure)
        electrons(deck, structure, None if "state.pressure" in deck else structure.volume / structure.atoms)
