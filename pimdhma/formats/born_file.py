"""phonopy's BORN: the dielectric tensor, and the Born charge of each atom that symmetry does not repeat."""

import contextlib
import io
import warnings

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.deck.text import decode
from pimdhma.formats.elements import element_of
from pimdhma.harmonic.symmetry import ROUNDING
from pimdhma.system.charges import BornCharges
from pimdhma.system.structure import Structure

_MOST_MISFIT = 0.1  # of the largest entry, by which symmetry and neutrality may change a tensor


def _tensors(content: bytes) -> Floats:
    """(1 + listed atoms, 3, 3). The first line holds a comment or a factor for another program's units."""
    lines = [(number, line.split()) for number, line in enumerate(decode(content).splitlines(), 1)]
    rows = []
    for number, words in lines[1:]:
        if words and not words[0].startswith("#"):
            with contextlib.suppress(ValueError):
                rows.append(np.array(words, float).reshape(3, 3))
                if np.isfinite(rows[-1]).all():
                    continue
            raise ValueError(f"line {number} must be the nine numbers of a tensor")
    if len(rows) < 2:
        raise ValueError("it needs a first line with a comment, then the dielectric tensor, then the Born charges")
    if np.linalg.eigvalsh(rows[0] + rows[0].T).min() < 2 * 0.99:
        raise ValueError(
            "its second line must be the electronic dielectric tensor, which is at least 1 along every axis"
        )
    return np.array(rows)


def read_born(content: bytes, structure: Structure) -> BornCharges:
    """For the deck's cell, in its axes. Raises ValueError with the reason, or ImportError without phonopy."""
    from phonopy.file_IO import parse_BORN_from_strings
    from phonopy.structure.atoms import PhonopyAtoms
    from phonopy.structure.symmetry import Symmetry, symmetrize_borns_and_epsilon

    tensors, atoms, tolerance = _tensors(content), structure.given_atoms, ROUNDING * structure.spacing
    elements = [element_of(structure.names[each]) for each in structure.species[atoms]]
    cell = PhonopyAtoms(  # Any distinct elements will do for symmetry, and a species need not be one.
        numbers=np.unique(elements, return_inverse=True)[1] + 1,
        cell=structure.unit_cell,
        scaled_positions=structure.given_fractions(structure.basis),
    )
    charges, distinct = tensors[1:], Symmetry(cell, symprec=tolerance).get_independent_atoms()
    if len(charges) == len(distinct):
        text = "#\n" + "".join(" ".join(map(repr, each.ravel().tolist())) + "\n" for each in tensors)
        charges = parse_BORN_from_strings(text, cell, symprec=tolerance)["born"]
    elif len(charges) != len(atoms):
        raise ValueError(
            f"it has the charges of {len(charges)} atoms, and the deck's cell has {len(distinct)} "
            f"symmetry-inequivalent atoms ({', '.join(elements[each] for each in distinct[:12])}) and {len(atoms)} "
            "in all; give the charges of either set"
        )
    if abs(charges.mean(axis=0)).max() > _MOST_MISFIT * abs(charges).max():
        raise ValueError(
            f"its charges add up to {np.trace(charges.sum(axis=0)) / 3:+.3g} over the deck's cell, and must add up to "
            f"0; list them in the order of the deck's atoms ({', '.join(elements[each] for each in distinct[:12])})"
        )
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        even, dielectric = symmetrize_borns_and_epsilon(charges, tensors[0], cell, symprec=tolerance)
    for given, kept in ((charges - charges.mean(axis=0), even), (tensors[0], dielectric)):
        if abs(given - kept).max() > _MOST_MISFIT * abs(given).max():
            raise ValueError(
                "its tensors lack the symmetry of the deck's cell; give them in that cell's Cartesian axes"
            )
    of_basis = np.zeros((len(structure.basis), 3, 3))
    of_basis[atoms] = even
    return BornCharges(of_basis, np.array(dielectric))
