"""Expansion, free energy and the size correction: separate runs against each other, and against phonopy."""

import csv
import io
from pathlib import Path

import ase.build
import ase.io
import numpy as np
import phonopy
import pytest
import solids
from phonopy.structure.atoms import PhonopyAtoms
from scipy import constants
from support import alloy, cli, cli_json, codes, crystal, deck, errors_apart, hmc, plan_of, write

import pimdhma
from pimdhma.analysis.fitted_reference import FittedReference
from pimdhma.analysis.size_term import size_term
from pimdhma.harmonic import mesh
from pimdhma.storage.reader import open_output

LIMIT = 3.7
KILOJOULES = constants.electron_volt * constants.Avogadro / 1e3  # in a mole of eV
CRYSTALS = {
    "cubic": crystal(cutoff=1.8, temperature=0.6, lambda_star=0.05),
    "hexagonal": crystal(lattice="hcp", cells=[3, 3, 2], cutoff=1.7, temperature=0.6, lambda_star=0.05),
}


def runs(keys, key, values, **more):
    """Each has a seed of its own."""
    keys = hmc(keys, use=["hma-cubic"], **more)
    return [pimdhma.run(keys | {key: value, "run.seed": seed}, f"{key}{seed}.h5") for seed, value in enumerate(values)]


def value_of(result, name):
    found = (result["properties"] | result["details"])[name]
    return np.array([found["mean"], found["error"]])


def assert_integrates(ends, slopes, width, precision):
    """The change between two `ends` is Simpson's integral of three `slopes`. Each is a mean and its error."""
    weights = np.array([1, 4, 1]) * width / 6
    change, integral = ends[1][0] - ends[0][0], weights @ np.array(slopes)[:, 0]
    error = np.linalg.norm([ends[0][1], ends[1][1], *(weights * np.array(slopes)[:, 1])])
    assert abs(change - integral) < LIMIT * error and error < precision * abs(change)


@pytest.mark.parametrize("shape", CRYSTALS)
def test_pressure_and_energy_are_slopes_of_the_free_energy(shape):
    found = runs(
        CRYSTALS[shape],
        "model.density",
        1 / np.array([0.94, 0.97, 1.0]),
        steps=2500,
        free_energy=True,
        expansion=shape == "cubic",
    )
    assert_integrates(
        [value_of(found[k], "free_energy") for k in (2, 0)], [value_of(each, "pressure") for each in found], 0.06, 0.01
    )
    if shape == "cubic":
        slopes = [value_of(each, "bulk_modulus") / value_of(each, "volume")[0] for each in found]
        assert_integrates([value_of(found[k], "pressure") for k in (2, 0)], slopes, 0.06, 0.002)
    betas = np.array([1.4, 1.7, 2.0])
    found = runs(CRYSTALS[shape], "state.temperature", 1 / betas, steps=2500, free_energy=True)
    # Less the static energy, which would hide everything else.
    ends = [betas[k] * (value_of(found[k], "free_energy") + [7.0, 0]) for k in (0, 2)]
    assert_integrates(ends, [value_of(each, "energy") + [7.0, 0] for each in found], 0.6, 0.01)


