"""Reasons to doubt a `phonon-hmc` result, in the form of `diagnostics`."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from pimdhma.analysis.chains import ChainSeries
from pimdhma.analysis.run import ChainReport, Run
from pimdhma.deck.catalog import quantity
from pimdhma.sampling.parameters import STEEPEST_LINK

_LOW_ACCEPTANCE = 0.4
_MOST_LOST = 1e-3
_MOST_LEFTOVER_STRAIN = 6e-3
_MOST_SIZE_SHARE = 0.05
_MOST_ROUGHNESS = 0.01
_QUADRATURE_GAIN = 5  # The seven nodes' error is at most this much smaller than that of the three.


def chain_warnings(run: Run, found: ChainReport) -> Iterator[str]:
    if found.acceptance is None:
        yield "few-samples: there is no sample yet. Mend: wait, or run the same command again."
        return
    best = {name: run.most_precise(name) for name in next(iter(run.series.values()))}
    rounds, fewest = run.steps // run.deck["run.chains"], run.independent_samples()
    if run.has_few_samples():
        yield (
            f"few-samples: {run.steps} moves, {rounds} in each chain, are worth about {fewest:.0f} independent "
            "samples, and are too few for a sound error bar. Mend: raise run.steps, or set a target."
        )
    smaller_angle = f"Mend: run afresh with a run.angle below {found.angle:.3g}."
    if found.acceptance < _LOW_ACCEPTANCE:
        yield f"low-acceptance: only {found.acceptance:.0%} of the moves were accepted. {smaller_angle}"
    # A chain with a sound acceptance would all but never be refused so often in a row.
    by_chance = math.log(1e-5 / run.steps) / math.log(min(max(1 - found.acceptance, 0.3), 0.7))
    if found.longest_rejection > min(max(2 * by_chance, rounds / 50), max(by_chance, rounds / 2)):
        yield (
            f"stuck-chain: a chain stayed in place for {found.longest_rejection} of its {rounds} moves, so the error "
            f"bars may be too small. {smaller_angle}"
        )
    elif rounds >= 50 and found.least_acceptance < found.acceptance - 0.1 - 2.5 / math.sqrt(rounds):
        yield (
            f"stuck-chain: one chain had {found.least_acceptance:.0%} of its moves accepted, and all together "
            f"{found.acceptance:.0%}, so it may have strayed into a defect. {smaller_angle}"
        )
    monitors = {f"the size of the {name}s": each for name, each in found.monitors.items()}
    if slow := [name for name, each in monitors.items() if each.is_slow]:
        yield (
            f"slow-chains: {slow[0]} has only about {monitors[slow[0]].independent:.0f} independent values, so a slow "
            "motion or a defect may hide under the noise of the estimators. Mend: raise run.steps; if it stays, the "
            "crystal is not stable in this supercell."
        )
    tested = {
        quantity(name).symbol: best[name] for name in ("energy", "kinetic_energy", "pressure", "volume") if name in best
    }
    if apart := [
        name for name, each in (tested | monitors).items() if isinstance(each, ChainSeries) and each.chains_disagree()
    ]:
        yield (
            f"chains-disagree: the chains differ beyond their noise in {', '.join(apart)}, so they may be in different "
            "states. Mend: raise run.equilibration and run.steps; if it stays, the crystal has several minima here."
        )
    if found.lost > _MOST_LOST:
        yield (
            f"lost-moves: {found.lost:.1%} of the moves reached no finite energy. If a pair left model.table there, "
            "its end acts as a wall. Mend: extend the table, or else lower run.angle."
        )
    if found.leftover_strain > _MOST_LEFTOVER_STRAIN:
        yield (
            f"off-pressure: the run's cell is a strain of {found.leftover_strain:.2g} from the one at state.pressure, "
            "too far for a first-order step. Mend: run afresh with a longer run.equilibration."
        )
    if found.quadrature and (abs(found.quadrature[0]) - 3 * found.quadrature[1]) / _QUADRATURE_GAIN > max(
        best["free_energy"].error, best["free_energy"].resolution
    ):
        yield (
            f"quadrature: three nodes and seven differ in F by {found.quadrature[0]:.2g}, so the integral's own error "
            "may exceed the error bar. Mend: take a fifth of that difference for the error of F and G."
        )
    if found.unstable_share > 1e-3:
        yield (
            f"bulk-unstable: {found.unstable_share:.1%} of the phonons between the supercell's wave vectors have no "
            "real frequency, so the size correction is unsound. Mend: raise model.cells."
        )
    if "bulk_modulus" in found.size_correction:
        change = found.size_correction["bulk_modulus"]
        if (share := abs(change / (best["bulk_modulus"].mean - change))) > _MOST_SIZE_SHARE:
            yield (
                f"bulk-large: the size correction changes B by {share:.0%}, far more than long phonons should, so it "
                "is unsound. Mend: raise model.cells, or do without --bulk."
            )
    if found.lacks_fit_noise:
        yield (
            "bulk-noise: the error bars leave out the noise of the fitted force constants, which can be a third of the "
            "size correction, since this output is too short or too old to hold what measures it. Mend: raise "
            "run.steps and run it again; the added moves will measure it."
        )
    if found.sites_keep_discarded:
        yield (
            "sites-not-discarded: the displacement tensors of this older output include the discarded steps, and the "
            "other values do not. Mend: run afresh, if you need the tensors."
        )
    if found.harmonic_roughness > _MOST_ROUGHNESS and "bulk_modulus" in found.harmonic:
        yield (
            f"rough-harmonic: the quasi-harmonic B and alpha change by about {found.harmonic_roughness:.0%} with the "
            "step of their differences. The sampled values do not rest on them. Mend: raise model.difference_step to "
            "0.02 Å, or for a Coulomb sum in LAMMPS add `pair_modify table 0`."
        )


def remainder_warnings(
    run: Run, found: ChainReport, values: Mapping[str, Any], remainder: Mapping[str, float]
) -> Iterator[str]:
    """`values` are the pooled ones, by quantity."""
    ratios = {
        name: remainder[name] / error
        for name, value in values.items()
        if name in remainder and (error := max(value["error"] or 0, run.most_precise(name).resolution))
    }
    beads, over = run.ring.beads, [name for name, ratio in ratios.items() if ratio > 1]
    if over:
        listed = [
            f"{quantity(name).symbol} by {remainder[name]:.2g} (error bar {values[name]['error']:.2g})"
            for name in over[:4]
        ]
        yield (
            f"few-beads: with {beads} beads, the correction may still miss {' and '.join(listed)}. Mend: run afresh "
            f"with state.beads = {math.ceil(beads * (2.5 * max(ratios.values())) ** 0.25)}."
        )
    elif found.steepest_link > 1.5 * STEEPEST_LINK and not run.most_precise("energy").is_exact:
        yield (
            f"few-beads: with {beads} beads, the stiffest phonon turns by {found.steepest_link:.2g} between two, where "
            "the correction cannot be relied on. Mend: run afresh with state.beads = "
            f"{math.ceil(beads * found.steepest_link)}."
        )
