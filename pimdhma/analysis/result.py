"""The result of one state point, as the plain data that `--json` prints."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pimdhma.analysis import diagnostics
from pimdhma.analysis.chain_diagnostics import remainder_warnings
from pimdhma.analysis.estimate import Estimate, weighted_mean
from pimdhma.analysis.run import TERM_TABLES, ChainReport, Run
from pimdhma.analysis.surrogate_result import surrogate_facts
from pimdhma.common import units
from pimdhma.common.arrays import Floats
from pimdhma.deck.catalog import STORED, in_order, quantity
from pimdhma.sampling.layout import Status

Result = dict[str, Any]  # as JSON


def _finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None


def _shares(runs: Sequence[Run]) -> Floats:
    """By length. Weights from the error bars would favour runs that missed the rare large samples."""
    steps = np.array([run.steps for run in runs], float)
    return steps / max(steps.sum(), 1)


def _pooled(runs: Sequence[Run], estimator: str) -> dict[str, Any]:
    entry: dict[str, Any] = {name: {"mean": None, "error": None} for name in ("energy", "heat_capacity")}
    for name in in_order(name for run in runs for name in run.series.get(estimator, ())):
        having = [run for run in runs if name in run.series.get(estimator, ())]
        series = [run.series[estimator][name] for run in having]
        weights = np.array([each.count * run.every[estimator] for each, run in zip(series, having, strict=True)], float)
        weights /= weights.sum()
        error = float(np.linalg.norm(weights * [each.error for each in series]))
        entry[name] = {"mean": float(weights @ [each.mean for each in series]), "error": _finite(error)}
    return entry | {"samples": sum(run.series[estimator]["energy"].count for run in runs if run.series.get(estimator))}


def ranked(estimators: dict[str, Any]) -> Result:
    """The keys of a result that follow from its estimators. It gives each value its gain over `cvir`."""
    found: Result = {"estimators": estimators, "best": {}, "properties": {}, "details": {}}
    for name in in_order(name for entry in estimators.values() for name in entry):
        values = {estimator: entry[name] for estimator, entry in estimators.items() if name in entry}
        standard = values.get("cvir", {}).get("error")
        for value in values.values():
            value["gain"] = standard / value["error"] if standard and value["error"] else None
        errors = {estimator: value["error"] for estimator, value in values.items() if value["error"] is not None}
        if errors:
            found["best"][name] = best = min(errors, key=errors.__getitem__)
            value = {part: each for part, each in values[best].items() if part != "gain"}
            found["details" if quantity(name).detail else "properties"][name] = value
    return found


def _mean_table(runs: Sequence[Run], table: Callable[[ChainReport], Mapping[str, float]]) -> dict[str, float]:
    """One of the tables of their reports, over the runs that have each entry."""
    tables = {run: table(run.chain_report) if run.chain_report else {} for run in runs}
    found = {}
    for name in in_order(name for each in tables.values() for name in each):
        having = [run for run in runs if name in tables[run]]
        found[name] = float(_shares(having) @ [tables[run][name] for run in having])
    return found


def pooled_properties(runs: Sequence[Run]) -> Estimate | None:
    """The properties of a `phonon-hmc` point with their covariance, for each atom; None without a sample."""
    found = {run: run.chain_report.properties for run in _usable(runs) if run.chain_report}
    having = {run: each for run, each in found.items() if each}
    return weighted_mean(list(having.values()), _shares(list(having))) if having else None


def _correlation(properties: Estimate) -> Result:
    """Between the errors of those properties that have one, without the details."""
    errors = dict(zip(properties.names, properties.errors, strict=True))
    varying = properties.on(
        [name for name, error in errors.items() if error > 1e-11 * abs(properties[name]) and not quantity(name).detail]
    )
    return {"names": list(varying.names), "matrix": varying.scaled(1 / varying.errors).covariance.round(6).tolist()}


def _pooled_sites(runs: Sequence[Run]) -> list[dict[str, Any]]:
    found = {run: sites for run in runs if run.chain_report and (sites := run.chain_report.sites())}
    if not found:
        return []
    shares, each = _shares(list(found)), list(found.values())
    tensors = np.tensordot(shares, [sites.tensors for sites in each], 1)
    errors = np.sqrt(np.tensordot(shares**2, [sites.errors**2 for sites in each], 1))
    isotropic_errors = np.sqrt(shares**2 @ [sites.isotropic_errors**2 for sites in each])
    return [
        {
            "species": species,
            "position": each[0].positions[atom].tolist(),
            "tensor": {"mean": tensors[atom].tolist(), "error": errors[atom].tolist()},
            "isotropic": {"mean": float(np.trace(tensors[atom]) / 3), "error": float(isotropic_errors[atom])},
        }
        for atom, species in enumerate(each[0].species)
    ]


def _chain_facts(runs: Sequence[Run], first: Run, values: Result) -> Result:
    """What only `phonon-hmc` reports."""
    assert first.chain_report is not None
    correction, remainder = (
        _mean_table(runs, lambda report: report.bead_correction),
        _mean_table(runs, lambda report: report.bead_remainder),
    )
    rates = [run.chain_report.acceptance or 0.0 for run in runs if run.chain_report]
    found = {
        "chains": sum(run.deck["run.chains"] for run in runs),
        "angle": first.chain_report.angle,
        "equilibration": sum(run.chain_report.equilibration for run in runs if run.chain_report),
        "acceptance": float(_shares(runs) @ rates) if correction else None,
        "bead_correction": {
            name: {"correction": correction[name], "remainder": remainder[name]} for name in correction
        },
        "bead_error": {name: remainder.get(name) for name in ("energy", "heat_capacity")},
        "harmonic": _mean_table(runs, lambda report: report.harmonic),
        "sites": _pooled_sites(runs),
        "warnings": list(remainder_warnings(first, first.chain_report, values["properties"], remainder))
        if first.steps
        else [],
    }
    if properties := pooled_properties(runs):
        found["correlation"] = _correlation(properties)
    if size_correction := _mean_table(runs, lambda report: report.size_correction):
        found["size_correction"] = size_correction
    for key in TERM_TABLES:
        if changes := _mean_table(runs, lambda report, key=key: report.added_terms.get(key, {})):  # type: ignore[misc]
            found[key] = changes
    if first.chain_report.electronic_atoms:
        found["electronic_atoms"] = first.chain_report.electronic_atoms
    if checks := {run: run.chain_report.quadrature for run in runs if run.chain_report and run.chain_report.quadrature}:
        gaps, errors = np.array(list(checks.values())).T * _shares(list(checks))
        found["quadrature_check"] = {"mean": float(gaps.sum()), "error": _finite(float(np.linalg.norm(errors)))}
    return found


def harmonic_heat_capacity(run: Run, beta: float) -> float | None:
    """Of the static lattice's phonons, in the continuum, for each atom."""
    if not run.static_frequencies.size:
        return None
    ring = replace(run.ring, beta=beta)
    free = 1.5 * (run.atoms > 1)  # the centre of mass
    return float((ring.harmonic_continuum(run.static_frequencies)[1].sum() + free) / run.atoms)


