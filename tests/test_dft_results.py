"""Reading the results of DFT codes: their values, the reasons to refuse them, and finding our atoms in them."""

import bz2
import gzip
import lzma
import re
from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.build import bulk, make_supercell
from ase.calculators.emt import EMT
from dft_texts import TEXTS
from scipy.spatial.transform import Rotation
from support import cli, cli_json

import pimdhma
from pimdhma.formats.dft.matching import matched
from pimdhma.formats.dft.reading import read_result
from pimdhma.formats.dft.result import Unusable


def with_emt(atoms):
    atoms.calc = EMT()
    return atoms


def alloy():
    """Sheared, so that the six stresses differ, and with its elements in three runs."""
    atoms = bulk("Cu", a=3.7, cubic=True) * (2, 1, 1)
    atoms.symbols[2:5] = "Au"
    atoms.set_cell(atoms.cell @ [[1, 0.02, 0.05], [0, 1.01, -0.03], [0, 0, 0.98]], scale_atoms=True)
    atoms.rattle(0.1, seed=1)
    return with_emt(atoms)


ATOMS = alloy()


def read(text, **options):
    Path("result").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_result(Path("result"), **options)[0]


def assert_is_of_atoms(result):
    assert list(result.elements) == ATOMS.get_chemical_symbols()
    assert result.energy == pytest.approx(ATOMS.get_potential_energy(), abs=2e-7)
    np.testing.assert_allclose(result.forces, ATOMS.get_forces(), atol=3e-6)
    np.testing.assert_allclose(result.stress, ATOMS.get_stress(voigt=False), atol=1e-6)


def ours(result):
    return matched(result, ATOMS.get_chemical_symbols(), ATOMS.cell.array, ATOMS.positions)


@pytest.mark.parametrize("name", TEXTS)
def test_each_format_gives_the_energy_that_matches_its_forces(name):
    text = TEXTS[name](ATOMS, moment=0.6)
    for pack in (bytes, gzip.compress, bz2.compress, lzma.compress, lambda each: each.replace(b"\n", b"\r\n")):
        result = read(pack(text.encode()))
        assert_is_of_atoms(result)
    assert result.moments == {"total": pytest.approx(0.6)}
    other = read(TEXTS[name](ATOMS, cutoff=300))
    assert not other.moments and sum(result.settings[each] != other.settings[each] for each in result.settings) == 1


@pytest.mark.parametrize("name", TEXTS)
def test_a_file_cut_anywhere_is_refused_or_right(name):
    whole = TEXTS[name](ATOMS).encode()
    for end in [*range(0, len(whole), 97), *range(len(whole) - 20, len(whole))]:
        try:
            assert_is_of_atoms(result := read(whole[:end]))
            assert end > len(whole) - 40 and (result.forces == read(whole).forces).all()
        except Unusable as error:
            assert "truncated" in str(error) or end < 80
    with pytest.raises(Unusable, match="truncated"):
        read(gzip.compress(whole)[:-30])


@pytest.mark.parametrize(
    ("name", "pattern", "replacement", "reason"),
    [
        ("vasprun.xml", '"NELM"> 40', '"NELM"> 9', "unconverged .*all 9"),
        ("vasprun.xml", r"(?s)(<scstep>.*?</scstep>)(.*</scstep>)", r"\2\1", "unconverged .*by 1 eV"),
        ("vasprun.xml", r"(?s)<calculation>.*</calculation>", r"\g<0>\g<0>", "relaxation"),
        ("vasprun.xml", 'name="stress"', 'name="other"', "no stress"),
        ("vasprun.xml", '"ISIF"> 2', '"ISIF"> 1', "no stress"),
        ("vasprun.xml", '"PSTRESS"> 0', '"PSTRESS"> 5', "PSTRESS"),
        ("vasprun.xml", r'(name="forces" >\n<v>) +\S+', r"\1 ********", "no readable forces"),
        ("vasprun.xml", "</atominfo>", "", "not well-formed"),
        ("OUTCAR", "NELM   =     40", "NELM   =      9", "unconverged"),
        ("OUTCAR", "because EDIFF is reached", "EDIFF was not reached (unconverged)", "unconverged"),
        ("OUTCAR", r"  free  energy.*\n", r"\g<0>\g<0>", "relaxation"),
        ("OUTCAR", "in kB.*", "", "no stress"),
        ("OUTCAR", "ISIF ", "ICHARG = 11\n ISIF ", "not self-consistent"),
        ("OUTCAR", r"(free  energy   TOTEN  =).*", r"\1 NaN eV", "no finite energy"),
        ("pw.out", "has been achieved in", "NOT achieved after", "unconverged"),
        ("pw.out", "4.1E-09", "0.00000310", "unconverged .*3.1e-06"),
        ("pw.out", "convergence has been.*", "Maximum CPU time exceeded", "unconverged"),
        ("pw.out", "   JOB DONE", "BFGS Geometry Optimization\nJOB DONE", "relaxation"),
        ("pw.out", "total   stress", "", "no stress; set tstress"),
        ("pw.out", "Forces acting", "", "no forces"),
        ("pw.out", "JOB DONE.", "Error in routine cdiaghg (1):\n  S matrix not positive", "cdiaghg .* S matrix"),
        ("aims.out", "Self-consistency cycle converged", "*** scf_solver: SCF cycle not converged", "unconverged"),
        ("aims.out", "Have a nice", "Updated atomic structure:\nHave a nice", "relaxation"),
        ("aims.out", "Analytical stress", "", "no stress"),
        ("result.extxyz", r"(?s).+", r"\g<0>\g<0>", "several frames"),
        ("result.extxyz", " stress=", " converged=F stress=", "unconverged"),
        ("result.extxyz", " stress=", " converged=no stress=", "unconverged"),
        ("result.extxyz", " stress=", " other=", "no stress"),
        ("result.extxyz", r' stress=("[^"]*")', r"\g<0> virial=\1", "disagree"),
        ("result.extxyz", "energy=", "other=", "no energy"),
        ("result.extxyz", "forces:", "other:", "no forces"),
        ("result.extxyz", r"(?s).+", " CP2K| version string\n ENERGY| Total FORCE_EVAL -1.0\n", "as extxyz"),
    ],
)
def test_a_bad_result_is_refused_with_its_reason(name, pattern, replacement, reason):
    text, changes = re.subn(pattern, replacement, TEXTS[name](ATOMS))
    assert changes
    with pytest.raises(Unusable, match=reason):
        read(text)
    if reason.startswith("no stress"):
        assert read(text, needs_stress=False).stress is None


