"""Physical units, structure files and tables."""

import os
from pathlib import Path

import ase.build
import ase.io
import numpy as np
import plain
import pytest
from scipy import constants
from support import ALL_ESTIMATORS, assert_same_bits, cli, codes, crystal, deck, plan_of, write

import pimdhma
from pimdhma.common import units
from pimdhma.formats import table

EPSILON, SIGMA, MASS = 36.8 * constants.k, 2.789e-10, 20.18 * constants.atomic_mass
NEON = dict(
    lambda_star=None, temperature="18.4 K", sigma="2.789 Å", epsilon="36.8 K", mass="20.18 u", cutoff="0.8367 nm"
)
NEON |= dict(density=None, lattice_constant=f"{2.789 * 4 ** (1 / 3)} Angstrom")


def test_neon_in_physical_units_equals_the_reduced_deck():
    shared = dict(steps=500, equilibration=500, sample_every=5, use=ALL_ESTIMATORS, tail_correction=True)
    picosecond = 1e-12 / (SIGMA * np.sqrt(MASS / EPSILON))
    lambda_star = constants.hbar / (SIGMA * np.sqrt(MASS * EPSILON))
    reduced = pimdhma.run(
        crystal(lambda_star=lambda_star, timestep=0.025 * picosecond, friction=6 / picosecond, **shared), "a.h5"
    )
    physical = pimdhma.run(crystal(**NEON, timestep="25 fs", friction="6 ps^-1", **shared), "b.h5")
    scales = {"heat_capacity": 1, "pressure": EPSILON / SIGMA**3 / 1e9} | dict.fromkeys(
        ["energy", "kinetic_energy"], EPSILON / constants.eV
    )
    for name, entry in physical["estimators"].items():
        for quantity in scales.keys() & entry.keys():
            for part in ("mean", "error"):
                assert entry[quantity][part] == pytest.approx(
                    reduced["estimators"][name][quantity][part] * scales[quantity], rel=1e-6
                )
    assert physical["temperature"] == 18.4 and physical["timestep"] == 25
    assert all(heading in cli("analyze", "b.h5").stdout for heading in ("E (eV)", "P (GPa)", "C_V (k_B)", "18.4 K"))


@pytest.mark.parametrize(
    ("dimension", "text", "value"),
    [
        (units.ENERGY, "3.2 meV", 0.0032),
        (units.ENERGY, "1 kJ/mol", 0.01036427),
        (units.ENERGY, "11604.518 K", 1),
        (units.LENGTH, "1 bohr", 0.52917721),
        (units.LENGTH, "2.5\u212b", 2.5),
        (units.TIME, "10.180506 fs", 1),
        (units.DENSITY, "45 nm⁻³", 0.045),
        (units.FREQUENCY, "4400 cm^-1", 4400 / 8065.5439 / 0.06465415),
        (units.FREQUENCY, "29.9792458 THz", 1000 / 8065.5439 / 0.06465415),
        (units.ENERGY_PER_LENGTH[4], "1 meV/nm**4", 1e-7),
    ],
)
def test_units(dimension, text, value):
    assert dimension.parse(text) == pytest.approx(value, rel=1e-6)


def from_file(name, **keys):
    return crystal(**NEON | dict(lattice_constant=None, mass=None, structure=str(Path(name).absolute())) | keys)


@pytest.mark.parametrize("name", ["ne.extxyz", "ne.cif", "POSCAR"])
def test_a_triclinic_cell_from_a_file_is_the_same_crystal(name):
    ase.io.write(name, ase.build.bulk("Ne", "fcc", 2.789 * 4 ** (1 / 3)))
    primitive, named = (plan_of(from_file(name, cells=3)), plan_of(crystal(**NEON | dict(mass=None, species="Ne"))))
    assert primitive.system.structure.atoms == 27
    assert primitive.system.statics.energy / 27 == pytest.approx(named.system.statics.energy / 32, rel=1e-6)
    assert primitive.frequencies == pytest.approx(named.frequencies, rel=1e-6)


def test_wrapped_atoms_change_nothing_and_isotopes_are_species():
    atoms = ase.build.bulk("Ne", "fcc", 4.5, cubic=True)
    atoms.set_masses([22, 20, 20, 22])
    ase.io.write("a.extxyz", atoms)
    atoms.positions += np.array([[1, 0, -2], [0, 0, 0], [-1, -1, -1], [0, 3, 0]]) @ atoms.cell
    ase.io.write("b.extxyz", atoms)
    first, second = (pimdhma.run(from_file(f"{name}.extxyz", steps=100), f"{name}.h5") for name in "ab")
    for name, entry in first["estimators"].items():
        assert second["estimators"][name]["energy"] == pytest.approx(entry["energy"], rel=1e-9)
    light, heavy = plan_of(from_file("a.extxyz")).frequencies
    assert light / heavy == pytest.approx(np.sqrt(22 / 20))