def _usable(runs: Sequence[Run]) -> Sequence[Run]:
    """Those that did not fail, or all of them if every one did."""
    return [run for run in runs if not diagnostics.has_failed(run)] or runs


def reference_run(runs: Sequence[Run]) -> Run:
    """The one whose harmonic reference stands for them all."""
    return max(_usable(runs), key=lambda run: (run.reference == "phonon", run.steps > 0, run.ring.beads))


def point_result(runs: Sequence[Run], continuum: bool) -> Result:
    used, first = _usable(runs), reference_run(runs)
    deck, physical = first.deck, first.deck.physical
    estimators = {name: _pooled(used, name) for name in dict.fromkeys(name for run in used for name in run.series)}
    warnings = [
        warning.replace(": ", f": {run.path.name}: ", 1) if len(runs) > 1 else warning
        for run in runs
        for warning in diagnostics.run_warnings(run)
    ]
    warnings += diagnostics.replica_warnings(used)
    if first.chain_report:
        continuum, own = False, _chain_facts(used, first, ranked(estimators))
        warnings, bead_error = warnings + own.pop("warnings"), own.pop("bead_error")
    else:
        own, bead_error = {}, {name: error for name, (error, _) in diagnostics.harmonic_bead_error(first).items()}
        warnings += [] if continuum else diagnostics.bead_warnings(first, estimators)
    for entry in estimators.values() if continuum else ():
        for name in bead_error if entry["samples"] else ():
            entry[name]["mean"] -= bead_error[name]
    calls = [run.force_calls for run in runs if run.force_calls is not None]
    timestep = deck["run.timestep"] and float(
        f"{deck['run.timestep'] / (units.TIME.size('fs') if physical else 1):.13g}"
    )
    worst = max((run.header for run in runs), key=lambda header: (not header.finished, header.status))
    unit_of = {
        name: quantity(name).unit_in(physical)
        for name in in_order([*STORED, *(name for entry in estimators.values() for name in entry)])
    }
    return {
        "method": deck.method,
        "atoms": first.atoms,
        "beads": first.ring.beads,
        "temperature": float(f"{first.temperature:.13g}"),
        "classical": first.ring.hbar == 0,
        "lambda_star": deck["state.lambda_star"],
        "timestep": timestep,
        "parameters": {name: value for name, value in deck.point.items() if name != "run.seed"},
        "steps": sum(run.steps for run in used),
        "discarded_steps": sum(run.discarded for run in used),
        "samples": max(entry["samples"] for entry in estimators.values()),
        "blocks": first.blocks,
        "complete": all(run.header.finished for run in runs),
        "status": Status(worst.status).name.lower(),
        "replicas": len(used),
        "seeds": [run.deck["run.seed"] for run in used],
        "units": unit_of | {"temperature": "K" if physical else "reduced", "timestep": "fs" if physical else "reduced"},
        "force_calls": sum(calls) if calls else None,
        "acceptance": None,
        **ranked(estimators),
        **own,
        "bead_error": bead_error | {"reference": first.reference, "subtracted": continuum},
        "harmonic_heat_capacity": harmonic_heat_capacity(first, first.ring.beta),
        "warnings": warnings,
    } | surrogate_facts(used, _shares(used))