@pytest.mark.parametrize("shape", CRYSTALS)
def test_expansion_and_heat_capacity_are_slopes_at_constant_pressure(shape):
    start = deck(density=1.06, **({"c_over_a": 1.58} if shape == "hexagonal" else {}))
    # By T = 0.7, the hexagonal crystal's chains mix slowly, and warn of it.
    found = runs(CRYSTALS[shape] | start, "state.temperature", [0.3, 0.45, 0.6], steps=2500, pressure=2.0)

    def logarithm(name):
        return [np.array([np.log(mean), error / mean]) for mean, error in (value_of(found[k], name) for k in (0, 2))]

    assert_integrates(logarithm("volume"), [value_of(each, "thermal_expansion") for each in found], 0.3, 0.005)
    for axis in "ac":
        slopes = [value_of(each, f"axial_expansion.{axis}") for each in found]
        assert_integrates(logarithm(f"lattice_constant.{axis}"), slopes, 0.3, 0.02)
    enthalpies = [value_of(found[k], "energy") + 2.0 * value_of(found[k], "volume") for k in (0, 2)]
    assert_integrates(enthalpies, [value_of(each, "heat_capacity_p") for each in found], 0.3, 0.005)
    assert not any(map(codes, found))

    # A run at the cell that was found has the pressure, and the same properties.
    a, c = (value_of(found[1], f"lattice_constant.{axis}")[0] for axis in "ac")
    cell = deck(lattice_constant=a, **({"c_over_a": c / a} if shape == "hexagonal" else {}))
    keys = hmc(CRYSTALS[shape], density=None, temperature=0.45, steps=2500, expansion=True, use=["hma-cubic"], seed=9)
    fixed = pimdhma.run(keys | cell, "fixed.h5")["properties"]
    pressure_error = value_of(found[1], "volume")[1] * fixed["bulk_modulus"]["mean"]
    assert errors_apart(fixed["pressure"], 2.0, pressure_error) < LIMIT
    for name in ("heat_capacity", "kinetic_energy", "bulk_modulus", "thermal_expansion"):
        moved = 8 * pressure_error * (name == "bulk_modulus")  # dB/dP is about 8
        assert (
            errors_apart(fixed[name], value_of(found[1], name)[0], np.hypot(value_of(found[1], name)[1], moved)) < LIMIT
        )
    if shape == "hexagonal":
        assert value_of(found[1], "lattice_angle.gamma")[0] == pytest.approx(120)
        # At that volume, the free energy is least at that c/a.
        keys = CRYSTALS[shape] | deck(temperature=0.45, density=1 / value_of(found[1], "volume")[0])
        shapes = runs(keys, "model.c_over_a", c / a * np.exp([-0.03, 0, 0.03]), steps=2000, free_energy=True)
        flat, middle, tall = (value_of(each, "free_energy")[0] for each in shapes)
        # The noise is about 0.001, as is the cubic term's share. The search began 0.037 away.
        assert abs(0.03 * (flat - tall) / (2 * (flat - 2 * middle + tall))) < 0.004


def test_each_species_kinetic_energy_is_the_slope_of_the_free_energy_in_its_mass():
    keys = alloy(cells=2, temperature=0.3)
    found = runs(keys, "model.masses.A", np.exp([-0.4, 0, 0.4]), steps=2500, free_energy=True)
    slopes = [value_of(each, "species_kinetic_energy.A") / 2 for each in found]
    assert_integrates([value_of(found[k], "free_energy") for k in (2, 0)], slopes, 0.8, 0.003)


@pytest.mark.parametrize("third", [0.3333, 0.33333])
def test_rounded_digits_keep_the_symmetry(third):
    """Taken at their word, they would free a third strain, and `--bulk` would then shear the cell."""
    cell = ase.Atoms("Mg2", cell=[3.2094, 3.2095, 5.2108, 90, 90, 120.004], pbc=True)
    cell.set_scaled_positions([[third, 1 - third, 0.25], [1 - third, third, 0.75]])
    cell.write("rounded.extxyz")
    keys = hmc(
        crystal(kind="morse", lambda_star=None, density=None, cutoff="4 Å", temperature="300 K"), pressure="0 GPa"
    )
    plan = plan_of(
        keys | deck(structure="rounded.extxyz", depth="0.2 eV", alpha="1.2 1/Å", r0="3.2 Å", cells=[3, 3, 2])
    )
    found = ase.Atoms("Mg2", plan.system.structure.basis, cell=plan.system.structure.cell, pbc=True)
    assert len(plan.generators) == 2 and len(plan.symmetry.rotations) == 24 and not plan.warnings()
    assert found.cell.angles()[2] == pytest.approx(120, abs=1e-10) and found.cell.volume == pytest.approx(
        cell.cell.volume
    )
    np.testing.assert_allclose(found.positions, cell.positions, atol=1e-3)


