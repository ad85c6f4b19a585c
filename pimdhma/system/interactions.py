"""Pair potentials between species, their fixed pairs, and the lattice sum beyond the cutoff."""

import math
from dataclasses import dataclass

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.system.pairs import Bonds, Interaction, find_bonds, nearest_distances
from pimdhma.system.potentials import PairPotential
from pimdhma.system.structure import Structure


@dataclass(frozen=True, eq=False)
class PairLaw:
    """How two species interact."""

    names: tuple[str, str]
    potential: PairPotential
    cutoff: float
    span: tuple[float, float] = (0.0, math.inf)  # where the potential is known

    def bonds_among(self, structure: Structure, bonds: Bonds) -> Bonds:
        names = np.array(structure.names)[structure.species]
        return bonds.select((names[bonds.first] == self.names[0]) & (names[bonds.second] == self.names[1]))


def estimated_bonds(structure: Structure, laws: list[PairLaw]) -> float:
    """About how many bonds there are, before any is listed."""
    reach = max(law.cutoff for law in laws)
    return len(structure.basis) * structure.atoms / structure.volume * 2 * math.pi / 3 * reach**3


def fix_pairs(structure: Structure, laws: list[PairLaw]) -> list[Interaction]:
    nearby = find_bonds(structure, 1.001 * max(law.cutoff for law in laws))
    interactions = []
    for law in laws:
        bonds, label = law.bonds_among(structure, nearby), "-".join(law.names)
        lengths = bonds.lengths(structure)
        if (abs(lengths - law.cutoff) < 1e-6 * law.cutoff).any():
            raise InputError(
                f"model.cutoff: a shell of {label} neighbours lies right at {law.cutoff:g}, so that rounding "
                "would decide which count; move the cutoff a little"
            )
        within = lengths < law.cutoff
        if within.any():
            shortest, longest = lengths[within].min(), lengths[within].max()
            if shortest <= law.span[0] or longest >= law.span[1]:
                raise InputError(
                    f"model.table: {label} sites lie from {shortest:.4g} to {longest:.4g} apart, and pairs vibrate "
                    "about that; extend the table past both ends, or lower model.cutoff"
                )
            interactions.append(Interaction(law.potential, bonds.select(within)))
    if not interactions:
        nearest = nearest_distances(structure).min()
        raise InputError(f"model.cutoff: no pair interacts, since the nearest sites are {nearest:.4g} apart; raise it")
    return interactions


@dataclass(frozen=True, eq=False)
class Tail:
    """The static lattice's pairs beyond the cutoff. They stay the same pairs when the cell is strained."""

    # Each is a potential, separations (pairs, 3), and how many pairs each of those stands for.
    parts: tuple[tuple[PairPotential, Floats, Floats], ...] = ()

    def at(self, deformation: Floats | None = None) -> tuple[float, Floats]:
        """The energy and the virial (3, 3) of the whole system."""
        energy, virial = 0.0, np.zeros((3, 3))
        for potential, vectors, counts in self.parts:
            vectors = vectors if deformation is None else vectors @ deformation
            r2 = (vectors**2).sum(axis=1)
            u, r_du, _ = np.nan_to_num(potential.evaluate(r2, 1 / r2))  # A table has no tail past its end.
            energy, virial = energy + counts @ u, virial + vectors.T * (counts * r_du / r2) @ vectors
        return float(energy), virial


def _directions() -> tuple[Floats, Floats]:
    """Unit vectors on half of a sphere, and weights that add up to 1."""
    heights, weights = np.polynomial.legendre.leggauss(6)
    z, angle = (each.ravel() for each in np.meshgrid(heights, np.pi * np.arange(6) / 6, indexing="ij"))
    rim = np.sqrt(1 - z**2)
    return np.stack([rim * np.cos(angle), rim * np.sin(angle), z], axis=1), np.repeat(weights, 6) / 12


def tail(structure: Structure, laws: list[PairLaw]) -> Tail:
    """Near shells are summed. Far ones fade smoothly into an integral, which converges much faster than a cut."""
    spacing = structure.spacing
    inner = max(3 * spacing, *(law.cutoff for law in laws))
    outer = inner + 6 * spacing
    nearby, parts, (directions, shares) = find_bonds(structure, outer), [], _directions()
    nodes, weights = np.polynomial.legendre.leggauss(200)
    radii, shell_widths = 2 * inner / (nodes + 1), 2 * inner * weights / (nodes + 1) ** 2

    def summed_share(r: Floats) -> Floats:
        t = np.clip((r - inner) / (outer - inner), 0, 1)
        return 1 - t**4 * (35 - 84 * t + 70 * t**2 - 20 * t**3)

    for law in laws:
        bonds = law.bonds_among(structure, nearby)
        bonds = bonds.select(bonds.lengths(structure) > law.cutoff)
        parts.append(
            (law.potential, bonds.vectors(structure), structure.cells * summed_share(bonds.lengths(structure)))
        )
        first, second = (
            structure.cells * sum(structure.names[s] == name for s in structure.species) for name in law.names
        )
        pair_density = first * second / structure.volume / (2 if law.names[0] == law.names[1] else 1)
        shells = pair_density * 4 * math.pi * radii**2 * shell_widths * (1 - summed_share(radii))
        parts.append(
            (law.potential, (radii[:, None, None] * directions).reshape(-1, 3), np.outer(shells, shares).ravel())
        )
    return Tail(tuple(parts))
