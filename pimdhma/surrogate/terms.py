"""The terms that a fit may use, and what each adds to the energy, the virial and the gradient of a configuration.

Each kind of term fills its columns of an array (calls, rows, columns). A call's rows are the energy, the virial's six
`MANDEL` components, and the gradient on each coordinate.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pimdhma.common.arrays import Floats, Ints
from pimdhma.surrogate import clusters
from pimdhma.surrogate.fitted import BOND_DEGREE, MANDEL, TRIANGLE_DEGREE, green_strain, saturated, triangle_powers
from pimdhma.surrogate.invariants import SpaceGroup
from pimdhma.system.pairs import Bonds
from pimdhma.system.structure import Structure

ENERGY, VIRIAL, GRADIENT = 0, slice(1, 7), slice(7, None)

LOW_BOND_DEGREE = 4
NEAR = 1.7  # mean spacings, within which a bond may have the full degree
_UNIT = 0.3  # of s and t: in this unit, the successive coefficients of a smooth potential are of a size
_SPRING_REACH = 3.95  # mean spacings, which hold about 256 neighbours
_MOST_SPRING_TERMS, _MOST_STRAINED_SPRING_TERMS, _MOST_STRAINED_SITE_TERMS = 400, 200, 250
_SPRING_SHELLS = (1.3, 1.7, 2.1, 2.5, 3.0, 3.5)  # mean spacings

# The time that the model takes for each, in about nanoseconds for one row.
_BOND_COST, _HIGH_BOND_COST, _SPRING_COST = 3.5, 0.7, 0.5
_TRIANGLE_COSTS = {2: 1.0, 3: 0.6, 4: 1.1, 5: 1.8}


class Block(NamedTuple):
    """Columns whose coefficients are expected to be of one size, and are kept or dropped together."""

    name: tuple[Any, ...]
    size: int
    cost: float  # for an atom; 0 for a block that always stays
    needs: tuple[tuple[Any, ...], ...] = ()  # the blocks without which it cannot stay


class Geometry(NamedTuple):
    """Configurations, measured from the terms' structure."""

    deformations: Floats  # (calls, 3, 3)
    displacements: Floats  # (calls, atoms, 3)

    def undeformed(self) -> Floats:
        """The displacements less their mean, with the deformation undone."""
        return (self.displacements - self.displacements.mean(axis=1, keepdims=True)) @ np.linalg.inv(self.deformations)

    def virials(self, by_strain: Floats) -> Floats:
        """(calls, 6, columns), from derivatives in the Green strain of the same shape."""
        f = self.deformations
        return np.einsum("iab,nca,jcd,ndb->nij", MANDEL, f, MANDEL, f, optimize=True) @ by_strain

    def gradients(self, by_undeformed: Floats) -> Floats:
        """(calls, coordinates, columns), from derivatives in `undeformed` (calls, atoms, 3, columns)."""
        centred = by_undeformed - by_undeformed.mean(axis=1, keepdims=True)
        calls, atoms, _, columns = centred.shape
        return (np.linalg.inv(self.deformations)[:, None] @ centred).reshape(calls, 3 * atoms, columns)


def bond_ends(structure: Structure, bonds: Bonds) -> tuple[Ints, Ints]:
    """The atoms at either end, each (bonds, cells)."""
    return bonds.first[:, None] * structure.cells + np.arange(structure.cells), bonds.partners(structure).T


def separations(structure: Structure, bonds: Bonds, geometry: Geometry) -> Floats:
    """(calls, bonds, cells, 3)"""
    first, second = bond_ends(structure, bonds)
    between_sites = bonds.vectors(structure) @ geometry.deformations
    return between_sites[:, :, None] + geometry.displacements.take(second, 1) - geometry.displacements.take(first, 1)


def length_ranges(structure: Structure, bonds: Bonds, classes: Ints, geometry: Geometry) -> Floats:
    """(calls, classes, 3): the shortest, the longest and the mean bond. `classes` ascend."""
    starts, counts = np.unique(classes, return_index=True, return_counts=True)[1:]
    found = np.empty((len(geometry.deformations), len(starts), 3))
    chunk = 1 + 100_000 // max(1, len(bonds) * structure.cells)
    for start in range(0, len(found), chunk):
        part = slice(start, start + chunk)
        d = separations(structure, bonds, Geometry(*(each[part] for each in geometry)))
        r = np.sqrt(np.einsum("...i,...i->...", d, d))
        found[part, :, 0] = np.minimum.reduceat(r.min(axis=2), starts, axis=1)
        found[part, :, 1] = np.maximum.reduceat(r.max(axis=2), starts, axis=1)
        found[part, :, 2] = np.add.reduceat(r.mean(axis=2), starts, axis=1) / counts
    return found


