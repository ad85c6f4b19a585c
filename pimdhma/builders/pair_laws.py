"""The pair potentials that a deck describes."""

import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from pimdhma.common import units
from pimdhma.common.errors import InputError
from pimdhma.deck.deck import Deck
from pimdhma.deck.model_faults import pair_faults
from pimdhma.formats import table
from pimdhma.formats.elements import element_of
from pimdhma.formats.table_digits import rounding
from pimdhma.system.interactions import PairLaw
from pimdhma.system.pairs import find_bonds
from pimdhma.system.potentials import LennardJones, Morse
from pimdhma.system.structure import Structure

# A pair potential with a formula takes each of its fields from the deck key of that name.
FORMULAS: dict[str, Any] = {"lennard-jones": LennardJones, "morse": Morse}

# Fractions of a bond's stiffness, r² u″:
_SMOOTHED_NOISE = 0.005  # A table whose rounding gives r² u″ more noise than this is smoothed.
_BLAMED_NOISE = 0.1  # So much noise can make a lattice unstable.
_MENDABLE_ERROR = 3e-6  # Smoothing finds u″ to better than 1% if the error of u is below this.


class _Built(NamedTuple):
    law: PairLaw
    stiffness: float  # of the closest pair, in energy
    table: str = ""
    error: float = 0.0  # of u, from rounding
    noise: float = 0.0  # that this gives r² u″, before any smoothing
    smoothed: bool = False


def pair_laws(deck: Deck, structure: Structure) -> list[PairLaw]:
    built = _build_all(deck, structure)
    stiffness = max(each.stiffness for each in built)
    for each in built:
        if each.smoothed and each.noise > stiffness and each.error > _MENDABLE_ERROR * stiffness:
            raise InputError(_too_few_digits(each, stiffness))
    return [each.law for each in built]


def coarse_table(deck: Deck, structure: Structure) -> str | None:
    """In words, if a table's rounding is enough to make the lattice unstable."""
    built = _build_all(deck, structure)
    stiffness = max(each.stiffness for each in built)
    rough = [each for each in built if not each.smoothed and each.noise > _BLAMED_NOISE * stiffness > 0]
    return _too_few_digits(rough[0], stiffness) if rough else None


def _too_few_digits(built: _Built, stiffness: float) -> str:
    return (
        f'model.table: "{built.table}" has too few digits: their rounding makes the curvature of the potential '
        f"uncertain by {built.noise / (stiffness or built.noise):.0%}; write it with 12 significant digits or more"
    )


def _build_all(deck: Deck, structure: Structure) -> list[_Built]:
    pairs = list(itertools.combinations_with_replacement(sorted(set(structure.names)), 2))
    tables: dict[tuple[str, ...], str] = {}
    for heading in deck.pair_names:
        pair = tuple(sorted(name if name in structure.names else element_of(name) for name in heading.split("-")))
        if pair not in pairs or tables.setdefault(pair, heading) != heading:
            raise InputError(f"model.pairs.{heading}: name each pair once, from {', '.join(map('-'.join, pairs))}")
    decks = {pair: deck.for_pair(tables.get(pair)) for pair in pairs}
    # Only tables need these, and formulas should not pay for the search.
    closest = _closest_distances(structure) if any(own.kind == "table" for own in decks.values()) else {}
    built = []
    for pair, own in decks.items():
        if faults := [fault for _, fault in pair_faults(own, f"model.pairs.{'-'.join(pair)}")]:
            raise InputError(*faults)
        cutoff = own["model.cutoff"] or 3 * own["model.sigma"]
        distance = closest[pair] if closest.get(pair, math.inf) < cutoff else None
        if own.kind in FORMULAS:
            formula = FORMULAS[own.kind]
            law = PairLaw(pair, formula(*(own[f"model.{name}"] for name in formula._fields)), cutoff)
            built.append(_Built(law, _stiffness(law, distance)))
        else:
            built.append(_tabulated(own, pair, cutoff, distance))
    return built


def _tabulated(deck: Deck, pair: tuple[str, str], cutoff: float, distance: float | None) -> _Built:
    name, (length, energy) = deck["model.table"], deck["model.table_units"] or (1.0, 1.0)
    printed = table.read_table(name, deck.files[name], deck["model.table_columns"], deck["model.table_keyword"])
    stated = table.stated_units(deck.files[name])
    if deck.physical and stated and (units.LENGTH.size(stated[0]), units.ENERGY.size(stated[1])) != (length, energy):
        raise InputError(f'model.table_units: "{name}" says that it is in {stated[0]} and {stated[1]}; give those')
    rows = printed * [length, energy]
    span = rows[0, 0], math.inf if table.ends_at_zero(rows) else rows[-1, 0]
    law = PairLaw(pair, table.spline(rows), cutoff, span)
    if distance is None or not rows[0, 0] < distance < rows[-1, 0]:
        return _Built(law, 0.0)
    found = rounding(printed, distance / length)
    smoothed = found.is_dense and found.noise * energy > _SMOOTHED_NOISE * _stiffness(law, distance)
    if smoothed:
        law = PairLaw(pair, table.spline(rows, found.errors * energy), cutoff, span)
    return _Built(law, _stiffness(law, distance), name, found.error * energy, found.noise * energy, smoothed)


def _closest_distances(structure: Structure) -> dict[tuple[str, ...], float]:
    """For each pair of names that has one within three mean spacings."""
    bonds, names = find_bonds(structure, 3 * structure.spacing), np.array(structure.names)[structure.species]
    first, second, lengths = names[bonds.first], names[bonds.second], bonds.lengths(structure)
    pairs = set(zip(first.tolist(), second.tolist(), strict=True))
    return {pair: float(lengths[(first == pair[0]) & (second == pair[1])].min()) for pair in pairs}


def _stiffness(law: PairLaw, distance: float | None) -> float:
    """The size of r² u″. The slope stands in for it near the inflection of a stretched bond."""
    if distance is None:
        return 0.0
    _, slope, curvature = law.potential.evaluate(np.array([distance**2]), np.array([distance**-2]))
    return float(max(abs(curvature[0]), 10 * abs(slope[0])))
