"""Reasons to doubt a result. Each is a string of the form "code: what is wrong. Mend: what to do."."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pimdhma.analysis.blocks import DEFAULT_BLOCKS, cautious_error, improbable
from pimdhma.analysis.chain_diagnostics import chain_warnings
from pimdhma.analysis.run import Run
from pimdhma.analysis.surrogate_diagnostics import surrogate_warnings
from pimdhma.deck.catalog import QUANTITIES, STORED, quantity
from pimdhma.sampling.layout import Status

_FALSE_ALARM = 5e-4  # for each kind of warning, over all estimators and quantities
_FEWEST_BLOCKS = 8
# A bead error this small, relative to the harmonic value, is reported but is no alarm.
_TOLERATED_BEAD_ERROR = {"energy": 1e-3, "heat_capacity": 1e-2}


def has_failed(run: Run) -> bool:
    return run.header.status in (Status.BLEW_UP, Status.LEFT_SITE)


def _missed_targets(run: Run) -> Iterator[str]:
    missed = [
        name
        for name, target in run.deck.targets.items()
        if not any(found[name].error <= target for found in run.series.values() if found)
    ]
    if symbols := ", ".join(quantity(name).in_words for name in missed):
        yield (
            f"target-missed: the run used all its steps before it reached the target error for {symbols}. Mend: raise "
            "run.steps."
        )


def run_warnings(run: Run) -> Iterator[str]:
    if has_failed(run):
        what = "blew up" if run.header.status == Status.BLEW_UP else "stopped because an atom left its site"
        mend = "a lower temperature" if run.chain_report else "a shorter run.timestep or a lower temperature"
        yield f"failed: the run {what}, so do not use its samples. Mend: run afresh with {mend}."
    elif not run.header.finished:
        wanted = f" of {run.deck['run.steps']}" * ("run.steps" in run.deck)
        yield (
            f"incomplete: the run has not finished, and {run.steps + run.discarded}{wanted} production steps are saved "
            "so far. Mend: wait, or run the same command again."
        )
    elif run.header.status == Status.COMPLETE and not run.deck.has_surrogate:
        yield from _missed_targets(run)
    yield from run.warnings
    if run.chain_report and has_failed(run):
        return
    if run.chain_report:
        yield from chain_warnings(run, run.chain_report)
        if run.chain_report.surrogate:
            yield from surrogate_warnings(run, run.chain_report, run.chain_report.surrogate)
        if run.steps >= 200:
            yield from _drift(run)
        return
    fewest = min(found["energy"].count if found else 0 for found in run.series.values())
    if fewest < 2 * run.blocks or run.blocks < _FEWEST_BLOCKS:
        yield (
            f"few-samples: {fewest} samples in {run.blocks} blocks are too few for a reliable error bar. Mend: raise "
            f"run.steps, or choose --blocks between {_FEWEST_BLOCKS} and half the number of samples."
        )
    if fewest >= _FEWEST_BLOCKS:
        yield from _short_blocks(run)
        yield from _drift(run)
        yield from _disagreement(run)


def _short_blocks(run: Run) -> Iterator[str]:
    names = [name for name, found in run.series.items() if not all(s.has_long_blocks() for s in found.values())]
    if names:
        yield (
            f"short-blocks: blocks of {run.steps / run.blocks:.3g} steps are too short compared with the correlation "
            f"time (about {run.longest_correlation():.3g} steps), so the error bars of {', '.join(names)} are too "
            f"small. Mend: raise run.steps{', or analyze with --blocks auto' * (run.blocks >= DEFAULT_BLOCKS)}."
        )


def _drift(run: Run) -> Iterator[str]:
    names = [name for name, found in run.series.items() if found["energy"].drifts()]
    share = run.discarded / (run.steps + run.discarded)
    if names:
        yield (
            f"drift: the energy from {', '.join(names)} drifts during the run, so the run was not in equilibrium when "
            f"sampling began. Mend: raise run.equilibration, or analyze with --discard {0.2 + 0.8 * share:.2g}."
        )


def _disagreement(run: Run) -> Iterator[str]:
    """Estimators share a trajectory, so the error of a difference comes from the blocks of that difference."""
    pairs = []
    for what in STORED:
        have = {name: found[what] for name, found in run.series.items() if what in found}
        ranked = sorted(have, key=lambda name: have[name].error)
        pairs += [
            (what, ranked[0], name, have[name].block_means - have[ranked[0]].block_means, have[name].resolution)
            for name in ranked[1:]
            if have[name].blocks == have[ranked[0]].blocks >= _FEWEST_BLOCKS
        ]
    found = [
        f"{QUANTITIES[what].in_words} of {other} and {best} by {abs(gaps.mean()):.2g} ({abs(gaps.mean()) / error:.0f} "
        "standard errors)"
        for what, best, other, gaps, resolution in pairs
        if improbable(
            gaps.mean(),
            error := max(cautious_error(gaps), resolution, 1e-300),
            len(gaps) - 1,
            _FALSE_ALARM / len(pairs),
        )
    ]
    if found:
        yield (
            f"disagreement: estimators that should agree differ by more than their noise: {'; '.join(found[:3])}. The "
            "time step is probably too long. Mend: halve run.timestep, or sweep it and use --extrapolate timestep."
        )


def harmonic_bead_error(run: Run, beads: int | None = None) -> dict[str, tuple[float, float]]:
    """For E and C_V: the run's harmonic reference less its continuum, and that continuum, for each atom.

    The reference has the run's own bead count, unless `beads` gives another.
    """
    ring = replace(run.ring, beads=beads or run.ring.beads)
    finite = np.sum(ring.harmonic(run.reference_frequencies), axis=1) / run.atoms
    continuum = np.sum(run.ring.harmonic_continuum(run.reference_frequencies), axis=1) / run.atoms
    return {name: (float(a - b), float(b)) for name, a, b in zip(_TOLERATED_BEAD_ERROR, finite, continuum, strict=True)}


def bead_warnings(run: Run, estimators: dict[str, Any]) -> Iterator[str]:
    found, factor = [], 1.0
    for name, (error, value) in harmonic_bead_error(run).items():
        bars = [entry[name]["error"] for entry in estimators.values() if entry[name]["error"] is not None]
        allowed = max(
            min(bars, default=math.inf), _TOLERATED_BEAD_ERROR[name] * value, 1e-9 * (name == "heat_capacity")
        )
        if abs(error) > allowed:
            found.append(f"{QUANTITIES[name].in_words} by {error:+.2g} (error bar {min(bars):.2g})")
            factor = max(factor, abs(error) / allowed)
    if found:
        needed = math.ceil(1.2 * run.ring.beads * math.sqrt(factor))
        yield (
            f"few-beads: with {run.ring.beads} beads, the result misses the quantum limit of {' and '.join(found)}, "
            f"according to a harmonic estimate. Mend: raise state.beads to about {needed}, sweep it and use "
            '--extrapolate beads, or set run.method = "phonon-hmc".'
        )


def replica_warnings(runs: Sequence[Run]) -> Iterator[str]:
    groups: dict[str, list[tuple[float, float, int]]] = {}
    for run in runs:
        for name, found in run.series.items():
            for what, series in found.items():
                if series.blocks >= _FEWEST_BLOCKS and series.error > 0 and not series.is_exact:
                    entry = (series.mean, max(series.error, series.correlated_error), series.blocks)
                    groups.setdefault(f"{quantity(what).in_words} of {name}", []).append(entry)
    apart = []
    for label, entries in groups.items():
        means, errors, blocks = np.array(entries).T
        if len(entries) > 1:
            chi_squared = (((means - np.average(means, weights=errors**-2)) / errors) ** 2).sum()
            # The errors are estimates too, which makes this an F test.
            chance = special.fdtrc(len(entries) - 1, blocks.sum() / 2, chi_squared / (len(entries) - 1))
            if chance < _FALSE_ALARM / len(groups):
                apart.append(label)
    if apart:
        yield (
            "replicas-disagree: the replicas (runs that differ only in their seed) differ by more than their error "
            f"bars in {', '.join(apart[:4])}. Mend: analyze them one by one, and raise run.equilibration and run.steps."
        )
