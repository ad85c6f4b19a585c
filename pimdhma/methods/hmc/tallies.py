"""What production sums besides its samples: site moments, force constants, and slopes toward nearby cells."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.methods.hmc.neighbours import FEW_STRAINS, force_constant_sums, summed_product
from pimdhma.methods.hmc.plan import HmcPlan
from pimdhma.methods.hmc.sampler import Sampler
from pimdhma.sampling import blocks, sites, strain_slopes
from pimdhma.sampling.state import Chains, Reference, Tallies, Tuning

# Rounds between two measurements. Together they add about a tenth to the work of a run at a pressure.
_FOR_STRAIN_SLOPES = 12
_FOR_BOND_HESSIANS = 12
_FOR_REGRESSION = 4  # Costly forces give Φ itself in every round, since that takes no call.
_WITHOUT_EXPANSION = 16  # Then only the size correction of the pressure needs a slope of Φ.


class RoundSums(NamedTuple):
    """What one group adds to a block of `Tallies` in one round; None for what it did not measure."""

    force_constants: Floats | None = None
    spread: Floats | None = None
    strain_slopes: Floats | None = None


def measure(
    plan: HmcPlan, sampler: Sampler, tuning: Tuning, chains: Chains, number: int, columns: Floats, moments: Floats
) -> RoundSums:
    """`number` counts production's rounds. `columns` are the best estimator's latest, and `moments` the sites'."""
    action, parameters, found = sampler.action, plan.parameters, RoundSums()
    has_hessian = plan.system.capabilities.has_hessian
    for_values = _FOR_BOND_HESSIANS if has_hessian else 1 if plan.costly else _FOR_REGRESSION
    for_slopes = for_values if has_hessian else _FOR_REGRESSION if parameters.expansion else _WITHOUT_EXPANSION
    if number % for_values == 0:
        values = force_constant_sums(action, chains)
        sums = np.zeros((1 + parameters.relaxed, 1 + len(values)))
        sums[0] = np.append(len(chains), values)
        for index in range(parameters.relaxed) if number % for_slopes == 0 else ():
            neighbour = sampler.neighbour(tuning, index, (-1) ** (number // for_slopes))
            sums[1 + index] = np.append(len(chains), neighbour.force_constant_slope(chains, values))
        found = RoundSums(
            sums, None if has_hessian else summed_product(action, chains.positions - action.centre, chains)
        )
    for_averages = _FOR_STRAIN_SLOPES * (1 if parameters.relaxed <= FEW_STRAINS else 2)
    if plan.settings.pressure is not None and number % for_averages == 0:
        sign = (-1) ** (number // for_averages)
        neighbours = [sampler.neighbour(tuning, index, sign) for index in range(parameters.relaxed)]
        slopes = [each.average_slopes(chains, plan.best_estimator, columns, moments) for each in neighbours]
        found = found._replace(strain_slopes=np.array(slopes))
    return found


def ready(plan: HmcPlan, reference: Reference, tallies: Tallies) -> Tallies:
    """A copy to add to, with every sum that this crystal keeps."""
    structure, parameters = plan.system.structure, plan.parameters

    def copied(sums: Floats | None, empty: Floats) -> Floats:
        return empty if sums is None else sums.copy()

    entries = reference.bond_hessians[0].size or reference.hessian.size
    return replace(
        tallies,
        sites=copied(tallies.sites, sites.empty_sums(structure)),
        force_constants=copied(tallies.force_constants, blocks.empty(1 + parameters.relaxed, 1 + entries)),
        spread=None if reference.bond_hessians.size else copied(tallies.spread, np.zeros(reference.hessian.shape)),
        strain_slopes=None
        if plan.settings.pressure is None
        else copied(tallies.strain_slopes, strain_slopes.empty_sums(parameters, len(structure.basis))),
    )


def add_round(tallies: Tallies, number: int, moments: Floats, force_squares: Floats, groups: list[RoundSums]) -> None:
    """To a copy from `ready`. The groups are added in their order, so that the cores have no say in the rounding."""
    assert tallies.sites is not None and tallies.force_constants is not None
    sites.add_round(blocks.of_round(tallies.sites, number), moments, force_squares)
    slopes = None if tallies.strain_slopes is None else blocks.of_round(tallies.strain_slopes, number)
    totals = RoundSums(blocks.of_round(tallies.force_constants, number), tallies.spread, slopes)
    for group in groups:
        for total, sums in zip(totals, group, strict=True):
            if total is not None and sums is not None:
                total += sums
