"""Runs in cells that are tiny, hold vacuum, or start far from the pressure, and the causes that failures name."""

import re

import ase.build
import numpy as np
import pytest
from ase.calculators.lj import LennardJones
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from support import codes, crystal, deck, errors_apart, hmc, plan_of

import pimdhma
from pimdhma.deck import mends
from pimdhma.driver.inputs import load
from pimdhma.methods.hmc import cell, start
from pimdhma.methods.hmc.ensemble import Ensemble
from pimdhma.methods.hmc.updates import first_snapshot
from pimdhma.methods.start import build_model

LIMIT = 3.7
OF_BULK = {"volume", "pressure", "bulk_modulus", "thermal_expansion", "gibbs_energy"}
SILICON = deck(kind="lammps", commands=["pair_style sw", "pair_coeff * * Si.sw Si"], temperature="300 K", seed=1)
ARGON = deck(kind="lammps", lattice="fcc", species="Ar", lattice_constant="5.3 Å", cells=3, temperature="40 K", seed=1)
UNSHIFTED = ["pair_style lj/cut 8.5", "pair_coeff 1 1 0.010324 3.405"]


def values_of(result):
    return result["properties"] | result["details"]


def slab(vacuum=3.0, axes=(0, 1, 2)):
    """Three close-packed layers. `axes` reorders both the edges and the Cartesian axes."""
    atoms, axes = ase.build.fcc111("Ar", (1, 1, 3), a=1.58, vacuum=vacuum), list(axes)
    return ase.Atoms("Ar3", atoms.positions[:, axes], cell=atoms.cell[axes][:, axes], pbc=True)


def slab_deck(vacuum=3.0, axes=(0, 1, 2), **more):
    slab(vacuum, axes).write(name := f"slab{vacuum}{axes[0]}.extxyz")
    cells = np.array([4, 4, 1])[list(axes)].tolist()
    keys = crystal(structure=name, cells=cells, density=None, cutoff=1.75, mass=1.0, relax=True, temperature=0.1)
    return hmc(keys, **(dict(use=["hma-cubic"], lambda_star=0, steps=384, chains=16) | more))


def test_a_cold_slab_has_the_static_lattice_constant_and_stiffness_of_ase():
    result = pimdhma.run(slab_deck(temperature=1e-5, pressure=0.0, steps=64, free_energy=True), "a.h5")
    atoms, found = slab(), values_of(result)
    atoms.calc = LennardJones(rc=1.75)
    BFGS(FrechetCellFilter(atoms, mask=[1, 1, 0, 0, 0, 0]), logfile=None).run(fmax=1e-6)
    relaxed, energies = atoms.cell.array.copy(), []
    for stretch in np.exp([-1e-3, 0, 1e-3]):
        atoms.set_cell(relaxed * [stretch, stretch, 1], scale_atoms=True)
        BFGS(atoms, logfile=None).run(fmax=1e-7)
        energies.append(atoms.get_potential_energy())
    stiffness = np.diff(energies, 2)[0] / 2e-3**2 / np.linalg.det(relaxed[:2, :2])
    for table in ({name: each["mean"] for name, each in found.items()}, result["harmonic"]):
        assert table["lattice_constant.a"] == pytest.approx(relaxed[0, 0], rel=1e-5)
        assert table["sheet_modulus"] == pytest.approx(stiffness, rel=2e-3)
    of_plane = {"lattice_constant.a", "lattice_constant.b", "lattice_angle.gamma", "axial_expansion.a"}
    for each in (result, pimdhma.analyze("a.h5", bulk=True)):
        assert "vacuum" in codes(each) and not OF_BULK & (values_of(each).keys() | each["harmonic"].keys())
        assert each["details"].keys() == of_plane | {"axial_expansion.b", "species_kinetic_energy.Ar"}


def test_a_slab_expands_alike_along_any_axis_and_in_any_vacuum():
    cold = values_of(pimdhma.run(slab_deck(temperature=0.08, pressure=0.0), "cold.h5"))
    middle = values_of(pimdhma.run(slab_deck(9.0, (2, 0, 1), pressure=0.0, seed=2), "middle.h5"))
    warm = values_of(pimdhma.run(slab_deck(5.0, (1, 2, 0), temperature=0.12, pressure=0.0, seed=3), "warm.h5"))
    assert "lattice_constant.a" not in middle and "lattice_constant.b" not in warm
    ends = cold["lattice_constant.a"], warm["lattice_constant.c"]
    slope, error = np.log(ends[1]["mean"] / ends[0]["mean"]) / 0.04, np.hypot(*(end["error"] for end in ends)) / 0.044
    assert errors_apart(middle["axial_expansion.b"], slope, error) < LIMIT and error < 0.01 * slope