@functools.cache
def _lower_powers(degree: int) -> list[tuple[int, ...]]:
    """All the powers of three sides below this total degree, lowest first."""
    return sorted((each for each in np.ndindex(degree, degree, degree) if sum(each) < degree), key=sum)


def _monomials(sides: Floats, degree: int) -> Floats:
    """(`_lower_powers`, triangles), from `sides` (3, triangles)."""
    powers = _lower_powers(degree)
    values = np.ones((len(powers), sides.shape[1]))
    for row, each in enumerate(powers[1:], 1):
        side = next(side for side in range(3) if each[side])
        np.multiply(values[powers.index(_lowered(each, side))], sides[side], out=values[row])
    return values


def _lowered(powers: tuple[int, ...], side: int) -> tuple[int, ...]:
    return tuple(power - (place == side) for place, power in enumerate(powers))


@functools.cache
def _derivatives(degree: int) -> Floats:
    """(3, `_lower_powers`, `triangle_powers`): the derivative in each side."""
    lower, powers = _lower_powers(degree), triangle_powers(degree)
    found = np.zeros((3, len(lower), len(powers)))
    for column, each in enumerate(powers):
        for side in np.flatnonzero(each).tolist():
            found[side, lower.index(_lowered(each, side)), column] = each[side]
    return found


class _Triangles:
    """One class."""

    def __init__(self, structure: Structure, members: clusters.TriangleClass, first_bonds: Ints) -> None:
        self.members = members
        self.parts = [clusters.terms_of(members.side_classes, degree) for degree in range(2, members.degree + 1)]
        rows = len(self.parts[-1])
        self.degrees = np.concatenate([np.full(part.shape[1], 2 + k) for k, part in enumerate(self.parts)])
        # (`triangle_powers`, columns)
        self.terms = np.hstack([np.pad(part, ((0, rows - len(part)), (0, 0))) for part in self.parts])
        self.terms /= _UNIT**self.degrees
        cells = structure.cell_number(members.shifts[:, :, None] + structure.cell_indices)
        within_class = members.sides - first_bonds[list(members.side_classes)]
        self._places = (within_class[..., None] * structure.cells + cells).swapaxes(0, 1).reshape(3, -1)

    def fill(self, out: Floats, sides: Sequence[Floats], jacobians: Sequence[Any]) -> None:
        """For each class of bonds, `sides` has t (calls, bonds × cells), and `jacobians` the rows' slopes in it."""
        classes, calls = self.members.side_classes, len(out)
        places = [
            (self._places[k] + sides[c].shape[1] * np.arange(calls)[:, None]).ravel() for k, c in enumerate(classes)
        ]
        t = np.array([sides[c].ravel()[each] for c, each in zip(classes, places, strict=True)])
        monomials, count = _monomials(t, self.members.degree).T, t.shape[1]
        by_class: dict[int, Any] = dict.fromkeys(classes, 0)
        for c, where, derivative in zip(classes, places, _derivatives(self.members.degree), strict=True):
            onto_bonds = scipy.sparse.csc_array((np.ones(count), where, np.arange(count + 1)), (sides[c].size, count))
            by_class[c] = by_class[c] + onto_bonds @ (monomials @ (derivative @ self.terms))
        out[:] = np.reshape(sum(jacobians[c] @ slopes for c, slopes in by_class.items()), out.shape)
        out[:, ENERGY] /= self.degrees


