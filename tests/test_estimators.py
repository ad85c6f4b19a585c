"""Estimators, sample by sample, against closed forms and dense matrices."""

import numpy as np
import plain
import pytest
from support import (
    ALL_ESTIMATORS,
    PAPER_ESTIMATORS,
    alloy,
    crystal,
    estimate,
    oscillator,
    plan_of,
    rattled,
    samples,
    setting_of,
)
from test_kernels import ALLOY_POTENTIALS

import pimdhma
from pimdhma.analysis.blocks import Series
from pimdhma.methods.staging.estimators.reference import PhononReference
from pimdhma.models.base import Evaluation, Model
from pimdhma.system.capabilities import ANALYTIC

TINY = dict(cells=[1, 1, 3], beads=4, allow_unstable=True)


class HarmonicCrystal(Model):
    capabilities = ANALYTIC

    def __init__(self, plan):
        self.structure, self.periodic = plan.system.structure, plan.system.statics.hessian
        self.hessian = plain.dense_operator(self.structure, self.periodic)

    def evaluate(self, x):
        return Evaluation((x * (x @ self.hessian)).sum(axis=1) / 2, -x @ self.hessian, np.zeros(len(x)))

    def curvature(self, x, directions):
        return (directions * (directions @ self.hessian)).sum(axis=2)

    def mean_bond_hessians(self, x):
        return self.periodic

    def force_constants(self, bond_hessians):
        return bond_hessians

    def tracer(self, operators):
        traces = [(plain.dense_operator(self.structure, each) * self.hessian).sum() for each in operators]
        return lambda x: (self.evaluate(x), np.outer(traces, np.ones(len(x))))


@pytest.mark.parametrize(
    ("temperature", "beads"),
    [(1, 1), (1, 2), (0.3, 7), (0.1, 199), (0.1, 4096), (0.001, 16), (0.001, 20000), (100, 64)],
)
def test_harmonic_oscillator_has_no_scatter(temperature, beads):
    use = ["hmaq-nm", "hmaq-sg", "hma-phonon"] + ["hmaq-sg-2"] * (beads % 2 == 0)
    pimdhma.run(
        oscillator(k3=0, k4=0, temperature=temperature, beads=beads, steps=40, equilibration=30, use=use), "a.h5"
    )
    energy, heat_capacity, _ = plain.harmonic_sums([1.0], beads, 1 / temperature, 1.0)
    found = samples("a.h5")
    for name in use:
        np.testing.assert_allclose(found[f"{name}/energy"], energy, rtol=1e-11)
        np.testing.assert_allclose(found[f"{name}/heat_term"] / temperature**2, heat_capacity, rtol=0, atol=1e-10)


def test_baoab_samples_a_harmonic_well_exactly_at_a_long_time_step():
    keys = oscillator(k3=0, k4=0, beads=6, timestep=1.5, steps=400_000, use=["td", "cvir", "hmac"])
    energy, heat_capacity, _ = plain.harmonic_sums([1.0], 6, 1.0, 1.0)
    for entry in pimdhma.run(keys, "a.h5")["estimators"].values():
        assert abs(entry["energy"]["mean"] - energy) < 3.5 * entry["energy"]["error"] < 0.02
        assert abs(entry["heat_capacity"]["mean"] - heat_capacity) < 3.5 * entry["heat_capacity"]["error"]


def dense_mapping(name, setting, start):
    """M₁ and M₂ on (bead, coordinate), for x − x_com."""
    ring, structure = setting.ring, setting.structure
    count = structure.coordinates
    matrices = np.zeros((2, ring.beads, count, ring.beads, count))
    for c, omega in enumerate(setting.frequencies[structure.coordinate_species]):
        matrices[:, :, c, :, c] = plain.ring_matrices(name, ring.beads, ring.beta, ring.hbar, omega, start)
    projector = np.eye(ring.beads * count)
    for axis in range(3 * structure.is_crystal):
        translation = np.tile(structure.root_masses * (np.arange(count) % 3 == axis), ring.beads)
        projector -= np.outer(translation, translation) / (translation @ translation)
    return matrices.reshape(2, *projector.shape) @ projector


