"""Whole runs against independent values. Tolerances are in standard errors."""

import h5py
import numpy as np
import plain
import pytest
from support import ALL_ESTIMATORS, alloy, codes, crystal, deck, errors_apart, oscillator

import pimdhma

# U = x²/2 + 0.1 x³ + 0.1 x⁴. From the eigenvalues of the transfer matrix and of the Hamiltonian, computed apart
# from this package; good to 1e-6 in E and 1e-5 in C_V. T, Λ*, n, then E and C_V at n and in the continuum.
OSCILLATOR = [
    (1, 1, 1, 0.9047151, 0.861621, 1.0246318, 0.773132),
    (1, 1, 4, 1.0141978, 0.785257, 1.0246318, 0.773132),
    (1, 1, 20, 1.0242010, 0.773655, 1.0246318, 0.773132),
    (0.5, 1, 40, 0.6688263, 0.590998, 0.6691259, 0.589954),
    (0.1, 1, 16, 0.5145482, 0.679278, 0.5535241, 0.000946),
    (0.1, 1, 200, 0.5532342, 0.006738, 0.5535241, 0.000946),
    (1, 0.5, 10, 0.9343896, 0.839632, 0.9347216, 0.839337),
]

# The fcc crystal at density 1, with pairs fixed within 3.0 and a time step of 0.01: (cells, T, Λ*, n, our steps), then
# E, its error, C_V and its error. The first row of each comes from a separate NumPy implementation of hma-cubic.
# A second comes from the HMAq-NM estimator of the authors' program (Etomica, branch path_integral, class LJPIMD).
CRYSTAL = {
    (2, 0.5, 0.1, 16, 60_000): [(-5.52006, 0.00010, 1.39035, 0.00042), (-5.51969, 0.00058, 1.3846, 0.0051)],
    (3, 0.1, 0.05, 64, 5000): [(-6.985700, 0.000057, 0.2836, 0.0014)],
    (4, 0.5, 0.1, 64, 3000): [(-5.46920, 0.00017, 1.3464, 0.0013), (-5.46932, 0.00062, 1.334, 0.015)],
    (4, 1.0, 0.1, 32, 5000): [(-4.52505, 0.00052, 2.2414, 0.0030), (-4.52713, 0.00092, 2.2301, 0.0078)],
}

LIMIT = 4  # standard errors, over some 300 comparisons


def assert_mechanical_forms_agree(result):
    standard = result["estimators"]["cvir"]
    for quantity in {"kinetic_energy", "pressure"} & standard.keys():
        mapped = result["estimators"]["hma-cubic"][quantity]
        assert errors_apart(standard[quantity], mapped["mean"], mapped["error"]) < LIMIT


@pytest.mark.parametrize("row", OSCILLATOR, ids=str)
def test_oscillator(row):
    temperature, lambda_star, beads, energy, heat_capacity, *continuum = row
    use = ALL_ESTIMATORS + ["hmaq-sg-2"] * (beads > 1)
    keys = oscillator(
        temperature=temperature, lambda_star=lambda_star, beads=beads, steps=400_000, sample_every=4, use=use
    )
    exact = pimdhma.exact(keys)
    assert [exact["energy"], exact["energy_continuum"]] == pytest.approx([energy, continuum[0]], abs=1e-6)
    assert [exact["heat_capacity"], exact["heat_capacity_continuum"]] == pytest.approx(
        [heat_capacity, continuum[1]], abs=1e-5
    )
    result = pimdhma.run(keys, "a.h5")
    for name, entry in result["estimators"].items():
        assert errors_apart(entry["energy"], energy) < LIMIT, name
        assert errors_apart(entry["heat_capacity"], heat_capacity) < LIMIT, name
        if "kinetic_energy" in entry and entry["kinetic_energy"]["error"] > 1e-12:
            assert errors_apart(entry["kinetic_energy"], exact["kinetic_energy"]) < LIMIT, name
    assert result["estimators"]["hma-cubic"]["energy"]["error"] < 0.002 * temperature
    assert ("few-beads" in codes(result)) >= (abs(heat_capacity - continuum[1]) > 0.005)


@pytest.mark.parametrize("state", CRYSTAL, ids=str)
def test_crystal(state):
    cells, temperature, lambda_star, beads, steps = state
    keys = crystal(
        cells=cells, temperature=temperature, lambda_star=lambda_star, beads=beads, timestep=0.01, steps=steps
    )
    pimdhma.run(keys | deck(equilibration=800, sample_every=20, use=[*ALL_ESTIMATORS, "hmaq-sg-2"]), "a.h5")
    result = pimdhma.analyze("a.h5", blocks=40)
    for energy, energy_error, heat_capacity, heat_capacity_error in CRYSTAL[state]:
        for name, entry in result["estimators"].items():
            assert errors_apart(entry["energy"], energy, energy_error) < LIMIT, name
            assert errors_apart(entry["heat_capacity"], heat_capacity, heat_capacity_error) < LIMIT, name
    assert result["best"]["energy"] == result["best"]["heat_capacity"] == "hma-cubic"
    assert_mechanical_forms_agree(result)


def test_fitted_reference_of_the_crystal():
    """The separate implementation finds a mean self force constant of 399, and c near (0.25, 0.85)."""
    pimdhma.run(crystal(cells=3, beads=32, equilibration=3000, steps=10), "a.h5")
    with h5py.File("a.h5") as file:
        fit = max(file["checkpoint"].values(), key=lambda slot: slot["header"][0])["fit"]
        np.testing.assert_allclose(np.diag(fit["hessian"][0]), 399, atol=2)
        np.testing.assert_allclose(np.diag(fit["hessian"][0]), fit["hessian"][0, 0, 0], rtol=1e-12)
        np.testing.assert_allclose(fit["centre"], 0, atol=1e-12)
        np.testing.assert_allclose(fit["cubic"], [0.25, 0.85], atol=0.06)


