"""kind = "lammps", against plain LAMMPS and ASE's wrapper."""

import os
import shutil
from pathlib import Path

import ase.build
import ase.io
import h5py
import numpy as np
import pytest
from ase.calculators.lammps import Prism
from support import BIN, assert_same_bits, cli, codes, deck, hmc, write

import pimdhma
from pimdhma.builders.system import build_system
from pimdhma.deck.lammps_commands import potential_folders
from pimdhma.driver.inputs import load
from pimdhma.forces.connect import connect
from pimdhma.forces.lammps_library import load_mpi_library
from pimdhma.parallel.stopping import Stop

POTENTIALS = potential_folders()[-1]
SW = ["pair_style sw", "pair_coeff * * Si.sw Si"]
STRAIN = np.array([[0.02, 0.015, -0.01], [0.015, -0.01, 0.03], [-0.01, 0.03, 0.005]])
KCAL = 0.0433641042


def keys_for(atoms, commands, **keys):
    if not isinstance(atoms, str):
        ase.io.write("cell.extxyz", atoms)
    name = atoms if isinstance(atoms, str) else "cell.extxyz"
    base = dict(kind="lammps", structure=name, commands=commands, cells=2, temperature="300 K", beads=3, steps=12)
    return deck(**base | dict(equilibration=2, sample_every=2, seed=1, use=["cvir"]) | keys)


def opened(keys):
    loaded = load(keys)
    structure = build_system(loaded).structure
    return structure, connect(loaded, structure, Stop(), 1)


def moves_for(structure, rows=1, size=0.05):
    moves = size * np.random.default_rng(1).normal(size=(rows, structure.atoms, 3))
    masses = structure.root_masses[::3, None] ** 2
    return moves - (masses * moves).sum(axis=1, keepdims=True) / masses.sum()


def ours(pool, structure, moves):
    """Energy, forces in the user's order, and virial."""
    energy, forces, virial = pool.evaluate(structure, moves.reshape(1, -1) * structure.root_masses)
    return energy[0], (forces[0] * structure.root_masses).reshape(-1, 3)[structure.user_order], virial[0]


def plain_lammps(script, energy_unit=1.0):
    """A fresh instance. The energy, forces by ID, and virial."""
    load_mpi_library()
    from lammps import lammps

    with lammps(cmdargs=["-screen", "none", "-log", "none", "-nocite"]) as lmp:
        lmp.commands_list([*script, "thermo_style custom pe vol pxx pyy pzz pxy pxz pyz", "run 0"])
        forces = np.array(lmp.gather_atoms("f", 1, 3)).reshape(-1, 3)
        pressure = [[lmp.get_thermo("p" + "".join(sorted(a + b))) for b in "xyz"] for a in "xyz"]
        virial = -np.array(pressure) * lmp.get_thermo("vol") / lmp.extract_global("nktv2p")
        return energy_unit * lmp.get_thermo("pe"), energy_unit * forces, energy_unit * virial


ROCK_SALT = ase.build.bulk("NaCl", "rocksalt", a=5.64)


def born(solver):
    pairs = ["1 1 0.2637 0.317 2.34 1.05 -0.5", "1 2 0.2110 0.317 2.755 6.99 -8.7", "2 2 0.1582 0.317 3.17 72.4 -145"]
    pairs = [f"pair_coeff {pair}" for pair in pairs]
    charges = ["set type 1 charge 1", "set type 2 charge -1"]
    return ["pair_style born/coul/long 7.5", *pairs, *charges, "pair_modify table 0", f"kspace_style {solver}"]


CRYSTALS = {
    "sw": (ase.build.bulk("Si"), SW, ["Si"], 1e-9),
    "eam": (ase.build.bulk("Cu"), ["pair_style eam/alloy", "pair_coeff * * Cu_mishin1.eam.alloy Cu"], ["Cu"], 1e-9),
    # The file has silicon first, and the commands have carbon.
    "tersoff": (
        ase.build.bulk("SiC", "wurtzite", a=3.08),
        ["pair_style tersoff", "pair_coeff * * SiC.tersoff C Si"],
        ["C", "Si"],
        1e-9,
    ),
    "meam": (ase.build.bulk("Si"), ["pair_style meam", "pair_coeff * * library.meam Si NULL Si"], ["Si"], 1e-9),
    "snap": (ase.build.bulk("Ta", a=3.316), ["include Ta06A.snap"], ["Ta"], 1e-9),
    "ewald": (ROCK_SALT, born("ewald 1e-8"), ["Na", "Cl"], 3e-4),
    "pppm": (ROCK_SALT, born("pppm 1e-7"), ["Na", "Cl"], 3e-4),
}


