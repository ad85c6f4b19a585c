"""The bonds and triangles that a fit may use, in classes that share their coefficients.

A class of bonds joins the same two kinds of atom at nearly the same length, so a crystal of low symmetry has about as
few classes as one of high symmetry. A class of triangles has the same three classes of sides.
"""

import functools
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats, Ints
from pimdhma.surrogate.fitted import triangle_powers
from pimdhma.system.pairs import Bonds, find_bonds
from pimdhma.system.structure import Structure

# Bonds reach so many mean spacings, which hold 95 to 140 neighbours: further in a dense crystal, to get to so many Å.
_LEAST_REACH, _MOST_REACH, _REACH = 2.85, 3.25, 7.1
_WIDTHS = (0.03, 0.08, 0.15, 0.3)  # of a class, in ln r: the narrowest that leaves few enough classes is taken
_CLASSES_FOR_A_PAIR, _MOST_CLASSES = 9, 36
_MOST_KINDS = 4
# Smallest first, triangles get a degree while those so far are within this many for an atom, and this many terms.
_DEGREES = ((5, 80, 300), (4, 170, 550), (3, 200, 700))


class BondClasses(NamedTuple):
    bonds: Bonds
    classes: Ints  # (bonds,), ascending
    lengths: Floats  # (classes,), ascending: the mean between the sites
    kinds: Ints  # (basis atoms,): a class joins the same two of these


class TriangleClass(NamedTuple):
    side_classes: tuple[int, ...]  # ascending
    sides: Ints  # (triangles, 3): bonds
    shifts: Ints  # (triangles, 3, 3): the cell from which each side starts
    degree: int


def _shells(logarithms: Floats, width: float) -> Ints:
    """Numbers the sorted values by shell, cutting at the widest gaps until no shell is wider than `width`."""
    cuts, pending = np.zeros(len(logarithms), int), [(0, len(logarithms))]
    while pending:
        start, stop = pending.pop()
        if logarithms[stop - 1] - logarithms[start] > width:
            gaps = np.diff(logarithms[start:stop])
            # Among gaps that are much alike, one near the middle leaves the fewest shells.
            below = (logarithms[start : stop - 1] + gaps / 2 - logarithms[start]) / gaps.sum()
            cut = start + 1 + int(np.argmax(gaps * below * (1 - below)))
            cuts[cut] = 1
            pending += [(start, cut), (cut, stop)]
    return np.cumsum(cuts)


def bond_classes(structure: Structure, orbits: Ints) -> BondClasses:
    """`orbits` (basis atoms,) is equal for the sites that symmetry exchanges."""
    kinds = next((each for each in (orbits, structure.site_kinds) if each.max() < _MOST_KINDS), structure.species)
    bonds = find_bonds(
        structure, float(np.clip(_REACH, _LEAST_REACH * structure.spacing, _MOST_REACH * structure.spacing))
    )
    bonds = bonds.select(np.argsort(bonds.lengths(structure), kind="stable"))
    lengths, ends = bonds.lengths(structure), np.sort([kinds[bonds.first], kinds[bonds.second]], axis=0)
    pairs = np.unique(ends[0] * len(kinds) + ends[1], return_inverse=True)[1]
    classes = np.zeros(len(bonds), int)
    for width in _WIDTHS:
        count = 0
        for pair in range(pairs.max() + 1):
            classes[pairs == pair] = count + _shells(np.log(lengths[pairs == pair]), width)
            count = classes[pairs == pair].max() + 1
        if count <= min(_CLASSES_FOR_A_PAIR * (pairs.max() + 1), _MOST_CLASSES):
            break
    means = np.bincount(classes, lengths) / np.bincount(classes)
    by_length = np.argsort(np.round(means / structure.spacing, 6), kind="stable")
    classes = np.argsort(by_length)[classes]
    order = np.lexsort((*bonds.shift.T[::-1], bonds.second, bonds.first, classes))
    return BondClasses(bonds.select(order), classes[order], means[by_length], kinds)


@functools.cache
def symmetric_terms(first_two_alike: bool, last_two_alike: bool, degree: int) -> Floats:
    """(`triangle_powers`, terms): the sums of exactly this degree in which like sides can be exchanged."""
    powers = triangle_powers(degree)
    groups = np.cumsum([0, not first_two_alike, not last_two_alike])
    keys = [tuple(sorted(zip(groups, each, strict=True))) for each in powers]
    distinct = sorted({key for key, each in zip(keys, powers, strict=True) if sum(each) == degree})
    return np.array([[float(key == each) for each in distinct] for key in keys])


def terms_of(side_classes: tuple[int, ...], degree: int) -> Floats:
    return symmetric_terms(side_classes[0] == side_classes[1], side_classes[1] == side_classes[2], degree)


def _all_triangles(structure: Structure, bonds: Bonds) -> tuple[Ints, Ints]:
    """Sides and shifts. Bonds point from the lower end to the higher, so a triangle has two from its lowest corner."""
    span, count = 4 * int(abs(bonds.shift).max()) + 1, len(structure.basis)

    def keys(first: Ints, second: Ints, shift: Ints) -> Ints:
        return (first * count + second) * span**3 + shift @ span ** np.arange(2, -1, -1)

    known = keys(bonds.first, bonds.second, bonds.shift)
    order = np.argsort(known)
    found = []
    for atom in range(count):
        own = order[bonds.first[order] == atom]
        lower, higher = (own[each] for each in np.triu_indices(len(own), 1))
        wanted = keys(bonds.second[lower], bonds.second[higher], bonds.shift[higher] - bonds.shift[lower])
        across = order[np.minimum(np.searchsorted(known[order], wanted), len(order) - 1)]
        found.append(np.column_stack([lower, higher, across])[known[across] == wanted])
    sides = np.concatenate(found)
    shifts = np.zeros((len(sides), 3, 3), int)
    shifts[:, 2] = bonds.shift[sides[:, 0]]
    return sides, shifts


def triangle_classes(structure: Structure, bonds: BondClasses, highest_degree: int) -> list[TriangleClass]:
    """The smallest triangles, as many as a fit and a fast model can afford."""
    sides, shifts = _all_triangles(structure, bonds.bonds)
    order = np.argsort(bonds.classes[sides], axis=1, kind="stable")
    sides, shifts = np.take_along_axis(sides, order, 1), np.take_along_axis(shifts, order[..., None], 1)
    shape = (len(bonds.lengths),) * 3
    keys = np.ravel_multi_index(tuple(bonds.classes[sides].T), shape)
    distinct = np.unique(keys)
    side_classes = np.column_stack(np.unravel_index(distinct, shape))
    sizes = bonds.lengths[side_classes] @ [1, 1, 0.3]  # Two short sides matter more than the one across.
    found, triangles, terms = [], 0.0, 0
    for index in np.argsort(np.round(sizes / structure.spacing, 6), kind="stable"):
        members, classes = keys == distinct[index], tuple(map(int, side_classes[index]))
        triangles += members.sum() / len(structure.basis)
        allowed = [degree for degree, most, most_terms in _DEGREES if triangles <= most and terms < most_terms]
        if not allowed:
            break
        degree = min(allowed[0], highest_degree)
        terms += sum(terms_of(classes, each).shape[1] for each in range(2, degree + 1))
        found.append(TriangleClass(classes, sides[members], shifts[members], degree))
    return found
