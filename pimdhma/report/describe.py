"""What a run is about to do, in words. All text is ASCII, so that it survives any locale."""

import datetime
from pathlib import Path
from typing import Any

from pimdhma.common import units
from pimdhma.common.messages import plural, said_once
from pimdhma.methods.plan import Plan
from pimdhma.parallel.machine import format_bytes
from pimdhma.report.unit_cell import cell_facts, describe_cell, describe_cells, supercell_rows


def describe_plan(plan: Plan, path: Path, threads: int) -> str:
    deck, system, values = plan.deck, plan.system, plan.deck.values
    model = [values.get("model.calculator", deck.kind)]
    if system.structure.is_crystal:
        cells = describe_cells(supercell_rows(system.structure))
        model += [
            f"{cells} cells of {values.get('model.structure') or values['model.lattice']}",
            f"{system.structure.atoms} atoms",
        ]
    if system.pairs:
        model.append(f"{system.pairs} pairs")
    scale, unit = (units.FREQUENCY.size("cm^-1"), " cm^-1") if deck.physical else (1.0, "")
    frequencies = ", ".join(f"{frequency / scale:.6g}" for frequency in plan.frequencies)
    state = [
        f"{word} = {values[f'state.{word}']}"
        for word in ("temperature", "pressure", "lambda_star", "classical", "beads")
        if f"state.{word}" in deck
    ]
    summary = plan.summary()
    rows = {
        "Model": ", ".join(model),
        "Cell": ("\n" + " " * 11).join(describe_cell(cell_facts(system.structure, deck.physical))),
        "State": ", ".join([*state, f"Einstein frequency = {frequencies}{unit}"]),
        "Run": f"{summary['Run']}, seed = {deck['run.seed']}, {plural(threads, 'thread')}",
        "Estimators": summary["Estimators"],
        "Output": f"{path} ({format_bytes(plan.disk_bytes())})",
    }
    return "\n".join(f"{name:<11}{text}" for name, text in rows.items() if text)


_NEEDS = {
    "points": "points",
    "atoms": "atoms",
    "pairs": "pairs",
    "memory_bytes": "memory, at most",
    "disk_bytes": "disk",
    "force_calls": "force calls",
    "least_force_calls": "smallest surrogate.calls allowed",
    "force_calls_per_bead": "force calls for each bead",
}


def describe_check(found: dict[str, Any]) -> str:
    """The resolved deck or a sweep's tasks, and the needs as comments, so that a deck stays a deck."""
    lines = [found["deck"]] if "deck" in found else []
    for index, task in enumerate(found.get("tasks", ())):
        beads = f"{task['beads']} beads{' to begin with' * task['chooses_beads']}"
        lines.append(f"task {index}: {task['file']}, {beads if task['beads'] else 'the run will choose the beads'}")
    compositions = {str(task.get("composition")): task for task in found.get("tasks", ()) if "composition" not in found}
    lines += [f"# unit cell: {line}" for task in compositions.values() for line in describe_cell(task)[:1]]
    lines += [f"# unit cell: {line}" for line in describe_cell(found)]
    if "cells" in found:
        lines.append(f"# supercell: {describe_cells(found['cells'])} cells")
    if "supercell_edges" in found:
        edges = ", ".join(f"{length:.4g}" for length in found["supercell_edges"])
        lines.append(f"# edges of the supercell: {edges}{' A' * (found['cell_units'] == 'physical')}")
    for name, label in _NEEDS.items():
        if found.get(name):
            lines.append(f"# {label}: {format_bytes(found[name]) if name.endswith('bytes') else found[name]}")
    if found.get("seconds"):
        each = f", at {found['call_seconds']:.2g} s a call" if "call_seconds" in found else ", one point at a time"
        lines.append(f"# time in force calls: {datetime.timedelta(seconds=round(found['seconds']))}{each}")
    if found.get("is_shortest_run"):
        lines.append(
            "# These estimates are for the shortest run with reliable error bars. A small target error takes longer."
        )
    if "points" in found:
        lines.append(f"# to run it as a job array, use --task 0 to {found['points'] - 1}")
    return "\n".join(lines)


def check_warnings(found: dict[str, Any]) -> list[str]:
    """Lines for standard error. In a sweep's JSON, each warning starts with the file of a first replica."""
    if "tasks" not in found:
        return [f"Warning: {warning}" for warning in found["warnings"]]
    points = sum(task["file"].endswith("replica=1.h5") for task in found["tasks"])
    return [f"Warning at {line}" for line in said_once((each.split(": ", 1) for each in found["warnings"]), points)]


def describe_export(found: dict[str, Any]) -> str:
    lines = []
    if found["structure"]:
        lines.append(f"Wrote the mean unit cell to {found['structure']}, in the format {found['format']}.")
    if found["phonopy"]:
        where = "At the supercell's wave vectors"
        if found["mesh"]:
            where = f"On a Gamma-centred mesh of {'x'.join(map(str, found['mesh']))}"
        lines.append(
            f"Wrote the fitted force constants to {found['phonopy']}, as phonopy's YAML. {where}, their phonons reach "
            f"{found['frequencies'][-1]:.4f} THz, and give F = {found['harmonic_free_energy']:.6f} eV and "
            f"C_V = {found['harmonic_heat_capacity']:.4f} k_B per atom."
        )
    if "calls" in found:
        lines.append(f"Wrote {plural(found['frames'], 'true force call')} to {found['calls']}, as extxyz.")
    return "\n".join(lines)
