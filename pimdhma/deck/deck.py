"""A validated deck for one state point."""

import hashlib
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pimdhma.common.errors import InputError
from pimdhma.deck import template
from pimdhma.deck.catalog import MAIN_CONSTANTS, quantity
from pimdhma.deck.key import ADDED_TERMS, EXTERNAL, STAGING, Role
from pimdhma.deck.keys import KEYS, key_named
from pimdhma.deck.run_keys import TARGETS
from pimdhma.deck.structure_keys import PAIR_KEYS
from pimdhma.deck.text import to_toml
from pimdhma.deck.values import FILE, Real


@dataclass(frozen=True)
class Deck:
    values: Mapping[str, Any]  # by dotted key, as a deck spells them
    files: Mapping[str, bytes] = field(default_factory=dict)  # by the name that the deck gives
    text: str = ""  # as typed
    folder: Path = Path()
    point: Mapping[str, Any] = field(default_factory=dict)  # the values that a sweep gave it

    def __getitem__(self, name: str) -> Any:
        """The value or its default, in internal units; None if there is neither."""
        key = key_named(name)
        value = self.values.get(name, None if key.reduced_default and self.physical else key.default)
        return None if value is None else key.type.internal(value)

    def __contains__(self, name: str) -> bool:
        return name in self.values

    @property
    def physical(self) -> bool:
        return "state.lambda_star" not in self.values

    @property
    def kind(self) -> str:
        return self.values["model.kind"]

    @property
    def method(self) -> str:
        return self.values.get("run.method", STAGING)

    @property
    def external(self) -> bool:
        return self.kind in EXTERNAL

    @property
    def has_surrogate(self) -> bool:
        return "surrogate.calls" in self.values

    @property
    def targets(self) -> dict[str, float]:
        """The errors to stop at, by quantity, in the units of results."""
        given = {name: self[f"run.target_{name}_error"] for name in TARGETS}
        given |= dict.fromkeys(MAIN_CONSTANTS, given.pop("elastic"))
        return {name: error / (quantity(name).size if self.physical else 1) for name, error in given.items() if error}

    @property
    def wants_expansion(self) -> bool:
        """Whether the run evaluates cells of other shapes than the deck's."""
        return bool(self["properties.expansion"] or self["properties.elastic"]) or "state.pressure" in self

    @property
    def potential_files(self) -> dict[str, bytes]:
        """Those that the LAMMPS commands read."""
        others = [self[key] for key in ("model.structure", *ADDED_TERMS)]
        return {name: content for name, content in self.files.items() if name not in others}

    def under(self, table: str) -> dict[str, Any]:
        """The entries of a table whose names the user chooses."""
        return {name.removeprefix(table + "."): self[name] for name in self.values if name.startswith(table + ".")}

    @property
    def pair_names(self) -> list[str]:
        return sorted({name.rpartition(".")[0] for name in self.under("model.pairs")})

    def for_pair(self, pair: str | None) -> "Deck":
        """This deck with the keys of [model.pairs.<pair>] in place of the model's own."""
        names = ["model.kind", *(key.name for key in PAIR_KEYS)]
        own = {name: name.replace(".", f".pairs.{pair}.") for name in names}
        return self.updated({name: self.values[own[name]] for name in names if own[name] in self})

    def updated(self, values: Mapping[str, Any]) -> "Deck":
        return replace(self, values={**self.values, **values})

    def with_default(self, name: str, value: Any, digits: int = 3) -> "Deck":
        """Fill a missing key. A real number is given in internal units, and rounded."""
        if name in self:
            return self
        kind = key_named(name).type
        value = kind.spell(value, self.physical, digits) if isinstance(kind, Real) else value
        try:
            return self.updated({name: kind.clean(value, self.physical)})
        except ValueError as error:
            shown = value if isinstance(value, str | list) else f"{value:.3g}"
            raise InputError(f"{name} would be {shown} here, but it {error}; check the deck's scales") from None

    def with_fixed_defaults(self) -> "Deck":
        """Every default written out, in the order of the reference."""
        values = dict(self.values)
        for key in KEYS:
            applies = self.kind in key.kinds and self.method in key.methods
            if applies and not key.implicit and key.default is not None and self[key.name] is not None:
                values.setdefault(key.name, key.default)
        order = {key.name: index for index, key in enumerate(KEYS)}
        after_model = order["state.temperature"] - 0.5
        return replace(self, values=dict(sorted(values.items(), key=lambda item: order.get(item[0], after_model))))

    def meaning(self, name: str) -> Any:
        """What a key says, however it is spelt: a file is its content, and a quantity is its size."""
        value = self[name]
        if value is not None and key_named(name).type is FILE:
            return hashlib.sha256(self.files[value]).hexdigest()
        if name == "model.commands" and value:
            return [value, sorted(hashlib.sha256(content).hexdigest() for content in self.potential_files.values())]
        if name == "model.template" and value:
            return template.digest(template.within(value, self.files))
        if name == "estimators.use" and value:
            return sorted(value)
        return float(f"{value:.13g}") if isinstance(value, float) and math.isfinite(value) else value

    def names(self, roles: Iterable[Role]) -> list[str]:
        return [name for name in self.values if key_named(name).role in roles]

    def to_toml(self) -> str:
        return to_toml(self.values)
