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
_MOST_HARMONIC_RESIDUAL = 0.045  # of a surrogate's forces. The quasi-harmonic B needs its fourth derivatives.
_QUADRATURE_GAIN = 5  # The seven nodes' error is at most this much smaller than that of the three.


def chain_warnings(run: Run, found: ChainReport) -> Iterator[str]:
    if found.acceptance is None:
        yield "few-samples: the run has not saved a sample yet. Mend: wait, or run the same command again."
        return
    best = {name: run.most_precise(name) for name in next(iter(run.series.values()))}
    rounds, fewest = run.steps // run.deck["run.chains"], run.independent_samples()
    if run.has_few_samples():
        yield (
            f"few-samples: the {run.steps} Monte Carlo moves ({rounds} in each chain) amount to only about "
            f"{fewest:.0f} independent samples, which is too few for a reliable error bar. Mend: raise run.steps, or "
            "set a target error."
        )
    smaller_angle = f"Mend: run afresh with run.angle, the step size of a move, below {found.angle:.3g}."
    if any(warning.startswith("energy-jumps") for warning in run.warnings):  # No angle mends those.
        smaller_angle = f"Mend: {smooth_energy(run.deck)}."
    if found.acceptance < _LOW_ACCEPTANCE:
        yield f"low-acceptance: only {found.acceptance:.0%} of the Monte Carlo moves were accepted. {smaller_angle}"
    # A chain with a sound acceptance would all but never be refused so often in a row.
    by_chance = math.log(1e-5 / run.steps) / math.log(min(max(1 - found.acceptance, 0.3), 0.7))
    if found.longest_rejection > min(max(2 * by_chance, rounds / 50), max(by_chance, rounds / 2)):
        yield (
            f"stuck-chain: one Monte Carlo chain had {found.longest_rejection} of its {rounds} moves rejected in a "
            f"row, so the error bars may be too small. {smaller_angle}"
        )
    elif rounds >= 50 and found.least_acceptance < found.acceptance - 0.1 - 2.5 / math.sqrt(rounds):
        yield (
            f"stuck-chain: one Monte Carlo chain had {found.least_acceptance:.0%} of its moves accepted, against "
            f"{found.acceptance:.0%} for all chains together, so a defect may have formed in it. {smaller_angle}"
        )
    monitors = {f"the size of the {name}s": each for name, each in found.monitors.items()}
    if slow := [name for name, each in monitors.items() if each.is_slow]:
        yield (
            f"slow-chains: {slow[0]} changes so slowly that the run has only about {monitors[slow[0]].independent:.0f} "
            "independent values of it. A slow motion or a defect may be hidden in the noise of the results. Mend: "
            "raise run.steps. If the warning remains, the crystal is not stable in this supercell."
        )
    tested = {
        quantity(name).in_words: best[name]
        for name in ("energy", "kinetic_energy", "pressure", "volume")
        if name in best
    }
    if apart := [
        name for name, each in (tested | monitors).items() if isinstance(each, ChainSeries) and each.chains_disagree()
    ]:
        yield (
            "chains-disagree: the independent Monte Carlo chains differ by more than their noise in "
            f"{', '.join(apart)}, so they may be in different states. Mend: raise run.equilibration and run.steps. If "
            "the warning remains, the crystal has several energy minima at this state."
        )
    if found.lost > _MOST_LOST:
        yield (
            f"lost-moves: {found.lost:.1%} of the Monte Carlo moves were rejected because their energy was not finite. "
            "If a pair distance went outside the range of model.table, the end of the table acts as a hard wall. Mend: "
            "extend the table, or else lower run.angle."
        )
    if found.leftover_strain > _MOST_LEFTOVER_STRAIN:
        yield (
            f"off-pressure: the sampled cell differs by a strain of {found.leftover_strain:.2g} from the cell at "
            "state.pressure, which is too far for a linear extrapolation to that pressure. Mend: run afresh with a "
            "longer run.equilibration."
        )
    if found.quadrature and (abs(found.quadrature[0]) - 3 * found.quadrature[1]) / _QUADRATURE_GAIN > max(
        best["free_energy"].error, best["free_energy"].resolution
    ):
        yield (
            f"quadrature: the thermodynamic integration gives values of F that differ by {found.quadrature[0]:.2g} "
            "between three points and seven, so the error of the integration may exceed the error bar. Mend: use a "
            "fifth of that difference as the error of F and G."
        )
    if found.unstable_share > 1e-3:
        yield (
            f"bulk-unstable: {found.unstable_share:.1%} of the phonons between the supercell's wave vectors have "
            "imaginary frequencies, so the size correction is not reliable. Mend: raise model.cells."
        )
    values = {name: each.mean for name, each in best.items()}
    if large := _large_size_corrections(run, found.size_correction, values):
        yield (
            f"bulk-large: the size correction changes {' and '.join(large[:4])}, in the units of results for one "
            "atom. That is far more than expected for a supercell of adequate size, so the values cannot be trusted "
            "either with the correction or without it. Mend: raise model.cells."
        )
    yield from _cell_warnings(run, found, values)
    yield from found.term_warnings
    if found.lacks_fit_noise:
        yield (
            "bulk-noise: the error bars leave out the noise of the fitted force constants, which can be a third of the "
            "size correction. This output is too short, or from too old a version, for that noise to be measured. "
            "Mend: raise run.steps and run it again, so that the added moves measure it."
        )
    if found.sites_keep_discarded:
        yield (
            "sites-not-discarded: this output is from an older version, so its displacement tensors include the "
            "discarded steps, although the other values do not. Mend: run afresh, if you need the tensors."
        )
    if found.harmonic.keys() & MODULI:
        yield from _rough_harmonic(run, found)


