"""What the writers of inputs start from: the user's files, and the supercell's atoms."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pimdhma.common.arrays import Floats, Ints
from pimdhma.common.errors import InputError
from pimdhma.deck.text import decode

# From a cell (3, 3) and positions (atoms, 3), in Å, to the text of each file that is not just a copy.
Writer = Callable[[Floats, Floats], dict[str, str]]


@dataclass(frozen=True, eq=False)
class Template:
    input_file: str
    files: Mapping[str, bytes]  # by their paths in the template's folder
    elements: Sequence[str]  # (atoms,), in the user's order
    site_arrays: Mapping[str, np.ndarray]  # by ASE's names; each (atoms, ...)
    needs_stress: bool = True

    def text(self, name: str) -> str | None:
        return decode(self.files[name]) if name in self.files else None

    @property
    def species(self) -> list[str]:
        """The elements, as they first occur."""
        return list(dict.fromkeys(self.elements))

    @property
    def moments(self) -> Floats | None:
        """(atoms,), or (atoms, 3) if they are not collinear; None if all are zero."""
        moments = self.site_arrays.get("initial_magmoms")
        return moments if moments is not None and moments.any() else None

    def grouped(self, species: Sequence[str] = ()) -> Ints:
        """(atoms,): the order that groups the atoms by element, and keeps the user's order within each."""
        species = species or self.species
        return np.argsort([species.index(element) for element in self.elements], kind="stable")


def refuse(name: str, faults: Iterable[str]) -> None:
    """Raises InputError if the template's file `name` has any fault."""
    if found := [f"model.template: {name} {fault}" for fault in faults]:
        raise InputError(*found)


def unpolarised(mend: str) -> str:
    return f"would ignore the structure's magnetic moments; {mend}, or take the moments out of the structure"


def numbers(values: np.ndarray) -> str:
    if values.dtype.kind != "f":
        return " ".join(str(int(value)) for value in values)
    return " ".join(f"{value:18.12f}" for value in values)