class ClusterTerms:
    """Polynomials in the bonds, and in the sides of triangles."""

    def __init__(self, structure: Structure, orbits: Ints, seen: Geometry, bond_degree: int, triangle_degree: int):
        self._structure, self._found = structure, clusters.bond_classes(structure, orbits)
        bonds, classes, site_lengths = self._found
        ranges = length_ranges(structure, bonds, classes, seen)
        self._lengths = ranges[..., 2].mean(axis=0)
        self._seen = np.column_stack([ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)])
        self._bounds = np.searchsorted(classes, np.arange(len(site_lengths) + 1))
        self._degrees = np.minimum(
            np.where(site_lengths < NEAR * structure.spacing, BOND_DEGREE, LOW_BOND_DEGREE), bond_degree
        )
        triangles = clusters.triangle_classes(structure, self._found, triangle_degree) if triangle_degree else []
        self._triangles = [_Triangles(structure, each, self._bounds) for each in triangles]
        self.work = (len(bonds) + sum(len(each.sides) for each in triangles)) * structure.cells  # for each call
        self.blocks = []
        for c, degree in enumerate(self._degrees):
            count = (self._bounds[c + 1] - self._bounds[c]) / len(structure.basis)
            # The nearest always stay, since their lengths show where a chain has left the data.
            cost = count * _BOND_COST * (site_lengths[c] > 1.2 * site_lengths[0])
            self.blocks.append(Block(("bond", c), min(degree, LOW_BOND_DEGREE), cost))
            if degree > LOW_BOND_DEGREE:
                high = degree - LOW_BOND_DEGREE
                self.blocks.append(Block(("high bond", c), high, count * _HIGH_BOND_COST, (("bond", c),)))
        for index, each in enumerate(self._triangles):
            needs: tuple[tuple[Any, ...], ...] = tuple(("bond", c) for c in set(each.members.side_classes))
            for degree, part in enumerate(each.parts, 2):
                cost = len(each.members.sides) / len(structure.basis) * _TRIANGLE_COSTS[degree]
                self.blocks.append(Block(("triangle", index, degree), part.shape[1], cost, needs))
                needs = (self.blocks[-1].name,)

    def _jacobian(self, bonds: Bonds, d: Floats, slopes: Floats, energies: Floats) -> Any:
        """Sparse (calls × rows, calls × bonds × cells), for a variable whose gradient in a bond's `d` is slope × d."""
        calls, rows = len(d), 7 + self._structure.coordinates
        first, second = (7 + 3 * each.reshape(-1, 1) + np.arange(3) for each in bond_ends(self._structure, bonds))
        places = np.hstack([np.broadcast_to(np.arange(7), (len(first), 7)), first, second])
        pulls = slopes[..., None] * d
        virials = (pulls[..., None] * d[..., None, :]).reshape(calls, -1, 9) @ MANDEL.reshape(6, 9).T
        values = np.concatenate([energies[..., None], virials, -pulls, pulls], axis=2).ravel()
        places = (places + rows * np.arange(calls)[:, None, None]).ravel()
        return scipy.sparse.csc_array((values, places, np.arange(0, len(values) + 1, 13)), (calls * rows, slopes.size))

    def fill(self, out: Floats, geometry: Geometry) -> None:
        """A term of degree n is Σ t ∂/∂t over n, by Euler's theorem, so one product gives all its rows."""
        column, sides, jacobians = 0, [], []
        in_triangles = {c for each in self._triangles for c in each.members.side_classes}
        for c, degree in enumerate(self._degrees):
            bonds = self._found.bonds.select(np.arange(self._bounds[c], self._bounds[c + 1]))
            d = separations(self._structure, bonds, geometry).reshape(len(out), -1, 3)
            inverse = 1 / np.sqrt(np.einsum("...i,...i->...", d, d))
            s, slopes = 1 - self._lengths[c] * inverse, self._lengths[c] * inverse**3
            powers = np.arange(1, degree + 1)
            derivatives = np.vander(s.ravel() / _UNIT, degree, increasing=True) * (powers / _UNIT)
            part = out[..., column : column + degree]
            part[:] = (self._jacobian(bonds, d, slopes, s) @ derivatives).reshape(part.shape)
            part[:, ENERGY] /= powers
            column += degree
            t, by_s = saturated(s)
            sides.append(t)
            jacobians.append(self._jacobian(bonds, d, slopes * by_s, t) if c in in_triangles else None)
        for each in self._triangles:
            each.fill(out[..., column : column + len(each.degrees)], sides, jacobians)
            column += len(each.degrees)

    def arrays(self, coefficients: Floats) -> dict[str, np.ndarray]:
        """The fields of `Surrogate`, without the classes whose coefficients are all 0."""
        sizes = [*self._degrees, *(len(each.degrees) for each in self._triangles)]
        parts = np.split(coefficients, np.cumsum(sizes)[:-1])
        of_bonds = np.array([np.pad(part, (0, BOND_DEGREE - len(part))) for part in parts[: len(self._degrees)]])
        of_bonds /= _UNIT ** np.arange(1, BOND_DEGREE + 1)
        kept = [pair for pair in zip(self._triangles, parts[len(self._degrees) :], strict=True) if pair[1].any()]
        of_triangles = np.zeros((len(kept), len(triangle_powers(TRIANGLE_DEGREE))))
        for row, (each, part) in zip(of_triangles, kept, strict=True):
            row[: len(each.terms)] = each.terms @ part
        members = [each.members for each, _ in kept]
        used = np.count_nonzero(of_bonds, axis=1) > 0
        used[[0, *(c for each in members for c in each.side_classes)]] = True
        chosen = used[self._found.classes]
        bonds = self._found.bonds.select(chosen)
        limits, walls = _continuation(of_bonds[used], 1 - self._lengths[used, None] / self._seen[used])
        sides = np.concatenate([np.zeros((0, 3), int), *(each.sides for each in members)])
        return {
            "bond_atoms": np.column_stack([bonds.first, bonds.second]),
            "bond_shifts": bonds.shift,
            "bond_classes": (np.cumsum(used) - 1)[self._found.classes[chosen]],
            "bond_lengths": self._lengths[used],
            "bond_coefficients": of_bonds[used],
            "bond_limits": limits,
            "bond_walls": walls,
            "lengths_seen": self._seen[used],
            "triangle_sides": (np.cumsum(chosen) - 1)[sides],
            "triangle_shifts": np.concatenate([np.zeros((0, 3, 3), int), *(each.shifts for each in members)]),
            "triangle_classes": np.repeat(np.arange(len(members)), [len(each.sides) for each in members]),
            "triangle_coefficients": of_triangles,
        }


