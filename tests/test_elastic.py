"""The elastic tensor, against static lattices, other programs' values, and the stress of strained runs."""

import csv
import functools
import io
import itertools
from pathlib import Path

import ase.build
import numpy as np
import pytest
import scipy.linalg
import solids
from ase.neighborlist import neighbor_list
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation
from support import assert_same_bits, codes, crystal, deck, errors_apart, hmc, plan_of, samples

import pimdhma
from pimdhma.analysis.estimate import Estimate
from pimdhma.curves.elastic import ElasticCurves
from pimdhma.curves.series import Measured, Series, Units
from pimdhma.curves.spectrum import Spectrum
from pimdhma.driver import surrogate_fit
from pimdhma.harmonic import shears, strain
from pimdhma.methods.training import train
from pimdhma.report.curve_tables import curve_table
from pimdhma.report.tables import point_table, sweep_table, to_csv
from pimdhma.surrogate.fit import Degrees

LIMIT = 3.7
VOIGT = [(0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1)]
# Each has a unit engineering strain.
STRAINS = np.array([np.outer(*np.eye(3)[[a, b]]) + np.outer(*np.eye(3)[[b, a]]) for a, b in VOIGT]) / 2
TURN = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix()
SIGMAS = {"Ar": 1.0, "Kr": 1.07}
CUTOFF = 1.33  # between the first two shells
SILICON = deck(kind="lammps", structure="si.extxyz", commands=["pair_style sw", "pair_coeff * * Si.sw Si"], seed=1)


def tensor_of(table, kind="elastic", part="mean"):
    """In Voigt's notation, from the details of a result or from its harmonic column."""
    found = np.zeros((6, 6))
    for i, j in itertools.combinations_with_replacement(range(6), 2):
        value = table.get(f"{kind}.c{i + 1}{j + 1}", 0.0)
        found[i, j] = found[j, i] = value[part] if isinstance(value, dict) else value
    return found


def pair_deck(atoms, **keys):
    atoms.write(name := f"{len(list(Path().glob('*.extxyz')))}.extxyz")
    names = sorted(set(atoms.symbols))
    sigmas = {
        f"model.pairs.{a}-{b}.sigma": (SIGMAS[a] + SIGMAS[b]) / 2
        for a, b in itertools.combinations_with_replacement(names, 2)
        if len(names) > 1
    }
    masses = {f"model.masses.{name}": 1.0 + index for index, name in enumerate(names)}
    base = dict(structure=name, density=None, cutoff=CUTOFF, lambda_star=0, use=["hma-cubic"], elastic=True, chains=32)
    return hmc(crystal(**(base | keys)), beads=keys.get("beads")) | sigmas | masses


def hexagonal():
    return ase.build.bulk("Ar", "hcp", a=1.12, covera=1.64)


def triclinic():
    atoms = ase.build.bulk("Ar", "fcc", a=1.59).repeat((3, 2, 1))
    atoms.symbols = ["Kr", "Kr", "Ar", "Kr", "Ar", "Ar"]
    return atoms


def turns(*vectors):
    """The group that these rotation vectors generate."""
    found = [np.eye(3)]
    for member in found:
        for product in Rotation.from_rotvec(np.reshape(vectors, (-1, 3))).as_matrix() @ member:
            if not any(np.allclose(product, each) for each in found):
                found.append(product)
    return np.array(found)


def about(axis, order):
    return 2 * np.pi / order * np.array(axis) / np.linalg.norm(axis)


