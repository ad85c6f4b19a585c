"""How often short `phonon-hmc` runs that stop at a target lie within one error bar of the truth. About 15 minutes."""

import collections
import tempfile
from pathlib import Path

import numpy as np
from common import print_table

import pimdhma

RUN = {"run.method": "phonon-hmc", "run.chains": 4, "estimators.use": ["hma-cubic"]}
WELL = {"model.kind": "oscillator", "model.k3": 0.1, "model.k4": 0.1, "state.lambda_star": 1.0}
CRYSTAL = {"model.kind": "lennard-jones", "model.cells": 2, "model.density": 1.0, "state.lambda_star": 0.1}
CASES = {
    "Oscillator, T = 0.1": (
        WELL | {"state.temperature": 0.1, "run.chains": 16, "run.target_heat_capacity_error": 0.002},
        100,
    ),
    "Crystal of 32 atoms, T = 0.5": (
        CRYSTAL | {"state.temperature": 0.5, "run.target_heat_capacity_error": 0.004},
        400,
    ),
}


def main() -> None:
    rows = []
    for label, (keys, seeds) in CASES.items():
        # The crystal's values are a separate implementation's, and ten times more precise than these runs.
        exact = pimdhma.exact(RUN | keys) if "model.k3" in keys else {"energy": -5.4914, "heat_capacity": 1.2834}
        with tempfile.TemporaryDirectory() as folder:
            results = [
                pimdhma.run(RUN | keys | {"run.seed": seed}, Path(folder, f"{seed}.h5"), threads=1)
                for seed in range(seeds)
            ]
        row = [label, seeds, round(np.median([result["samples"] for result in results]))]
        for name in ("energy", "heat_capacity"):
            apart = np.array(
                [
                    (each["properties"][name]["mean"] - exact[name]) / each["properties"][name]["error"]
                    for each in results
                ]
            )
            row.append(f"{np.mean(abs(apart) < 1):.0%}, {np.mean(abs(apart) < 2):.0%}, {apart.mean():+.2f}")
        kinds = collections.Counter(warning.partition(":")[0] for result in results for warning in result["warnings"])
        rows.append([*row, ", ".join(f"{count} {kind}" for kind, count in kinds.items()) or "none"])
    print_table(["System", "Seeds", "Samples (median)", "E: within 1, within 2, mean offset", "C_V", "Warnings"], rows)


if __name__ == "__main__":
    main()
