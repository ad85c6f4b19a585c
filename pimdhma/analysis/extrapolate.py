"""Limits of many beads, many atoms and short time steps, by weighted straight-line fits."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from pimdhma.analysis.diagnostics import harmonic_bead_error
from pimdhma.analysis.points import Point, identity
from pimdhma.analysis.result import Result, ranked, reference_run
from pimdhma.analysis.run import TERM_TABLES
from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.deck import catalog
from pimdhma.deck.catalog import QUANTITIES
from pimdhma.deck.key import HMC, Role
from pimdhma.deck.keys import key_named

_OF_STATE = (Role.STATE, Role.TERM)
_POOR_FIT = 0.01  # over all the fits of one limit


@dataclass(frozen=True)
class Limit:
    key: str  # in the deck
    field: str  # in a result
    variable: str
    abscissa: Callable[[Floats], Floats]


LIMITS = {
    "beads": Limit("state.beads", "beads", "1/n^2", lambda beads: beads**-2.0),
    "size": Limit("model.cells", "atoms", "1/N", lambda atoms: 1 / atoms),
    "timestep": Limit("run.timestep", "timestep", "dt^2", lambda timestep: timestep**2),
}
_CORRECTED_BEADS = Limit("state.beads", "beads", "1/n^4", lambda beads: beads**-4.0)  # what `phonon-hmc` leaves
# The warnings that a limit answers.
_ANSWERED = {"beads": "few-beads", "timestep": "disagreement"}


def fit_line(x: Floats, y: Floats, errors: Floats) -> dict[str, Any]:
    """The value at x = 0 and its propagated error. Two points fit any line, and give no `p_value`."""
    weights = np.maximum(errors, 1e-14 * abs(y).max() + 1e-100) ** -2.0
    x_mean, y_mean = np.average(x, weights=weights), np.average(y, weights=weights)
    spread = weights @ (x - x_mean) ** 2
    slope = weights @ ((x - x_mean) * (y - y_mean)) / spread
    chi_squared, freedom = weights @ (y - y_mean - slope * (x - x_mean)) ** 2, len(x) - 2
    return {
        "mean": float(y_mean - slope * x_mean),
        "error": float(np.sqrt(1 / weights.sum() + x_mean**2 / spread)),
        "slope": float(slope),
        "chi_squared": float(chi_squared) if freedom else 0.0,
        "degrees_of_freedom": freedom,
        "p_value": float(special.chdtrc(freedom, chi_squared)) if freedom else None,
    }


def extrapolate(points: Sequence[Point], name: str) -> list[Point]:
    """One point for each group of points whose states differ in the limit's key alone.

    How a point was sampled does not count: a shorter time step is usually swept together with more steps.
    """
    limit = LIMITS[name]
    if name == "size" and any("model.atoms" in point.settings for point in points):
        limit = replace(limit, key="model.atoms")
    unset = dict.fromkeys(("model.cells", "model.atoms") if name == "size" else (limit.key,))
    groups: dict[str, list[Point]] = {}
    for point in points:
        if point.result["status"] not in ("blew_up", "left_site") and point.result["best"]:
            state = {key: value for key, value in point.settings.items() if key_named(key).role in _OF_STATE}
            groups.setdefault(identity(state | unset), []).append(point)
    limits = []
    for group in groups.values():
        if len({point.result[limit.field] for point in group}) > 1:
            settings, result = _shared_settings(group), _fitted(group, name)
            result["parameters"] = {key: value for key, value in result["parameters"].items() if key in settings}
            limits.append(Point([run for point in group for run in point.runs], settings | {limit.key: None}, result))
            continue
        for point in group:  # It stays in the list, so that nothing goes missing unnoticed.
            result = copy.deepcopy(point.result)
            result["warnings"].append(
                f"not-extrapolated: this point was run with only one value of {limit.key}, so it cannot be "
                "extrapolated. Mend: run it with another value too."
            )
            limits.append(Point(point.runs, point.settings, result))
    if all(point.settings.get(limit.key) is not None or limit.key not in point.settings for point in limits):
        raise InputError(
            f"--extrapolate {name} needs at least two usable points that differ in {limit.key} and in nothing else"
        )
    return limits


def _shared_settings(points: Sequence[Point]) -> dict[str, Any]:
    first = points[0].settings
    return {key: value for key, value in first.items() if all(point.settings.get(key) == value for point in points)}


def _measured(results: Sequence[Result], limit: Limit, estimator: str, quantity: str) -> Floats:
    """(3, points): the limit's field, the mean and the error, of each point that has them."""
    values = [(each[limit.field], each["estimators"].get(estimator, {}).get(quantity)) for each in results]
    rows = [(at, value["mean"], value["error"]) for at, value in values if value and value["error"] is not None]
    return np.array(rows, float).reshape(-1, 3).T


