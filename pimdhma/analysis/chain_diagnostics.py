"""Reasons to doubt a `phonon-hmc` result, in the form of `diagnostics`."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from pimdhma.analysis.chains import ChainSeries
from pimdhma.analysis.elastic import least_stiffness
from pimdhma.analysis.run import ChainReport, Run
from pimdhma.deck.catalog import MODULI, quantity
from pimdhma.deck.mends import smooth_energy, smooth_force_constants
from pimdhma.harmonic.strain import volume_and_shape
from pimdhma.sampling.parameters import STEEPEST_LINK

_LOW_ACCEPTANCE = 0.4
_MOST_LOST = 1e-3
_MOST_LEFTOVER_STRAIN = 6e-3
_MOST_SIZE_SHARES = dict.fromkeys(MODULI, 0.05) | {
    "heat_capacity_p": 0.1,
    "thermal_expansion": 0.2,
    "axial_expansion": 0.2,
}
_MOST_SIZE_SHARES |= dict.fromkeys(("bulk_modulus_adiabatic", "shear_modulus", "youngs_modulus"), 0.2)
_MOST_PAIR_STRETCH = 0.1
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
    if any(warning.startswith("energy-jumps") for warning in run.warnings):  # No angle mends those.
        smaller_angle = f"Mend: {smooth_energy(run.deck)}."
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
    values = {name: each.mean for name, each in best.items()}
    if large := _large_size_corrections(run, found.size_correction, values):
        yield (
            f"bulk-large: the size correction changes {' and '.join(large[:4])}, far more than the long phonons of a "
            "sound supercell should, so it cannot be trusted, and nor can the values without it. Mend: raise "
            "model.cells."
        )
    yield from _cell_warnings(run, found, values)
    yield from found.term_warnings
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
    if found.harmonic_roughness > _MOST_ROUGHNESS and found.harmonic.keys() & MODULI:
        yield (
            f"rough-harmonic: the quasi-harmonic B and alpha change by about {found.harmonic_roughness:.0%} with the "
            "step of their differences. The sampled values do not rest on them. "
            f"Mend: {smooth_force_constants(run.deck)}."
        )


def _large_size_corrections(run: Run, changes: Mapping[str, float], values: Mapping[str, float]) -> list[str]:
    """Each is judged on the scale of the vibrations, since the values of a cold crystal are tiny and change manyfold.

    The limits are two to three times the corrections of 32 atoms.
    """

    def size(name: str) -> float:
        """In internal units; NaN if the run does not have it."""
        return abs(values.get(name, math.nan)) * (quantity(name).size if run.deck.physical else 1)

    kinetic, volume, stiffness = size("kinetic_energy"), size("volume"), size("bulk_modulus") * size("volume")
    # α B V is γ C_V. A sheet or a wire has only the relative limit.
    least_expansion = 0.15 / stiffness if stiffness > 0 else 0.0
    limits = dict.fromkeys(("energy", "kinetic_energy", "species_kinetic_energy"), 0.1 * kinetic)
    limits |= dict.fromkeys(("free_energy", "gibbs_energy"), 0.4 * kinetic)
    limits |= {"heat_capacity": 0.12, "heat_capacity_p": 0.12, "entropy": 0.6, "pressure": 0.4 * kinetic / volume}
    # B follows the volume, with a logarithmic slope of up to 10.
    swelling = abs(changes.get("volume", 0.0)) / volume
    limits |= {
        "volume": 0.4 * kinetic * volume / stiffness,
        "bulk_modulus": (0.05 + 10 * swelling) * stiffness / volume,
    }
    limits |= {"thermal_expansion": least_expansion, "axial_expansion": least_expansion / 3}
    large = []
    for name, change in changes.items():
        kind, found = name.partition(".")[0], quantity(name)
        if kind not in limits and kind not in _MOST_SIZE_SHARES:
            continue
        limit = limits.get(kind, 0.0) / (found.size if run.deck.physical else 1)
        if abs(change) > max(limit, _MOST_SIZE_SHARES.get(kind, 0.0) * abs(values[name] - change)):
            large.append(f"{found.symbol} by {change:+.2g} to {values[name]:.4g}")
    return large


def _cell_warnings(run: Run, found: ChainReport, values: Mapping[str, float]) -> Iterator[str]:
    modulus = next((name for name in MODULI if name in values), None)
    if modulus and (values[modulus] <= 0 or found.is_unstable):
        what = f"{quantity(modulus).symbol} is {values[modulus]:.3g}"
        what = what if values[modulus] <= 0 else "the stiffness against a change of shape is negative"
        yield (
            f"negative-modulus: {what}, so the crystal would not keep this cell if it were free, and its expansion and "
            "C_P mean nothing. Mend: choose a smaller cell or a lower temperature, or another structure."
        )
    elif modulus and found.harmonic.get(modulus, 1.0) <= 0:
        yield (
            f"negative-modulus: the quasi-harmonic {quantity(modulus).symbol} is {found.harmonic[modulus]:.3g}, so "
            "that column's expansion and C_P mean nothing. Mend: use the sampled values alone."
        )
    if (softest := least_stiffness(values)) <= 0:
        yield (
            f"unstable-crystal: the elastic tensor has an eigenvalue of {softest:.3g}, so the crystal is unstable at "
            "this state, and only its small periodic cell holds it. The averages and sound speeds mean nothing. Mend: "
            "choose another state or structure."
        )
    elif (softest := least_stiffness(found.harmonic)) <= 0 and found.harmonic.get("bulk_modulus", 0) > 0:
        yield (
            f"negative-modulus: the quasi-harmonic elastic tensor has an eigenvalue of {softest:.3g}, so that column's "
            "averages and sound speeds mean nothing. Mend: use the sampled values alone."
        )
    volume, shape = volume_and_shape(found.deformation)
    is_cut = not run.deck["model.tail_correction"] and abs(volume) > 3 * _MOST_PAIR_STRETCH
    if not run.deck.external and (is_cut or shape > 2 * _MOST_PAIR_STRETCH):
        yield (
            f"kept-pairs: the crystal keeps the pairs that lie within model.cutoff in the deck's cell, and its own "
            f"cell is far from that one, with {math.exp(volume):.2g} times the volume. The values depend on that "
            "start. Mend: run afresh from the lattice constants that this run found."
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
