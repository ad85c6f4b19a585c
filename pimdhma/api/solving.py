"""`pimdhma.exact`."""

import math
from collections.abc import Mapping
from typing import Any

from pimdhma.analysis.result import Result
from pimdhma.builders.system import build_system, thermal_of
from pimdhma.common import units
from pimdhma.common.errors import InputError
from pimdhma.deck.catalog import QUANTITIES
from pimdhma.deck.deck import Deck
from pimdhma.deck.key import STAGING, WELLS
from pimdhma.deck.load import Sweep
from pimdhma.driver.inputs import DeckSource, load
from pimdhma.methods.choice import resolve
from pimdhma.methods.exact import exact_values


def exact(deck: DeckSource, *, overrides: Mapping[str, Any] | None = None) -> Result | list[Result]:
    """The exact values of a one-dimensional model, at the deck's bead count and in the continuum."""
    loaded = load(deck, {"run.steps": 10**15, **(overrides or {})})  # The steps play no part, and may be missing.
    if isinstance(loaded, Sweep):
        return [_exact(point.deck) | {"parameters": point.deck.point} for point in loaded.points if point.replica == 1]
    return _exact(loaded)


def _exact(deck: Deck) -> Result:
    if deck.kind not in WELLS:
        raise InputError(f'exact values exist for one-dimensional models only, not for model.kind = "{deck.kind}"')
    plan = resolve(deck, system := build_system(deck))
    assert system.well is not None
    # The bead count of `phonon-hmc` belongs to another action, and its corrected values aim at the continuum.
    mass, thermal, with_beads = system.structure.masses[0], thermal_of(deck, system.structure), deck.method == STAGING
    wavelength = thermal.hbar * math.sqrt(2 * math.pi * thermal.beta / mass)
    finite, continuum = exact_values(system.well, mass, plan.ring, wavelength, with_beads)
    temperature = float(f"{deck['state.temperature'] / (units.KELVIN if deck.physical else 1):.13g}")
    unit_of = {name: QUANTITIES[name].unit_in(deck.physical) for name in finite}
    return {
        "beads": plan.ring.beads if with_beads else None,
        "temperature": temperature,
        "lambda_star": deck["state.lambda_star"],
        **finite,
        **{f"{name}_continuum": value for name, value in continuum.items()},
        "units": unit_of | {"temperature": "K" if deck.physical else "reduced"},
    }
