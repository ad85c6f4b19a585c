"""Whole runs through a surrogate: its correction against direct runs, its budget, and stops. Calls are counted here."""

import functools
import os
import shutil
from pathlib import Path

import ase.build
import numpy as np
import pytest
import solids
from support import ROOT, assert_same_bits, cli, codes, deck, write

import pimdhma
from pimdhma.driver import ledger, surrogate_fit
from pimdhma.methods.hmc.rings import choose
from pimdhma.methods.training import train
from pimdhma.storage import surrogate_records
from pimdhma.storage.reader import open_output
from pimdhma.surrogate.correction import Rings, correction
from pimdhma.surrogate.fit import Degrees

SIX = ("volume", "bulk_modulus", "thermal_expansion", "heat_capacity_p", "gibbs_energy", "entropy")
HOT = deck(cells=2, temperature="800 K", pressure="0 GPa", free_energy=True, seed=1)
QUICK = deck(cells=2, temperature="600 K", classical=True, steps=64, chains=16, seed=1) | {"surrogate.calls": 60}


def apart(first, second, name, less=0.0):
    a, b = first["properties"][name], second["properties"][name]
    return abs(a["mean"] - less - b["mean"]) / np.hypot(a["error"], b["error"])


def with_terms(monkeypatch, degrees):
    monkeypatch.setattr(surrogate_fit, "train", functools.partial(train, degrees=degrees))


@pytest.mark.parametrize("beads", [1, 2, 6])
def test_the_correction_of_gaussian_rings_has_its_closed_form(beads):
    """Beads are x = √ρ c + √(1 − ρ) e. With Δ = a x and an action that tilts by λ t c, all is Gaussian."""
    random, count, a, rho, tilt, slope = np.random.default_rng(beads), 1500, 0.6, 0.4, 0.7, 0.5
    paths = random.normal(size=(count, 12, 1 + beads))  # c, and each e
    paths[..., 1:] = rho**0.5 * paths[..., :1] + (1 - rho) ** 0.5 * paths[..., 1:]
    sent = 1 + (np.arange(count) % 3 == 0) * (beads > 1)
    # Beads of low x are preferred, which only the weights can undo.
    choices = [choose(path, -path[:, 1:], n, random) for path, n in zip(paths, sent, strict=True)]
    centre, weights = np.array([(each.ring[0, 0], each.weight) for each in choices]).T
    x = np.concatenate([each.ring[0, 1 + each.beads] for each in choices])
    assert x.mean() < -0.2
    differences = np.column_stack([a * x, slope * x, 0 * x])
    rings = Rings(np.column_stack([tilt * centre, 0 * centre]), weights, np.repeat(np.arange(count), sent), differences)
    found = correction(rings, [(0, 0)], 1.0, beads)
    # q̄ = g(λ) x̄, with g = (1 + λ)(a + slope λ), where x̄ has the mean −λ t √ρ and the variance v.
    g, v = np.polynomial.Polynomial([1, 1]) * [a, slope], rho + (1 - rho) / beads
    exact = g * [0, -tilt * rho**0.5] - g**2 * v / 2
    errors = found.left_out.std(axis=0) * np.sqrt(count - 1)
    expected = [exact.deriv(order)(0) for order in range(3)]
    assert (abs(found.mean - expected) < 3.5 * errors).all() and (errors < 0.2 * np.abs(expected) + 0.01).all()
    assert found.ring_scatter == pytest.approx(a * v**0.5, rel=0.1)


def test_a_poor_surrogate_is_wrong_until_it_is_corrected(monkeypatch):
    cell, calculator = solids.copper()
    keys = HOT | deck(temperature="150 K", beads=4)
    direct = pimdhma.run(keys | deck(steps=400, chains=16), "direct.h5", atoms=cell, calculator=calculator)
    with_terms(monkeypatch, Degrees(2, 0))
    calculator.seen = []
    keys |= deck(steps=800) | {"surrogate.calls": 500}
    found = pimdhma.run(keys, "poor.h5", atoms=cell, calculator=calculator)
    assert 490 < len(calculator.seen) == len(set(calculator.seen)) == found["force_calls"] <= 500
    assert found["surrogate"]["shared_calls"] + found["surrogate"]["calls"] == found["force_calls"]
    names = [*SIX, "energy", "heat_capacity", "kinetic_energy"]
    assert max(apart(found, direct, name) for name in names) < 3.5
    uncorrected = [apart(found, direct, name, found["surrogate_correction"][name]["correction"]) for name in names]
    assert sum(each > 5 for each in uncorrected) >= 3


