"""The time to a converged answer: `phonon-hmc` measured, and `staging-md` derived at the beads that it needs.

About three minutes on one core.
"""

import cProfile
import math
import pstats
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from common import CRYSTAL, ROOT, pin_to_one_core, print_table
from peers import Case, lammps_floor

import pimdhma

CONVERGED = ROOT / "inputs" / "converged.toml"
TARGETS = {"energy": 1e-4, "heat_capacity": 1e-3}
HEADLINE = ["model.cells=4", "run.target_energy_error=1e-4", "run.target_heat_capacity_error=1e-3"]
CUBIC_ALONE = 'estimators.use=["hma-cubic"]'


def command(output: Path, settings: list[str], threads: int = 1) -> tuple[float, dict[str, Any]]:
    """The wall time of a whole `pimdhma run`, and its result."""
    options = [word for setting in settings for word in ("--set", setting)] + ["--threads", str(threads)]
    start = time.perf_counter()
    subprocess.run(
        [sys.executable, "-m", "pimdhma", "run", CONVERGED, "-o", output, "--overwrite", *options],
        check=True,
        capture_output=True,
    )
    return time.perf_counter() - start, pimdhma.analyze(output)


def staging(
    output: Path, cells: int, beads: int, estimator: str, every: int, steps: int
) -> tuple[float, dict[str, Any]]:
    """The seconds of production alone, and the result."""
    keys = {"model.cells": cells, "state.beads": beads, "run.steps": steps, "run.equilibration": 500}
    keys |= {"run.sample_every": every, "estimators.use": [estimator]}
    marks: list[tuple[int, float]] = []
    pimdhma.run(
        CRYSTAL,
        output,
        overrides=keys,
        overwrite=True,
        threads=1,
        progress=lambda done, _: marks.append((done, time.perf_counter())),
    )
    (first, start), (last, end) = next(mark for mark in marks if mark[0] >= 500), marks[-1]
    return (end - start) * steps / (last - first), pimdhma.analyze(output, blocks=50)


def scaled(seconds: float, result: dict[str, Any], names: Any = TARGETS) -> float:
    """To meet the targets, since an error falls as the root of the time."""
    return seconds * max(result["properties"][name]["error"] / TARGETS[name] for name in names) ** 2


def headline(output: Path) -> None:
    rows = []
    for label, more in (("`phonon-hmc`, `hma-cubic` alone", [CUBIC_ALONE]), ("`phonon-hmc`, both estimators", [])):
        seconds, result = command(output, HEADLINE + more)
        left = ", ".join(f"{result['bead_error'][name]:.0e}" for name in TARGETS)
        print(label, result["properties"], result["steps"], "moves", result["warnings"])
        rows.append([label, result["beads"], left, seconds, "measured"])
    converged = result["properties"]
    # The bias falls as 1/n², and the error bars do not depend on n. The reference is the converged run above.
    seconds, result = staging(output, 4, 32, "hma-cubic", 8, 8000)
    biases = {name: abs(result["properties"][name]["mean"] - converged[name]["mean"]) for name in TARGETS}
    beads = 8 * math.ceil(32 * math.sqrt(max(2 * biases[name] / TARGETS[name] for name in TARGETS)) / 8)
    left = ", ".join(f"{bias * (32 / beads) ** 2:.0e}" for bias in biases.values())
    rows.append(["`staging-md`, `hma-cubic`", beads, left, scaled(seconds, result) * beads / 32, "derived"])
    rows.append(
        [
            "`staging-md`, `hmaq-nm`",
            beads,
            left,
            scaled(*staging(output, 4, 32, "hmaq-nm", 4, 8000)) * beads / 32,
            "derived",
        ]
    )
    floor = lammps_floor_step() * beads * 8000
    rows.append(
        [
            "`cvir` at the LAMMPS floor",
            beads,
            left,
            scaled(floor, staging(output, 4, 32, "cvir", 4, 8000)[1]),
            "derived",
        ]
    )
    print_table(["To E ± 0.0001 and C_V ± 0.001, N = 256", "Beads", "Bead error of E, C_V", "Seconds", ""], rows)


def lammps_floor_step() -> float:
    """Seconds for one classical step."""
    with lammps_floor.start(Case()) as timed:
        return timed(2.0) / Case().beads


def equal_bias(output: Path) -> None:
    seconds, result = command(output, ["run.target_heat_capacity_error=1e-3", CUBIC_ALONE])
    ours, theirs = (
        scaled(seconds, result, ["heat_capacity"]),
        scaled(*staging(output, 3, 264, "hma-cubic", 8, 10_000), ["heat_capacity"]),
    )
    rows = [
        ["`phonon-hmc`, the whole command", result["beads"], ours, 1.0],
        ["`staging-md`, production alone", 264, theirs, theirs / ours],
    ]
    print_table(["To C_V ± 0.001, N = 108", "Beads", "Seconds", "Ratio"], rows)


def profile(output: Path) -> None:
    keys, profiler = {"model.cells": 4, "run.steps": 800, "estimators.use": ["hma-cubic"]}, cProfile.Profile()
    profiler.runcall(
        pimdhma.run,
        CONVERGED,
        output,
        overrides=keys | {"run.target_heat_capacity_error": 1e-3},
        overwrite=True,
        threads=1,
    )
    spent: dict[tuple[str, str], float] = {}
    for (path, _, name), (*_, total, _) in pstats.Stats(profiler).stats.items():
        spent[Path(path).stem, name] = total
    parts = {
        "Pair kernels": spent["pair", "_evaluate"],
        "Transforms": spent["compiled_basis", "forward"] + spent["compiled_basis", "backward"],
    }
    whole = spent["method", "advance"]
    parts["All else: rotations, random numbers, mappings, fits"] = whole - sum(parts.values())
    print_table(
        ["Part of a run, N = 256", "Share"], [[name, f"{seconds / whole:.0%}"] for name, seconds in parts.items()]
    )


if __name__ == "__main__":
    pin_to_one_core()
    with tempfile.TemporaryDirectory() as folder:
        command(Path(folder, "a.h5"), ["run.steps=16"])  # Compiles.
        for part in (headline, equal_bias, profile):
            part(Path(folder, "a.h5"))
