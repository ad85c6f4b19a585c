"""What `phonon-hmc` must get right with no sampling error at all."""

import ase
import numpy as np
import plain
import pytest
import solids
from scipy import constants
from support import alloy, codes, crystal, deck, hmc, oscillator, plan_of, samples, setting_of

import pimdhma
from pimdhma.harmonic import strain
from pimdhma.harmonic.basis import Basis
from pimdhma.methods.hmc.compiled_basis import CompiledBasis
from pimdhma.sampling import quadrature
from pimdhma.sampling.averages import kappa

K_B = constants.Boltzmann / constants.electron_volt
HBAR = constants.hbar / np.sqrt(constants.electron_volt * constants.atomic_mass) / constants.angstrom


@pytest.mark.parametrize("kind", [Basis, CompiledBasis])
@pytest.mark.parametrize(
    ("cells", "beads"),
    [([2, 1, 3], 5), ([3, 4, 2], 1), ([5, 6, 4], 2), ([1, 1, 1], 200), ([3, 1, 1], 27), ([1, 1, 1], 8)],
)
def test_the_basis_diagonalises_the_ring_of_a_harmonic_crystal(kind, cells, beads):
    system = plan_of(alloy(cells=cells)).system
    structure, hessian = system.structure, system.statics.hessian
    basis, dense = kind(structure, hessian), plain.dense_operator(structure, hessian)
    np.testing.assert_allclose(np.sort(basis.squares), np.linalg.eigvalsh(dense), atol=1e-9)
    np.testing.assert_allclose(basis.operator(basis.squares), hessian, atol=1e-9)
    x = basis.backward(basis.forward(np.random.default_rng(0).normal(size=(2, beads, structure.coordinates))))
    y = basis.forward(x)
    assert (y**2).sum() == pytest.approx((x**2).sum()) and not y[:, :3].any()
    np.testing.assert_allclose(basis.backward(basis.squares[:, None] * y), x @ dense, atol=1e-9)
    bending = 4 * np.sin(np.pi * np.arange(beads) / beads) ** 2
    np.testing.assert_allclose(basis.backward(bending * y), 2 * x - np.roll(x, 1, 1) - np.roll(x, -1, 1), atol=1e-11)
    np.testing.assert_allclose(basis.product(basis.blocks(hessian))(y), basis.squares[:, None] * y, atol=1e-9)
    np.testing.assert_allclose(Basis(structure, hessian).forward(x), y, atol=1e-12)  # A checkpoint serves either.


def test_a_strained_pair_model_keeps_its_pairs_and_gives_the_whole_virial():
    plan, setting = setting_of(crystal(tail_correction=True))
    reference = plain.PairCrystal(setting.structure, 3.0, {"X-X": plain.lennard_jones()})
    x, sites = 0.03 * np.random.default_rng(1).normal(size=(3, 96)), reference.vectors
    stretch = np.array([[1.06, 0.02, 0.0], [0.02, 1.03, -0.01], [0.0, -0.01, 1.0]])  # takes a shell past the cutoff
    energy, _, virial = setting.model.deformed(stretch, tensor=True).evaluate(x)
    direction = np.array([[0.3, 1.0, -0.4], [1.0, -0.9, 0.7], [-0.4, 0.7, 0.2]])

    def strained(size):
        reference.vectors = sites @ stretch @ (np.eye(3) + size * direction)
        return reference.energy((x[2].reshape(-1, 3) @ (np.eye(3) + size * direction)).ravel())

    assert energy[2] == pytest.approx(strained(0))
    assert (virial[2] * direction).sum() == pytest.approx((strained(1e-6) - strained(-1e-6)) / 2e-6, rel=1e-6)
    # With the tail, the static energy is the whole lattice's, whichever pairs were fixed.
    whole = (
        setting.model.deformed(1.05 * np.eye(3)).evaluate(0 * x).energy[0] + plan.system.tail.at(1.05 * np.eye(3))[0]
    )
    r = 1.05 * 2 ** (1 / 6)
    assert whole / 32 == pytest.approx(2 * (12.13188 / r**12 - 14.45392 / r**6), rel=1e-5)


@pytest.mark.parametrize(("keys", "count"), [(crystal(), 1), (crystal(lattice="hcp", cutoff=2.1), 2), (alloy(), 3)])
def test_every_strain_that_keeps_the_symmetry_is_free(keys, count):
    generators = plan_of(hmc(keys, pressure=1.0)).generators
    assert len(generators) == count
    np.testing.assert_allclose(np.trace(generators, axis1=1, axis2=2), np.eye(count)[0], atol=1e-12)
    assert len(strain.invariant_strains(np.array([np.eye(3), np.diag([-1.0, 1, -1])]))) == 4


