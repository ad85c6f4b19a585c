"""Stops, kills and full disks lose nothing."""

import errno
import os
import random
import shutil
import signal
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
from support import (
    ALL_ESTIMATORS,
    ROOT,
    alloy,
    assert_same_bits,
    cli,
    cli_json,
    codes,
    crystal,
    deck,
    errors_apart,
    oscillator,
    samples,
    saved_step,
    start,
    wait_until,
    write,
)

import pimdhma
from pimdhma.methods.staging import simulation


def run_in_pieces(keys, path, threads=(1,)):
    """Stops after every piece of work, and returns the steps at which it did."""
    stops = []
    while True:
        try:
            pimdhma.run(keys, path, walltime=1e-9, threads=threads[len(stops) % len(threads)])
            return stops
        except pimdhma.Stopped:
            stops.append(saved_step(path))


@pytest.mark.parametrize(
    "keys",
    [
        oscillator(beads=37, steps=2500, equilibration=800, sample_every=2, phonon_every=6, use=ALL_ESTIMATORS),
        crystal(beads=19, steps=300, equilibration=450, use=ALL_ESTIMATORS),
        crystal(beads=1, steps=300, equilibration=450),
        alloy(beads=12, steps=300, equilibration=1200, sample_every=3, use=ALL_ESTIMATORS),
    ],
    ids=["oscillator", "crystal", "classical", "alloy"],
)
def test_any_split_and_any_threads_give_the_same_bits(keys, monkeypatch):
    whole = pimdhma.run(keys, "whole.h5", threads=1)
    assert whole["bead_error"]["reference"] == "phonon"
    # Stop at odd steps all through equilibration and production, in the middle of batches.
    advance = simulation.Simulation.advance

    def some_steps(self, limit, sink):
        end = min(limit, self.done + 101)
        while self.done < end:
            advance(self, end, sink)

    monkeypatch.setattr(simulation.Simulation, "advance", some_steps)
    stops = run_in_pieces(keys, "split.h5", threads=(2, 1, 3))
    assert stops[:2] == [101, 202] and len(stops) >= 7
    assert_same_bits("whole.h5", "split.h5")


def test_raising_steps_extends_and_keeps_the_first_defaults():
    keys = oscillator(seed=None, steps=7001)
    first = pimdhma.run(keys, "a.h5")
    longer = pimdhma.run(keys | deck(steps=20_000), "a.h5")
    assert (first["samples"], longer["samples"], longer["complete"]) == (7001, 20_000, True)
    pimdhma.run(keys | deck(steps=20_000, equilibration=700, seed=first["seeds"][0]), "b.h5")
    assert_same_bits("a.h5", "b.h5")
    assert pimdhma.run(keys, "a.h5") == longer


def test_finished_output_is_left_alone_and_other_physics_is_refused():
    write(oscillator(timestep=0.05))
    first, content = cli("run", "deck.toml").stdout, Path("deck.h5").read_bytes()
    assert cli("run", "deck.toml").stdout == first
    message = cli("run", "deck.toml", "--set", "state.temperature=2", "--set", "model.k4=0.2", status=2).stderr
    assert "state.temperature: was 1.0, now 2.0" in message and "model.k4" in message and "--overwrite" in message
    for changes, name in [(deck(), "run.timestep"), (deck(timestep=0.05, k3=None) | {"model.k3": 0}, "model.k3")]:
        with pytest.raises(pimdhma.InputError, match=name):
            pimdhma.run(oscillator() | changes, "deck.h5")
    assert pimdhma.run(oscillator(timestep=0.05, omega=1, seed=None), "deck.h5")["complete"]
    assert Path("deck.h5").read_bytes() == content
    assert cli_json("run", "deck.toml", "--set", "state.temperature=2", "--overwrite")["temperature"] == 2


def test_a_dropped_key_is_a_change():
    pimdhma.run(crystal(steps=10), "a.h5")
    with pytest.raises(pimdhma.InputError, match="model.cells"):
        pimdhma.run(crystal(steps=10, cells=None), "a.h5")
    assert pimdhma.run(crystal(steps=10, cutoff=None), "a.h5")["complete"]


def test_a_file_that_is_not_ours_is_never_overwritten():
    Path("notes.h5").write_text("precious notes")
    with pytest.raises(pimdhma.InputError, match="overwrite=True"):
        pimdhma.run(oscillator(), "notes.h5")
    assert Path("notes.h5").read_text() == "precious notes"


