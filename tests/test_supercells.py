"""Supercells from a matrix, or from a number of atoms."""

import itertools
import shutil
from pathlib import Path

import ase.build
import ase.io
import numpy as np
import phonopy
import pytest
from ase.geometry import minkowski_reduce
from phonopy.harmonic.dynmat_to_fc import get_commensurate_points
from support import ROOT, codes, crystal, deck, errors_apart, hmc, plan_of, write

import pimdhma
from pimdhma.builders.crystal import build_structure
from pimdhma.driver.inputs import load
from pimdhma.forces.connect import started_pool
from pimdhma.formats.atoms import to_atoms
from pimdhma.harmonic import mesh
from pimdhma.parallel.stopping import Stop
from pimdhma.system.pairs import all_bonds
from pimdhma.system.statics import _bond_terms

TO_CUBE = np.array([[-1, 1, 1], [1, -1, 1], [1, 1, -1]])  # from the primitive cell of fcc
SKEW = np.array([[1, 2, 0], [1, 3, 1], [0, 3, 4]])  # another choice of edges


def in_file(atoms, edges=None):
    atoms = atoms.copy()
    atoms.pbc = True
    if edges is not None:
        atoms.set_cell(edges @ atoms.cell.array)
    atoms.write(name := f"{len(list(Path().glob('*.xyz')))}.xyz")
    return name


def structure_from(atoms, **keys):
    keys = deck(kind="ase", calculator="a:b", structure=in_file(atoms), temperature="9 K", steps=100, **keys)
    return build_structure(load(keys))


def period(edges):
    return np.linalg.norm(minkowski_reduce(edges)[0], axis=1).min()


def as_set(atoms):
    steps = np.rint(atoms.get_scaled_positions() * 1e5 + 0.123).astype(int) % 100_000
    return sorted(zip(atoms.numbers.tolist(), map(tuple, steps.tolist()), strict=True))


def test_a_matrix_gives_the_supercell_of_ase():
    cell, random = ase.build.bulk("ZnO", "wurtzite", a=3.25, c=5.2, u=0.38), np.random.default_rng(0)
    for matrix in random.integers(-3, 4, (20, 3, 3)):
        if round(np.linalg.det(matrix)):
            structure = structure_from(cell, cells=matrix.tolist())
            found, given = to_atoms(structure), to_atoms(structure.as_given())
            np.testing.assert_allclose(found.cell, matrix @ cell.cell.array, atol=1e-9)
            assert as_set(found) == as_set(ase.build.make_supercell(cell, matrix))
            assert abs(given.cell - cell.cell).max() < 1e-9 and abs(given.positions - cell.positions).max() < 1e-6


@pytest.mark.parametrize(
    ("cell", "sizes"),
    [
        (("Si",), {53: 32, 64: 54, 216: 216, 250: 250}),
        (("Cu",), {32: 27, 107: 64, 108: 108, 4000: 3375}),
        (("Fe",), {54: 54, 128: 125}),
        (("Mg",), {36: 36, 95: 72, 96: 96}),
    ],
)
def test_atoms_picks_one_supercell_however_the_cell_is_written(cell, sizes):
    smallest = ase.build.bulk(*cell)
    larger = ase.build.make_supercell(smallest, np.array([[2, 1, 0], [0, 1, 1], [1, 0, 1]]))
    for most, expected in sizes.items():
        first, second = (structure_from(each, **{"model.atoms": most}) for each in (smallest, larger))
        assert first.atoms == second.atoms == expected
        assert period(first.supercell) == pytest.approx(period(second.supercell))
        assert as_set(to_atoms(second.as_given())) == as_set(larger)


def test_the_choice_of_edges_does_not_follow_the_density():
    """A surrogate serves all the densities of a sweep."""
    for lattice, atoms in [("fcc", 20), ("fcc", 64), ("bcc", 32), ("hcp", 72)]:
        keys = crystal(lattice=lattice, cells=None, **{"model.atoms": atoms})
        first, *others = (build_structure(load(keys | deck(density=each))) for each in (0.9, 1.0, 1.037, 1.3))
        for other in others:
            np.testing.assert_allclose(other.sites / other.spacing, first.sites / first.spacing, atol=1e-9)


def test_no_supercell_of_a_triclinic_cell_is_more_compact():
    cell = ase.Atoms("Ar", cell=[3.5, 3.9, 4.4, 81, 97, 108], pbc=True)
    forms = [
        [[a, 0, 0], [b, c, 0], [d, e, f]]
        for a, c, f in itertools.product(range(1, 10), repeat=3)
        if a * c * f <= 9
        for b, d, e in itertools.product(range(a), range(a), range(c))
    ]
    best = max(period(form @ cell.cell.array) for form in forms)
    assert period(structure_from(cell, **{"model.atoms": 9}).supercell) == pytest.approx(best)


