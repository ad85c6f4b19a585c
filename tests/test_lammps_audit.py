"""LAMMPS runs the crystal that the deck describes, or the commands are refused by name."""

import contextlib
import os
import shutil
import tempfile
from pathlib import Path

import ase.build
import ase.io
import numpy as np
import pytest
from support import deck
from test_lammps import KCAL, POTENTIALS, SW, keys_for, plain_lammps, water_data

import pimdhma
from pimdhma.builders.system import build_system
from pimdhma.driver.inputs import load
from pimdhma.forces import verify
from pimdhma.forces.hosting import InlineSource
from pimdhma.forces.lammps_engine import LammpsEngine
from pimdhma.forces.lammps_input import lammps_input
from pimdhma.forces.pool import ForcePool
from pimdhma.parallel.stopping import Stop

SILICON, MAGNESIA = ase.build.bulk("Si"), ase.build.bulk("MgO", "rocksalt", a=4.2)
ZINC_OXIDE, CARBIDE = ase.build.bulk("ZnO", "wurtzite", a=3.29), ase.build.bulk("SiC", "zincblende", a=4.36)
HMC = dict(method="phonon-hmc", beads=None, use=None, sample_every=None, equilibration=None)
REAXFF = ["pair_style reaxff NULL", "pair_coeff * * ffield.reax.ZnOH Zn O"]
ILP = ["pair_style hybrid/overlay tersoff ilp/graphene/hbn 16", "pair_coeff * * tersoff BNC.tersoff C"]
ILP += ["pair_coeff * * ilp/graphene/hbn BNCH.ILP C"]


def buckingham(mg=1, o=2, charges=(2, -2)):
    pairs = ["* * 0 1 0", f"{mg} {o} 821.6 0.3242 0", f"{o} {o} 22764 0.149 27.88"]
    commands = ["pair_style hybrid/overlay buck 7 coul/dsf 0.25 7", "pair_coeff * * coul/dsf"]
    commands += ["pair_coeff {} {} buck {}".format(*pair.split(" ", 2)) for pair in pairs]
    return commands + [f"set type {kind} charge {charge}" for kind, charge in zip((mg, o), charges, strict=False)]


@contextlib.contextmanager
def started(atoms, commands, **keys):
    """In this process, which is quicker than a worker."""
    loaded = load(keys_for(atoms, commands, **keys))
    structure = build_system(loaded).structure
    given = lammps_input(loaded, structure)
    with contextlib.chdir(tempfile.mkdtemp(dir=".")), contextlib.closing(LammpsEngine(given)) as engine:
        yield loaded, structure, engine


def rattled(structure, seed=0, size=0.04):
    sites = structure.sites[structure.user_order]
    return (sites + np.random.default_rng(seed).normal(0, size, sites.shape))[None]


def outcome(atoms, commands, size=0.04, **keys):
    """The energy for each atom, the forces, the stress, and the notes."""
    with started(atoms, commands, **keys) as (_, structure, engine):
        energy, forces, virial = engine.calculate(structure.supercell, rattled(structure, size=size))
        return energy[0] / structure.atoms, forces[0], virial[0] / structure.volume, "\n".join(engine.notes)


def assert_same(first, second, tolerance=1e-10):
    for one, other in zip(first[:3], second[:3], strict=True):
        np.testing.assert_allclose(one, other, atol=tolerance, rtol=0)


def test_labels_number_the_types():
    labelled = outcome(MAGNESIA, ["labelmap atom 1 O 2 Mg", *buckingham("Mg", "O")])
    assert_same(labelled, outcome(MAGNESIA, buckingham()))
    assert "1 = O (charge -2), 2 = Mg (charge +2)" in labelled[3]
    assert_same(labelled, outcome(MAGNESIA, ["labelmap atom 1 A 2 B", *buckingham("A", "B")]))  # B is not boron.


