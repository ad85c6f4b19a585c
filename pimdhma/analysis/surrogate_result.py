"""What a point's result gains if it came through a surrogate."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pimdhma.analysis.run import Run
from pimdhma.analysis.surrogate_diagnostics import missed_targets, remainders
from pimdhma.common import units
from pimdhma.common.arrays import Floats


def surrogate_facts(runs: Sequence[Run], shares: Floats) -> dict[str, Any]:
    """The keys to add or replace, for replicas that are pooled with these weights."""
    found = [
        (run, report, report.surrogate, share)
        for run, share in zip(runs, shares, strict=True)
        if (report := run.chain_report) and report.surrogate
    ]
    if not found:
        return {}
    surrogates = [surrogate for _, _, surrogate, _ in found]
    # Replicas of one sweep share a fit.
    shared = sum({each.fit: each.shared_calls for each in surrogates}.values())
    own, direct = sum(each.calls for each in surrogates), [run for run in runs if not run.deck.has_surrogate]
    corrected = [
        (each, remainders(report, each), share) for _, report, each, share in found if each.corrections and each.rings
    ]
    names = (
        [name for name in corrected[0][0].corrections if all(name in each.corrections for each, *_ in corrected)]
        if corrected
        else []
    )
    facts: dict[str, Any] = {
        "force_calls": shared + own + sum(run.force_calls or 0 for run in direct),
        "surrogate": {
            "force_residual": float(np.sqrt(np.mean([each.force_residual**2 for each in surrogates]))),
            "shared_calls": shared,
            "calls": own,
            "rings": sum(each.rings for each in surrogates),
            "weight_scatter": max(each.ring_scatter for each in surrogates),
            "bead_share": max(each.bead_share for each in surrogates),
            "stress_offset": surrogates[0].stress_offset / units.GIGAPASCAL,
        },
        "surrogate_correction": {
            name: {
                "correction": float(sum(share * each.corrections[name] for each, _, share in corrected)),
                "error": float(np.linalg.norm([share * each.errors[name] for each, _, share in corrected])),
                "remainder": float(sum(share * left[name] for _, left, share in corrected)),
            }
            for name in names
        },
    }
    if all(run.header.finished for run in runs):
        if len(corrected) < len(found):
            facts |= {"complete": False, "status": "running"}
        elif any(missed_targets(run) for run, *_ in found):
            facts["status"] = "complete"
        elif all(run.deck.targets for run in runs):
            facts["status"] = "reached_target"
    return facts