def test_atoms_repeats_no_vacuum_and_merges_no_unlike_sites():
    sheet = structure_from(ase.build.graphene(vacuum=4), **{"model.atoms": 30})
    assert sheet.atoms == 24 and sheet.supercell[2].tolist() == pytest.approx([0, 0, 8])
    iron = ase.build.bulk("Fe", cubic=True)
    iron.set_initial_magnetic_moments([2, -2])
    ordered = to_atoms(structure_from(iron, **{"model.atoms": 32}))
    assert len(ordered) == 32 and ordered.get_initial_magnetic_moments().sum() == 0


def test_bad_supercells_are_refused_and_lopsided_ones_warned_of():
    for keys, words in [
        (dict(cells=[[1, 1, 0], [2, 2, 0], [0, 0, 1]]), "determinant of 0"),
        (dict(cells=[[1, 1], [2, 0], [0, 1]]), "three rows of three"),
        (dict(cells=[[1.5, 0, 0], [0, 1, 0], [0, 0, 1]]), "whole number"),
        ({"model.atoms": 32}, "remove one"),
    ]:
        with pytest.raises(pimdhma.InputError, match=words):
            pimdhma.check(crystal(**keys))
    for cells, kept in [([[2, 2, 0], [-2, 2, 0], [0, 0, 3]], 16), ([2, 2, 3], 16), ((2 * TO_CUBE).tolist(), None)]:
        found = [each for each in plan_of(crystal(cells=cells)).warnings() if each.startswith("supercell-symmetry")]
        assert f"only {kept} of the crystal's 48" in found[0] if kept else not found
    assert load(crystal(cells=np.diag([2, 3, 4])))["model.cells"] == [2, 3, 4]
    checked = pimdhma.check(crystal(cells=None, **{"model.atoms": 30}))
    assert sorted(map(sorted, np.abs(checked["cells"]).tolist())) == [[0, 1.5, 1.5]] * 3 and checked["atoms"] == 27
    assert pimdhma.check(write({}, extra=checked["deck"]))["cells"] == checked["cells"]


def three_ways(element, a):
    """32 atoms of fcc: from the cube, from the primitive cell, and from a skewed one."""
    cube, smallest = (ase.build.bulk(element, "fcc", a=a, cubic=cubic) for cubic in (True, False))
    yield deck(structure=in_file(cube), cells=2), cube.cell.array
    yield deck(structure=in_file(smallest), cells=2 * TO_CUBE), smallest.cell.array
    matrix = np.rint(2 * TO_CUBE @ np.linalg.inv(SKEW)).astype(int)
    yield deck(structure=in_file(smallest, SKEW), cells=matrix), SKEW @ smallest.cell.array


NEON = deck(kind="lennard-jones", epsilon="36.8 K", sigma="2.789 Å", cutoff="6 Å", temperature="10 K", seed=1)
COPPER = deck(kind="lammps", commands=["pair_style eam", "pair_coeff * * Cu_u3.eam"], temperature="300 K", seed=1)


@pytest.mark.parametrize(
    ("keys", "cell"),
    [
        (NEON | deck(pressure="0 GPa", steps=400), ("Ne", 4.45)),
        (COPPER | deck(pressure="0 GPa", classical=True, steps=120), ("Cu", 3.63)),
        (NEON | deck(beads=8, steps=1500, use=["hmaq-nm"]), ("Ne", 4.45)),
    ],
)
def test_one_crystal_gives_one_result(keys, cell):
    is_hmc, results = "state.pressure" in keys, []
    for number, (written, edges) in enumerate(list(three_ways(*cell))[::2]):
        results.append(result := pimdhma.run(keys | written, f"{number}.h5", threads=1))
        assert result["atoms"] == 32 and "supercell-symmetry" not in codes(result)
        assert result["harmonic_heat_capacity"] == pytest.approx(results[0]["harmonic_heat_capacity"], rel=1e-5)
        for name, value in result["properties"].items():
            other = results[0]["properties"][name]
            assert value["mean"] == pytest.approx(other["mean"]) or errors_apart(value, *other.values()) < 4, name
        if is_hmc:
            scale = (result["properties"]["volume"]["mean"] / (cell[1] ** 3 / 4)) ** (1 / 3)
            lengths = [result["details"][f"lattice_constant.{axis}"]["mean"] for axis in "abc"]
            np.testing.assert_allclose(lengths, scale * np.linalg.norm(edges, axis=1), rtol=1e-6)
            for name, value in result["harmonic"].items():
                assert name.startswith(("lattice", "axial")) or value == pytest.approx(
                    results[0]["harmonic"][name], rel=1e-3, abs=1e-9
                ), name


