"""python-sscha on the true forces: two volumes at each temperature, each with its F, pressure and entropy."""

import contextlib
import io
from typing import Any

import numpy as np
from ase import Atoms, units
from ase.calculators.calculator import Calculator
from ase.stress import full_3x3_to_voigt_6_stress

from peers import free_energy_surface as surfaces
from peers.crystals import CELLS, Crystal, TrueForces
from peers.phonopy_qha import as_matrix, phonons

NEEDS = ("python-sscha", "phonopy")
MARGIN = 0.02
STIFFNESS = units.Ry / units.Bohr**2


class _Calculator(Calculator):
    implemented_properties = ("energy", "forces", "stress")

    def __init__(self, forces: TrueForces) -> None:
        super().__init__()
        self._forces = forces

    def calculate(self, atoms: Atoms, *args: Any) -> None:
        super().calculate(atoms, *args)
        energy, forces, stress = self._forces(atoms.cell[0, 0], atoms.positions)
        self.results = {"energy": energy, "forces": forces, "stress": full_3x3_to_voigt_6_stress(stress)}


def _dynamical_matrix(crystal: Crystal, volume: float, force_constants: np.ndarray) -> tuple[Any, np.ndarray]:
    """With the order of rows that takes its supercell back to ours."""
    from cellconstructor import Phonons, Structure, symmetries

    unit = Structure.Structure()
    unit.generate_from_ase_atoms(crystal.unit_cell(volume))
    supercell, sites = unit.generate_supercell((CELLS,) * 3), crystal.supercell(volume).positions
    order = np.linalg.norm(supercell.coords[:, None] - sites, axis=2).argmin(axis=1)
    rows = (3 * order[:, None] + np.arange(3)).ravel()
    wave_vectors = symmetries.GetQGrid(unit.unit_cell, (CELLS,) * 3)
    matrix = Phonons.Phonons(unit, nqirr=len(wave_vectors))
    matrix.q_tot = wave_vectors
    in_rydbergs = force_constants[np.ix_(rows, rows)] / STIFFNESS
    matrix.dynmats = list(Phonons.GetDynQFromFCSupercell(in_rydbergs, np.array(wave_vectors), unit, supercell))
    matrix.AdjustQStar()
    return matrix, np.argsort(rows)


def _minimise(matrix: Any, temperature: float, forces: TrueForces, count: int) -> Any:
    from sscha import Ensemble, SchaMinimizer

    ensemble = Ensemble.Ensemble(matrix, temperature)
    ensemble.generate(count, sobol=True, sobol_scramble=True)
    ensemble.get_energy_forces(_Calculator(forces))
    minimiser = SchaMinimizer.SSCHA_Minimizer(ensemble, meaningful_factor=0.05, kong_liu_ratio=0.2)
    minimiser.use_spglib, minimiser.minim_struct = True, False  # Symmetry fixes the sites.
    # It undoes a step that takes it below the Kong-Liu ratio, so a longer step can leave it where it began.
    minimiser.fixed_step, minimiser.min_step_dyn, minimiser.max_ka = True, 0.5, 20
    minimiser.init()
    minimiser.run(verbose=0)
    return minimiser


def sample(crystal: Crystal, forces: TrueForces, budget: int, seed: int) -> dict[str, np.ndarray]:
    """python-sscha does not seed its Sobol sequences, so the seed only numbers the repeats."""
    volumes = crystal.volume_grid(5, MARGIN)
    static = [forces(cell.cell[0, 0], cell.positions)[0] / crystal.atoms for cell in map(crystal.supercell, volumes)]
    harmonic = np.array([as_matrix(phonons(crystal, volume, forces).force_constants) for volume in volumes])
    start = surfaces.in_volume(volumes, harmonic, 2)
    states = crystal.states(-MARGIN, MARGIN)
    frequencies = surfaces.phonon_energies(crystal, harmonic[2])
    # Each state starts from the anharmonic shift of the last one, so that one population is enough.
    # Neon's zero-point motion stiffens it so much that the first state needs a guess too.
    stiffening = (crystal.phonon_temperature * units.kB) ** 2 / np.mean(frequencies**2) - 1
    shift = harmonic[2] * (stiffening if stiffening > 0.3 else 0) / (frequencies.sum() / 2 / crystal.atoms)
    measured, matrices = [], []
    for left, (volume, temperature) in zip(range(len(states), -1, -1), [states[0], *states], strict=True):
        # The first state is run twice, since it has no shift to start from.
        count = 2 * ((budget - forces.calls) // (2 * (left + 1)))
        amplitude = surfaces.harmonic_energy(crystal, frequencies, temperature)
        with contextlib.redirect_stdout(io.StringIO()):
            matrix, rows = _dynamical_matrix(crystal, volume, start(volume) + amplitude * shift)
            minimiser = _minimise(matrix, temperature, forces, count)
            pressure = np.trace(minimiser.ensemble.get_stress_tensor(use_spglib=True)[0]) / 3 * units.Ry / units.Bohr**3
            free_energy = minimiser.ensemble.get_free_energy() * units.Ry / crystal.atoms
            fitted = minimiser.dyn.GetRealSpaceFC((CELLS,) * 3).real[np.ix_(rows, rows)] * STIFFNESS
        shift = (fitted - start(volume)) / amplitude
        entropy = surfaces.harmonic_entropy(crystal, surfaces.phonon_energies(crystal, fitted), temperature)
        measured.append([free_energy, pressure, entropy])
        matrices.append(fitted)
    lattice = {"volumes": volumes, "static": static, "harmonic": harmonic}
    return lattice | {"states": states, "fitted": matrices[1:], "measured": measured[1:]}


def curves(crystal: Crystal, samples: dict[str, np.ndarray]) -> dict[str, dict]:
    return {"python-sscha": {"values": surfaces.sscha_curve(crystal, samples)}}