def test_estimators_agree_for_two_species():
    result = pimdhma.run(
        alloy(temperature=0.3, beads=6, steps=150_000, sample_every=10, timestep=0.004, use=ALL_ESTIMATORS), "a.h5"
    )
    best = result["estimators"]["hma-cubic"]
    for name, entry in result["estimators"].items():
        for quantity in ("energy", "heat_capacity"):
            assert errors_apart(entry[quantity], best[quantity]["mean"], best[quantity]["error"]) < LIMIT, name
    assert_mechanical_forms_agree(result)


def test_classical_pressure_tends_to_the_static_value():
    result = pimdhma.run(crystal(temperature=1e-6, lambda_star=0, beads=None, steps=5000), "a.h5")
    for name in ("cvir", "hma-cubic"):
        assert result["estimators"][name]["pressure"]["mean"] == pytest.approx(-4.1273013, abs=2e-5)
        assert result["estimators"][name]["kinetic_energy"]["mean"] == pytest.approx(1.5e-6, rel=1e-6)
    assert result["estimators"]["hma-cubic"]["heat_capacity"]["mean"] == pytest.approx(3 - 1.5 / 32, abs=1e-4)


def test_morse_bond():
    """Hydrogen's bond. Its levels are ħω(v + ½) − [ħω(v + ½)]²/4D."""
    keys = deck(kind="morse-bond", depth="4.7446 eV", alpha="1.9426 1/Å", mass="0.50391 u", temperature="1500 K")
    keys |= deck(beads=16, steps=400_000, sample_every=4, seed=1, use=ALL_ESTIMATORS)
    exact, thermal = pimdhma.exact(keys), 1500 * 8.617333262e-5
    quanta = 0.0646541513 * 1.9426 * np.sqrt(2 * 4.7446 / 0.50391) * (np.arange(12) + 0.5)
    levels = quanta - quanta**2 / (4 * 4.7446)
    mean = np.average(levels, weights=np.exp(-levels / thermal))
    assert exact["energy_continuum"] == pytest.approx(mean, abs=1e-6)
    variance = np.average((levels - mean) ** 2, weights=np.exp(-levels / thermal))
    assert exact["heat_capacity_continuum"] == pytest.approx(variance / thermal**2, abs=1e-5)
    for name, entry in pimdhma.run(keys, "a.h5")["estimators"].items():
        assert errors_apart(entry["energy"], exact["energy"]) < LIMIT, name
        assert errors_apart(entry["heat_capacity"], exact["heat_capacity"]) < LIMIT, name


def test_error_bars_cover_the_exact_value_68_times_in_100():
    """With 80 seeds one share has a standard error of 0.052, and their mean has less. Bars off by a third fail."""
    temperature, lambda_star, beads, energy, heat_capacity, *_ = OSCILLATOR[4]
    keys = oscillator(temperature=temperature, lambda_star=lambda_star, beads=beads, use=ALL_ESTIMATORS)
    keys |= deck(steps=30_000, sample_every=5, equilibration=1000)
    covered, alarms = [], 0
    for seed in range(80):
        result = pimdhma.run(keys | deck(seed=seed), "a.h5", overwrite=True)
        entries = result["estimators"].values()
        covered.append(
            [
                [errors_apart(e["energy"], energy) < 1, errors_apart(e["heat_capacity"], heat_capacity) < 1]
                for e in entries
            ]
        )
        alarms += bool(codes(result) - {"few-beads"})
    np.testing.assert_allclose(np.mean(covered, axis=0), 0.68, atol=3.3 * 0.052)
    assert np.mean(covered) == pytest.approx(0.68, abs=0.08)
    assert alarms <= 3


def test_bead_extrapolation_reaches_the_continuum():
    temperature, lambda_star, _, _, _, energy, heat_capacity = OSCILLATOR[3]
    keys = oscillator(
        temperature=temperature, lambda_star=lambda_star, steps=1_500_000, sample_every=8, use=["hma-cubic"]
    )
    for beads in (8, 11, 16):
        result = pimdhma.run(keys | deck(beads=beads, seed=beads), f"{beads}.h5")
        assert errors_apart(result["estimators"]["hma-cubic"]["energy"], energy) > 5
    limit = pimdhma.analyze(".", extrapolate="beads")
    assert errors_apart(limit["estimators"]["hma-cubic"]["energy"], energy) < 3
    assert errors_apart(limit["estimators"]["hma-cubic"]["heat_capacity"], heat_capacity) < 3
    assert limit["beads"] is None and not limit["warnings"]
    shortcut = pimdhma.analyze("16.h5", continuum=True)
    assert shortcut["bead_error"]["subtracted"]
    assert errors_apart(shortcut["estimators"]["hma-cubic"]["energy"], energy) < 3


@pytest.mark.parametrize(("temperature", "beads"), [(0.1, 2), (0.1, 16), (0.01, 3), (0.002, 4096), (5, 3)])
def test_exact_gives_the_harmonic_closed_form(temperature, beads):
    exact = pimdhma.exact(oscillator(k3=0, k4=0, omega=2.0, lambda_star=0.5, temperature=temperature, beads=beads))
    found = [exact[name] for name in ("energy", "heat_capacity", "kinetic_energy")]
    assert found == pytest.approx(plain.harmonic_sums([4.0], beads, 1 / temperature, 0.5), abs=1e-6)
    assert exact["energy_continuum"] == pytest.approx(0.5 / np.tanh(0.5 / temperature), abs=1e-6)