@pytest.mark.parametrize(
    ("generating", "constants", "differenced"),
    [
        ([about([0, 0, 1], 1)], 21, 6),
        ([about([0, 1, 0], 2)], 13, 6),
        ([about([0, 0, 1], 2), about([1, 0, 0], 2)], 9, 6),
        ([about([0, 0, 1], 4)], 7, 5),
        ([about([0, 0, 1], 4), about([1, 0, 0], 2)], 6, 5),
        ([about([0, 0, 1], 3)], 7, 4),
        ([about([0, 0, 1], 3), about([1, 0, 0], 2)], 6, 4),
        ([about([0, 0, 1], 6)], 5, 4),
        ([about([1, 1, 1], 3), about([0, 0, 1], 2)], 3, 3),
        ([about([1, 1, 1], 3), about([0, 0, 1], 4)], 3, 3),
    ],
)
def test_the_independent_pairs_give_the_whole_tensor_in_every_crystal_system(generating, constants, differenced):
    for turn in [np.eye(3), *Rotation.random(8, random_state=1).as_matrix()]:
        rotations = turn @ turns(*generating) @ turn.T
        relaxed = strain.invariant_strains(rotations)
        generators, pairs = shears.shears_of(rotations, relaxed)
        pairs = list(itertools.combinations_with_replacement(range(len(relaxed)), 2)) + [
            tuple(map(int, pair)) for pair in ([] if pairs is None else pairs)
        ]
        assert len(pairs) == constants and len({first for first, _ in pairs}) == differenced
        # Springs along some directions, and along all their images.
        bonds = (np.random.default_rng(0).normal(size=(30, 3)) @ rotations).reshape(-1, 3)
        stretches = np.einsum("na,iab,nb->ni", bonds, generators, bonds)
        stiffness, places = stretches.T @ stretches / len(bonds), np.transpose(pairs)
        allowed = shears.Stiffnesses(shears.allowed_forms(rotations, generators), (), True)
        np.testing.assert_allclose(allowed.completed(stiffness[*places], *places), stiffness, atol=1e-9)


def static_tensor(atoms, pressure):
    """The slopes of the stress of a relaxed Lennard-Jones lattice, in plain NumPy."""
    i, j, vectors = neighbor_list("ijD", atoms, CUTOFF)
    sigmas = np.array([SIGMAS[name] for name in atoms.symbols])
    sigmas = (sigmas[i] + sigmas[j]) / 2

    def evaluate(moves, deformation):
        d = vectors @ deformation + moves.reshape(-1, 3)[j] - moves.reshape(-1, 3)[i]
        squares = (d**2).sum(axis=1)
        sixth = (sigmas**2 / squares) ** 3
        pulls, gradient = ((12 * sixth - 24 * sixth**2) / squares)[:, None] * d, np.zeros((len(atoms), 3))
        np.add.at(gradient, j, 2 * pulls)
        return 2 * (sixth**2 - sixth).sum(), gradient.ravel(), d.T @ pulls / np.linalg.det(atoms.cell @ deformation)

    def stress(deformation):
        start, options = np.zeros(3 * len(atoms)), dict(gtol=1e-9)
        moves = minimize(lambda x: evaluate(x, deformation)[:2], start, jac=True, options=options).x
        return np.tensordot(STRAINS, evaluate(moves, deformation)[2])

    stretch = np.eye(3)
    for _ in range(8):
        sides = np.array([[stress(stretch @ (np.eye(3) + h * each)) for each in STRAINS] for h in (1e-4, -1e-4)])
        slopes, excess = (sides[0] - sides[1]).T / 2e-4, sides.mean(axis=(0, 1)) + pressure * np.repeat([1, 0], 3)
        if abs(step := np.linalg.solve(slopes, -excess)).max() < 1e-6:
            return slopes
        stretch = stretch @ scipy.linalg.expm(np.tensordot(step.clip(-0.03, 0.03), STRAINS, 1))
        stretch = scipy.linalg.polar(stretch, "left")[1]  # The axes stay those of the given cell.
    raise AssertionError("no cell")


