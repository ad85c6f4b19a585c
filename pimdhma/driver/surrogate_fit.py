"""The stage that all the points of a deck with a surrogate share: its true calls for training, and its fit."""

import json
from collections.abc import Callable, Mapping

import numpy as np

from pimdhma.analysis.surrogate_diagnostics import MOST_RESIDUAL, POOR_SURROGATE
from pimdhma.common.errors import InputError
from pimdhma.common.messages import log, plural
from pimdhma.driver.budget import state_of, training_budget
from pimdhma.driver.ledger import Ledger
from pimdhma.methods.hmc.plan import HmcPlan
from pimdhma.methods.training import Batch, train
from pimdhma.storage import surrogate_records as records
from pimdhma.storage.journal import Record, as_text
from pimdhma.storage.layout import NO_STRESS
from pimdhma.surrogate.calls import Calls
from pimdhma.system.structure import Structure


def _as_calls(structure: Structure, batch: Record) -> Calls:
    ours, deformations = np.argsort(structure.user_order), batch["deformations"]
    return Calls(
        deformations, batch["displacements"][:, ours], batch["energies"], batch["forces"][:, ours], batch["virials"]
    )


def _request(structure: Structure, batch: Batch) -> Record:
    deformations, displacements = batch[0], batch[1][:, structure.user_order]
    return {
        "deformations": deformations,
        "displacements": displacements,
        "supercells": structure.supercell @ deformations,
        "positions": structure.sites[structure.user_order] @ deformations + displacements,
    }


def state_digest(plan: HmcPlan) -> str:
    """Equal for two points if the start and the correction of one would serve the other."""
    deck, parameters = plan.deck, plan.parameters
    state = [deck.meaning(f"state.{name}") for name in ("temperature", "pressure", "classical", "beads")]
    return json.dumps([state, plan.system.structure.masses.round(6).tolist(), parameters.strains, parameters.pairs])


def fit(ledger: Ledger, plans: Mapping[str, HmcPlan], structure: Structure, seed: int) -> None:
    """Leaves the surrogate in the journal, with a start for each of the `plans`, which are by the name of the point."""
    journal, deck, asked = ledger.journal, next(iter(plans.values())).deck, 0
    most_calls = training_budget(list(plans.values()))
    is_fitted = records.MODEL in journal  # Then these are new points, which get starts from the calls that there are.

    def ask(make: Callable[[], Batch]) -> Calls:
        nonlocal asked
        asked += 1
        if (name := records.training_name(asked)) not in journal:
            none = np.empty((0, structure.atoms, 3))
            with ledger.forces.stop.at_once():
                request = _request(structure, (none[:, :3], none) if is_fitted else make())
            if not len(request["positions"]):
                return Calls(request["deformations"], none, np.empty(0), none, request["deformations"])
            ledger.ask(name, request)
        ledger.settle([name], ledger.budget - ledger.promised)
        calls = _as_calls(structure, journal[name])
        if any(plan.deck.wants_expansion for plan in plans.values()) and not np.isfinite(calls.virials).any():
            raise InputError(
                "state.pressure and properties.expansion need the stress, and these forces come without one. Switch it "
                "on and run afresh; or remove those keys, and do without the pressure, V, B, thermal expansion, C_P "
                "and G"
            )
        return calls

    # Replicas have one state, which is surveyed once.
    identities = {
        name: repr([plan.deck.meaning(key) for key in sorted(plan.deck.point) if key != "run.seed"])
        for name, plan in plans.items()
    }
    states = {identity: state_of(plans[name]) for name, identity in identities.items()}
    found = train(
        structure,
        list(states.values()),
        ask,
        most_calls,
        seed,
        stress=deck["model.stress"],
        verify=deck["model.verify"],
    )
    has_stress, warnings = bool(np.isfinite(found.calls.virials).any()), [*ledger.forces.warnings, *found.warnings]
    if not has_stress and deck["model.stress"] is not False:
        warnings.append(
            f"{NO_STRESS}: the forces have no stress, so there is no pressure, G, B, thermal expansion or C_P. Mend: "
            "switch the stress on, if you need those, and run afresh."
        )
    starts = dict(zip(states, found.starts, strict=True))
    for name, identity in identities.items():
        start = starts[identity]
        record = {"deformation": start.deformation, "centre": start.centre, "hessian": start.hessian}
        journal.put(
            records.start_name(name),
            record | {"fault": as_text(start.fault), "state": as_text(state_digest(plans[name]))},
        )
    facts = {
        "has_stress": np.array(has_stress),
        "force_noise": np.array(found.force_noise),
        "warnings": as_text(warnings),
    }
    journal.put(records.MODEL, found.surrogate.to_arrays() | facts)
    log.info(
        f"Fitted the surrogate to {plural(len(found.calls.energies), 'true force call')}. On calls that were left out "
        f"of the fit as a test, it misses the forces by {100 * found.surrogate.force_residual:.2g}%."
    )
    if found.surrogate.force_residual > MOST_RESIDUAL:
        log.warning(
            "That is a poor fit, so some points are likely to get the warning poor-surrogate. You may prefer to stop "
            f"before the rest of the calls are spent. Mend: {POOR_SURROGATE}."
        )
    for warning in found.warnings:
        log.warning(f"Warning: {warning}")
