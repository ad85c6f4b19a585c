"""Error bars, warnings and reports."""

import csv
import io
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy import signal
from support import cli, cli_json, codes, crystal, deck, errors_apart, oscillator, samples, write

import pimdhma
from pimdhma.analysis.blocks import Series
from pimdhma.analysis.extrapolate import fit_line


def autoregressive(count, time, seed=0):
    """Unit variance, with an autocorrelation that sums to `time` over lags from 1 on."""
    decay = time / (time + 1)
    noise = np.random.default_rng(seed).normal(size=count + 2000) * np.sqrt(1 - decay**2)
    return signal.lfilter([1], [1, -decay], noise)[2000:]


def test_error_and_correlation_time_of_a_known_process():
    count, time = 700_001, 12
    series = [Series.of_array(1e6 + autoregressive(count, time, seed)) for seed in range(12)]
    assert np.mean([each.error for each in series]) == pytest.approx(np.sqrt((2 * time + 1) / count), rel=0.06)
    assert np.mean([each.correlation_time for each in series]) == pytest.approx(time, rel=0.06)
    assert all(each.trusted() for each in series)
    assert not Series.of_array(autoregressive(3000, time)).has_long_blocks()


@pytest.mark.parametrize(
    "shape", [lambda t: 3 * np.exp(-t / 0.003), lambda t: 0.3 * t, lambda t: 0.5 * np.exp(-t / 0.1)]
)
def test_drifts_are_found(shape):
    assert Series.of_array(autoregressive(100_000, 5) + shape(np.linspace(0, 1, 100_000))).drifts()


def test_results_equal_a_plain_calculation_from_the_file():
    result = pimdhma.run(crystal(steps=4000, use=["cvir", "hmaq-nm"]), "a.h5")
    energy, heat = (samples("a.h5")[f"hmaq-nm/{column}"] for column in ("energy", "heat_term"))
    shifted, found = energy - energy[0], result["estimators"]["hmaq-nm"]
    blocks = np.reshape([heat, shifted, shifted**2], (3, 100, -1)).mean(axis=2)
    gradient = 4 / 32 * np.array([1, -2 * shifted.mean(), 1])
    assert found["energy"]["mean"] == pytest.approx(energy.mean() / 32, rel=1e-12)
    assert found["energy"]["error"] == pytest.approx(blocks[1].std(ddof=1) / 10 / 32, rel=1e-9)
    assert found["heat_capacity"]["mean"] == pytest.approx(4 * (heat.mean() + energy.var()) / 32, rel=1e-9)
    assert found["heat_capacity"]["error"] == pytest.approx(
        np.sqrt(gradient @ np.cov(blocks) @ gradient / 100), rel=1e-9
    )
    assert found["energy"]["gain"] == result["estimators"]["cvir"]["energy"]["error"] / found["energy"]["error"]


def test_short_blocks_and_their_mend():
    result = pimdhma.run(oscillator(beads=20, steps=20_000, equilibration=2000, timestep=0.01, use=["cvir"]), "a.h5")
    assert codes(result) == {"short-blocks"}
    mended = pimdhma.analyze("a.h5", blocks="auto")
    assert mended["blocks"] < 20 and not mended["warnings"]


def test_drift_and_its_mend():
    keys = crystal(cells=3, beads=32, steps=6000, equilibration=0, sample_every=2, use=["cvir", "hmaq-nm"])
    assert "drift" in codes(pimdhma.run(keys, "a.h5"))
    for discard in ("0.1", "10%", "600"):
        mended = cli_json("analyze", "a.h5", "--discard", discard)
        assert mended["samples"] == 2700 and "drift" not in codes(mended)


def test_few_samples_and_the_static_fallback():
    assert {"few-samples", "static-reference"} <= codes(pimdhma.run(oscillator(steps=50), "a.h5"))
    assert pimdhma.run(oscillator(steps=1), "b.h5")["estimators"]["cvir"]["energy"]["error"] is None
    assert "+/- ?" in cli("analyze", "b.h5").stdout


