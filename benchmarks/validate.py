"""Our numbers beside those of other sources, for docs/validation.md. About six minutes. Needs: pip install ".[test]"

Usage: validate.py [CASE ...]. Without a case, it runs all of those in CASES.
"""

import importlib
import sys
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import ase
import ase.build
import numba
import numpy as np
from ase.neighborlist import neighbor_list
from common import ROOT, print_table
from peers import Case, ipi_pimd
from scipy import constants

import pimdhma
from pimdhma.deck.lammps_commands import potential_folders
from pimdhma.forces.lammps_library import load_mpi_library
from pimdhma.report.cells import with_error

sys.path.append(str(ROOT / "tests"))
import solids  # noqa: E402
from support import crystal, deck, hmc, oscillator  # noqa: E402
from test_hmc_values import HYDROGEN, LENNARD_JONES, SILICON  # noqa: E402
from test_reference_values import CRYSTAL  # noqa: E402

Rows = Iterator[list[str]]
Value = tuple[float, float]  # A mean and its standard error, which is 0 if the source gives none.

BOLTZMANN = constants.k / constants.e  # in eV/K


def run(keys: dict, folder: Path, **more: Any) -> dict:
    result = pimdhma.run(keys, folder / "a.h5", overwrite=True, **more)
    return result["properties"] | result.get("details", {})


def compare(label: str, ours: dict, theirs: Mapping[str, Value], source: str) -> Rows:
    for name, (value, error) in theirs.items():
        apart = (ours[name]["mean"] - value) / np.hypot(ours[name]["error"], error)
        yield [label, name, with_error(ours[name]), f"{value:.7g} ± {error:.2g}", source, f"{apart:+.1f}"]


def average(series: Any, blocks: int = 20) -> Value:
    means = [block.mean() for block in np.array_split(np.asarray(series), blocks)]
    return np.mean(means), np.std(means, ddof=1) / blocks**0.5


def reduced_free_energy(found: dict, kelvin: float, mass: float, length: float) -> dict:
    """A classical βF, with `length` (in Å) in place of the thermal wavelength of an atom of `mass` (in u)."""
    wavelength = constants.h / np.sqrt(2 * np.pi * mass * constants.atomic_mass * constants.k * kelvin)
    ours = {part: value / (BOLTZMANN * kelvin) for part, value in found["free_energy"].items()}
    ours["mean"] -= 3 * np.log(wavelength / constants.angstrom / length)
    return {"beta F": ours}


def morse_levels(folder: Path) -> Rows:
    """The sum over the bound levels of the Morse potential in inputs/materials/hydrogen-molecule.toml."""
    depth, decay, mass, thermal = 4.7446, 1.9426e10, 0.50391 * constants.atomic_mass, BOLTZMANN * 1500
    quantum = constants.hbar * decay * np.sqrt(2 * depth * constants.e / mass) / constants.e
    harmonic = quantum * np.arange(0.5, 2 * depth / quantum)
    levels = harmonic - harmonic**2 / (4 * depth)
    weights = np.exp(-levels / thermal)
    energy = np.average(levels, weights=weights)
    theirs = {
        "energy": (energy, 0),
        "heat_capacity": (np.average((levels - energy) ** 2, weights=weights) / thermal**2, 0),
        "free_energy": (-thermal * np.log(weights.sum()), 0),
    }
    ours = run(hmc(HYDROGEN, steps=100_000, free_energy=True), folder)
    yield from compare("H2, 1500 K", ours, theirs, "closed form")


def published_ice(folder: Path) -> Rows:
    """From `mbar_values` in colab/explore_trained_models.ipynb of google-deepmind/flows_for_atomic_solids."""
    epsilon = 6.189 * constants.calorie * 1e3 / constants.Avogadro / constants.electron_volt
    potential = folder / "mW.sw"
    potential.write_text(f"O O O {epsilon} 2.3925 1.8 23.15 1.2 {-1 / 3} 7.049556277 0.6022245584 4 0 0\n")
    keys = deck(kind="lammps", cells=2, mass="18 u", temperature="200 K", classical=True, free_energy=True, seed=1)
    keys |= deck(commands=["pair_style sw", f"pair_coeff * * {potential} O"], method="phonon-hmc", chains=8, steps=8000)
    found = run(keys, folder, atoms=ase.build.bulk("O", "diamond", a=(8 / 0.033567184) ** (1 / 3), cubic=True))
    yield from compare("mW ice", reduced_free_energy(found, 200, 18, 2.3925), {"beta F": (-25.16306, 0)}, "published")


