"""The forces between dipoles that no supercell holds, as a term of the infinite crystal's βF."""

import importlib.util
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from pimdhma.analysis.estimate import Estimate
from pimdhma.analysis.fitted_reference import FittedReference
from pimdhma.analysis.size_term import force_constants
from pimdhma.analysis.terms import exact_term
from pimdhma.builders.added_terms import born_charges
from pimdhma.common.arrays import Complexes, Floats
from pimdhma.deck.key import BORN, ELECTRONS
from pimdhma.formats.elements import element_of
from pimdhma.formats.phonopy_file import DipoleMatrices
from pimdhma.harmonic import mesh, strain
from pimdhma.storage.reader import Output
from pimdhma.system.charges import BornCharges

_STRAIN_STEP = 1e-6
# A compound without any of these is an alloy, whose electrons screen every dipole.
_NON_METALS = {"H", "B", "C", "N", "O", "F", "Si", "P", "S", "Cl", "Ge", "As", "Se", "Br", "Sb", "Te", "I"}


class Polarity(NamedTuple):
    charges: BornCharges | None
    warnings: list[str]


def polarity(output: Output) -> Polarity:
    """The deck's Born charges, or else LAMMPS's fixed ones, or else a warning if they may be missed."""
    deck, structure = output.deck, output.structure
    if BORN in deck:
        found = born_charges(deck, structure)
        return Polarity(found if found and found.charges.any() else None, [])
    elements = set(map(element_of, structure.names))
    mend = "add model.born (with charges of 0 if it is not polar) and run the deck again, which makes no force call"
    if fixed := output.fixed_charges():
        if importlib.util.find_spec("phonopy"):
            return Polarity(fixed, [])
        mend = "pip install phonopy, so that LAMMPS's charges are used"
    elif not (output.may_have_dipoles() and len(elements) > 1 and elements & _NON_METALS) or ELECTRONS in deck:
        return Polarity(None, [])
    return Polarity(
        None,
        [
            "no-born: this compound may be polar, and without Born charges the phonons between the supercell's wave "
            f"vectors lack their LO-TO splitting, which can shift the bulk F by 1 meV per atom. Mend: {mend}."
        ],
    )


@dataclass(frozen=True, eq=False)
class PolarConstants(mesh.ForceConstants):
    """With what the dipoles add between the supercell's wave vectors. The charges do not change with the strain."""

    # At the run's cell, and then after a small step in each strain but the volume's.
    dipoles: list[DipoleMatrices] = field(default_factory=list)

    def at(self, wave_vectors: Floats) -> Complexes:
        own, *strained = (each.at(wave_vectors) for each in self.dipoles)
        added: list[Any] = [own, -own, *((each - own) / _STRAIN_STEP for each in strained)]  # They go as 1/Vol.
        return super().at(wave_vectors) + np.array(added[: len(self.matrices)])


def bulk_constants(
    output: Output, fitted: FittedReference, charges: BornCharges | None, strains: int
) -> mesh.ForceConstants:
    """Of the infinite crystal, with their slopes in the first so many strains."""
    plain = force_constants(output, fitted)
    if charges is None:
        return mesh.ForceConstants(plain.shifts, plain.matrices[: 1 + strains])
    steps = [strain.deformation(each[None], np.array([_STRAIN_STEP])) for each in fitted.summary.generators[1:strains]]
    cells = [fitted.structure.deformed(each) for each in (np.eye(3), *steps)]
    return PolarConstants(
        plain.shifts, plain.matrices[: 1 + strains], [DipoleMatrices(each, charges) for each in cells]
    )


def polar_term(output: Output, fitted: FittedReference, charges: BornCharges, size: Estimate) -> tuple[Estimate, float]:
    """What the dipoles add to the `size` term, and the share of unstable phonons with them."""
    parameters = fitted.parameters.without_shears
    constants = bulk_constants(output, fitted, charges, parameters.strains)
    found, unstable_share = mesh.size_correction(fitted.thermal, fitted.structure, constants)
    return exact_term(parameters, found) + Estimate.exact(size.values()).scaled(-1), unstable_share