def test_bead_error():
    """200 beads give C_V = 0.0067 at T = 0.1, and the continuum 0.0009."""
    result = pimdhma.run(oscillator(temperature=0.1, beads=200, steps=50_000, sample_every=5), "a.h5")
    assert codes(result) == {"few-beads"}
    assert result["bead_error"]["heat_capacity"] == pytest.approx(0.006738 - 0.000946, rel=0.2)
    assert result["bead_error"]["energy"] == pytest.approx(0.5532342 - 0.5535241, rel=0.2)
    shown = cli("analyze", "a.h5")
    assert "bead error" in shown.stdout and "few-beads" in shown.stdout and "few-beads" in shown.stderr


def test_a_long_time_step_makes_estimators_disagree():
    assert "disagreement" in codes(
        pimdhma.run(crystal(timestep=0.035, steps=150_000, sample_every=10, use=["cvir", "hmaq-nm"]), "a.h5")
    )


@pytest.mark.parametrize(
    "keys",
    [
        oscillator(timestep=1.5),
        oscillator(timestep=2.05, k3=0, k4=0),
        crystal(timestep=0.05, steps=60_000, sample_every=100),
    ],
)
def test_blow_up(keys):
    message = cli("run", write(keys), status=1).stderr
    assert "blew up by step" in message and f"run.timestep = {keys['run.timestep']}" in message
    assert "failed" in codes(pimdhma.analyze("deck.h5"))


def test_melting_stops_the_run_and_a_hot_solid_does_not():
    with pytest.raises(pimdhma.RunError, match="left its site"):
        pimdhma.run(crystal(cells=3, beads=1, temperature=4.0, timestep=0.003, steps=50_000), "melted.h5")
    assert pimdhma.analyze("melted.h5")["status"] == "left_site"
    assert pimdhma.run(crystal(temperature=1.0, steps=200_000, sample_every=1000, use=["cvir"]), "hot.h5")["complete"]