def _continuation(coefficients: Floats, seen: Floats) -> tuple[Floats, Floats]:
    """`bond_limits` and `bond_walls`, from the range of s that was seen (classes, 2).

    Beyond the data a polynomial is followed only while it grows stiffer, toward short bonds, so that it cannot dive.
    """
    limits, walls = np.empty(seen.shape), np.empty(len(seen))
    for c, (shortest, longest) in enumerate(seen):
        curvature = np.polynomial.Polynomial([0, *coefficients[c]]).deriv(2)
        width = longest - shortest
        beyond = shortest - width * np.linspace(0, 0.5, 26)
        rising = np.append(np.diff(curvature(beyond)) > 0, False)
        limits[c] = beyond[max(int(np.argmin(rising)), 2)], longest + 0.15 * width
        walls[c] = max(curvature(limits[c, 0]), 0.0)
    return limits, walls


class SpringTerms:
    """The harmonic remainder, and its slope in the volume."""

    def __init__(self, structure: Structure, group: SpaceGroup, strained: bool) -> None:
        self._structure = structure
        self._springs = springs = group.springs(_SPRING_REACH * structure.spacing, _MOST_SPRING_TERMS)
        count = len(springs.distances)
        self._counts = count, min(count, _MOST_STRAINED_SPRING_TERMS) * strained
        shells = np.searchsorted(_SPRING_SHELLS, springs.distances / structure.spacing)
        self.blocks = []
        for order, stop in enumerate(self._counts):
            for shell in np.unique(shells[:stop]):
                pairs = springs.pairs[:stop][shells[:stop] == shell]
                self.blocks.append(Block(("spring", order, shell), len(pairs), pairs.sum() * _SPRING_COST))
        rows = (3 * springs.atoms[:, :1, None] + np.arange(3)[:, None]) * count + springs.terms[:, None, None]
        rows, columns = np.broadcast_arrays(rows, 3 * springs.atoms[:, 1:, None] + np.arange(3))
        shape = (structure.basis.size * count, structure.coordinates)
        self._matrix = scipy.sparse.csr_array((springs.blocks.ravel(), (rows.ravel(), columns.ravel())), shape)
        self._matrix.data[abs(self._matrix.data) < 1e-12] = 0
        self._matrix.eliminate_zeros()
        self._shifted = structure.cell_number(structure.cell_indices[:, None] + structure.cell_indices)

    def fill(self, out: Floats, geometry: Geometry) -> None:
        structure, (count, strained), u = self._structure, self._counts, geometry.undeformed()
        calls, basis, cells = len(u), len(structure.basis), structure.cells
        # As seen from each cell: (coordinates, calls × cells).
        around = u.reshape(calls, basis, cells, 3)[:, :, self._shifted].transpose(1, 2, 4, 0, 3)
        pulls = (self._matrix @ around.reshape(structure.coordinates, -1)).reshape(basis, 3, count, calls, cells)
        pulls = pulls.transpose(3, 0, 4, 1, 2).reshape(calls, structure.atoms, 3, count)
        out[:, ENERGY, :count] = np.einsum("nia,niak->nk", u, pulls) / 2
        out[:, VIRIAL, :count] = 0
        out[:, GRADIENT, :count] = geometry.gradients(pulls)
        traces = green_strain(geometry.deformations)[:, :3].sum(axis=1)
        out[..., count:] = traces[:, None, None] * out[..., :strained]
        out[:, VIRIAL, count:] = geometry.virials((np.arange(6) < 3)[:, None] * out[:, None, ENERGY, :strained])

    def arrays(self, coefficients: Floats) -> dict[str, np.ndarray]:
        springs, count = self._springs, self._counts[0]
        by_order = np.pad(coefficients, (0, 2 * count - len(coefficients))).reshape(2, count)
        orders, entries = np.nonzero(by_order[:, springs.terms])
        keys, places = np.unique(np.column_stack([orders, springs.atoms[entries]]), axis=0, return_inverse=True)
        blocks = np.zeros((len(keys), 3, 3))
        np.add.at(
            blocks, places.ravel(), by_order[orders, springs.terms[entries], None, None] * springs.blocks[entries]
        )
        return {"spring_atoms": keys[:, 1:], "spring_blocks": blocks, "spring_orders": keys[:, 0]}


