"""Writing the inputs of DFT codes from a user's template. ASE reads them back."""

import re
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from ase.io.espresso import read_fortran_namelist
from dft_texts import job_atoms

from pimdhma import InputError
from pimdhma.formats.dft.template import Template
from pimdhma.formats.dft.writing import input_writer
from pimdhma.formats.espresso import read_espresso_input

pytestmark = pytest.mark.filterwarnings("ignore:FHI-aims IO")

PW_IN = """! my input
&control
  title = 'a/b ! nat = 3', calculation='scf', TPRNFOR = .TRUE., tstress=T
  pseudo_dir = "../../pseudo/"  ! calculation = 'relax'
/
&SYSTEM ibrav=2, celldm(1) = 7.9, nat=2, ntyp=2, ecutwfc=4.0d1, nspin = 2
/
&ELECTRONS
/
ATOMIC_SPECIES
O  16.0 O.pbe.UPF
Ni 58.7 ni_pbe_v1.UPF
atomic_positions {crystal}
Ni 0 0 0 0 0 0
O 0.5 0.5 0.5
K_POINTS automatic
2 2 2 0 0 0
"""
CONTROL_IN = "xc pbe\nspin collinear\ncompute_forces .true.\ncompute_analytical_stress .true.\nspecies Ni\nspecies O\n"
INCAR = "ENCUT = 500 ; ISPIN = 2  ! NSW = 9\nNSW = 0 no steps\n"
TEMPLATES = {
    "structure.extxyz": {"structure.extxyz": '1\nLattice="1 0 0 0 1 0 0 0 1" energy=3 note="keep me"\nH 0 0 0\n'},
    "POSCAR": {"INCAR": INCAR},
    "pw.in": {"pw.in": PW_IN},
    "geometry.in": {"control.in": CONTROL_IN, "geometry.in": "# keep me\natom_frac 0 0 0 Ni\n velocity 1 0 0\n"},
}
ATOMS = bulk("NiO", "rocksalt", 4.2) * (2, 2, 1)
ATOMS.rattle(0.1, seed=1)
MOMENTS = np.array([2.0, 0, -2, 0, 2, 0, -2, 0])
GROUPED = [0, 2, 4, 6, 1, 3, 5, 7]


def written(name, files=None, moments=MOMENTS, cell=ATOMS.cell.array, **options):
    files = {path: text.encode() for path, text in (TEMPLATES[name] | (files or {})).items()}
    arrays = {} if moments is None else {"initial_magmoms": moments}
    texts = input_writer(Template(name, files, ATOMS.get_chemical_symbols(), arrays, **options))(cell, ATOMS.positions)
    Path(name).write_text(texts[name])
    return job_atoms(".", name), texts


@pytest.mark.parametrize("name", TEMPLATES)
def test_an_input_has_the_geometry_and_the_moments_grouped_by_species(name):
    atoms, texts = written(name)
    assert str(atoms.symbols) == "Ni4O4"
    np.testing.assert_allclose(atoms.positions, ATOMS.positions[GROUPED], rtol=0, atol=2e-11)
    np.testing.assert_allclose(atoms.cell, ATOMS.cell, rtol=0, atol=1e-12)
    if name == "POSCAR":
        assert texts["INCAR"] == INCAR + "MAGMOM = 1*2 1*-2 1*2 1*-2 4*0\n"
    elif name == "pw.in":  # ASE would give all species of an element one moment.
        moments = read_espresso_input(texts[name]).site_arrays["initial_magmoms"]
        assert moments.tolist() == MOMENTS[GROUPED].tolist() and "ntyp = 3" in texts[name]
    else:
        assert atoms.get_initial_magnetic_moments().tolist() == MOMENTS[GROUPED].tolist()
    if name in ("structure.extxyz", "geometry.in"):
        assert "keep me" in texts[name] and not re.search("energy|velocity", texts[name])


def test_pw_in_is_kept_but_for_its_geometry():
    text = written("pw.in", moments=None)[1]["pw.in"]
    assert text.startswith(PW_IN.partition("&SYSTEM")[0]) and "K_POINTS automatic\n2 2 2 0 0 0\n" in text
    with open("pw.in") as file:
        assert dict(read_fortran_namelist(file)[0]["system"]) == dict(ibrav=0, nat=8, ntyp=2, ecutwfc=40, nspin=2)


