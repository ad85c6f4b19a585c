"""Structure files give the right elements, masses and cell, or are refused with the cause."""

import gzip
from pathlib import Path

import ase.build
import ase.io
import h5py
import numpy as np
import pytest
from structure_texts import EMT, FCC, NEON, assert_fcc, deck_of, read, refused, rows
from support import cli, crystal, deck, write

import pimdhma
from pimdhma.formats.lammps_data import is_lammps_data

BOHR = 0.529177211
XYZ = "{label} {x} {y} {z}"
LATTICE = '"4.4 0 0 0 4.4 0 0 0 4.4"'
PDB = "ATOM  {n:5} {label:>4}   1     1    {x:8.3f}{y:8.3f}{z:8.3f}  0.00  0.00             0"
ESPRESSO_OUTPUT = (
    """ Program PWSCF
     lattice parameter (alat)  =      10.0000  a.u.
     number of atoms/cell      =            4
     number of atomic types    =            1
     celldm(1)=  10.000000  celldm(2)=   0.000000
     crystal axes: (cart. coord. in units of alat)
        a(1) = ( 1.0 0.0 0.0 )
        a(2) = ( 0.0 1.0 0.0 )
        a(3) = ( 0.0 0.0 1.0 )
     atomic species   valence    mass     pseudopotential
        Ne1            8.00    22.00000     Ne( 1.00)
     site n.     atom                  positions (alat units)
"""
    + rows("   {n}   Ne1  tau(   {n}) = (   {x}   {y}   {z}  )", 1)
    + "!    total energy = -1.0 Ry\n"
)


def poscar(title="a crystal", species="Ne\n", counts="4"):
    return f"{title}\n4.4\n1 0 0\n0 1 0\n0 0 1\n{species}{counts}\nDirect\n" + rows("{x} {y} {z}", 1)


def lammps(masses="1 20.1797", atom="{n} {label} {x} {y} {z}", types="1111", style="", more="", title="a crystal"):
    box = "".join(f"0 4.4 {axis}lo {axis}hi\n" for axis in "xyz")
    head = f"{title}\n\n4 atoms\n{len(set(types))} atom types\n{box}\n" + (f"Masses\n\n{masses}\n\n" if masses else "")
    return f"{head}Atoms {style}\n\n" + "".join(reversed(rows(atom, labels=types).splitlines(True))) + more


def espresso(species="Ne 21.991 Ne.upf", labels=("Ne",) * 4, system="ibrav=1, A=4.4", nat=4):
    head = f" &control\n /\n &system\n  {system}, nat={nat}, ntyp={len(set(labels))}\n /\nATOMIC_SPECIES\n{species}\n"
    return head + "ATOMIC_POSITIONS crystal\n" + rows(XYZ, 1, labels) + "K_POINTS automatic\n2 2 2 0 0 0\n"


def pdb(labels=("Ne",) * 4, title="", edge=4.4, group="P 1", atom=PDB):
    return (
        f"{title}CRYST1{edge:9.3f}{edge:9.3f}{edge:9.3f}  90.00  90.00  90.00 {group}\n{rows(atom, edge, labels)}END\n"
    )


def xyz(comment=f"Lattice={LATTICE}", atom=XYZ, **more):
    return f"4\n{comment}\n{rows(atom, **more)}"


def dump(columns="", values=""):
    head = "ITEM: TIMESTEP\n0\nITEM: NUMBER OF ATOMS\n4\nITEM: BOX BOUNDS pp pp pp\n" + "0 4.4\n" * 3
    return f"{head}ITEM: ATOMS id type x y z {columns}\n" + rows("{n} 1 {x} {y} {z} " + values)


def aims(label):
    return "lattice_vector 4.4 0 0\nlattice_vector 0 4.4 0\nlattice_vector 0 0 4.4\n" + rows(
        "atom {x} {y} {z} " + label
    )


def gromacs(label):
    return "t\n4\n" + rows("    1SOL  {label:>5}{n:5}{x:8.3f}{y:8.3f}{z:8.3f}", 0.44, [label] * 4) + "0.44 0.44 0.44\n"


def cp2k(kind):
    cell = "&CELL\nA 4.4 0 0\nB 0 4.4 0\nC 0 0 4.4\n&END CELL\n"
    atoms = rows(XYZ, labels=["Q"] * 4)
    return f"&SUBSYS\n{cell}&COORD\n{atoms}&END COORD\n&KIND Q\n{kind}\n&END KIND\n&END SUBSYS\n"


