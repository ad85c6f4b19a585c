"""Sweeps on local cores, under MPI, and as job arrays."""

import os
import signal
from pathlib import Path

import ase.build
import pytest
from support import BIN, assert_same_bits, cli, cli_json, crystal, oscillator, saved_step, start, wait_until, write

import pimdhma

SWEEP = """[sweep]
"state.temperature" = [1.0, 0.5]
"model.k3, model.k4" = [0.05, [0.0, 0.2]]
replicas = 2
"""


def mpiexec(ranks):
    return [str(BIN / "mpiexec"), "-n", str(ranks)]


def test_three_ways_give_the_same_samples():
    write(oscillator(beads=None), extra=SWEEP)
    checked = pimdhma.check("deck.toml")
    assert [task["beads"] for task in checked["tasks"]] == [40] * 4 + [20] * 4
    assert "# points: 8" in cli("check", "deck.toml").stdout
    local = cli_json("run", "deck.toml", "--threads", 2)
    assert [(row["temperature"], row["parameters"]["model.k4"], row["replicas"]) for row in local] == [
        (0.5, 0.2, 2),
        (0.5, 0.05, 2),
        (1.0, 0.2, 2),
        (1.0, 0.05, 2),
    ]
    assert len({seed for row in local for seed in row["seeds"]}) == 8
    for ranks in (2, 3):
        done = cli("run", "deck.toml", "--mpi", "-o", f"mpi{ranks}", prefix=mpiexec(ranks))
        assert f"{ranks} at a time" in done.stderr and done.stdout.count("most precise") == 1
    for task in range(8):
        pimdhma.run("deck.toml", "array", task=task)
    names = sorted(os.listdir("deck"))
    assert len(names) == 8 and "k3=0.05_k4=0.05_temperature=0.5_replica=1.h5" in names
    for folder in ("mpi2", "mpi3", "array"):
        for name in names:
            assert_same_bits(Path("deck", name), Path(folder, name))
    with pytest.raises(pimdhma.InputError, match="at most 7"):
        pimdhma.run("deck.toml", task=8)


def test_mpiexec_without_the_flag_is_refused():
    assert "add --mpi" in cli("run", write(oscillator()), prefix=mpiexec(2), status=2).stderr
    assert "--threads" in cli("run", "deck.toml", "--mpi", prefix=mpiexec(2), status=2).stderr
    assert os.listdir() == ["deck.toml"]


def test_adding_a_value_runs_only_the_new_points_and_seeds_follow_the_point():
    write(oscillator(seed=None), extra='[sweep]\n"state.temperature" = [1.0, 0.5]\n')
    before = pimdhma.run("deck.toml")
    stamps = {path: path.stat().st_mtime_ns for path in Path("deck").iterdir()}
    write(oscillator(seed=None), extra="[sweep]\nstate.temperature = [0.7, 0.50, 1]\n")
    after = pimdhma.run("deck.toml")
    assert [after[0], after[2]] == before and all(path.stat().st_mtime_ns == stamp for path, stamp in stamps.items())
    seed = int(Path("deck/seed.txt").read_text())
    alone = pimdhma.run("deck.toml", "alone", overrides={"run.seed": seed, "sweep.state.temperature": [0.7]})
    assert alone == after[1]
    with pytest.raises(pimdhma.InputError, match="model.k4"):
        pimdhma.run("deck.toml", overrides={"model.k4": 0.3})


def test_one_failed_point_does_not_stop_the_rest():
    done = cli("run", write(oscillator(), extra='[sweep]\n"run.timestep" = [1.9, 0.1, 0.2]\n'), status=1)
    assert "1 of 3 points failed" in done.stderr and "timestep=1.9_replica=1.h5: the run blew up" in done.stderr
    assert [row["complete"] for row in pimdhma.analyze("deck")] == [True, True, False]


@pytest.mark.parametrize("ranks", [0, 2])
def test_a_stopped_sweep_resumes(ranks):
    keys = oscillator(
        beads=64, steps=40_000_000, equilibration=700, sample_every=100, checkpoint_interval=0.05, use=["cvir"]
    )
    write(keys, extra="[sweep]\nreplicas = 3\n")
    if ranks:
        cli("run", "deck.toml", "--mpi", "--walltime", 6, prefix=mpiexec(ranks), status=75)
    else:
        process = start("run", "deck.toml", "--threads", 2)
        wait_until(lambda: saved_step("deck/replica=2.h5") > 1000)
        process.send_signal(signal.SIGTERM)
        assert "0 of 3 points complete" in process.communicate()[1] and process.returncode == 75
    assert not Path("deck/replica=3.h5").exists()
    shorter = {"run.steps": max(saved_step(f"deck/replica={replica}.h5") for replica in (1, 2)) + 5000}
    assert pimdhma.run("deck.toml", overrides=shorter, threads=2)["complete"]
    pimdhma.run("deck.toml", "whole", overrides=shorter, task=1)
    assert_same_bits("deck/replica=2.h5", "whole/replica=2.h5")


def test_values_in_any_script_get_files_of_their_own_and_old_names_stay():
    names = ["α-Ar.xyz", "β-Ar.xyz", "氩-ar.xyz", "Å.xyz"]
    for index, name in enumerate(names):
        ase.Atoms(cell=ase.build.bulk("Ar", a=1.56 + index / 100).cell, pbc=True, symbols="X").write(name)
    keys = crystal(density=None, cutoff=1.4, beads=2, steps=20, equilibration=0, use=["cvir"])
    write(keys, extra=f"[sweep]\nmodel.structure = {names}\n")
    files = sorted(task["file"] for task in pimdhma.check("deck.toml")["tasks"])
    assert len({name.lower() for name in files}) == 4 and "".join(files).isascii()
    assert {"structure=-Ar.xyz_replica=1.h5", "structure=A.xyz_replica=1.h5"} < set(files)
    results = [pimdhma.run("deck.toml", task=task) for task in range(4)]
    assert sorted(os.listdir("deck")) == files and len({str(each["properties"]) for each in results}) == 4
    assert {each["parameters"]["model.structure"] for each in pimdhma.analyze("deck")} == set(names)
