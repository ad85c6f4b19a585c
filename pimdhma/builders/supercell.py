"""Judges whether a supercell is large and symmetric enough to stand for its crystal."""

import itertools
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pimdhma.common.arrays import Floats, Ints
from pimdhma.harmonic.symmetry import ROUNDING, Symmetry
from pimdhma.system.lattice import short_vectors
from pimdhma.system.pairs import nearest_distances
from pimdhma.system.structure import MOST_BASIS_ATOMS, Structure
from pimdhma.system.vacuum import lie_in, periodic_directions

_FEWEST_ATOMS = 27
# From an atom to its own periodic image, in atomic spacings. 32 atoms of fcc have 3.17, and 54 of bcc 3.78.
_SHORTEST_PERIOD, _ADVISED_PERIOD = 3.0, 3.7


@lru_cache(maxsize=8)  # The points of a sweep share their structures.
def size_warning(structure: Structure, physical: bool) -> str | None:
    """A `small-supercell` warning, judged in the directions in which the solid extends."""
    directions = periodic_directions(structure, physical)
    if not len(directions):
        return None
    # The volume for each atom would count any vacuum.
    spacing = structure.spacing if len(directions) == 3 else float(np.median(nearest_distances(structure)))
    period = _shortest_period(structure.supercell, directions)
    if structure.atoms >= _FEWEST_ATOMS and period >= _SHORTEST_PERIOD * spacing * (1 - 1e-6):
        return None
    unit = structure.as_given() if structure.reshaping else structure
    repeats = _advised_repeats(unit, directions, _ADVISED_PERIOD * spacing)
    return (
        f"small-supercell: the supercell has {structure.atoms} atoms, and each is only {period:.3g}{' A' * physical} "
        "from its own periodic image. It has too few phonons to represent the crystal, so any property can be off by "
        "far more than its error bar, even with the size correction. Mend: set model.cells = "
        f"{repeats[0] if np.ptp(repeats) == 0 else repeats.tolist()}, which gives {len(unit.basis) * repeats.prod()} "
        "atoms, or more."
    )


@lru_cache(maxsize=8)
def symmetry_warning(structure: Structure) -> str | None:
    """A `supercell-symmetry` warning, if some rotations of the crystal are none of its supercell."""
    if len(set(structure.repeats)) == 1 or len(structure.basis) > MOST_BASIS_ATOMS:
        return None
    of_crystal, kept = (
        len(Symmetry(each, ROUNDING).point_group) for each in (replace(structure, repeats=(1, 1, 1)), structure)
    )
    if kept == of_crystal:
        return None
    return (
        f"supercell-symmetry: the supercell has only {kept} of the crystal's {of_crystal} rotations and reflections, "
        "so directions and sites that should be equivalent differ by a finite-size error. Mend: replace model.cells by "
        f"model.atoms, as in model.atoms = {max(structure.atoms, 64)}."
    )


def _shortest_period(supercell: Floats, directions: Floats) -> float:
    vectors = short_vectors(supercell)
    return float(np.linalg.norm(vectors[lie_in(vectors, directions)], axis=1).min(initial=np.inf))


def _advised_repeats(structure: Structure, directions: Floats, period: float) -> Ints:
    """The fewest that reach this period, with edges of about one length. None is lowered, and vacuum is left alone."""
    extends = lie_in(structure.cell, directions)
    if extends.sum() < len(directions):  # The solid runs askew to the edges.
        extends[:] = True
    lengths = np.linalg.norm(structure.cell, axis=1)
    for step in itertools.count():
        needed = np.ceil(period * 1.02**step / lengths - 1e-3).astype(int)
        repeats = np.maximum(structure.repeats, needed * extends)
        enough = len(structure.basis) * repeats.prod() >= _FEWEST_ATOMS
        if enough and _shortest_period(structure.cell * repeats[:, None], directions) >= 0.99 * period:
            break
    return repeats
