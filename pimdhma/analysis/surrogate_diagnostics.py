"""Reasons to doubt a result that came through a surrogate, in the form of `diagnostics`."""

import math
from collections.abc import Iterator

from pimdhma.analysis.run import ChainReport, Run, SurrogateReport
from pimdhma.common import units
from pimdhma.common.messages import job_list
from pimdhma.deck.catalog import quantity
from pimdhma.surrogate.correction import SOUND_RINGS

MOST_RESIDUAL = 0.1
_MOST_SCATTER = 0.7  # of a ring's log weight, at which the rings are worth 60% of their number
_MOST_BATCH_GAP = 7.0
_MOST_OFFSET = 25.0  # Sound runs reach 6.
POOR_SURROGATE = (
    "if your forces are cheap, run afresh without [surrogate]; if not, leave out the hottest points, raise "
    "surrogate.calls, or take a smaller supercell if yours is larger than it needs to be"
)


def remainders(report: ChainReport, surrogate: SurrogateReport) -> dict[str, float]:
    """A generous estimate of what the correction leaves: its own second order, and its share of the bead correction."""
    return {
        name: abs(second_order) + surrogate.bead_share * abs(report.bead_correction[name])
        for name, second_order in surrogate.second_order.items()
    }


def missed_targets(run: Run) -> list[str]:
    return [name for name, target in run.deck.targets.items() if not run.most_precise(name).error <= target]


def _symbols(names: list[str]) -> str:
    return ", ".join(quantity(name).in_words for name in names[:4])


def surrogate_warnings(run: Run, report: ChainReport, surrogate: SurrogateReport) -> Iterator[str]:
    yield from surrogate.warnings
    if report.properties is None:
        return
    if not surrogate.rings:
        yield (
            "uncorrected: these values come from the surrogate (the fitted potential) alone. They are not yet "
            "corrected to the true forces, and their error bars leave out that difference. Mend: finish the run, "
            "by giving its `pimdhma run` command again."
        )
        return
    errors = {name: max(each.error, each.resolution) for name in surrogate.errors if (each := run.most_precise(name))}
    errors = {name: error for name, error in errors.items() if surrogate.errors[name] and not quantity(name).detail}
    if surrogate.rings < SOUND_RINGS:
        yield (
            f"few-calls: the surrogate correction is based on only {surrogate.rings} independent configurations, so "
            "its error bar is itself uncertain by a third or more. Mend: raise surrogate.calls, or finish the sweep's "
            "other points."
        )
    yield from _inconsistent_calls(surrogate)
    signs = []
    if surrogate.force_residual > MOST_RESIDUAL:
        signs.append(f"it misses the forces by {surrogate.force_residual:.0%}")
    if surrogate.ring_scatter > _MOST_SCATTER:
        signs.append(
            f"only {math.exp(-(surrogate.ring_scatter**2)):.0%} of its configurations are typical of the true forces"
        )
    # Each order is smaller than the last by about the scatter.
    if large := [
        name for name, error in errors.items() if abs(surrogate.second_order[name]) * surrogate.ring_scatter > error
    ]:
        signs.append(f"what the correction leaves out may exceed the error bar of {_symbols(large)}")
    if signs:
        yield (
            "poor-surrogate: the surrogate is too far from the true forces for its correction to be trusted: "
            f"{', and '.join(signs)}. Rare configurations then have a large effect, so the error bars may be too "
            f"small. Mend: {POOR_SURROGATE}."
        )
    beads = report.bead_correction
    if large := [name for name, error in errors.items() if surrogate.bead_share * abs(beads[name]) > error]:
        yield (
            "surrogate-beads: the bead correction is computed with the surrogate. With the true forces it might differ "
            f"by {surrogate.bead_share:.0%}, and that difference exceeds the error bar of {_symbols(large)}. Mend: run "
            f"afresh with state.beads = {2 * run.ring.beads}, which costs no more true force calls."
        )
    yield from _stress_offset(run, report, surrogate)
    if run.header.finished and (missed := missed_targets(run)):
        by_sampling = any(surrogate.sampling_errors[name] > surrogate.errors[name] for name in missed)
        key = "run.steps" if by_sampling else "surrogate.calls"
        yield (
            f"target-missed: the target error for {_symbols(missed)} has not been reached. Mend: raise {key}, and run "
            "it again."
        )


def _inconsistent_calls(surrogate: SurrogateReport) -> Iterator[str]:
    mend = (
        "and run with --overwrite. If run.seed is the same, that keeps the results that are already in the job folders"
    )
    if surrogate.odd_calls:
        yield (
            f"odd-calls: the energy, forces or stress of one of the true force calls {job_list(surrogate.odd_calls)} "
            f"is far out of line with the others, and spoils the result. Mend: check and redo those calls, {mend}."
        )
    if surrogate.offset_from_fit > _MOST_OFFSET:
        sign = (
            "the calls made for the correction are offset from those made for the fit by "
            f"{surrogate.offset_from_fit:.0f} times their scatter"
        )
    elif surrogate.batches_apart > _MOST_BATCH_GAP:
        sign = (
            "the energies of one batch of calls differ from those of the other batches by "
            f"{surrogate.batches_apart:.0f} standard errors"
        )
    else:
        return
    yield (
        f"forces-changed: {sign}, so the true energy or stress probably changed between two batches, and the values "
        f"can be far off. Mend: make every call with the same code and settings, {mend}."
    )


def _stress_offset(run: Run, report: ChainReport, surrogate: SurrogateReport) -> Iterator[str]:
    assert report.properties is not None
    offset, found = surrogate.stress_offset / units.GIGAPASCAL, report.properties
    if not offset or "pressure" not in found.names:
        return
    error = run.most_precise("pressure").error
    if "state.pressure" in run.deck and "volume" in found.names:
        error = found["bulk_modulus"] * run.most_precise("volume").error / found["volume"]
    if abs(offset) > error:
        yield (
            f"stress-offset: the pressure from the true stress differs by {offset:+.2g} GPa from the volume derivative "
            f"of the true energy, as with a Pulay stress, while the error bar is {error:.1g} GPa. This offset has been "
            "subtracted from the stress. Mend: with plane waves, raise the cutoff; with a potential, make its cutoff "
            "smooth."
        )
