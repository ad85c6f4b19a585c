"""Forces from ASE calculators and from socket clients."""

import functools
import os
import signal
import socket
import subprocess
from pathlib import Path
from types import SimpleNamespace

import ase.build
import ase.io
import h5py
import numpy as np
import pytest
from ase.calculators.emt import EMT
from support import (
    BIN,
    PAPER_ESTIMATORS,
    ROOT,
    alloy,
    assert_same_bits,
    cli,
    crystal,
    deck,
    errors_apart,
    estimate,
    plan_of,
    rattled,
    samples,
    saved_step,
    setting_of,
    snapshots_of,
    start,
    wait_until,
    write,
)
from test_estimators import HarmonicCrystal

import pimdhma
from pimdhma.builders.system import build_system
from pimdhma.driver.inputs import load
from pimdhma.forces.connect import connect
from pimdhma.forces.verify import verification_calls
from pimdhma.harmonic.displacements import displaced_statics
from pimdhma.methods.staging.estimators.evaluator import make_batch
from pimdhma.methods.staging.estimators.fit import Fit
from pimdhma.methods.staging.estimators.reference import PhononReference
from pimdhma.models.external import ExternalModel
from pimdhma.parallel.stopping import Stop

COMMON = dict(lambda_star=None, density=None, lattice_constant="4.45 Å", species="Ne", temperature="15 K", beads=4)
COMMON |= dict(steps=20, equilibration=5, timestep="30 fs", friction="6 ps^-1", sample_every=2)
PROOF_CALLS = 15
BUILT_IN = crystal(**COMMON, epsilon="3.2 meV", sigma="2.789 Å", cutoff="5 Å")