def abinit(more):
    return (
        "acell 4.4 4.4 4.4 Angstrom\nrprim 1 0 0 0 1 0 0 0 1\n"
        f"natom 4\nntypat 1\ntypat 1 1 1 1\nznucl 10\n{more}\nxred\n" + rows("{x} {y} {z}", 1)
    )


def cases(*entries):
    return [pytest.param(*entry, id=f"{number}-{entry[0]}") for number, entry in enumerate(entries)]


@pytest.mark.parametrize(
    ("name", "text", "expected"),
    cases(
        ("infile.ucposcar", poscar(), {}),
        ("POSCAR", poscar("Ne", ""), {}),
        ("POSCAR", poscar(species="Ne_GW/1a2b\n") + "\n" + "0 0 0\n" * 4, {}),
        ("POSCAR", poscar(species="D T\n", counts="3 1"), dict(symbols="H4", masses=[2.014102] * 3 + [3.016049])),
        ("POSCAR.xyz", poscar().replace("4.4", "0.44D1"), {}),
        ("x.data", lammps(), {}),
        ("data.lmp", lammps("1 21.991 # Ne"), dict(masses=21.991)),
        ("x.data", lammps("1 2.014"), dict(symbols="H4", masses=2.014)),
        ("x.data", lammps("Ne 22", types=["Ne"] * 4, more="\nAtom Type Labels\n\n1 Ne\n"), dict(masses=22)),
        ("x.data", lammps("1 21.991"), dict(symbols="X4", masses=21.991)),
        ("x.data", lammps("1 14.027"), dict(symbols="X4", masses=14.027)),
        ("scf.in", espresso(), dict(masses=21.991)),
        ("scf.in", espresso("Ne 1.0d0 Ne.upf"), {}),
        ("scf.in", espresso("D 2.0141 H.upf", ["D"] * 4), dict(symbols="H4", masses=2.0141)),
        (
            "a.pwi",
            espresso(system="ibrav=0") + "cell_parameters angstrom\n4.4 0 0\n0 4.4 0\n0 0 4.4\n",
            dict(masses=21.991),
        ),
        (
            "model.xyz",
            xyz(f"lattice = {LATTICE} properties=species:s:1:pos:r:3:mass:r:1", XYZ + " 22"),
            dict(masses=22),
        ),
        ("a.xyz", xyz(f"Lattice={LATTICE} lattice=fcc CELL(abcABC): 1 1 1 90 90 90"), {}),
        ("a.xyz", xyz(labels=["D"] * 4), dict(symbols="H4", masses=2.014102)),
        ("a.xyz", xyz(f"Lattice={LATTICE} Properties=Z:I:1:pos:R:3", labels=[10] * 4), {}),
        ("init", xyz("# CELL(abcABC): 4.4 4.4 4.4 90 90 90 positions{angstrom} cell{angstrom}"), {}),
        (
            "a.xyz",
            xyz("# CELL(abcABC): 4.4 4.4 4.4 90 90 90 cell{angstrom} positions{atomic_unit}", edge=4.4 / BOHR),
            {},
        ),
        ("a.pdb", pdb(["H2"] * 4, "TITLE cell{angstrom}\n"), dict(symbols="H4", masses=2.016)),
        ("a.pdb", pdb(["H1", "H2"] * 2), dict(symbols="H4", masses=1.008)),
        ("a.pdb", pdb(title="TITLE cell{atomic_unit} positions{atomic_unit}\n", edge=8.4), dict(edge=8.4 * BOHR)),
        ("a.pdb", pdb(["NE"] * 4, group="F m -3 m"), {}),
        ("geometry.in", aims("T"), dict(symbols="H4", masses=3.016049)),
        ("a.dump", dump("element mass", "Ne 22"), dict(masses=22)),
        ("a.gro", gromacs("NE"), {}),
        ("xyz.in", "4 9 5 0 0 0\n1 1 1 4.4 4.4 4.4\n" + rows("0 {x} {y} {z} 22"), dict(symbols="X4", masses=22)),
        ("scf.out", ESPRESSO_OUTPUT, dict(masses=22, edge=10 * 0.52917720859)),
        ("a.restart", cp2k("ELEMENT Ne\nMASS 22"), dict(masses=22)),
        ("a.abi", abinit("amu 22"), dict(masses=22)),
    ),
)
def test_what_a_file_says_is_read(name, text, expected):
    assert_fcc(read(name, text), **expected)


