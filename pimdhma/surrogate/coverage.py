"""How far a configuration is from those that a surrogate was fitted to."""

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.surrogate.fitted import Surrogate, listed_atoms, without_masses
from pimdhma.surrogate.terms import NEAR, Geometry, length_ranges
from pimdhma.system.structure import Structure

# The range that was seen is about 8 standard deviations wide, so a sound chain does not get this far past it.
HOLE = 0.7


def _overshoots_by_class(
    surrogate: Surrogate, structure: Structure, deformations: Floats, displacements: Floats
) -> Floats:
    """(2, configurations, classes of short bonds)"""
    geometry = Geometry(
        np.broadcast_to(deformations, (len(displacements), 3, 3)), displacements[:, listed_atoms(structure)]
    )
    spacing = (abs(np.linalg.det(surrogate.cell)) / len(surrogate.basis)) ** (1 / 3)
    is_near = surrogate.bond_lengths < max(NEAR * spacing, 1.01 * surrogate.bond_lengths[0])
    chosen = is_near[surrogate.bond_classes]
    bonds, classes = surrogate.bonds.select(chosen), surrogate.bond_classes[chosen]
    lengths = length_ranges(without_masses(structure), bonds, classes, geometry)
    low, high = np.log(surrogate.lengths_seen[is_near]).T
    beyond = np.array([low - np.log(lengths[..., 0]), np.log(lengths[..., 1]) - high])
    # In a tiny supercell a bond may join an atom to its own image, and so have been seen at one length only.
    return np.asarray(beyond / np.maximum(high - low, 0.05))


def overshoots_by_side(
    surrogate: Surrogate, structure: Structure, deformations: Floats, displacements: Floats
) -> Floats:
    """(2, configurations): `overshoots` toward short bonds, and toward long ones."""
    by_class = _overshoots_by_class(surrogate, structure, deformations, displacements)
    return np.nan_to_num(by_class.max(axis=2), nan=np.inf)


def extremeness(surrogate: Surrogate, structure: Structure, displacements: Floats) -> Floats:
    """(configurations,): how far each stands out among these, by its closest contact and its displacements."""

    def squared_excess(values: Floats) -> Floats:
        return np.asarray(np.maximum((values - values.mean(axis=0)) / np.maximum(values.std(axis=0), 1e-9), 0) ** 2)

    shortness = _overshoots_by_class(surrogate, structure, np.eye(3), displacements)[0]
    squares = (displacements**2).sum(axis=2)
    of_displacements = squared_excess(squares.max(axis=1)) + squared_excess(squares.sum(axis=1))
    return squared_excess(shortness).max(axis=1) + of_displacements / 2


def overshoots(surrogate: Surrogate, structure: Structure, deformations: Floats, displacements: Floats) -> Floats:
    """(configurations,): how far the worst short bond is outside the lengths seen in its class, over their range.

    It is negative if all are inside. `deformations` (..., 3, 3) and `displacements` are measured from `structure`.
    """
    return overshoots_by_side(surrogate, structure, deformations, displacements).max(axis=0)
