"""A CIF gives the crystal that it describes, or is refused with the cause."""

import ase.io
import numpy as np
import pytest
from structure_texts import counts, read, refused

from pimdhma.formats.formula import parse_formula

CUBE, HEXAGON = "5.43 5.43 5.43 90 90 90", "3.2 3.2 5.2 90 90 120"
SALT = "Na1 0 0 0; Cl1 .5 .5 .5"


def cif(symbol, sites, cell=CUBE, more="", columns="", formula=None, z=None, operations=""):
    names = ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
    lines = ["data_test", more, *(f"_cell_{name} {value}" for name, value in zip(names, cell.split(), strict=True))]
    tags = {"_symmetry_space_group_name_H-M": symbol, "_chemical_formula_sum": formula}
    lines += [f"{tag} '{value}'" for tag, value in tags.items() if value] + [f"_cell_formula_units_Z {z}"] * bool(z)
    lines += ["loop_", "_symmetry_equiv_pos_as_xyz", *operations.split()] * bool(operations)
    lines += ["loop_", *(f"_atom_site_{name}" for name in f"label fract_x fract_y fract_z {columns}".split())]
    return "\n".join([*lines, *sites.split("; "), ""])


def shortest(atoms):
    lengths = atoms.repeat(2).get_all_distances(mic=True)
    return lengths[lengths > 0].min()


DIAMOND, ROCK_SALT = ({"Si": 8}, 5.43 * 3**0.5 / 4), ({"Na": 4, "Cl": 4}, 5.43 / 2)
GOOD = {
    "origin 2": (cif("F d -3 m :2", "Si .125 .125 .125"), *DIAMOND),
    "ICSD's origin 2": (cif("F d -3 m Z", "Si .125 .125 .125"), *DIAMOND),
    "origin in a tag": (cif("Fd-3m", "Si .125 .125 .125", more="_space_group.IT_coordinate_system_code 2"), *DIAMOND),
    "origin from Z": (cif("F d 3 m", "Si .125 .125 .125", formula="Si", z=8), *DIAMOND),
    "origin from a multiplicity": (cif("Fd-3m", "Si .125 .125 .125 8", columns="symmetry_multiplicity"), *DIAMOND),
    "origin 1 by default": (cif("F d -3 m", "Si 0 0 0"), *DIAMOND),
    "Hall symbol": (cif("", "Si .125 .125 .125", more="_space_group_name_Hall '-F 4vw 2vw 3'"), *DIAMOND),
    "full symbol": (cif("F 4/m -3 2/m", SALT), *ROCK_SALT),
    "number": (cif("", SALT, more="_space_group_IT_number 225"), *ROCK_SALT),
    "capitals": (cif("F m 3 m", SALT, formula="Na Cl", z=4).upper(), *ROCK_SALT),
    "capitals alone": (cif("Fm-3m", SALT).upper(), *ROCK_SALT),
    "unknown occupancy": (cif("Fm-3m", "Na 0 0 0 ?; Cl .5 .5 .5 .", columns="occupancy"), *ROCK_SALT),
    "ions": (cif("Fm-3m", "M 0 0 0 Na1+; X .5 .5 .5 CL-", columns="type_symbol"), *ROCK_SALT),
    "an atom twice": (cif("Fm-3m", SALT + "; Na2 .5 .5 0"), *ROCK_SALT),
    "loose syntax": (cif("Fm-3m", SALT, more="_chemical_name_common rock salt"), *ROCK_SALT),
    "identity for all": (cif("Fm-3m", SALT, formula="Cl Na", z=4, operations="x,y,z"), *ROCK_SALT),
    "label by formula": (cif("Fm-3m", "NaA 0 0 0; Ow .5 .5 .5", formula="Na O"), {"Na": 4, "O": 4}, 5.43 / 2),
    "three digits": (cif("P 63/m m c", "Mg .333 .666 .25", HEXAGON), {"Mg": 2}, (3.2**2 / 3 + 2.6**2) ** 0.5),
    "all atoms beside a symbol": (
        cif("P6/mmm", "C1 .5 0 0; C2 .5 .5 0; C3 0 .5 0", HEXAGON, operations="x,y,z"),
        {"C": 3},
        1.6,
    ),
    "rhombohedral axes": (cif("R -3 m", "Bi .25 .25 .25", "6 6 6 60 60 60"), {"Bi": 2}, 6 / 2**0.5),
    "hexagonal axes": (cif("R -3 m", "Hg 0 0 0", "3 3 9 90 90 120"), {"Hg": 3}, 3),
    "second setting": (cif("P b n m", "Fe 0 0 0", "5 6 7 90 90 90"), {"Fe": 4}, 3.5),
    "unique axis c": (cif("P 21/m", "Fe 0 0 0", "5 6 7 90 90 100"), {"Fe": 2}, 3.5),
    "inversion off the origin": (
        cif("P -1", "Ne .25 .25 .25; Ar .75 .75 .75", operations="x,y,z 1/2-x,1/2-y,1/2-z"),
        {"Ne": 1, "Ar": 1},
        5.43 * 3**0.5 / 2,
    ),
}


