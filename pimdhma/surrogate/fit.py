"""From true calls to a surrogate."""

from typing import Any, NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.surrogate import regression
from pimdhma.surrogate.calls import Calls
from pimdhma.surrogate.cluster_terms import ClusterTerms
from pimdhma.surrogate.fitted import BOND_DEGREE, MANDEL, TRIANGLE_DEGREE, Surrogate, listed_atoms, without_masses
from pimdhma.surrogate.harmonic_terms import SpringTerms, StaticTerms
from pimdhma.surrogate.invariants import SpaceGroup
from pimdhma.surrogate.terms import ENERGY, GRADIENT, VIRIAL, Block, Geometry
from pimdhma.system.structure import Structure

_FOLDS = 6
_WORK_AT_ONCE = 60_000  # bonds and triangles, over the calls whose rows are made together
_SAME_CELL = 1e-6


class Degrees(NamedTuple):
    """The highest that a fit may use. Lower ones are poorer, and have fewer holes."""

    bonds: int = BOND_DEGREE
    triangles: int = TRIANGLE_DEGREE  # 2 or more, or 0 for none; from 4 on, the sites' moments come too


ALL_TERMS = Degrees()


def _rms(values: Floats) -> Floats:
    """(calls,), about the mean over the atoms."""
    return np.sqrt(values.var(axis=1).mean(axis=1))


def _expected_noise(structure: Structure, calls: Calls) -> Floats:
    """(calls, 3): for the energy, the virial and the forces, up to a common factor."""
    forces, moves = _rms(calls.forces), _rms(calls.displacements)
    # The floors keep a call at the sites, with next to no force, from ruling the fit.
    forces, moves = (np.hypot(each, 0.2 * each.mean() or 1.0) for each in (forces, moves))
    # The misfit is anharmonic, so its share of the forces grows with the displacements.
    forces, root = forces * np.maximum(moves / np.median(moves), 0.7), np.sqrt(structure.atoms)
    return np.column_stack([forces * moves * root, forces * 0.4 * structure.spacing * root, forces])


def fit_surrogate(
    structure: Structure, calls: Calls, degrees: Degrees = ALL_TERMS, with_offset: bool = True
) -> Surrogate:
    """`calls` are measured from `structure`. Those that failed are left out, and at least two must remain."""
    calls, order = calls.answered(), listed_atoms(structure)
    count = len(calls.energies)
    if count < 2:
        raise ValueError("a surrogate needs two answered calls or more")
    volumes = np.linalg.det(calls.deformations)
    stretch = np.exp(np.log(volumes).mean() / 3)
    sites = without_masses(structure).deformed(stretch * np.eye(3))
    geometry = Geometry(calls.deformations / stretch, calls.displacements[:, order])
    stressed = np.isfinite(calls.virials).all(axis=(1, 2))
    strained = bool(np.ptp(calls.deformations, axis=0).max() > _SAME_CELL)
    has_offset = bool(with_offset and stressed.any() and np.ptp(volumes) > 1e-3)

    group = SpaceGroup(sites)
    clusters = ClusterTerms(sites, group.orbits, geometry, *degrees)
    kinds: tuple[ClusterTerms | SpringTerms | StaticTerms, ...] = (
        clusters,
        SpringTerms(sites, group, strained),
        StaticTerms(sites, group, strained),
    )
    bounds = np.cumsum([0, *(sum(block.size for block in kind.blocks) for kind in kinds)])
    blocks = [block for kind in kinds for block in kind.blocks] + [Block(("offset",), 1, 0.0)] * has_offset
    width = bounds[-1] + has_offset + 1

    targets = np.empty((count, 7 + structure.coordinates))
    targets[:, ENERGY] = calls.energies - calls.energies.mean()
    targets[:, VIRIAL] = np.einsum("iab,nab->ni", MANDEL, np.nan_to_num(calls.virials))
    targets[:, GRADIENT] = (calls.forces.mean(axis=1, keepdims=True) - calls.forces[:, order]).reshape(count, -1)
    weights = np.repeat(1 / _expected_noise(structure, calls), [1, 6, structure.coordinates], axis=1)
    weights[~stressed, VIRIAL] = 0

    folds, others = np.zeros((min(_FOLDS, count), width, width)), np.empty((count, 7, width))
    together = max(1, _WORK_AT_ONCE // clusters.work)
    for fold, gram in enumerate(folds):
        members = np.arange(fold, count, len(folds))
        for part in np.array_split(members, -(-len(members) // together)):
            rows = np.empty((len(part), targets.shape[1], width))
            for kind, start, stop in zip(kinds, bounds, bounds[1:], strict=False):
                kind.fill(rows[..., start:stop], Geometry(*(each[part] for each in geometry)))
            if has_offset:
                rows[..., -2] = 0
                rows[:, 1:4, -2] = -structure.volume * volumes[part, None]
            rows[..., -1] = targets[part]
            rows *= weights[part, :, None]
            others[part] = rows[:, :7]
            forces = rows[:, GRADIENT].reshape(-1, width)
            gram += forces.T @ forces

    free = np.array([k for k, block in enumerate(blocks) if block.name in (("cell", 0), ("offset",))])
    other_rows = [others[:, :1], others[:, VIRIAL]][: 1 + bool(stressed.any())]
    solution = regression.solve(
        regression.Problem(folds, count * (structure.coordinates - 3), other_rows, blocks, free)
    )
    arrays: dict[str, Any] = {}
    for kind, start, stop in zip(kinds, bounds, bounds[1:], strict=False):
        arrays |= kind.arrays(solution.coefficients[start:stop])
    arrays["cell_polynomial"][0, 0, 0] += calls.energies.mean()
    return Surrogate(
        cell=sites.cell,
        basis=sites.basis,
        repeats=np.array(sites.repeats),
        force_residual=solution.left_out_residual,
        pulay_pressure=float(solution.coefficients[-1]) if has_offset else 0.0,
        pulay_error=float(solution.errors[-1]) if has_offset else np.inf,
        **arrays,
    )
