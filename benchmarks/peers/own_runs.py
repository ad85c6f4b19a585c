"""pimdhma's side of `force_budget.py`: the direct run that is the reference, and the run through a surrogate."""

import tempfile
from pathlib import Path
from typing import Any

import ase.io

import pimdhma
from peers.crystals import CELLS, QUANTITIES, Crystal, TrueForces


def _deck(crystal: Crystal, folder: Path, seed: int) -> dict[str, Any]:
    ase.io.write(structure := folder / f"{crystal.element}.extxyz", crystal.unit_cell())
    deck = {"model.kind": "lammps", "model.structure": str(structure), "model.commands": list(crystal.commands)}
    deck |= {"model.cells": CELLS, "model.mass": f"{crystal.mass} u"}
    return deck | {"state.pressure": "0 GPa", "properties.free_energy": True, "run.seed": seed}


def _curve(results: list[dict]) -> dict[str, Any]:
    return {
        "values": {name: [each["properties"][name]["mean"] for each in results] for name in (*QUANTITIES, "volume")},
        "noise": {name: [each["properties"][name]["error"] for each in results] for name in QUANTITIES},
        "warnings": [each["warnings"] for each in results],
    }


def reference(crystal: Crystal, folder: Path) -> dict[str, Any]:
    """The outputs stay in `folder`, so more `reference_steps` extend them."""
    results = []
    points = zip(crystal.temperatures, crystal.reference_beads, crystal.reference_steps, strict=True)
    for seed, (temperature, beads, steps) in enumerate(points, 1000):
        deck = _deck(crystal, folder, seed) | {"state.temperature": f"{temperature} K", "run.steps": steps}
        deck |= {"state.beads": beads, "run.chains": 16}
        if crystal.table_reach:
            TrueForces(crystal).write_pair_table(table := folder / "pair.table", crystal.table_reach)
            table.write_text(table.read_text().partition("\n")[2])  # The date in its first line would bar resuming.
            del deck["model.commands"]
            deck |= {"model.kind": "table", "model.table": str(table), "model.table_units": ["Å", "eV"]}
            deck |= {"model.cutoff": f"{crystal.table_reach} Å", "estimators.use": ["hma-cubic"]}
        results.append(pimdhma.run(deck, folder / f"{temperature}K.h5", threads=1))
    facts = {key: [each[key] for each in results] for key in ("beads", "bead_error", "steps")}
    return _curve(results) | facts | {"calls": sum(each["force_calls"] for each in results)}


def through_surrogate(crystal: Crystal, budget: int, seed: int) -> dict[str, dict[str, Any]]:
    """Every setting but the budget is the default."""
    with tempfile.TemporaryDirectory() as name:
        deck = _deck(crystal, Path(name), seed) | {"surrogate.calls": budget}
        deck["sweep"] = {"state.temperature": [f"{each} K" for each in crystal.temperatures]}
        points = pimdhma.run(deck, Path(name, "sweep"), threads=1)
        rows = pimdhma.table(Path(name, "sweep"), temperatures=list(crystal.temperatures))
    points.sort(key=lambda each: each["temperature"])
    calls = points[0]["surrogate"]["shared_calls"] + sum(each["surrogate"]["calls"] for each in points)
    return {"pimdhma points": _curve(points) | {"calls": calls}, "pimdhma table": _curve(rows) | {"calls": calls}}
