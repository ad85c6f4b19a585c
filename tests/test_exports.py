"""The files that `export` writes, as other programs read them."""

import ase.build
import ase.io
import numpy as np
import phonopy
import pytest
from lammps import lammps as Lammps
from support import deck

import pimdhma
from pimdhma.forces.lammps_library import load_mpi_library
from pimdhma.report.describe import describe_export


@pytest.fixture(scope="module")
def isotopes(tmp_path_factory):
    """Layers of two isotopes, in a left-handed cell that is turned and skewed."""
    folder, cell = tmp_path_factory.mktemp("export"), ase.build.bulk("Ar", a=5.3, cubic=True)
    cell.set_masses([40, 20, 20, 40])
    cell.set_cell(np.array([[0, 1, 0], [1, 0, 0], [1, 0, 1]]) @ cell.cell.array)
    cell.rotate(25, [1, 2, 3], rotate_cell=True)
    cell.write(folder / "cell.extxyz")
    keys = deck(kind="lennard-jones", epsilon="120 K", sigma="3.4 Å", cutoff="6 Å", structure=folder / "cell.extxyz")
    keys |= deck(cells=2, temperature="20 K", beads=4, method="phonon-hmc", steps=16, seed=1)
    pimdhma.run(keys, folder / "a.h5", threads=1)
    return folder / "a.h5", cell


@pytest.mark.parametrize("name", ["mean.data", "mean.lmp", "data.argon"])
def test_lammps_reads_the_cell(isotopes, name):
    output, cell = isotopes
    assert "in the format lammps-data" in describe_export(pimdhma.export(output, structure=name))
    load_mpi_library()
    with Lammps(cmdargs=["-screen", "none", "-log", "none"]) as lammps:
        lammps.commands_string(f"units metal\nread_data {name}\npair_style lj/cut 6\npair_coeff * * 0.01 3.4\nrun 0")
        assert lammps.get_thermo("vol") == pytest.approx(cell.get_volume())
        assert lammps.numpy.extract_atom("mass")[1:3].tolist() == [40, 20]
        shells = [(12, 5.3 / 2**0.5), (6, 5.3)]
        assert lammps.get_thermo("pe") == pytest.approx(
            sum(0.08 * n * ((3.4 / r) ** 12 - (3.4 / r) ** 6) for n, r in shells)
        )


def test_other_formats_are_named_or_refused(isotopes):
    output, cell = isotopes
    for name, format in {"scf.pwi": "espresso-in", "POSCAR": "vasp", "data.xyz": "extxyz"}.items():
        written = pimdhma.export(output, structure=name)
        assert written["format"] == format and ("ecutwfc" in str(written["warnings"])) == (name == "scf.pwi")
        found = ase.io.read(name).get_all_distances(mic=True)
        np.testing.assert_allclose(found, cell.get_all_distances(mic=True), atol=1e-6)
    for options in (dict(structure="mean"), dict(structure="x.out"), dict(structure="x.cif", format="lammps")):
        with pytest.raises(pimdhma.InputError, match="name one with `format`"):
            pimdhma.export(output, **options)


def test_phonopy_tells_isotopes_apart(isotopes):
    written = pimdhma.export(isotopes[0], phonopy="fitted.yaml")
    phonon = phonopy.load("fitted.yaml")
    assert len(phonon.primitive_symmetry.pointgroup_operations) == 16  # of P4/mmm
    phonon.run_mesh(written["mesh"], is_gamma_center=True)
    frequencies = np.repeat(phonon.mesh.frequencies, phonon.mesh.weights, axis=0)
    np.testing.assert_allclose(np.sort(frequencies.ravel())[3:], written["frequencies"], rtol=1e-5)
