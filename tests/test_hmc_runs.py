"""`phonon-hmc` in a batch queue: decks, stops, kills, cores and warnings."""

import os
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import solids
from support import (
    BIN,
    ROOT,
    alloy,
    assert_same_bits,
    cli,
    cli_json,
    codes,
    crystal,
    deck,
    errors_apart,
    hmc,
    oscillator,
    samples,
    saved_step,
    start,
    wait_until,
    write,
)
from test_resuming import run_in_pieces

import pimdhma
from pimdhma.analysis.chains import ChainSeries, longest_rejection
from pimdhma.analysis.summary import summarise
from pimdhma.methods.hmc import workers
from pimdhma.methods.hmc.choices import best_kicks
from pimdhma.methods.hmc.method import PhononHmc
from pimdhma.storage.reader import open_output

SMALL = hmc(crystal(cutoff=1.8, lambda_star=0.05), steps=128, chains=32)
ALUMINIUM = deck(kind="lammps", species="Al", lattice_constant="4.05 Å", cells=2, temperature="300 K", seed=1)
ALUMINIUM |= deck(
    commands=["pair_style eam/alloy", "pair_coeff * * Al_zhou.eam.alloy Al"], method="phonon-hmc", steps=12
)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        (SMALL | deck(timestep=0.01), 'run.timestep belongs to "staging-md".*remove it'),
        (SMALL | deck(sample_every=5), "run.sample_every belongs to"),
        (SMALL | deck(use=["cvir"]), '"cvir" belongs to "staging-md"'),
        (crystal(pressure=1.0, method="staging-md"), 'state.pressure belongs to "phonon-hmc".*set run.method'),
        (crystal(expansion=True, method="staging-md"), "properties.expansion belongs to"),
        (crystal(chains=4), "run.chains belongs to"),
        (hmc(crystal(), steps=None), "give run.steps, or a target"),
        (SMALL | {"run.target_entropy_error": 0.1}, "needs properties.free_energy"),
        (hmc(oscillator(), pressure=1.0), "does not apply"),
        (ALUMINIUM | deck(pressure=0.0, stress=False), "needs the stress"),
    ],
)
def test_keys_that_cannot_work_are_refused_with_the_mend(keys, words):
    with pytest.raises(pimdhma.InputError, match=words):
        pimdhma.run(keys, "a.h5")
    assert set(os.listdir()) <= {".a.h5.calls"}  # Force calls that were made are kept for the mended deck.


def test_a_model_a_state_and_a_target_are_a_whole_deck():
    write(hmc(oscillator(temperature=0.1), steps=None, target_heat_capacity_error=0.0005))
    done = cli("run", "deck.toml")
    result = cli_json("analyze", "deck.h5")
    assert f"Sampling uses {result['beads']} beads and" in done.stderr and "per move (run.angle =" in done.stderr
    assert "bead correction" in done.stdout
    found = result["properties"]["heat_capacity"]
    assert result["status"] == "reached_target" and result["method"] == "phonon-hmc" and not result["warnings"]
    assert found["error"] <= 0.0005 and errors_apart(found, 0.000946) < 3.5 and result["samples"] > 4096
    assert result["bead_correction"]["heat_capacity"]["remainder"] < 0.00025
    assert "chains = 128" in cli("check", "deck.toml").stdout
    assert cli_json("run", "deck.toml", "--set", "run.target_heat_capacity_error=0.0004")["samples"] > result["samples"]


def test_staging_says_when_its_beads_are_too_few_and_gains_the_new_keys():
    table = cli("run", write(oscillator(temperature=0.1, beads=100, steps=20_000))).stdout
    result = pimdhma.analyze("deck.h5")
    assert (
        "The bead error exceeds the error bar" in table and '"phonon-hmc"' in table and result["method"] == "staging-md"
    )
    assert result["properties"]["energy"]["mean"] == result["estimators"][result["best"]["energy"]]["energy"]["mean"]
    pimdhma.run(
        oscillator(temperature=0.1, beads=100, steps=20_000, seed=2, method="staging-md", classical=False), "b.h5"
    )
    assert pimdhma.analyze(["deck.h5", "b.h5"])["replicas"] == 2


