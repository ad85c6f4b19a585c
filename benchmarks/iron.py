"""The crossing of classical bcc and fcc iron in 5×5×5 cells, with the size correction and without. Needs LAMMPS.

    python benchmarks/iron.py FOLDER Fe.eam [STEPS]

Fe.eam is Meyer and Entel's potential (Phys. Rev. B 57, 5140), for `pair_style eam`.
"""

import sys
from pathlib import Path

import pimdhma
from pimdhma.report.comparison_tables import comparison_table, comparison_warnings


def main(folder: str, potential: str, steps: str = "2000") -> None:
    Path(folder).mkdir(exist_ok=True)
    for lattice, edge in (("bcc", 2.88), ("fcc", 3.69)):
        model = {"kind": "lammps", "lattice": lattice, "species": "Fe", "lattice_constant": f"{edge} Å", "cells": 5}
        deck = {
            "model": model | {"commands": ["pair_style eam", f"pair_coeff * * {Path(potential).resolve()}"]},
            "state": {"pressure": "0 GPa", "classical": True},
            "run": {"steps": int(steps), "chains": 2, "seed": 1},
            "estimators": {"use": ["hma-phonon"]},
            "properties": {"free_energy": True},
            "sweep": {"state.temperature": ["400 K", "700 K"]},
        }
        pimdhma.run(deck, Path(folder, lattice), threads=1)
    for bulk in (False, True):
        found = pimdhma.compare(Path(folder, "bcc"), Path(folder, "fcc"), temperatures="400:700:150", bulk=bulk)
        print(comparison_table(found), comparison_warnings(found), sep="\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
