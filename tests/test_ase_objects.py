"""`pimdhma.run` with an Atoms object and a calculator object."""

import os
import threading

import ase.build
import ase.constraints
import ase.io
import h5py
import numpy as np
import pytest
from ase.calculators.emt import EMT
from calculators import OneAtATime, ReadOnlyResults, Vectorised
from support import ROOT, assert_same_bits, deck, samples

import pimdhma

STATE = deck(cells=2, temperature="300 K", beads=4, steps=6, equilibration=2, sample_every=2, seed=1, use=["cvir"])
COPPER = ase.build.bulk("Cu", a=3.6)


def unpicklable():
    calculator = EMT()
    calculator.lock = threading.Lock()
    return calculator


def test_objects_give_what_a_deck_gives_and_resume(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"), prepend=os.pathsep)
    ase.io.write("copper.extxyz", COPPER)
    pimdhma.run(STATE | deck(kind="ase", calculator="ase.calculators.emt:EMT", structure="copper.extxyz"), "deck.h5")
    with pytest.raises(pimdhma.InputError, match="was named in model.calculator"):
        pimdhma.run(STATE | deck(structure="copper.extxyz"), "deck.h5", calculator=EMT())
    os.remove("copper.extxyz")
    atoms = COPPER.copy()
    atoms.calc = unpicklable()
    energy = atoms.get_potential_energy()
    pimdhma.run(STATE | deck(steps=2), "objects.h5", atoms=atoms)
    assert atoms.get_potential_energy() == pytest.approx(energy) and atoms == COPPER
    with pytest.raises(pimdhma.InputError, match="calculator object.*from Python"):
        pimdhma.run("objects.h5", "objects.h5", overrides=deck(steps=6))
    pimdhma.run(STATE | deck(steps=4), "objects.h5", atoms=COPPER, calculator=EMT())
    pimdhma.run("objects.h5", "objects.h5", overrides=deck(steps=6), calculator=EMT())
    pimdhma.run(STATE | deck(workers=2), "workers.h5", atoms=COPPER, calculator=ReadOnlyResults())
    for name, values in samples("deck.h5").items():
        for path in ("objects.h5", "workers.h5"):
            np.testing.assert_allclose(samples(path)[name], values, rtol=1e-7)


def test_another_potential_or_crystal_is_not_taken_for_the_same_run():
    pimdhma.run(STATE, "a.h5", atoms=COPPER, calculator=EMT())
    with pytest.raises(pimdhma.InputError, match="different run: the calculator's.* changed.*energy was -0.0"):
        pimdhma.run(STATE, "a.h5", atoms=COPPER, calculator=EMT(asap_cutoff=True))
    with pytest.raises(pimdhma.InputError, match="differ:\n  model.structure.*\n[^\n]*$"):
        pimdhma.run(STATE, "a.h5", atoms=ase.build.bulk("Cu", a=3.61), calculator=EMT())


def test_a_sweep_shares_one_object_and_atoms_bring_their_masses():
    atoms = COPPER.copy()
    atoms.set_masses([65.0])
    sweep = {"sweep": {"state.temperature": ["200 K", "300 K"]}}
    results = pimdhma.run(STATE | sweep, "sweep", atoms=atoms, calculator=unpicklable())
    assert len(results) == 2
    with h5py.File(f"sweep/{min(os.listdir('sweep'))}") as file:
        assert file["structure/masses"][0] == 65


def test_a_batch_holds_every_bead_and_gives_the_same_samples(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))
    keys, atoms, batched = STATE | deck(beads=70, steps=2), ase.build.bulk("Cu", a=4.1, cubic=True), Vectorised()
    pimdhma.run(keys, "batched.h5", atoms=atoms, calculator=batched)
    assert batched.batches.count(70) >= 4 and batched.batches[-1] >= 70
    pimdhma.run(keys, "single.h5", atoms=atoms, calculator=OneAtATime())
    pimdhma.run(keys | deck(kind="ase", calculator="calculators:Vectorised"), "named.h5", atoms=atoms)
    assert_same_bits("batched.h5", "named.h5")
    for name, values in samples("single.h5").items():
        np.testing.assert_allclose(samples("batched.h5")[name], values, rtol=1e-7)


class ShortOfRows(Vectorised):
    def calculate_batch(self, atoms, positions):
        return super().calculate_batch(atoms, positions[:1])


def test_a_batch_of_the_wrong_shape_is_reported():
    with pytest.raises(pimdhma.RunError, match="shape"):
        pimdhma.run(STATE, "a.h5", atoms=ase.build.bulk("Cu", a=4.1, cubic=True), calculator=ShortOfRows())


@pytest.mark.parametrize(
    ("keys", "objects", "words"),
    [
        (deck(workers=2), dict(calculator=unpicklable()), "cannot be copied.*model.workers"),
        ({}, dict(calculator=EMT), "calculator object"),
        (deck(kind="morse"), {}, "remove model.kind"),
        ({}, dict(atoms="copper.cif"), "must be an ase.Atoms"),
        ({}, dict(atoms=ase.Atoms(COPPER, constraint=ase.constraints.FixAtoms([0]))), "constraints"),
    ],
)
def test_bad_objects(keys, objects, words):
    with pytest.raises(pimdhma.InputError, match=words):
        pimdhma.run(STATE | keys, "a.h5", **dict(atoms=COPPER, calculator=EMT()) | objects)
    assert not os.listdir()
