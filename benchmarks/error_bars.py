"""The scatter of replicas over their stated error, at a pressure, with and without `--bulk`.

Usage: error_bars.py [FOLDER] [REPLICAS] [CRYSTAL ...]. The runs stay in FOLDER, and are resumed from there.
"""

import sys
from pathlib import Path

import ase.build
import ase.io
import numpy as np
from common import QUANTITIES, print_table

import pimdhma


def decks(folder: Path) -> dict[str, dict]:
    ase.io.write(folder / "GaN.extxyz", ase.build.bulk("GaN", "wurtzite", a=3.19, c=5.2))
    return {
        "pairs": {
            "model": {"kind": "lennard-jones", "cells": 2, "density": 1.0},
            "state": {"temperature": 0.5, "lambda_star": 0.1, "pressure": 1.0},
            "estimators": {"use": ["hma-cubic"]},
            "run": {"steps": 800, "chains": 8},
        },
        "copper": {
            "model": {
                "kind": "lammps",
                "species": "Cu",
                "lattice_constant": "3.67 Å",
                "cells": 2,
                "commands": ["pair_style eam/alloy", "pair_coeff * * Cu_mishin1.eam.alloy Cu"],
            },
            "state": {"temperature": "1000 K", "pressure": "0 GPa"},
            "run": {"steps": 600},
        },
        "GaN": {
            "model": {
                "kind": "lammps",
                "structure": str(folder / "GaN.extxyz"),
                "cells": [3, 3, 2],
                "relax": True,
                "commands": ["pair_style sw", "pair_coeff * * GaN.sw Ga N"],
            },
            "state": {"temperature": "600 K", "pressure": "0 GPa"},
            "run": {"steps": 300},
        },
    }


def ratio(values: list[dict]) -> str:
    means, errors = np.array([[value["mean"], value["error"]] for value in values]).T
    return f"{means.std(ddof=1) / np.sqrt(np.mean(errors**2)):.2f}"


def main(folder: str = "results/error-bars", replicas: str = "24", *chosen: str) -> None:
    Path(folder).mkdir(parents=True, exist_ok=True)
    rows = []
    for name, deck in decks(Path(folder)).items():
        if chosen and name not in chosen:
            continue
        paths = [Path(folder, f"{name}-{seed}.h5") for seed in range(1, int(replicas) + 1)]
        for seed, path in enumerate(paths, 1):
            pimdhma.run(deck, path, overrides={"run.seed": seed, "properties.free_energy": True}, threads=1)
        for bulk in (False, True):
            results = [pimdhma.analyze(path, bulk=bulk) for path in paths]
            cells = [ratio([each["properties"][quantity] for each in results]) for quantity in QUANTITIES.values()]
            rows.append(
                [name + ", `--bulk`" * bulk, *cells, ratio([each["sites"][0]["isotropic"] for each in results])]
            )
    print_table(["Crystal", *QUANTITIES, "<u²>"], rows)
    print(f"\nWith {replicas} replicas, each ratio has a noise of {(2 * (int(replicas) - 1)) ** -0.5:.2f}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
