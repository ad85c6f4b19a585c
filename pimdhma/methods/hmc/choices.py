"""The rules that choose the start, the beads, the angle and the multiples of the controls."""

import math

import numpy as np
from scipy import special

from pimdhma.common.arrays import Floats
from pimdhma.harmonic.fit import control_multiples
from pimdhma.harmonic.free_energy import Thermal
from pimdhma.methods.hmc.settings import Settings
from pimdhma.sampling.averages import DECAY, OTHER_DECAY, kappa
from pimdhma.sampling.parameters import STEEPEST_LINK
from pimdhma.system.pairs import nearest_distances
from pimdhma.system.structure import Structure

MOST_KICKS = 300
_LEAST_ACCEPTANCE = 0.75
# Stress over stiffness. A squeezed solid stiffens so fast that this stays below 0.2, however far it is from its cell.
_FAR_STRESS = 0.08


def is_far(stress: float, structure: Structure, hessian: Floats) -> bool:
    """Whether a cell with this excess of ∂U/∂strain is far from rest. B is taken from springs between neighbours."""
    springs = (np.diag(hessian[0]) * structure.basis_root_masses**2).reshape(-1, 3).sum(axis=1)
    return bool(stress > _FAR_STRESS * structure.cells * springs @ nearest_distances(structure) ** 2 / 18)


def _rounded_up(costly: bool, beads: float) -> int:
    """Kernels have beads on their vector lanes, of which two chains should fill all."""
    count = max(1, math.ceil(beads))
    if costly or count <= 2:
        return count
    return -(-count // 4) * 4


def fewest_beads(settings: Settings, costly: bool, thermal: Thermal, squares: Floats) -> int:
    """Fewer would add noise. That is cheaper than force calls are, so costly forces go further."""
    if thermal.classical or settings.beads:
        return settings.beads or 1
    mean_link = 0.55 if costly else 0.3
    fastest = max(math.sqrt(abs(squares).mean()) / mean_link, math.sqrt(abs(squares).max()) / STEEPEST_LINK)
    return _rounded_up(costly, thermal.beta * thermal.hbar * fastest)


def enough_beads(
    settings: Settings, costly: bool, thermal: Thermal, squares: Floats, force_square: float, scatter: float
) -> int:
    """So that the correction leaves under half of any target, or of the error that a capped run can reach.

    `force_square` is <Q>, and `scatter` is the standard deviation of one sample of βE, both for each atom.
    """
    beads = fewest = fewest_beads(settings, costly, thermal, squares)
    if thermal.classical or settings.beads:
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
    allowed = [target / 2 / growth[name] for name, target in settings.targets.items() if name in growth]
    usual = (2e-3 if costly else 5e-4) / growth["heat_capacity"]
    tolerance = min(allowed, default=usual)
    if settings.steps:
        tolerance = max(tolerance, min(usual, scatter / math.sqrt(settings.steps) / 2 / power))

    def left(count: int) -> float:
        at = (thermal.beta * thermal.hbar / count, float(squares.mean()))
        return (kappa(*at, OTHER_DECAY) - kappa(*at, DECAY)) * force_square

    while left(beads) > tolerance and beads < 8 * fewest:
        beads = _rounded_up(costly, beads + 1)
    return beads


def acceptance(energy_errors: Floats) -> float:
    """The mean chance of acceptance in equilibrium, in a form that counts a fall in energy like a rise."""
    return float(2 * special.expit(-abs(energy_errors)).mean())


def best_kicks(kicks: int, energy_errors: Floats, sample_cost: float, is_final: bool) -> int:
    """The count that gives an independent sample soonest. `sample_cost` is in kicks.

    The energy error is about normal. Its scatter grows as the square of the angle, and faster toward a single kick.
    A final choice is never tried before production, and so never takes a larger angle.
    """
    scatter = special.erfcinv(min(max(acceptance(energy_errors), 0.02), 0.9999))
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