def test_a_wire_expands_along_its_axis_though_it_is_free_to_turn():
    """ASE marks it as periodic along the axis alone."""
    ase.build.nanotube(4, 4, bond=1.46, vacuum=5).write("tube.extxyz")
    keys = deck(
        structure="tube.extxyz", cells=[1, 1, 2], commands=["pair_style tersoff", "pair_coeff * * BNC.tersoff C"]
    )
    keys = hmc(SILICON | keys, classical=True, relax=True, temperature="20 K", pressure="0 GPa", steps=16)
    result = pimdhma.run(keys, "a.h5")
    assert result["details"].keys() == {"lattice_constant.c", "axial_expansion.c", "species_kinetic_energy.C"}
    found, harmonic = result["properties"]["wire_modulus"], result["harmonic"]["wire_modulus"]
    assert errors_apart(found, harmonic) < LIMIT and found["error"] < 0.02 * harmonic
    ase.build.nanotube(4, 4, bond=1.46, vacuum=0.7).write("tube.extxyz")
    with pytest.raises(pimdhma.InputError, match="add vacuum"):
        pimdhma.check(keys)


def test_vacuum_has_no_pressure_in_either_method():
    staging = slab_deck(chains=None) | deck(method="staging-md", steps=40)
    for number, keys in enumerate([staging, slab_deck(steps=16)]):
        result = pimdhma.run(keys, f"{number}.h5")
        assert "vacuum" in codes(result) and "kinetic_energy" in result["properties"]
        assert not any(OF_BULK & entry.keys() for entry in result["estimators"].values())
    for keys in (deck(pressure=0.5), deck(elastic=True), {"run.target_pressure_error": 0.1}):
        with pytest.raises(pimdhma.InputError, match=f"{next(iter(keys))}: the atoms form a sheet"):
            pimdhma.check(slab_deck() | keys)


def test_an_output_that_strained_the_vacuum_gives_the_values_in_the_plane(monkeypatch):
    keys = slab_deck(expansion=True, steps=192)
    with monkeypatch.context() as patch:
        patch.setattr("pimdhma.methods.hmc.plan.solid_directions", lambda *_: np.eye(3))
        patch.setattr("pimdhma.methods.plan.geometry_warnings", lambda *_: ())
        pimdhma.run(keys, "old.h5")
    old, new = pimdhma.analyze("old.h5"), values_of(pimdhma.run(keys, "new.h5"))
    assert "vacuum" in codes(old) and values_of(old).keys() == new.keys()
    for name in ("sheet_modulus", "axial_expansion.a", "heat_capacity_p"):
        assert errors_apart(values_of(old)[name], new[name]["mean"], new[name]["error"]) < LIMIT
    assert pimdhma.run(keys | deck(steps=400), "old.h5")["steps"] == 400


def test_a_negative_modulus_warns():
    """One cell is too small to hold the long waves that would tear it apart."""
    keys = hmc(crystal(cutoff=2.1, density=0.76), lambda_star=0, temperature=0.002, expansion=True, steps=16)
    result = pimdhma.run(keys | deck(cells=1), "a.h5")
    assert result["properties"]["bulk_modulus"]["mean"] < 0 and "negative-modulus" in codes(result)


def test_a_tiny_supercell_warns_and_so_does_its_size_correction():
    ase.build.bulk("Si", a=5.431).write("two.extxyz")
    keys = hmc(SILICON, structure="two.extxyz", pressure="0 GPa", steps=40)
    assert "model.cells = 3" in pimdhma.check(keys)["warnings"][0]
    assert "small-supercell" in codes(pimdhma.run(keys, "a.h5"))
    (large,) = [each for each in pimdhma.analyze("a.h5", bulk=True)["warnings"] if each.startswith("bulk-large")]
    before, after = map(float, re.search(r"C_V from (\S+) to ([\d.]+)", large).groups())
    assert 0.6 <= after - before < 0.7 and "B from" not in large


@pytest.mark.parametrize("temperature", [0.03, 0.6])
def test_the_size_correction_of_32_atoms_is_no_alarm(temperature):
    keys = hmc(crystal(cutoff=1.8, lambda_star=0.03), temperature=temperature, pressure=0.0, free_energy=True, steps=64)
    pimdhma.run(keys | deck(use=["hma-cubic"], chains=16), "a.h5")
    assert not {"bulk-large", "small-supercell"} & codes(pimdhma.analyze("a.h5", bulk=True))