@pytest.mark.parametrize(
    ("name", "text"),
    cases(
        ("POSCAR", poscar("FCC Al", "")),
        ("POSCAR", poscar("Fcc", "")),
        ("x.data", lammps("")),
        ("a.dump", dump()),
        ("a.xyz", xyz(labels="1111")),
        ("a.pdb", pdb(["NX"] * 4)),
        ("a.gro", gromacs("NX")),
        ("CONFIG", "t\n0 3 4\n4.4 0 0\n0 4.4 0\n0 0 4.4\n" + rows("NX {n}\n{x} {y} {z}")),
    ),
)
def test_an_element_is_not_guessed_but_named_by_the_deck(name, text):
    with refused("does not give the element.*model.species"):
        read(name, text)
    with refused("does not give the element"):
        read(name, **EMT, mass="20 u")
    assert_fcc(read(name, species="Ne"))
    assert_fcc(read(name, mass="20 u"), "X4", 20)


@pytest.mark.parametrize(
    ("name", "text", "keys", "cause"),
    cases(
        ("POSCAR", poscar(counts="3"), {}, "has 3 atoms, but lists 4"),
        ("POSCAR", poscar(counts="2 2"), {}, "1 species, but gives 2 counts"),
        ("POSCAR", poscar(), dict(species="Ar"), "has Ne where model.species has Ar"),
        ("POSCAR", poscar("NaCl", "", "2 2"), dict(species="Na"), "2 types of atom"),
        ("x.data", lammps().replace("4 atoms", "3 atoms"), {}, "has 3 atoms, but lists 4"),
        ("x.data", lammps(atom="{n} 1 1 {x} {y} {z}"), {}, "molecular or charge"),
        ("x.data", lammps("1 16\n2 1.008", types="1122"), dict(species=["H", "O"]), "mass of O where"),
        ("x.data", lammps("1 1", title="units = lj"), {}, "reduced units"),
        ("x.data", lammps("1 -1"), {}, "not positive"),
        ("scf.in", espresso(nat=2), {}, "has 2 atoms, but lists 4"),
        ("scf.in", espresso(system="ibrav=14, A=4"), {}, "ibrav = 14"),
        ("a.xyz", "3" + xyz()[1:], {}, "has 3 atoms, but lists 4"),
        ("a.xyz", xyz() * 2, {}, "several structures"),
        ("a.xyz", xyz("no cell"), {}, "Lattice="),
        ("a.xyz", xyz("# CELL(abcABC): 4.4 4.4 4.4 90 90 90"), {}, "may be bohr or Å"),
        ("a.xyz", xyz("# CELL(abcABC): 4.4 4.4 4.4 90 90 90 forces{atomic_unit}"), {}, "forces, not positions"),
        ("a.pdb", pdb(["H2"] * 4), {}, "molecule of 2.016 u; set model.masses.H"),
        ("a.pdb", pdb(["N", "CA", "C", "O"]), {}, "types of atom: CA;"),
        ("a.pdb", pdb(group="I m -3 m"), {}, "lacks atoms"),
        ("a.pdb", pdb().replace("  0.00  0.00", "  0.50  0.00"), {}, "partly occupied"),
        ("notes.in", "atom 0 0 0 Ne\n", {}, "read as aims.*set model.format"),
        ("a.cif", "\n", {}, "is empty"),
        ("a.res", "TITL x\nCELL 1 4 4 4 90 90 90\nLATT 4\nSFAC Ne\nNe 1 0 0 0 1\nEND\n", {}, "does not apply"),
        ("notes", "words\n", {}, "set model.format"),
        ("POSCAR", poscar(), dict(format="lamps-data"), 'did you mean "lammps-data"'),
        ("POSCAR", poscar(), dict(format="extxyz"), "as extxyz, going by model.format"),
        ("POSCAR.gz", poscar(), {}, "cannot unpack"),
    ),
)
def test_a_doubtful_file_is_refused_with_the_cause(name, text, keys, cause):
    with refused(cause):
        read(name, text, **keys)


def test_the_deck_names_a_format_and_files_may_be_packed():
    assert_fcc(read("cell.txt", aims("Ne"), format="aims"))
    Path("x.data.gz").write_bytes(gzip.compress(lammps().replace("\n", "\r\n").encode("utf-16")))
    assert_fcc(read("x.data.gz"))
    with refused("model.format is the format of model.structure"):
        pimdhma.check(crystal(format="cif"))


