"""From dotted keys to a Deck, with all of the faults listed at once."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from pimdhma.catalog import split_name
from pimdhma.deck.deck import Deck
from pimdhma.deck.keys import (
    CRYSTALS,
    EXTERNAL,
    KEYS,
    PAIR_KEYS,
    PAIR_KINDS,
    WELLS,
    Key,
    find_key,
    key_named,
    suggest_key,
)
from pimdhma.deck.values import FILE, Real, closest, show

_TABLES = ("model", "state", "run", "estimators", "model.masses", "model.pairs", "model.calculator_options")


def validate(
    raw: Mapping[str, Any], read_file: Callable[[str], bytes], unread: Collection[str] = ()
) -> tuple[Deck, list[str]]:
    """The deck and its faults. `unread` has the last words of keys whose lines could not be parsed."""
    physical = "lambda_star" not in unread and _has_physical_units(raw)
    values, faults, spoilt = {}, [], set(unread)
    for name, value in raw.items():
        key = find_key(name)
        if key is None:
            if not (name in _TABLES and value == {}):
                faults.append(_unknown(name, value))
                spoilt.add((suggest_key(name) or "").rpartition(".")[2])
        elif not (key.takes_auto and isinstance(value, str) and value.strip().lower() == "auto"):
            try:
                values[name] = key.type.clean(value, physical)
            except ValueError as error:
                faults.append(f"{name} = {show(value)}: {error}")
                spoilt.add(name.rpartition(".")[2])

    files = {}
    for name, value in values.items():
        if key_named(name).type is FILE:
            try:
                files[value] = read_file(value)
            except OSError as error:
                faults.append(f"{name} = {show(value)}: {error.strerror}; paths are relative to the deck's folder")

    if not physical and "state.lambda_star" not in values:
        if "lambda_star" not in spoilt:
            faults.append(
                "state.lambda_star is missing: give it for reduced units (0 is classical), "
                'or give every quantity its unit, as in temperature = "20 K"'
            )
        values["state.lambda_star"] = 1.0  # A stand-in, so that the other checks can go on.
    deck = Deck(values, files)
    # A key that is there but wrong must not also be called missing, or be judged by its default.
    faults += [fault for words, fault in _combined_faults(deck) if spoilt.isdisjoint(words.split())]
    return deck, list(dict.fromkeys(faults))


def _has_physical_units(raw: Mapping[str, Any]) -> bool:
    if str(raw.get("model.kind")).strip().lower() in EXTERNAL:
        return True
    if "state.lambda_star" in raw:
        return False
    return any(
        isinstance(value, str)
        and re.search(r"\d\s*[^\d\s.,]", value)
        and (key := find_key(name))
        and isinstance(key.type, Real)
        for name, value in raw.items()
    )


def _unknown(name: str, value: Any) -> str:
    if name in _TABLES and name != "estimators":
        return f"{name} must be a table: write [{name}] on a line, and its keys below"
    if value == {}:
        guess = closest(name, (*_TABLES, "sweep"))
        return f"[{name}] is not a table of a deck; " + (f"did you mean [{guess}]?" if guess else "remove it")
    guess = suggest_key(name)
    if guess is None:
        return f"{name} is not a deck key; docs/deck.md lists them"
    table, _, word = guess.rpartition(".")
    return f"{name} is not a deck key; did you mean {guess}? That is `{word}` under [{table}]"


def _combined_faults(deck: Deck) -> Iterator[tuple[str, str]]:
    """Each fault, with the last words of the keys that it rests on."""
    if "model.kind" in deck:
        yield from _misplaced(deck)
    for key in KEYS:
        applies = deck["model.kind"] in key.kinds or not key.name.startswith("model.") or key.name == "model.kind"
        if applies and not (key in PAIR_KEYS and deck["model.kind"] in PAIR_KINDS):
            yield from _if_missing(deck, key, key.name)
    if deck["model.kind"] in WELLS:
        yield from _well_faults(deck)
    if deck["model.kind"] in CRYSTALS:
        yield from _crystal_faults(deck)
    yield from _sampling_faults(deck)


def _misplaced(deck: Deck) -> Iterator[tuple[str, str]]:
    pair_kinds = {deck.for_pair(pair).kind for pair in deck.pair_names}
    for name in deck.values:
        key = key_named(name)
        if name.startswith("model.pairs.") and deck.kind in PAIR_KINDS:
            pair, _, word = name.removeprefix("model.pairs.").rpartition(".")
            kind = deck.for_pair(pair).kind
            if kind not in key_named(f"model.{word}").kinds:
                yield "kind", f'{name} does not apply to kind = "{kind}"; remove it'
        elif deck.kind not in key.kinds and not (key in PAIR_KEYS and pair_kinds & set(key.kinds)):
            yield "", f'{name} does not apply to model.kind = "{deck.kind}"; remove it'


def _if_missing(deck: Deck, key: Key, name: str) -> Iterator[tuple[str, str]]:
    if not key.otherwise and deck[key.name] is None:
        yield name.rpartition(".")[2], f"{name} is missing: add it ({key.meaning})"


def pair_faults(deck: Deck, table: str) -> Iterator[tuple[str, str]]:
    """What the potential of `Deck.for_pair` lacks. `table` is where the user should add it."""
    for key in PAIR_KEYS:
        if deck.kind in key.kinds:
            yield from _if_missing(deck, key, key.name.replace("model", table, 1))
    if deck.kind != "lennard-jones" and "model.cutoff" not in deck:
        yield "cutoff", f"{table}.cutoff is missing: give the distance within which sites interact"
    if deck.kind == "table" and deck.physical and "model.table_units" not in deck:
        yield "table_units", f'{table}.table_units is missing: give the units of r and u, as in ["Å", "eV"]'


def _well_faults(deck: Deck) -> Iterator[tuple[str, str]]:
    if deck.physical and "model.mass" not in deck:
        yield "mass", 'model.mass is missing: give the (reduced) mass, as in "0.504 u"'
    if deck["model.k4"] < 0:
        yield "", "model.k4 is negative, so the potential is unbounded below; make it 0 or more"
    elif deck["model.k4"] == 0 and deck["model.k3"] != 0:
        yield "k4", "model.k3 without a positive model.k4 leaves the potential unbounded below; set k4 > 0"


def _crystal_faults(deck: Deck) -> Iterator[tuple[str, str]]:
    if "model.structure" in deck:
        for word in ("lattice", "lattice_constant", "c_over_a", "species"):
            if f"model.{word}" in deck:
                yield ("", f"model.{word} describes a named lattice, but model.structure gives a file; remove one")
    else:
        if ("model.density" in deck) == ("model.lattice_constant" in deck):
            yield ("density lattice_constant structure", "give exactly one of model.density and model.lattice_constant")
        if "model.c_over_a" in deck and deck["model.lattice"] != "hcp":
            yield "lattice structure", 'model.c_over_a applies to lattice = "hcp" only; remove it'
        if deck.kind == "ase" and "model.species" not in deck:
            yield "species structure", 'model.species is missing: a calculator needs the element, as in "Al"'
    if deck.kind in PAIR_KINDS:
        for pair in deck.pair_names:
            yield from pair_faults(deck.for_pair(pair), f"model.pairs.{pair}")
        if not deck.pair_names:
            yield from pair_faults(deck, "model")
    if "model.calculator" in deck and not re.fullmatch(r"\w[\w.]*[:.]\w[\w.]*", deck["model.calculator"]):
        yield "", 'model.calculator must be an import path, as in "ase.calculators.emt:EMT"'
    if "model.port" in deck and "model.socket" in deck:
        yield "", "model.port asks for TCP and model.socket for a UNIX socket; remove one"
    if "model.host" in deck and "model.port" not in deck:
        yield "port", "model.host needs model.port; add it, or remove host to use a UNIX socket"


def _sampling_faults(deck: Deck) -> Iterator[tuple[str, str]]:
    beads = deck["state.beads"] if deck["state.lambda_star"] != 0 else None
    for name in deck["estimators.use"] or []:
        kind, starts = split_name(name)
        if beads and beads % starts:
            yield (
                "",
                f'estimators.use: the {starts} starts of "{name}" do not divide state.beads = {beads}; change one',
            )
        if kind.needs_hessian and deck["model.kind"] in EXTERNAL:
            yield (
                "",
                f'estimators.use: "{name}" needs the exact Hessian, which external forces lack; use "hma-phonon"',
            )
        elif kind.needs_hessian and deck["estimators.derivatives"] != "analytic":
            yield (
                "",
                f'estimators.use: "{name}" is built from forces, so it needs estimators.derivatives = "analytic"',
            )
    every = deck["run.sample_every"]
    if (deck["estimators.phonon_every"] or every) % every:
        yield "sample_every", f"estimators.phonon_every must be a multiple of run.sample_every = {every}"
    for name in ("run.sample_every", "estimators.phonon_every"):
        if "run.steps" in deck and (deck[name] or 1) > deck["run.steps"]:
            yield "", f"{name} exceeds run.steps, so that there would be no sample; lower it"
