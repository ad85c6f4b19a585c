"""Whether two sweeps can be compared, and the doubts if they can."""

import math
from collections import Counter

import numpy as np

from pimdhma.common.errors import InputError
from pimdhma.curves.series import Crystal
from pimdhma.deck.key import ELECTRONS, Role
from pimdhma.formats.elements import element_of

# These say where the atoms are and what they weigh. Every other key of the model's state defines the forces.
_OF_STRUCTURE = {"lattice", "structure", "format", "cells", "atoms", "density", "lattice_constant", "c_over_a"}
_OF_STRUCTURE |= {"species", "types", "relax", "mass", "masses"}


def _composition(crystal: Crystal) -> dict[str, int]:
    structure = crystal.structure
    counts = Counter(element_of(structure.names[each]) for each in structure.species)
    return {name: count // math.gcd(*counts.values()) for name, count in counts.items()}


def same_composition(first: Crystal, second: Crystal) -> bool:
    return _composition(first) == _composition(second)


def check_units(first: Crystal, second: Crystal) -> None:
    if first.series.units != second.series.units:
        raise InputError("one sweep has physical units and the other reduced ones, so they cannot be compared")


def _force_keys(first: Crystal, second: Crystal) -> list[str]:
    decks = first.run.deck, second.run.deck
    names = dict.fromkeys(name for deck in decks for name in deck.names([Role.STATE]) if name.startswith("model."))
    if decks[0].kind != decks[1].kind:
        return ["model.kind"]

    def meaning(index: int, name: str) -> object:
        found = decks[index].meaning(name)
        if name == "model.commands":  # However they are laid out.
            return [" ".join(found[0]).split(), found[1]]
        return found

    return [name for name in names if name.split(".")[1] not in _OF_STRUCTURE and meaning(0, name) != meaning(1, name)]


def _masses(crystal: Crystal) -> list[float]:
    """The geometric mean for each element, which is what a classical G depends on."""
    structure = crystal.structure
    elements = np.array([element_of(structure.names[each]) for each in structure.species])
    logarithms = np.log(structure.masses[structure.species])
    return [float(np.exp(logarithms[elements == name].mean())) for name in sorted(set(elements))]


def _treatment_warnings(first: Crystal, second: Crystal) -> list[str]:
    found = []
    if (ELECTRONS in first.run.deck) != (ELECTRONS in second.run.deck):
        found.append(
            f"terms-differ: only one sweep has {ELECTRONS}, so the whole electronic term appears in the differences. "
            "Mend: add it to the other sweep, unless that phase is an insulator."
        )
    if first.run.ring.hbar != second.run.ring.hbar:
        found.append(
            "quantumness-differs: the two sweeps differ in state.classical or state.lambda_star, so they treat "
            "zero-point motion differently. Mend: give both sweeps the same settings."
        )
    return found


def _force_warnings(first: Crystal, second: Crystal, danger: str) -> list[str]:
    names = ", ".join(_force_keys(first, second))
    return [f"forces-differ: the two sweeps differ in {names}, so {danger}. Mend: give both the same forces."] * bool(
        names
    )


def isotope_warnings(first: Crystal, second: Crystal) -> list[str]:
    return _treatment_warnings(first, second) + _force_warnings(
        first, second, "the errors of their models may not cancel"
    )


def phase_warnings(first: Crystal, second: Crystal) -> list[str]:
    found = _treatment_warnings(first, second)
    found += _force_warnings(
        first, second, "their energies may not share a zero, in which case the differences have no meaning"
    )
    if not np.allclose(_masses(first), _masses(second), rtol=1e-5, atol=0):
        listed = [", ".join(f"{mass:.7g}" for mass in _masses(each)) for each in (first, second)]
        found.append(
            f"masses-differ: the atoms weigh {listed[0]} in A and {listed[1]} in B, which changes G even in the "
            "classical limit. Mend: give both the same model.masses."
        )
    return found