@pytest.mark.parametrize(
    ("atom", "style", "charge"),
    [
        ("{n} {label} 0.{n} {x} {y} {z}", "", 0.1),
        ("{n} 7 {label} {x} {y} {z} 0 -1 2", "# molecular", 0),
        ("{n} 7 {label} 0.{n} {x} {y} {z} # a remark", "# full", 0.1),
    ],
)
def test_lammps_atoms_come_by_id_with_their_charges_and_types(atom, style, charge):
    bonds = "\nBonds\n\n1 1 1 2\n\nAngles\n\n1 1 1 2 3\n" * bool(style)
    text = lammps("1 20.1797\n2 20.1797", atom, "1221", style, bonds)
    assert is_lammps_data(text) and not is_lammps_data(poscar("4 atoms"))
    atoms = read("x.data", text, **EMT)
    assert_fcc(atoms)
    assert atoms.get_initial_charges() == pytest.approx(charge * np.arange(1, 5))
    assert atoms.get_tags().tolist() == [1, 2, 2, 1]


def test_tilted_cells():
    cell = np.array([[4.4, 0, 0], [1, 4.4, 0], [-0.5, 0.3, 4.4]])
    np.testing.assert_allclose(read("x.data", lammps().replace("zhi\n", "zhi\n1 -0.5 0.3 xy xz yz\n")).cell, cell)
    for tag, matrix in (("H", cell.T), ("GENH", cell)):
        comment = f"# CELL({tag}): {' '.join(map(str, matrix.ravel()))} cell{{angstrom}} positions{{angstrom}}"
        np.testing.assert_allclose(read("a.xyz", xyz(comment)).cell, cell)


@pytest.mark.parametrize(
    ("system", "volume"),
    [
        ("ibrav=2", 1 / 4),
        ("ibrav=-3", 1 / 2),
        ("ibrav=4, celldm(3)=2", 3**0.5),
        ("ibrav=8, celldm(2)=2, celldm(3)=3", 6),
    ],
)
def test_the_lattices_of_espresso(system, volume):
    atoms = read("scf.in", espresso(system=system + ", celldm(1)=10"))
    assert atoms.get_volume() == pytest.approx(volume * (10 * BOHR) ** 3, rel=1e-6)


@pytest.mark.parametrize("mode", ["xyz", "pdb"])
def test_what_ipi_writes_is_read(mode):
    from ipi.engine.atoms import Atoms
    from ipi.engine.cell import Cell
    from ipi.utils.io import print_file

    molecules = Atoms(4)
    molecules.q, molecules.names = 10.002 * FCC.ravel(), ["H2"] * 4
    with open(f"a.{mode}", "w") as file:
        print_file(
            mode, molecules, Cell(10.002 * np.eye(3)), file, "", "positions", "length", "atomic_unit", "atomic_unit"
        )
    assert_fcc(read(f"a.{mode}"), "H4", 2.016, 10.002 * BOHR)


def test_the_deck_has_the_last_word_on_masses():
    mixed = poscar(species="H D\n", counts="2 2")
    assert read("POSCAR", mixed, **{"model.masses.H": "1.1 u"}).get_masses() == pytest.approx(
        [1.1, 1.1, 2.0141, 2.0141], rel=1e-5
    )
    assert read("POSCAR", mixed, **{"model.masses.D": "2 u"}).get_masses() == pytest.approx([1.008, 1.008, 2, 2])
    assert_fcc(read("POSCAR", poscar(species="H\n"), species="D"), "H4", 2.014102)
    assert_fcc(read("POSCAR", poscar(species="D\n"), **{"model.masses.H": "2 u"}), "H4", 2)
    lattice = pimdhma.check(deck(**NEON, species="D", lattice_constant="4.4 Å"))
    assert lattice["composition"][0]["mass"] == pytest.approx(2.014102)
    Path("x.data").write_text(lammps("1 2.5", title="units = lj"))
    assert pimdhma.check(crystal(structure="x.data"))["composition"][0]["mass"] == pytest.approx(2.5)


