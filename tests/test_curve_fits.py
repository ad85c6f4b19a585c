"""Curves through noisy points of crystals whose F(T, V) is a formula."""

from dataclasses import replace

import numpy as np
import pytest
from model_crystals import ModelCrystal
from scipy import optimize
from support import codes, errors_apart

from pimdhma.analysis.estimate import Estimate
from pimdhma.api.states import parse_states
from pimdhma.common.errors import InputError
from pimdhma.common.units import GIGAPASCAL, KELVIN
from pimdhma.curves.amounts import Amount
from pimdhma.curves.comparison import Comparison
from pimdhma.curves.crossings import Phases
from pimdhma.curves.series import Measured, Series, Units
from pimdhma.curves.spectrum import Spectrum
from pimdhma.curves.surface import Surface
from pimdhma.curves.table import Curves
from pimdhma.report.comparison_tables import comparison_table
from pimdhma.report.curve_tables import concise
from pimdhma.report.plot_comparison import comparison_figure

QUANTUM, CLASSICAL = ModelCrystal(), ModelCrystal(classical=True)
SIX = [0.1, 0.2, 0.3, 0.42, 0.54, 0.65]
NAMES = ["gibbs_energy", "entropy", "heat_capacity_p", "volume", "thermal_expansion", "bulk_modulus", "gruneisen"]
ONE_ATOM = Amount(Units(False))


def rows_of(series, temperatures, pressures=None):
    return Curves(series).rows(np.array(temperatures), pressures and np.array(pressures), ONE_ATOM)


def means(rows, name):
    return np.array([(row["properties"] | row["details"])[name]["mean"] for row in rows])


def test_left_out_points_are_predicted_within_their_errors():
    scores, gains = [], []
    for seed in range(24):
        series, left_out = (CLASSICAL if seed % 3 else QUANTUM).series(SIX, seed=seed), 1 + seed % 4
        point = series.points[left_out]
        surface = Surface(replace(series, points=[each for each in series.points if each is not point]))
        found, own = surface.properties(np.array([point.temperature]), np.zeros(1)), point.properties.on(NAMES[:6])
        predicted, errors = np.array([(found[name].mean[0], found[name].error[0]) for name in own.names]).T
        scores.append((predicted - own.mean) / np.hypot(errors, own.errors))
        gains.append(own.errors[0] / errors[0])
        assert not surface.warnings
    # With 24 seeds, each root mean square scatters by 0.14.
    sizes = np.sqrt(np.mean(np.square(scores), axis=0))
    assert sizes.max() < 1.4 and 0.75 < np.sqrt(np.mean(sizes**2)) < 1.2, sizes
    assert np.median(gains) > 1.8


def test_errors_include_the_freedom_between_distant_points():
    temperatures = np.array([0.1, 0.35, 0.65])
    found = Surface(QUANTUM.series([0.1, 0.65], noise=0.01)).properties(temperatures, np.zeros(3))
    truth = QUANTUM.properties(0.35, 0)
    for name in NAMES:
        assert abs(found[name].mean[1] - truth[name]) < 3 * found[name].error[1]
    assert found["heat_capacity_p"].error[1] > 10 * found["heat_capacity_p"].error[[0, 2]].max()


