"""`pimdhma.check`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from pimdhma.api.checking_result import check_result
from pimdhma.builders.added_terms import check_added_terms
from pimdhma.builders.system import build_system
from pimdhma.common.errors import InputError
from pimdhma.common.messages import logging_once, said_once
from pimdhma.deck.deck import Deck
from pimdhma.deck.key import HMC
from pimdhma.deck.load import Sweep
from pimdhma.deck.sweep import model_of
from pimdhma.driver import study
from pimdhma.driver.inputs import DeckSource, PathLike, load
from pimdhma.driver.set_up import probed
from pimdhma.forces.connect import started_pool
from pimdhma.forces.files import FolderAnswerer
from pimdhma.forces.verify import verify
from pimdhma.methods.choice import resolve
from pimdhma.methods.plan import Plan
from pimdhma.parallel import machine
from pimdhma.parallel.stopping import Stop
from pimdhma.report.unit_cell import cell_facts
from pimdhma.system.system import System

_cell_facts = lru_cache(maxsize=64)(cell_facts)  # Many points of a sweep share a structure.


def _needs(plan: Plan, call_seconds: float | None) -> dict[str, Any]:
    needs: dict[str, Any] = {"atoms": plan.system.structure.atoms, "pairs": plan.system.pairs}
    needs |= {"memory_bytes": round(plan.memory_bytes()), "disk_bytes": round(plan.disk_bytes())}
    if plan.deck.external and not plan.deck.has_surrogate:
        needs["force_calls" if plan.beads else "force_calls_per_bead"] = plan.force_calls()
        needs["is_shortest_run"] = plan.deck.method == HMC and bool(plan.deck.targets)
    if call_seconds:
        needs |= {
            "call_seconds": call_seconds,
            "seconds": call_seconds * plan.force_calls() / plan.deck["model.workers"],
        }
    return needs | _cell_facts(plan.system.structure, plan.deck.physical)


def check(
    deck: DeckSource | None = None, *, overrides: Mapping[str, Any] | None = None, result: PathLike | None = None
) -> dict[str, Any]:
    """Validate a deck. Returns the resolved deck as TOML, what it needs, and any warnings; for a sweep, its tasks.

    With `result` in place of a deck, returns the energy, forces and stress that one DFT job left in that file.
    """
    if result is not None and deck is None and not overrides:
        return check_result(result)
    if result is not None or deck is None:
        raise InputError("check takes either a deck or --result FILE; give exactly one of them")
    loaded = load(deck, overrides)
    for each in [loaded] if isinstance(loaded, Deck) else [point.deck for point in loaded.points]:
        check_added_terms(each)
    if isinstance(loaded, Deck):
        plan, call_seconds = _plan(loaded)
        plan.check_resources(Path("output"))
        drawn = {"run.seed"} - loaded.values.keys()
        resolved = replace(plan.deck, values={k: v for k, v in plan.deck.values.items() if k not in drawn})
        needs = _needs(plan, call_seconds) | _budget([loaded])
        return {"deck": resolved.to_toml(), **needs, "warnings": plan.warnings()}
    return _check_sweep(loaded)


@logging_once()
def _check_sweep(sweep: Sweep) -> dict[str, Any]:
    tasks, faults, warnings, memory = [], [], [], 0.0
    probes: dict[str, tuple[System, float | None] | InputError] = {}
    needs: dict[str, dict[str, Any]] = {}  # by the stem that replicas share
    for task in study.list_tasks(sweep):
        point = task.point
        if point.replica == 1:
            try:
                if task.plan is None:
                    raise InputError(task.fault)
                plan, call_seconds = _probed_once(task.plan, point.deck, probes)
                if plan.memory_bytes() > memory:
                    plan.check_resources(None)
                    memory = plan.memory_bytes()
            except InputError as error:
                faults.append((point.file_name, str(error)))
                continue
            warnings += [f"{point.file_name}: {warning}" for warning in plan.warnings()]
            chooses_beads = plan.deck.method == HMC and "state.beads" not in plan.deck
            needs[point.stem] = {"beads": plan.beads, "chooses_beads": chooses_beads, **_needs(plan, call_seconds)}
        if point.stem in needs:
            tasks.append({"file": point.file_name, **needs[point.stem]})
    totals = {name: sum(task.get(name, 0) for task in tasks) for name in ("disk_bytes", "force_calls", "seconds")}
    totals["is_shortest_run"] = any(task.get("is_shortest_run") for task in tasks)
    messages = said_once(faults, len(faults) + len(needs))
    if totals["disk_bytes"] > machine.free_disk(Path("output")):
        messages.append(
            f"the sweep needs {machine.format_bytes(totals['disk_bytes'])} of disk, more than is free; lower run.steps"
        )
    if messages:
        raise InputError(*messages)
    shared = _cell_facts(plan.system.structure, plan.deck.physical) | {"atoms": plan.system.structure.atoms}
    shared = {name: value for name, value in shared.items() if all(each.get(name) == value for each in needs.values())}
    totals = {"points": len(tasks), "tasks": tasks, "memory_bytes": round(memory), **totals}
    return shared | totals | _budget([point.deck for point in sweep.points]) | {"warnings": warnings}


def _budget(decks: Sequence[Deck]) -> dict[str, int]:
    """For the points of a deck with a surrogate."""
    if not decks[0].has_surrogate:
        return {}
    from pimdhma.driver.budget import least_calls, shared_plans  # Only now, since training loads numba.

    return {"force_calls": decks[0]["surrogate.calls"], "least_force_calls": sum(least_calls(shared_plans(decks)))}


def _probed_once(
    plan: Plan, deck: Deck, probes: dict[str, tuple[System, float | None] | InputError]
) -> tuple[Plan, float | None]:
    """As `_plan`, but outside forces are tested only at the first point that has them."""
    if not deck.external:
        return plan, None
    key = f"{model_of(deck)} {plan.waits_for_statics}"
    if key not in probes:
        try:
            probes[key] = _probe(deck, plan)
        except InputError as error:
            probes[key] = error
    if isinstance(found := probes[key], InputError):
        raise InputError(*found.args)
    return resolve(deck, found[0]), found[1]


def _plan(deck: Deck) -> tuple[Plan, float | None]:
    """With the seconds that one outside force call takes."""
    return _probed_once(resolve(deck, build_system(deck)), deck, {})


def _probe(deck: Deck, plan: Plan) -> tuple[System, float | None]:
    """Sockets are left alone, since they may have no client yet. A surrogate's budget has no call to spare."""
    system = plan.system
    if deck.kind == "socket":
        return system, None
    if deck.kind == "files":
        FolderAnswerer(deck, system.structure, Path("jobs"), Stop())  # It judges the template, and writes nothing.
        return system, None
    with started_pool(deck.updated({"model.workers": 1}), system.structure, Stop(), machine.available_cores()) as pool:
        if deck.has_surrogate:
            return system, None
        verify(deck, system.structure, pool)
        return probed(deck, system, pool) if plan.waits_for_statics else system, pool.call_seconds