@pytest.mark.parametrize(
    "keys", [oscillator(beads=n, temperature=0.2) for n in (1, 2, 9)] + [alloy(**TINY), alloy(**TINY | {"beads": 1})]
)
def test_estimators_equal_the_general_formula(keys):
    _, setting = setting_of(keys)
    ring, is_crystal = setting.ring, setting.structure.is_crystal
    model = plain.PairCrystal(setting.structure, 1.8, ALLOY_POTENTIALS) if is_crystal else plain.Oscillator()
    x = rattled(setting, 3, 0.03 if is_crystal else 0.7) + 0.01
    starts = {1: 1, 2: 2, 9: 3, 4: 2}[ring.beads]
    for name, found in estimate(setting, [*PAPER_ESTIMATORS, f"hmaq-sg-{starts}"], x).items():
        origins = range(0, ring.beads, ring.beads // starts) if name[-1].isdigit() else [0]
        mappings = [dense_mapping(name, setting, origin) for origin in origins]
        for index in range(3):
            pairs = np.array([plain.general_estimator(model, x[:, index], ring.beta, ring.hbar, *m) for m in mappings])
            assert found["energy"][index] == pytest.approx(pairs[:, 0].mean(), rel=1e-8, abs=1e-7), name
            assert found["heat_term"][index] == pytest.approx(
                pairs[:, 1].mean() + pairs[:, 0].var(), rel=1e-6, abs=1e-6
            ), name


@pytest.mark.parametrize("make", [oscillator, crystal, alloy])
def test_finite_differences_agree_sample_by_sample(make):
    use = [*PAPER_ESTIMATORS, "hmaq-sg-4", "hma-phonon"]
    for form in ("analytic", "finite-difference"):
        result = pimdhma.run(make(use=use, derivatives=form, steps=60, equilibration=100, sample_every=2), f"{form}.h5")
    analytic, differenced = samples("analytic.h5"), samples("finite-difference.h5")
    for name in analytic:
        np.testing.assert_allclose(
            differenced[name], analytic[name], rtol=2e-5, atol=1e-5 * result["atoms"], err_msg=name
        )
    assert (analytic["hmaq-nm/energy"] != differenced["hmaq-nm/energy"]).any()


@pytest.mark.parametrize("make", [crystal, alloy])
def test_shifting_the_crystal_changes_no_sample(make):
    plan, setting = setting_of(make(beads=6))
    reference, x = (
        PhononReference(setting, plan.system.statics.hessian, np.zeros(setting.structure.basis.size)),
        rattled(setting),
    )
    shift = setting.structure.root_masses * np.tile([0.3, -7.0, 2.0], setting.structure.atoms)
    before, after = (estimate(setting, [*ALL_ESTIMATORS, "hmaq-sg-3"], each, reference) for each in (x, x + shift))
    for name, columns in before.items():
        for column, values in columns.items():
            np.testing.assert_allclose(after[name][column], values, rtol=1e-8, atol=1e-7, err_msg=f"{name} {column}")


@pytest.mark.parametrize("keys", [crystal(cells=[2, 3, 1], beads=7), alloy(beads=6), crystal(beads=1)])
def test_harmonic_crystal_has_no_scatter(keys):
    model = HarmonicCrystal(plan_of(keys))
    _, setting = setting_of(keys, model)
    ring = setting.ring
    energy, heat_capacity, kinetic = plain.harmonic_sums(
        np.linalg.eigvalsh(model.hessian), ring.beads, ring.beta, ring.hbar
    )
    reference = PhononReference(setting, model.periodic, np.zeros(model.periodic.shape[1]))
    for name, found in estimate(setting, ["hma-phonon", "hma-cubic"], rattled(setting, 3) + 0.1, reference).items():
        np.testing.assert_allclose(found["energy"], energy, rtol=1e-11)
        np.testing.assert_allclose(found["kinetic_energy"], kinetic, rtol=1e-11)
        np.testing.assert_allclose(
            ring.beta**2 * found["heat_term"], heat_capacity, rtol=1e-10 if name == "hma-phonon" else 1e-7
        )


def test_centre_of_mass_terms_with_two_masses():
    """Exact draws from a harmonic crystal of four atoms, where these terms are a large part of the whole."""
    keys = alloy(cells=[1, 1, 2], beads=4, temperature=0.6, allow_unstable=True)
    model = HarmonicCrystal(plan_of(keys))
    _, setting = setting_of(keys, model)
    ring, count = setting.ring, 200_000
    stiffness = np.kron(plain.springs(4, ring.beta, ring.hbar), np.eye(12)) + np.kron(np.eye(4), model.hessian) / 4
    values, vectors = np.linalg.eigh(ring.beta * stiffness)
    draws = np.random.default_rng(1).normal(size=(count, 48)) / np.sqrt(np.maximum(values, 1e-2)) @ vectors.T
    energy, heat_capacity, _ = plain.harmonic_sums(np.linalg.eigvalsh(model.hessian), 4, ring.beta, ring.hbar)
    x = np.ascontiguousarray(draws.reshape(count, 4, 12).transpose(1, 0, 2))
    for name, found in estimate(setting, [*PAPER_ESTIMATORS, "hmaq-sg-2"], x).items():
        energies = Series.of_array(found["energy"])
        capacities = Series.of_array(ring.beta**2 * (found["heat_term"] + (found["energy"] - energies.mean) ** 2))
        assert abs(energies.mean - energy) < 3.5 * energies.error < 0.03, name
        assert abs(capacities.mean - heat_capacity) < 3.5 * capacities.error < (0.1 if "hmaq" in name else 0.4), name


def test_cubic_mapping_equals_brute_force():
    """The divergence by differences in every coordinate, and ĉ by differences of that Ê."""
    plan, setting = setting_of(alloy(**TINY))
    structure, ring, c = setting.structure, setting.ring, np.array([0.25, 0.85])
    model, x = plain.PairCrystal(structure, 1.8, ALLOY_POTENTIALS), rattled(setting, 1)
    periodic, centre = 1.3 * plan.system.statics.hessian, np.array([0.01, 0, 0.02, 0, -0.01, 0])
    hessian = np.kron(np.eye(4), plain.dense_operator(structure, periodic))

    def forces(y):
        return np.concatenate([model.forces(q) for q in y.reshape(4, -1)]) / 4

    def velocity(y, beta):
        stiffness = hessian + 4 * np.kron(plain.springs(4, beta, ring.hbar), np.eye(structure.coordinates))
        inverse = np.linalg.pinv(stiffness, rcond=1e-10, hermitian=True)
        g = inverse @ (stiffness - 2 * hessian) / (2 * beta)
        displacement = y - np.tile(structure.on_every_cell(centre), 4)
        return g @ displacement + 4 * (c[0] / beta * inverse + c[1] * inverse @ g) @ (
            forces(y) + hessian @ displacement / 4
        )

    def energy(y, beta):
        moves = 1e-5 * np.eye(len(y))
        divergence = sum((velocity(y + move, beta) - velocity(y - move, beta)) @ move for move in moves) / 2e-10
        pull = -(plain.springs(4, beta, ring.hbar) @ y.reshape(4, -1)).ravel()
        potential = np.mean([model.energy(q) for q in y.reshape(4, -1)])
        return (
            len(y) / (2 * beta) - divergence + potential + pull @ y / 2 - beta * (forces(y) + pull) @ velocity(y, beta)
        )

    found = estimate(setting, ["hma-cubic"], x, PhononReference(setting, periodic, centre, c))["hma-cubic"]
    y, step = x.ravel(), 1e-3
    move = step * velocity(y, ring.beta)
    assert found["energy"][0] == pytest.approx(energy(y, ring.beta), abs=1e-6)
    slope = (energy(y + move, ring.beta + step) - energy(y - move, ring.beta - step)) / (2 * step)
    assert found["heat_term"][0] == pytest.approx(-slope, abs=1e-4)