@pytest.fixture(autouse=True)
def _calculators_importable(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests"))


def through_ase(options=(), **keys):
    options = {"epsilon": 0.0032, "sigma": 2.789, "cutoff": 5.0, **dict(options)}
    named = {f"model.calculator_options.{name}": value for name, value in options.items()}
    return crystal(**COMMON | dict(kind="ase", calculator="calculators:FixedPairs", cutoff=None) | keys) | named


def test_one_configuration_built_in_and_through_ase():
    plan, built_in = setting_of(BUILT_IN)
    structure, x = built_in.structure, rattled(built_in, size=0.4)
    with connect(load(through_ase()), structure, Stop(), 1) as pool:
        evaluate = functools.partial(pool.evaluate, structure)
        hessian = displaced_statics(structure, evaluate, 0.002).hessian
        np.testing.assert_allclose(hessian, plan.system.statics.hessian, rtol=0, atol=1e-4 * hessian.max())
        _, external = setting_of(BUILT_IN, ExternalModel(structure, pool, 0.002))
        for ours, theirs in zip(built_in.model.evaluate(x[:, 0]), external.model.evaluate(x[:, 0]), strict=True):
            np.testing.assert_allclose(theirs, ours, rtol=1e-10, atol=1e-14)
        names = [*PAPER_ESTIMATORS, "hma-phonon"]
        ours, theirs = (
            estimate(each, names, x, PhononReference(each, hessian, np.zeros(12))) for each in (built_in, external)
        )
    for name in names:
        for column, values in ours[name].items():
            np.testing.assert_allclose(theirs[name][column], values, rtol=1e-4 if column == "heat_term" else 1e-9)


def test_calculators_see_the_atoms_in_the_order_of_the_file():
    cell = ase.build.bulk("PtCu", "cesiumchloride", a=3.0).repeat((1, 1, 2))
    ase.io.write("alloy.extxyz", cell)
    keys = deck(kind="ase", calculator="ase.calculators.emt:EMT", structure="alloy.extxyz", cells=[2, 3, 1])
    loaded = load(keys | deck(temperature="300 K", steps=1, workers=2))
    structure, atoms = build_system(loaded).structure, cell.repeat((2, 3, 1))
    np.testing.assert_allclose(structure.sites[structure.user_order], atoms.positions, atol=1e-12)
    # More rows than one exchange holds, from a calculator that writes all its forces into one array.
    moves = 0.05 * np.random.default_rng(0).normal(size=(70, 24, 3))
    with connect(loaded, structure, Stop(), 1) as pool:
        energies, forces, _ = pool.evaluate(structure, moves.reshape(70, -1) * structure.root_masses)
    atoms.calc, sites = EMT(), atoms.get_positions()
    for move, energy, force in zip(moves, energies, forces * structure.root_masses, strict=True):
        atoms.positions = sites + move[structure.user_order]
        assert energy == pytest.approx(atoms.get_potential_energy())
        np.testing.assert_allclose(force.reshape(-1, 3)[structure.user_order], atoms.get_forces(), atol=1e-10)


@pytest.mark.parametrize("derivatives", ["analytic", "finite-difference"])
def test_check_counts_the_force_calls_and_none_is_made_twice(derivatives):
    keys = through_ase({"log": "calls"}, use=[*PAPER_ESTIMATORS, "hmaq-sg-2", "hma-phonon"], derivatives=derivatives)
    planned = pimdhma.check(keys)["force_calls"]
    proof = Path("calls").stat().st_size
    assert proof == verification_calls(load(keys), build_system(load(keys)).structure) == PROOF_CALLS
    pimdhma.run(keys | deck(steps=10), "a.h5")
    result = pimdhma.run(keys, "a.h5")
    assert Path("calls").stat().st_size - 2 * proof == planned == proof + 25 + 4 * (25 + 10 * 2 * 7)
    built_in = pimdhma.run(BUILT_IN, "b.h5")
    for quantity in ("energy", "heat_capacity", "pressure"):
        assert result["estimators"]["cvir"][quantity]["mean"] == pytest.approx(
            built_in["estimators"]["cvir"][quantity]["mean"], rel=1e-3
        )


def test_workers_and_ranks_give_the_same_samples():
    pimdhma.run(write(through_ase()))
    pimdhma.run(through_ase(workers=3), "workers.h5")
    assert_same_bits("deck.h5", "workers.h5")
    cli("run", "deck.toml", "--mpi", "-o", "ranks.h5", prefix=[str(BIN / "mpiexec"), "-n", "2"])
    assert_same_bits("deck.h5", "ranks.h5")


def test_no_stress_means_no_pressure_and_analysis_runs_nothing(monkeypatch):
    assert "pressure" not in pimdhma.run(through_ase({"stress": False}), "a.h5")["estimators"]["cvir"]
    monkeypatch.delenv("PYTHONPATH")
    Path("calculators.py").write_text("open('imported', 'w')")
    assert "hma-phonon" in cli("analyze", "a.h5").stdout and not Path("imported").exists()


@pytest.mark.parametrize("stiffer", [1.0, 1.6])
def test_force_constants_are_refined_only_where_that_helps(stiffer):
    """A harmonic crystal that gives only forces, whose true force constants are `stiffer` times the static ones."""
    keys = alloy(beads=4)
    plan = plan_of(keys)
    crystal_model, structure, static = (HarmonicCrystal(plan), plan.system.structure, plan.system.statics.hessian)
    crystal_model.hessian *= stiffer
    _, setting = setting_of(
        keys,
        ExternalModel(
            structure,
            SimpleNamespace(evaluate=lambda _, x: (*crystal_model.evaluate(x)[:2], np.zeros((len(x), 3, 3)))),
            1e-3,
        ),
    )
    fit, step = Fit(setting, static, 600, 1), 0
    while step := fit.next_step(step):
        snapshots = snapshots_of(setting.model, rattled(setting, 1, seed=step))
        fit.observe(make_batch(structure, snapshots, slice(1)), step)
    np.testing.assert_allclose(fit.state["hessian"], stiffer * static, atol=(stiffer - 1) * 0.01 * static.max() + 1e-10)


def test_a_whole_run_fits_its_reference_and_agrees_with_the_built_in_model():
    longer = deck(use=["hma-phonon"], equilibration=500, steps=600, sample_every=6)
    found, built_in = (
        pimdhma.run(through_ase() | longer, "a.h5"),
        pimdhma.run(BUILT_IN | longer | deck(steps=30_000), "b.h5"),
    )
    assert found["bead_error"]["reference"] == "phonon"
    for quantity in ("energy", "heat_capacity", "kinetic_energy", "pressure"):
        expected = built_in["estimators"]["hma-phonon"][quantity]
        assert errors_apart(found["estimators"]["hma-phonon"][quantity], expected["mean"], expected["error"]) < 4


@pytest.mark.parametrize(
    ("failure", "call", "words"),
    [
        ("raise", 70, "SCF did not converge"),
        ("nan", 83, "NaN"),
        ("exit", 32, "exited with status 3"),
        ("hang", 100, "model.timeout"),
    ],
)
def test_a_failing_calculator_stops_the_run_which_then_resumes(failure, call, words):
    keys = through_ase({"log": "calls", "fail_at": PROOF_CALLS + call, "failure": failure})
    with pytest.raises(pimdhma.RunError, match=f"{words}.*saved at step"):
        pimdhma.run(keys | deck(timeout=2), "a.h5")
    assert 0 < saved_step("a.h5") < 25
    pimdhma.run(keys, "a.h5")
    pimdhma.run(keys, "whole.h5")
    assert_same_bits("a.h5", "whole.h5")


def test_a_signal_does_not_wait_for_a_slow_calculator():
    process = start("run", write(through_ase({"log": "calls", "fail_at": PROOF_CALLS + 50, "failure": "hang"})))
    wait_until(lambda: Path("calls").exists() and Path("calls").stat().st_size == PROOF_CALLS + 50)
    process.send_signal(signal.SIGTERM)
    assert "saved at step 6" in process.communicate(timeout=50)[1] and process.returncode == 75


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (through_ase(calculator="absent:Thing"), "model.calculator: cannot import"),
        (through_ase({"colour": 1}), "model.calculator_options"),
        (through_ase(use=["hma-cubic"]), "exact Hessian"),
        (through_ase(species="Qq", mass="1 u"), "not a chemical element"),
    ],
)
def test_bad_calculators(keys, words):
    with pytest.raises(pimdhma.InputError, match=words):
        pimdhma.run(keys, "a.h5")
    assert not os.listdir()


