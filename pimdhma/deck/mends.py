"""Advice that depends on the deck, so that none is for what the deck already has."""

import re

from pimdhma.deck.deck import Deck
from pimdhma.deck.lammps_commands import command_lines

_LONGEST_DIFFERENCE_STEP = 0.04  # Å; beyond it, the step's own error outweighs the roughness


def _lammps_lacks(deck: Deck, option: str) -> bool:
    """Whether it is a LAMMPS deck, without this option of `pair_modify`."""
    if deck.kind != "lammps":
        return False
    lines = command_lines(deck["model.commands"], deck.files)
    return not any(re.match(rf"pair_modify\b.* {option}\b", " ".join(line.split())) for line in lines)


def is_unshifted(deck: Deck) -> bool:
    return _lammps_lacks(deck, "shift (yes|on|true|1)")


def smooth_energy(deck: Deck) -> str:
    """For outside forces whose energy jumps."""
    other = "use a potential that goes smoothly to zero at its cutoff"
    if is_unshifted(deck):
        return f"add `pair_modify shift yes` to model.commands, in place of any `tail yes`, or {other}"
    if deck.kind == "lammps":
        return f"{other}, and tighten any Coulomb sum or charge equilibration"
    return f"shift the cutoff (in LAMMPS, `pair_modify shift yes`), or {other}, or converge the energy further"


def smooth_force_constants(deck: Deck) -> str:
    """For outside forces whose differences are rough."""
    step, found = deck["model.difference_step"], []
    if step < 0.9 * _LONGEST_DIFFERENCE_STEP:
        found.append(f"raise model.difference_step to {0.02 if step < 0.015 else _LONGEST_DIFFERENCE_STEP} Å")
    if _lammps_lacks(deck, "table 0"):
        found.append("for a Coulomb sum add `pair_modify table 0`")
    return ", or ".join([*found, "use a potential with a smoother cutoff or table"])
