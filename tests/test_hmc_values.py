"""`phonon-hmc` against independent values. Tolerances are in standard errors."""

from pathlib import Path

import ase.build
import h5py
import numpy as np
import plain
import pytest
import solids
from scipy import constants
from support import ROOT, codes, crystal, deck, errors_apart, hmc, oscillator

import pimdhma
from pimdhma.driver.inputs import load

LIMIT = 3.7  # standard errors, over some 120 comparisons
WELL_QUANTITIES = ("energy", "heat_capacity", "kinetic_energy", "free_energy", "entropy")
HYDROGEN = load(ROOT / "inputs" / "materials" / "hydrogen-molecule.toml").values


@pytest.mark.parametrize(
    ("keys", "heat_capacity_error"),
    [
        (oscillator(temperature=0.1), 2e-4),
        (oscillator(temperature=1.0), 3e-3),
        (oscillator(temperature=0.7, lambda_star=0, mass=3.0), 3e-3),
        (HYDROGEN, 2e-3),
        (HYDROGEN | deck(classical=True), 3e-3),
    ],
    ids=["cold", "warm", "classical", "hydrogen", "classical hydrogen"],
)
def test_wells_reach_the_continuum(keys, heat_capacity_error):
    keys = hmc(keys, steps=100_000, free_energy=True)
    result, exact = pimdhma.run(keys, "a.h5"), pimdhma.exact(keys)
    for entry in result["estimators"].values():
        for name in WELL_QUANTITIES:
            value = entry[name] | {"error": max(entry[name]["error"], 1e-9)}
            assert errors_apart(value, exact[f"{name}_continuum"]) < LIMIT, name
    assert result["properties"]["heat_capacity"]["error"] < heat_capacity_error and not codes(result)


def test_exact_free_energies_against_closed_forms_and_their_own_derivative():
    harmonic = pimdhma.exact(oscillator(k3=0, k4=0, temperature=0.4, beads=3))
    assert harmonic["free_energy_continuum"] == pytest.approx(0.4 * np.log(2 * np.sinh(1.25)), abs=1e-7)
    assert harmonic["free_energy"] == pytest.approx(0.4 * np.log(2 * np.sinh(3 * np.arcsinh(1.25 / 3))), abs=1e-7)
    classical = pimdhma.exact(oscillator(k3=0, k4=0, temperature=0.4, lambda_star=0))
    assert classical["free_energy"] == pytest.approx(-0.4 * np.log(np.sqrt(0.8 * np.pi)), abs=1e-7)
    cold, middle, warm = (pimdhma.exact(oscillator(temperature=each)) for each in (0.499, 0.5, 0.501))
    for suffix in ("", "_continuum"):
        slope = (warm[f"free_energy{suffix}"] - cold[f"free_energy{suffix}"]) / 0.002
        assert middle[f"entropy{suffix}"] == pytest.approx(-slope, abs=2e-5)


@pytest.mark.parametrize(("temperature", "beads"), [(0.1, 12), (0.3, 3)])
def test_the_uncorrected_value_is_that_of_the_action(temperature, beads):
    result = pimdhma.run(hmc(oscillator(temperature=temperature), beads=beads, steps=150_000, free_energy=True), "a.h5")
    with h5py.File("a.h5") as file:
        omega, centre = file["checkpoint/0/reference/hessian"][0, 0, 0] ** 0.5, file["checkpoint/0/reference/centre"][0]
    beta = 1 / temperature
    less, here, more = (
        plain.harmonic_propagator_free_energy(
            lambda x: x**2 / 2 + 0.1 * x**3 + 0.1 * x**4, beads, each, 1, omega, centre
        )
        for each in beta * np.array([0.999, 1, 1.001])
    )
    expected = dict(free_energy=here / beta, energy=(more - less) / (0.002 * beta))
    expected["heat_capacity"] = -(more - 2 * here + less) / 1e-6
    for name, value in expected.items():
        found, correction = result["estimators"]["hma-cubic"][name], result["bead_correction"][name]["correction"]
        assert errors_apart(found, value + correction) < LIMIT, name
        assert abs(correction) > 10 * found["error"]
    assert "few-beads" in codes(result) or temperature > 0.1


