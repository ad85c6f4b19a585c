"""Born charges and the electrons' free energy, added to finished runs."""

import shutil
from pathlib import Path

import ase
import ase.build
import numpy as np
import pytest
import solids
from scipy import constants, optimize
from support import codes, deck, samples

import pimdhma
from pimdhma.builders.added_terms import born_charges, electrons
from pimdhma.builders.crystal import build_structure
from pimdhma.driver.ase_objects import load_with_objects
from pimdhma.forces.lammps_charges import fixed_charges, may_have_dipoles
from pimdhma.report.tables import point_table

K_B = constants.Boltzmann / constants.electron_volt
GIGAPASCAL = 1e-21 / constants.electron_volt
EDGE, VOLUME = 2.6, 2.6**3 / 2
CELL = ase.Atoms("LiH", [[0, 0, 0], [EDGE / 2] * 3], cell=[EDGE] * 3, pbc=True, masses=[7.0, 1.0])
KEYS = deck(cells=2, temperature="600 K", pressure="0 GPa", free_energy=True, beads=1, steps=200, chains=4, seed=1)
KEYS |= deck(use=["hma-phonon"])


def sommerfeld(temperature, volume):
    """Of one atom."""
    return -2e-8 * temperature**2 * (volume / VOLUME) ** 1.5 * (1 - 1e-4 * temperature)


def write_table(atoms=2, volume=VOLUME, hottest=1000, more=""):
    """As phonopy-vasp-efe does."""
    volumes = volume * np.linspace(0.92, 1.1, 7)
    lines = ["# volume:  " + "".join(f" {atoms * each:15.8f}" for each in volumes), more, "#    T(K)     Free energies"]
    for temperature in range(0, hottest + 1, 10):
        energies = atoms * (-3 + (volumes / volume - 1) ** 2 + sommerfeld(temperature, volumes))
        lines.append(f"{temperature:10.4f}" + "".join(f" {each:15.8f}" for each in energies))
    Path("fe-v.dat").write_text("\n".join(lines))
    return {"model.electronic_free_energy": "fe-v.dat"}


def write_born(*charges, dielectric=(3, 3, 3)):
    rows = [np.diag(each * np.ones(3)).ravel() for each in (dielectric, *charges)]
    Path("BORN").write_text("14.4\n" + "\n".join(" ".join(map(str, row)) for row in rows))
    return {"model.born": "BORN"}


def run(keys, path="out.h5"):
    springs = solids.Springs(CELL.repeat(2), 2.4)
    return pimdhma.run(KEYS | keys, path, atoms=CELL, calculator=springs, threads=1), len(springs.seen)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("plain") / "out.h5"
    return path, run({}, path)[0]


def test_electrons_are_added_to_a_finished_run_without_a_force_call(finished):
    shutil.copy(finished[0], "out.h5")
    result, calls = run(write_table(atoms=16))
    assert calls == 0 and result["electronic_atoms"] == 16 and "electrons" in point_table(result)
    assert all(np.array_equal(each, samples("out.h5")[name]) for name, each in samples(finished[0]).items())

    def state(temperature, share):
        """G and V of an atom, without the phonons, which these springs keep the same in every cell."""

        def free_energy(volume):
            static = 1.5 * solids.Springs.STIFFNESS * ((2 * volume) ** (1 / 3) - EDGE) ** 2
            return static - K_B * temperature * np.log(volume) / 16 + share * sommerfeld(temperature, volume)

        volume = optimize.brentq(lambda each: free_energy(each + 1e-20j).imag, 8, 10, xtol=1e-14)
        return np.array([free_energy(volume), volume])

    below, at, above = (state(each, 1) - state(each, 0) for each in (599, 600, 601))
    changes, curvature = result["electronic_correction"], below + above - 2 * at
    # The cell swells by over 1%, so a step of first order would miss its volume by 1% of that.
    assert [changes["gibbs_energy"], changes["volume"]] == pytest.approx(at, rel=1e-3)
    assert changes["entropy"] == pytest.approx((below - above)[0] / 2 / K_B, rel=1e-3)
    assert changes["heat_capacity_p"] == pytest.approx(-600 * curvature[0] / K_B, rel=3e-3)
    for name, change in changes.items():
        before, after = ((each["properties"] | each["details"])[name]["mean"] for each in (finished[1], result))
        assert after - before == pytest.approx(change, rel=1e-6, abs=1e-9)

    Path("fe-v.dat").unlink()  # The output has its own copy.
    molar = pimdhma.analyze("out.h5", molar=True)["electronic_correction"]["entropy"]
    assert molar == pytest.approx(2 * constants.gas_constant * changes["entropy"])
    assert run({})[0]["properties"] == finished[1]["properties"]


