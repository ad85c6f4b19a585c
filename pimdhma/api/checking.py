"""`pimdhma.check`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pimdhma.builders.system import build_system
from pimdhma.common.errors import InputError
from pimdhma.deck.deck import Deck
from pimdhma.deck.key import HMC
from pimdhma.driver import study
from pimdhma.driver.inputs import DeckSource, load
from pimdhma.driver.set_up import probed
from pimdhma.forces.connect import connect
from pimdhma.methods.choice import resolve
from pimdhma.methods.plan import Plan
from pimdhma.parallel import machine
from pimdhma.parallel.stopping import Stop
from pimdhma.report.unit_cell import cell_facts


def _needs(plan: Plan, call_seconds: float | None) -> dict[str, Any]:
    needs: dict[str, Any] = {"atoms": plan.system.structure.atoms, "pairs": plan.system.pairs}
    needs |= {"memory_bytes": round(plan.memory_bytes()), "disk_bytes": round(plan.disk_bytes())}
    if plan.deck.external:
        needs["force_calls" if plan.beads else "force_calls_per_bead"] = plan.force_calls()
        needs["is_shortest_run"] = plan.deck.method == HMC and bool(plan.deck.targets)
    if call_seconds:
        needs |= {
            "call_seconds": call_seconds,
            "seconds": call_seconds * plan.force_calls() / plan.deck["model.workers"],
        }
    return needs | cell_facts(plan.system.structure, plan.deck.physical)


def check(deck: DeckSource, *, overrides: Mapping[str, Any] | None = None) -> dict[str, Any]:
    """Validate a deck. Returns the resolved deck as TOML, what it needs, and any warnings; for a sweep, its tasks."""
    loaded = load(deck, overrides)
    if isinstance(loaded, Deck):
        plan, call_seconds = _plan(loaded)
        plan.check_resources(Path("output"))
        drawn = {"run.seed"} - loaded.values.keys()
        resolved = replace(plan.deck, values={k: v for k, v in plan.deck.values.items() if k not in drawn})
        return {"deck": resolved.to_toml(), **_needs(plan, call_seconds), "warnings": plan.warnings()}
    tasks, faults, warnings, plans = [], [], [], {}
    for task in study.list_tasks(loaded):
        name = task.point.file_name
        try:
            if task.plan is None:
                raise InputError(task.fault)
            if id(task.plan) not in plans:  # Replicas share a plan.
                plans[id(task.plan)] = _plan(task.point.deck) if task.point.deck.external else (task.plan, None)
                warnings += [f"{name}: {warning}" for warning in plans[id(task.plan)][0].warnings()]
            plan, call_seconds = plans[id(task.plan)]
            plan.check_resources(None)
            tasks.append(
                {
                    "file": name,
                    "beads": plan.beads,
                    "chooses_beads": plan.deck.method == HMC and "state.beads" not in plan.deck,
                    **_needs(plan, call_seconds),
                }
            )
        except InputError as error:
            faults.append(f"{name}: {error}")
    totals = {name: sum(task.get(name, 0) for task in tasks) for name in ("disk_bytes", "force_calls", "seconds")}
    totals["is_shortest_run"] = any(task.get("is_shortest_run") for task in tasks)
    if totals["disk_bytes"] > machine.free_disk(Path("output")):
        faults.append(
            f"the sweep needs {machine.format_bytes(totals['disk_bytes'])} of disk, more than is free; lower run.steps"
        )
    if faults:
        raise InputError(*faults)
    memory = max(task["memory_bytes"] for task in tasks)
    shared = cell_facts(plan.system.structure, plan.deck.physical)
    shared = {name: value for name, value in shared.items() if all(task.get(name) == value for task in tasks)}
    return shared | {"points": len(tasks), "tasks": tasks, "memory_bytes": memory, **totals, "warnings": warnings}


def _plan(deck: Deck) -> tuple[Plan, float | None]:
    """With the seconds that one outside force call takes. Sockets are left alone, since they may have no client yet."""
    system = build_system(deck)
    plan = resolve(deck, system)
    if not deck.external or deck.kind == "socket":
        return plan, None
    with connect(deck.updated({"model.workers": 1}), system.structure, Stop(), machine.available_cores()) as pool:
        return resolve(deck, probed(deck, system, pool)) if plan.waits_for_statics else plan, pool.call_seconds