class Polynomial(solids._FixedNeighbours):
    """A surrogate can be exactly this."""

    def terms(self, d):
        r = np.linalg.norm(d, axis=3)
        s = 1 - 2.6 / r
        return (4 * s**2 - 14 * s**3).sum(axis=(1, 2)), ((8 * s - 42 * s**2) * 2.6 / r**3)[..., None] * d


def test_a_truth_that_the_surrogate_can_be_has_no_correction():
    cell, _ = solids.copper()
    keys = HOT | deck(temperature="400 K", steps=200) | {"surrogate.calls": 80}
    found = pimdhma.run(keys, "a.h5", atoms=cell, calculator=Polynomial(cell.repeat(2), 3.0))
    assert found["surrogate"]["force_residual"] < 1e-4
    for name in SIX:
        correction = found["surrogate_correction"][name]
        assert max(abs(correction["correction"]), correction["error"]) < 0.02 * found["properties"][name]["error"]


def hexagonal():
    cell = ase.build.bulk("Cu", "hcp", a=2.58, c=4.23)
    return cell, solids.Metal(cell.repeat((3, 3, 2)), 3.0), deck(cells=[3, 3, 2], temperature="600 K", classical=True)


def compound():
    """Zinc blende, in single precision."""
    cell, calculator = solids.silicon(single=True)
    cell.symbols[1::2] = "Ge"
    cell.set_masses()
    return cell, calculator, deck(temperature="500 K", beads=2)


@pytest.mark.parametrize(
    "crystal", [lambda: (*solids.copper(), deck(classical=True)), hexagonal, compound], ids=["fcc", "hcp", "SiGe"]
)
def test_a_surrogate_agrees_with_a_direct_run(crystal):
    cell, calculator, changes = crystal()
    keys = HOT | changes
    direct = pimdhma.run(keys | deck(steps=640, chains=16), "direct.h5", atoms=cell, calculator=calculator)
    calculator.seen = []
    found = pimdhma.run(
        keys | deck(steps=1000, seed=2) | {"surrogate.calls": 160}, "a.h5", atoms=cell, calculator=calculator
    )
    assert len(calculator.seen) == found["force_calls"] <= 160 and codes(found) <= {"few-beads"}
    assert max(apart(found, direct, name) for name in SIX) < 3.5
    for name in ("lattice_constant.c", "axial_expansion.c"):
        assert apart({"properties": found["details"]}, {"properties": direct["details"]}, name) < 3.5
    assert pimdhma.analyze("a.h5", bulk=True)["size_correction"]["entropy"] and len(calculator.seen) <= 160


class Killed(BaseException):
    pass


def test_a_kill_at_any_write_repeats_no_call_and_changes_no_bit(monkeypatch):
    cell, calculator = solids.copper()
    keys = QUICK | deck(temperature=None) | {"sweep": {"state.temperature": ["500 K", "700 K"]}, "surrogate.calls": 90}
    whole = [pimdhma.run(keys, "whole", atoms=cell, calculator=calculator, task=task) for task in (0, 1)]
    whole, calls, put, writes = pimdhma.analyze("whole"), calculator.seen, ledger.Journal.put, []
    assert 85 < len(calls) == sum(each["surrogate"]["calls"] for each in whole) + whole[0]["surrogate"]["shared_calls"]

    def put_and_die(journal, name, record):
        put(journal, name, record)
        writes.append(name)
        # After every kind of record, and in the middle of each batch.
        if writes.count(name) == 1 and (not name.startswith("answer") or int(name.split()[1]) % 17 == 0):
            raise Killed

    monkeypatch.setattr(ledger.Journal, "put", put_and_die)
    calculator.seen, kills = [], 0
    for task in (0, 1):
        while True:
            try:
                pimdhma.run(keys, "killed", atoms=cell, calculator=calculator, task=task)
                break
            except Killed:
                kills += 1
    assert kills > 12 and calculator.seen == calls and pimdhma.analyze("killed") == whole
    # The local cores take another route to the same bits.
    monkeypatch.setattr(ledger.Journal, "put", put)
    assert pimdhma.run(keys, "local", atoms=cell, calculator=calculator) == whole
    assert sorted(path.suffix for path in Path("local").iterdir()) == [".h5", ".h5"]
    for path in Path("local").iterdir():
        assert_same_bits(path, Path("killed", path.name))
    with pytest.raises(pimdhma.InputError, match="with 1 new point it must be at least"):
        wider = keys | {"sweep": {"state.temperature": ["500 K", "600 K", "700 K"]}}
        pimdhma.run(wider, "local", atoms=cell, calculator=calculator)