@pytest.mark.parametrize("name", CRYSTALS)
def test_equals_plain_lammps_in_a_turned_and_strained_cell_whatever_came_before(name, monkeypatch):
    unit, commands, types, tolerance = CRYSTALS[name]
    unit = unit.copy()
    unit.rotate(40, (1, 2, 3), rotate_cell=True)
    structure, connection = opened(keys_for(unit, commands, cells=[3, 2, 2]))
    strained, (moves, others) = structure.deformed(np.eye(3) + STRAIN), moves_for(structure, 2)
    with connection as pool:
        first = ours(pool, strained, moves)
        ours(pool, structure.deformed(np.eye(3) - STRAIN), 3 * others)
        ours(pool, strained, 5 * others)
        for before, after in zip(first, ours(pool, strained, moves), strict=True):
            np.testing.assert_array_equal(before, after)
    atoms = ase.Atoms(unit.repeat((3, 2, 2)), cell=strained.supercell)
    atoms.positions = (strained.sites + moves)[structure.user_order]
    prism = Prism(atoms.cell.array)
    ase.io.write("plain.data", atoms, "lammps-data", specorder=types, masses=True, atom_style="charge", prismobj=prism)
    data = Path("plain.data").absolute()
    monkeypatch.chdir(POTENTIALS)
    energy, forces, virial = plain_lammps(["units metal", "atom_style charge", f"read_data {data}", *commands])
    assert first[0] == pytest.approx(energy, abs=10 * tolerance)
    np.testing.assert_allclose(first[1], prism.vector_to_ase(forces), atol=tolerance)
    np.testing.assert_allclose(first[2], prism.tensor2_to_ase(virial), atol=30 * tolerance)


def test_a_coarse_mesh_stays_fixed_so_that_the_energy_is_smooth_in_strain():
    # With no pair within the cutoff of crossing it, only the solver could make the energy jump.
    commands = ["pair_style born/coul/long 4.4", *born("pppm 1e-3")[1:]]
    structure, connection = opened(keys_for(ROCK_SALT, commands, cells=3))
    with connection as pool:
        scales = np.linspace(0.96, 1.04, 33)
        energies = [ours(pool, structure.deformed(scale * np.eye(3)), 0 * structure.sites)[0] for scale in scales]
    assert abs(np.diff(energies, 6)).max() < 1e-6


def test_the_structures_own_charges_give_the_madelung_energy():
    atoms = ROCK_SALT.copy()
    atoms.set_initial_charges([1, -1])
    commands = ["pair_style coul/long 9", "pair_coeff * *", "kspace_style ewald 1e-8"]
    structure, connection = opened(keys_for(atoms, commands))
    with connection as pool:
        energy = ours(pool, structure, 0 * structure.sites)[0]
    assert energy / 8 == pytest.approx(-1.747565 * 14.399645 / 2.82, rel=1e-5)


@pytest.mark.parametrize(("cutoff", "tail"), [(6.3, "no"), (7.0, "yes"), (8.35, "no")])
def test_a_sharp_cutoff_on_a_shell_gets_a_warning_and_is_not_refused(cutoff, tail):
    commands = [f"pair_style lj/cut {cutoff}", "pair_coeff * * 0.0032 2.789", f"pair_modify tail {tail}"]
    with opened(keys_for(ase.build.bulk("Ne", a=4.45, cubic=True), commands))[1] as pool:
        assert [warning.partition(":")[0] for warning in pool.warnings] == ["energy-jumps"]


