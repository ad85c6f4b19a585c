"""What the correction gains by preferring extreme beads, against an even choice.

Usage: extreme_beads.py FOLDER [CRYSTAL ...]. Each run has one fit and a very long correction, which is cut into pieces
of the usual length. The crystals are those of CRYSTALS, and take about two minutes each.
"""

import sys
from pathlib import Path

import numpy as np
from common import ROOT, print_table
from scipy import special

import pimdhma
from pimdhma.analysis.fitted_reference import FittedReference
from pimdhma.methods.hmc import rings
from pimdhma.storage import surrogate_records as records
from pimdhma.storage.reader import open_output
from pimdhma.surrogate.correction import Rings, correction

SILICON = {"model.structure": str(ROOT / "inputs" / "materials" / "silicon.extxyz")}
SILICON |= {"model.commands": ["pair_style sw", "pair_coeff * * Si.sw Si"]}
ALUMINIUM = {"model.species": "Al", "model.lattice_constant": "4.1 Å"}
ALUMINIUM |= {"model.commands": ["pair_style eam/fs", "pair_coeff * * Al_mm.eam.fs Al"]}
CRYSTALS = {
    "hot-silicon": SILICON | {"state.temperature": "1200 K"},
    "hot-aluminium": ALUMINIUM | {"state.temperature": "800 K"},
    "silicon": SILICON | {"state.temperature": "300 K"},
}
COMMON = {"model.kind": "lammps", "model.cells": 2, "state.pressure": "0 GPa", "run.seed": 1, "run.steps": 1000}
CALLS, RINGS_IN_A_PIECE, PIECES = 6000, 30, 400
# The derivatives of βF from which these mainly come.
QUANTITIES = {"G": "value", "C_P": "beta_beta", "α": "beta_strain0", "B": "strain0_strain0"}


def pieces(path: Path) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The whole correction (quantities,), and the values and errors (pieces, quantities) of random pieces of it."""
    with open_output(path) as output:
        batches, fitted = records.batches(output.surrogate, records.CORRECTION).values(), FittedReference(output)
        whole = Rings.joined([Rings(*(each[field] for field in Rings._fields)) for each in batches])
        setting = fitted.parameters.pairs, fitted.thermal.beta, fitted.reference.beads
        shown = [fitted.parameters.derivatives.index(name) for name in QUANTITIES.values()]
    random, periods = np.random.default_rng(0), np.arange(len(whole.weights)) // rings.PERIOD
    found = []
    for _ in range(PIECES):
        kept = random.choice(periods.max(), RINGS_IN_A_PIECE // rings.PERIOD, replace=False)
        found.append(correction(whole.select(np.isin(periods, kept)), *setting))
    widening = np.sqrt(RINGS_IN_A_PIECE - 1) * special.stdtrit(RINGS_IN_A_PIECE - 1, special.ndtr(1.0))
    values, errors = [each.mean for each in found], [widening * each.left_out.std(axis=0) for each in found]
    return correction(whole, *setting).mean[shown], np.array(values)[:, shown], np.array(errors)[:, shown]


def main(folder_name: str, *names: str) -> None:
    (folder := Path(folder_name)).mkdir(parents=True, exist_ok=True)
    rows, usual = [], rings.PREFERENCE
    for name in names or CRYSTALS:
        misses, held = [], []
        for rings.PREFERENCE in (0.0, usual):  # noqa: B020
            path = folder / f"{name}-{rings.PREFERENCE}.h5"
            pimdhma.run(COMMON | CRYSTALS[name] | {"surrogate.calls": CALLS}, path, threads=1)
            truth, values, errors = pieces(path)
            misses.append(np.sqrt(((values - truth) ** 2).mean(axis=0)))
            held.append((abs(values - truth) < 2 * errors).mean(axis=0))
        rows.append([name, "Error, over that of an even choice", *(f"{each:.2f}" for each in misses[1] / misses[0])])
        rows.append(["", "Within two error bars: even; preferring", *map("{:.0%}; {:.0%}".format, *held)])
    print_table(["Crystal", "", *QUANTITIES], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
