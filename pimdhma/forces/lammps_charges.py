"""The fixed charges that a deck gives LAMMPS, read from its commands. They are the Born charges of rigid ions."""

import re
from collections.abc import Sequence

import numpy as np

from pimdhma.common.arrays import Ints
from pimdhma.deck.deck import Deck
from pimdhma.forces import lammps_styles as styles
from pimdhma.forces.lammps_input import unit_cell
from pimdhma.forces.lammps_script import Script
from pimdhma.system.charges import BornCharges
from pimdhma.system.structure import Structure

_POINT_CHARGES = r"(.+/)?coul/(long|msm|dsf|wolf|cut)"
# Their forces may be long-ranged, or are fitted to forces that are.
_MAYBE_POLAR = (
    rf"{styles.CHARGED_PAIRS}|(.+/)?dipole/.+|smtbq|snap|mliap.*|pod|pace.*|rann|hdnnp|quip|kim|deepmd|mace.*"
)
_MOST_NET_CHARGE = 0.05  # of the sum of the charges' sizes


def may_have_dipoles(deck: Deck) -> bool:
    """False for a potential that is known to be short-ranged, such as Tersoff's."""
    script = Script.of_deck(deck)
    return bool(script.pair_styles(_MAYBE_POLAR) or script.setting("kspace_style"))


def _of_types(words: Sequence[str], script: Script, types: Ints) -> np.ndarray:
    """Which atoms have one of these types: numbers, ranges such as 2*4 or 2:4, or labels."""
    numbers = {label: str(number) for number, label in script.labels().items()}
    chosen = np.zeros(len(types), bool)
    for word in words:
        first, between, last = re.sub(":", "*", numbers.get(word, word)).partition("*")
        chosen |= (types >= int(first or 1)) & (types <= int((last if between else first) or types.max()))
    return chosen


def _selected(style: str, which: str, script: Script, types: Ints) -> np.ndarray:
    if style == "type":
        return _of_types([which], script, types)
    if (style, which) in (("group", "all"), ("atom", "*")):
        return np.ones(len(types), bool)
    definitions = [words[1:] for words in script.arguments("group") if words[0] == which]
    if style != "group" or not definitions or any(words[0] != "type" for words in definitions):
        raise ValueError("only LAMMPS can tell which atoms these are")
    return _of_types([word for words in definitions for word in words[1:]], script, types)


def _number(word: str, script: Script) -> float:
    """A number, or a variable that is set once to one, with or without a minus sign."""
    if found := re.fullmatch(r"(-?)(?:\$\{(\w+)\}|\$(\w))", word):
        ((_, _, value),) = [words for words in script.arguments("variable") if words[0] == (found[2] or found[3])]
        return float(found[1] + value)
    return float(word)


def fixed_charges(deck: Deck, structure: Structure) -> BornCharges | None:
    """None unless the potential has point charges on the atoms, and the commands plainly say what those are."""
    script = Script.of_deck(deck)
    moving = any(re.fullmatch(styles.CHARGE_FIXES, "".join(words[2:3])) for words in script.arguments("fix"))
    if not script.pair_styles(_POINT_CHARGES) or moving or script.arguments("if"):
        return None
    unit = unit_cell(deck, structure, script)
    charges = np.array(unit.charges, float)
    try:
        for style, which, *settings in script.arguments("set"):
            if "type" in settings:
                return None
            if "charge" in settings:
                value = _number(settings[settings.index("charge") + 1], script)
                charges[_selected(style, which, script, unit.types)] = value
        dielectric = _number(script.setting("dielectric") or "1", script)
    except ValueError:
        return None
    if not charges.any() or abs(charges.sum()) > _MOST_NET_CHARGE * abs(charges).sum():
        return None
    of_basis = np.empty(len(charges))
    of_basis[np.argsort(structure.listed)] = charges - charges.mean()
    return BornCharges(of_basis[:, None, None] * np.eye(3), dielectric * np.eye(3))
