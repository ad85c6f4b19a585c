"""How far a configuration is from those that a surrogate was fitted to."""

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.surrogate.fitted import Surrogate, listed_atoms, without_masses
from pimdhma.surrogate.terms import NEAR, Geometry, length_ranges
from pimdhma.system.structure import Structure

# The range that was seen is about 8 standard deviations wide, so a sound chain does not get this far past it.
HOLE = 0.7


def overshoots_by_side(
    surrogate: Surrogate, structure: Structure, deformations: Floats, displacements: Floats
) -> Floats:
    """(2, configurations): `overshoots` toward short bonds, and toward long ones."""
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
    return np.nan_to_num((beyond / np.maximum(high - low, 0.05)).max(axis=2), nan=np.inf)


def overshoots(surrogate: Surrogate, structure: Structure, deformations: Floats, displacements: Floats) -> Floats:
    """(configurations,): how far the worst short bond is outside the lengths seen in its class, over their range.

    It is negative if all are inside. `deformations` (..., 3, 3) and `displacements` are measured from `structure`.
    """
    return overshoots_by_side(surrogate, structure, deformations, displacements).max(axis=0)
