"""The name and the mass of each atom, from the deck and from what a file says."""

import re
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.deck.deck import Deck
from pimdhma.formats.atoms import require_ase
from pimdhma.formats.elements import HYDROGEN_ISOTOPES, element_of, standard_mass, symbol_of_mass
from pimdhma.formats.listing import Listing

_UNNAMED = "X"
_SHELL_DISTANCE = 0.4  # Å: more than a shell strays from its core, and less than any two nuclei are apart


def lattice_masses(deck: Deck, names: Sequence[str]) -> Floats:
    """(atoms,)"""
    masses = _deck_masses(deck, names, names)
    for index in np.flatnonzero(np.isnan(masses)).tolist():
        masses[index] = _weight(deck, names[index])
    return masses


def file_species(deck: Deck, listing: Listing, subject: str) -> tuple[list[str], Floats]:
    """Each atom's name and mass. `subject` opens a message about the file."""
    _refuse_shells(deck, listing, subject)
    given = _given_names(deck, listing, subject)
    told = {**listing.symbols, **given}
    symbols = [told[label] or _UNNAMED for label in listing.labels]
    # In reduced units, a D that the deck names is just the name after C.
    names = [
        symbol if label in given and not deck.physical else element_of(symbol)
        for label, symbol in zip(listing.labels, symbols, strict=True)
    ]
    if _UNNAMED in names and _needs_elements(deck, listing, names) and not given:
        raise InputError(_ask_for_species(listing, subject))
    if listing.formula and (fault := listing.formula.contradiction(symbols)):
        raise InputError(f"{subject} {fault}; correct model.species or the file")
    masses = _deck_masses(deck, symbols, names)
    if listing.reduced and deck.physical and (np.isnan(masses).any() or "model.density" not in deck):
        missing = ["model.density"] * ("model.density" not in deck) + ["model.masses"] * bool(np.isnan(masses).any())
        raise InputError(f"{subject} is in reduced units; give {' and '.join(missing)}, or a deck in those units")
    for index in np.flatnonzero(np.isnan(masses)).tolist():
        label, symbol, stated = listing.labels[index], symbols[index], listing.masses[index]
        if not np.isnan(stated):
            masses[index] = _stated_mass(deck, listing, symbol, stated, label in given, subject)
        elif deck.physical and symbol == _UNNAMED:
            raise InputError(_ask_for_species(listing, subject))
        elif deck.physical and label in listing.mass_doubts:
            raise InputError(
                f"{subject} has {label}, which may be {listing.mass_doubts[label]}; set model.masses.{symbol}"
            )
        elif not deck.physical and symbol != names[index] and len(set(symbols)) > 1:
            raise InputError(f"{subject} has the isotope {symbol}, but the deck is in reduced units; set model.masses")
        else:
            masses[index] = _weight(deck, symbol)
    return names, masses


def _refuse_shells(deck: Deck, listing: Listing, subject: str) -> None:
    """A particle of another type that lies on an atom is part of a force field, and no nucleus."""
    has_shell_style = re.search(r"/cs\b|thole|drude|coul/tt", " ".join(deck["model.commands"] or []))
    if listing.reduced or not (has_shell_style or (listing.typed and deck.kind in ("lammps", "socket"))):
        return
    reach = _SHELL_DISTANCE * np.linalg.norm(np.linalg.inv(listing.cell), axis=0).max()
    for first, second in KDTree(listing.fractions % 1 % 1, boxsize=1).query_pairs(reach, p=np.inf):
        apart = listing.fractions[first] - listing.fractions[second]
        distance = np.linalg.norm((apart - np.rint(apart)) @ listing.cell)
        if distance < _SHELL_DISTANCE and (has_shell_style or listing.labels[first] != listing.labels[second]):
            raise InputError(
                f"{subject} has particles {first + 1} and {second + 1} only {distance:.2g} Å apart, like a core and "
                "its shell. Core-shell (/cs) models, Drude particles and massless sites are not supported, since every "
                "particle is treated as a nucleus; use a rigid-ion potential, or one that places such sites by itself"
            )