def test_a_state_with_no_solid():
    with pytest.raises(pimdhma.RunError, match="no stable solid.* raise the (density or the )?pressure"):
        pimdhma.run(hmc(CRYSTALS["cubic"], pressure=-8.0), "a.h5")
    assert "failed" in codes(pimdhma.analyze("a.h5"))


def phonopy_of(cell, calculator, scale=1.0):
    """phonopy's own force constants for 2×2×2 cells, and the static energy of one."""
    cell = cell.copy()
    cell.set_cell(cell.cell * scale, scale_atoms=True)
    unit = PhonopyAtoms(cell.symbols, cell=cell.cell.array, positions=cell.positions, masses=cell.get_masses())
    phonon, atoms = phonopy.Phonopy(unit, 2 * np.eye(3, dtype=int), primitive_matrix=np.eye(3)), cell.repeat(2)
    phonon.generate_displacements(distance=0.002, is_plusminus=True)
    order = np.linalg.norm(phonon.supercell.positions[:, None] - atoms.positions, axis=2).argmin(axis=0)
    moved = np.array([each.positions[order] for each in phonon.supercells_with_displacements])
    phonon.forces = calculator.calculate_batch(atoms, moved)["forces"][:, np.argsort(order)]
    phonon.produce_force_constants()
    return phonon, calculator.calculate_batch(atoms, atoms.positions[None])["energy"][0] / 8


def thermal_properties(phonon, temperatures, mesh):
    """F in eV and C_V in k_B, for the unit cell."""
    phonon.run_mesh(mesh, is_gamma_center=mesh[0] < 5)
    phonon.run_thermal_properties(temperatures=temperatures, cutoff_frequency=1e-3)
    found = phonon.thermal_properties
    return found.free_energy / KILOJOULES, found.heat_capacity / constants.gas_constant


def test_a_nearly_harmonic_crystal_expands_as_phonopy_says():
    """Silicon with 100 times its mass is as quantum at 10 K as real silicon at 100 K, and a tenth as anharmonic."""
    cell, calculator = solids.silicon()
    cell.set_masses(100 * cell.get_masses())
    keys = deck(cells=2, temperature="10 K", pressure="0 GPa", method="phonon-hmc", steps=240, seed=1)
    result = pimdhma.run(keys, "a.h5", atoms=cell, calculator=calculator)
    volumes, temperatures, free_energies = 5.431**3 * np.linspace(0.99, 1.01, 7), np.array([9.8, 10, 10.2]), []
    for volume in volumes:
        phonon, energy = phonopy_of(cell, calculator, (volume / 5.431**3) ** (1 / 3))
        # phonopy leaves out the centre of mass.
        wandering = -constants.Boltzmann / constants.e * temperatures * np.log(volume) / 8
        free_energies.append(energy + wandering + thermal_properties(phonon, temperatures, [2, 2, 2])[0])
    curves = [np.polynomial.Polynomial.fit(volumes, each, 4) for each in np.transpose(free_energies)]
    cold, volume, warm = (min(curve.deriv().roots(), key=lambda root: abs(root - volumes[3])).real for curve in curves)
    expected = dict(volume=volume / 8, thermal_expansion=(warm - cold) / 0.4 / volume)
    expected["bulk_modulus"] = volume * curves[1].deriv(2)(volume) * constants.e * 1e21
    for name, static, sampled in [
        ("volume", 1e-6, 2e-6),
        ("bulk_modulus", 3e-4, 3e-4),
        ("thermal_expansion", 3e-3, 0.015),
    ]:
        assert result["harmonic"][name] == pytest.approx(expected[name], rel=static)
        assert result["properties"][name]["mean"] == pytest.approx(expected[name], rel=sampled)