def published_lennard_jones(folder: Path) -> Rows:
    """From the same notebook. The state is T = 2 and density 1.28, so any epsilon and sigma give the same βF."""
    kelvin, sigma = 240, 3.4
    commands = [f"pair_style lj/cut {2.7 * sigma}", f"pair_coeff * * {BOLTZMANN * kelvin / 2} {sigma}"]
    keys = deck(kind="lammps", commands=[*commands, "pair_modify shift yes"], cells=4, mass="40 u", classical=True)
    keys |= deck(temperature=f"{kelvin} K", free_energy=True, method="phonon-hmc", chains=8, steps=6400, seed=1)
    found = run(keys, folder, atoms=ase.build.bulk("Ar", "fcc", a=sigma * (4 / 1.28) ** (1 / 3), cubic=True))
    ours = reduced_free_energy(found, kelvin, 40, sigma)
    yield from compare("Lennard-Jones, N = 256", ours, {"beta F": (3.10798, 0)}, "published")


def lammps_elastic_log(folder: Path) -> Rows:
    """examples/ELASTIC_T/BORN_MATRIX/Silicon/log.16May22.ortho.g++.4 of LAMMPS.

    The log has no error bars, so each is the scatter of the three constants that cubic symmetry makes equal.
    """
    logged = {"c11": (133.318, 133.304, 133.089), "c12": (73.992, 73.931, 73.827), "c44": (43.108, 45.837, 46.788)}
    keys = deck(kind="lammps", cells=3, commands=["pair_style sw", "pair_coeff * * Si.sw Si"], temperature="1477 K")
    keys |= deck(classical=True, elastic=True, steps=800, seed=1)
    ours = run(keys, folder, atoms=ase.build.bulk("Si", a=5.457, cubic=True))
    theirs = {f"elastic.{name}": average(values, blocks=3) for name, values in logged.items()}
    yield from compare("Silicon, 1477 K", ours, theirs, "LAMMPS's log")