def test_the_species_of_a_template_are_matched_to_the_moments():
    text = PW_IN.replace("ntyp=2", "ntyp=3, starting_magnetization(2)=-0.3, starting_magnetization(3)=0.3")
    text = text.replace("Ni 58.7", "Nid 58.7 ni_pbe_v1.UPF\nNiu 58.7") + "HUBBARD atomic\nU Niu-3d 5\nU Nid-3d 5\n"
    found = written("pw.in", {"pw.in": text})[1]["pw.in"]
    assert re.findall(r"(?m)^Ni(.) ", found.partition("ATOMIC_POSITIONS")[2]) == list("udud")
    assert "U Nid-3d 5" in found and found.count("starting_magnetization") == 2
    with pytest.raises(InputError, match="2 species of Ni .* needs 1"):
        written("pw.in", {"pw.in": text}, moments=None)


def test_moments_that_are_not_collinear():
    moments = np.outer(MOMENTS, [0, 1, 0])
    text = written("pw.in", {"pw.in": PW_IN.replace("nspin = 2", "noncolin = .true.")}, moments)[1]["pw.in"]
    assert {"angle1(2) = 90", "angle2(2) = -90", "angle2(3) = 90"} <= set(map(str.strip, text.split("\n")))
    assert "MAGMOM = 1*0 1*2 2*0 1*-2" in written("POSCAR", {"INCAR": "LSORBIT = T"}, moments)[1]["INCAR"]


def test_geometry_in_keeps_a_moment_that_is_the_same_for_an_element():
    atoms, _ = written("geometry.in", {"geometry.in": "atom 0 0 0 Ni\ninitial_moment 1.5\natom 1 1 1 O\n"}, None)
    assert atoms.get_initial_magnetic_moments().tolist() == [1.5] * 4 + [0] * 4


def test_poscar_follows_the_order_of_potcar_and_is_right_handed():
    potcar = " TITEL  = PAW_PBE O_s 07Sep2000\n TITEL  = PAW_PBE Ni_pv 06Sep2000\n"
    atoms, texts = written("POSCAR", {"POTCAR": potcar}, cell=ATOMS.cell[[1, 0, 2]])
    assert str(atoms.symbols) == "O4Ni4" and "MAGMOM = 4*0 1*2" in texts["INCAR"] and atoms.cell.handedness == 1
    np.testing.assert_allclose(atoms.positions[:4], ATOMS.positions[1::2], atol=1e-10)


@pytest.mark.parametrize(
    ("name", "file", "text", "fault"),
    [
        ("POSCAR", "INCAR", "ISPIN = 2; nsw = 50; IBRION = 2", "relaxation"),
        ("POSCAR", "INCAR", INCAR + "IBRION = 6", "ionic steps"),
        ("POSCAR", "INCAR", INCAR + "ISIF = 0", "no stress"),
        ("POSCAR", "INCAR", INCAR + "LHFCALC = .TRUE.", "no stress"),
        ("POSCAR", "INCAR", INCAR + "PSTRESS = 10", "PSTRESS"),
        ("POSCAR", "INCAR", INCAR + "MAGMOM = 2 0", "2 numbers in MAGMOM"),
        ("POSCAR", "INCAR", INCAR + "MAGMOM = 4*2 4*0", "signs"),
        ("POSCAR", "INCAR", "ENCUT = 500", "ISPIN = 2"),
        ("POSCAR", "POTCAR", "TITEL = PAW_PBE Ni 06Sep2000", "each of Ni O once"),
        ("pw.in", "pw.in", PW_IN.replace("='scf'", "='vc-relax'"), "relaxation"),
        ("pw.in", "pw.in", PW_IN.replace("TPRNFOR = .TRUE.,", ""), "no forces"),
        ("pw.in", "pw.in", PW_IN.replace("tstress=T", "tstress=.false."), "no stress"),
        ("pw.in", "pw.in", PW_IN.replace("automatic\n2 2 2 0 0 0", "\n1\n.5 0 0 1"), "Cartesian k points"),
        ("pw.in", "pw.in", PW_IN.replace("nspin = 2", "nspin = 2, Hubbard_U(2) = 5"), "1 species of Ni .* needs 2"),
        ("pw.in", "pw.in", PW_IN.replace("O  16.0 O.", "S 32 S."), "0 species of O"),
        ("pw.in", "pw.in", "ecutwfc = 30", "no namelist"),
        ("geometry.in", "control.in", CONTROL_IN + "relax_geometry bfgs 1e-2", "relaxation"),
        ("geometry.in", "control.in", CONTROL_IN.replace("compute_f", "# compute_f"), "no forces"),
        ("geometry.in", "control.in", CONTROL_IN.replace("stress .true.", "stress .false."), "no analytical stress"),
        ("geometry.in", "control.in", CONTROL_IN.replace("species O", ""), "no species O"),
    ],
)
def test_a_template_that_would_waste_its_jobs_is_refused(name, file, text, fault):
    with pytest.raises(InputError, match=f"model.template: {file} .*{fault}"):
        written(name, {file: text})
    if fault.endswith("stress"):
        written(name, {file: text}, needs_stress=False)
