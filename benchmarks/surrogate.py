"""Runs through the surrogate: how often their error bars hold a direct run's value, and what real materials give.

Usage: surrogate.py FOLDER NAME [NAME ...]. The runs stay in FOLDER, and are resumed from there. The names are
coverage-mild, coverage-hot, silicon, zirconium and ice; and, with the package sevenn, silicon-7net, MgO, Al and LiH.
"""

import math
import sys
import time
from pathlib import Path

import ase.build
import ase.io
import numpy as np
from common import QUANTITIES, ROOT, print_table

import pimdhma
from pimdhma.report.cells import with_error

MATERIALS = ROOT / "inputs" / "materials"
AT_PRESSURE = {"state.pressure": "0 GPa", "properties.free_energy": True, "run.seed": 1}
SEEDS = range(1, 41)
# Both have 32 atoms, and potentials that a surrogate cannot be.
MILD = {"model.structure": str(MATERIALS / "silicon.extxyz"), "model.atoms": 32, "state.temperature": "300 K"}
MILD |= {"model.commands": ["pair_style tersoff", "pair_coeff * * Si.tersoff Si"], "state.beads": 4}
HOT = {"model.species": "Al", "model.cells": 2, "model.lattice_constant": "4.1 Å", "state.temperature": "800 K"}
HOT |= {"model.commands": ["pair_style eam/fs", "pair_coeff * * Al_mm.eam.fs Al"]}

sys.path.append(str(MATERIALS))  # for sevennet.py


def kelvins(*temperatures: int) -> dict:
    return {"sweep": {"state.temperature": [f"{each} K" for each in temperatures]}}


def report(title: str, results: list[dict], direct: dict[float, dict] | None = None) -> None:
    """With a `direct` run at a temperature, a second row gives the differences from it, in their standard errors."""
    rows = []
    for result in results:
        values, surrogate = result["properties"], result["surrogate"]
        shown = [name for name in (*QUANTITIES.values(), "energy", "heat_capacity") if name in values][:6]
        codes = " ".join(sorted({warning.partition(":")[0] for warning in result["warnings"]}))
        facts = [f"{surrogate['force_residual']:.1%}", surrogate["weight_scatter"], surrogate["calls"]]
        rows.append([f"{result['temperature']:g}", *facts, *(with_error(values[name]) for name in shown), codes])
        if other := (direct or {}).get(result["temperature"], {}).get("properties"):
            gaps = [
                (values[name]["mean"] - other[name]["mean"], values[name]["error"], other[name]["error"])
                for name in shown
            ]
            rows.append(["less direct", "", "", "", *(f"{gap / math.hypot(a, b):+.1f}" for gap, a, b in gaps), ""])
    print(f"\n{title}: {results[0]['surrogate']['shared_calls']} calls for the fit.")
    print_table(["T (K)", "Residual", "Weight scatter", "Calls", *shown, "Warnings"], rows)


def coverage(folder: Path, name: str, crystal: dict, steps: int) -> None:
    """Against a direct run of so many `steps`."""
    deck = AT_PRESSURE | crystal | {"model.kind": "lammps"}
    direct = pimdhma.run(deck | {"run.steps": steps, "run.chains": 16, "run.seed": 0}, folder / f"{name}-direct.h5")
    deck |= {"surrogate.calls": 90, "run.steps": 1000}
    results = [pimdhma.run(deck | {"run.seed": seed}, folder / f"{name}-{seed}.h5", threads=1) for seed in SEEDS]
    columns = []
    for quantity in QUANTITIES.values():
        means, errors = np.array([list(each["properties"][quantity].values()) for each in results]).T
        own = np.array([each["surrogate_correction"][quantity]["error"] for each in results])
        truth = direct["properties"][quantity]
        apart = abs(means - truth["mean"]) / np.hypot(errors, truth["error"])
        offset = (means.mean() - truth["mean"]) / math.hypot(means.std(ddof=1) / math.sqrt(len(means)), truth["error"])
        typical = np.sqrt(np.mean(errors**2))
        shares = [means.std(ddof=1) / typical, np.mean(own**2) / typical**2, truth["error"] / typical]
        columns.append(
            [f"{np.mean(apart < 1):.0%}", f"{np.mean(apart < 2):.0%}", f"{offset:+.1f}", *map("{:.2f}".format, shares)]
        )
    labels = ["Within one error", "Within two", "Mean less direct, in its errors", "Scatter over error"]
    labels += ["The correction's share of the variance", "The direct run's error over one seed's"]
    warned = sum(bool(each["warnings"]) for each in results)
    residual = np.mean([each["surrogate"]["force_residual"] for each in results])
    print(f"\n{name}: {len(results)} seeds, residual {residual:.1%}, {warned} of them warn.")
    print_table(["", *QUANTITIES], zip(labels, *columns, strict=True))