@pytest.mark.parametrize(
    "keys",
    [
        hmc(oscillator(temperature=0.3), steps=None, target_energy_error=0.001, free_energy=True),
        hmc(alloy(cells=[2, 1, 2], temperature=0.3), pressure=3.0, free_energy=True, steps=96, chains=32),
    ],
    ids=["oscillator", "alloy"],
)
def test_any_split_gives_the_same_bits(keys):
    whole = pimdhma.run(keys, "whole.h5")
    stops = run_in_pieces(keys, "split.h5")
    assert sum(step <= whole["equilibration"] for step in stops) > 20 and stops[-1] > whole["equilibration"]
    assert_same_bits("whole.h5", "split.h5")
    split = pimdhma.analyze("split.h5")
    assert (split["properties"], split["sites"], split["harmonic"]) == (
        whole["properties"],
        whole["sites"],
        whole["harmonic"],
    )


def test_outside_forces_that_fail_in_mid_move_change_no_bit():
    cell, calculator = solids.silicon()
    keys = deck(cells=2, temperature="900 K", pressure="0 GPa", method="phonon-hmc", steps=60, seed=1)
    whole, calculate = pimdhma.run(keys, "whole.h5", atoms=cell, calculator=calculator), calculator.calculate_batch

    def failing(atoms, positions):
        if len(calculator.seen) > 500:
            raise OSError("out of memory")
        return calculate(atoms, positions)

    calculator.calculate_batch, stops = failing, []
    for _ in range(30):
        calculator.seen = []
        try:
            split = pimdhma.run(keys, "split.h5", atoms=cell, calculator=calculator)
            break
        except pimdhma.RunError:
            stops.append(saved_step("split.h5"))
    assert len(stops) > 3 and stops[1] < whole["equilibration"] < stops[-1]
    assert_same_bits("whole.h5", "split.h5")
    assert split["harmonic"] == whole["harmonic"] and split["force_calls"] > whole["force_calls"]


@pytest.mark.parametrize("keys", [dict(pressure=1.0), dict(expansion=True), dict(free_energy=False)])
def test_a_pressure_or_a_property_means_phonon_hmc(keys):
    assert 'method = "phonon-hmc"' in pimdhma.check(crystal(**keys))["deck"]
    assert "phonon-hmc" not in pimdhma.check(crystal())["deck"]


def test_cores_change_no_bit(monkeypatch):
    keys, shared, each = SMALL | deck(chains=64, free_energy=True), [], workers.ChainWorkers.each

    def once_the_workers_are_ready(self, *arguments):
        wait_until(lambda: all(worker.ready() for worker in self._starting))
        found = each(self, *arguments)
        shared.append(len(self._ready))
        return found

    alone = pimdhma.run(keys, "alone.h5", threads=1)
    monkeypatch.setattr(workers.ChainWorkers, "each", once_the_workers_are_ready)
    assert pimdhma.run(keys, "shared.h5", threads=3) == alone and set(shared) == {2}
    assert_same_bits("alone.h5", "shared.h5")


def test_workers_and_ranks_change_no_bit_and_outside_forces_load_no_compiler():
    script = "import sys, pimdhma; pimdhma.run('deck.toml'); assert 'numba' not in sys.modules"
    write(ALUMINIUM)
    subprocess.run([sys.executable, "-c", script], check=True)
    cli("run", "deck.toml", "--mpi", "-o", "ranks.h5", prefix=[str(BIN / "mpiexec"), "-n", "2"])
    assert_same_bits("deck.h5", "ranks.h5")
    found = cli_json("check", "deck.toml")
    assert 0.6 < found["force_calls"] / pimdhma.analyze("deck.h5")["force_calls"] < 2
    assert found["seconds"] == pytest.approx(found["force_calls"] * found["call_seconds"])


def test_a_stop_that_gained_nothing_says_so(monkeypatch):
    def stop_in_a_round(pool, *_):
        pool._stop.signal = "SIGTERM"
        pool._stop.check()

    with pytest.raises(pimdhma.Stopped, match="to go on$"):
        pimdhma.run(SMALL, "moved.h5", walltime=1e-9)
    monkeypatch.setattr(PhononHmc, "advance", lambda method, *_: stop_in_a_round(method._model.source))
    with pytest.raises(pimdhma.Stopped, match="saved at step 0 .*give it more time"):
        pimdhma.run(ALUMINIUM, "stuck.h5")


