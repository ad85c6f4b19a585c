"""Symmetry, vacuum, and the size of a supercell."""

import re
from dataclasses import replace

import ase.build
import numpy as np
import pytest
from ase import Atoms
from support import ROOT

from pimdhma.builders.crystal import build_structure
from pimdhma.builders.supercell import size_warning
from pimdhma.driver.inputs import load
from pimdhma.harmonic.spectrum import vibration_squares
from pimdhma.harmonic.symmetry import Symmetry, symmetrised
from pimdhma.system.pairs import Interaction, find_bonds
from pimdhma.system.potentials import LennardJones
from pimdhma.system.statics import pair_statics
from pimdhma.system.structure import Structure
from pimdhma.system.vacuum import periodic_directions


def structure_of(atoms, repeats=1):
    cell, fractions = atoms.cell.array, atoms.get_scaled_positions()
    return Structure.crystal(cell, fractions, atoms.symbols, atoms.get_masses(), np.broadcast_to(repeats, 3).tolist())


def all_strains():
    """Orthogonal, and of unequal sizes."""
    shears = [np.outer(*np.eye(3)[[a, b]]) + np.outer(*np.eye(3)[[b, a]]) for a, b in ((0, 1), (0, 2), (1, 2))]
    return np.array([np.eye(3) / 3, np.diag([1.0, -1, 0]), np.diag([1.0, 1, -2]), *shears])


@pytest.mark.parametrize("atoms", [ase.build.bulk("Si", cubic=True), ase.build.bulk("Mg")])
def test_slopes_in_strains_transform_as_their_strains_do(atoms):
    structure, generators = structure_of(atoms, 2), all_strains()
    pairs, symmetry = [Interaction(LennardJones(1.0, 2.4), find_bonds(structure, 4.7))], Symmetry(structure)
    sides = [[pair_statics(structure.deformed(np.eye(3) + h * e), pairs) for h in (1e-6, -1e-6)] for e in generators]
    for name, of_slopes, of_one in (
        ("hessian", symmetry.of_operator_slopes, symmetry.of_operator),
        ("forces", symmetry.of_vector_slopes, symmetry.of_vectors),
    ):
        slopes = np.array([(getattr(more, name) - getattr(less, name)) / 2e-6 for more, less in sides])
        assert abs(slopes[3]).max() > 0.1 > abs(of_one(slopes[3])).max()  # The plain average would wipe a shear's out.
        np.testing.assert_allclose(of_slopes(slopes, generators), slopes, atol=1e-6 * abs(slopes).max())
        noise = np.random.default_rng(0).normal(size=slopes.shape)
        averaged = of_slopes(noise, generators)
        assert (averaged**2).sum() < 0.2 * (noise**2).sum()
        np.testing.assert_allclose(of_slopes(averaged, generators), averaged, atol=1e-12)
        np.testing.assert_array_equal(of_slopes(noise[:1], generators[:1])[0], of_one(noise[0]))


@pytest.mark.parametrize("most_listed", [1000, 48])
def test_symmetry_of_a_cell_that_is_not_primitive(most_listed, monkeypatch):
    atoms = ase.build.bulk("ZnO", "wurtzite", a=3.25, c=5.2, u=0.38).repeat((3, 3, 2))
    monkeypatch.setattr("pimdhma.harmonic.symmetry._MOST_LISTED", most_listed)
    atoms.rattle(1e-5)
    structure = symmetrised(structure_of(atoms))
    symmetry, vectors = Symmetry(structure, 1e-10), np.random.default_rng(0).normal(size=(72, 3))
    assert len(symmetry.operations) == 12 * 18
    for cartesian, _, images, shifts in symmetry.operations:
        translations = structure.basis @ cartesian.T - structure.basis[images] - shifts @ structure.cell
        assert np.ptp(translations, axis=0).max() < 1e-9
    along_c = [vectors[structure.species == each, 2].mean() for each in structure.species]
    np.testing.assert_allclose(symmetry.of_vectors(vectors.ravel()), np.outer(along_c, [0, 0, 1]).ravel(), atol=1e-12)
    hessian = pair_statics(structure, [Interaction(LennardJones(1.0, 1.8), find_bonds(structure, 3.5))]).hessian
    np.testing.assert_allclose(symmetry.of_operator(hessian), hessian, atol=1e-10)
    expected = np.linalg.eigvalsh(hessian[0])
    expected = np.delete(expected, np.argsort(abs(expected))[:3])
    np.testing.assert_allclose(vibration_squares(structure, hessian), expected, atol=1e-10)