def test_a_data_file_that_names_no_element_goes_by_its_types():
    ase.io.write("cell.data", ase.build.bulk("Si", a=5.431), "lammps-data")
    structure, connection = opened(keys_for("cell.data", SW, mass="30 u"))
    with connection as pool:
        assert ours(pool, structure, 0 * structure.sites)[0] / 16 == pytest.approx(-4.3366, abs=1e-4)


def water_data():
    """Two molecules in a tilted cell, each across a face. IDs have gaps, and the rows are not in their order."""
    rows = ["2 1 2 0.4238 4.02 0.88 0.21", "1 1 1 -0.8476 0.10 0.10 0.20", "3 1 2 0.4238 0.17 3.74 0.27"]
    rows += ["11 2 1 -0.8476 2.40 2.30 3.80", "12 2 2 0.4238 3.18 2.35 0.33", "13 2 2 0.4238 1.62 2.24 0.31"]
    text = "water\n\n6 atoms\n4 bonds\n2 angles\n2 atom types\n1 bond types\n1 angle types\n\n"
    text += "0 4.5 xlo xhi\n0 4.4 ylo yhi\n0 4.1 zlo zhi\n0.6 0 0 xy xz yz\n\nMasses\n\n1 15.9994\n2 1.008\n\n"
    text += "Bond Coeffs # harmonic\n\n1 529.581 1.012\n\nAtoms # full\n\n" + "\n".join(rows)
    text += "\n\nBonds\n\n1 1 1 2\n2 1 1 3\n3 1 11 12\n4 1 11 13\n\nAngles\n\n1 1 2 1 3\n2 1 12 11 13\n"
    Path("ice.lammps-data").write_text(text)


@pytest.mark.parametrize(
    ("pair", "solver"), [("lj/cut/coul/long 6", "ewald 1e-8"), ("lj/cut/tip4p/long 1 2 1 1 0.15 6", "pppm/tip4p 1e-7")]
)
def test_flexible_water_in_real_units_is_repeated_with_its_bonds(pair, solver):
    water_data()
    styles = ["units real", "atom_style full", f"pair_style {pair}", "bond_style harmonic", "angle_style harmonic"]
    rest = [
        "pair_coeff * * 0 0",
        "pair_coeff 1 1 0.1554 3.1655",
        "angle_coeff 1 37.95 113.24",
        f"kspace_style {solver}",
    ]
    # The bond style comes after a coefficient, though the data file's own coefficients need it first.
    commands = [styles[0], styles[2], *rest[:2], *styles[3:], *rest[2:]]
    structure, connection = opened(keys_for("ice.lammps-data", commands, cells=[3, 2, 2]))
    moves = moves_for(structure, size=0.03)[0]
    with connection as pool:
        found = ours(pool, structure, moves)

    # The reference is a supercell of whole molecules, which knows nothing of our repeating.
    sites, cell = structure.sites[structure.user_order], structure.supercell
    oxygens, hydrogens = np.arange(0, 72, 3), np.delete(np.arange(72), np.s_[::3])
    distances = ase.geometry.get_distances(sites[oxygens], sites[hydrogens], cell, True)[1]
    order = np.column_stack([oxygens, hydrogens[np.argsort(distances)[:, :2]]]).ravel()
    assert sorted(order) == list(range(72)) and (order != np.arange(72)).any()
    box = f"0 {cell[0, 0]} 0 {cell[1, 1]} 0 {cell[2, 2]} {cell[1, 0]} 0 0"
    room = "bond/types 1 angle/types 1 extra/bond/per/atom 2 extra/angle/per/atom 1 extra/special/per/atom 2"
    script = [*styles, "atom_modify map array", f"region box prism {box}", f"create_box 2 box {room}", "mass * 1"]
    for index, position in enumerate((sites + moves[structure.user_order])[order]):
        script.append(f"create_atoms {1 + bool(index % 3)} single {' '.join(map(str, position))} remap yes")
    script += ["set type 1 charge -0.8476", "set type 2 charge 0.4238", "bond_coeff 1 529.581 1.012", *rest]
    for o in oxygens + 1:
        script += [f"create_bonds single/bond 1 {o} {o + step}" for step in (1, 2)]
        script.append(f"create_bonds single/angle 1 {o + 1} {o} {o + 2}")
    energy, forces, virial = plain_lammps(script, KCAL)
    assert found[0] == pytest.approx(energy, abs=1e-5)
    np.testing.assert_allclose(found[1][order], forces, atol=1e-5)
    np.testing.assert_allclose(found[2], virial, atol=1e-4)