def test_the_size_correction_does_not_depend_on_how_the_cell_is_written():
    found = []
    for written, _ in three_ways("Ne", 4.45):
        plan = plan_of(hmc(NEON | written, steps=10))
        structure, pairs = plan.system.structure, plan.system.interactions
        blocks = np.concatenate([_bond_terms(structure, each)[2] for each in pairs])
        for constants in (
            mesh.ForceConstants.of_supercell(structure, plan.system.statics.hessian[None]),
            mesh.ForceConstants.of_bonds(structure, all_bonds(pairs), blocks[None]),
        ):
            correction, unstable = mesh.size_correction(plan.thermal, structure, constants)
            found.append([correction.value, correction.second[0, 0], unstable])
    np.testing.assert_allclose(found, found[:2] * 3, rtol=1e-4)


def test_lammps_repeats_a_data_file_with_its_bonds():
    shutil.copy(ROOT / "inputs/materials/ice.lammps-data", ".")
    ice = load(shutil.copy(ROOT / "inputs/materials/ice.toml", "."))
    answers = []
    for cells in ([1, 1, 1], [[2, 1, 0], [-1, 1, 1], [0, 1, 2]]):
        structure = build_structure(each := ice.updated({"model.cells": cells}))
        moves = np.random.default_rng(0).normal(0, 0.05, structure.basis.size)
        with started_pool(each, structure, Stop(), 1) as pool:
            energy, forces, virial = pool.evaluate(structure, structure.on_every_cell(moves)[None])
        answers.append(
            np.hstack([energy / structure.cells, structure.cell_mean(forces[0]), virial.ravel() / structure.cells])
        )
    np.testing.assert_allclose(*answers, atol=1e-7)


@pytest.mark.parametrize(
    ("supercell", "atoms", "phonopy_mesh"),
    [({"model.atoms": 60}, 54, [3, 3, 3]), (deck(cells=[[1, 1, 0], [1, -1, 1], [0, 1, 2]]), 40, None)],
)
def test_results_and_exports_are_in_the_cell_of_the_deck(supercell, atoms, phonopy_mesh):
    cube = ase.build.bulk("SiC", "zincblende", a=4.32, cubic=True)[[3, 0, 1, 2, 7, 6, 5, 4]]
    cube.translate([0.3, 0.2, 0.1])
    keys = deck(kind="lammps", commands=["pair_style tersoff", "pair_coeff * * SiC.tersoff Si C"], seed=1, steps=24)
    keys |= deck(structure=in_file(cube), temperature="50 K", classical=True, method="phonon-hmc") | supercell
    result = pimdhma.run(keys, "a.h5", threads=1)
    assert result["atoms"] == atoms and [site["species"] for site in result["sites"]] == list(cube.symbols)
    np.testing.assert_allclose([site["position"] for site in result["sites"]], cube.get_scaled_positions(), atol=2e-3)
    assert pimdhma.run(keys | deck(steps=32), "a.h5", threads=1)["steps"] == 32

    written = pimdhma.export("a.h5", structure="mean.xyz", phonopy="fitted.yaml")
    mean = ase.io.read("mean.xyz")
    assert list(mean.symbols) == list(cube.symbols) and abs(mean.cell - cube.cell).max() < 1e-7
    np.testing.assert_allclose(mean.positions, cube.positions, atol=0.01)
    phonon = phonopy.load("fitted.yaml", is_symmetry=False, symmetrize_fc=False)
    phonon.run_qpoints(get_commensurate_points(phonon.supercell_matrix))
    np.testing.assert_allclose(np.sort(phonon.qpoints.frequencies.ravel())[3:], written["frequencies"], rtol=1e-5)
    assert written["mesh"] == phonopy_mesh


def test_a_sweep_of_atoms_has_a_limit():
    keys = hmc(crystal(cells=None, cutoff=1.3, lambda_star=0), steps=64) | {"sweep.model.atoms": [16, 27]}
    for task in (0, 1):
        pimdhma.run(keys, "sizes", task=task, threads=1)
    assert pimdhma.analyze("sizes", extrapolate="size")["extrapolated"]["size"]["from"] == [16, 27]