def test_an_element_list_without_a_file_numbers_the_types():
    phosphide = ase.build.bulk("PIn", "zincblende", a=5.87)
    found = outcome(phosphide, ["include InP_JCPA2020.mliap"], cells=1)
    assert_same(found, outcome(phosphide, ["include InP_JCPA2020.snap"], cells=1, types=["In", "P"]), 1e-8)


@pytest.mark.parametrize(
    ("atoms", "commands", "keys", "words"),
    [
        (MAGNESIA, ["labelmap atom 1 O 2 Mg", *buckingham()], dict(types=["Mg", "O"]), "labelmap takes type 1 for O"),
        (MAGNESIA, ["group O type 1", *buckingham()], {}, "group takes type 1 for O, but it is Mg.*model.types"),
        (MAGNESIA, ["mass 1 16.0", *buckingham()], {}, "mass takes type 1 for O, but it is Mg.*model.types"),
        (MAGNESIA, ["pair_style zbl 3 4", "pair_coeff * * 12 12", "pair_coeff 1 1 8 8"], {}, "zbl takes type 1 for O"),
        (MAGNESIA, buckingham(charges=(-2, 2)), {}, "O has a positive charge.*model.types"),
        (MAGNESIA, buckingham(charges=[2]), {}, r"\(Mg \+2, O \+0\) add up to \+2"),
        (MAGNESIA, buckingham(charges=()), {}, "charges are missing"),
        (SILICON, ["pair_style coul/long 6", "pair_coeff * *", "kspace_style ewald 1e-4"], {}, "charges are missing"),
        (MAGNESIA, [*buckingham(), "set atom 1 charge 2.1"], {}, "different charges in different unit cells"),
        (MAGNESIA, [*buckingham(), "set type 1 type 2"], {}, "type 2 both Mg and O"),
        (SILICON, [*buckingham(charges=()), "set atom 2 type 2"], HMC | dict(cells=1, types=["Si", "Ge"]), "symmetry"),
        (CARBIDE, ["variable a string C", "pair_style tersoff", 'if 1 then "pair_coeff * * SiC.tersoff $a Si"'],
         dict(files=["SiC.tersoff"]), "pair_coeff takes type 1 for C, but it is Si"),
        (MAGNESIA, ["pair_style list pairs 4", "pair_coeff * *"], {}, "do not show which element.*model.types"),
        (MAGNESIA, ["variable f string Cu_u3.eam", "pair_style eam", "pair_coeff * * $f"], {}, "type 1 for Cu"),
        (ase.build.bulk("CuNi", "cesiumchloride", a=2.85), ["pair_style eam", "pair_coeff 1 1 Ni_u3.eam",
         "pair_coeff 2 2 Cu_u3.eam"], dict(types=["Cu", "Ni"]), "file takes type 1 for Ni, but it is Cu"),
        (SILICON, ["mass 1 29.974", *SW], {}, 'set model.masses.Si = "29.974 u"'),
        (SILICON, [*SW, 'if 1 then "mass * $(2*15)"'], {}, 'set model.masses.Si = "30 u"'),
        (SILICON, [*SW, "fix m all property/atom rmass", "set type 1 mass 30"], {}, "model.masses.Si"),
        (SILICON, ["mass 1 30", *SW], HMC | dict(classical=True, free_energy=True), "model.masses.Si"),
        (SILICON, [*SW, "set atom 1 x 0.1"], {}, "move atoms"),
        (SILICON, [*SW, 'if 1 then "replicate 2 1 1"'], {}, '"replicate" does more'),
        (SILICON, [*SW, 'if 1 then "replicate 2 1 1"'], dict(verify=False), "leave 32 atoms of 16"),
        (SILICON, [*SW, 'if 1 then "reset_atoms id sort yes"'], dict(verify=False), "reorder the atoms"),
        (SILICON, [*SW, "label again", "jump SELF again"], {}, '"jump" does nothing'),
        (SILICON, [*SW, 'if 1 then "log none"'], {}, 'remove "log"'),
        (SILICON, [*SW, "run_style respa 2 2"], {}, "remove run_style"),
        (SILICON, [*SW, "fix 1 all spring/self 1"], {}, "fix spring/self may"),
        (SILICON, [*SW, "variable s string setforce", "fix 1 all $s 0 NULL NULL"], {}, "fix setforce may"),
        (SILICON, ["variable s equal 1+v_t", "variable t equal step/1e9", "pair_style hybrid/scaled v_s sw",
         "pair_coeff * * sw Si.sw Si"], {}, "variable t changes"),
        (SILICON, ["pair_style hybrid/overlay lebedeva/z 6", "pair_coeff * * none"], {}, "needs layers normal to z"),
        (SILICON, [*SW, "atom_style full", "bond_style quartic"], {}, "quartic breaks bonds"),
        (SILICON, ["pair_style dpd 300 3 1", "pair_coeff * * 1 1"], {}, "dpd has frictional"),
        (ase.build.bulk("Al"), ["pair_style agni", "pair_coeff * * Al_prb.agni Al"], {}, "agni gives forces but no"),
        (ZINC_OXIDE, [*REAXFF, "fix q all qeq/reaxff 10 0 10 1e-8 reaxff"], {}, 'write "qeq/reaxff 1"'),
    ],
)  # fmt: skip
def test_what_contradicts_the_crystal_or_cannot_be_shown_safe_is_refused(atoms, commands, keys, words):
    Path("pairs").write_text("1 2 harmonic 1 2.1\n")
    with pytest.raises(pimdhma.InputError, match=words):
        outcome(atoms, commands, **keys)