def lammps_dynamics(folder: Path) -> Rows:
    """Classical copper at zero pressure, by plain Nosé-Hoover molecular dynamics.

    The two ensembles differ by terms in 1/N, which with 256 atoms are about 0.001 Å³ for each atom.
    """
    kelvin, cells, steps, every = 1000, 4, 50_000, 10
    name = "Cu_mishin1.eam.alloy"
    potential = next(path for each in potential_folders() if (path := each / name).exists())
    load_mpi_library()
    lammps = importlib.import_module("lammps").lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"])
    lammps.commands_string(f"""
        units metal
        lattice fcc 3.67
        region box block 0 {cells} 0 {cells} 0 {cells}
        create_box 1 box
        create_atoms 1 box
        pair_style eam/alloy
        pair_coeff * * {potential} Cu
        neighbor 0.8 bin
        velocity all create {2 * kelvin} 1
        timestep 0.002
        fix move all npt temp {kelvin} {kelvin} 0.1 iso 0 0 0.5
        run 4000
        reset_timestep 0
        variable volume equal vol/atoms
        variable potential equal pe/atoms
        fix series all vector {every} v_volume v_potential
        run {steps}
    """)
    volumes, potentials = (
        np.array([lammps.extract_fix("series", 0, 2, row, column) for row in range(steps // every)])
        for column in range(2)
    )
    lammps.close()
    # LAMMPS holds the centre of mass at rest, whereas ours is free, so every atom gets its 3kT/2. At P = 0, H is E.
    theirs = {"volume": average(volumes), "energy": average(potentials + 1.5 * BOLTZMANN * kelvin)}
    keys = deck(kind="lammps", species="Cu", lattice_constant="3.67 Å", cells=cells, temperature=f"{kelvin} K")
    keys |= deck(commands=["pair_style eam/alloy", f"pair_coeff * * {name} Cu"], pressure="0 GPa", classical=True)
    yield from compare("Copper, 1000 K", run(keys | deck(steps=400, seed=1), folder), theirs, "LAMMPS, NPT")


@numba.njit
def fixed_pairs(moves: np.ndarray, first: np.ndarray, second: np.ndarray, bonds: np.ndarray) -> tuple:
    """The Lennard-Jones energy and forces, over a list that has each pair in both directions."""
    energy, forces, bond = 0.0, np.zeros_like(moves), np.empty(3)
    for pair in range(len(bonds)):
        for axis in range(3):
            bond[axis] = bonds[pair, axis] + moves[second[pair], axis] - moves[first[pair], axis]
        inverse = 1 / (bond[0] ** 2 + bond[1] ** 2 + bond[2] ** 2)
        sixth = inverse**3
        energy += 2 * sixth * (sixth - 1)
        for axis in range(3):
            forces[first[pair], axis] -= 24 * sixth * (2 * sixth - 1) * inverse * bond[axis]
    return energy, forces


def ipi_energy(case: Case, steps: int = 12_000, equilibration: int = 500) -> Value:
    """E for each atom by i-PI's centroid-virial estimator. Its forces come from this file, with no socket."""
    from ipi.engine.simulation import Simulation

    sites = np.array(case.sites())
    pairs = neighbor_list("ijD", ase.Atoms(positions=sites, cell=[case.box] * 3, pbc=True), case.cutoff)
    ipi = Simulation.load_from_xml(ipi_pimd._input(case), read_only=True)
    ipi.fflist["lj"].driver = lambda _, x: (*fixed_pairs(np.asarray(x) - sites, *pairs), np.zeros((3, 3)), "")
    properties, energies = ipi.syslist[0].properties, []
    for step in range(equilibration + steps):
        ipi.run_step(step)
        ipi.step += 1
        if step >= equilibration and step % 2 == 0:
            energies.append((properties["potential"][0] + properties["kinetic_cv"][0]) / case.atoms)
    return average(energies)


def sixteen_beads(folder: Path) -> Rows:
    """`staging-md` has the same action as other path-integral programs, so they agree at any number of beads."""
    label, ours = "Lennard-Jones, 16 beads", run(crystal(steps=60_000, timestep=0.01, sample_every=10), folder)
    yield from compare(label, ours, {"energy": ipi_energy(Case(cells=2, beads=16))}, "i-PI")
    recorded = CRYSTAL[2, 0.5, 0.1, 16, 60_000][1]
    yield from compare(label, ours, {"energy": recorded[:2], "heat_capacity": recorded[2:]}, "Etomica, recorded")


def own_diagonalisation(folder: Path) -> Rows:
    keys = hmc(oscillator(temperature=0.1), steps=100_000, free_energy=True)
    exact = pimdhma.exact(keys)
    theirs = {name: (exact[name], 0) for name in ("energy", "heat_capacity", "free_energy")}
    yield from compare("Oscillator, T = 0.1", run(keys, folder), theirs, "our own `exact`")


def unpublished_prototype(folder: Path) -> Rows:
    keys = hmc(crystal(), steps=6000, expansion=True, free_energy=True, use=["hma-cubic"])
    yield from compare("Lennard-Jones", run(keys, folder), LENNARD_JONES[2, 0.5, 6000], "prototype")
    cell, calculator = solids.silicon()
    keys = deck(cells=2, temperature="300 K", method="phonon-hmc", steps=400, expansion=True, seed=1)
    yield from compare("Silicon", run(keys, folder, atoms=cell, calculator=calculator), SILICON, "prototype")


CASES = {
    "morse": morse_levels,
    "ice": published_ice,
    "lennard-jones": published_lennard_jones,
    "elastic": lammps_elastic_log,
    "npt": lammps_dynamics,
    "ipi": sixteen_beads,
    "exact": own_diagonalisation,
    "prototype": unpublished_prototype,
}


def main(*names: str) -> None:
    if unknown := set(names) - CASES.keys():
        sys.exit(f"There is no case {', '.join(sorted(unknown))}. The cases are {', '.join(CASES)}.")
    with tempfile.TemporaryDirectory() as folder:
        rows = (row for name in names or CASES for row in CASES[name](Path(folder)))
        print_table(["System", "Quantity", "Ours", "Theirs", "Source", "Errors apart"], rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
