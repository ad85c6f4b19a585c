"""pypolymlp: a polynomial potential fitted to all the calls, then its SSCHA and its thermodynamic integration."""

import contextlib
import functools
import io
import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from ase import units

from peers import free_energy_surface as surfaces
from peers.crystals import QUANTITIES, Crystal, Curve, TrueForces
from peers.phonopy_qha import as_matrix, phonons

NEEDS = ("pypolymlp", "phono3py")
MARGIN = 0.02


def _radial(cutoff: float, first: float, count: int, sharpness: float) -> dict[str, Any]:
    gaussians = {"gaussian_params1": (sharpness, sharpness, 1), "gaussian_params2": (first, cutoff - 0.5, count)}
    return {"cutoff": cutoff, **gaussians}


# Each had the least error, or nearly, on held-out snapshots among 13 to 18 models. That search is not in the times.
MODELS = {
    "Si": _radial(3.8, 1.0, 10, 2) | {"feature_type": "gtinv", "model_type": 4, "gtinv_order": 2, "gtinv_maxl": [2]},
    "Cu": _radial(5.6, 1.5, 17, 6) | {"feature_type": "pair", "model_type": 2, "max_p": 3},
    "Ne": _radial(7.6, 0.0, 20, 2) | {"feature_type": "pair", "model_type": 1, "max_p": 1},
}
# Its manual has 15 nodes of 5000 + 20,000 steps at each state, which would take hours for each crystal.
NODES, SETTLING_STEPS, MD_STEPS = 3, 100, {"Si": 3200, "Cu": 4000, "Ne": 1200}
BLOCKS = 8  # of the steps, whose scatter gives the noise of the integration


def _structure(crystal: Crystal, volume: float, displacements: np.ndarray | float = 0) -> Any:
    from pypolymlp.calculator.utils.ase_utils import ase_atoms_to_structure

    atoms = crystal.supercell(volume)
    atoms.positions += displacements
    return ase_atoms_to_structure(atoms)


def training_set(crystal: Crystal, forces: TrueForces, budget: int, seed: int) -> tuple[list, ...]:
    """Snapshots of the quantum harmonic crystal, over the volumes and a little beyond the temperatures in use."""
    rng, (least, most) = np.random.default_rng(seed), crystal.volume_grid(2, 1.25 * MARGIN)
    squares, modes = np.linalg.eigh(as_matrix(phonons(crystal, crystal.volumes[0], forces).force_constants))
    energies = surfaces.HBAR * np.sqrt(squares[3:] / crystal.mass)
    # Neon's static lattice is far softer than its vibrating one, and its snapshots would have atoms that collide.
    stiffening = crystal.phonon_temperature * units.kB / np.sqrt(np.mean(energies**2))
    energies, squares, rows = energies * stiffening, squares * stiffening**2, []
    while forces.calls < budget:
        volume, temperature = rng.uniform(least, most), rng.uniform(0.01, 1.2) * crystal.temperatures[-1]
        widths = np.sqrt(energies / 2 / np.tanh(energies / (2 * units.kB * temperature)) / squares[3:])
        displacements = (modes[:, 3:] @ rng.normal(0, widths)).reshape(-1, 3)
        cell = crystal.supercell(volume)
        energy, force, stress = forces(cell.cell[0, 0], cell.positions + displacements)
        rows.append((_structure(crystal, volume, displacements), energy, force.T, -stress * cell.get_volume()))
    return tuple(map(list, zip(*rows, strict=True)))


def fit_potential(crystal: Crystal, data: tuple[list, ...], model: dict[str, Any]) -> Any:
    from pypolymlp.calculator.properties import Properties
    from pypolymlp.mlp_dev.pypolymlp import Pypolymlp

    structures, energies, forces, stresses = data
    fit = Pypolymlp()
    fit.set_params(elements=[crystal.element], atomic_energy=[0.0], solver_alpha_params=(-7, -1, 7), **model)
    fit.set_datasets_structures_autodiv(structures, np.array(energies), forces, np.array(stresses))
    fit.fit(verbose=False)
    fit.save_mlp(filename="polymlp.yaml")
    return Properties(pot="polymlp.yaml")


def _sscha(crystal: Crystal, potential: Any, volume: float, temperature: float) -> Any:
    """With its default tolerance, mixing and numbers of samples. It starts from the harmonic force constants."""
    from pypolymlp.calculator.sscha.sscha_core import SSCHACore
    from pypolymlp.calculator.sscha.sscha_params import SSCHAParams

    cell = _structure(crystal, volume)
    settings = SSCHAParams(cell, np.eye(3, dtype=int), temp=temperature, mesh=(1, 1, 1), symfc_use_mkl=False)
    return SSCHACore(settings, potential).set_initial_force_constants()


def _converge(crystal: Crystal, potential: Any, volume: float, temperature: float) -> tuple[np.ndarray, list[float]]:
    """The force constants, and F, P and S."""
    sscha = _sscha(crystal, potential, volume, temperature).precondition(temp=temperature, n_samples=50, tol=0.005)
    found = sscha.run(temp=temperature).properties
    if not found.converge:
        raise RuntimeError(f"pypolymlp's SSCHA did not converge at {temperature} K and {volume:.2f} Å³")
    # Its own harmonic part counts a zero mode whenever that rounds to a positive frequency.
    energies = surfaces.phonon_energies(crystal, matrix := as_matrix(sscha.force_constants))
    free_energy = (found.static_potential + found.anharmonic_free_energy) * units.kJ / units.mol / crystal.atoms
    free_energy += surfaces.harmonic_free_energy(crystal, energies, temperature)
    pressure = np.mean((found.static_stress_tensor + found.average_stress_tensor)[:3]) / (crystal.atoms * volume)
    return matrix, [free_energy, pressure, surfaces.harmonic_entropy(crystal, energies, temperature)]