@pytest.mark.parametrize(
    ("more", "keys", "note"),
    [
        (["mass 1 28.0855"], {}, ""),
        (["mass 1 28.06"], {}, "28.06 u, but the run takes 28.085 u; model.masses.Si"),
        (["mass * 1.0"], {}, "model.masses.Si would change it"),
        (["mass 1 30"], dict(classical=True), "model.masses.Si would change it"),
        (["mass 1 30"], {"model.masses.Si": "30 u"}, ""),
        (["mass 1 28.0855"], dict(mass="30 u"), "as the deck says"),
        (["timestep 0.002", "log mine.log", "fix 1 all box/relax iso 0"], {}, "nothing: timestep, log, fix box/relax."),
        (["atom_modify sort 1 1.0", "timer timeout 0 every 1", "neigh_modify every 9 delay 0"], {}, "nothing: timer."),
        (["atom_modify first g", "group g id 5"], {}, ""),
        (['print "run 5"', 'if 0 then "run 5"', "fix 1 all setforce 0 0 0", "unfix 1", "shell cd .."], {}, ""),
        (["fix 1 all addforce 0 0 0"], dict(verify=False), "doubtful-commands: fix addforce"),
    ],
)
def test_commands_that_cannot_change_the_results_pass_and_are_noted(more, keys, note):
    found = outcome(SILICON, [*SW, *more], **keys)
    assert_same(found, outcome(SILICON, SW))
    assert note in found[3] and found[3].count("\n") == bool(note)


def test_a_style_takes_the_value_that_its_variable_has_there():
    coefficients = ["pair_coeff * * 0.01 2.1"]
    commands = ["variable c equal 3", "mass 1 28.085", "variable c equal 6", "pair_style lj/cut $c", *coefficients]
    assert_same(outcome(SILICON, commands), outcome(SILICON, ["pair_style lj/cut 6", *coefficients]))


def unmarked(name):
    Path("unmarked").write_text((POTENTIALS / name).read_text().replace("UNITS:", ""))
    return "unmarked"