def test_export_gives_phonopy_our_phonons_and_ase_our_structure():
    """Wurtzite has a free internal coordinate, no centre of inversion, and here a supercell with complex phases."""
    cell = ase.build.bulk("NGa", "wurtzite", a=3.22, c=5.1, u=0.385)[[2, 1, 0, 3]]
    cell.write("start.extxyz")
    keys = deck(kind="lammps", structure="start.extxyz", cells=[3, 3, 2], temperature="600 K", pressure="1 GPa")
    keys |= deck(commands=["pair_style sw", "pair_coeff * * GaN.sw Ga N"], method="phonon-hmc", steps=60, seed=1)
    result = pimdhma.run(keys, "a.h5")
    written = cli_json("export", "a.h5", "--structure", "POSCAR", "--phonopy", "fitted.yaml")
    mean = ase.io.read("POSCAR")
    assert mean.get_chemical_symbols() == cell.get_chemical_symbols()
    np.testing.assert_allclose(mean.cell.lengths(), [value_of(result, f"lattice_constant.{each}")[0] for each in "abc"])
    # This potential has ideal tetrahedra.
    bonds = np.sort(mean.repeat(2).get_distances(0, range(32), mic=True))[1:5]
    assert np.ptp(bonds) < 0.005 and mean.cell.lengths()[2] / mean.cell.lengths()[0] == pytest.approx(1.633, abs=0.003)
    phonon = phonopy.load("fitted.yaml")
    phonon.run_qpoints(np.indices((3, 3, 2)).reshape(3, -1).T / [3, 3, 2])
    np.testing.assert_allclose(np.sort(phonon.qpoints.frequencies.ravel())[3:], written["frequencies"], rtol=1e-5)
    free_energy, heat_capacity = thermal_properties(phonon, [600.0], [3, 3, 2])
    assert free_energy[0] / 4 == pytest.approx(written["harmonic_free_energy"], abs=2e-6)
    assert heat_capacity[0] / 4 == pytest.approx(written["harmonic_heat_capacity"], abs=1e-5)
    # The size correction interpolates as phonopy does.
    dense = thermal_properties(phonon, [600.0], [16, 16, 10])[1][0] / 4 - heat_capacity[0] / 4 - 1.5 / 72
    with open_output(Path("a.h5")) as output:  # The result's own correction includes a change of the cell.
        in_a_fixed_cell = -size_term(output, FittedReference(output)).estimate["beta_beta"] / 72
    assert in_a_fixed_cell == pytest.approx(dense, abs=2e-5)

    molar = cli_json("analyze", "a.h5", "--molar")
    assert molar["molar"]["atoms"] == 2 and molar["units"]["heat_capacity_p"] == "J/K/mol"
    for name, factor in dict(
        energy=2 * 96.48533, heat_capacity_p=2 * 8.314463, volume=2 * 0.6022141, bulk_modulus=1
    ).items():
        np.testing.assert_allclose(value_of(molar, name), factor * value_of(result, name), rtol=1e-6)
        assert molar["harmonic"][name] == pytest.approx(factor * result["harmonic"][name], rel=1e-6)
    assert "one mole of NGa formula units (2 atoms each)" in cli("analyze", "a.h5", "--molar").stdout
    for arguments, words in [
        (["--structure", "a.h5"], "destroy"),
        (["--structure", "x.unknown"], "--format"),
        ([], "say what"),
    ]:
        assert words in cli("export", "a.h5", *arguments, status=2).stderr


def test_the_size_correction_brings_108_atoms_near_the_limit():
    """The limit, −5.4641(2), is a separate implementation's line in 1/N through 108 and 256 atoms."""
    plain = pimdhma.run(hmc(crystal(cells=3), steps=1200, use=["hma-cubic"]), "a.h5")["properties"]["energy"]["mean"]
    bulk = pimdhma.analyze("a.h5", bulk=True)
    corrected = bulk["properties"]["energy"]["mean"]
    assert (
        abs(corrected + 5.4641) < abs(plain + 5.4641) / 3
        and errors_apart(bulk["properties"]["energy"], -5.4651, 1.5e-4) < LIMIT
    )
    assert bulk["size_correction"]["energy"] == pytest.approx(corrected - plain)
    assert "size correction" in (table := cli("analyze", "a.h5", "--bulk").stdout) and "Bulk values" in table