def test_a_real_bend_in_the_points_is_not_smoothed_away():
    """Stillinger-Weber silicon's α falls above 600 K. These are a long run's values, with a short run's errors."""
    names = ("free_energy", "energy", "heat_capacity_p", "volume", "thermal_expansion", "bulk_modulus")
    temperatures = KELVIN * np.array([100, 300, 600, 900, 1200])
    values = [
        [-4.2685997, -4.2639791, 0.72464, 20.103393, 0.013276, 0.629440],
        [-4.2918588, -4.2361199, 2.24910, 20.122630, 0.088782, 0.626630],
        [-4.3724838, -4.1687355, 2.82232, 20.176846, 0.109079, 0.618232],
        [-4.4905376, -4.0930731, 3.00665, 20.231631, 0.099748, 0.606323],
        [-4.6349212, -4.0138808, 3.11598, 20.280852, 0.088864, 0.594172],
    ]
    errors = np.outer([1, 1.7, 3, 5, 7], [6e-6, 7e-6, 4e-4, 7e-5, 2e-4, 7e-5])
    points = [
        Measured(temperature, 0.0, Estimate((*names, "heat_capacity"), np.r_[row, row[2]], np.diag([*error, 0])))
        for temperature, row, error in zip(temperatures, values, errors, strict=True)
    ]
    modes = [[0.0669, 0.0512, 0.0382, 0.0287, 0.0187], [1.299, 0.404, 0.188, 0.562, 0.5], [1.1, 0.32, 0.13, 0.2, -0.02]]
    spectrum = replace(Spectrum.of_modes(*np.array(modes), False), free=1 / 64, offset=-19.7014)
    found = Surface(Series(points, spectrum, 64, Units(True))).properties(temperatures, np.zeros(5))
    for name in ("thermal_expansion", "bulk_modulus"):
        biases = (found[name].mean - [each.properties[name] for each in points]) / found[name].error
        assert abs(biases).max() < 0.7, (name, biases)  # The bias is then under half of the stated variance.


def test_a_singular_covariance_does_not_pin_the_curve():
    temperatures, scores = np.array([0.15, 0.36, 0.6]), []
    truth = [QUANTUM.properties(each, 0) for each in temperatures]
    for seed in range(6):
        found = Surface(QUANTUM.series(SIX, seed=seed, noise=30, samples=5)).properties(temperatures, np.zeros(3))
        scores += [(found[name].mean - [each[name] for each in truth]) / found[name].error for name in NAMES[:6]]
    assert np.sqrt(np.mean(np.square(scores))) < 1.8  # Student's t with 4 degrees of freedom alone gives 1.41.


def test_a_sweep_in_both_gives_the_truth_and_obeys_the_identities():
    curves, step = Curves(QUANTUM.series([0.1, 0.35, 0.6], [0.0, 5.0, 20.0])), 1e-4
    (row,), truth = curves.rows(np.array([0.47]), np.array([11.0]), ONE_ATOM), QUANTUM.properties(0.47, 11.0)
    assert all(errors_apart(row["properties"][name], truth[name]) < 3.5 for name in truth.keys() - {"pressure"})
    assert row["properties"]["volume"]["error"] < 1e-4 and not row["warnings"]
    warmer = curves.rows(0.47 + step * np.array([-1, 1]), np.array([11.0]), ONE_ATOM)
    denser = curves.rows(np.array([0.47]), 11 + step * np.array([-1, 1]), ONE_ATOM)

    def slope(rows, name):
        return np.diff(means(rows, name))[0] / (2 * step)

    at = {name: value["mean"] for name, value in row["properties"].items()}
    assert [
        -slope(warmer, "gibbs_energy"),
        slope(denser, "gibbs_energy"),
        slope(warmer, "enthalpy"),
        0.47 * slope(warmer, "entropy"),
        -slope(denser, "entropy") / at["volume"],
        -at["volume"] / slope(denser, "volume"),
    ] == pytest.approx([at[NAMES[index]] for index in (1, 3, 2, 2, 4, 5)], rel=1e-5)


def test_a_sweep_in_pressure_alone():
    (row,) = rows_of(CLASSICAL.series([0.4], [0.0, 4.0, 12.0]), [0.4], [7.0])
    truth = CLASSICAL.properties(0.4, 7.0)
    assert all(errors_apart(row["properties"][name], truth[name]) < 3.5 for name in NAMES) and not row["warnings"]


@pytest.mark.parametrize(("name", "bad"), [("energy", 2), ("volume", 5)])
def test_a_point_that_no_smooth_curve_fits_is_named_and_set_aside(name, bad):
    series = QUANTUM.series(SIX)
    points, found = list(series.points), series.points[bad].properties
    points[bad] = replace(points[bad], properties=found + Estimate.exact({name: 40 * found.on([name]).errors[0]}))
    (row,) = rows_of(replace(series, points=points), [0.33])
    (warning,) = row["warnings"]
    assert warning.startswith("poor-fit") and f"T = {SIX[bad]}," in warning and warning.count("T = ") == 1
    assert errors_apart(row["properties"][name], QUANTUM.properties(0.33, 0)[name]) < 3.5


