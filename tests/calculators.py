"""ASE calculators for the tests to name in decks."""

import os
import time
from pathlib import Path

import numpy as np
from ase.calculators.calculator import Calculator
from ase.neighborlist import neighbor_list


class FixedPairs(Calculator):
    """Lennard-Jones, between the pairs that are within the cutoff at the first call.

    Each call adds a byte to the file `log`. Call number `fail_at` fails in the way that `failure` names.
    """

    implemented_properties = ("energy", "forces", "stress")

    def __init__(self, epsilon, sigma, cutoff, log=None, stress=True, fail_at=0, failure=""):
        super().__init__()
        self.settings, self.log, self.fail_at, self.failure = (epsilon, sigma, cutoff), log, fail_at, failure
        self.implemented_properties = self.implemented_properties[: 2 + stress]
        self.pairs = None

    def calculate(self, atoms, properties, system_changes):
        epsilon, sigma, cutoff = self.settings
        if self.pairs is None:
            sites = atoms.copy()
            # The lattice that the atoms are nearest to, so that every worker lists the same pairs.
            shifted = atoms.get_scaled_positions(wrap=False)
            sites.set_scaled_positions(np.rint(4 * (shifted - shifted[0])) / 4)
            self.pairs = neighbor_list("ijS", sites, cutoff)
        i, j, shifts = self.pairs
        d = atoms.positions[j] - atoms.positions[i] + shifts @ atoms.cell.array
        r2 = (d**2).sum(axis=1)
        s6 = (sigma**2 / r2) ** 3
        pull = (24 * epsilon * (s6 - 2 * s6**2) / r2)[:, None] * d
        forces = np.stack([np.bincount(i, each, len(atoms)) for each in pull.T], axis=1)
        self.results = {"energy": 2 * epsilon * (s6**2 - s6).sum(), "forces": forces}
        if "stress" in properties:
            self.results["stress"] = d.T @ pull / 2 / atoms.cell.volume
        if self.log:
            with open(self.log, "a") as file:
                file.write(".")
            if Path(self.log).stat().st_size == self.fail_at:
                self._fail()

    def _fail(self):
        if self.failure == "raise":
            raise ValueError("SCF did not converge")
        if self.failure == "exit":
            os._exit(3)
        if self.failure == "hang":
            time.sleep(100)
        self.results["forces"][0, 0] = np.nan
