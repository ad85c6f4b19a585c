"""Silicon from pw.x: a, α and C_P by path integrals, beside phonopy's quasi-harmonic values from the same settings.

About 25 minutes of one core. The jobs are kept in results/.
"""

import subprocess

import ase.io
import numpy as np
from ase import Atoms, units
from common import ROOT, print_table
from phonopy import Phonopy, run_qha
from phonopy.structure.atoms import PhonopyAtoms

import pimdhma
from pimdhma.formats.dft.template import Template
from pimdhma.formats.dft.writing import input_writer

INPUTS, FOLDER = ROOT / "inputs" / "dft", ROOT / "results" / "silicon-dft"
EDGES = np.linspace(5.39, 5.54, 6)  # of the cubic cell, in Å
TEMPERATURES = np.arange(0, 1300, 10)


def calculated(name: str, cell: PhonopyAtoms) -> Atoms:
    """Read by ASE, so that the reference does not rest on our reader."""
    folder = FOLDER / "phonopy" / name
    if not (folder / "pw.out").exists() or "JOB DONE" not in (folder / "pw.out").read_text():
        folder.mkdir(parents=True, exist_ok=True)
        files = {"pw.in": (INPUTS / "silicon-template" / "pw.in").read_bytes()}
        write = input_writer(Template("pw.in", files, cell.symbols, {}))
        (folder / "pw.in").write_text(write(cell.cell, cell.positions)["pw.in"])
        subprocess.run("pw.x -in pw.in > pw.out", shell=True, cwd=folder, check=True)
    return ase.io.read(folder / "pw.out", format="espresso-out")


def quasi_harmonic(mesh_length: float) -> dict[str, np.ndarray]:
    """At each of TEMPERATURES but the last: a in Å, the linear α in 1/K, and C_P in k_B for each atom."""
    unit = ase.io.read(INPUTS / "silicon.extxyz")
    crystals, energies = [], []
    for edge in EDGES:
        cell = unit.cell.array * edge / (4 * unit.get_volume()) ** (1 / 3)
        atoms = PhonopyAtoms(unit.get_chemical_symbols(), cell=cell, scaled_positions=unit.get_scaled_positions())
        phonons = Phonopy(atoms, 2 * np.eye(3, dtype=int), primitive_matrix=np.eye(3))
        phonons.generate_displacements(distance=0.03)
        displaced = phonons.supercells_with_displacements
        phonons.forces = [calculated(f"{edge:.2f}-{n}", each).get_forces() for n, each in enumerate(displaced, 1)]
        phonons.produce_force_constants()
        phonons.symmetrize_force_constants()
        crystals.append(phonons)
        energies.append(calculated(f"{edge:.2f}-0", phonons.supercell).get_potential_energy() / 8)
    fit = run_qha(crystals, TEMPERATURES, energies, mesh=mesh_length, exclude_gamma_acoustic=True)
    return {
        "a": (4 * fit.equilibrium_volumes) ** (1 / 3),
        "alpha": fit.thermal_expansion / 3,
        "c_p": fit.heat_capacity_P.heat_capacities / (2 * units.kB),
    }


def main() -> None:
    FOLDER.mkdir(parents=True, exist_ok=True)
    pimdhma.run(INPUTS / "silicon.toml", FOLDER / "silicon", threads=1)
    # A length of 6.3 Å gives the 2 × 2 × 2 mesh on Γ, which has the wave vectors of the supercell.
    for label, bulk, mesh_length in (("The 16 atoms", False, 6.3), ("--bulk, and a 20³ mesh", True, 63.0)):
        reference, rows = quasi_harmonic(mesh_length), []
        points = sorted(pimdhma.analyze(FOLDER / "silicon", bulk=bulk), key=lambda point: point["temperature"])
        for point in points:
            at, found = np.abs(TEMPERATURES - point["temperature"]).argmin(), point["properties"]
            volume, alpha, c_p = (found[name] for name in ("volume", "thermal_expansion", "heat_capacity_p"))
            edge = 2 * volume["mean"] ** (1 / 3)
            rows.append(
                [
                    TEMPERATURES[at],
                    f"{edge:.4f} ± {edge * volume['error'] / volume['mean'] / 3:.4f}",
                    f"{reference['a'][at]:.4f}",
                    f"{alpha['mean'] / 3e-6:.2f} ± {alpha['error'] / 3e-6:.2f}",
                    f"{1e6 * reference['alpha'][at]:.2f}",
                    f"{c_p['mean']:.3f} ± {c_p['error']:.3f}",
                    f"{reference['c_p'][at]:.3f}",
                ]
            )
        print(label)
        print_table(["T (K)", "a (Å)", "phonopy", "α (10⁻⁶/K)", "phonopy", "C_P (k_B)", "phonopy"], rows)
        for point in points:
            print(point["temperature"], point["surrogate"], *point["warnings"], sep="\n  ")


if __name__ == "__main__":
    main()