@pytest.mark.parametrize(
    ("table", "message"),
    [({"hottest": 500}, "ends at 500 K"), ({"volume": 1.2 * VOLUME}, "does not cover the state's 8.8")],
)
def test_a_table_that_misses_the_state_is_refused_and_nothing_changes(finished, table, message):
    shutil.copy(finished[0], "out.h5")
    with pytest.raises(pimdhma.InputError, match=message):
        run(write_table(**table))
    assert Path("out.h5").read_bytes() == finished[0].read_bytes()


def loaded(atoms, **keys):
    keys = (
        deck(kind="ase", calculator="ase.calculators.emt:EMT", temperature="300 K", method="phonon-hmc", steps=9) | keys
    )
    if keys["model.kind"] == "lammps":
        del keys["model.calculator"]
    found = load_with_objects(keys, None, atoms, None)[0]
    return found, build_structure(found)


def test_the_cell_of_a_table_is_told_from_its_volumes():
    copper = ase.build.bulk("Cu", a=3.6, cubic=True)
    volume = copper.get_volume() / 4
    for atoms, more in [(1, ""), (2, ""), (3, ""), (4, ""), (32, ""), (108, ""), (48, "# atoms: 48")]:
        found = electrons(*loaded(copper, **write_table(atoms, volume, more=more)), volume)
        assert found.atoms == atoms and found.derivative(300 * K_B, volume) == pytest.approx(
            sommerfeld(300, volume), 1e-4
        )
    with pytest.raises(pimdhma.InputError, match="# atoms:"):
        electrons(*loaded(copper, **write_table(16, volume)), volume)


def test_born_charges_change_the_bulk_as_they_do_in_phonopy(finished):
    import phonopy

    shutil.copy(finished[0], "out.h5")
    assert "no-born" in codes(pimdhma.export("out.h5", phonopy="plain.yaml"))
    result, calls = run(write_born(0.6, -0.6))
    assert calls == 0 and result["properties"] == finished[1]["properties"]
    assert "no-born" not in codes(pimdhma.export("out.h5", phonopy="polar.yaml"))
    Path("BORN").unlink()  # phonopy would find it by itself.
    energies = []
    for name in ("plain.yaml", "polar.yaml"):
        phonon = phonopy.load(name, symmetrize_fc=False)
        phonon.run_mesh([20] * 3)
        phonon.run_thermal_properties(temperatures=[600])
        energies.append(phonon.thermal_properties.free_energy[0] * 1e3 / constants.Avogadro / constants.e / 2)
    bulk = pimdhma.analyze("out.h5", bulk=True)
    assert abs(energies[1] - energies[0]) > 2e-5 and "no-born" not in codes(bulk)
    assert bulk["born_correction"]["gibbs_energy"] == pytest.approx(energies[1] - energies[0], rel=0.01)


def test_born_files_are_spread_over_the_cell_or_refused():
    salt = ase.build.bulk("MgO", "rocksalt", 4.2, cubic=True)
    given, structure = loaded(salt, **write_born(2.02, -1.98))
    assert born_charges(given, structure).charges[:, 1, 1] == pytest.approx([2] * 4 + [-2] * 4)
    for charges, options, message in [
        ((2, -2, 1), {}, "charges of 3 atoms"),
        ((2, -1), {}, "add up to"),
        ((2, -2), {"dielectric": (3, 3, 6)}, "lack the symmetry"),
        ((2, -2), {"dielectric": 0}, "dielectric tensor"),
    ]:
        with pytest.raises(pimdhma.InputError, match=message):
            born_charges(*loaded(salt, **write_born(*charges, **options)))


@pytest.mark.parametrize(
    ("commands", "expected"),
    [
        (["set type 1 charge -2", "set type 2 charge 2.0"], 2),
        (["variable q equal 1.4", "group anions type 1", "set type * charge ${q}", "set group anions charge -$q"], 1.4),
        (["set type 1 charge -2", "set type 2 charge 2", "fix q all qeq/point 1 10 1e-6 99 coul/streitz"], None),
        (["set type 1 charge -2", "set atom 2 charge 2"], None),
    ],
)
def test_the_fixed_charges_of_lammps(commands, expected):
    commands = [*commands, "pair_style buck/coul/long 8", "kspace_style ewald 1e-6"]
    keys = deck(kind="lammps", commands=commands, types=["O", "Mg"])
    given, structure = loaded(ase.build.bulk("MgO", "rocksalt", 4.2), **keys)
    found = fixed_charges(given, structure)
    assert may_have_dipoles(given) and structure.names == ("Mg", "O")
    assert found is None if expected is None else found.charges[:, 0, 0].tolist() == [expected, -expected]