def test_a_change_of_phase_within_a_sweep_draws_the_warning():
    cold, hot = CLASSICAL.series(SIX[:3]), replace(CLASSICAL, energy=-6.98, highest=1.96, volume=1.004).series(SIX[3:])
    assert "poor-fit" in codes(rows_of(replace(cold, points=[*cold.points, *hot.points]), [0.3])[0])


def test_rows_beyond_the_points_are_marked_or_left_empty():
    rows = rows_of(CLASSICAL.series(SIX[1:]), [0, 0.18, 0.3, 0.7, 2], [0.0, 0.5, 10])
    assert [bool(row["properties"]) for row in rows] == [False, True, True, True, False] * 2 + [False] * 5
    assert [index for index, row in enumerate(rows) if "outside-range" not in codes(row)] == [2]
    truth = CLASSICAL.properties(0.7, 0.5)
    assert all(errors_apart(rows[8]["properties"][name], truth[name]) < 3 for name in NAMES)


def test_without_the_free_energy_there_is_no_entropy_and_one_point_with_it_is_enough():
    series, truth = CLASSICAL.series(SIX, free_energy=False), CLASSICAL.properties(0.6, 0)
    found = rows_of(series, [0.6])[0]["properties"]
    assert found.keys() == truth.keys() - {"entropy", "free_energy", "gibbs_energy"} | {"enthalpy"}
    assert errors_apart(found["enthalpy"], truth["energy"]) < 3
    found = rows_of(replace(series, points=[CLASSICAL.series(SIX).points[0], *series.points[1:]]), [0.6])[0]
    assert errors_apart(found["properties"]["gibbs_energy"], truth["gibbs_energy"]) < 3


def test_the_edges_and_angles_of_a_skewed_cell_enclose_its_volume():
    def shape(temperature, volume):
        angle = 100 + 3 * temperature**2
        a, b = (volume ** (1 / 3) * np.exp(each * temperature**2) for each in (0.03, -0.01))
        edges = dict(a=a, b=b, c=volume / (a * b * np.sin(np.radians(angle))))
        angles = dict(alpha=90, beta=angle, gamma=90)
        return {f"lattice_constant.{n}": each for n, each in edges.items()} | {
            f"lattice_angle.{n}": each for n, each in angles.items()
        }

    def truth(temperature):
        below, at, above = (
            shape(each, CLASSICAL.properties(each, 0)["volume"]) for each in temperature + np.array([-1e-3, 0, 1e-3])
        )
        names = {f"axial_expansion.{edge}": f"lattice_constant.{edge}" for edge in "abc"}
        return at | {name: np.log(above[edge] / below[edge]) / 2e-3 for name, edge in names.items()}

    def closed(known):
        """With the c that encloses the point's own volume."""
        across = known["lattice_constant.a"] * known["lattice_constant.b"]
        edge = known["volume"] / across / np.sin(np.radians(known["lattice_angle.beta"]))
        return {**known, "lattice_constant.c": edge}

    series, random, points = CLASSICAL.series(SIX[1:]), np.random.default_rng(0), []
    errors = np.array([1e-5, 1e-5, 3e-5, 0, 1e-3, 0, 1e-4, 1e-4, 1e-3])
    for point in series.points:
        known = truth(point.temperature)
        cell = Estimate(tuple(known), [*known.values()] + errors * random.normal(size=9), np.diag(errors))
        points.append(replace(point, properties=(point.properties + cell).through(closed)))
    (row,) = rows_of(replace(series, points=points, isotropic=False), [0.48])
    found = {name: each["mean"] for name, each in row["details"].items()}
    for (name, value), error in zip(truth(0.48).items(), errors, strict=True):
        assert abs(found[name] - value) <= 3.5 * row["details"][name]["error"] <= 8 * error
    volume = np.prod([found[f"lattice_constant.{edge}"] for edge in "abc"]) * np.sin(
        np.radians(found["lattice_angle.beta"])
    )
    assert volume == pytest.approx(row["properties"]["volume"]["mean"], rel=1e-12) and not row["warnings"]


