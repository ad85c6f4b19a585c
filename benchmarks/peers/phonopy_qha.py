"""phonopy's quasi-harmonic approximation: eleven volumes, its default displacement, and Vinet's equation of state."""

from typing import Any

import numpy as np
from ase import units

from peers.crystals import QUANTITIES, Crystal, TrueForces
from peers.free_energy_surface import centre_of_mass

NEEDS = ("phonopy",)


def phonons(crystal: Crystal, volume: float, forces: TrueForces) -> Any:
    """The supercell is the unit cell, so a mesh of one point has just the supercell's wave vectors."""
    from phonopy import Phonopy
    from phonopy.structure.atoms import PhonopyAtoms

    atoms = crystal.supercell(volume)
    cell = PhonopyAtoms(atoms.symbols, cell=atoms.cell, positions=atoms.positions, masses=atoms.get_masses())
    phonon = Phonopy(cell, primitive_matrix="P")
    phonon.generate_displacements()
    phonon.forces = [forces(atoms.cell[0, 0], each.positions)[1] for each in phonon.supercells_with_displacements]
    phonon.produce_force_constants(calculate_full_force_constants=True)
    phonon.symmetrize_force_constants()
    return phonon


def as_matrix(force_constants: np.ndarray) -> np.ndarray:
    return force_constants.transpose(0, 2, 1, 3).reshape(3 * len(force_constants), -1)


def sample(crystal: Crystal, forces: TrueForces, budget: int, seed: int) -> dict[str, np.ndarray]:
    """More calls would not help, and nothing is random, so the budget and the seed are not used."""
    from phonopy.qha.qha import run_qha

    volumes, count = crystal.volume_grid(11, 0.04), crystal.atoms
    static = np.array([forces(cell.cell[0, 0], cell.positions)[0] for cell in map(crystal.supercell, volumes)])
    crystals = [phonons(crystal, volume, forces) for volume in volumes]
    rows = []
    for temperature in crystal.temperatures:
        # phonopy takes only a static addition to F, so the centre of mass's slopes in temperature are added after.
        energies = static + count * centre_of_mass(crystal, volumes, temperature)
        nearby = temperature * np.array([0.99, 1, 1.01, 1.02])
        found = run_qha(crystals, nearby, energies, mesh=[1, 1, 1], exclude_gamma_acoustic=True)
        volume, modulus, own = found.equilibrium_volumes[1], found.bulk_moduli[1], found.thermal_expansion[1]
        expansion = own + units.kB / (volume * modulus)
        capacity = found.heat_capacity_P.heat_capacities[1] + 1.5 * units.kB
        capacity += temperature * volume * modulus * (expansion**2 - own**2)
        rows.append([found.gibbs_free_energies[1] / count, expansion, modulus / units.GPa, capacity / count / units.kB])
    return dict(zip(QUANTITIES, np.transpose(rows), strict=True))


def curves(crystal: Crystal, samples: dict[str, np.ndarray]) -> dict[str, dict]:
    return {"phonopy QHA": {"values": {name: samples[name].tolist() for name in QUANTITIES}}}