def test_a_larger_budget_or_a_tighter_target_extends_a_run_from_its_output_alone(monkeypatch):
    cell, calculator = solids.copper()
    with_terms(monkeypatch, Degrees(3, 0))
    first = pimdhma.run(QUICK, "first.h5", atoms=cell, calculator=calculator)
    assert pimdhma.run(QUICK, "first.h5", atoms=cell, calculator=calculator) == first
    assert len(calculator.seen) == first["force_calls"] > 57 and os.listdir() == ["first.h5"]
    shutil.move("first.h5", "a.h5")
    more = pimdhma.run(QUICK | {"surrogate.calls": 240}, "a.h5", atoms=cell, calculator=calculator)
    assert 237 < len(set(calculator.seen)) == more["force_calls"] <= 240
    errors = [each["surrogate_correction"]["energy"]["error"] for each in (first, more)]
    assert errors[1] < 0.7 * errors[0]
    keys = QUICK | deck(steps=10**5, target_energy_error=f"{0.7 * errors[1] + 3e-4} eV") | {"surrogate.calls": 5000}
    met = pimdhma.run(keys, "a.h5", atoms=cell, calculator=calculator)
    assert met["status"] == "reached_target" and len(calculator.seen) == met["force_calls"] < 2500
    assert met["properties"]["energy"]["error"] <= 0.7 * errors[1] + 3e-4


def test_a_surrogate_of_format_version_3_opens_and_takes_more_calls():
    shutil.copy(ROOT / "tests" / "data" / "format-3-surrogate.h5", "old.h5")
    old = pimdhma.analyze("old.h5")
    assert old["force_calls"] == 98 and old["properties"]["bulk_modulus"]["mean"] == pytest.approx(102.751057, abs=1e-5)
    cell, calculator = solids.copper()
    keys = HOT | deck(temperature="400 K", beads=2, steps=48, chains=4) | {"surrogate.calls": 130}
    more = pimdhma.run(keys, "old.h5", atoms=cell, calculator=calculator)
    assert 120 < more["force_calls"] == 98 + len(calculator.seen) and apart(old, more, "bulk_modulus") < 2


class Changing(solids.Metal):
    """Adds `shift` to the result `changed` in the calls whose numbers are `at`."""

    changed, shift, at = "energy", 0.0, ()

    def calculate_batch(self, atoms, positions):
        results = super().calculate_batch(atoms, positions)
        return results | {self.changed: results[self.changed] + self.shift * (len(self.seen) in self.at)}


def test_forces_that_change_after_the_fit_and_a_single_odd_call_are_named():
    cell, _ = solids.copper()

    def run(**changes):
        calculator = Changing(cell.repeat(2), 3.0)
        vars(calculator).update(changes)
        return pimdhma.run(QUICK, "a.h5", atoms=cell, calculator=calculator, overwrite=True)

    sound = run()
    first = sound["surrogate"]["shared_calls"] + 1
    assert not codes(sound) & {"forces-changed", "odd-calls"}
    assert "forces-changed" in codes(run(shift=0.3, at=range(first, 99)))
    assert "forces-changed" in codes(run(changed="stress", shift=0.003 * np.eye(3), at=range(first, 99)))
    odd = run(shift=1.0, at=[first + 2])
    assert any(each.startswith("odd-calls") and f" {first + 2:04}, {first + 3:04} " in each for each in odd["warnings"])


class Failing(solids.Metal):
    """Fails at the calls with these numbers, and then always at the configuration of the last of them."""

    at, cursed = (), None

    def calculate_batch(self, atoms, positions):
        results = super().calculate_batch(atoms, positions)
        self.cursed = self.seen[-1] if len(self.seen) == self.at[-1] else self.cursed
        if len(self.seen) in self.at or self.seen[-1] == self.cursed:
            raise ValueError("no convergence")
        return results


def test_a_call_that_fails_is_tried_again_and_then_reported_within_the_budget():
    cell, _ = solids.copper()
    calculator = Failing(cell.repeat(2), 3.0)
    calculator.at = (5, 45)
    with pytest.raises(pimdhma.RunError, match=r"1 true force call failed \(0044\).*no convergence.*saved"):
        pimdhma.run(QUICK, "a.h5", atoms=cell, calculator=calculator)
    unfinished = pimdhma.analyze("a.h5")
    assert "uncorrected" in codes(unfinished) and not unfinished["complete"]
    found = pimdhma.run(QUICK, "a.h5", atoms=cell, calculator=calculator)
    assert len(calculator.seen) == found["force_calls"] == 60 and len(set(calculator.seen)) == 58
    assert found["complete"] and any(each.startswith("skipped: 1 of") and "0044" in each for each in found["warnings"])
    with open_output(Path("a.h5")) as output:
        calls = list(surrogate_records.answered_calls(output.surrogate))
    assert len(calls) == 58 and sum(np.isnan(answer.energy) for _, answer in calls) == 1


