"""Molecules and layers that no bonds mark out: which atoms they hold, and the IDs that keep their copies apart."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from pimdhma.common.arrays import Floats, Ints
from pimdhma.system.lattice import steps_within
from pimdhma.system.pairs import find_bonds, nearest_distances
from pimdhma.system.structure import Structure

# Times the sum of two covalent radii: beyond the bonds of graphite, MoTe2 or gold, and short of their layers' gaps.
_BOND_MARGIN = 1.25


def touching(structure: Structure, elements: Sequence[str]) -> tuple[Ints, Ints, Ints]:
    """The pairs a chemical bond apart: two atoms of the unit cell, in the user's order, and the second's cell."""
    reach = _reach(structure, elements)
    pairs = find_bonds(structure, 2 * reach.max())
    first, second = structure.listed[pairs.first], structure.listed[pairs.second]
    close = pairs.lengths(structure) < reach[first] + reach[second]
    return first[close], second[close], pairs.shift[close]


def repeated_ids(structure: Structure, molecules: Ints, first: Ints, second: Ints, shift: Ints) -> Ints:
    """(cells, atoms in each): an ID for each copy of a molecule, where an endless layer or chain is one copy.

    `molecules` are the unit cell's IDs, and the rest are the pairs that are joined, as `touching` gives them.
    """
    count, cells = len(molecules), np.arange(structure.cells)[:, None]
    inside = molecules[first] == molecules[second]
    first, second, shift = first[inside], second[inside], shift[inside]
    # Separate pieces that the file gives one ID stay one molecule.
    heads = np.unique(_pieces(count, first, second), return_index=True)[1]
    _, firsts, of_atom = np.unique(molecules, return_index=True, return_inverse=True)
    root = firsts[of_atom]
    first, second = np.concatenate([first, heads]), np.concatenate([second, root[heads]])
    beyond = structure.cell_number(structure.cell_indices[:, None] + np.vstack([shift, np.zeros((len(heads), 3), int)]))
    copies = _pieces(structure.atoms, cells * count + first, beyond * count + second).reshape(-1, count)
    first_cell = np.full(copies.max() + 1, structure.cells)
    np.minimum.at(first_cell, copies[:, firsts], np.broadcast_to(cells, (len(cells), len(firsts))))
    return (molecules + molecules.max() * first_cell[copies]) * (molecules != 0)


def nearest_namesake(
    structure: Structure, elements: Sequence[str], ids: Ints, within: float
) -> tuple[float, bool] | None:
    """The least distance below `within` between separate layers of one ID, and whether they are periodic images.

    `ids` is (cells, atoms in each).
    """
    reach, basis = _reach(structure, elements), structure.basis[np.argsort(structure.listed)]
    # The crystal around one unit cell, with room for the paths that join the atoms of a layer.
    shifts = steps_within(structure.cell, within + 4 * reach.max(), basis)
    sites = ((shifts @ structure.cell)[:, None] + basis).reshape(-1, 3)
    atoms = (structure.cell_number(shifts)[:, None] * len(basis) + np.arange(len(basis))).ravel()  # in the supercell
    ids, reach = ids.ravel()[atoms], np.tile(reach, len(shifts))
    first, second = (tree := KDTree(sites)).query_pairs(2 * reach.max(), output_type="ndarray").T
    joined = np.linalg.norm(sites[first] - sites[second], axis=1) < reach[first] + reach[second]
    layers = _pieces(len(sites), first[joined], second[joined])
    near = KDTree(basis).sparse_distance_matrix(tree, within, output_type="ndarray")
    centre, other = near["i"] + len(shifts) // 2 * len(basis), near["j"]
    found = np.flatnonzero((ids[centre] == ids[other]) & (layers[centre] != layers[other]))
    if not len(found):
        return None
    best = found[near["v"][found].argmin()]
    return float(near["v"][best]), atoms[other[best]] in atoms[layers == layers[centre[best]]]


def _reach(structure: Structure, elements: Sequence[str]) -> Floats:
    """(atoms in a cell,): two atoms are joined if they are nearer than the sum of theirs."""
    from ase.data import atomic_numbers, covalent_radii

    numbers = np.array([atomic_numbers.get(element, 0) for element in elements])
    own = nearest_distances(structure)[np.argsort(structure.listed)] / 2
    return _BOND_MARGIN * np.where(numbers > 0, covalent_radii[numbers], own)


def _pieces(count: int, first: Ints, second: Ints) -> Ints:
    links = coo_array((np.ones(first.size), (first.ravel(), second.ravel())), shape=(count, count))
    return connected_components(links, directed=False)[1]