@pytest.mark.parametrize("pressure", [0.0, 40.0])
@pytest.mark.parametrize(("atoms", "count"), [(ase.build.bulk("Ar", a=1.58), 9), (hexagonal(), 9), (triclinic(), 21)])
def test_the_cold_classical_limit_is_the_relaxed_static_tensor(atoms, count, pressure):
    keys = pair_deck(atoms, cells=1 if count == 21 else 2, relax=True, temperature=1e-4, pressure=pressure, steps=64)
    result, expected = pimdhma.run(keys, "a.h5"), static_tensor(atoms, pressure)
    assert sum(name.startswith("elastic.") for name in result["details"]) == count
    np.testing.assert_allclose(tensor_of(result["details"]), expected, atol=2e-4 * expected.max())
    np.testing.assert_allclose(tensor_of(result["harmonic"]), expected, atol=2e-3 * expected.max())


def test_cold_silicon_has_the_relaxed_constants_of_its_potential():
    """These are Cowley's, as LAMMPS's example ELASTIC quotes them. With the sites held, c44 would be twice as large."""
    ase.build.bulk("Si", a=5.45).write("si.extxyz")
    keys = hmc(SILICON, cells=2, temperature="0.1 K", classical=True, pressure="0 GPa", elastic=True, steps=16)
    result = pimdhma.run(keys, "a.h5")
    for table in (result["details"], result["harmonic"]):
        np.testing.assert_allclose(tensor_of(table)[[0, 0, 3], [0, 1, 3]], [151.4, 76.4, 56.4], atol=0.07)
    # Hill's averages of a cubic crystal, in closed form.
    values, (c11, c12, c44) = (
        result["properties"],
        tensor_of(result["details"], "elastic_adiabatic")[[0, 0, 3], [0, 1, 3]],
    )
    bulk, shear = (c11 + 2 * c12) / 3, ((c11 - c12 + 3 * c44) / 5 + 5 / (4 / (c11 - c12) + 3 / c44)) / 2
    density = 28.085 * 1.66053907 / values["volume"]["mean"]  # g/cm³
    along, across = np.sqrt(np.array([bulk + 4 * shear / 3, shear]) / density)
    ratio = (along**2 - 2 * across**2) / (2 * (along**2 - across**2))
    expected = dict(shear_modulus=shear, poisson_ratio=ratio, youngs_modulus=2 * shear * (1 + ratio))
    for name, value in (expected | dict(sound_speed_longitudinal=along, sound_speed_transverse=across)).items():
        assert values[name]["mean"] == pytest.approx(value, rel=1e-6), name
    assert result["units"]["sound_speed_transverse"] == "km/s"


def test_hot_silicon_agrees_with_the_stress_fluctuations_of_lammps():
    """Its example ELASTIC_T/BORN_MATRIX/Silicon, whose values are good to about 1 GPa."""
    ase.build.bulk("Si", a=5.457, cubic=True).write("si.extxyz")
    result = pimdhma.run(hmc(SILICON, cells=3, temperature="1477 K", classical=True, elastic=True, steps=120), "a.h5")
    for name, value in dict(c11=133.2, c12=73.9, c44=46.0).items():
        found = result["details"][f"elastic.{name}"]
        assert errors_apart(found, value, 1.0) < 3 and found["error"] < 0.7


def test_quantum_lennard_jones():
    """The values are a separate implementation's, with 24 beads."""
    found = pimdhma.run(hmc(crystal(), elastic=True, steps=640, use=["hma-cubic"]), "a.h5")["details"]
    c11, c12, c44 = (found[f"elastic.c{indices}"] for indices in (11, 12, 44))
    assert errors_apart(c44, 43.32, 0.11) < LIMIT and c44["error"] < 0.25
    assert errors_apart(c11, c12["mean"] + 30.24, np.hypot(c12["error"], 0.13)) < LIMIT and c11["error"] < 0.15