def test_extending_and_running_an_output_as_a_deck():
    pimdhma.run(hmc(SMALL, steps=50, seed=None), "a.h5")
    assert pimdhma.run(hmc(SMALL, seed=None), "a.h5")["samples"] == 128
    pimdhma.run("a.h5", "b.h5")
    assert_same_bits("a.h5", "b.h5")
    with pytest.raises(pimdhma.InputError, match="run.chains"):
        pimdhma.run(hmc(SMALL, seed=None, chains=16), "a.h5")
    assert pimdhma.analyze("a.h5", discard=0.5)["samples"] == 64
    assert pimdhma.run(SMALL | deck(equilibration=3000), "c.h5")["equilibration"] >= 3000


def test_a_signal_saves_and_a_live_file_reads():
    process = start("run", write(hmc(oscillator(), steps=None, target_energy_error=1e-9, checkpoint_interval=0.05)))
    wait_until(lambda: saved_step("deck.h5") > 20_000)
    assert "incomplete" in codes(pimdhma.analyze("deck.h5"))
    process.send_signal(signal.SIGTERM)
    assert "saved at step" in process.communicate()[1] and process.returncode == 75


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_kills_at_random_moments():
    keys = hmc(oscillator(temperature=0.3), steps=None, target_energy_error=0.0004, chains=32, checkpoint_interval=1e-6)
    whole, chance, steps = pimdhma.run(keys, "whole.h5"), random.Random(1), [-1]
    while steps[-1] < whole["equilibration"] + whole["steps"] / 2:
        ready, tell = os.pipe()
        if (child := os.fork()) == 0:
            try:
                pimdhma.run(keys, "killed.h5", progress=lambda done, total, tell=tell: os.write(tell, b"."))
            finally:
                os._exit(1)
        os.close(tell)
        for _ in range(chance.randint(1, 6)):
            os.read(ready, 1)
        time.sleep(chance.uniform(0, 0.02))
        os.kill(child, signal.SIGKILL)
        os.waitpid(child, 0)
        os.close(ready)
        pimdhma.analyze("killed.h5")
        steps.append(saved_step("killed.h5"))
    assert steps == sorted(steps) and len(set(steps)) > 5
    pimdhma.run(keys, "killed.h5")
    assert_same_bits("whole.h5", "killed.h5")


def test_a_melting_crystal_and_a_collapsing_action_stop_the_run():
    assert "left its site" in cli("run", write(SMALL | deck(temperature=8.0, steps=10**5)), status=1).stderr
    assert pimdhma.analyze("deck.h5")["status"] == "left_site"
    bond = oscillator(kind="morse-bond", k3=None, k4=None, depth=3.0, alpha=0.5, temperature=0.1)
    with pytest.raises(pimdhma.RunError, match="bond broke.*too few beads.*state.beads"):
        pimdhma.run(hmc(bond, beads=3, steps=10**6), "b.h5")


def test_a_lattice_that_only_vibration_stabilises_gets_a_stable_reference():
    keys = hmc(crystal(density=0.74, cutoff=2.3, temperature=0.2, lambda_star=0.08), steps=400, use=["hma-cubic"])
    with pytest.raises(pimdhma.InputError, match="unstable"):
        pimdhma.run(keys, "a.h5")
    result = pimdhma.run(keys | deck(allow_unstable=True), "a.h5")
    assert result["acceptance"] > 0.7 and not result["harmonic"]
    assert pimdhma.export("a.h5", structure="a.xyz")["frequencies"][0] > 1


def test_a_large_angle_draws_warnings():
    assert "low-acceptance" in codes(
        pimdhma.run(hmc(crystal(cells=3), steps=160, chains=4, angle=0.75, use=["hma-cubic"]), "a.h5")
    )
    assert {"stuck-chain", "few-samples"} <= codes(
        pimdhma.run(hmc(crystal(cells=3), steps=600, chains=4, angle=1.5), "b.h5")
    )


def test_chains_that_disagree_draw_a_warning():
    assert not codes(pimdhma.run(hmc(oscillator(), steps=4000, chains=8), "a.h5"))
    with h5py.File("a.h5", "r+") as file:
        for estimator in ("hma-phonon", "hma-cubic"):
            column = file[f"samples/{estimator}/A_beta"]
            column[3::8] += 0.5 * column[()].std()
    assert "chains-disagree" in codes(pimdhma.analyze("a.h5"))