@pytest.mark.parametrize("name", ["pw.out", "aims.out"])
def test_of_an_appended_output_the_last_run_counts(name):
    assert_is_of_atoms(read(TEXTS[name](with_emt(bulk("Al")))[:-40] + TEXTS[name](ATOMS)))


def test_the_spellings_of_extxyz():
    stress, text = ATOMS.get_stress(voigt=False), TEXTS["result.extxyz"](ATOMS)
    text = re.sub(r" energy=\S+", "", text).replace("free_energy=", "Energy = ").replace("forces:", "force:")
    for key, values in (("Virial", -stress.ravel() * ATOMS.get_volume()), ("stress", ATOMS.get_stress())):
        assert_is_of_atoms(read(re.sub(r'stress="[^"]*"', f'{key}="{" ".join(map(str, values))}"', text)))
    assert_is_of_atoms(read(re.sub(r'stress="[^"]*"', f"stress={stress.tolist()}", text)))


@pytest.mark.parametrize("name", TEXTS)
def test_atoms_are_found_though_sorted_wrapped_rotated_and_in_other_edges(name):
    theirs = make_supercell(ATOMS, [[0, 1, 0], [1, 1, 0], [0, -1, 1]])
    theirs = theirs[np.random.default_rng(1).permutation(len(theirs))]
    theirs.set_cell(theirs.cell @ Rotation.from_rotvec([0.4, -1.1, 2.0]).as_matrix(), scale_atoms=True)
    theirs.positions[3] += 2 * theirs.cell[1]
    result = ours(read(TEXTS[name](with_emt(theirs))))
    assert_is_of_atoms(result)
    assert result.positions is ATOMS.positions


def test_another_geometry_is_refused():
    moved, strained, swapped = ATOMS.copy(), ATOMS.copy(), ATOMS.copy()
    moved.positions[5, 1] += 0.001
    strained.set_cell(1.0002 * ATOMS.cell, scale_atoms=True)
    swapped.symbols[[0, 2]] = ["Au", "Cu"]
    cases = {"0.001 Å from": moved, "cell differs": strained, "an atom is": swapped, "Cu4, not Au3Cu5": ATOMS[:-1]}
    for reason, atoms in cases.items():
        with pytest.raises(Unusable, match=f"another geometry .*{reason}"):
            ours(read(TEXTS["vasprun.xml"](with_emt(atoms))))


def test_check_reads_one_result():
    Path("OUTCAR.gz").write_bytes(gzip.compress(TEXTS["OUTCAR"](ATOMS).encode()))
    found = cli_json("check", "--result", "OUTCAR.gz")
    assert found == pimdhma.check(result="OUTCAR.gz") and (found["format"], found["atoms"]) == ("vasp-out", 8)
    np.testing.assert_allclose(found["stress"], ATOMS.get_stress(voigt=False) / units.GPa, atol=1e-5)
    np.testing.assert_allclose(found["forces"], ATOMS.get_forces(), atol=1e-6)
    assert f"{found['energy']:.6f} eV" in cli("check", "--result", "OUTCAR.gz").stdout
    assert "missing cannot be read" in cli("check", "--result", "missing", status=2).stderr
    for arguments in ({}, {"deck": "deck.toml", "result": "OUTCAR.gz"}):
        with pytest.raises(pimdhma.InputError, match="a deck or"):
            pimdhma.check(**arguments)