@pytest.mark.parametrize(
    ("pressure", "far", "near"),
    [
        (1500.0, dict(density=1.0, cutoff=1.3), dict(density=2.3, cutoff=1.0)),
        (0.0, dict(density=2.6, cutoff=1.0), dict(density=1.0, cutoff=1.3)),
        (0.0, dict(density=0.5, cutoff=1.6), dict(density=1.0, cutoff=1.3)),  # unstable as it is given
    ],
)
def test_a_solid_far_from_the_decks_cell_is_found(pressure, far, near):
    """Each deck has the twelve nearest neighbours."""
    keys = hmc(
        crystal(lattice="hcp", cells=[2, 2, 1], temperature=0.2, lambda_star=0.02),
        pressure=pressure,
        steps=256,
        chains=32,
    )
    found = pimdhma.run(keys | deck(use=["hma-cubic"], c_over_a=1.56, **far), "far.h5")
    expected = pimdhma.run(keys | deck(use=["hma-cubic"], seed=2, **near), "near.h5")
    assert found["beads"] == expected["beads"] and "kept-pairs" in codes(found) - codes(expected)
    for name in ("lattice_constant.a", "lattice_constant.c", "bulk_modulus", "heat_capacity"):
        value = values_of(expected)[name]
        assert errors_apart(values_of(found)[name], value["mean"], value["error"]) < LIMIT


@pytest.mark.parametrize("keys", [deck(density=1.12), deck(density=0.75, lambda_star=0.25, allow_unstable=True)])
def test_a_near_start_is_left_alone(keys):
    """The second crystal is so quantum that its static lattice is far from it."""
    plan = plan_of(hmc(crystal(), pressure=0.0) | keys)
    ensemble = Ensemble(plan, build_model(plan))
    now = start.at_start(ensemble, first_snapshot(ensemble))
    assert now.reference.equals(ensemble.first_reference()) and ensemble.setting.tally.count == plan.beads


@pytest.mark.parametrize(
    ("stretches", "step", "mend"),
    [([1.3] * 3, [1, 0], "raise the p"), ([0.7] * 3, [-1, 0], "lower the p"), ([0.9, 0.9, 1.3], [0, 1], "structure")],
)
def test_the_mend_fits_the_way_that_the_cell_went(stretches, step, mend):
    plan = plan_of(hmc(crystal(), pressure=0.0))
    assert mend in str(cell.no_solid(plan, "it ran away", np.diag(stretches), np.array(step)))


def test_an_unshifted_cutoff_is_named():
    with pytest.raises(pimdhma.RunError, match="unshifted cutoff.*`pair_modify shift yes`"):
        pimdhma.run(hmc(ARGON, commands=UNSHIFTED, classical=True, steps=200), "a.h5")
    assert "failed" in codes(pimdhma.analyze("a.h5"))


def test_no_mend_advises_what_the_deck_has():
    def advice(*commands, **keys):
        loaded = load(hmc(ARGON, commands=[*UNSHIFTED, *commands], steps=10, **keys))
        return set(
            re.findall(
                r"shift yes|table 0|0\.\d+ Å", mends.smooth_energy(loaded) + mends.smooth_force_constants(loaded)
            )
        )

    assert advice() == {"shift yes", "table 0", "0.02 Å"}
    assert advice("pair_modify mix geometric table 0", difference_step="0.02 Å") == {"shift yes", "0.04 Å"}
    assert advice("pair_modify shift  yes", difference_step="0.04 Å") == {"table 0"}


def test_a_doubtful_gap_and_cells_across_the_vacuum_are_named():
    keys = deck(kind="lammps", commands=["pair_style eam", "pair_coeff 1 1 Cu_u3.eam"], structure="slab.extxyz")
    keys |= deck(temperature="300 K", method="phonon-hmc", steps=8)
    ase.build.fcc111("Cu", (1, 1, 3), a=3.6, vacuum=2.55, periodic=True).write("slab.extxyz")
    assert "wide-gap" in codes(pimdhma.check(keys | deck(cells=[3, 3, 1], allow_unstable=True)))
    ase.build.fcc111("Cu", (1, 1, 3), a=3.6, vacuum=5, periodic=True).write("slab.extxyz")
    with pytest.raises(pimdhma.InputError, match=r"across their vacuum.*cells = \[3, 3, 1\]"):
        pimdhma.check(keys | deck(cells=3))