def test_a_chain_that_strays_under_the_noise_draws_warnings_and_holds_up_a_target():
    """As in ice near its melting point, where a chain slipped into a defect, and the energy showed nothing."""
    assert not codes(pimdhma.run(hmc(SMALL, steps=400, chains=2), "a.h5"))
    with h5py.File("a.h5", "r+") as file:
        file["samples/moves/force"][100::2] *= 3
        file["samples/moves/accepted"][40::2] = np.arange(180) % 8 == 0
    assert {"slow-chains", "stuck-chain"} <= codes(pimdhma.analyze("a.h5"))
    with open_output(Path("a.h5")) as output:
        assert not summarise(output).can_stop_at("energy") and summarise(output).most_precise("energy").trusted()


def test_error_bars_of_a_few_hundred_correlated_samples():
    """Each of four chains repeats its sample three times in ten, as rejections make it."""
    generator, apart, alarms = np.random.default_rng(0), [], 0
    for _ in range(1500):
        fresh = generator.random((70, 4)) > 0.3
        values = np.take_along_axis(
            generator.normal(size=(70, 4)), np.maximum.accumulate(fresh * np.arange(70)[:, None]), 0
        )
        series = ChainSeries.of_rounds(values, 100, 1.0)
        apart.append(abs(series.mean) / series.error)
        alarms += series.chains_disagree() or series.drifts()
    assert abs(np.mean(np.array(apart) < 1) - 0.683) < 3 * 0.012 and alarms <= 3
    assert longest_rejection(np.array([[0, 1], [0, 0], [1, 0], [0, 0]])) == 3


def test_forces_that_changed_between_starts_are_refused_and_a_scaled_stress_is_doubted():
    Path("scaled.py").write_text(
        """from pathlib import Path
from ase.calculators.emt import EMT

class Scaled(EMT):
    def calculate(self, *arguments):
        super().calculate(*arguments)
        whole, stress = map(float, Path("factors").read_text().split())
        self.results = {name: whole * value for name, value in self.results.items()}
        self.results["stress"] *= stress
"""
    )
    keys = deck(kind="ase", calculator="scaled:Scaled", species="Al", lattice_constant="3.9 Å", cells=1, seed=1)
    keys |= deck(temperature="300 K", classical=True, method="phonon-hmc", steps=8)
    Path("factors").write_text("1 1.1")
    assert "doubtful-stress" in codes(pimdhma.run(keys, "a.h5"))
    Path("factors").write_text("1.2 1.1")
    with pytest.raises(pimdhma.InputError, match="began with other forces"):
        pimdhma.run(keys | deck(steps=16), "a.h5")


@pytest.mark.parametrize(
    ("version", "heat_capacity", "gibbs_energy"),
    [(2, 2.712897266683, -4.802338313740), (3, 2.719266551647, -4.803217235287)],
)
def test_a_kept_format_opens_analyses_and_resumes(version, heat_capacity, gibbs_energy):
    shutil.copy(ROOT / "tests" / "data" / f"format-{version}.h5", "old.h5")
    before, result = samples("old.h5"), pimdhma.analyze("old.h5")
    # The first was stopped short of its 120 steps, and the second had asked for 40.
    assert (result["samples"], result["complete"]) == (40, version == 3)
    assert result["properties"]["heat_capacity_p"]["mean"] == pytest.approx(heat_capacity, abs=1e-8)
    assert result["properties"]["gibbs_energy"]["mean"] == pytest.approx(gibbs_energy, abs=1e-8)
    more = {"run.steps": 120} if version == 3 else {}
    assert pimdhma.run("old.h5", "old.h5", overrides=more)["samples"] == 120
    for name, values in samples("old.h5").items():
        np.testing.assert_array_equal(values[:20], before[name][:20])


def test_production_never_gets_an_untried_larger_angle():
    """A jump from two kicks to one once left diamond with a quarter of its moves accepted."""
    tiny = np.full(24, 1e-3)
    assert best_kicks(2, tiny, 7, is_final=False) == 1 and best_kicks(2, tiny, 7, is_final=True) == 2
    assert best_kicks(2, 40 * tiny, 7, is_final=False) == 2 and best_kicks(2, 2000 * tiny, 7, is_final=True) > 2
