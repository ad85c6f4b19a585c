"""The term that takes βF from a surrogate to the true forces."""

import math
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pimdhma.analysis.estimate import Estimate
from pimdhma.analysis.fitted_reference import FittedReference
from pimdhma.analysis.run import SurrogateReport
from pimdhma.storage import surrogate_records as records
from pimdhma.storage.journal import Record
from pimdhma.surrogate.correction import Rings, correction

_FEWEST_RINGS = 3  # Failed calls may leave fewer than were sent.
_LEAST_SCATTERS = (1e-6, 1e-5, 1e-3)  # in eV for each atom, of Δ and its first and second derivatives
_ODD_BEAD = 100.0  # scatters from the median; sound runs near melting reach 25


class SurrogateTerm(NamedTuple):
    estimate: Estimate
    second_order: Estimate  # the part of it beyond first order
    report: SurrogateReport  # without its tables of values


def _batches_apart(energies: list[np.ndarray]) -> float:
    """From Δ of the first bead of each ring, in each batch."""
    energies = [each for each in energies if len(each)]
    count = sum(map(len, energies))
    if len(energies) < 2 or count - len(energies) < 4:
        return 0.0
    scatter = math.sqrt(sum(each.var() * len(each) for each in energies) / (count - len(energies)))
    mean = np.concatenate(energies).mean()
    return max(abs(each.mean() - mean) / math.sqrt(1 / len(each) - 1 / count) for each in energies) / max(scatter, 1e-7)


def _consistency(batches: Iterable[Record], fitted: FittedReference) -> tuple[float, tuple[int, ...]]:
    """`SurrogateReport.offset_from_fit` and `.odd_calls`.

    The fit leaves Δ and its derivatives centred near 0, unless the true forces are no longer those that it saw.
    """
    beads = [
        (row, numbers)
        for each in batches
        for row, numbers in zip(each["differences"], np.split(each["numbers"], len(each["owners"])), strict=True)
        if np.isfinite(row).all()
    ]
    differences, pairs = np.array([row for row, _ in beads]), len(fitted.parameters.pairs)
    least = fitted.structure.atoms * np.repeat(_LEAST_SCATTERS, [1, differences.shape[1] - 1 - pairs, pairs])
    gaps = abs(differences - (centre := np.median(differences, axis=0)))
    scatter = np.maximum(np.quantile(gaps, 0.7, axis=0, method="higher"), least)  # which a few odd beads do not move
    odd = np.flatnonzero((gaps > _ODD_BEAD * scatter).any(axis=1))
    return float(max(abs(centre) / scatter)), tuple(int(number) for bead in odd for number in beads[bead][1])


def surrogate_term(stored: records.Records, fitted: FittedReference) -> SurrogateTerm:
    model, batches = stored[records.MODEL], records.batches(stored, records.CORRECTION).values()
    notes = [model["warnings"], *([stored[records.NOTES]["warnings"]] if records.NOTES in stored else [])]
    report = SurrogateReport(
        fit=records.fit_of(stored),
        shared_calls=records.calls_made(records.batches(stored, records.TRAINING).values()),
        calls=records.calls_made(batches),
        force_residual=float(model["force_residual"]),
        stress_offset=float(model["pulay_pressure"]),
        warnings=[warning for each in notes for warning in records.text_of(each)],
    )
    parts = [Rings(*(each[field] for field in Rings._fields)) for each in batches]
    # A ring counts only if all its calls were answered.
    parts = [part.select(np.bincount(part.owners, ~np.isfinite(part.differences).all(axis=1)) == 0) for part in parts]
    beads, parameters, beta = fitted.reference.beads, fitted.parameters, fitted.thermal.beta
    sent = np.concatenate([np.empty(0), *(np.bincount(part.owners) for part in parts)])
    if len(sent) < _FEWEST_RINGS or (beads > 1 and (sent > 1).sum() < 2):
        return SurrogateTerm(Estimate.exact({}), Estimate.exact({}), report)
    found = correction(Rings.joined(parts), parameters.pairs, beta, beads)
    term = Estimate.of_jackknife(parameters.derivatives, found.mean, found.left_out)
    # An error that is itself estimated from few rings is widened, so that it still covers 68%.
    term = replace(term, noise=term.noise * special.stdtrit(len(sent) - 1, special.ndtr(1.0)))
    if report.stress_offset and parameters.strains:
        error = beta * fitted.structure.volume * float(model["pulay_error"])
        term += Estimate(("strain0",), np.zeros(1), np.full((1, 1), error))
    squares = np.concatenate([each["force_squares"] * each["weights"][each["owners"], None] for each in batches])
    missed, whole, changes, anharmonic = squares[np.isfinite(squares).all(axis=1)].T
    share = (abs(changes.mean()) + changes.std(ddof=1) / math.sqrt(len(changes))) / max(anharmonic.mean(), 1e-300)
    offset_from_fit, odd_calls = _consistency(batches, fitted)
    report = replace(
        report,
        offset_from_fit=offset_from_fit,
        odd_calls=odd_calls,
        rings=len(sent),
        force_residual=math.sqrt(missed.sum() / whole.sum()),
        bead_scatter=found.bead_scatter,
        ring_scatter=found.ring_scatter,
        bead_share=float(share) * parameters.quantum,
        batches_apart=_batches_apart(
            [part.differences[np.unique(part.owners, return_index=True)[1], 0] for part in parts]
        ),
    )
    return SurrogateTerm(
        term, Estimate.exact(dict(zip(parameters.derivatives, found.second_order, strict=True))), report
    )