def test_the_tensor_turns_with_the_cell_and_gives_the_slopes_of_the_stress():
    def run(deformation, name, **keys):
        atoms = hexagonal()
        atoms.set_cell(atoms.cell @ deformation, scale_atoms=True)
        return pimdhma.run(pair_deck(atoms, cells=[3, 3, 2], temperature=0.3, steps=960, seed=len(name), **keys), name)

    plain, turned = run(np.eye(3), "a.h5", pressure=4.0), run(TURN, "bb.h5", pressure=4.0)
    tensor, errors = (tensor_of(plain["details"], part=part) for part in ("mean", "error"))
    mixing = np.einsum("iab,jab->ij", TURN @ STRAINS @ TURN.T, STRAINS) * np.repeat([1, 2], 3)
    noise = np.hypot(tensor_of(turned["details"], part="error"), np.sqrt(mixing**2 @ errors**2 @ mixing.T**2))
    assert (abs(tensor_of(turned["details"]) - mixing @ tensor @ mixing.T) < LIMIT * noise).all()
    assert errors.max() < 0.003 * tensor.max()

    for result in (plain, turned):
        entry = result["estimators"]["hma-cubic"]
        isothermal, adiabatic = (
            1 / np.linalg.inv(tensor_of(entry, kind))[:3, :3].sum() for kind in ("elastic", "elastic_adiabatic")
        )
        volume, expansion, heat = (entry[name]["mean"] for name in ("volume", "thermal_expansion", "heat_capacity_p"))
        assert isothermal == pytest.approx(entry["bulk_modulus"]["mean"], rel=1e-6) and adiabatic > 1.05 * isothermal
        assert 1 / isothermal - 1 / adiabatic == pytest.approx(0.3 * volume * expansion**2 / heat, rel=1e-5)
        assert adiabatic == pytest.approx(entry["bulk_modulus_adiabatic"]["mean"])

    # The stress of a strained run rests on its first derivatives alone.
    a, c = (plain["details"][f"lattice_constant.{edge}"]["mean"] for edge in "ac")
    direction, stresses = np.array([0.5, -0.7, 0.3, 1.0, -0.6, 0.8]), []
    for size, name in ((0.01, "ccc.h5"), (-0.01, "dddd.h5")):
        stretch = np.diag([a, a, c / 1.64]) / 1.12 @ scipy.linalg.expm(size * np.tensordot(direction, STRAINS, 1))
        volume = 36 * run(stretch, name, relax=True, elastic=None, expansion=True)["properties"]["volume"]["mean"]
        generators = plan_of(name).generators
        slopes = np.array([samples(name)[f"hma-cubic/A_strain{index}"] for index in range(6)])
        stresses.append(3 * np.einsum("vab,iab->vi", STRAINS, generators) @ slopes * 0.3 / volume)
    slopes = (stresses[0] - stresses[1]) / 0.02
    noise = np.hypot(slopes.std(axis=1) * np.sqrt(2 / 960), np.sqrt(errors**2 @ direction**2))
    assert (abs(slopes.mean(axis=1) - tensor @ direction) < LIMIT * noise).all() and noise.max() < 0.5


def test_a_poor_surrogate_is_corrected_in_the_shears(monkeypatch):
    cell, calculator = solids.copper()
    keys = deck(cells=2, temperature="300 K", classical=True, elastic=True, steps=128, chains=16, seed=1)
    direct = pimdhma.run(keys, "direct.h5", atoms=cell, calculator=calculator)
    monkeypatch.setattr(surrogate_fit, "train", functools.partial(train, degrees=Degrees(2, 0)))
    result = pimdhma.run(keys | {"surrogate.calls": 1200}, "a.h5", atoms=cell, calculator=calculator)
    for name in ("elastic.c11", "elastic.c12", "elastic.c44"):
        found, expected = result["details"][name], direct["details"][name]
        assert errors_apart(found, expected["mean"], expected["error"]) < LIMIT
    assert abs(result["surrogate_correction"][name]["correction"]) > 2 * LIMIT * found["error"]


def test_an_unstable_tensor_warns():
    """This lattice is unstable against a long wave that its two atoms cannot hold."""
    keys = hmc(crystal(lattice="bcc", cells=1, cutoff=1.5, lambda_star=0, temperature=0.01), elastic=True, steps=32)
    result = pimdhma.run(keys | deck(chains=16), "a.h5")
    assert result["properties"]["bulk_modulus"]["mean"] > 0 and "unstable-crystal" in codes(result)