@pytest.mark.parametrize("name", ["a.extxyz", "a.json", "a.traj"])
@pytest.mark.parametrize("moments", [[1, -1, 2, 0], np.arange(12).reshape(4, 3)])
def test_masses_moments_charges_and_tags_survive_the_sorting_of_species(name, moments):
    atoms = ase.Atoms("NiAlNiAl", FCC * 3.7, cell=[3.7] * 3, pbc=True, masses=[60, 27, 58, 27], tags=[4, 3, 2, 1])
    atoms.set_initial_magnetic_moments(moments), atoms.set_initial_charges([0.1, -0.2, 0.3, -0.2])
    ase.io.write(name, atoms)
    found, expected = read(name, cells=[2, 1, 1]), atoms.repeat((2, 1, 1))
    for array in ("numbers", "positions", "masses", "initial_magmoms", "initial_charges", "tags"):
        np.testing.assert_allclose(found.arrays[array], expected.arrays[array], atol=1e-12)


def test_moments_and_charges_of_other_programs():
    system = "ibrav=1, A=4.4, nspin=2, starting_magnetization(1)=0.5, starting_magnetization(2)=-0.5"
    atoms = read("scf.in", espresso("Feup 55.8 Fe.upf\nFe2 55.8 Fe.upf", ["Feup", "Fe2"] * 2, system))
    assert str(atoms.symbols) == "Fe4" and atoms.get_initial_magnetic_moments().tolist() == [0.5, -0.5] * 2
    comment = f"Lattice={LATTICE} Properties=species:S:1:pos:R:3:charge:R:1"
    assert read("a.xyz", xyz(comment, XYZ + " {n}")).get_initial_charges().tolist() == [1, 2, 3, 4]
    assert not read("a.xyz", xyz(comment + " energy=-1", XYZ + " {n}")).has("initial_charges")


def test_moments_reach_the_calculator_the_output_and_the_symmetry():
    Path("spins.py").write_text(
        "from ase.calculators.emt import EMT\n"
        "class Spins(EMT):\n"
        "    def calculate(self, atoms, *more):\n"
        "        super().calculate(atoms, *more)\n"
        "        for name in ('energy', 'free_energy'):\n"
        "            self.results[name] -= abs(atoms.get_initial_magnetic_moments()).sum()\n"
    )
    atoms, found = ase.build.bulk("Ni", cubic=True), []
    keys = EMT | dict(calculator="spins:Spins", temperature="300 K", beads=1, steps=40, sample_every=1, seed=1)
    for moments in ([0] * 4, [0.5, -0.5, -0.5, 0.5]):
        atoms.set_initial_magnetic_moments(moments)
        atoms.write("ni.extxyz")
        summary = pimdhma.run(deck_of("ni.extxyz", **keys, use=["cvir"]), f"{len(found)}.h5")
        found.append(summary["estimators"]["cvir"]["energy"]["mean"])
    assert found[1] - found[0] == pytest.approx(-0.5, abs=1e-6)
    with h5py.File("1.h5") as file:
        assert file["structure/site_arrays/initial_magmoms"][()].tolist() == moments
    assert pimdhma.check(deck_of("ni.extxyz", **keys))["space_group"] == {"symbol": "P4/mmm", "number": 123}


def test_check_and_run_show_the_cell():
    keys = deck_of("POSCAR", poscar(), cells=2, beads=2, use=["cvir"])
    found = pimdhma.check(keys)
    assert found["composition"] == [{"element": "Ne", "count": 4, "mass": 20.1797}]
    assert (found["volume_per_atom"], found["shortest_distance"]) == pytest.approx((4.4**3 / 4, 4.4 / 2**0.5))
    for command in ("check", "run"):
        done = cli(command, write(keys))
        assert "4 Ne (mass 20.1797 u)" in done.stdout + done.stderr
        assert "21.296 A^3 per atom, shortest distance 3.111 A, space group Fm-3m (225)" in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("text", "keys", "cause"),
    cases(
        (poscar(counts="5") + "0.98 0 0\n", {}, r"atoms 1 \(Ne\) and 5 \(Ne\) nearly overlap: they are 0.088 apart"),
        (poscar().replace("4.4", "8.3"), {}, "not in bohr or nm"),
        (poscar().replace("4.4", "5.4"), {}, "mechanically unstable.*read as 4 Ne"),
    ),
    ids=["overlap", "bohr", "stretched"],
)
def test_the_likelier_cause_of_an_instability_is_named(text, keys, cause):
    with refused(cause):
        pimdhma.check(deck_of("POSCAR", text, cells=2, **keys))