def test_the_quadrature_and_the_weight_of_the_correction():
    for power in range(12):
        assert quadrature.WEIGHTS @ quadrature.NODES**power == pytest.approx(1 / (power + 1))
        assert (quadrature.COARSE_WEIGHTS @ quadrature.NODES**power == pytest.approx(1 / (power + 1))) == (power < 6)
    for tau_hbar in (0.01, 0.056, 0.058, 1.0):
        big_x = 7 * tau_hbar
        assert kappa(tau_hbar, 4.0) == pytest.approx((big_x / 2 / np.tanh(big_x / 2) - 1) / 98, rel=1e-10)


@pytest.mark.parametrize(("temperature", "beads"), [(1, 1), (0.1, 1), (0.1, 3), (0.02, 300), (0.3, None)])
def test_a_harmonic_well_is_exact_at_any_bead_count(temperature, beads):
    keys = hmc(oscillator(k3=0, k4=0, omega=1.3, mass=2.0, temperature=temperature), beads=beads, free_energy=True)
    result = pimdhma.run(keys | deck(steps=400, chains=8, equilibration=0), "a.h5")
    free_energy, energy, heat_capacity = plain.oscillator_sums(np.array([1.69]), 1 / temperature, 1.0)
    expected = dict(energy=energy, heat_capacity=heat_capacity, kinetic_energy=energy / 2, free_energy=free_energy)
    for entry in result["estimators"].values():
        for name, value in expected.items():
            assert entry[name]["mean"] == pytest.approx(value, abs=1e-8) and entry[name]["error"] < 1e-8
    assert np.ptp(samples("a.h5")["hma-cubic/A_beta"]) < 1e-10 and result["acceptance"] == 1 and not codes(result)


@pytest.mark.parametrize("beads", [1, 3, 8])
def test_a_harmonic_crystal_is_exact_at_any_bead_count(beads):
    cell = ase.Atoms("LiH", [[0, 0, 0], [1.3, 1.3, 1.3]], cell=[2.6] * 3, pbc=True, masses=[7.0, 1.0])
    atoms, beta = cell.repeat((2, 3, 2)), 1 / (300 * K_B)
    springs = solids.Springs(atoms, 2.4, stress=False)
    keys = deck(cells=[2, 3, 2], temperature="300 K", method="phonon-hmc", beads=beads, steps=1200, seed=1)
    result = pimdhma.run(keys | deck(free_energy=True), "a.h5", atoms=cell, calculator=springs)
    masses = atoms.get_masses()
    squares, vectors = np.linalg.eigh(springs.hessian() / np.sqrt(np.outer(masses, masses)))
    free_energy, energy, heat_capacity = (3 * each for each in plain.oscillator_sums(squares[1:], beta, HBAR))
    wavelength = HBAR * np.sqrt(2 * np.pi * beta / masses.sum())
    expected = {
        "energy": energy + 1.5 / beta,
        "heat_capacity": heat_capacity + 1.5,
        "kinetic_energy": energy / 2 + 1.5 / beta,
        "free_energy": free_energy + np.log(wavelength**3 / (2.6**3 / 2)) / beta,
    }
    for name, value in expected.items():
        found = result["properties"][name]
        assert found["mean"] == pytest.approx(value / 24, abs=1e-8) and found["error"] < 1e-8
        assert result["harmonic"][name] == pytest.approx(value / 24, abs=1e-8)
    energies = np.array([plain.oscillator_sums(each, beta, HBAR)[1] for each in squares[1:]])
    for index, name in enumerate(["Li", "H"]):
        kinetic = 1.5 * vectors[index] ** 2 @ [1 / beta, *energies]
        assert result["details"][f"species_kinetic_energy.{name}"]["mean"] == pytest.approx(kinetic, abs=1e-8)
        site, spread = result["sites"][index], vectors[index, 1:] ** 2 @ (energies / squares[1:]) / masses[index]
        assert site["species"] == name and abs(site["isotropic"]["mean"] - spread) < 4 * site["isotropic"]["error"]
        assert site["isotropic"]["error"] < 0.015 * spread
    assert "pressure" not in result["properties"] and codes(result) <= {"supercell-symmetry", "small-supercell"}