def _given_names(deck: Deck, listing: Listing, subject: str) -> dict[str, str]:
    """`model.species`, by the file's types: it names all of them, or just those that have no element."""
    given, unnamed = deck["model.species"], _unnamed(listing)
    if not given:
        return {}
    types = next((types for types in (list(listing.symbols), unnamed) if len(types) == len(given)), None)
    if types is None:
        raise InputError(
            f"{subject} has {len(listing.symbols)} types of atom ({_some(list(listing.symbols))}), but model.species "
            f"has {len(given)} names; give one for each"
        )
    for label, name in zip(types, given, strict=True):
        if label == listing.symbols[label] and element_of(name) != element_of(label):
            raise InputError(
                f"{subject} has {label} where model.species has {name}; correct model.species, or remove it"
            )
    # A bare H in the deck does not undo the file's D.
    pairs = zip(types, given, strict=True)
    return {label: name for label, name in pairs if not (name == "H" and label in HYDROGEN_ISOTOPES)}


def _unnamed(listing: Listing) -> list[str]:
    return [label for label, symbol in listing.symbols.items() if not symbol and label in listing.labels]


def _needs_elements(deck: Deck, listing: Listing, names: Sequence[str]) -> bool:
    """Whether anything hangs on the names, beyond the masses."""
    in_deck = {name for pair in deck.pair_names for name in pair.split("-")} | deck.under("model.masses").keys()
    goes_by_type = deck.kind == "socket" or (deck.kind != "ase" and listing.typed)
    if set(_unnamed(listing)) == {_UNNAMED}:  # ASE's own dummy atom
        return False
    return bool(listing.formula or in_deck - set(names) or (deck.external and not goes_by_type))


def _some(labels: Sequence[str]) -> str:
    return ", ".join([*labels[:12], *["..."] * (len(labels) > 12)])


def _ask_for_species(listing: Listing, subject: str) -> str:
    unnamed = _unnamed(listing)
    if not unnamed:
        return f"{subject} gives no mass for {_UNNAMED}; set model.mass, or name an element in model.species"
    return (
        f"{subject} does not give the element of these types of atom: {_some(unnamed)}; give model.species, with a "
        'name for each in that order, as in ["Na", "Cl"]'
    )


def _deck_masses(deck: Deck, symbols: Sequence[str], names: Sequence[str]) -> Floats:
    """(atoms,), NaN where the deck gives none. The mass of H is not that of D too, if the crystal has both."""
    given = deck.under("model.masses")
    if unknown := sorted(given.keys() - {*symbols, *names}):
        raise InputError(f"model.masses.{unknown[0]}: the crystal's species are {', '.join(sorted(set(symbols)))}")
    by_element = {name: mass for name, mass in given.items() if name not in symbols}
    fallback = deck["model.mass"] or np.nan
    return np.array(
        [given.get(symbol, by_element.get(name, fallback)) for symbol, name in zip(symbols, names, strict=True)]
    )


def _stated_mass(deck: Deck, listing: Listing, symbol: str, stated: float, renamed: bool, subject: str) -> float:
    weight = standard_mass(symbol)
    is_standard = weight is not None and abs(stated / weight - 1) < 5e-3
    if not deck.physical:
        if listing.reduced:
            return stated
        # One mass for all atoms is the unit of mass, unless it is a number that someone chose.
        if np.ptp(listing.masses) == 0 and (is_standard or abs(stated - 1) < 1e-6):
            return 1.0
        raise InputError("model.structure has masses in u, but the deck is in reduced units; set model.masses")
    if renamed and weight and not is_standard:
        if symbol in HYDROGEN_ISOTOPES and stated < 3.1:
            return weight
        other = symbol_of_mass(stated)
        if other and element_of(other) != element_of(symbol) and abs(stated / weight - 1) > 0.1:
            raise InputError(
                f"{subject} has the mass of {other} where model.species has {symbol}; "
                f"check the order of model.species, or set model.masses.{symbol}"
            )
    return stated


def _weight(deck: Deck, name: str) -> float:
    if not deck.physical:
        return 1.0
    if name != _UNNAMED:
        require_ase("Looking up a mass (or else set model.mass)")
        if weight := standard_mass(name):
            return weight
    raise InputError('model.mass is missing: give it, as in "20.18 u", or name an element in model.species')
