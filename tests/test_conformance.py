"""What every model must do, whatever gives its forces."""

import contextlib
import sys

import numpy as np
import pytest
from support import ROOT, alloy, crystal, deck, oscillator, plan_of
from test_surrogate_model import embedded_fit

from pimdhma.deck.key import KINDS
from pimdhma.forces.connect import started_pool
from pimdhma.harmonic.displacements import displaced_hessian
from pimdhma.methods.start import build_model
from pimdhma.parallel.stopping import Stop
from pimdhma.surrogate.model import SurrogateModel

METAL = dict(species="Al", lattice_constant="4.05 Å", cells=2, temperature="300 K", steps=4, beads=4)
EAM = ["pair_style eam/alloy", "pair_coeff * * Al_zhou.eam.alloy Al"]
CLIENT = f"{sys.executable} {ROOT / 'tests' / 'socket_client.py'} {{socket}}"
DECKS = {
    "oscillator": oscillator(mass=2.0),
    "morse-bond": oscillator(kind="morse-bond", k3=None, k4=None, depth=3.0, alpha=0.5),
    "lennard-jones": crystal(),
    "two laws and masses": alloy(),
    "table": crystal(kind="table", table="pair.txt", cutoff=1.8),
    "ase": deck(kind="ase", calculator="ase.calculators.emt:EMT", **METAL),
    "lammps": deck(kind="lammps", commands=EAM, **METAL),
    "socket": deck(kind="socket", socket="conformance", command=CLIENT, **METAL),
}


@contextlib.contextmanager
def model_of(name):
    r = np.linspace(0.7, 2.5, 2000)
    np.savetxt("pair.txt", np.column_stack([r, 4 * (r**-12 - r**-6)]))
    plan = plan_of(DECKS[name])
    structure = plan.system.structure
    with started_pool(plan.deck, structure, Stop(), 1) if plan.deck.external else contextlib.nullcontext() as pool:
        yield build_model(plan, pool=pool), structure


def check_conformance(model, structure):
    random = np.random.default_rng(0)
    size = 0.02 * (structure.spacing if structure.is_crystal else 5)
    x, direction = size * structure.root_masses * random.normal(size=(2, 5, structure.coordinates))
    energy, forces, virial = model.evaluate(x)
    assert energy.shape == virial.shape == (5,) and forces.shape == x.shape and np.ptp(energy) > 0
    scale, step = abs(forces).max(), 1e-3

    rows = [model.evaluate(row[None]) for row in x]
    for whole, parts in zip((energy, forces, virial), zip(*rows, strict=True), strict=True):
        np.testing.assert_allclose(whole, np.concatenate(parts), rtol=1e-10, atol=1e-10 * scale)

    more, less = (model.evaluate(x + sign * step * direction) for sign in (1, -1))
    np.testing.assert_allclose((less.energy - more.energy) / (2 * step), (forces * direction).sum(axis=1), rtol=1e-4)
    bends = ((less.forces - more.forces) * direction).sum(axis=1) / (2 * step)
    np.testing.assert_allclose(model.curvature(x, direction[None])[0], bends, rtol=5e-3)
    if not model.capabilities.costly:
        np.testing.assert_array_equal(model.maker()().evaluate(x).forces, forces)
    if not structure.is_crystal:
        return

    moved = model.evaluate(x + structure.root_masses * np.tile(size * random.normal(size=3), structure.atoms))
    np.testing.assert_allclose(moved.energy, energy, rtol=1e-10)
    np.testing.assert_allclose(moved.forces, forces, atol=1e-8 * scale)

    strain = random.normal(size=(3, 3))
    strain = 1e-5 * (strain + strain.T)
    sheared = np.eye(3) + 500 * strain.T[::-1, ::-1]
    tensor = model.deformed(sheared, tensor=True).evaluate(x).virial
    more, less = (
        model.deformed(sheared @ each).evaluate((x.reshape(5, -1, 3) @ each).reshape(x.shape)).energy
        for each in (np.eye(3) + strain, np.eye(3) - strain)
    )
    expected = (tensor * strain).sum(axis=(1, 2))
    np.testing.assert_allclose((more - less) / 2, expected, atol=1e-4 * abs(tensor).max() * abs(strain).max())
    np.testing.assert_allclose(model.deformed(sheared).evaluate(x).virial, np.trace(tensor, axis1=1, axis2=2), 1e-8)
    if model.capabilities.has_hessian:
        differenced = displaced_hessian(structure, model.evaluate, 1e-4)[1]
        np.testing.assert_allclose(model.mean_hessian(0 * x[:1]), differenced, atol=1e-4 * abs(differenced).max())


@pytest.mark.parametrize("name", DECKS)
def test_energy_forces_stress_translation_and_batches_agree(name):
    with model_of(name) as (model, structure):
        check_conformance(model, structure)


def test_a_fitted_surrogate_conforms():
    structure, _, surrogate = embedded_fit("wurtzite")
    check_conformance(SurrogateModel(surrogate, structure), structure)


def test_every_kind_of_model_is_covered():
    kinds = {value for keys in DECKS.values() for name, value in keys.items() if name.endswith(".kind")}
    # Folders of files are never sampled: they answer the calls of a surrogate, as test_dft_jobs.py checks.
    assert kinds == set(KINDS) - {"files"}