# The fcc crystal at density 1 and Λ* = 0.1, with pairs fixed within 3.0, converged in the beads and free of any time
# step. From a separate NumPy implementation. By (cells, T, our moves): the values and their errors.
LENNARD_JONES = {
    (2, 0.5, 6000): dict(
        energy=(-5.4914, 1e-4),
        heat_capacity=(1.2834, 4e-4),
        pressure=(3.1790, 0.0011),
        bulk_modulus=(56.01, 0.03),
        thermal_expansion=(0.0595, 3e-4),
        heat_capacity_p=(1.3825, 0.0011),
        free_energy=(-5.92028, 1.6e-4),
    ),
    (2, 1.2, 20_000): dict(energy=(-4.1268, 6e-4), heat_capacity=(2.3113, 0.0014)),
    (2, 0.1, 1000): dict(energy=(-5.7139, 2e-4), heat_capacity=(0.047, 0.004)),
    (4, 0.5, 600): dict(energy=(-5.46747, 1e-4), heat_capacity=(1.3401, 0.0012)),
}


@pytest.mark.parametrize("state", LENNARD_JONES, ids=str)
def test_lennard_jones(state):
    (cells, temperature, steps), expected = state, LENNARD_JONES[state]
    more = "free_energy" in expected
    keys = hmc(crystal(cells=cells, temperature=temperature, steps=steps), expansion=more, free_energy=more)
    result = pimdhma.run(keys, "a.h5")
    for entry in result["estimators"].values():
        for name, (value, error) in expected.items():
            assert errors_apart(entry[name], value, error) < LIMIT, name
    assert result["properties"]["energy"]["error"] < 8e-4 and result["acceptance"] > 0.7 and not codes(result)


# Stillinger-Weber silicon with four neighbours, 64 atoms at 300 K, from the same separate implementation.
SILICON = dict(
    energy=(-4.23612, 2e-5),
    heat_capacity=(2.2403, 7e-4),
    pressure=(0.4988, 3e-4),
    bulk_modulus=(101.91, 0.01),
    thermal_expansion=(7.68e-6, 2e-8),
)