SILICON = ROOT / "inputs" / "materials"
SHORT = {"state.beads": 3, "run.steps": 10, "run.equilibration": 4, "run.sample_every": 2, "state.temperature": "300 K"}


def silicon(name, **overrides):
    """One point of an example deck."""
    loaded = load(SILICON / name)
    values = (loaded.points[0].deck if hasattr(loaded, "points") else loaded).values
    return values | SHORT | {"model.structure": str(SILICON / values["model.structure"])} | deck(**overrides)


@pytest.fixture
def lammps_client(monkeypatch):
    import lammps

    monkeypatch.setenv("LAMMPS_POTENTIALS", str(Path(lammps.__file__).parent / "share" / "lammps" / "potentials"))
    return f"{BIN / 'lmp'} -in {SILICON / 'silicon-client.lammps'} -var socket {{socket}} " + (
        "-var data {lammps_data} -log none -screen none"
    )


def test_lammps_over_a_socket_equals_lammps_through_ase(lammps_client):
    """The cell is turned, since LAMMPS reads only a triangular one."""
    atoms = ase.io.read(SILICON / "silicon.extxyz")
    atoms.rotate(40, (1, 2, 3), rotate_cell=True)
    ase.io.write("turned.extxyz", atoms)
    pimdhma.run(silicon("silicon.toml", structure="turned.extxyz"), "library.h5")
    pimdhma.run(
        silicon("silicon-socket.toml", structure="turned.extxyz", command=lammps_client, workers=2), "socket.h5"
    )
    library, served = samples("library.h5"), samples("socket.h5")
    assert "hma-phonon/pressure" in served
    for name in library:
        np.testing.assert_allclose(served[name], library[name], rtol=1e-4, atol=1e-5, err_msg=name)
    with h5py.File("socket.h5") as file:
        assert file["statics/energy"][()] / 64 == pytest.approx(-4.3366, abs=1e-4)


def test_tcp_listens_on_loopback_alone_and_a_client_that_hangs_up_is_reported():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    keys = through_ase(kind="socket", calculator=None, port=port, steps=10**6, checkpoint_interval=0.01, use=["cvir"])
    keys |= deck(verify=False)  # The driver's harmonic well is no crystal.
    server = start("run", write({name: value for name, value in keys.items() if "options" not in name}))
    assert f"127.0.0.1:{port}" in server.stderr.readline()
    sockets = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()]
    listening = [local for _, local, _, state, *_ in sockets if local.endswith(f":{port:04X}") and state == "0A"]
    assert listening == [f"0100007F:{port:04X}"]
    driver = [BIN / "i-pi-py_driver", "-a", "127.0.0.1", "-p", str(port), "-m", "harmonic", "-o", "1e-5"]
    client = subprocess.Popen(driver, stdout=subprocess.DEVNULL)
    try:
        wait_until(lambda: saved_step("deck.h5") > 10 or server.poll() is not None)
    finally:
        client.kill()
    assert "disconnected or stopped answering" in server.communicate()[1] and server.returncode == 1
    assert pimdhma.analyze("deck.h5")["samples"] > 0


def test_a_client_that_never_comes():
    keys = {name: value for name, value in through_ase(kind="socket", calculator=None).items() if "options" not in name}
    with pytest.raises(pimdhma.RunError, match="exited with status 4"):
        pimdhma.run(keys | deck(command="exit 4 # {socket}"), "a.h5")
    with pytest.raises(pimdhma.RunError, match="0 of 1 clients"):
        pimdhma.run(keys | deck(socket=f"test-{os.getpid()}", timeout=0.2), "a.h5")
    assert not Path(f"/tmp/ipi_test-{os.getpid()}").exists()