def test_without_a_stress_the_run_says_what_it_cannot_give():
    cell, calculator = solids.copper(stress=False, noise=1e-4)
    found = pimdhma.run(QUICK, "a.h5", atoms=cell, calculator=calculator)
    assert "pressure" not in found["properties"] and "no-stress" in codes(found)
    assert 2.8 < found["properties"]["heat_capacity"]["mean"] < 3.3
    calculator.seen = []
    with pytest.raises(pimdhma.InputError, match="need the stress"):
        pimdhma.run(QUICK | deck(expansion=True), "b.h5", atoms=cell, calculator=calculator)
    assert len(calculator.seen) < 12


def test_a_deck_that_turns_the_stress_off_is_not_warned_of_it():
    cell, calculator = solids.copper()
    found = pimdhma.run(QUICK | deck(stress=False), "a.h5", atoms=cell, calculator=calculator)
    assert found["complete"] and "pressure" not in found["properties"] and "no-stress" not in codes(found)


class Rippled(solids.Metal):
    """With a term in all twelve neighbours at once, which no surrogate has."""

    def terms(self, d):
        (energy, gradient), r = super().terms(d), np.linalg.norm(d, axis=3, keepdims=True)
        phases = 8 * r.sum(axis=2, keepdims=True)
        return energy + 0.012 * np.cos(phases).sum(axis=(1, 2, 3)), gradient - 0.096 * np.sin(phases) * d / r


def test_a_surrogate_that_is_too_poor_says_so(caplog):
    cell, _ = solids.copper()
    keys = QUICK | {"properties.expansion": True}
    found = pimdhma.run(keys, "a.h5", atoms=cell, calculator=Rippled(cell.repeat(2), 3.0))
    assert "That is a poor fit" in caplog.text
    assert any(each.startswith("rough-harmonic") and "surrogate alone" in each for each in found["warnings"])
    assert any(each.startswith("poor-surrogate") and "misses the forces" in each for each in found["warnings"])


def test_the_command_refuses_a_small_budget_with_the_least_and_shows_each_correction():
    keys = deck(kind="lammps", species="Cu", lattice_constant="3.62 Å", cells=2, temperature="300 K", steps=64, seed=1)
    keys |= deck(commands=["pair_style eam", "pair_coeff 1 1 Cu_u3.eam"], beads=2) | {"surrogate.calls": 10}
    with pytest.raises(pimdhma.InputError, match=r"it must be at least \d+") as refusal:
        pimdhma.run(keys, "a.h5")
    least = int(str(refusal.value).split("must be at least ")[1].split(",")[0])
    with pytest.raises(pimdhma.InputError, match="model.cells cannot be swept"):
        pimdhma.run(keys | {"sweep": {"model.cells": [2, 3]}}, "sweep")
    table = cli("run", write(keys | {"surrogate.calls": least})).stdout
    assert all(
        each in table for each in ("surrogate correction", "misses the forces by", "true force calls", "few-calls")
    )


def test_calls_serve_no_other_state_and_bad_input_costs_none_of_them(monkeypatch):
    cell, _ = solids.copper()
    calculator = Failing(cell.repeat(2), 3.0)
    calculator.at, run = (40,), functools.partial(pimdhma.run, atoms=cell, calculator=calculator)
    with pytest.raises(pimdhma.RunError, match="failed"):
        run(QUICK, "a.h5")
    os.rename("a.h5", "kept.h5")
    with pytest.raises(pimdhma.InputError, match="a.calls holds true force calls for another state"):
        run(QUICK | deck(temperature="100 K"), "a.h5")
    os.rename("kept.h5", "a.h5")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    calculator.stress = False
    with pytest.raises(pimdhma.InputError, match="need the stress"):
        run(QUICK | deck(expansion=True), "a.h5", overwrite=True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    with pytest.raises(pimdhma.RunError, match="began with a stress"):
        run(QUICK | {"surrogate.calls": 90}, "a.h5")


class Overstressed(solids.Metal):
    def calculate_batch(self, atoms, positions):
        results = super().calculate_batch(atoms, positions)
        return results | {"stress": 1.06 * results["stress"]}


def test_a_stress_that_is_a_little_too_large_draws_a_warning():
    cell, _ = solids.copper()
    assert "doubtful-stress" in codes(
        pimdhma.run(QUICK, "a.h5", atoms=cell, calculator=Overstressed(cell.repeat(2), 3.0))
    )