def test_an_endless_chain_keeps_its_torsions_when_repeated():
    """A helix of six atoms in each cell, so that bonds, angles and torsions all run through a face."""
    turns = np.arange(6)
    sites = np.column_stack([0.8 * np.cos(turns * np.pi / 1.5), 0.8 * np.sin(turns * np.pi / 1.5), turns + 0.2])
    text = "chain\n\n6 atoms\n6 bonds\n6 angles\n6 dihedrals\n1 atom types\n1 bond types\n1 angle types\n"
    text += "1 dihedral types\n\n-2 2.4 xlo xhi\n-2 2.4 ylo yhi\n0 6 zlo zhi\n\nMasses\n\n1 12.011\n\nAtoms # full\n\n"
    text += "".join(f"{n + 1} 1 1 0 {x} {y} {z}\n" for n, (x, y, z) in enumerate(sites))
    for size, name in enumerate(["Bonds", "Angles", "Dihedrals"], 2):
        rows = [f"{n + 1} 1 " + " ".join(str((n + k) % 6 + 1) for k in range(size)) for n in turns]
        text += f"\n{name}\n\n" + "\n".join(rows) + "\n"
    Path("chain.lammps-data").write_text(text)
    commands = [
        "pair_style lj/smooth/linear 6",
        "pair_coeff * * 0.003 3.3",
        "bond_style harmonic",
        "bond_coeff 1 9 1.6",
    ]
    commands += ["angle_style harmonic", "angle_coeff 1 2 100", "dihedral_style harmonic", "dihedral_coeff 1 0.1 1 3"]
    structure, connection = opened(keys_for("chain.lammps-data", commands, cells=[2, 1, 3]))
    with connection as pool:
        found = ours(pool, structure, 0 * structure.sites)
    energy, _, virial = plain_lammps(["units metal", "atom_style full", "read_data chain.lammps-data", *commands])
    assert found[0] == pytest.approx(6 * energy)
    np.testing.assert_allclose(found[2], 6 * virial, atol=1e-8)


def test_workers_ranks_resuming_and_the_archive_give_the_same_samples_and_leave_nothing(monkeypatch):
    for folder in ("pots", "decks", "scratch", "elsewhere"):
        os.mkdir(folder)
    monkeypatch.setenv("TMPDIR", os.path.abspath("scratch"))
    shutil.copy(POTENTIALS / "Si.sw", "pots/my Si.sw")
    keys = keys_for(ase.build.bulk("Si"), 'pair_style sw # three-body\npair_coeff * * &\n "../pots/my Si.sw" Si')
    name = write(keys | deck(structure="../cell.extxyz"), "decks/deck.toml")
    pimdhma.run(name, "whole.h5")
    pimdhma.run(name, "elsewhere/split.h5", overrides=deck(steps=4, workers=2))
    cli("run", name, "--mpi", "-o", "ranks.h5", prefix=[str(BIN / "mpiexec"), "-n", "2"])
    assert_same_bits("whole.h5", "ranks.h5")

    Path("pots/my Si.sw").write_text(Path("pots/my Si.sw").read_text().replace("2.1683", "2.2"))
    with pytest.raises(pimdhma.InputError, match="different run(.|\n)*model.commands"):
        pimdhma.run(name, "elsewhere/split.h5")
    shutil.rmtree("pots")
    pimdhma.run("elsewhere/split.h5", "elsewhere/split.h5", overrides=deck(steps=12))
    assert_same_bits("whole.h5", "elsewhere/split.h5")
    assert os.listdir("decks") == ["deck.toml"] and not os.listdir("scratch")


