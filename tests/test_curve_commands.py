"""`table` and `compare` on real sweeps of harmonic crystals, against their closed forms."""

import csv
import io
from dataclasses import dataclass, replace
from pathlib import Path

import ase
import numpy as np
import plain
import pytest
import solids
from scipy import constants, optimize
from support import ROOT, cli, codes, deck

import pimdhma
from pimdhma.api.tabulating import read_crystals
from pimdhma.curves.likeness import phase_warnings
from pimdhma.report.comparison_tables import comparison_csv, comparison_table

K_B = constants.Boltzmann / constants.electron_volt
HBAR = constants.hbar / np.sqrt(constants.electron_volt * constants.atomic_mass) / constants.angstrom


@dataclass(frozen=True)
class SpringCrystal:
    """Two atoms in a cubic cell, each with springs to its eight neighbours."""

    stiffness: float
    edge: float
    energy: float  # of a cell
    partner: str = "Li"

    def cell(self):
        positions = [[0, 0, 0], [self.edge / 2] * 3]
        return ase.Atoms(f"{self.partner}H", positions, cell=[self.edge] * 3, pbc=True, masses=[7.0, 1.0])

    def calculator(self):
        class Shifted(solids.Springs):
            STIFFNESS = self.stiffness

            def terms(springs, d):
                energy, gradient = super().terms(d)
                return energy + 8 * self.energy, gradient

        return Shifted(self.cell().repeat(2), 0.93 * self.edge)

    def squares(self, mass, points, shift=0.0):
        """ω² of the two branches, each of which comes three times, on a mesh."""
        waves = np.pi * (np.indices([points] * 3).reshape(3, -1) + shift) / points
        coupling, k = np.cos(waves).prod(axis=0), 8 * self.stiffness
        middle, gap = k * (1 / 7 + 1 / mass) / 2, k * np.sqrt((1 / 7 - 1 / mass) ** 2 / 4 + coupling**2 / (7 * mass))
        return np.concatenate([middle - gap, middle + gap])

    def gibbs_energy(self, temperature, mass=1.0, bulk=False):
        """Of one cell, at zero pressure."""
        beta = 1 / (K_B * temperature)
        if bulk:
            return self.energy + 3 * plain.oscillator_sums(self.squares(mass, 30, 0.5), beta, HBAR)[0] / 30**3
        wavelength = HBAR * np.sqrt(2 * np.pi * beta / (8 * (7 + mass)))
        edge = (self.edge + np.sqrt(self.edge**2 + 1 / (4 * beta * self.stiffness))) / 2  # The centre of mass pushes.
        whole = (
            3 * plain.oscillator_sums(self.squares(mass, 2)[1:], beta, HBAR)[0]
            + np.log(2 * (wavelength / edge) ** 3) / beta
        )
        return self.energy + whole / 8 + 3 * self.stiffness * (edge - self.edge) ** 2

    def sweep(self, folder, temperatures, masses, **keys):
        keys = deck(cells=2, method="phonon-hmc", beads=1, steps=200, chains=4, seed=1, use=["hma-phonon"], **keys)
        keys["sweep"] = {"state.temperature": [f"{each} K" for each in temperatures]}
        keys["sweep"]["model.masses.H"] = [f"{each} u" for each in masses]
        pimdhma.run(keys, folder, atoms=self.cell(), calculator=self.calculator(), threads=1)
        return folder


STIFF, SOFT = SpringCrystal(0.5, 2.6, 0.0), SpringCrystal(0.4, 2.7, 0.035)
OTHER = SpringCrystal(0.3, 2.8, 0.0, "Na")


@pytest.fixture(scope="module")
def sweeps(tmp_path_factory):
    folder, keys = tmp_path_factory.mktemp("phases"), dict(pressure="0 GPa", free_energy=True)
    return STIFF.sweep(folder / "a", [100, 300, 700], [1], **keys), SOFT.sweep(folder / "b", [150, 500], [1], **keys)


@pytest.fixture(scope="module")
def isotopes(tmp_path_factory):
    """In fixed cells, and without the free energy."""
    folder = tmp_path_factory.mktemp("isotopes")
    return [each.sweep(folder / each.partner, [200, 300], [1, 2]) for each in (STIFF, OTHER)]


def light(folder):
    return sorted(folder.glob("*H=1u*.h5"))


def test_a_harmonic_crystal_gives_its_closed_form(sweeps):
    rows = pimdhma.table(sweeps[0], temperatures="0,50,190,500", plot="table.png")
    for row, temperature in zip(rows, [0, 50, 190, 500], strict=True):
        found = {name: each["mean"] for name, each in row["properties"].items()}
        if not temperature:
            zero_point = 1.5 * HBAR * np.sqrt(STIFF.squares(1, 2)[1:]).sum() / 16
            assert found["gibbs_energy"] == found["enthalpy"] == pytest.approx(zero_point, abs=2e-6)
            assert found["entropy"] == found["heat_capacity_p"] == found["thermal_expansion"] == 0
            continue
        below, at, above = (STIFF.gibbs_energy(temperature + step) / 2 for step in (-0.1, 0, 0.1))
        assert found["gibbs_energy"] == pytest.approx(at, abs=2e-6)
        assert found["entropy"] == pytest.approx((below - above) / 0.2 / K_B, abs=1e-4)
        assert found["heat_capacity_p"] == pytest.approx(temperature * (2 * at - below - above) / 0.01 / K_B, abs=3e-4)
        assert row["details"]["lattice_constant.c"]["mean"] ** 3 == pytest.approx(2 * found["volume"], rel=1e-12)
        assert ("cold-supercell" in codes(row)) == (temperature == 50) and "poor-fit" not in codes(row)
    assert Path("table.png").stat().st_size > 10_000