def test_a_potential_is_run_in_the_units_that_it_is_written_in():
    commands = [
        REAXFF[0],
        f"pair_coeff * * {unmarked('ffield.reax.ZnOH')} Zn O",
        "fix q all qeq/reaxff 1 0 10 1e-8 reaxff",
    ]
    assert outcome(ZINC_OXIDE, commands, size=0, cells=1)[0] == pytest.approx(-3.86, abs=0.02)
    with pytest.raises(pimdhma.InputError, match='reaxff gives kcal/mol.*"units real"'):
        outcome(ZINC_OXIDE, ["units metal", *commands], cells=1)
    with pytest.raises(pimdhma.InputError, match="units are real, but the files of pair_style eam are published in eV"):
        outcome(ase.build.bulk("Cu"), ["units real", "pair_style eam", f"pair_coeff * * {unmarked('Cu_u3.eam')}"])
    assert "assumed-units" in outcome(SILICON, ["pair_style lj/class2 6", "pair_coeff * * 0.1 2.3"])[3]


def test_charges_are_those_of_the_present_positions_and_have_converged():
    silica = ase.build.bulk("Si", a=7.3)
    silica += ase.Atoms("O4", np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) * 7.3 / 8)
    commands = ["pair_style comb", "pair_coeff * * ffield.comb Si O", "fix q all qeq/comb 1 1e-6"]
    with started(silica, commands, cells=1) as (_, structure, engine):
        first, second = (engine.calculate(structure.supercell, rattled(structure))[1] for _ in range(2))
    np.testing.assert_allclose(first, second, atol=1e-3)
    with pytest.raises(pimdhma.RunError, match="charges did not converge.*more iterations"):
        outcome(ZINC_OXIDE, [*REAXFF, "fix q all qeq/reaxff 1 0 10 1e-12 reaxff maxiter 2"], cells=[2, 1, 1])


def graphite(ids, bonded=False):
    """A data file with a layer for each molecule ID. With `bonded`, each layer is 2 × 2 cells, joined by bonds."""
    wide = 1 + bonded
    sheet = ase.build.graphene(a=2.46, size=(wide, wide, 1))
    atoms = ase.Atoms(cell=[*sheet.cell[:2], [0, 0, 3.35 * len(ids)]], pbc=True)
    for n in range(len(ids)):
        atoms += ase.Atoms(sheet.symbols, sheet.positions + [0, n % 2 * 2.46 / 3**0.5, 3.35 * n + 1])
    atoms.set_array("mol-id", np.repeat(ids, len(sheet)))
    ase.io.write("graphite.data", atoms, "lammps-data", masses=True, atom_style="full")
    if bonded:
        pairs = np.argwhere(np.triu(atoms.get_all_distances(mic=True) < 1.6, 1)) + 1
        text = Path("graphite.data").read_text().replace(" atoms\n", f" atoms\n{len(pairs)} bonds\n1 bond types\n", 1)
        rows = "".join(f"{n} 1 {first} {second}\n" for n, (first, second) in enumerate(pairs, 1))
        Path("graphite.data").write_text(f"{text}\nBonds\n\n{rows}")
    return "graphite.data"


def test_every_repeated_layer_has_its_own_molecule_id():
    whole = outcome(graphite([1, 2, 3, 4, 5, 6]), ILP, size=0, cells=[2, 2, 1])
    repeated = outcome(graphite([1, 2]), ILP, size=0, cells=[2, 2, 3])
    bonds = ["bond_style zero", "bond_coeff *", "special_bonds lj/coul 1 1 1"]
    bonded = outcome(graphite([1, 2], bonded=True), [*ILP, *bonds], size=0, cells=[2, 1, 3])
    for found in (repeated, bonded):
        assert found[0] == pytest.approx(whole[0], abs=1e-9)
        np.testing.assert_allclose(found[2], whole[2], atol=1e-9)
    for ids, cells, mend in (([1, 2], 1, "6.7 Å apart.*raise model.cells"), ([1, 1], 3, "3.35 Å apart.*number the")):
        with pytest.raises(pimdhma.InputError, match=mend):
            outcome(graphite(ids), ILP, cells=[2, 2, cells])