def test_files_that_cannot_be_analysed_say_what_they_are():
    pimdhma.run(write(oscillator()))
    content = Path("deck.h5").read_bytes()
    for name, kept in {"half.h5": content[: len(content) // 2], "stub.h5": content[:40], "newer.h5": content}.items():
        Path(name).write_bytes(kept)
    with h5py.File("newer.h5", "r+") as newer, h5py.File("other.h5", "w") as other, h5py.File("deck.h5", "r+") as ours:
        newer.attrs["format_version"], other["x"], ours["samples/cvir/energy"][5] = 99, [1], np.nan
    causes = {"half.h5": "truncated", "stub.h5": "truncated", "other.h5": "not an output", "newer.h5": "newer format"}
    for name, cause in (
        causes | {"deck.toml": "not an HDF5", "absent.h5": "No such file", "deck.h5": "damaged"}
    ).items():
        with pytest.raises(pimdhma.InputError, match=cause):
            pimdhma.analyze(name)


def test_replicas_pool_and_twins_are_refused():
    one, two = (pimdhma.run(oscillator(beads=20, seed=seed, steps=20_000 * seed), f"{seed}.h5") for seed in (1, 2))
    pooled = pimdhma.analyze(["1.h5", "2.h5"])
    first, second, both = (result["estimators"]["cvir"]["energy"] for result in (one, two, pooled))
    assert (pooled["replicas"], pooled["samples"], pooled["warnings"]) == (2, 60_000, [])
    assert both["mean"] == pytest.approx((first["mean"] + 2 * second["mean"]) / 3)
    assert both["error"] == pytest.approx(np.hypot(first["error"], 2 * second["error"]) / 3)
    pimdhma.run(oscillator(beads=20, seed=1, use=["td"]), "twin.h5")
    with pytest.raises(pimdhma.InputError, match="same trajectory"):
        pimdhma.analyze(".")
    with h5py.File("2.h5", "r+") as file:
        file["samples/hmaq-nm/energy"][:] += 0.05
    assert "replicas-disagree" in codes(pimdhma.analyze(["1.h5", "2.h5"]))


def test_line_fit_equals_numpy():
    x, errors = np.array([0.1, 0.2, 0.4, 0.9]), np.array([0.1, 0.3, 0.2, 0.1])
    y = 2 - 3 * x + np.array([0.1, -0.2, 0.1, 0.05])
    (slope, limit), covariance = np.polyfit(x, y, 1, w=1 / errors, cov="unscaled")
    fit = fit_line(x, y, errors)
    assert [fit["mean"], fit["slope"], fit["error"] ** 2] == pytest.approx([limit, slope, covariance[1, 1]])
    assert fit["chi_squared"] == pytest.approx((((y - limit - slope * x) / errors) ** 2).sum())
    assert fit["p_value"] == pytest.approx(np.exp(-fit["chi_squared"] / 2))


def test_size_and_time_step_limits_of_a_cold_classical_crystal():
    """Here C_V = 3 − 3/2N, so that the limit is 3."""
    keys = crystal(temperature=1e-5, lambda_star=0, steps=2000, equilibration=1000, use=["hma-phonon"])
    for cells in (2, 3, 4):
        for timestep in (0.01, 0.02):
            pimdhma.run(keys | deck(cells=cells, timestep=timestep, seed=cells), f"{cells}-{timestep}.h5")
    assert [row["atoms"] for row in pimdhma.analyze(".", extrapolate="timestep")] == [32, 108, 256]
    limit = pimdhma.analyze(".", extrapolate=["timestep", "size"])
    assert limit["estimators"]["hma-phonon"]["heat_capacity"]["mean"] == pytest.approx(3, abs=2e-4)
    assert (limit["atoms"], limit["timestep"]) == (None, 0)
    assert "chi2/dof" in cli("analyze", ".", "--extrapolate", "size").stdout
    with pytest.raises(pimdhma.InputError, match="state.beads"):
        pimdhma.analyze(".", extrapolate="beads")


def test_a_limit_takes_no_notice_of_keys_that_only_set_the_sampling():
    rows = "[[0.1, 8000, 1.0], [0.2, 4000, 1.0], [0.3, 3000, 2.0]]"
    sweep = f'[sweep]\n"run.timestep, run.steps, run.friction" = {rows}\n"state.temperature" = [0.5, 1.0]\n'
    pimdhma.run(write(oscillator(steps=None, use=["hmaq-nm"]), extra=sweep))
    limits = pimdhma.analyze("deck", extrapolate="timestep")
    assert [row["parameters"] for row in limits] == [{"state.temperature": 0.5}, {"state.temperature": 1.0}]
    assert [sorted(row["extrapolated"]["timestep"]["from"]) for row in limits] == [[0.1, 0.2, 0.3]] * 2


def test_a_poor_fit_says_so():
    for beads in (2, 4, 16):
        pimdhma.run(oscillator(temperature=0.2, beads=beads, steps=20_000), f"{beads}.h5")
    assert "poor-fit" in codes(pimdhma.analyze(".", extrapolate="beads"))


@pytest.mark.parametrize(("counts", "biased"), [((16, 24, 48), True), ((32, 48, 96), False)])
def test_a_limit_that_the_next_order_in_beads_has_moved_says_so(counts, biased):
    keys = oscillator(temperature=0.2, steps=200_000, sample_every=4, use=["hma-cubic"])
    for beads in counts:
        pimdhma.run(keys | deck(beads=beads, seed=beads), f"{beads}.h5")
    limit = pimdhma.analyze(".", extrapolate="beads")
    found, exact = limit["estimators"]["hma-cubic"]["heat_capacity"], pimdhma.exact(keys)["heat_capacity_continuum"]
    assert (errors_apart(found, exact) > 3) == ("few-beads" in codes(limit)) == biased
    assert errors_apart(found, exact + limit["bead_error"]["heat_capacity"]) < 3


def test_table_json_csv_and_plots():
    results = [pimdhma.run(oscillator(temperature=t), f"{t}.h5") for t in (0.5, 1.0)]
    assert cli_json("analyze", "0.5.h5") == results[0]
    rows = list(csv.DictReader(io.StringIO(cli("analyze", ".", "--csv").stdout)))
    for row, listed, result in zip(rows, cli_json("analyze", "1.0.h5", "0.5.h5"), results, strict=True):
        assert listed["estimators"] == result["estimators"]
        assert float(row["cvir.heat_capacity.error"]) == result["estimators"]["cvir"]["heat_capacity"]["error"]
    for name, start in {"a.png": b"\x89PNG", "a.svg": b"<?xml", "a.pdf": b"%PDF"}.items():
        pimdhma.analyze("." if name != "a.png" else "0.5.h5", plot=name)
        assert Path(name).read_bytes().startswith(start)
    with pytest.raises(pimdhma.InputError, match=".png"):
        pimdhma.analyze(".", plot="a.docx")