SOFTER = replace(CLASSICAL, energy=-6.9, highest=1.85, volume=1.01)


def comparison(second, pressures=(0.0,), seed=0, temperatures=(0.2, 0.4, 0.6)):
    series = [each.series(temperatures, pressures, 2 * seed + at) for at, each in enumerate((CLASSICAL, second))]
    return Comparison(Phases(*map(Curves, series)), ONE_ATOM, np.array(temperatures), np.array(pressures), None)


def true_crossing(pressure):
    def gap(temperature, name="gibbs_energy"):
        return SOFTER.properties(temperature, pressure)[name] - CLASSICAL.properties(temperature, pressure)[name]

    temperature = optimize.brentq(gap, 0.2, 0.6, xtol=1e-9)
    return temperature, temperature * gap(temperature, "entropy")


def test_the_error_of_a_crossing_is_its_scatter():
    temperature, latent_heat = true_crossing(0)
    slope = 0.2 / (true_crossing(0.1)[0] - true_crossing(-0.1)[0])
    truth, scores = dict(temperature=temperature, latent_heat=latent_heat, clapeyron_slope=slope), []
    for seed in range(16):
        (found,) = comparison(SOFTER, seed=seed).result([])["crossings"]
        scores.append([errors_apart(found[name], value) for name, value in truth.items()])
        assert (found["stable_below"], found["stable_above"], found["warnings"]) == ("A", "B", [])
    assert np.sqrt(np.mean(np.square(scores), axis=0)) == pytest.approx(1, abs=0.5)  # It scatters by 0.18.


def test_a_boundary_over_several_pressures():
    compared = comparison(SOFTER, (0.0, 2.0))
    found = compared.result([])
    assert [each["pressure"] for each in found["crossings"]] == [0, 2]
    assert all(
        errors_apart(each["temperature"], true_crossing(each["pressure"])[0]) < 3.5 for each in found["crossings"]
    )
    (squeezed,) = replace(compared, temperatures=np.array([true_crossing(1.0)[0]])).result([])["pressure_crossings"]
    assert errors_apart(squeezed["pressure"], 1.0) < 3.5 and squeezed["stable_above"] == "A"
    boundary = comparison_figure([compared], None, found).axes[3]
    assert {each.get_text() for each in boundary.texts} == {"A", "B"}


def test_no_crossing_is_an_answer_and_noise_is_not_a_crossing():
    found = comparison(replace(SOFTER, energy=-6.7)).result([])
    assert found["stable"] == [{"temperature": [0.2, 0.6], "pressure": 0, "phase": "A"}]
    assert not found["crossings"] and not found["warnings"]
    found |= {"formula": "X", "bulk": False, "stable": [found["stable"][0] | {"parameters": {}}]} | ONE_ATOM.legend([])
    assert "No crossing: A has the lower G at P = 0, T = 0.2 to 0.6." in comparison_table(found)
    assert codes(comparison(CLASSICAL).result([])) == {"undecided"}


def test_lists_and_ranges_of_states():
    assert parse_states("temperatures", "0:0.3:0.1, 298.15", True) / KELVIN == pytest.approx([0, 0.1, 0.2, 0.3, 298.15])
    assert parse_states("pressures", "-10,0:20:20 kbar,1e3MPa", True) / GIGAPASCAL == pytest.approx([-1, 0, 2, 1])
    assert parse_states("pressures", np.arange(2), False).tolist() == [0, 1]
    for text in ("", "1:2", "5:1:1", "0:1:0", "0:1:1e-9", "hot", "nan", "1e999", "-4", "3 GPa", "1,,2", []):
        with pytest.raises(InputError, match="--temperatures"):
            parse_states("temperatures", text, True)
    with pytest.raises(InputError, match="reduced"):
        parse_states("temperatures", "3 K", False)


def test_errors_in_brackets():
    values = [(1.23456, 0.0067), (1.234e-6, 4.5e-7), (1234.6, 120), (0.5, 0.0996), (0, 0)]
    expected = ["1.2346(67)", "1.23(45)e-06", "1235(120)", "0.50(10)", "0"]
    assert [concise(dict(mean=mean, error=error)) for mean, error in values] == expected
