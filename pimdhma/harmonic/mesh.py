"""The harmonic crystal beyond its supercell: force constants at any wave vector, and the infinite crystal's βF."""

from dataclasses import dataclass, replace

import numpy as np

from pimdhma.common.arrays import Complexes, Floats, Ints
from pimdhma.harmonic import free_energy
from pimdhma.harmonic.free_energy import Derivatives, Thermal
from pimdhma.harmonic.symmetry import ROUNDING
from pimdhma.system import lattice
from pimdhma.system.pairs import Bonds, hessian_from_bonds
from pimdhma.system.structure import Structure

_MESH_SIZES = (8, 12, 18, 26, 38, 56)  # along each edge of a cubic cell of four atoms
_CHUNK = 2e6  # matrix entries at a time


@dataclass(frozen=True, eq=False)
class ForceConstants:
    """Φ and its slopes in the strains, between cell 0 and each of some cells of the infinite lattice."""

    shifts: Ints  # (cells, 3)
    matrices: Floats  # (1 + strains, cells, modes, modes), mass-weighted

    @classmethod
    def of_bonds(cls, structure: Structure, bonds: Bonds, bond_hessians: Floats) -> "ForceConstants":
        """Exact for pairs, even those that reach across the supercell."""
        reduction = lattice.reduction(structure.cell)  # Shifts of a skewed cell would need a far larger grid.
        bonds = replace(bonds, shift=bonds.shift @ lattice.inverse(reduction))
        reach = abs(bonds.shift).max(axis=0)
        roomy = replace(structure, repeats=tuple(2 * reach + 1))
        shifts = (roomy.cell_indices + reach) % (2 * reach + 1) - reach
        return cls(shifts @ reduction, np.array([hessian_from_bonds(roomy, bonds, each) for each in bond_hessians]))

    @classmethod
    def of_supercell(cls, structure: Structure, operators: Floats) -> "ForceConstants":
        """Each pair's constant goes to its nearest periodic images, in equal shares. A slight strain breaks no tie."""
        periods = np.diag(structure.repeats)
        periods = lattice.reduction(periods @ structure.cell) @ periods
        cells = structure.cell_indices
        cells = cells - np.floor(cells @ np.linalg.inv(periods) + 1e-9).astype(int) @ periods
        gaps = structure.basis - structure.basis[:, None]
        reach = 2 + np.floor(abs(gaps @ np.linalg.inv(periods @ structure.cell)).max(axis=(0, 1))).astype(int)
        shifts = ((np.indices(2 * reach).reshape(3, -1).T - reach) @ periods)[:, None] + cells
        lengths = np.linalg.norm((shifts @ structure.cell)[:, :, None, None] + gaps, axis=-1)
        nearest = lengths < lengths.min(axis=0) + 10 * ROUNDING * structure.spacing
        image, cell = np.nonzero(nearest.any(axis=(2, 3)))
        shares = (nearest / nearest.sum(axis=0))[image, cell].repeat(3, axis=1).repeat(3, axis=2)
        return cls(shifts[image, cell], operators[:, cell] * shares)

    def at(self, wave_vectors: Floats) -> Complexes:
        """(1 + strains, wave vectors, modes, modes): the dynamical matrices and their slopes."""
        phases = np.exp(2j * np.pi * wave_vectors @ self.shifts.T)
        return np.asarray(np.tensordot(phases, self.matrices, (1, 1)), complex).swapaxes(0, 1)

    def phonons(self, structure: Structure, wave_vectors: Floats) -> tuple[Floats, Floats]:
        """ω² (wave vectors, modes), and its slopes in the strains and the masses, at fractional wave vectors."""
        matrix, *changes = self.at(wave_vectors)
        squares, vectors = np.linalg.eigh(matrix)
        slopes = [(vectors.conj() * (change @ vectors)).sum(axis=1).real for change in changes]
        slopes += [-squares * (share @ abs(vectors) ** 2) for share in free_energy.species_shares(structure)]
        return squares, np.array(slopes)


def graded_mesh(structure: Structure, size: int) -> tuple[Floats, Floats]:
    """Half of the zone, and weights that add up to 1. The points crowd toward Γ, where a cold crystal's heat is."""
    spacing = 4 ** (1 / 3) * structure.spacing
    reduction = lattice.reduction(structure.cell)
    counts = 2 * np.ceil(size / 2 * spacing * np.linalg.norm(np.linalg.inv(reduction @ structure.cell), axis=0) - 1e-6)
    even = [(np.arange(max(count, 4)) + 0.5) / max(count, 4) for count in counts]
    even[0] = even[0][: len(even[0]) // 2]
    grid = np.stack(np.meshgrid(*even, indexing="ij"), axis=-1).reshape(-1, 3)
    weights = (1 - np.cos(2 * np.pi * grid)).prod(axis=1)
    return (grid - np.sin(2 * np.pi * grid) / (2 * np.pi)) @ lattice.inverse(reduction).T, weights / weights.sum()


def size_correction(
    thermal: Thermal, structure: Structure, constants: ForceConstants, rough: bool = False
) -> tuple[Derivatives, float]:
    """The infinite harmonic crystal less the supercell with its centre of mass, and the share of unstable phonons.

    A `rough` one has a fixed, coarse mesh, which is enough to compare force constants that differ by their noise.
    """
    modes = structure.basis.size
    squares, slopes = constants.phonons(structure, structure.cell_indices / structure.repeats)
    vibrating = np.argsort(abs(squares[0]))[3:].tolist() + list(range(modes, squares.size))
    finite = free_energy.vibrations(
        thermal, abs(squares.ravel()[vibrating]), slopes.reshape(len(slopes), -1)[:, vibrating]
    )
    finite = finite.plus(free_energy.centre_of_mass(thermal, structure, len(constants.matrices) - 1))
    # Interpolation is at its worst near Γ, where it can give a phonon any Grüneisen parameter.
    steepest = (
        2 * abs(slopes.reshape(len(slopes), -1)[:, vibrating] / squares.ravel()[vibrating]).max(axis=1)[:, None, None]
    )
    previous = None
    for size in _MESH_SIZES[:1] if rough else _MESH_SIZES:
        points, weights = graded_mesh(structure, size)
        total, unstable = finite.plus(finite, -1), 0.0
        for part in np.array_split(
            np.arange(len(points)), max(1, min(len(points), round(len(points) * modes**2 / _CHUNK)))
        ):
            squares, slopes = constants.phonons(structure, points[part])
            slopes = np.clip(slopes, -steepest * abs(squares), steepest * abs(squares))
            counts = structure.cells * np.repeat(weights[part], modes)
            total = total.plus(
                free_energy.vibrations(thermal, abs(squares).ravel(), slopes.reshape(len(slopes), -1), counts)
            )
            unstable += float(counts @ (squares.ravel() < 0)) / structure.coordinates
        heat_capacity = -total.second[0, 0]
        if (
            previous
            and abs(heat_capacity + previous.second[0, 0]) < 1e-3 * min(heat_capacity, 0.1 * structure.atoms)
            and abs(total.value - previous.value) < 2e-5 * structure.atoms
        ):
            break
        previous = total
    return total.plus(finite, -1), unstable
