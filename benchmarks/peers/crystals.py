"""The crystals of `force_budget.py`, and their true forces, which count and time their calls."""

import time
from dataclasses import dataclass
from pathlib import Path

import ase.build
import numpy as np
from ase import Atoms, units

from pimdhma.forces.lammps_library import lammps_at_hand

# The values of each of the four quantities at a crystal's temperatures, in eV, 1/K, GPa and k_B for each atom.
Curve = dict[str, list[float]]
QUANTITIES = ("gibbs_energy", "thermal_expansion", "bulk_modulus", "heat_capacity_p")
CELLS = 2


@dataclass(frozen=True)
class Crystal:
    """A cubic crystal in a supercell of 2×2×2 conventional cells."""

    element: str
    lattice: str
    commands: tuple[str, ...]
    temperatures: tuple[int, ...]
    # The volume of an atom at the lowest and the highest temperature, roughly. The peers get this without a call.
    volumes: tuple[float, float]
    # Where pimdhma starts its search for the cell.
    lattice_constant: float
    # ħω/k_B of the root-mean-square phonon, roughly, in K.
    phonon_temperature: float
    # The beads and the moves of the reference run at each temperature.
    reference_beads: tuple[int, ...]
    reference_steps: tuple[int, ...]
    # For a pair potential, the reach in Å of a table of it. The reference then samples that table, far faster.
    table_reach: float | None = None

    def unit_cell(self, volume: float | None = None, cubic: bool = True) -> Atoms:
        atoms = ase.build.bulk(self.element, self.lattice, a=self.lattice_constant, cubic=cubic)
        if volume is not None:
            atoms.set_cell(atoms.cell * (volume * len(atoms) / atoms.get_volume()) ** (1 / 3), scale_atoms=True)
        return atoms

    def supercell(self, volume: float | None = None) -> Atoms:
        return self.unit_cell(volume).repeat(CELLS)

    @property
    def atoms(self) -> int:
        return len(self.unit_cell()) * CELLS**3

    @property
    def mass(self) -> float:
        return float(self.unit_cell().get_masses()[0])

    def states(self, *strains: float) -> np.ndarray:
        """Rows of a volume and a temperature, from cold to hot, at these relative steps from the rough volume."""
        middles = np.interp(self.temperatures, (self.temperatures[0], self.temperatures[-1]), self.volumes)
        return np.array(
            [(v * (1 + each), t) for v, t in zip(middles, self.temperatures, strict=True) for each in strains]
        )

    def volume_grid(self, count: int, margin: float) -> np.ndarray:
        """Even steps over the crystal's volumes, and a relative `margin` beyond each end."""
        return np.linspace(self.volumes[0] * (1 - margin), self.volumes[1] * (1 + margin), count)


CRYSTALS = {
    "silicon": Crystal(
        "Si",
        "diamond",
        ("pair_style sw", "pair_coeff * * Si.sw Si"),
        temperatures=(100, 300, 600, 900, 1200),
        volumes=(20.1, 20.28),
        lattice_constant=5.431,
        phonon_temperature=620,
        reference_beads=(18, 6, 3, 2, 2),
        reference_steps=(960, 1920, 6400, 12800, 24000),
    ),
    "copper": Crystal(
        "Cu",
        "fcc",
        ("pair_style eam/alloy", "pair_coeff * * Cu_mishin1.eam.alloy Cu"),
        temperatures=(100, 300, 600, 900, 1100),
        volumes=(11.9, 12.5),
        lattice_constant=3.63,
        phonon_temperature=260,
        reference_beads=(8, 3, 2, 2, 2),
        reference_steps=(1600, 4800, 11200, 19200, 32000),
    ),
    # Lennard-Jones with ε = 36.8 K and σ = 2.789 Å. Its force and the slope of that go smoothly to zero.
    "neon": Crystal(
        "Ne",
        "fcc",
        ("pair_style lj/gromacs 6.0 7.4", "pair_coeff * * 0.0031712 2.789"),
        temperatures=(4, 8, 12, 16, 20),
        volumes=(23.0, 23.85),
        lattice_constant=4.52,
        phonon_temperature=56,
        reference_beads=(72, 36, 24, 18, 14),
        reference_steps=(12800, 6400, 6400, 9600, 24000),
        table_reach=8.3,
    ),
}


class TrueForces:
    """LAMMPS, for cubic supercells of one crystal."""

    def __init__(self, crystal: Crystal) -> None:
        self.calls, self.seconds = 0, 0.0
        self._atoms = crystal.atoms
        with lammps_at_hand():
            from lammps import lammps

            self._lammps = lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"])
            self._lammps.commands_list(
                ["units metal", "atom_modify sort 0 0", "region box block 0 1 0 1 0 1", "create_box 1 box"]
            )
            self._lammps.create_atoms(self._atoms, None, [1] * self._atoms, [0.5] * (3 * self._atoms))
            self._lammps.commands_list([*crystal.commands, f"mass 1 {crystal.mass}"])
        self._lammps.commands_list(["compute virial all pressure NULL virial", "thermo_style custom pe c_virial[1]"])

    def __call__(self, edge: float, positions: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The energy, the forces and the stress tensor, in eV and Å. The stress is positive in tension."""
        began, lammps = time.process_time(), self._lammps
        lammps.command("change_box all " + " ".join(f"{axis} final 0 {edge}" for axis in "xyz") + " remap units box")
        lammps.numpy.extract_atom("x")[: self._atoms] = positions % edge
        lammps.command("run 0 post no")
        xx, yy, zz, xy, xz, yz = lammps.extract_compute("virial", 0, 1)[:6]
        stress = -np.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, zz]]) * 1e-4 * units.GPa
        answer = lammps.get_thermo("pe"), lammps.numpy.extract_atom("f")[: self._atoms].copy(), stress
        self.calls += 1
        self.seconds += time.process_time() - began
        return answer

    def write_pair_table(self, path: Path, reach: float) -> None:
        path.unlink(missing_ok=True)  # LAMMPS would append.
        self._lammps.command(f'pair_write 1 1 4000 r 1.5 {reach + 4} "{path}" PAIR')
