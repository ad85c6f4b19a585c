"""Refuses a static lattice that is unstable."""

from functools import lru_cache
from typing import NoReturn

import numpy as np

from pimdhma.builders.geometry import has_vacuum, solid_directions
from pimdhma.builders.pair_laws import coarse_table
from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.deck.deck import Deck
from pimdhma.formats.atoms import require_ase
from pimdhma.harmonic.phonons import phonons, vibrations
from pimdhma.harmonic.spectrum import vibration_squares
from pimdhma.system.pairs import find_bonds, nearest_distances
from pimdhma.system.structure import Structure
from pimdhma.system.system import System
from pimdhma.system.vacuum import lie_in

_OVERLAP = 0.5  # of the mean spacing. Graphite's bonds are 0.69 of it, and only those of molecules are shorter.
_VOLUMES = (2.0, 130.0)  # Å³ for each atom: from hydrogen at 300 GPa to a little above caesium
_LONGEST_BOND = 4.0  # Å
_SMOOTHING_STEP = 0.03  # Å, about as far as atoms vibrate


def static_squared_frequencies(system: System) -> Floats:
    """Of the static lattice's vibrations; empty if they are not known."""
    if system.statics is None or not system.statics.hessian.size:
        return np.empty(0)
    return vibrations(system.structure, phonons(system.structure, system.statics.hessian)[0])


@lru_cache(maxsize=1)  # The points of a sweep share a system.
def _unstable_phonons(system: System) -> int:
    if system.statics is None or not system.statics.hessian.size:
        return 0
    squares = vibration_squares(system.structure, system.statics.hessian)
    return int((squares <= 1e-8 * squares.max()).sum())


def check_stable(deck: Deck, system: System, needs_einstein: bool = True) -> None:
    """A sampler that `needs_einstein` frequencies must have real ones, even with `model.allow_unstable`."""
    assert system.statics is not None
    own = system.statics.einstein_squares(system.structure)
    if not np.isfinite(own).all() or ((own <= 0).any() and (needs_einstein or not deck["model.allow_unstable"])):
        _refuse(
            deck,
            system.structure,
            "an atom's self force constant is not positive; "
            "raise model.density, or check the structure and the potential",
        )
    if system.structure.is_crystal and not deck["model.allow_unstable"] and (unstable := _unstable_phonons(system)):
        causes = "the structure and the potential" if deck.external else "the lattice, the density and the cutoff"
        _refuse(
            deck,
            system.structure,
            f"{unstable} of its {system.structure.coordinates - 3} phonons have imaginary frequencies; check {causes}, "
            "or set model.allow_unstable = true if vibration stabilises it",
        )


def _refuse(deck: Deck, structure: Structure, symptom: str) -> NoReturn:
    message = f"model: the lattice is mechanically unstable: {symptom}"
    if deck.external and deck["model.difference_step"] < 0.9 * _SMOOTHING_STEP:
        message += (
            ". A rough potential, such as ReaxFF, a coarse table or noisy forces, can make a stable crystal look "
            f'unstable at small displacements; in that case, set model.difference_step = "{_SMOOTHING_STEP} Å"'
        )
    if "model.structure" in deck:  # No summary of the cell is shown before this.
        kinds = zip(
            np.bincount(structure.species[structure.given_atoms]), structure.names, structure.masses, strict=True
        )
        atoms = ", ".join(f"{count} {name} (mass {mass:g})" for count, name, mass in kinds)
        message += f". The cell was read as {atoms}; shortest distance {nearest_distances(structure).min():.4g}"
    raise InputError(_likelier_cause(deck, structure) or message)


def _likelier_cause(deck: Deck, structure: Structure) -> str | None:
    """A fault of the input that would make a sound crystal look unstable."""
    if not structure.is_crystal:
        return None
    from_file, shortest = "model.structure" in deck, nearest_distances(structure)
    # With vacuum, the volume says nothing of the atoms. Lengths in bohr can look like vacuum too.
    in_vacuum = has_vacuum(structure, deck.physical) and (not deck.physical or shortest.min() < _LONGEST_BOND)
    spacing = float(np.median(shortest)) if in_vacuum else structure.spacing
    has_own_volume = from_file and deck.physical and "model.density" not in deck and not in_vacuum
    return (
        (_overlap(deck, structure, spacing) if from_file else None)
        or (_repeated_across_vacuum(deck, structure) if in_vacuum else None)
        or (None if deck.external else coarse_table(deck, structure))
        or (_odd_volume(structure) if has_own_volume else None)
    )


def _repeated_across_vacuum(deck: Deck, structure: Structure) -> str | None:
    extends = lie_in(structure.cell, solid_directions(structure, deck.physical))
    if extends.all() or (np.array(structure.repeats)[~extends] == 1).all():
        return None
    return (
        "model.cells repeats the atoms across their vacuum, where no force holds the copies in place; set "
        f"model.cells = {np.where(extends, structure.repeats, 1).tolist()}"
    )


def _overlap(deck: Deck, structure: Structure, spacing: float) -> str | None:
    bonds = find_bonds(structure, _OVERLAP * spacing)
    lengths, names = bonds.lengths(structure), np.array(structure.names)[structure.species]
    data = require_ase("model.structure").data
    for bond in np.argsort(lengths):
        atoms = [bonds.first[bond], bonds.second[bond]]
        radii = sum(data.covalent_radii[data.atomic_numbers.get(name, 0)] for name in names[atoms])
        # Unlike an overlap, a molecule's bond is about as long as its atoms' radii, and it has a potential of its own.
        if deck.physical and (deck.external or deck.pair_names) and lengths[bond] > 0.7 * radii:
            continue
        first, second = (f"{structure.listed[atom] + 1} ({names[atom]})" for atom in atoms)
        return (
            f"model.structure: atoms {first} and {second} nearly overlap: they are {lengths[bond]:.3g} apart, "
            f"where the mean spacing is {spacing:.3g}, and that makes the lattice unstable; look for "
            "an atom that is listed twice (as on both faces of the cell), a split site, or positions in the wrong unit"
        )
    return None


def _odd_volume(structure: Structure) -> str | None:
    volume = structure.spacing**3
    if _VOLUMES[0] < volume < _VOLUMES[1]:
        return None
    return (
        f"model.structure has {volume:.4g} Å³ per atom, unlike any common solid, and at that volume the lattice is "
        "mechanically unstable; check that its lengths are not in bohr or nm and that no atoms are missing, or rescale "
        "it with model.density"
    )