def test_the_size_correction_restores_the_cube_law():
    """Springs between neighbours of a simple cubic lattice have one speed of sound, and Debye's law in closed form."""
    cell = ase.Atoms("Ne", cell=[2.5] * 3, pbc=True, masses=[20.0])
    speed = 2.5e-10 * np.sqrt(solids.Springs.STIFFNESS * constants.e * 1e20 / (20 * constants.atomic_mass))
    for temperature in (1.0, 3.0):
        keys = deck(cells=3, temperature=f"{temperature} K", method="phonon-hmc", beads=2, steps=40, seed=1)
        springs = solids.Springs(cell.repeat(3), 2.6, stress=False)
        finite = pimdhma.run(keys, f"{temperature}.h5", atoms=cell, calculator=springs)["properties"]["heat_capacity"]
        bulk = pimdhma.analyze(f"{temperature}.h5", bulk=True)["properties"]["heat_capacity"]
        debye = 2 * np.pi**2 / 5 * (2.5e-10 * constants.Boltzmann * temperature / (constants.hbar * speed)) ** 3
        assert finite["mean"] == pytest.approx(1.5 / 27) and bulk["mean"] == pytest.approx(debye, rel=0.01)


def test_sweeps_pools_limits_tables_and_plots_carry_every_property():
    keys = hmc(
        CRYSTALS["cubic"],
        steps=64,
        chains=8,
        beads=2,
        pressure=1.0,
        free_energy=True,
        use=["hma-cubic"],
        temperature=None,
        cells=None,
    )
    write(keys, extra='[sweep]\n"state.temperature" = [0.4, 0.5]\n"model.cells" = [2, 3]\nreplicas = 2\n')
    points = cli_json("run", "deck.toml")
    names = {"volume", "bulk_modulus", "thermal_expansion", "heat_capacity_p", "free_energy", "entropy", "gibbs_energy"}
    assert len(points) == 4 and all(names < point["properties"].keys() and point["replicas"] == 2 for point in points)
    replicas = sorted(map(str, Path("deck").glob("cells=2x2x2_temperature=0.4*")))
    singles = [pimdhma.analyze(path) for path in replicas]
    assert value_of(points[0], "gibbs_energy")[0] == pytest.approx(
        np.mean([value_of(each, "gibbs_energy")[0] for each in singles])
    )
    assert points[0]["force_calls"] == sum(each["force_calls"] for each in singles)
    limit = pimdhma.analyze("deck", extrapolate="size")[0]
    for name in (*names, "lattice_constant.a"):
        small, large = (value_of(point, name)[0] for point in points[:2])
        assert value_of(limit, name)[0] == pytest.approx((108 * large - 32 * small) / 76)
    rows = list(csv.DictReader(io.StringIO(cli("analyze", *replicas, "--csv", "--bulk").stdout)))
    assert float(rows[0]["thermal_expansion.error"]) > 0 < float(rows[0]["thermal_expansion.harmonic"])
    assert float(rows[0]["volume"]) - float(rows[0]["volume.size_correction"]) == pytest.approx(
        value_of(points[0], "volume")[0]
    )
    cli("analyze", "deck", "--plot", "sweep.svg", "--against", "state.temperature")
    assert "quasi-harmonic" in Path("sweep.svg").read_text()
    assert "C_P" in cli("analyze", "deck", "--extrapolate", "size").stdout
    pimdhma.analyze(sorted(Path("deck").glob("*.h5"))[0], plot="one.png")
    assert Path("one.png").stat().st_size > 10_000


def test_a_size_correction_that_upsets_the_bulk_modulus_draws_a_warning(monkeypatch):
    pimdhma.run(hmc(CRYSTALS["cubic"], steps=40, expansion=True), "a.h5")
    sound, correct = pimdhma.analyze("a.h5", bulk=True), mesh.size_correction

    def magnified(*arguments):
        found, unstable = correct(*arguments)
        return found.plus(found, 0.1 / share), unstable

    share = abs(sound["size_correction"]["bulk_modulus"] / sound["properties"]["bulk_modulus"]["mean"])
    monkeypatch.setattr(mesh, "size_correction", magnified)
    assert "bulk-large" in codes(pimdhma.analyze("a.h5", bulk=True)) - codes(sound)
