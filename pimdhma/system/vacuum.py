"""Tells a bulk solid from a sheet, a wire or a molecule in a periodic box of vacuum."""

import numpy as np
import scipy.linalg
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pimdhma.common.arrays import Floats, Ints
from pimdhma.system.pairs import find_bonds, nearest_distances
from pimdhma.system.structure import Structure

WIDEST_CONTACT, _USUAL_CONTACT = (
    5.5,
    4.4,
)  # Å. Atoms across a van der Waals gap are seldom further apart than the second.
# Reduced units have ratios alone.
_MOLECULES_APART = 5.0  # in bond lengths; 4.3 in solid hydrogen
_LAYERS_APART = 2.5  # in the links that hold a layer together; 2.36 in graphite


def periodic_directions(structure: Structure, physical: bool) -> Floats:
    """(d, 3): orthonormal Cartesian directions in which atoms that touch form an endless solid.

    d is 3 for bulk, 2 for a sheet or slab, 1 for a wire, and 0 for a molecule or a particle in a well.
    """
    if not structure.is_crystal:
        return np.empty((0, 3))
    bond = float(np.median(nearest_distances(structure)))
    if physical:
        periods = _periods(structure, max(WIDEST_CONTACT, 1.5 * bond))
    else:
        for link in bond * np.geomspace(1.01, _MOLECULES_APART, 16):
            if len(periods := _periods(structure, link)):
                periods = _periods(structure, _LAYERS_APART * link)
                break
    if not len(periods):
        return np.empty((0, 3))
    span = scipy.linalg.orth((periods @ structure.cell).T, rcond=1e-9)
    # Pivoting picks the Cartesian axes, where those lie in the solid.
    axes, triangle, _ = scipy.linalg.qr(np.round(span @ span.T, 14), pivoting=True)
    return (axes * np.sign(np.diag(triangle))).T[: span.shape[1]] + 0.0


def lie_in(vectors: Floats, directions: Floats) -> np.ndarray:
    """(vectors,): whether each is a combination of the `periodic_directions`."""
    return np.linalg.norm(vectors @ directions.T, axis=1) > (1 - 1e-9) * np.linalg.norm(vectors, axis=1)


def has_wide_gap(structure: Structure) -> bool:
    """Whether a crystal in physical units holds together only across a gap that few solids have, and may be vacuum."""
    bond = float(np.median(nearest_distances(structure)))
    return (
        len(periods := _periods(structure, max(_USUAL_CONTACT, 1.5 * bond))) < 3 or np.linalg.matrix_rank(periods) < 3
    )


def _periods(structure: Structure, reach: float) -> Ints:
    """(periods, 3): cell shifts between an atom and those of its images that steps within `reach` lead to."""
    bonds, count = find_bonds(structure, reach), len(structure.basis)
    start, end = np.concatenate([bonds.first, bonds.second]), np.concatenate([bonds.second, bonds.first])
    shifts = np.concatenate([bonds.shift, -bonds.shift])
    pieces = connected_components(coo_array((np.ones(len(start)), (start, end)), shape=(count, count)))[1]
    # Walk out from one atom of each piece, and note the cell in which each atom is first met.
    met, cells = np.zeros(count, bool), np.zeros((count, 3), int)
    met[np.unique(pieces, return_index=True)[1]] = True
    while not met.all():
        steps = np.flatnonzero(met[start] & ~met[end])
        steps = steps[np.unique(end[steps], return_index=True)[1]]
        cells[end[steps]], met[end[steps]] = cells[start[steps]] + shifts[steps], True
    periods = cells[bonds.first] + bonds.shift - cells[bonds.second]
    return np.unique(periods[periods.any(axis=1)], axis=0)
