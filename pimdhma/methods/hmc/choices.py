"""The rules that choose the beads, the angle and the multiples of the controls."""

import math

import numpy as np
from scipy import special

from pimdhma.common.arrays import Floats
from pimdhma.deck.deck import Deck
from pimdhma.harmonic.fit import control_multiples
from pimdhma.harmonic.free_energy import Thermal
from pimdhma.methods.hmc.averages import DECAY, OTHER_DECAY, kappa

MOST_KICKS = 300
STEEPEST_LINK = 1.0  # τħω of the stiffest phonon; well beyond it, W can pull a ring apart
_LEAST_ACCEPTANCE = 0.75


def _rounded_up(deck: Deck, beads: float) -> int:
    """Pair kernels have beads on their vector lanes, of which two chains should fill all."""
    count = max(1, math.ceil(beads))
    if deck.external or count <= 2:
        return count
    return -(-count // 4) * 4


def fewest_beads(deck: Deck, thermal: Thermal, squares: Floats) -> int:
    """Fewer would add noise. That is cheaper than force calls are, so outside forces go further."""
    if thermal.classical or "state.beads" in deck:
        return deck["state.beads"] or 1
    mean_link = 0.55 if deck.external else 0.3
    fastest = max(math.sqrt(abs(squares).mean()) / mean_link, math.sqrt(abs(squares).max()) / STEEPEST_LINK)
    return _rounded_up(deck, thermal.beta * thermal.hbar * fastest)


def enough_beads(deck: Deck, thermal: Thermal, squares: Floats, force_square: float) -> int:
    """So that the correction leaves under half of any target in E and C_V. `force_square` is <Q> for each atom."""
    beads = fewest = fewest_beads(deck, thermal, squares)
    if thermal.classical or "state.beads" in deck:
        return beads
    # What is left of βF grows as β⁵ f², and f² about as the square of the harmonic energy.
    _, energy, heat_capacity = (each.sum() for each in thermal.oscillators(squares))
    power = 5 - 2 * heat_capacity / energy
    growth = {
        "energy": power / thermal.beta,
        "heat_capacity": power * (power - 1),
        "heat_capacity_p": power * (power - 1),
    }
    growth |= {"free_energy": 1 / thermal.beta, "gibbs_energy": 1 / thermal.beta, "entropy": power - 1}
    allowed = [target / 2 / growth[name] for name, target in deck.targets.items() if name in growth]
    tolerance = min(allowed, default=(2e-3 if deck.external else 5e-4) / growth["heat_capacity"])

    def left(count: int) -> float:
        at = (thermal.beta * thermal.hbar / count, float(squares.mean()))
        return (kappa(*at, OTHER_DECAY) - kappa(*at, DECAY)) * force_square

    while left(beads) > tolerance and beads < 8 * fewest:
        beads = _rounded_up(deck, beads + 1)
    return beads


def acceptance(mismatches: Floats) -> float:
    """The mean chance of acceptance in equilibrium, in a form that counts a fall in energy like a rise."""
    return float(2 * special.expit(-abs(mismatches)).mean())


def best_kicks(kicks: int, mismatches: Floats, sample_cost: float, is_final: bool) -> int:
    """The count that gives an independent sample soonest. `sample_cost` is in kicks.

    The mismatch is about normal, with a scatter that grows as the square of the angle, and faster toward a single kick.
    A final choice is never tried before production, and so never takes a larger angle.
    """
    scatter = special.erfcinv(min(max(acceptance(mismatches), 0.02), 0.9999))
    counts = np.arange(kicks if is_final else -(-kicks // 2), min(3 * kicks, MOST_KICKS) + 1)
    chances = special.erfc(scatter * (kicks / counts) ** 2 * np.where(counts < min(kicks, 2), 6, 1))
    costs = (counts + sample_cost * chances) * (2 - chances) / np.maximum(chances, 1e-9)
    costs[:-1][chances[:-1] < _LEAST_ACCEPTANCE] = np.inf
    return int(counts[costs.argmin()])


def shrunk_multiples(controls: Floats, target: Floats) -> Floats:
    """Least squares on (controls, samples), drawn toward 0 as far as noise could explain them."""
    multiples = control_multiples(controls.T, target)
    explained, count = np.var(multiples @ controls), np.count_nonzero(multiples)
    noise = count * np.var(target - multiples @ controls) / max(len(target) / 2 - count, 1e-9)
    return multiples * max(0.0, 1 - noise / explained) if explained else 0 * multiples