def test_sweeps_pools_targets_tables_and_plots_take_the_tensor():
    keys = hmc(crystal(cutoff=CUTOFF, lambda_star=0, temperature=None), elastic=True, use=["hma-cubic"], chains=16)
    keys |= {"run.target_elastic_error": 0.1, "run.steps": 20_000}
    points = pimdhma.run(keys | {"sweep.state.temperature": [0.2, 0.3], "sweep.replicas": 2}, "sweep")
    for point in points:
        assert point["status"] == "reached_target" and tensor_of(point["details"], part="error").max() < 0.1 / 2**0.5
    bulk = pimdhma.analyze("sweep", bulk=True, plot="sweep.png")
    (row, _), c44 = csv.DictReader(io.StringIO(to_csv(bulk))), points[0]["details"]["elastic.c44"]["mean"]
    assert float(row["elastic.c44"]) == pytest.approx(c44) and float(row["elastic.c44.harmonic"]) > 0
    assert tensor_of(bulk[0]["details"])[:3, :3].mean() == pytest.approx(bulk[0]["properties"]["bulk_modulus"]["mean"])
    for table in (sweep_table(points), point_table(points[0])):
        assert "c44" in table and "c55" not in table and "v_T" in table
    rows = pimdhma.table("sweep", temperatures=[0.2, 0.25])
    assert rows[0]["details"]["elastic.c44"]["mean"] == pytest.approx(c44, abs=0.01)
    middle = (c44 + points[1]["details"]["elastic.c44"]["mean"]) / 2
    assert rows[1]["details"]["elastic.c44"]["mean"] == pytest.approx(middle, abs=0.02)
    assert "c44" in curve_table(rows) and "c55" not in curve_table(rows) and "poisson_ratio" in rows[1]["properties"]


@pytest.mark.parametrize("classical", [False, True])
def test_a_table_follows_the_constants_between_the_points(classical):
    """The constant is a Varshni curve, which bends more as it warms and less as it is squeezed."""
    spectrum = Spectrum.of_modes(np.array([0.3, 0.7, 1.0]), np.ones(3), np.ones(3), classical)

    def c11(temperature, pressure):
        heat = temperature if classical else 0.55 / np.expm1(0.55 / np.maximum(temperature, 1e-3))
        return 100 + 7 * pressure - 0.02 * pressure**2 - (50 * heat + 25 * heat**2) / (1 + 0.03 * pressure)

    def curves(stray):
        random, points, names = np.random.default_rng(0), [], ("elastic.c11", "bulk_modulus", "volume")
        for pressure, temperature in itertools.product([0.0, 4.0, 8.0], [0.1, 0.2, 0.35, 0.5, 0.65]):
            value = c11(temperature, pressure) + 0.05 * random.normal() + stray * (len(points) == 7)
            points.append(
                Measured(temperature, pressure, Estimate(names, np.array([value, 60, 1]), np.diag([0.05, 0, 0])))
            )
        return ElasticCurves(Series(points, spectrum, 32, Units(False)))

    temperatures, pressures = np.array(list(itertools.product([0.0, 0.15, 0.3, 0.6], [0.0, 2.0, 7.0]))).T
    found = curves(0.0).values(temperatures, pressures)["elastic.c11"]
    assert (abs(found.mean - c11(temperatures, pressures)) < 3 * found.error).all() and found.error[3:].max() < 0.5
    assert not curves(0.0).warnings and "T = 0.35, P = 4 " in curves(2.0).warnings[0]


def test_a_resumed_run_has_the_same_bits():
    keys = pair_deck(hexagonal(), cells=[2, 2, 1], temperature=0.1, lambda_star=0.02, steps=128)
    pimdhma.run(keys, "whole.h5")
    pimdhma.run(keys | deck(steps=64), "split.h5")
    pimdhma.run(keys, "split.h5")
    assert_same_bits("whole.h5", "split.h5")
