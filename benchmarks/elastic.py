"""The force calls that silicon's elastic constants take: directly, through the surrogate, and by LAMMPS's own method.

Usage: elastic.py FOLDER [direct] [surrogate] [hot]. The runs stay in FOLDER, and are resumed from there.
"""

import importlib
import sys
from pathlib import Path

import numpy as np
from common import ROOT, print_table
from scipy import constants

import pimdhma
from pimdhma.deck.lammps_commands import potential_folders
from pimdhma.forces.lammps_library import load_mpi_library
from pimdhma.report.cells import with_error

DECK = ROOT / "inputs" / "materials" / "silicon-elastic.toml"
CONSTANTS = ("c11", "c12", "c44")
# The state of LAMMPS's example ELASTIC_T/BORN_MATRIX/Silicon.
HOT, EDGE, CELLS = 1477.0, 5.457, 3
STEPS, BORN_EVERY, BLOCKS = 60_000, 100, 30


def constants_of(result: dict) -> list[dict]:
    return [result["details"][f"elastic.{name}"] for name in CONSTANTS]


def at_room_temperature(folder: Path, name: str, overrides: dict) -> None:
    result = pimdhma.run(DECK, folder / f"{name}.h5", overrides=overrides, threads=1)
    rows = [
        [
            constant,
            with_error(value),
            f"{value['error'] / value['mean']:.3%}",
            result["harmonic"][f"elastic.{constant}"],
        ]
        for constant, value in zip(CONSTANTS, constants_of(result), strict=True)
    ]
    print(f"\n{name}: {result['force_calls']} force calls, {result['beads']} beads.", *result["warnings"], sep="\n")
    print_table(["", "GPa", "Error", "Quasi-harmonic"], [[*row[:3], f"{row[3]:.2f}"] for row in rows])


def stress_fluctuations() -> tuple[list[dict], int]:
    """The constants by `compute born/matrix`, averaged over the cubic axes, and the force calls of production."""
    potential = next(path for folder in potential_folders() if (path := folder / "Si.sw").exists())
    load_mpi_library()
    lammps = importlib.import_module("lammps").lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"])
    lammps.commands_string(f"""
        units metal
        lattice diamond {EDGE}
        region box prism 0 {CELLS} 0 {CELLS} 0 {CELLS} 0 0 0
        create_box 1 box
        create_atoms 1 box
        mass 1 28.085
        pair_style sw
        pair_coeff * * {potential} Si
        velocity all create {2 * HOT} 1
        timestep 0.002
        fix move all nve
        fix heat all langevin {HOT} {HOT} 0.1 1 zero yes
        run 3000
        reset_timestep 0
        compute virial all pressure NULL virial
        compute born all born/matrix numdiff 1e-6 virial
        fix stress all vector 1 {" ".join(f"c_virial[{index + 1}]" for index in range(6))}
        fix born all vector {BORN_EVERY} {" ".join(f"c_born[{index + 1}]" for index in range(21))}
        run {STEPS}
    """)

    def columns(name: str, rows: int, count: int) -> np.ndarray:
        return np.array(
            [[lammps.extract_fix(name, 0, 2, row, column) for column in range(count)] for row in range(rows)]
        )

    volume = (CELLS * EDGE) ** 3
    stiffness = constants.e * 1e21 / volume  # of an eV, in GPa
    heat = constants.k * HOT / constants.e * stiffness
    pressures, born = columns("stress", STEPS, 6) * 1e-4, columns("born", STEPS // BORN_EVERY, 21) * stiffness
    lammps.close()
    kinetic, mean, blocks = 8 * CELLS**3 * heat, pressures.mean(axis=0), []
    pressure = mean[:3].mean() + kinetic
    for deviations, terms in zip(np.split(pressures - mean, BLOCKS), np.split(born, BLOCKS), strict=True):
        swings, terms = deviations.T @ deviations / len(deviations) / heat, terms.mean(axis=0)
        # The pressure turns second derivatives in the Lagrangian strain into stress-strain coefficients.
        blocks.append(
            [
                terms[:3].mean() - np.diag(swings)[:3].mean() + 2 * kinetic - pressure,
                terms[[6, 7, 11]].mean() - swings[[0, 0, 1], [1, 2, 2]].mean() + pressure,
                terms[3:6].mean() - np.diag(swings)[3:].mean() + kinetic - pressure,
            ]
        )
    values = [{"mean": each.mean(), "error": each.std(ddof=1) / BLOCKS**0.5} for each in np.transpose(blocks)]
    return values, STEPS + 12 * STEPS // BORN_EVERY


def hot(folder: Path) -> None:
    deck = {"model.kind": "lammps", "model.structure": str(DECK.with_name("silicon.extxyz")), "model.cells": CELLS}
    deck |= {"model.density": f"{8 / EDGE**3} 1/Å^3", "model.commands": ["pair_style sw", "pair_coeff * * Si.sw Si"]}
    deck |= {"state.temperature": f"{HOT} K", "state.classical": True, "properties.elastic": True}
    result = pimdhma.run(deck | {"run.steps": 800, "run.seed": 1}, folder / "hot.h5", threads=1)
    theirs, calls = stress_fluctuations()
    rows = []
    for name, our, their in zip(CONSTANTS, constants_of(result), theirs, strict=True):
        needed = [count * (each["error"] / 0.1) ** 2 for each, count in ((our, result["force_calls"]), (their, calls))]
        rows.append(
            [name, with_error(our), with_error(their), *(f"{each:,.0f}" for each in needed), needed[1] / needed[0]]
        )
    print(f"\nhot: {result['force_calls']} force calls in all, and {calls} in LAMMPS's production.")
    print_table(["GPa", "pimdhma", "LAMMPS", "Our calls for 0.1 GPa", "LAMMPS's", "Ratio"], rows)


if __name__ == "__main__":
    folder, names = Path(sys.argv[1]), sys.argv[2:] or ["direct", "surrogate", "hot"]
    folder.mkdir(exist_ok=True)
    if "direct" in names:
        at_room_temperature(folder, "direct", {})
    if "surrogate" in names:
        at_room_temperature(folder, "surrogate", {"surrogate.calls": 300, "run.steps": 600})
    if "hot" in names:
        hot(folder)