@pytest.mark.parametrize("case", GOOD)
def test_the_crystal_is_the_one_described(case):
    text, atoms, distance = GOOD[case]
    found = read("a.cif", text)
    assert counts(found) == atoms and shortest(found) == pytest.approx(distance, rel=1e-9)


BAD = {
    "mixed or partly occupied": cif("Fm-3m", "M 0 0 0 '0.6Cu + 0.4Au'", columns="type_symbol"),
    "has mixed": cif("Fm-3m", "CuAu 0 0 0"),
    "partly occupied": cif("Fm-3m", "Cu 0 0 0 0.9(1)", columns="occupancy"),
    "puts Cu and Au on one site": cif("Fm-3m", "Cu 0 0 0; Au .5 .5 0"),
    "puts H and D on one site": cif("Fm-3m", "H 0 0 0; D 0 0 0"),
    "Si16 in its cell, which contradicts its formula, Si1 with Z = 8": cif("Fd-3m:2", "Si 0 0 0", formula="Si", z=8),
    "contradicts its formula, H1 Na1 O1": cif("Fm-3m", "Na 0 0 0; O .5 .5 .5", formula="Na (O H)"),
    r"may mean F d -3 m:1 \(16 atoms\) or F d -3 m:2 \(8 atoms\)": cif("Fd-3m", "Si .125 .125 .125"),
    "may mean its listed operations": cif("Fm-3m", SALT, operations="x,y,z"),
    "lack the symmetry of P 63/m m c": cif("P63/mmc", "Mg 0 0 0"),
    '"Q 7", which is not known': cif("Q 7", SALT),
    "not a symmetry operation": cif("P 1", SALT, operations="x,y,z x,x,z"),
    "types of atom: Wat; give model.species": cif("Fm-3m", "Na 0 0 0; Wat .5 .5 .5"),
    "types of atom: T;": cif("Fm-3m", "T 0 0 0; O .5 .5 .5"),
    "hydrogen atoms": cif("Fm-3m", "N 0 0 0 3", columns="attached_hydrogens"),
    "number for _atom_site_fract_y": cif("Fm-3m", "Na 0 ? 0"),
    "syntax of CIF": cif("Fm-3m", SALT + " 1; K 0 0 .5"),
    "2 structures": cif("Fm-3m", SALT) + cif("Fm-3m", SALT).replace("test", "other"),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_cif_that_leaves_a_doubt_is_refused(cause):
    with refused(cause):
        read("a.cif", BAD[cause])


def test_isotopes_of_hydrogen():
    for label, mass in (("D1-", 2.014102), ("T1-", 3.016049)):
        text = cif("Fm-3m", f"Li 0 0 0 Li1+; X .5 .5 .5 {label}", columns="type_symbol", formula=f"Li {label[0]}", z=4)
        atoms = read("a.cif", text)
        assert counts(atoms) == {"Li": 4, "H": 4} and atoms.get_masses()[-1] == pytest.approx(mass)


def test_atoms_keep_the_order_and_the_bits_that_ase_gives_them():
    found = read("a.cif", cif("P n m a", "Fe .1 .25 .3; C .42 .13 .07", "5 6 7 90 90 90"))
    expected = ase.io.read("a.cif")
    assert str(found.symbols) == "Fe4C8"
    np.testing.assert_array_equal(found.positions, expected.get_scaled_positions(wrap=False) @ expected.cell.array)


def test_a_magnetic_cif_gives_its_moments():
    more = "loop_\n_space_group_symop_magn_operation.xyz\nx,y,z,+1\n-x,-y,z,+1\n"
    more += "loop_\n_space_group_symop_magn_centering.xyz\nx,y,z,+1\nx,y,z+1/2,-1\n"
    more += "loop_\n_atom_site_moment.label\n" + "".join(f"_atom_site_moment.crystalaxis_{axis}\n" for axis in "xyz")
    atoms = read("a.mcif", cif("", "Cr1 .25 .25 0", more=more + "Cr1 1 0 2"))
    np.testing.assert_allclose(atoms.get_scaled_positions()[:, 1:], [[0.25, 0], [0.75, 0], [0.25, 0.5], [0.75, 0.5]])
    np.testing.assert_allclose(atoms.get_initial_magnetic_moments(), [[1, 0, 2], [-1, 0, 2], [-1, 0, -2], [1, 0, -2]])


def test_formulas():
    assert parse_formula("Ca (O H)2", ()) == {"Ca": 1, "O": 2, "H": 2}
    assert parse_formula("CO SI2", {"Co", "Si"}) == {"Co": 1, "Si": 2}
    assert parse_formula("CO2", {"C", "O"}) == {"C": 1, "O": 2}
    assert parse_formula("Fe1-x O", ()) is None