@pytest.mark.parametrize("flaws", [{}, dict(single=True), dict(noise=1e-3)], ids=str)
def test_silicon_from_forces_alone(flaws):
    cell, calculator = solids.silicon(**flaws)
    keys = deck(cells=2, temperature="300 K", method="phonon-hmc", steps=400, expansion=True, seed=1)
    result = pimdhma.run(keys, "a.h5", atoms=cell, calculator=calculator)
    for name, (value, error) in SILICON.items():
        assert errors_apart(result["properties"][name], value, error) < LIMIT, name
    assert result["properties"]["heat_capacity"]["error"] < 1.3e-3
    assert codes(result) <= ({"rough-harmonic"} if flaws else set())
    assert result["force_calls"] == len(calculator.seen)
    # Set-up and equilibration take under a tenth of the calls. After them, a rejected move repeats none.
    produced = calculator.seen[len(calculator.seen) // 10 :]
    assert len(set(produced)) == len(produced) and result["acceptance"] < 1


def test_the_published_free_energy_of_mw_ice():
    """Wirnsberger et al., arXiv:2111.08696: βF/N = −25.16306 for 64 atoms at 200 K, with a wavelength of 2.3925 Å."""
    epsilon = 6.189 * constants.calorie * 1e3 / constants.Avogadro / constants.electron_volt
    Path("mW.sw").write_text(f"O O O {epsilon} 2.3925 1.8 23.15 1.2 {-1 / 3} 7.049556277 0.6022245584 4 0 0\n")
    ase.build.bulk("O", "diamond", a=(8 / 0.033567184) ** (1 / 3), cubic=True).write("ice.extxyz")
    keys = deck(kind="lammps", structure="ice.extxyz", cells=2, mass="18 u", temperature="200 K", classical=True)
    keys |= deck(
        commands=["pair_style sw", "pair_coeff * * mW.sw O"], method="phonon-hmc", chains=8, steps=2400, seed=1
    )
    found = pimdhma.run(keys | deck(free_energy=True), "a.h5")["properties"]["free_energy"]
    thermal = constants.Boltzmann * 200
    wavelength = constants.h / np.sqrt(2 * np.pi * 18 * constants.atomic_mass * thermal) / constants.angstrom
    beta = constants.electron_volt / thermal
    assert errors_apart(found, (-25.16306 + 3 * np.log(wavelength / 2.3925)) / beta, 1e-4 / beta) < LIMIT
    assert found["error"] * beta < 2e-3


def test_two_species_agree_with_staging_in_the_limit_of_beads_and_time_step():
    keys = crystal(lattice="bcc", species=["A", "B"], density=None, lattice_constant=1.22, cutoff=1.5, temperature=0.6)
    keys |= {"model.masses.A": 1.0, "model.masses.B": 7.0, "model.pairs.A-A.sigma": 1.1, "model.sigma": 0.95}
    keys |= {"model.pairs.B-B.sigma": 1.1}
    result = pimdhma.run(hmc(keys, steps=20_000), "a.h5")
    sweep = {"sweep.state.beads": [24, 48], "sweep.run.timestep, run.steps": [[0.012, 60_000], [0.02, 40_000]]}
    staged = {name: value for name, value in keys.items() if name not in ("state.beads", "run.steps")}
    pimdhma.run(staged | sweep | deck(use=["hma-cubic"], sample_every=8), "staging")
    limit = pimdhma.analyze("staging", extrapolate=["beads", "timestep"])["properties"]
    for name, value in limit.items():
        assert errors_apart(result["properties"][name], value["mean"], value["error"]) < LIMIT, name
    assert len(limit) == 4 and limit["heat_capacity"]["error"] < 0.005 and limit["energy"]["error"] < 0.0015


def test_the_classical_limit_is_the_same_by_both_methods():
    keys = crystal(lambda_star=None, density=None, lattice_constant="4.35 Å", species="Ne", temperature="20 K")
    keys |= deck(epsilon="36.8 K", sigma="2.789 Å", cutoff="6 Å", classical=True)
    staged = pimdhma.run(keys | deck(steps=100_000, sample_every=10, timestep="15 fs"), "a.h5")
    result = pimdhma.run(hmc(keys, steps=20_000), "b.h5")
    assert staged["beads"] == result["beads"] == 1 and staged["classical"] and result["classical"]
    for name in ("energy", "heat_capacity", "pressure"):
        assert errors_apart(result["properties"][name], *staged["properties"][name].values()) < LIMIT, name
    assert result["properties"]["kinetic_energy"]["mean"] == pytest.approx(30 * constants.Boltzmann / constants.e)


def test_error_bars_of_short_runs_that_stop_at_a_target_cover_the_continuum():
    keys = hmc(oscillator(temperature=0.5), steps=None, target_energy_error=0.002, chains=16, use=["hma-cubic"])
    exact, apart, lengths = pimdhma.exact(keys), [], []
    for seed in range(50):  # benchmarks/coverage.py has many more.
        result = pimdhma.run(keys | deck(seed=seed), "a.h5", overwrite=True)
        values = {name: result["properties"][name] for name in WELL_QUANTITIES[:3]}
        apart.append([(value["mean"] - exact[f"{name}_continuum"]) / value["error"] for name, value in values.items()])
        lengths.append(result["steps"])
    assert np.median(lengths) < 1500
    assert (abs((abs(np.array(apart)) < 1).mean(axis=0) - 0.683) < 3 * np.sqrt(0.683 * 0.317 / 50)).all()
    assert (abs(np.median(apart, axis=0)) < 3 * 1.25 / np.sqrt(50)).all()