def butane(edge):
    """The four carbons, with every cross term of a class 2 force field."""
    sections = {
        "Masses": ["12.011"],
        "Pair Coeffs": ["0.05 3.9"],
        "Bond Coeffs": ["1.53 299 -501 679"],
        "Angle Coeffs": ["112 39 -7 -9"],
        "BondBond Coeffs": ["3 1.53 1.53"],
        "BondAngle Coeffs": ["8 8 1.53 1.53"],
        "Dihedral Coeffs": ["0.1 0 0.05 0 -0.14 0"],
        "MiddleBondTorsion Coeffs": ["-17 -7 0 1.53"],
        "EndBondTorsion Coeffs": ["-0.07 0 0 -0.07 0 0 1.53 1.53"],
        "AngleTorsion Coeffs": ["0.4 -0.3 0.1 0.4 -0.3 0.1 112 112"],
        "AngleAngleTorsion Coeffs": ["-22 112 112"],
        "BondBond13 Coeffs": ["40 1.4 1.4"],
        "Atoms # full": ["1 1 0 1 1 1", "1 1 0 2.3 1.8 1", "1 1 0 3.6 1 1.2", "1 1 0 4.9 1.8 1.6"],
        "Bonds": ["1 1 2", "1 2 3", "1 3 4"],
        "Angles": ["1 1 2 3", "1 2 3 4"],
        "Dihedrals": ["1 1 2 3 4"],
    }
    text = "butane\n\n4 atoms\n3 bonds\n2 angles\n1 dihedrals\n"
    text += "".join(f"1 {kind} types\n" for kind in ("atom", "bond", "angle", "dihedral"))
    text += f"\n0 {edge} xlo xhi\n0 5 ylo yhi\n0 5 zlo zhi\n"
    for name, rows in sections.items():
        text += f"\n{name}\n\n" + "".join(f"{n} {row}\n" for n, row in enumerate(rows, 1))
    Path("butane.data").write_text(text)
    return "butane.data"


def test_a_class_2_data_file_equals_plain_lammps_if_its_torsions_fit_the_supercell():
    styles = [
        "units real",
        "pair_style lj/class2 7",
        *(f"{kind}_style class2" for kind in ("bond", "angle", "dihedral")),
    ]
    energy = outcome(butane(9), styles, size=0)[0]
    assert 4 * energy == pytest.approx(plain_lammps(["atom_style full", *styles, "read_data butane.data"], KCAL)[0])
    with pytest.raises(pimdhma.InputError, match="model.cells: the bonded atoms 1, 2, 3, 4"):
        outcome(butane(7), styles, cells=[1, 2, 2])


def test_molecules_without_charges_draw_a_warning():
    water_data()
    data = Path("ice.lammps-data")
    data.write_text(data.read_text().replace("-0.8476", "0").replace("0.4238", "0"))
    commands = ["units real", "pair_style lj/cut/coul/cut 6", "pair_coeff * * 0.1 1", "bond_style harmonic"]
    assert "no-charges: the charges are missing" in outcome(data.name, commands)[3]


@pytest.mark.parametrize("apart", [0, 0.05])
def test_a_core_shell_model_is_named(apart):
    atoms = MAGNESIA + ase.Atoms("He", MAGNESIA.positions[1:] + apart)
    ase.io.write("shells.data", atoms, "lammps-data", masses=True)
    with pytest.raises(pimdhma.InputError, match="particles 2 and 3.*Core-shell"):
        outcome("shells.data", buckingham())


@pytest.mark.parametrize("name", ["Cü.eam", "медь", "势/铜 1.eam"])
def test_a_potential_file_may_have_a_name_in_any_script(name):
    os.mkdir("势")
    shutil.copy(POTENTIALS / "Cu_u3.eam", name)
    commands = ["pair_style eam", f'pair_coeff * * "{name}"']
    assert outcome(ase.build.bulk("Cu", a=3.615), commands, size=0)[0] == pytest.approx(-3.54, abs=1e-6)


def warnings_of(atoms, commands, **keys):
    with started(atoms, commands, **keys) as (loaded, structure, engine):
        pool = ForcePool([InlineSource(engine, 1)], Stop(), None)
        verify.verify(loaded, structure, pool)
    return "\n".join(pool.warnings)


