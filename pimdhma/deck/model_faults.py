"""What the keys of [model] must satisfy together."""

import re
from collections.abc import Iterator

from pimdhma.deck.deck import Deck
from pimdhma.deck.key import PAIR_KINDS, Fault, Key
from pimdhma.deck.lammps_commands import command_faults
from pimdhma.deck.structure_keys import PAIR_KEYS


def if_missing(deck: Deck, key: Key, name: str) -> Iterator[Fault]:
    if not key.otherwise and deck[key.name] is None:
        yield name.rpartition(".")[2], f"{name} is missing: add it ({key.meaning})"


def pair_faults(deck: Deck, table: str) -> Iterator[Fault]:
    """What the potential of `Deck.for_pair` lacks. `table` is where the user should add it."""
    for key in PAIR_KEYS:
        if deck.kind in key.kinds:
            yield from if_missing(deck, key, key.name.replace("model", table, 1))
    if deck.kind != "lennard-jones" and "model.cutoff" not in deck:
        yield "cutoff", f"{table}.cutoff is missing: give the distance within which atoms interact"
    if deck.kind == "table" and deck.physical and "model.table_units" not in deck:
        yield "table_units", f'{table}.table_units is missing: give the units of r and u, as in ["Å", "eV"]'


def well_faults(deck: Deck) -> Iterator[Fault]:
    if deck.physical and "model.mass" not in deck:
        yield "mass", 'model.mass is missing: give the (reduced) mass, as in "0.504 u"'
    if deck["model.k4"] < 0:
        yield "", "model.k4 is negative, so the potential is unbounded below; make it 0 or more"
    elif deck["model.k4"] == 0 and deck["model.k3"] != 0:
        yield "k4", "model.k3 without a positive model.k4 leaves the potential unbounded below; set k4 > 0"


def crystal_faults(deck: Deck) -> Iterator[Fault]:
    if "model.cells" in deck and "model.atoms" in deck:
        yield "", "model.cells and model.atoms both set the supercell; remove one"
    if "model.structure" in deck:
        for word in ("lattice", "lattice_constant", "c_over_a"):
            if f"model.{word}" in deck:
                yield ("", f"model.{word} describes a named lattice, but model.structure gives a file; remove one")
    else:
        if ("model.density" in deck) == ("model.lattice_constant" in deck):
            yield ("density lattice_constant structure", "give exactly one of model.density and model.lattice_constant")
        if "model.c_over_a" in deck and deck["model.lattice"] != "hcp":
            yield "lattice structure", 'model.c_over_a applies to lattice = "hcp" only; remove it'
        if "model.format" in deck:
            yield "structure", "model.format is the format of model.structure; add that, or remove it"
        if deck.external and deck.kind != "socket" and "model.species" not in deck:
            yield "species structure", 'model.species is missing: a calculator needs the element, as in "Al"'
    if deck.kind in PAIR_KINDS:
        for pair in deck.pair_names:
            yield from pair_faults(deck.for_pair(pair), f"model.pairs.{pair}")
        if not deck.pair_names:
            yield from pair_faults(deck, "model")


def force_faults(deck: Deck) -> Iterator[Fault]:
    if "model.calculator" in deck and not re.fullmatch(r"\w[\w.]*[:.]\w[\w.]*", deck["model.calculator"]):
        yield "", 'model.calculator must be an import path, as in "ase.calculators.emt:EMT"'
    if deck.kind == "lammps":
        if "model.structure" not in deck and "model.species" not in deck:
            yield "species structure", 'model.species is missing: LAMMPS needs the element, as in "Al"'
        for name in deck["model.files"] or []:
            if name not in deck.files:
                yield "", f'model.files: there is no file "{name}"; paths are relative to the deck\'s folder'
        if "model.commands" in deck:
            yield from (("", fault) for fault in command_faults(deck["model.commands"], deck.files))
    if "model.port" in deck and "model.socket" in deck:
        yield "", "model.port asks for TCP and model.socket for a UNIX socket; remove one"
    if "model.host" in deck and "model.port" not in deck:
        yield "port", "model.host needs model.port; add it, or remove host to use a UNIX socket"
