"""From dotted keys to a Deck, with all of the faults listed at once."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

from pimdhma.deck.deck import Deck
from pimdhma.deck.files_faults import files_faults
from pimdhma.deck.key import ADDED_TERMS, CRYSTALS, EXTERNAL, HMC, PAIR_KINDS, WELLS
from pimdhma.deck.keys import KEYS, find_key, key_named, suggest_key
from pimdhma.deck.lammps_commands import named_files
from pimdhma.deck.model_faults import crystal_faults, force_faults, if_missing, well_faults
from pimdhma.deck.run_faults import run_faults
from pimdhma.deck.structure_keys import PAIR_KEYS
from pimdhma.deck.values import FILE, Real, closest, show

_IMPLYING_HMC = ("state.pressure", "properties.", "surrogate.")
_OF_PAIRS = {key.name for key in PAIR_KEYS}
_TABLES = (
    "model",
    "state",
    "run",
    "estimators",
    "properties",
    "surrogate",
    "model.masses",
    "model.pairs",
    "model.calculator_options",
)


def validate(
    raw: Mapping[str, Any],
    read_file: Callable[[str], bytes],
    read_template: Callable[[str, str], Mapping[str, bytes]],
    unread: Collection[str] = (),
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
    if "model.commands" in values:
        files |= named_files(values["model.commands"], values.get("model.files", []), read_file)
    if "model.template" in values and values.get("model.kind") == "files":
        try:
            files |= read_template(values["model.template"], Deck(values)["model.result_file"])
        except OSError as error:
            faults.append(f"model.template = {show(values['model.template'])}: {error.strerror}")
            spoilt.add("template")

    if not physical and "state.lambda_star" not in values:
        if "lambda_star" not in spoilt:
            faults.append(
                "state.lambda_star is missing: give it for reduced units (0 is classical), "
                'or give every quantity its unit, as in temperature = "20 K"'
            )
        values["state.lambda_star"] = 1.0  # A stand-in, so that the other checks can go on.
    if raw.get("surrogate") == {} and "surrogate.calls" not in raw:
        faults.append(
            "surrogate.calls is missing: give the largest number of true force calls that the run may make, as in "
            "calls = 400"
        )
        spoilt.add("calls")
    if "run.method" not in raw and any(name.startswith(_IMPLYING_HMC) and find_key(name) for name in raw):
        values["run.method"] = HMC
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
        if applies and not (key.name in _OF_PAIRS and deck["model.kind"] in PAIR_KINDS):
            yield from if_missing(deck, key, key.name)
    if deck["model.kind"] in WELLS:
        yield from well_faults(deck)
    if deck["model.kind"] in CRYSTALS:
        yield from crystal_faults(deck)
        yield from force_faults(deck)
        for name in ADDED_TERMS:
            if name in deck and not deck.physical:
                yield "", f"{name} needs a deck in physical units, and state.lambda_star makes this a reduced one"
    if deck["model.kind"] == "files":
        yield from files_faults(deck)
    yield from run_faults(deck)


def _misplaced(deck: Deck) -> Iterator[tuple[str, str]]:
    pair_kinds = {deck.for_pair(pair).kind for pair in deck.pair_names}
    for name in deck.values:
        key = key_named(name)
        if name.startswith("model.pairs.") and deck.kind in PAIR_KINDS:
            pair, _, word = name.removeprefix("model.pairs.").rpartition(".")
            kind = deck.for_pair(pair).kind
            if kind not in key_named(f"model.{word}").kinds:
                yield "kind", f'{name} does not apply to kind = "{kind}"; remove it'
        elif deck.kind not in key.kinds and not (key.name in _OF_PAIRS and pair_kinds & set(key.kinds)):
            yield "", f'{name} does not apply to model.kind = "{deck.kind}"; remove it'