class StaticTerms:
    """Steady forces on the sites, their slopes in the strain, and a polynomial in the strain."""

    def __init__(self, structure: Structure, group: SpaceGroup, strained: bool) -> None:
        self._structure, count = structure, len(structure.basis)
        steady = group.site_vectors(strained=False)
        parts = [np.pad(steady, ((0, 0), (0, 6), (0, 0), (0, 0)))]
        if strained and len(steady) <= _MOST_STRAINED_SITE_TERMS:
            slopes = group.site_vectors(strained=True)
            if len(slopes) > _MOST_STRAINED_SITE_TERMS:  # Then only in the volume.
                slopes = steady * (np.arange(6) < 3)[:, None, None]
            parts.append(np.pad(slopes, ((0, 0), (1, 0), (0, 0), (0, 0))))
        # A force that is the same on all sites does nothing.
        parts = [part - part.mean(axis=2, keepdims=True) for part in parts]
        parts = [part[abs(part).max(axis=(1, 2, 3), initial=0) > 1e-6] for part in parts]
        self._sites = np.concatenate(parts).reshape(-1, 7, count, 3)
        forms = [group.cell_polynomials(degree) for degree in range(4 if strained else 2)]
        self._forms = np.concatenate(forms) * structure.atoms
        self.blocks = [Block(("site", order), len(part), 0.0) for order, part in enumerate(parts) if len(part)]
        self.blocks += [Block(("cell", degree), len(part), 0.0) for degree, part in enumerate(forms)]

    def fill(self, out: Floats, geometry: Geometry) -> None:
        structure, count, calls = self._structure, len(self._sites), len(out)
        strains = np.column_stack([np.ones(calls), green_strain(geometry.deformations)])
        sums = geometry.undeformed().reshape(calls, -1, structure.cells, 3).sum(axis=2)
        by_strain = np.einsum("nba,kiba->nik", sums, self._sites, optimize=True)
        pulls = np.einsum("ni,kiba->nbak", strains, self._sites, optimize=True)
        out[:, ENERGY, :count] = np.einsum("ni,nik->nk", strains, by_strain)
        out[:, VIRIAL, :count] = geometry.virials(by_strain[:, 1:])
        out[:, GRADIENT, :count] = geometry.gradients(np.repeat(pulls, structure.cells, axis=1))
        by_strain = np.einsum("kijl,nj,nl->nik", self._forms, strains, strains)
        out[:, ENERGY, count:] = np.einsum("ni,nik->nk", strains, by_strain)
        out[:, VIRIAL, count:] = geometry.virials(3 * by_strain[:, 1:])
        out[:, GRADIENT, count:] = 0

    def arrays(self, coefficients: Floats) -> dict[str, np.ndarray]:
        of_sites, of_cell = np.split(coefficients, [len(self._sites)])
        return {
            "site_gradients": np.tensordot(of_sites, self._sites, 1),
            "cell_polynomial": np.tensordot(of_cell, self._forms, 1),
        }


Terms = ClusterTerms | SpringTerms | StaticTerms
