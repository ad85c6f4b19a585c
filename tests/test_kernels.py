"""Compiled kernels against plain NumPy."""

from pathlib import Path

import numba
import numpy as np
import plain
import pytest
from scipy import stats
from support import alloy, crystal, oscillator, plan_of, rattled, setting_of

from pimdhma.common import pointwise
from pimdhma.compiled.gaussian import fill_gaussians, normals, stream_key
from pimdhma.compiled.pointwise import fused
from pimdhma.methods.hmc import formulas
from pimdhma.methods.staging.langevin import Sampler, empty_snapshots

ALLOY_POTENTIALS = {
    "A-A": plain.lennard_jones(sigma=1.07),
    "A-B": plain.lennard_jones(sigma=0.93),
    "B-B": plain.morse(1.5, 5.0, 1.25),
}


def plain_gaussians(key, count):
    state = key + np.arange(count, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    words = (state ^ (state >> 31)).reshape(-1, 2, 8)
    uniform = (words >> 12) / 2.0**52
    radius, angle = np.sqrt(-2 * np.log(1 - uniform[:, 0])), np.pi * (uniform[:, 1] - 0.5)
    return np.stack([radius * np.cos(angle) * np.where(words[:, 1] & 1, -1, 1), radius * np.sin(angle)], 1).ravel()


@numba.njit
def compiled_gaussians(out, key):
    fill_gaussians(out, 0, len(out), key, 0)


def test_gaussians_equal_box_muller_and_are_normal():
    out = np.empty(1 << 22)
    compiled_gaussians(out, stream_key(1))
    np.testing.assert_allclose(out, plain_gaussians(stream_key(1), len(out)), rtol=0, atol=1e-12)
    assert stats.kstest(out, "norm").pvalue > 1e-3
    for values, mean, variance in [
        (out**2, 1, 2),
        (out**4, 3, 96),
        (out[8:] * out[:-8], 0, 1),
        (out[1:] * out[:-1], 0, 1),
    ]:
        assert abs(values.mean() - mean) < 4 * np.sqrt(variance / len(values))


@pytest.mark.parametrize("cells", [2, 3, 4])
def test_static_lattice(cells):
    """Values from the authors' program, for pairs fixed within 3.0 at density 1."""
    plan, setting = setting_of(crystal(cells=cells))
    atoms = 4 * cells**3
    energy, _, virial = setting.model.evaluate(np.zeros((1, 3 * atoms)))
    assert plan.system.pairs == 67 * atoms
    assert energy[0] / atoms == pytest.approx(-8.12950914, abs=1e-8)
    assert plan.system.statics.energy / atoms == pytest.approx(-8.12950914, abs=1e-8)
    assert -virial[0] / (3 * atoms) == pytest.approx(-4.1273013, abs=1e-7)
    assert plan.frequencies[0] ** 2 == pytest.approx(218.220183, abs=1e-6)


def tabulated():
    r = np.linspace(0.7, 3.6, 1500)
    np.savetxt("lj.dat", np.column_stack([r, plain.lennard_jones()(r)]), header="r u")
    return dict(kind="table", table=str(Path("lj.dat").absolute()))


@pytest.mark.parametrize(
    ("keys", "potentials", "beads", "tolerance"),
    [(crystal, {"X-X": plain.lennard_jones()}, beads, 1e-11) for beads in (1, 2, 5, 17)]
    + [(alloy, ALLOY_POTENTIALS, beads, 1e-11) for beads in (1, 9)]
    + [(lambda **keys: crystal(lattice="hcp", cells=[3, 2, 1], **keys), {"X-X": plain.lennard_jones()}, 3, 1e-11)]
    + [(lambda **keys: crystal(**tabulated(), **keys), {"X-X": plain.lennard_jones()}, 3, 1e-8)],
)
def test_pair_model(keys, potentials, beads, tolerance):
    """What every model must satisfy, for each way of filling the vector lanes."""
    plan, setting = setting_of(keys(beads=beads), threads=2)
    structure, model = setting.structure, setting.model
    reference = plain.PairCrystal(structure, plan.deck["model.cutoff"], potentials)
    x, directions = rattled(setting, 1)[:, 0], np.moveaxis(rattled(setting, 5, seed=1), 1, 0)
    energy, forces, virial = model.evaluate(x)
    np.testing.assert_allclose(energy, [reference.energy(q) for q in x], rtol=tolerance)
    np.testing.assert_allclose(virial, [reference.virial(q) for q in x], rtol=10 * tolerance)
    np.testing.assert_allclose(forces, [reference.forces(q) for q in x], rtol=0, atol=100 * tolerance)

    hessians = np.array([reference.hessian(q) for q in x])
    expected = np.einsum("dri,rij,drj->dr", directions, hessians, directions)
    np.testing.assert_allclose(model.curvature(x, directions), expected, rtol=1e-6)
    static = plain.dense_operator(structure, plan.system.statics.hessian)
    np.testing.assert_allclose(static, reference.hessian(0 * x[0]), rtol=0, atol=1e-4)

    operators = np.stack([plan.system.statics.hessian, model.mean_hessian(x)])
    dense = [plain.dense_operator(structure, operator) for operator in operators]
    traces = np.einsum("gij,rij->gr", dense, hessians)
    np.testing.assert_allclose(model.tracer(operators)(x)[1], traces, rtol=1e-6)
    # The mean Hessian is the projection of the rows' Hessians onto periodic operators.
    np.testing.assert_allclose(np.einsum("gij,ij->g", dense, dense[1]), traces.mean(axis=1), rtol=1e-6)


@pytest.mark.parametrize("keys", [oscillator(beads=n) for n in (1, 2, 7)] + [alloy(beads=5)])
def test_sampler_is_baoab_in_staging_coordinates(keys):
    plan, setting = setting_of(keys, threads=2)
    ring, structure, model = plan.ring, setting.structure, setting.model
    timestep, friction, steps = plan.deck["run.timestep"], 0.7, 6
    sampler = Sampler(model, structure, ring, plan.frequencies, timestep, friction, 3)
    sampler.advance(np.full(steps, -1), empty_snapshots(ring.beads, 1, structure.coordinates))

    omegas = plan.frequencies[structure.coordinate_species]
    transforms, stiffness = map(
        np.array, zip(*(plain.staging(ring.beads, ring.beta, ring.hbar, w) for w in omegas), strict=True)
    )
    masses, damping = stiffness.T / omegas**2, np.exp(-friction * timestep)
    padded = -(-structure.coordinates // 16) * 16
    noise = plain_gaussians(stream_key(3), steps * ring.beads * padded).reshape(steps, ring.beads, padded)
    u, p, pull = np.zeros((3, ring.beads, structure.coordinates))
    for step in range(steps):
        p += timestep / 2 * pull
        u += timestep / 2 * p / masses
        p = damping * p + np.sqrt((1 - damping**2) * masses / ring.beta) * noise[step, :, : len(omegas)]
        u += timestep / 2 * p / masses
        x = np.einsum("cij,jc->ic", transforms, u)
        forces = model.evaluate(x).forces / ring.beads - plain.springs(ring.beads, ring.beta, ring.hbar) @ x
        pull = np.einsum("cij,ic->jc", transforms, forces)
        p += timestep / 2 * pull
    np.testing.assert_allclose(sampler.state.positions, x, rtol=0, atol=1e-11)


def test_tail_correction_completes_the_lattice_sum():
    """The fcc sums of Lennard-Jones and Ingham (1925), to more digits: Σ(d/r)¹² and Σ(d/r)⁶."""
    repulsion, attraction = 2 * 12.13188019 / 4, 2 * 14.45392104 / 2
    for cutoff in (1.3, 3.0):
        plan, setting = setting_of(crystal(cutoff=cutoff, tail_correction=True))
        energy, _, virial = setting.model.evaluate(np.zeros((1, 96)))
        assert (energy[0] + plan.system.tail.at()[0]) / 32 == pytest.approx(repulsion - attraction, rel=1e-6)
        assert (virial[0] + np.trace(plan.system.tail.at()[1])) / 32 == pytest.approx(
            6 * attraction - 12 * repulsion, rel=1e-5
        )
    assert plan_of(crystal()).system.tail.at()[0] == 0


def test_a_move_s_normals_are_the_stream_of_a_fresh_key():
    random, keys = np.random.default_rng(3), np.random.default_rng(3).bit_generator.random_raw(2)
    for key in keys:
        np.testing.assert_allclose(normals(random, (2, 7, 3)).ravel(), plain_gaussians(key, 48)[:42], atol=1e-13)


@pytest.mark.parametrize("shape", [(1, 1, 3), (3, 7, 5), (2, 6, 16)])
def test_a_fused_formula_equals_numpy_for_every_kind_of_input(shape):
    random = np.random.default_rng(0)
    y, f = random.normal(size=shape), random.normal(size=shape[::-1]).T  # The second is not contiguous.
    (squares, compliance, rate, stiffness), each = random.normal(size=(4, *shape[1:])), random.normal(size=shape[0])
    cases = {
        formulas.anharmonic: (f, y, squares),
        formulas.kicked_and_turned: (y, f, y * f, compliance, each, each**2, -each),
        formulas.field_slopes: (y, f, squares, compliance, rate, stiffness, each),
        formulas.with_fields: (y, f, squares, compliance, rate, y * f, 0.3, -1.2, 2.0, 0.7),
    }
    for formula, inputs in cases.items():
        found, expected = fused(formula, *inputs), pointwise.plain(formula, *inputs)
        np.testing.assert_allclose(found.fields, expected.fields, atol=1e-11)
        np.testing.assert_allclose(found.sums.ravel(), expected.sums.ravel(), atol=1e-10)
    with pytest.raises(ValueError, match="do not fit"):
        fused(formulas.anharmonic, f, y, squares[:, 1:])