def _note_remaining_bead_error(group: Sequence[Point], result: Result) -> None:
    """Fit the same line to the harmonic reference, whose limit is known, to see what the orders past 1/n² leave.

    Chi squared cannot do this: the limit is off by several error bars before the points visibly bend.
    """
    limit, run = LIMITS["beads"], reference_run([run for point in group for run in point.runs])
    bead_error, found = result["bead_error"], []
    bead_error |= {"energy": 0.0, "heat_capacity": 0.0, "reference": run.reference}
    for quantity in ("energy", "heat_capacity"):
        if bead_error["subtracted"] or not (best := result["best"].get(quantity)):
            continue
        counts, _, errors = _measured([point.result for point in group], limit, best, quantity)
        harmonic = np.array([harmonic_bead_error(run, int(beads))[quantity][0] for beads in counts])
        bead_error[quantity] = miss = fit_line(limit.abscissa(counts), harmonic, errors)["mean"]
        if abs(miss) > (error := result["estimators"][best][quantity]["error"]):
            found.append(f"{QUANTITIES[quantity].in_words} by {miss:+.2g} (error bar {error:.2g})")
    if found:
        result["warnings"].append(
            "few-beads: a straight line in 1/n^2 through these bead counts n misses the quantum limit of "
            f"{' and '.join(found)}, according to a harmonic estimate. Mend: leave out the smallest count, and add a "
            "larger one."
        )


def _fitted(group: Sequence[Point], name: str) -> Result:
    results = [point.result for point in group]
    corrected = name == "beads" and results[0]["method"] == HMC
    limit = _CORRECTED_BEADS if corrected else LIMITS[name]
    result, estimators, chances = copy.deepcopy(results[0]), {}, {}
    for estimator in dict.fromkeys(estimator for each in results for estimator in each["estimators"]):
        entry: dict[str, Any] = {}
        for quantity in catalog.in_order(name for each in results for name in each["best"]):
            swept, means, errors = _measured(results, limit, estimator, quantity)
            if len(set(swept)) > 1:
                entry[quantity] = fit_line(limit.abscissa(swept), means, errors)
                chances[f"{catalog.quantity(quantity).in_words} of {estimator}"] = entry[quantity]["p_value"]
        if entry:
            estimators[estimator] = entry | {
                "samples": sum(each["estimators"].get(estimator, {}).get("samples", 0) for each in results)
            }
    warnings = [
        warning.replace(": ", f": {limit.field} = {each[limit.field]}: ", 1)
        for each in results
        for warning in each["warnings"]
        if warning.partition(":")[0] != _ANSWERED.get(name)
    ]
    if poor := [label for label, chance in chances.items() if chance is not None and chance < _POOR_FIT / len(chances)]:
        warnings.append(
            f"poor-fit: a straight line in {limit.variable} does not fit {', '.join(poor[:4])}. Mend: leave out the "
            "points that are farthest from the limit, and add nearer ones."
        )
    if len({each[limit.field] for each in results}) == 2:
        warnings.append(
            f"untested-fit: two points cannot show whether the values follow a straight line in {limit.variable}. "
            "Mend: add a third point."
        )
    result.setdefault("extrapolated", {})[name] = {
        "variable": limit.variable,
        "from": [each[limit.field] for each in results],
    }
    result |= {
        total: sum(each[total] for each in results) for total in ("steps", "discarded_steps", "samples", "replicas")
    }
    result |= {
        "seeds": [seed for each in results for seed in each["seeds"]],
        "complete": all(each["complete"] for each in results),
    }
    result |= {
        limit.field: 0.0 if name == "timestep" else None,
        **ranked(estimators),
        "warnings": warnings,
    }
    # These belong to single points, and not to their limit.
    for key in {
        "sites",
        "bead_correction",
        "size_correction",
        *TERM_TABLES,
        "quadrature_check",
        "correlation",
        "surrogate_correction",
    } & result.keys():
        result[key] = type(result[key])()
    if all(each["force_calls"] for each in results):
        result["force_calls"] = sum(each["force_calls"] for each in results)
    if corrected:
        result["bead_error"] |= {"energy": 0.0, "heat_capacity": 0.0}
    elif name == "beads":
        _note_remaining_bead_error(group, result)
    if name == "size":
        result["harmonic_heat_capacity"] = None
        result.get("harmonic", {}).clear()
    return result