def test_the_bulk_table_has_the_debye_law(sweeps):
    rows = pimdhma.table(sweeps[0], temperatures=[0.1, 1, 3], bulk=True)
    speed = STIFF.edge * np.sqrt(2 * STIFF.stiffness / 8)  # of all three acoustic branches, in every direction
    for row in rows:
        debye = 2 * np.pi**2 / 5 * (K_B * row["temperature"] / (HBAR * speed)) ** 3 * STIFF.edge**3 / 2
        assert row["properties"]["heat_capacity_p"]["mean"] == pytest.approx(debye, rel=0.02)
        assert row["properties"]["entropy"]["mean"] == pytest.approx(debye / 3, rel=0.02)
        assert not codes(row) & {"outside-range", "cold-supercell", "poor-fit"}


def test_the_crossing_of_two_harmonic_crystals_and_its_size_error(sweeps):
    def crossing(bulk):
        return optimize.brentq(lambda t: SOFT.gibbs_energy(t, 1, bulk) - STIFF.gibbs_energy(t, 1, bulk), 100, 700)

    found = pimdhma.compare(*sweeps, temperatures=[250])
    gap = found["differences"][0]["properties"]["gibbs_energy"]["mean"]
    assert gap == pytest.approx(SOFT.gibbs_energy(250) - STIFF.gibbs_energy(250), abs=4e-6)
    assert found["crossings"][0]["temperature"]["mean"] == pytest.approx(crossing(False), abs=0.1)
    assert f"by {crossing(True) - crossing(False):.2g} K" in next(w for w in found["warnings"] if "size-error" in w)
    assert found["formula"] == "LiH" and "forces-differ" not in codes(found)


def reduced_ratio(crystal, temperature):
    """1000 ln β, by the formula of Bigeleisen and Mayer."""
    u = [HBAR * np.sqrt(crystal.squares(mass, 2)[1:]) / (K_B * temperature) for mass in (1, 2)]
    return 3000 * np.log(u[1] / u[0] * np.sinh(u[0] / 2) / np.sinh(u[1] / 2)).sum() / 8


def test_fractionation_is_the_harmonic_value(isotopes):
    found = pimdhma.compare(*isotopes, temperatures="200,240,300", plot="isotopes.png")
    assert found["isotopes"] == {"element": "H", "masses": [1, 2]} and found["differences"] == found["crossings"] == []
    for row in found["fractionation"]:
        first, second = (reduced_ratio(each, row["temperature"]) for each in (STIFF, OTHER))
        assert abs(row["1000_ln_alpha"]["mean"] - (second - first)) < 2 * row["1000_ln_alpha"]["error"]
        assert [row["1000_ln_alpha"]["mean"], row["harmonic"]] == pytest.approx([second - first] * 2, rel=0.005)
        assert row["1000_ln_beta"]["A"]["mean"] == pytest.approx(first, rel=0.003)
    assert "1000 ln alpha" in comparison_table(found) and comparison_csv(found).startswith("temperature [K],1000_ln_al")


def test_each_mass_in_a_fixed_cell_has_its_own_table(isotopes):
    rows = pimdhma.table(isotopes[0], temperatures=260)
    for row, mass in zip(rows, [1, 2], strict=True):
        heat_capacity = 3 * plain.oscillator_sums(STIFF.squares(mass, 2)[1:], 1 / (K_B * 260), HBAR)[2] + 1.5
        assert row["properties"]["heat_capacity"]["mean"] == pytest.approx(heat_capacity / 16, abs=1e-4)
        assert row["properties"].keys() == {"energy", "heat_capacity", "pressure", "volume", "enthalpy"}
        assert row["parameters"] == {"model.masses.H": f"{mass} u"} and row["pressure"] is None


def test_sweeps_with_other_forces_draw_a_warning(sweeps):
    first, second = (read_crystals(each, 100, 0, False)[0] for each in sweeps)
    changed = replace(second.run, deck=second.run.deck.updated({"model.calculator_options.cutoff": 5.0}))
    (warning,) = phase_warnings(first, replace(second, run=changed))
    assert warning.startswith("forces-differ") and "model.calculator_options.cutoff" in warning


def test_the_command_prints_a_molar_csv(sweeps):
    done = cli("table", sweeps[1], "--temperatures", "200:1000:800", "--molar", "--csv")
    inside, outside = csv.DictReader(io.StringIO(done.stdout))
    expected = SOFT.gibbs_energy(200) * constants.electron_volt * constants.Avogadro / 1000
    assert float(inside["gibbs_energy [kJ/mol]"]) == pytest.approx(expected, abs=4e-4)
    assert (outside["gibbs_energy [kJ/mol]"], outside["temperature [K]"]) == ("", "1000.0")
    assert "outside-range" in outside["warnings"] and "outside-range" in done.stderr


def test_refusals(sweeps, isotopes):
    with pytest.raises(pimdhma.InputError, match="differ in composition, LiH and NaH"):
        pimdhma.compare(sweeps[0], light(isotopes[1]))
    with pytest.raises(pimdhma.InputError, match="B was run at a fixed cell"):
        pimdhma.compare(sweeps[0], light(isotopes[0]))
    with pytest.raises(pimdhma.InputError, match="is the only point of its curve"):
        pimdhma.table(light(sweeps[0])[0])
    with pytest.raises(pimdhma.InputError, match="too far outside.*100 to 700 K"):
        pimdhma.table(sweeps[0], temperatures=2000)
    with pytest.raises(pimdhma.InputError, match="in both sweeps"):
        pimdhma.compare(sweeps[0], light(sweeps[0]))
    with pytest.raises(pimdhma.InputError, match="phonon-hmc"):
        pimdhma.table(ROOT / "tests/data/format-1.h5")