def graphite():
    sites = [[0, 0, 0], [1 / 3, 2 / 3, 0], [0, 0, 0.5], [2 / 3, 1 / 3, 0.5]]
    return Atoms("C4", scaled_positions=sites, cell=[2.46, 2.46, 6.7, 90, 90, 120], pbc=True)


def hydrogen():
    centres = ase.build.bulk("H", "fcc", a=5.3, cubic=True)
    ends = [centres.positions + sign * 0.37 / 3**0.5 for sign in (1, -1)]
    return Atoms("H8", np.concatenate(ends), cell=centres.cell, pbc=True)


def framework():
    """Rods along the edges of a cube, with a pore of 15 Å."""
    rods = [1.5 * step * axis for axis in np.eye(3) for step in range(1, 10)]
    return Atoms("C28", [[0, 0, 0], *rods], cell=[15, 15, 15], pbc=True)


@pytest.mark.parametrize("physical", [True, False])
@pytest.mark.parametrize(
    ("atoms", "axes"),
    [
        *((each, "xyz") for each in (graphite(), hydrogen(), framework(), ase.build.bulk("Xe"), ase.build.bulk("Cs"))),
        (ase.build.graphene(vacuum=4), "xy"),
        (ase.build.mx2(vacuum=5), "xy"),
        (ase.build.fcc111("Cu", (1, 1, 6), vacuum=4), "xy"),
        (ase.build.nanotube(4, 4, vacuum=5), "z"),
        (ase.build.molecule("C6H6", vacuum=5), ""),
    ],
)
def test_vacuum_is_found_along_any_axis(atoms, axes, physical):
    expected = np.eye(3)[["xyz".index(axis) for axis in axes]]
    structure = structure_of(atoms).deformed(np.eye(3) * (1 if physical else 0.3))
    np.testing.assert_allclose(periodic_directions(structure, physical), expected, atol=1e-12)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    askew = atoms.copy()
    askew.set_cell(np.array([[0, 1, 1], [1, 1, 1], [1, 0, 1]]) @ atoms.cell.array)
    askew.pbc = True
    found = periodic_directions(structure_of(askew).deformed(turn), physical)
    np.testing.assert_allclose(found.T @ found, (expected @ turn).T @ expected @ turn, atol=1e-9)


@pytest.mark.parametrize(
    ("atoms", "small", "advised", "enough"),
    [
        (ase.build.bulk("Si"), 1, 3, 3),
        (ase.build.bulk("Si"), 2, 3, 3),
        (ase.build.bulk("Cu", cubic=True), [6, 6, 1], [6, 6, 3], 2),
        (ase.build.bulk("Fe", cubic=True), 2, 3, 3),
        (ase.build.bulk("Mg"), 2, [4, 4, 3], [3, 3, 2]),
        (ase.build.graphene(vacuum=8), [2, 2, 1], [4, 4, 1], [4, 4, 1]),
    ],
)
def test_a_small_supercell_is_told_a_size_that_passes(atoms, small, advised, enough):
    warning = size_warning(structure_of(atoms, small), True)
    assert re.match(rf"small-supercell: .* Mend: set model.cells = {re.escape(str(advised))},", warning)
    assert not size_warning(structure_of(atoms, advised), True) and not size_warning(structure_of(atoms, enough), True)


def test_a_thin_supercell_cannot_hide_behind_long_edges():
    copper = structure_of(ase.build.bulk("Cu", cubic=True), [6, 6, 1])
    edges = np.array([[1, 0, 0], [0, 1, 0], [6, 6, 1]]) @ copper.cell
    assert "only 3.61 A" in size_warning(replace(copper, cell=edges), True)
    assert not size_warning(structure_of(ase.build.molecule("H2O", vacuum=5)), True)


def test_the_example_materials_are_bulk_and_large_enough():
    for path in sorted((ROOT / "inputs/materials").glob("*.toml")):
        deck = load(path)
        deck = deck.points[0].deck if hasattr(deck, "points") else deck
        if deck.kind != "morse-bond":
            structure = build_structure(deck)
            assert len(periodic_directions(structure, True)) == 3, path
            assert bool(size_warning(structure, True)) == (structure.atoms <= 16), path
