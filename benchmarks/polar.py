"""The bulk F of rigid-ion MgO at 300 K, with the forces between dipoles and without. Needs LAMMPS and phonopy.

    python benchmarks/polar.py FOLDER [CELLS...]

With them, every supercell should give the same F.
"""

import sys
from pathlib import Path

import ase.build

import pimdhma

COMMANDS = """
set type 1 charge 2
set type 2 charge -2
pair_style buck/coul/long 8.0
pair_coeff 1 1 0 1 0
pair_coeff 1 2 821.6 0.3242 0
pair_coeff 2 2 22764 0.149 27.88
pair_modify shift yes table 0
kspace_style ewald 1e-6
"""


def main(folder: str, *sizes: str) -> None:
    Path(folder).mkdir(exist_ok=True)
    for cells in map(int, sizes or (3, 6)):
        deck = {
            "model": {"kind": "lammps", "cells": cells, "commands": COMMANDS, "types": ["Mg", "O"]},
            "state": {"temperature": "300 K", "beads": 4},
            "run": {"steps": 160, "chains": 2, "seed": 1},
            "estimators": {"use": ["hma-phonon"]},
            "properties": {"free_energy": True},
        }
        output = Path(folder, f"cells-{cells}.h5")
        pimdhma.run(deck, output, atoms=ase.build.bulk("MgO", "rocksalt", 4.21), threads=1)
        result = pimdhma.analyze(output, bulk=True)
        found, dipoles = result["properties"]["free_energy"], result["born_correction"]["free_energy"]
        print(
            f"{result['atoms']} atoms: F = {found['mean']:.5f} +/- {found['error']:.5f} eV, "
            f"of which {dipoles:+.5f} eV is from the Born charges"
        )


if __name__ == "__main__":
    main(*sys.argv[1:])