def test_a_sharp_cutoff_is_named_with_the_command_that_mends_it():
    salt = ase.build.bulk("NaCl", "rocksalt", a=5.64, cubic=True)[[0, 2, 4, 6, 1, 3, 5, 7]]
    pairs = ["1 1 0.2637 0.317 2.34 1.05 0.5", "1 2 0.211 0.317 2.755 6.99 8.68", "2 2 0.1582 0.317 3.17 72.4 145.4"]
    commands = ["pair_style born/coul/long 9", *(f"pair_coeff {pair}" for pair in pairs), "kspace_style pppm 1e-6"]
    commands += ["set type 1 charge 1", "set type 2 charge -1"]
    found = warnings_of(salt, commands, **HMC, pressure="0 GPa")
    assert (
        found.startswith("energy-jumps: under strain")
        and "`pair_modify shift yes` after" in found
        and "\n" not in found
    )
    assert not warnings_of(salt, [*commands, "pair_modify shift yes"], **HMC, pressure="0 GPa")
    neon = ase.build.bulk("Ne", a=4.45, cubic=True), ["pair_style lj/cut 7", "pair_coeff * * 0.0032 2.789"]
    assert "in place of `tail yes`" in warnings_of(neon[0], [*neon[1], "pair_modify tail yes"])
    cut = ["pair_style lj/cut/coul/cut 6.3", "pair_coeff * * 0.01 2.6", *commands[-2:], "pair_modify shift yes"]
    found = warnings_of(salt, cut)
    assert "coul/dsf" in found and "shift yes" not in found


def test_a_subclass_of_ases_wrapper_finds_the_packaged_potentials(monkeypatch):
    monkeypatch.delenv("LAMMPS_POTENTIALS", raising=False)
    Path("mine.py").write_text("from ase.calculators.lammpslib import LAMMPSlib\nclass Silicon(LAMMPSlib): pass\n")
    keys = keys_for(SILICON, None, kind="ase", calculator="mine:Silicon", steps=2)
    result = pimdhma.run(keys | deck(**{"model.calculator_options.lmpcmds": SW}), "a.h5")
    assert result["estimators"]["cvir"]["energy"]["mean"] == pytest.approx(-4.25, abs=0.1)


def test_a_cutoff_that_only_thermal_motion_reaches_is_named_too():
    argon = ase.build.bulk("Ar", a=5.27, cubic=True), ["pair_style lj/cut 5.55", "pair_coeff * * 0.0103 3.4"]
    assert warnings_of(*argon, temperature="60 K", classical=True).startswith("energy-jumps: at this temperature")
    assert not warnings_of(*argon, temperature="1 K", classical=True)


def test_a_data_file_keeps_its_style_its_charges_and_its_units():
    box = "".join(f"0 4.1 {axis}lo {axis}hi\n" for axis in "xyz")
    Path("salt.data").write_text(
        f"units = real\n\n2 atoms\n2 atom types\n{box}\nMasses\n\n1 35.45\n2 132.905\n\n"
        "Pair Coeffs # lj/cut\n\n1 0.1 4.0\n2 0.1 3.6\n\nAtoms # charge\n\n1 1 -1 0 0 0\n2 2 1 2.05 2.05 2.05\n"
    )
    keys = deck(kind="lammps", structure="salt.data", cells=2, temperature="50 K", classical=True, steps=8, seed=1)
    sound = ["pair_style lj/cut/coul/dsf 0.3 6", "pair_modify shift yes"]
    for commands, words in (
        (["pair_style lj/class2 6"], "coefficients for pair_style lj/cut"),
        ([*sound, "set type 1 charge 1", "set type 2 charge -1"], "reverse the sign"),
    ):
        with pytest.raises(pimdhma.InputError, match=words):
            pimdhma.check(keys | deck(commands=commands))
    pimdhma.run(keys | deck(commands=sound, method="phonon-hmc", allow_unstable=True), "a.h5")
    pimdhma.export("a.h5", structure="mean.data")
    assert "units = real" in Path("mean.data").read_text()