def _rough_harmonic(run: Run, found: ChainReport) -> Iterator[str]:
    if found.surrogate and found.surrogate.force_residual > _MOST_HARMONIC_RESIDUAL:
        fault = (
            f"come from the surrogate alone, which misses the forces by {found.surrogate.force_residual:.0%}, so they "
            "can be off by tens of percent"
        )
    elif found.harmonic_roughness > _MOST_ROUGHNESS:
        fault = f"change by about {found.harmonic_roughness:.0%} with the size of their finite-difference step"
    else:
        return
    mend = "take the quasi-harmonic values from phonopy" if found.surrogate else smooth_force_constants(run.deck)
    yield (
        f"rough-harmonic: the quasi-harmonic B and volumetric alpha {fault}. This affects only the quasi-harmonic "
        f"column, and not the sampled values. Mend: {mend}."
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
        before, error = values[name] - change, run.most_precise(name).error
        if abs(change) > max(limit, _MOST_SIZE_SHARES.get(kind, 0.0) * abs(before), error):
            large.append(f"{found.in_words} from {before:.4g} to {values[name]:.4g}")
    return large


def _cell_warnings(run: Run, found: ChainReport, values: Mapping[str, float]) -> Iterator[str]:
    modulus = next((name for name in MODULI if name in values), None)
    if modulus and (values[modulus] <= 0 or found.is_unstable):
        what = f"{quantity(modulus).in_words} is {values[modulus]:.3g}"
        what = what if values[modulus] <= 0 else "the stiffness against a change of shape is negative"
        yield (
            f"negative-modulus: {what}, so the crystal would not keep this cell if it were free to deform, and its "
            "thermal expansion and C_P have no meaning. Mend: choose a smaller cell or a lower temperature, or another "
            "structure."
        )
    elif modulus and found.harmonic.get(modulus, 1.0) <= 0:
        yield (
            f"negative-modulus: the quasi-harmonic {quantity(modulus).in_words} is {found.harmonic[modulus]:.3g}, so "
            "the thermal expansion and C_P in that column have no meaning. Mend: use only the sampled values."
        )
    if (softest := least_stiffness(values)) <= 0:
        yield (
            f"unstable-crystal: the elastic tensor has an eigenvalue of {softest:.3g}, so the crystal is unstable at "
            "this state, and only its small periodic cell holds it together. The polycrystalline moduli and sound "
            "speeds have no meaning. Mend: choose another state or structure."
        )
    elif (softest := least_stiffness(found.harmonic)) <= 0 and found.harmonic.get("bulk_modulus", 0) > 0:
        yield (
            f"negative-modulus: the quasi-harmonic elastic tensor has an eigenvalue of {softest:.3g}, so the "
            "polycrystalline moduli and sound speeds in that column have no meaning. Mend: use only the sampled values."
        )
    volume, shape = volume_and_shape(found.deformation)
    is_cut = not run.deck["model.tail_correction"] and abs(volume) > 3 * _MOST_PAIR_STRETCH
    if not run.deck.external and (is_cut or shape > 2 * _MOST_PAIR_STRETCH):
        yield (
            "kept-pairs: the list of interacting pairs is fixed by model.cutoff in the deck's cell, but the crystal "
            f"has moved far from that cell, to {math.exp(volume):.2g} times its volume. The values therefore depend on "
            "the starting cell. Mend: run afresh from the lattice constants that this run found."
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
            f"{quantity(name).in_words} by {remainder[name]:.2g} (error bar {values[name]['error']:.2g})"
            for name in over[:4]
        ]
        yield (
            f"few-beads: {beads} beads are too few for this precision. Even after the bead correction, the result may "
            f"miss the quantum limit of {' and '.join(listed)}. Mend: run afresh with state.beads = "
            f"{math.ceil(beads * (2.5 * max(ratios.values())) ** 0.25)}."
        )
    elif found.steepest_link > 1.5 * STEEPEST_LINK and not run.most_precise("energy").is_exact:
        yield (
            f"few-beads: {beads} beads are too few for the highest phonon frequency. For that phonon, hbar omega / "
            f"(k_B T) is {found.steepest_link:.2g} per bead, and the bead correction is reliable only up to about 1. "
            f"Mend: run afresh with state.beads = {math.ceil(beads * found.steepest_link)}."
        )
