"""Whether a deck continues the run in an existing output, and with which settings."""

from dataclasses import replace

from pimdhma.builders.system import build_system
from pimdhma.common.errors import InputError
from pimdhma.deck.deck import Deck
from pimdhma.deck.key import Role
from pimdhma.deck.keys import key_named
from pimdhma.deck.values import show
from pimdhma.forces.objects import FINGERPRINT
from pimdhma.methods.choice import resolve
from pimdhma.sampling.layout import Status
from pimdhma.storage.reader import Output
from pimdhma.system.system import System

_FIXED = (Role.STATE, Role.SAMPLING)


def continued_deck(deck: Deck, output: Output) -> Deck:
    """The output's resolved deck, with this deck's steps and other controls. Refuses any other change.

    Defaults stay as they were decided at the start: the seed, the equilibration, the time step.
    """
    old = output.deck
    earlier = [old, output.given]
    changed = [name for name in deck.names(_FIXED) if all(deck.meaning(name) != each.meaning(name) for each in earlier)]
    dropped = [name for name in output.given.names(_FIXED) if name not in deck and name != "run.seed"]
    kept = {name: old.values[name] for name in old.names([*_FIXED, Role.TERM])}  # See `added_terms`.
    controls = {name: deck.values[name] for name in deck.names([Role.CONTROL])}
    if dropped and not changed:
        remaining = {name: value for name, value in kept.items() if name not in dropped}
        changed = _not_defaults(replace(deck, values=remaining | dict(deck.values)), dropped, output)
    changed += ["surrogate.calls"] * (deck.has_surrogate != old.has_surrogate)
    if changed:
        raise InputError(
            f"{output.path} holds a different run. These keys differ:"
            + "".join(f"\n  {name}: {_difference(name, old, deck)}" for name in changed)
            + "\nChoose another output with -o, or replace this one with --overwrite"
        )
    if "run.steps" in deck:
        controls["run.steps"] = max(deck["run.steps"], output.header.step - output.equilibration)
    elif deck.has_surrogate and not deck.targets and "run.steps" in old:
        controls["run.steps"] = old["run.steps"]
    return replace(old, values=kept | controls, folder=deck.folder).with_fixed_defaults()


def _not_defaults(deck: Deck, dropped: list[str], output: Output) -> list[str]:
    """Those of the dropped keys whose defaults differ from the values that the run had."""

    def differing(system: System, names: list[str]) -> list[str]:
        fresh = resolve(deck, system).deck
        return [name for name in names if fresh.meaning(name) != output.deck.meaning(name)]

    of_model = [name for name in dropped if name.startswith("model.")]
    changed = differing(replace(build_system(deck), statics=None), of_model) if of_model else []
    return changed or differing(build_system(deck, (output.structure, output.statics())), dropped)


def _difference(name: str, old: Deck, new: Deck) -> str:
    if name == FINGERPRINT:
        return "one run takes its forces from a calculator object, which only Python can pass, and the other does not"
    before, now = (show(deck.values[name]) if name in deck else "not set" for deck in (old, new))
    if before == now:
        return f"the content of {now if key_named(name).type.label == 'file' else 'a file that it names'} has changed"
    return f"was {before}, now {now}"


def nothing_left(deck: Deck, output: Output) -> bool:
    """Whether the output already is all that its `continued_deck` asks for."""
    header, old = output.header, output.deck
    asks_no_more = header.status == Status.REACHED_TARGET or deck["run.steps"] == old["run.steps"]
    if header.finished and asks_no_more and deck.targets == old.targets:
        return True
    return header.finished and header.step - output.equilibration == deck["run.steps"]