def silicon(folder: Path) -> None:
    deck, began = MATERIALS / "silicon-surrogate.toml", time.perf_counter()
    results = pimdhma.run(deck, folder / "silicon", threads=1)
    print(f"{time.perf_counter() - began:.0f} s on one core.")
    direct = {}
    for temperature, steps in ((300, 1000), (1200, 3000)):
        changes = {
            "state.temperature": f"{temperature} K",
            "run.steps": steps,
            "run.target_heat_capacity_p_error": 1e-4,
        }
        direct[temperature] = pimdhma.run(
            MATERIALS / "silicon-lammps.toml", folder / f"silicon-{temperature}.h5", overrides=changes
        )
    report("Stillinger-Weber silicon", results, direct)


def sevennet(folder: Path, name: str, atoms: ase.Atoms, cells: int, calls: int, *temperatures: int) -> None:
    ase.io.write(folder / f"{name}.extxyz", atoms)
    deck = AT_PRESSURE | {"model.kind": "ase", "model.calculator": "sevennet:calculator", "model.cells": cells}
    deck |= {"model.structure": str(folder / f"{name}.extxyz"), "surrogate.calls": calls} | kelvins(*temperatures)
    results = pimdhma.run(deck, folder / name, threads=1)
    report(f"{name} with SevenNet-0", results if isinstance(results, list) else [results])


def with_direct(folder: Path, name: str, calls: int, changes: dict) -> None:
    deck = MATERIALS / f"{name}.toml"
    found = pimdhma.run(deck, folder / f"{name}.h5", overrides=changes | {"surrogate.calls": calls}, threads=1)
    direct = pimdhma.run(deck, folder / f"{name}-direct.h5")
    report(name, [found], {direct["temperature"]: direct})


def main(folder_name: str, *names: str) -> None:
    (folder := Path(folder_name).absolute()).mkdir(parents=True, exist_ok=True)
    bulk = ase.build.bulk
    runs = {
        "coverage-mild": lambda: coverage(folder, "mild", MILD, 3000),
        "coverage-hot": lambda: coverage(folder, "hot", HOT, 8000),
        "silicon": lambda: silicon(folder),
        "silicon-7net": lambda: sevennet(
            folder, "Si", bulk("Si", a=5.46, cubic=True), 2, 400, 100, 300, 600, 900, 1200
        ),
        "MgO": lambda: sevennet(folder, "MgO", bulk("MgO", "rocksalt", 4.25, cubic=True), 2, 300, 300, 900, 1500),
        "Al": lambda: sevennet(folder, "Al", bulk("Al", a=4.05, cubic=True), 2, 300, 200, 500, 800),
        "LiH": lambda: sevennet(folder, "LiH", bulk("LiH", "rocksalt", 4.08, cubic=True), 2, 200, 300),
        "zirconium": lambda: with_direct(folder, "zirconium", 300, {"run.steps": 3000}),
        "ice": lambda: with_direct(folder, "ice", 300, {}),
    }
    for name in names:
        try:
            runs[name]()
        except pimdhma.PimdhmaError as error:
            print(f"\n{name} failed: {error}")


if __name__ == "__main__":
    main(*sys.argv[1:])
