"""How a deck's true force calls are divided between the fit and the corrections of its points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pimdhma.analysis.run import SurrogateReport
from pimdhma.builders.system import build_system
from pimdhma.common.arrays import Floats, Ints
from pimdhma.common.errors import InputError
from pimdhma.common.messages import plural
from pimdhma.deck.deck import Deck
from pimdhma.driver.precision import SAMPLING_SHARE
from pimdhma.methods.choice import resolve
from pimdhma.methods.hmc.plan import HmcPlan
from pimdhma.methods.training import training_calls
from pimdhma.methods.training_survey import State
from pimdhma.surrogate.correction import FEWEST_RINGS, SOUND_RINGS, displaced_parameters

_SCALES = ("model.density", "model.lattice_constant")
_PILOT_SHARE = 0.35  # of what training leaves, to learn where the rest is needed
_TARGET_MARGIN = 1.3  # A batch may be a day in a queue, so it asks for more than should be needed.
_RINGS_TO_STOP = 12  # Stopping when a few rings look alike would favour error bars that are too small.
_JUDGED = ("energy", "heat_capacity", "pressure", "bulk_modulus", "thermal_expansion", "heat_capacity_p", "free_energy")


def state_of(plan: HmcPlan) -> State:
    return State(plan.system.structure, plan.thermal, plan.settings.pressure, plan.deck.wants_expansion)


def calls_for_a_bead(plan: HmcPlan) -> int:
    return 1 + len(displaced_parameters(plan.parameters.pairs))


def least_for_correction(plan: HmcPlan) -> int:
    return FEWEST_RINGS * (1 if plan.thermal.classical else 2) * calls_for_a_bead(plan)


def least_calls(plans: Sequence[HmcPlan]) -> tuple[int, int]:
    """For the fit, and for the corrections of all these points."""
    states = [state_of(plan) for plan in plans]
    return training_calls(states[0].structure, states, 0)[0], sum(map(least_for_correction, plans))


def training_budget(plans: Sequence[HmcPlan]) -> int:
    """The most calls that training may make for these points. Raises InputError if the budget is too small."""
    budget, states = plans[0].deck["surrogate.calls"], [state_of(plan) for plan in plans]
    for_fit, for_corrections = least_calls(plans)
    if budget < for_fit + for_corrections:
        raise InputError(
            f"surrogate.calls = {budget} is too few: it must be at least {for_fit + for_corrections}, of which "
            f"{for_fit} are for the fit and {for_corrections} for the correction of {plural(len(plans), 'point')}"
        )
    return min(training_calls(states[0].structure, states, budget)[1], budget - for_corrections)


def shared_plans(decks: Sequence[Deck]) -> list[HmcPlan]:
    """Of a deck's points, before any call. Raises InputError if they cannot share a fit, or the budget is too small."""
    for name in decks[0].point:
        if name.startswith(("model.", "surrogate.")) and not name.startswith(("model.mass", *_SCALES)):
            raise InputError(
                f"sweep: {name} cannot be swept with [surrogate], since one fit and one budget serve all the points; "
                "give each of its values a deck of its own"
            )
    plans = [plan for deck in decks if isinstance(plan := resolve(deck, build_system(deck)), HmcPlan)]
    training_budget(plans)
    return plans


def pilot_calls(plans: Sequence[HmcPlan], left: int) -> list[int]:
    """The first batch of each point, out of what training has `left`. A lone point without a target needs no other."""
    least = np.array([least_for_correction(plan) for plan in plans])
    share = 1.0 if len(plans) == 1 and not plans[0].has_target else _PILOT_SHARE
    if plans[0].has_target:
        return np.minimum(2 * least, least * max(1, share * left / least.sum())).astype(int).tolist()
    return (least * max(1, share * left / least.sum()) + 1e-9).astype(int).tolist()


class Standing(NamedTuple):
    """A point after the batches so far."""

    report: SurrogateReport
    targets: dict[str, float]
    ring_calls: Ints  # what each of the next rings would cost, in a pattern that repeats


def _rings_for_targets(point: Standing) -> float:
    report, needed = point.report, float(_RINGS_TO_STOP)
    for name, target in point.targets.items():
        # If run.steps has kept the sampling's error above its share, the correction still aims at its own.
        allowed = target**2 - min(report.sampling_errors[name], SAMPLING_SHARE * target) ** 2
        if (excess := report.errors[name] ** 2 / allowed) > 1:
            needed = max(needed, _TARGET_MARGIN * excess * report.rings)
    return needed


def _merits(points: Sequence[Standing]) -> Floats:
    """Rings in these proportions give the least sum of errors. Each quantity's unit is its mean error."""
    errors = np.array([[each.report.errors.get(name, 0.0) for name in _JUDGED] for each in points])
    scatters = np.nan_to_num(errors) * np.sqrt([[each.report.rings] for each in points])
    sizes = (scatters / np.maximum(scatters.mean(axis=0), 1e-300)).sum(axis=1) + 1e-9
    return np.asarray((sizes / [each.ring_calls.mean() for each in points]) ** (2 / 3))


def further_calls(points: Sequence[Standing], left: int) -> Ints:
    """For each point, in the next batch. Those with targets get what they seem to need; others share it all."""
    rings = np.array([each.report.rings for each in points])
    wanted = np.array([np.inf if not each.targets else _rings_for_targets(each) for each in points])
    wanted[rings < FEWEST_RINGS] = SOUND_RINGS
    merits = np.where(np.isfinite(wanted), wanted, _merits(points))
    added, calls = np.zeros((2, len(points)), int)
    # One ring at a time: first to those that have too few for a sound error bar, and then to the one furthest behind.
    while True:
        have = rings + added
        costs = np.array(
            [each.ring_calls[more % len(each.ring_calls)] for each, more in zip(points, added, strict=True)]
        )
        can = (have < wanted) & (costs <= left - calls.sum())
        if not can.any():
            return np.asarray(calls)
        is_short = can & (have < SOUND_RINGS)
        chosen = (np.where(is_short, have, np.inf) if is_short.any() else np.where(can, have / merits, np.inf)).argmin()
        added[chosen], calls[chosen] = added[chosen] + 1, calls[chosen] + costs[chosen]