def test_sites_off_the_minimum_are_reported_and_can_be_relaxed():
    atoms = ase.build.bulk("Ne", "fcc", 2.789 * 4 ** (1 / 3), cubic=True)
    atoms.positions[1] += [0.05, -0.02, 0.03]
    ase.io.write("a.extxyz", atoms)
    assert "off-minimum" in codes(pimdhma.check(from_file("a.extxyz")))
    relaxed = plan_of(from_file("a.extxyz", relax=True, steps=10_000))
    assert not relaxed.warnings()
    assert relaxed.system.statics.energy / 32 == pytest.approx(-8.12950914 * EPSILON / constants.eV, rel=1e-8)


def test_an_archive_holds_its_structure_and_table():
    ase.io.write("ne.extxyz", ase.build.bulk("Ne", "fcc", 4.45, cubic=True))
    r = np.linspace(1.8, 10, 800)
    np.savetxt(
        "ne.csv", np.column_stack([r, plain.lennard_jones(36.8, 2.789)(r)]), delimiter=",", header="r,u", comments=""
    )
    tabulated = dict(
        kind="table", table="ne.csv", table_units=["Å", "K"], sigma=None, epsilon=None, structure="ne.extxyz"
    )
    found = pimdhma.run(write(from_file("ne.extxyz", **tabulated)))
    formula = pimdhma.run(from_file("ne.extxyz"), "formula.h5")
    for quantity in ("energy", "heat_capacity", "pressure"):
        assert found["estimators"]["hma-cubic"][quantity] == pytest.approx(
            formula["estimators"]["hma-cubic"][quantity], rel=1e-4
        )
    Path("ne.csv").write_text(Path("ne.csv").read_text().replace("e+0", "e-0"))
    with pytest.raises(pimdhma.InputError, match="content of .ne.csv. has changed"):
        pimdhma.run("deck.toml")
    os.remove("ne.csv"), os.remove("ne.extxyz")
    pimdhma.run("deck.h5", "again.h5")
    assert_same_bits("deck.h5", "again.h5")


def test_a_spline_has_a_smooth_second_derivative_and_invents_nothing():
    r = np.geomspace(0.8, 3, 60)
    potential = table.spline(np.column_stack([r, plain.morse(1, 4, 1.1)(r)]))
    knots = potential.origin + (np.arange(1, len(potential.pieces) - 2) + 0.5) / potential.density
    below, above = (potential.evaluate((knots + side) ** 2, None)[2] for side in (-1e-11, 1e-11))
    np.testing.assert_allclose(below, above, rtol=0, atol=1e-6)
    assert np.isnan(potential.evaluate(np.array([0.79, 3.01]) ** 2, None)[0]).all()
    closed = table.spline(np.column_stack([r, np.minimum(r - 2.5, 0) ** 5]))
    assert closed.evaluate(np.array([100.0]), None)[0] == 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [("1,0;2,5\n" * 9, "line 1: expected two numbers"), ("1 2\n1 3\n", "line 2: r must"), ("1 2\n", "at least 8")]
    + [
        (f"r,u # in Å\n{row}\n1,2\n", "line 2: expected")
        for row in ("NaN,3", "n/a,3", "#DIV/0!,3", "ca 0.9,3", "inf,x")
    ],
)
def test_bad_tables(text, cause):
    with pytest.raises(pimdhma.InputError, match=cause):
        table.read_table("t.dat", text.encode())


def test_a_pair_that_leaves_its_table_stops_the_run():
    r = np.linspace(1.0, 3.6, 300)
    np.savetxt("t.dat", np.column_stack([r, plain.lennard_jones()(r)]))
    with pytest.raises(pimdhma.RunError, match="extend the table"):
        pimdhma.run(crystal(kind="table", table="t.dat"), "a.h5")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("nonsense", "cannot read"),
        ("1\n\nNe 0 0 0\n", "periodic"),
        ('2\nLattice="4 0 0 0 4 0 0 0 4"\nNe 0 0 0\nNe 4 0 0\n', "share a site"),
    ],
)
def test_bad_structures(content, cause):
    Path("a.extxyz").write_text(content)
    with pytest.raises(pimdhma.InputError, match=cause):
        pimdhma.check(from_file("a.extxyz"))


def test_a_cell_too_large_for_phonons_is_refused_with_the_reason():
    ase.io.write("big.extxyz", ase.build.bulk("Ne", "fcc", 4.45, cubic=True).repeat((6, 6, 4)))
    assert plan_of(from_file("big.extxyz", cells=1)).estimators == ["cvir", "hmaq-nm"]
    with pytest.raises(pimdhma.InputError, match="at most 500 atoms"):
        pimdhma.check(from_file("big.extxyz", cells=1) | deck(use=["hma-phonon"]))