def test_an_output_serves_as_a_deck():
    pimdhma.run(oscillator(seed=None, beads=None), "old.h5")
    cli("run", "old.h5", "-o", "new.h5")
    assert_same_bits("old.h5", "new.h5")


LONG = oscillator(beads=64, steps=40_000_000, equilibration=1000, sample_every=1000, checkpoint_interval=0.05)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_signals_checkpoint_and_exit_75(number):
    process = start("run", write(LONG))
    wait_until(lambda: saved_step("deck.h5") > 10_000)
    assert "in use by another run" in cli("run", "deck.toml", status=2).stderr
    assert "in use by another run" in cli("run", "deck.toml", "--overwrite", status=2).stderr
    live = cli_json("analyze", "deck.h5")
    assert live["samples"] > 0 and not live["complete"] and "incomplete" in codes(live)
    process.send_signal(number)
    output, log = process.communicate()
    assert process.returncode == 75 and not output
    assert number.name in log and f"saved at step {saved_step('deck.h5')} " in log


def test_walltime():
    assert "wall-time" in cli("run", write(LONG), "--walltime", "00:00:01", status=75).stderr
    assert saved_step("deck.h5") > 0
    assert "HH:MM:SS" in cli("run", "deck.toml", "--walltime", "soon", status=2).stderr


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_thirty_kills_at_random_moments():
    """A checkpoint follows every few steps, so that most of the time goes into writing. Forks start at once."""
    keys = crystal(beads=64, steps=10**5, equilibration=450, sample_every=2, phonon_every=10, checkpoint_interval=1e-6)
    pimdhma.run(keys | deck(steps=10), "warm.h5")
    chance, steps = random.Random(1), [-1]
    for kill in range(30):
        # Every sixth start extends the file, so that kills also land in copying and renaming.
        keys |= deck(steps=10**5 + kill // 6)
        ready, tell = os.pipe()
        if (child := os.fork()) == 0:
            try:
                simulation._PIECE_WORK = 3e5
                pimdhma.run(keys, "killed.h5", progress=lambda done, total, tell=tell: os.write(tell, b"."))
            finally:
                os._exit(1)
        os.close(tell)
        if kill % 6:
            os.read(ready, 1)
        time.sleep(chance.uniform(0, 0.12))
        os.kill(child, signal.SIGKILL)
        assert os.waitpid(child, 0)[1] == signal.SIGKILL
        os.close(ready)
        if Path("killed.h5").exists():
            counted = pimdhma.analyze("killed.h5")["samples"]
            assert np.isfinite(samples("killed.h5")["cvir/energy"][:counted]).all()
        steps.append(saved_step("killed.h5"))
    assert steps == sorted(steps) and len(set(steps)) > 10
    final = keys | deck(steps=max(steps[-1], 500), checkpoint_interval=30)
    pimdhma.run(final, "killed.h5")
    pimdhma.run(final, "whole.h5")
    assert_same_bits("whole.h5", "killed.h5")


def test_a_failure_at_every_write_leaves_the_file_sound(monkeypatch):
    """The disk fills half way through the k-th write, for each k, in a new run and in an extension."""
    keys = oscillator(steps=300, equilibration=10, use=["td"], checkpoint_interval=1e-9)
    monkeypatch.setattr(simulation, "_PIECE_WORK", 160 * 100)
    pimdhma.run(keys | deck(steps=500), "whole.h5")
    write_bytes, left = os.pwrite, [0]

    def failing(descriptor, data, offset):
        left[0] -= 1
        if left[0] == 0:
            write_bytes(descriptor, data[: len(data) // 2], offset)
            raise OSError(errno.ENOSPC, "No space left on device")
        return write_bytes(descriptor, data, offset)

    monkeypatch.setattr(os, "pwrite", failing)
    for count in range(1, 1000):
        left[0] = count
        Path("a.h5").unlink(missing_ok=True)
        try:
            pimdhma.run(keys, "a.h5")
            pimdhma.run(keys | deck(steps=500), "a.h5")
            break
        except pimdhma.RunError as error:
            assert "No space left" in str(error) and not Path(".a.h5.partial").exists()
        assert not Path("a.h5").exists() or pimdhma.analyze("a.h5")["samples"] <= 500
        pimdhma.run(keys | deck(steps=500), "a.h5")
        assert_same_bits("whole.h5", "a.h5")
    assert 50 < count < 999


def test_a_real_limit_on_file_size_is_a_clear_failure():
    pimdhma.run(write(oscillator()))
    limited = ["bash", "-c", 'ulimit -f 400; exec "$@"', "bash"]
    message = cli("run", "deck.toml", "--set", "run.steps=1e6", status=1, prefix=limited).stderr
    assert "cannot write deck.h5" in message and pimdhma.analyze("deck.h5")["samples"] == 2000


def test_a_damaged_checkpoint_falls_back_to_the_other():
    keys = oscillator(steps=20_000, equilibration=700)
    pimdhma.run(keys, "whole.h5")
    for _ in range(4):
        with pytest.raises(pimdhma.Stopped):
            pimdhma.run(keys, "a.h5", walltime=1e-9)
    with h5py.File("a.h5", "r+") as file:
        max(file["checkpoint"].values(), key=lambda slot: slot["header"][0])["positions"][0] += 1
    pimdhma.run(keys, "a.h5")
    assert_same_bits("whole.h5", "a.h5")


def test_resuming_on_another_kind_of_cpu():
    keys = crystal(steps=100, equilibration=50, use=["hmaq-nm"])
    pimdhma.run(write(keys))
    cli("run", "deck.toml", "--set", "run.steps=200", NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
    pimdhma.run(keys | deck(steps=200), "here.h5")
    np.testing.assert_allclose(samples("deck.h5")["hmaq-nm/energy"], samples("here.h5")["hmaq-nm/energy"], rtol=1e-9)


def test_target_error_stops_the_run_at_a_step_that_no_split_changes():
    keys = oscillator(
        temperature=0.5, beads=40, steps=10**6, equilibration=1000, sample_every=4, target_heat_capacity_error=0.004
    )
    result = pimdhma.run(keys, "a.h5")
    best = result["estimators"][result["best"]["heat_capacity"]]["heat_capacity"]
    assert result["status"] == "reached_target" and result["complete"] and not result["warnings"]
    assert 0.003 < best["error"] <= 0.004 and errors_apart(best, 0.590998) < 3.5 and result["steps"] < 10**5
    assert pimdhma.run(keys, "a.h5") == result
    run_in_pieces(keys, "b.h5")
    assert_same_bits("a.h5", "b.h5")
    assert pimdhma.run(keys | deck(target_heat_capacity_error=0.002), "a.h5")["steps"] > result["steps"]


def test_a_loose_target_waits_for_a_sound_error_bar_and_a_tight_one_hits_the_cap():
    loose = pimdhma.run(oscillator(beads=20, steps=10**6, equilibration=1000, target_energy_error=1.0), "a.h5")
    tight = pimdhma.run(oscillator(beads=20, steps=30_000, target_energy_error=1e-6), "b.h5")
    assert tight["steps"] == 30_000 and "target-missed" in codes(tight)
    energy = samples("b.h5")["hma-cubic/energy"]
    correlation_time = sum(np.corrcoef(energy[lag:], energy[:-lag])[0, 1] for lag in range(1, 25))
    # 100 blocks of 10 correlation times, which the short run knows only roughly.
    assert 750 < loose["steps"] / correlation_time < 1500 and not loose["warnings"]


def test_format_version_1_opens_analyses_and_resumes():
    shutil.copy(ROOT / "tests" / "data" / "format-1.h5", "old.h5")
    with h5py.File("old.h5") as file:
        assert file.attrs["format_version"] == 1
        Path("old.toml").write_bytes(file["deck/typed"][()])
    before, result, taken = samples("old.h5"), pimdhma.analyze("old.h5"), 71
    assert (result["samples"], result["complete"]) == (taken, False)
    assert result["estimators"]["hma-cubic"]["energy"]["mean"] == pytest.approx(-6.660094439893, abs=1e-10)
    assert pimdhma.run("old.toml")["complete"]
    pimdhma.run("old.toml", "new.h5")
    for name, values in samples("old.h5").items():
        np.testing.assert_array_equal(values[:taken], before[name][:taken])
        np.testing.assert_allclose(values, samples("new.h5")[name], rtol=1e-5, atol=1e-5)
