"""What follows from a geometry that is not that of a bulk crystal: vacuum, or a supercell that is too small."""

from functools import lru_cache

import numpy as np

from pimdhma.builders.supercell import size_warning
from pimdhma.common.errors import InputError
from pimdhma.deck.catalog import QUANTITIES
from pimdhma.deck.deck import Deck
from pimdhma.system.lattice import reduction
from pimdhma.system.pairs import nearest_distances
from pimdhma.system.structure import Structure
from pimdhma.system.vacuum import WIDEST_CONTACT, has_wide_gap, periodic_directions

_SHAPES = ("a molecule or cluster", "a wire", "a sheet or slab")  # by the number of periodic directions
_FREE = ("", "along the wire", "in the plane")

solid_directions = lru_cache(maxsize=8)(periodic_directions)  # The points of a sweep share a structure.


def has_vacuum(structure: Structure, physical: bool) -> bool:
    return structure.is_crystal and len(solid_directions(structure, physical)) < 3


def turns_freely(structure: Structure, physical: bool) -> bool:
    """Whether it is a wire or a molecule with atoms off its axis, which nothing keeps from turning in the vacuum."""
    directions = solid_directions(structure, physical)
    if not structure.is_crystal or len(directions) > 1:
        return False
    # Gaps are taken to the nearest image, since a wire may lie across a face of its box.
    edges = reduction(structure.cell) @ structure.cell
    gaps = (structure.basis - structure.basis[0]) @ np.linalg.inv(edges)
    gaps = (gaps - np.rint(gaps)) @ edges
    return bool(abs(gaps - gaps @ directions.T @ directions).max() > 0.01 * nearest_distances(structure).min())


@lru_cache(maxsize=8)
def geometry_warnings(structure: Structure, physical: bool) -> tuple[str, ...]:
    found = [size_warning(structure, physical)]
    if has_vacuum(structure, physical):
        count = len(solid_directions(structure, physical))
        found.append(
            f"vacuum: the atoms form {_SHAPES[count]} in vacuum, and not a bulk crystal. The vacuum is held fixed, and "
            "V, P, G, B and the volumetric thermal expansion are left out"
            + f". Any lattice constants and linear expansions are those {_FREE[count]}"
            * bool(count)
            + ". Nothing keeps the structure from rotating, and a long run may mistake that for atoms leaving their "
            "sites"
            * turns_freely(structure, physical)
            + ". F and S count the free motion of the centre of mass through the whole box, so compare them only "
            "between equal boxes. Mend: nothing, if the vacuum is intended; otherwise check the cell, and that no "
            "atoms are missing."
        )
    elif structure.is_crystal and physical and has_wide_gap(structure):
        found.append(
            "wide-gap: the atoms are treated as a bulk crystal, although a gap between them is wider than in almost "
            "any solid. If no force crosses it, V, P, B and the thermal expansion describe that gap and not the "
            f"material. Mend: if it is meant to be vacuum, widen it to more than {WIDEST_CONTACT} A."
        )
    return tuple(filter(None, found))


def check_vacuum(deck: Deck, structure: Structure) -> None:
    """Refuses what a deck cannot ask of atoms in vacuum."""
    if not has_vacuum(structure, deck.physical):
        return
    count = len(solid_directions(structure, deck.physical))
    cause = f"the atoms form {_SHAPES[count]} in vacuum"
    faults = [
        f"run.target_{name}_error: {cause}, which has no {QUANTITIES[name].in_words}; set a target on another quantity"
        for name in deck.targets
        if name in QUANTITIES and QUANTITIES[name].needs_volume
    ]
    if deck["properties.elastic"]:
        faults.append(f"properties.elastic: {cause}, which has no elastic tensor; use properties.expansion instead")
    if deck.wants_expansion and not count:
        faults.append(
            f"{cause}, which has no lattice constants or thermal expansion; remove state.pressure and [properties]"
        )
    elif deck["state.pressure"]:
        faults.append(
            f"state.pressure: {cause}, on which no pressure can act; set it to zero, which finds the lattice "
            f"constants {_FREE[count]}, or remove it"
        )
    if faults:
        raise InputError(*faults)
