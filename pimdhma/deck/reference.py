"""The tables of keys in docs/deck.md. `python -m pimdhma.deck.reference` prints them."""

from pimdhma.deck.key import CRYSTALS, EXTERNAL, KINDS, PAIR_KINDS, Key, Role
from pimdhma.deck.keys import KEYS
from pimdhma.deck.values import show

_GROUPS = {KINDS: "all", CRYSTALS: "crystals", PAIR_KINDS: "pair potentials", EXTERNAL: "outside forces"}


def _row(key: Key, with_kinds: bool) -> str:
    default = key.otherwise or "required"
    if key.default is not None:
        default = f"`{show(key.default)}`" + (" in reduced units" if key.reduced_default else "")
    name = f"`{key.name.partition('.')[2].replace('*', 'NAME')}`" + (
        " †" if key.role in (Role.CONTROL, Role.TERM) else ""
    )
    name += "".join(f" ({method})" for method in key.methods if len(key.methods) == 1)
    kinds = [_GROUPS.get(key.kinds, ", ".join(key.kinds))] if with_kinds else []
    label = key.type.label + (', or `"auto"`' if key.takes_auto else "")
    return "| " + " | ".join([name, *kinds, label, default, key.meaning]) + " |"


def reference() -> str:
    lines = []
    for table in ("model", "state", "run", "properties", "surrogate", "estimators"):
        headings = ["Key", *(["Models"] if table == "model" else []), "Type", "Default", "Meaning"]
        lines += [f"### `[{table}]`", "", "| " + " | ".join(headings) + " |", "| --- " * len(headings) + "|"]
        lines += [_row(key, table == "model") for key in KEYS if key.name.startswith(table + ".")] + [""]
    return "\n".join(lines)


if __name__ == "__main__":
    print(reference())