def _integrate(
    crystal: Crystal, potential: Any, volume: float, temperature: float, start: np.ndarray, seed: int
) -> np.ndarray:
    """The classical F of the potential less that of the force constants `start`, from each block of the steps."""
    from phono3py.file_IO import write_fc2_to_hdf5
    from pypolymlp.calculator.md.api_md import PolymlpMD
    from pypolymlp.calculator.md.md_utils import get_p_roots

    count, frequency = crystal.atoms, crystal.phonon_temperature * units.kB / surfaces.HBAR * units.fs
    write_fc2_to_hdf5(np.ascontiguousarray(start.reshape(count, 3, count, 3).transpose(0, 2, 1, 3)), "fc2.hdf5")
    total = np.zeros(BLOCKS)
    for node, (alpha, weight) in enumerate(zip(*get_p_roots(NODES, 0, 1), strict=True)):
        # The same random numbers at every state make the noise smooth, which spares the derivatives most of it.
        np.random.seed([seed, node])
        md = PolymlpMD()
        md.unitcell = md.supercell = _structure(crystal, volume)
        md.set_ase_calculator_with_fc2(potential, "fc2.hdf5", alpha)
        md.run_Langevin(
            temperature=temperature * (count - 1) / count,  # Its thermostat runs N/(N − 1) too hot.
            time_step=0.15 / frequency,
            friction=0.7 * frequency,
            n_eq=SETTLING_STEPS,
            n_steps=(steps := MD_STEPS[crystal.element]),
            logfile=None,
        )
        total += weight / 2 * np.reshape(md.delta_energies_10[-steps:], (BLOCKS, -1)).mean(axis=1) / count
    return total


def sample(crystal: Crystal, forces: TrueForces, budget: int, seed: int) -> dict[str, Any]:
    np.random.seed(seed)
    began, cold = time.process_time(), crystal.temperatures[0]
    volumes, states = crystal.volume_grid(7, MARGIN), crystal.states(-MARGIN, 0, MARGIN)
    samples: dict[str, Any] = {"volumes": volumes, "states": states}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()):
        potential = fit_potential(crystal, training_set(crystal, forces, budget, seed), MODELS[crystal.element])
        samples["static"] = [potential.eval(_structure(crystal, each))[0] / crystal.atoms for each in volumes]
        samples["harmonic"] = [as_matrix(_sscha(crystal, potential, each, cold).force_constants) for each in volumes]
        converged = [_converge(crystal, potential, *state) for state in states]
        samples["fitted"], samples["measured"] = map(np.array, zip(*converged, strict=True))
        samples["sscha_seconds"] = time.process_time() - began - forces.seconds
        # As its manual advises, the integration starts from the force constants of the coldest SSCHA.
        smooth = surfaces.smooth_force_constants(crystal, samples)
        samples["integrals"] = [_integrate(crystal, potential, v, t, smooth(v, cold), seed) for v, t in states]
    return samples


def _integrated(crystal: Crystal, samples: dict[str, np.ndarray], source: Callable[[float], float]) -> dict:
    """The classical F, plus the quantum part of the force constants that the SSCHA has at source(T)."""
    volumes, states, smooth = samples["volumes"], samples["states"], surfaces.smooth_force_constants(crystal, samples)
    static = surfaces.in_volume(volumes, samples["static"], 4)
    energies = functools.cache(lambda *state: surfaces.phonon_energies(crystal, smooth(*state)))

    def start(volume: float, temperature: float) -> float:
        cold = energies(volume, crystal.temperatures[0])
        return static(volume) + surfaces.harmonic_free_energy(crystal, cold, temperature, classical=True)

    def quantum_part(volume: float, temperature: float) -> float:
        arguments = crystal, energies(volume, source(temperature)), temperature
        return surfaces.harmonic_free_energy(*arguments) - surfaces.harmonic_free_energy(*arguments, classical=True)

    def curve(integrals: np.ndarray) -> Curve:
        measured = np.array([[start(*state) + each] for state, each in zip(states, integrals, strict=True)])
        classical = surfaces.fit_surface(start, lambda temperature: temperature, states, measured)
        return surfaces.at_zero_pressure(crystal, lambda *state: classical(*state) + quantum_part(*state), volumes)

    blocks = samples["integrals"]
    left_out = [curve(np.delete(blocks, block, axis=1).mean(axis=1)) for block in range(BLOCKS)]
    noise = {name: np.std([each[name] for each in left_out], axis=0) * np.sqrt(BLOCKS - 1) for name in QUANTITIES}
    return {"values": curve(blocks.mean(axis=1)), "noise": {name: each.tolist() for name, each in noise.items()}}


def curves(crystal: Crystal, samples: dict[str, np.ndarray]) -> dict[str, dict]:
    values = surfaces.sscha_curve(crystal, samples)
    return {
        "pypolymlp SSCHA": {"values": values, "seconds": float(samples["sscha_seconds"])},
        "pypolymlp TI, cold": _integrated(crystal, samples, lambda _: crystal.temperatures[0]),
        "pypolymlp TI": _integrated(crystal, samples, lambda temperature: temperature),
    }