def test_a_run_equals_one_through_ases_wrapper():
    keys = keys_for(ase.build.bulk("Si"), SW)
    wrapped = {name: value for name, value in keys.items() if name != "model.commands"}
    wrapped |= deck(kind="ase", calculator="ase.calculators.lammpslib:LAMMPSlib")
    found, expected = pimdhma.run(keys, "a.h5"), pimdhma.run(wrapped | {"model.calculator_options.lmpcmds": SW}, "b.h5")
    for quantity in ("energy", "heat_capacity", "pressure"):
        mean = expected["estimators"]["cvir"][quantity]["mean"]
        assert found["estimators"]["cvir"][quantity]["mean"] == pytest.approx(mean, rel=1e-6)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (dict(commands=["pair_style swz"]), "refused \"pair_style swz\": Unrecognized pair style 'swz'"),
        (dict(commands=["pair_style sw", "pair_coeff * * Sj.sw Si"]), "Sj.sw.*beside the deck"),
        (dict(commands=["pair_style lj/cut 5"]), "cannot set up the crystal.*pair coeffs"),
        (dict(commands=["pair_style tersoff", "pair_coeff * * SiC.tersoff C"]), "lists C, but the crystal has Si"),
        (dict(commands=["pair_style tersoff", "pair_coeff * * SiC.tersoff C Si"], types=["Si", "C"]), "type 1 for C"),
        (dict(commands=["pair_style tersoff", "pair_coeff * * SiCGe.tersoff C Si(D)"], types=["Si", "C"]), "1 for C"),
        (dict(commands=["pair_style lj/cut 1", "pair_coeff * * 1 1"]), "16 of 16 atoms feel no force"),
        (dict(commands=["units lj", *SW]), "metal or real"),
        (dict(commands=[*SW, "fix 1 all nve"]), 'remove "fix 1 all nve"'),
        (dict(commands=[*SW, "replicate 2 2 2"]), 'remove "replicate'),
        (dict(commands=["include absent.mod"]), "names no file"),
        (dict(commands=SW, files=["absent"]), "model.files"),
        (dict(commands=None), "model.commands is missing"),
    ],
)
def test_bad_commands_give_one_clear_message(keys, words):
    with pytest.raises(pimdhma.InputError, match=words) as caught:
        pimdhma.run(keys_for(ase.build.bulk("Si"), **keys), "a.h5")
    assert "\n" not in str(caught.value) and ".cpp" not in str(caught.value) and os.listdir() == ["cell.extxyz"]


def test_types_are_never_guessed_from_the_order_of_the_atoms():
    alloy = deck(
        kind="lammps", species=["Cu", "Ni", "Ni", "Ni"], lattice_constant="3.55 Å", cells=2, temperature="300 K"
    )
    alloy |= deck(commands=["pair_style eam", "pair_coeff 1 1 Ni_u3.eam", "pair_coeff 2 2 Cu_u3.eam"], beads=1, steps=1)
    with pytest.raises(pimdhma.InputError, match="model.types is missing"):
        pimdhma.check(alloy)
    pimdhma.run(alloy | deck(types=["Ni", "Cu"]), "a.h5")
    with h5py.File("a.h5") as file:  # The pure metals have -4.45 and -3.54 eV.
        assert file["statics/energy"][()] / 32 == pytest.approx(-(3 * 4.45 + 3.54) / 4, abs=0.04)


def at_zero_pressure(atoms, commands, **keys):
    return hmc(keys_for(atoms, commands), use=None, sample_every=None, equilibration=None, pressure="0 GPa", **keys)


def test_a_rough_quasi_harmonic_column_draws_a_warning():
    """LAMMPS interpolates its Coulomb sum in a table, unless told not to."""
    smooth, cell = born("ewald 1e-6"), ase.build.bulk("NaCl", "rocksalt", a=5.64, cubic=True)
    tabulated = [command for command in smooth if "table" not in command]
    good, rough = (
        pimdhma.run(at_zero_pressure(cell, commands, steps=8), f"{name}.h5")
        for name, commands in (("good", smooth), ("rough", tabulated))
    )
    assert abs(rough["harmonic"]["bulk_modulus"] / good["harmonic"]["bulk_modulus"] - 1) > 0.01
    assert "rough-harmonic" in codes(rough) - codes(good)
