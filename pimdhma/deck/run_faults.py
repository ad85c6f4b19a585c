"""What the keys of the state, the run and the estimators must satisfy together."""

from collections.abc import Iterator

from pimdhma.deck.catalog import split_name
from pimdhma.deck.deck import Deck
from pimdhma.deck.key import EXTERNAL, HMC, STAGING, Fault
from pimdhma.deck.run_keys import RUN_KEYS, TARGETS


def _method_faults(deck: Deck) -> Iterator[Fault]:
    for key in RUN_KEYS:
        if key.name in deck and deck.method not in key.methods:
            mend = f'remove it, or set run.method = "{key.methods[0]}"'
            yield "method", f'{key.name} belongs to "{key.methods[0]}", and this deck runs "{deck.method}"; {mend}'
    if deck.method == STAGING:
        if "run.steps" not in deck:
            yield (
                "steps method",
                "run.steps is missing: give the number of production steps, which is an upper limit if there is a "
                "target error",
            )
        return
    targets = deck.targets
    if "run.steps" not in deck and not targets and not deck.has_surrogate:
        words = " ".join(f"target_{name}_error" for name in TARGETS)
        yield f"steps calls {words}", "give run.steps, or a target such as run.target_heat_capacity_error = 0.001"
    for name in (name for name in TARGETS if f"run.target_{name}_error" in deck):
        needs = TARGETS[name][1]
        if needs and all(deck[each] is None or deck[each] is False for each in needs):
            yield (
                "expansion elastic free_energy pressure",
                f"run.target_{name}_error needs {' or '.join(needs)}; set it",
            )
    if "pressure" in targets and "state.pressure" in deck:
        yield "", "run.target_pressure_error: state.pressure fixes the pressure; use run.target_volume_error"
    for name in deck["estimators.use"] or []:
        if not split_name(name)[0].fitted:
            yield "", f'estimators.use: "{name}" belongs to "{STAGING}"; "{HMC}" has "hma-phonon" and "hma-cubic"'
    if deck.has_surrogate and deck.wants_expansion and deck["model.stress"] is False:
        yield (
            "",
            "model.stress = false rules out state.pressure and the thermal expansion, which need the stress; remove "
            "it, or remove the keys that ask for them",
        )
    if not 0.005 <= (deck["run.angle"] or 1) <= 1.6:
        yield (
            "",
            "run.angle must lie between 0.005 and 1.6; it is the step size within a Monte Carlo move, and a whole move "
            "is about 1.5",
        )


def run_faults(deck: Deck) -> Iterator[Fault]:
    yield from _method_faults(deck)
    beads = deck["state.beads"] if deck["state.lambda_star"] != 0 and not deck["state.classical"] else None
    for name in deck["estimators.use"] or []:
        kind, starts = split_name(name)
        if beads and beads % starts:
            yield (
                "",
                f'estimators.use: the {starts} starting beads of "{name}" do not divide state.beads = {beads} evenly; '
                "change one of the two",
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
