"""Decks, commands and comparisons that many tests share."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np

from pimdhma.builders.system import build_system
from pimdhma.deck.text import to_toml
from pimdhma.driver.inputs import load
from pimdhma.methods.choice import resolve
from pimdhma.methods.staging.estimators.base import Setting
from pimdhma.methods.staging.estimators.evaluator import Evaluator, build_estimator
from pimdhma.methods.staging.langevin import empty_snapshots
from pimdhma.methods.start import build_model
from pimdhma.storage.reader import open_output

ROOT = Path(__file__).parents[1]
BIN = Path(sys.executable).parent
COMMAND = [sys.executable, "-m", "pimdhma"]
PAPER_ESTIMATORS = ["td", "cvir", "hmac", "hmaq-nm", "hmaq-sg"]
ALL_ESTIMATORS = [*PAPER_ESTIMATORS, "hma-phonon", "hma-cubic"]

TABLES = {
    "state": "temperature pressure lambda_star classical beads",
    "properties": "expansion elastic free_energy",
    "run": "steps equilibration timestep friction sample_every seed checkpoint_interval target_energy_error "
    "target_heat_capacity_error method chains angle",
    "estimators": "use derivatives phonon_every",
}


def deck(**keys):
    """Dotted keys from bare words. None leaves a key out."""
    table = {word: name for name, words in TABLES.items() for word in words.split()}
    return {
        word if "." in word else f"{table.get(word, 'model')}.{word}": value
        for word, value in keys.items()
        if value is not None
    }


def oscillator(**keys):
    base = dict(kind="oscillator", k3=0.1, k4=0.1, temperature=1.0, lambda_star=1.0, beads=8, steps=2000, seed=1)
    return deck(**(base | keys))


def crystal(**keys):
    base = dict(kind="lennard-jones", cells=2, density=1.0, cutoff=3.0, temperature=0.5, lambda_star=0.1)
    return deck(**(base | dict(beads=16, steps=400, seed=1) | keys))


def alloy(**keys):
    """Two species of very different mass on a bcc lattice, with two kinds of potential."""
    base = dict(lattice="bcc", species=["A", "B"], cells=[2, 1, 3], density=None, lattice_constant=1.2, cutoff=1.8)
    pairs = {"model.masses.A": 1.0, "model.masses.B": 5.0, "model.pairs.A-A.sigma": 1.07}
    pairs |= {"model.pairs.B-B.kind": "morse", "model.pairs.B-B.depth": 1.5, "model.pairs.B-B.alpha": 5.0}
    return crystal(**(base | pairs | {"model.pairs.B-B.r0": 1.25, "sigma": 0.93} | keys))


def hmc(keys, **more):
    """The same model and state under `phonon-hmc`, which chooses the beads."""
    kept = {name: value for name, value in keys.items() if name != "state.beads"} | deck(method="phonon-hmc")
    return {name: value for name, value in kept.items() if name not in deck(**dict.fromkeys(more, 0))} | deck(**more)


def write(keys, name="deck.toml", extra=""):
    Path(name).write_text(to_toml(keys) + extra, encoding="utf-8")
    return name


def cli(*args, status=0, prefix=(), **environment):
    done = subprocess.run(
        [*prefix, *COMMAND, *map(str, args)], capture_output=True, env=os.environ | environment, timeout=300
    )
    done.stdout, done.stderr = done.stdout.decode(), done.stderr.decode()
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done


def cli_json(*args, **options):
    return json.loads(cli(*args, "--json", **options).stdout)


def start(*args, prefix=()):
    return subprocess.Popen(
        [*prefix, *COMMAND, *map(str, args)], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    )


def saved_step(path):
    if not Path(path).exists():
        return -1
    with open_output(Path(path)) as output:
        return output.header.step


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


def samples(path):
    with h5py.File(path) as file:
        return {
            f"{name}/{column}": dataset[()]
            for name, group in file["samples"].items()
            for column, dataset in group.items()
        }


def assert_same_bits(first, second):
    first, second = samples(first), samples(second)
    assert first.keys() == second.keys()
    for name, values in first.items():
        assert len(values) and np.isfinite(values).all()
        np.testing.assert_array_equal(values, second[name], err_msg=name)


def codes(result):
    return {warning.partition(":")[0] for warning in result["warnings"]}


def errors_apart(value, expected, expected_error=0.0):
    return abs(value["mean"] - expected) / np.hypot(value["error"], expected_error)


def plan_of(keys):
    loaded = load(keys)
    return resolve(loaded, build_system(loaded))


def setting_of(keys, model=None, threads=1):
    plan = plan_of(keys)
    finite_difference = plan.deck["estimators.derivatives"] != "analytic"
    model = model or build_model(plan, threads)
    return plan, Setting(plan.ring, plan.system.structure, model, plan.frequencies, finite_difference)


def snapshots_of(model, x):
    """`x` is (beads, samples, coordinates)."""
    snapshots = empty_snapshots(*x.shape)
    energy, forces, virial = model.evaluate(x.reshape(-1, x.shape[2]))
    snapshots.positions[:], snapshots.forces[:] = x, forces.reshape(x.shape)
    snapshots.sums[:] = np.reshape([energy, virial], (2, *x.shape[:2])).transpose(2, 0, 1)
    return snapshots


def estimate(setting, names, x, reference=None):
    estimators = {name: build_estimator(name, setting, reference) for name in names}
    return Evaluator(setting, estimators, x.shape[1])(snapshots_of(setting.model, x))


def rattled(setting, count=2, size=0.03, seed=0):
    """Rings with a centroid and a spread, (beads, count, coordinates)."""
    random, coordinates = np.random.default_rng(seed), setting.structure.coordinates
    return size * (
        random.normal(size=(setting.ring.beads, count, coordinates)) + random.normal(size=(count, coordinates))
    )
