"""ASE calculators for the tests to name in decks."""

import contextlib
import functools
import os
import subprocess
import time
from pathlib import Path

import numpy as np
from ase.calculators.calculator import Calculator, PropertyNotImplementedError, all_changes
from ase.calculators.emt import EMT
from ase.calculators.mixing import SumCalculator
from ase.neighborlist import neighbor_list
from ase.stress import voigt_6_to_full_3x3_stress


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


class Flawed(EMT):
    """EMT with noise, rounding or a fault."""

    def __init__(self, fault="", size=1.0, seed=0, offset=0.0):
        super().__init__()
        self.fault, self.size, self.offset, self.random = fault, size, offset, np.random.default_rng(seed)

    def calculate(self, atoms, properties, system_changes):
        atoms, fault = atoms.copy(), self.fault
        if fault == "single":
            atoms.positions = atoms.positions.astype(np.float32)
        atoms.pbc = fault != "cluster"
        if fault == "no-stress" and "stress" in properties:
            raise PropertyNotImplementedError("not with these settings")
        super().calculate(atoms, ["energy", "forces", "stress"], all_changes)
        energy, forces, stress = (self.results[name] for name in ("energy", "forces", "stress"))
        energy += self.offset
        if fault == "single":
            energy, forces, stress = np.float32(energy), forces.astype(np.float32), stress.astype(np.float32)
        elif fault == "noise":
            energy, forces = self.random.normal(energy, self.size), self.random.normal(forces, self.size)
            stress = self.random.normal(stress, self.size / 100)
        elif fault == "digits":
            energy, forces = round(energy, self.size), forces.round(self.size)
        elif fault == "forces":
            forces = self.size * forces
        elif fault == "stress":
            stress = self.size * stress
        elif fault == "pulay":
            stress = stress + self.size * np.array([1, 1, 1, 0, 0, 0])
        elif fault == "flat":
            stress = voigt_6_to_full_3x3_stress(stress).ravel()
        elif fault == "second-worker" and not _is_first_process(os.environ["FIRST_WORKER_MARK"]):
            energy, forces = 1.05 * energy, 1.05 * forces
        self.results = {"energy": energy, "forces": forces} | ({} if fault == "no-stress" else {"stress": stress})


@functools.cache
def _is_first_process(mark):
    with contextlib.suppress(FileExistsError):
        os.mkdir(mark)
        return True
    return False


class GivesUp(EMT):
    """In the calls that `failing` counts, it gives wrong forces and only notes that, as ASE's Vasp does."""

    def __init__(self, failing):
        super().__init__()
        self.failing, self.calls = failing, 0

    def calculate(self, *args, **options):
        super().calculate(*args, **options)
        self.calls += 1
        self.converged = self.calls not in self.failing
        self.results["forces"] = self.results["forces"] + (not self.converged)


class ReadOnlyResults:
    """Like GPAW's: no subclass of ASE's, with `results` that cannot be set."""

    implemented_properties = EMT.implemented_properties

    def __init__(self):
        self._inner = EMT()

    def get_forces(self, atoms):
        return self._inner.get_forces(atoms)

    def calculate(self, atoms, properties, system_changes):
        for name in properties:
            self._inner.get_property(name, atoms)

    @property
    def results(self):
        return dict(self._inner.results)


def sum_without_stress():
    return SumCalculator([Flawed("no-stress")])


class ThroughFiles(Calculator):
    """EMT by way of a file in its directory, scaled by the number in the file `scale`."""

    implemented_properties = ("energy", "forces")

    def __init__(self, scale, directory="."):
        super().__init__(directory=directory)
        self.scale = scale

    def calculate(self, atoms, properties, system_changes):
        super().calculate(atoms, properties, system_changes)
        np.save(Path(self.directory, "positions.npy"), atoms.positions)
        time.sleep(0.01)
        atoms = atoms.copy()
        atoms.positions, atoms.calc = np.load(Path(self.directory, "positions.npy")), EMT()
        scale = float(Path(self.scale).read_text())
        self.results = {"energy": scale * atoms.get_potential_energy(), "forces": scale * atoms.get_forces()}


def wrapped_files(**options):
    return SumCalculator([ThroughFiles(**options)])


class WithChild(EMT):
    """Starts a program that ignores SIGTERM, notes its process ID in the file `note`, and waits for it."""

    def __init__(self, note):
        super().__init__()
        self.note = note

    def calculate(self, atoms, properties, system_changes):
        subprocess.run(f"trap '' TERM; echo $$ > {self.note}; exec sleep 100", shell=True)


class Vectorised:
    """A smooth pair potential between nearest images, for many configurations at once."""

    def __init__(self):
        self.batches = []

    def calculate_batch(self, atoms, positions):
        self.batches.append(len(positions))
        apart = (positions[:, None] - positions[:, :, None]) @ np.linalg.inv(atoms.cell.array)
        apart = (apart - np.rint(apart)) @ atoms.cell.array
        r = np.linalg.norm(apart, axis=-1) + 10 * np.eye(len(atoms))
        depth = np.maximum(3.6 - r, 0)
        pull = (-0.4 * depth**3 / r)[..., None] * apart
        stress = np.einsum("rijk,rijl->rkl", apart, pull) / 2 / atoms.cell.volume
        return {"energy": 0.05 * (depth**4).sum(axis=(1, 2)), "forces": pull.sum(axis=2), "stress": stress}


class OneAtATime(Calculator):
    implemented_properties = ("energy", "forces", "stress")

    def calculate(self, atoms, properties, system_changes):
        results = Vectorised().calculate_batch(atoms, atoms.positions[None])
        self.results = {name: values[0] for name, values in results.items()}
