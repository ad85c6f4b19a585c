"""The step to the pressure, the noise of the size correction, and the covariance of a result."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import solids
from support import ROOT, codes, crystal, deck, hmc

import pimdhma
from pimdhma.analysis.estimate import Estimate, weighted_mean
from pimdhma.analysis.fitted_reference import FittedReference
from pimdhma.analysis.site_tensors import site_tensors
from pimdhma.analysis.terms import third_derivatives
from pimdhma.sampling import blocks
from pimdhma.storage.reader import open_output

PAIRS = hmc(crystal(cutoff=1.8, temperature=0.6), use=["hma-cubic"], beads=8, chains=16)
COPPER = deck(cells=2, temperature="900 K", pressure="0 GPa", classical=True, free_energy=True, chains=8)


def test_terms_on_the_same_samples_keep_their_correlation_and_pools_shrink_it():
    x, y = np.random.default_rng(0).normal(size=(2, 40_000))
    first, second = Estimate.of_samples("ab", np.array([x, y]), 4), Estimate.of_samples("ba", np.array([x, -x]), 4)
    total = first + second + Estimate(("a", "c"), np.array([1.0, 2.0]), np.array([[0.003], [0.004]]))
    expected = np.array([[9, 0, 12], [0, 50, 0], [12, 0, 16]]) * 1e-6
    # A variance from 100 blocks is good to 14%.
    np.testing.assert_allclose(total.covariance, expected, rtol=0.45, atol=1e-12)
    product = total.through(lambda values: {"ac": values["a"] * values["c"]})
    assert product["ac"] == pytest.approx(2) and product.errors[0] == pytest.approx(2 * 0.003 + 0.004)
    np.testing.assert_allclose(
        weighted_mean([total] * 4, np.full(4, 0.25)).covariance, total.covariance / 4, atol=1e-15
    )


def test_an_error_beyond_the_value_does_not_make_its_inverse_precise():
    inverse = Estimate(("x",), np.array([30.0]), np.array([[900.0]])).through(lambda known: {"y": 1 / known["x"]})
    assert inverse.errors[0] == pytest.approx(900 / 30**2, rel=0.02)


def test_blocks_merge_in_order_of_time():
    sums = blocks.empty(1)
    for number in range(200):
        blocks.of_round(sums, number)[0] += number
    assert blocks.length(sums, 200) == 16
    assert sums[:, 0].tolist() == [sum(range(200)[start : start + 16]) for start in range(0, 256, 16)]


def test_third_derivatives_and_site_tensors_follow_the_cell_as_two_other_runs_do():
    found = pimdhma.run(PAIRS | deck(pressure=2.0, steps=4000), "middle.h5")
    with open_output(Path("middle.h5")) as output:
        fitted = FittedReference(output)
    third, step, volume = third_derivatives(fitted), 0.015, fitted.structure.volume / 32
    sides = [
        pimdhma.run(PAIRS | deck(density=np.exp(-side) / volume, expansion=True, steps=4000, seed=seed), f"{seed}.h5")
        for seed, side in ((2, step), (3, -step))
    ]

    def agrees(name, sizes, slope, error=0.0):
        """Whether the slope of a property, times its size on each side, is this."""
        means, errors = (
            np.array([side["properties"][name][part] for side in sides]) * sizes for part in ("mean", "error")
        )
        error = np.hypot(error, np.linalg.norm(errors) / (2 * step))
        assert abs(slope) > 5 * error
        return abs((means[0] - means[1]) / (2 * step) - slope) < 3.5 * error

    errors = dict(zip(third.names, third.errors, strict=True))
    for name, size, term in (("heat_capacity", -32, "beta_beta"), ("kinetic_energy", -32 / 0.6, "mass0")):
        assert agrees(name, size, third[f"{term}/strain0"], errors[f"{term}/strain0"]), name
    # The second derivative in ln Vol is β Vol (B − P), and that of β Vol P is minus that.
    sizes, term = 32 * volume * np.exp([step, -step]) / 0.6, "strain0_strain0/strain0"
    stiffness = 32 * volume * (found["properties"]["bulk_modulus"]["mean"] - 2.0) / 0.6
    assert agrees("bulk_modulus", sizes, third[term] - stiffness, np.hypot(errors[term], 100))
    for side, result in zip((step, -step), sides, strict=True):
        moved = site_tensors(fitted, slice(0, 250), Estimate.exact({"strain0": side}))
        there = result["sites"][0]["isotropic"]
        error = np.hypot(there["error"], moved.isotropic_errors[0])
        assert abs(np.trace(moved.tensors[0]) / 3 - there["mean"]) < 3.5 * error
        assert abs(found["sites"][0]["isotropic"]["mean"] - there["mean"]) > 8 * error


def test_discarded_steps_leave_the_displacement_tensors():
    pimdhma.run(PAIRS | deck(lambda_star=0.0, steps=16 * 32), "half.h5")
    shutil.copy("half.h5", "whole.h5")
    pimdhma.run(PAIRS | deck(lambda_star=0.0, steps=16 * 64), "whole.h5")
    half, whole, rest = (
        pimdhma.analyze(path, discard=discard)["sites"][0]["isotropic"]["mean"]
        for path, discard in (("half.h5", 0), ("whole.h5", 0), ("whole.h5", 0.5))
    )
    assert abs(rest - half) > 1e-3 * half and (half + rest) / 2 == pytest.approx(whole, rel=0.05 * abs(rest / half - 1))


def test_replicas_of_a_hot_metal_scatter_as_their_error_bars_say():
    """A small form of benchmarks/error_bars.py."""
    seeds, (cell, calculator) = range(1, 13), solids.copper()
    for seed in seeds:
        pimdhma.run(COPPER | deck(steps=320, seed=seed), f"{seed}.h5", atoms=cell, calculator=calculator)
    for bulk in (False, True):
        results = [pimdhma.analyze(f"{seed}.h5", bulk=bulk) for seed in seeds]
        for name in ("volume", "bulk_modulus", "thermal_expansion", "heat_capacity_p", "gibbs_energy", "entropy"):
            means, errors = np.array([list(each["properties"][name].values()) for each in results]).T
            # Chi squared with 11 degrees of freedom lies within these limits 998 times in 1000.
            assert 0.41 < means.std(ddof=1) / np.sqrt(np.mean(errors**2)) < 1.69, (name, bulk)
    names, matrix = results[0]["correlation"].values()
    assert matrix[names.index("gibbs_energy")][names.index("free_energy")] == pytest.approx(1)


def test_an_older_output_keeps_its_bulk_values_and_says_what_their_errors_leave_out():
    shutil.copy(ROOT / "tests" / "data" / "format-2.h5", "old.h5")
    result = pimdhma.analyze("old.h5", bulk=True)
    assert result["properties"]["bulk_modulus"]["mean"] == pytest.approx(39.0407483342845, abs=1e-7)
    assert "bulk-noise" in codes(result) - codes(pimdhma.analyze("old.h5"))
    assert "sites-not-discarded" in codes(pimdhma.analyze("old.h5", discard=0.5))
    pimdhma.run("old.h5", "old.h5", overrides={"run.steps": 400})
    assert "bulk-noise" not in codes(pimdhma.analyze("old.h5", bulk=True))


def test_a_tiny_target_does_not_multiply_the_beads_of_a_capped_run():
    keys = hmc(crystal(cutoff=1.8), use=["hma-cubic"], steps=64)
    plain = pimdhma.run(keys, "plain.h5")["beads"]
    assert pimdhma.run(keys | deck(target_heat_capacity_error=1e-9), "tiny.h5")["beads"] == plain
