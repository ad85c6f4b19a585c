"""The terms of a fit that are polynomials in the lengths of bonds."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from pimdhma.common.arrays import Floats, Ints
from pimdhma.surrogate import clusters
from pimdhma.surrogate.fitted import (
    BOND_DEGREE,
    LOW_BOND_DEGREE,
    MANDEL,
    MOMENT_CLASSES,
    MOMENT_POWERS,
    TRIANGLE_DEGREE,
    Powers,
    saturated,
    triangle_powers,
)
from pimdhma.surrogate.terms import (
    ENERGY,
    NEAR,
    Block,
    Geometry,
    bond_ends,
    length_ranges,
    separations,
)
from pimdhma.system.pairs import Bonds
from pimdhma.system.structure import Structure

_UNIT = 0.3  # of s and t: in this unit, the successive coefficients of a smooth potential are of a size
_MOST_MOMENT_KINDS = 5
_BOND_COST, _HIGH_BOND_COST = 3.5, 0.7
_TRIANGLE_COSTS, _MOMENT_COST = {2: 1.0, 3: 0.6, 4: 1.1, 5: 1.8}, 60.0


@functools.cache
def _lower_powers(powers: Powers) -> list[tuple[int, ...]]:
    """All those below the highest total degree, lowest first."""
    degree = max(map(sum, powers))
    return sorted((each for each in np.ndindex(*[degree] * len(powers[0])) if sum(each) < degree), key=sum)


def _lowered(term: tuple[int, ...], variable: int) -> tuple[int, ...]:
    return tuple(power - (place == variable) for place, power in enumerate(term))


def _monomials(variables: Floats, powers: Powers) -> Floats:
    """(points, `_lower_powers`), from `variables` (variables, points)."""
    lower = _lower_powers(powers)
    values = np.ones((len(lower), variables.shape[1]))
    for row, each in enumerate(lower[1:], 1):
        variable = each.index(max(each))
        np.multiply(values[lower.index(_lowered(each, variable))], variables[variable], out=values[row])
    return values.T


@functools.cache
def _derivatives(powers: Powers) -> Floats:
    """(variables, `_lower_powers`, powers): the derivative of each term in each variable."""
    lower = _lower_powers(powers)
    found = np.zeros((len(powers[0]), len(lower), len(powers)))
    for column, each in enumerate(powers):
        for variable in np.flatnonzero(each).tolist():
            found[variable, lower.index(_lowered(each, variable)), column] = each[variable]
    return found


class _Moments:
    """One kind of site: products of the sums of t and t² over each of its shortest classes of bonds."""

    def __init__(self, structure: Structure, sites: Ints, bonds: dict[int, Bonds]) -> None:
        self.sites = sites
        self._sums: dict[int, Any] = {}  # by class: sparse (atoms of this kind, bonds × cells)
        atoms = (sites[:, None] * structure.cells + np.arange(structure.cells)).ravel()
        for c, each in bonds.items():
            if len(self._sums) < MOMENT_CLASSES and np.isin([each.first, each.second], sites).any():
                ends = np.ravel(bond_ends(structure, each))
                places = np.tile(np.arange(len(ends) // 2), 2)
                shape = structure.atoms, len(ends) // 2
                self._sums[c] = scipy.sparse.csr_array((np.ones(len(ends)), (ends, places)), shape)[atoms]
        self.classes = list(self._sums)
        powers = np.array(MOMENT_POWERS)
        self.degrees = powers @ np.tile([1, 2], MOMENT_CLASSES)  # in t
        self.scales = 0.5 ** powers.sum(axis=1) / _UNIT**self.degrees

    def fill(self, out: Floats, sides: Sequence[Floats], jacobians: Sequence[Any]) -> None:
        """See `_Triangles.fill`."""
        sums = [scipy.sparse.block_diag([each] * len(out), "csr") for each in self._sums.values()]
        moments = np.zeros((MOMENT_CLASSES, 2, sums[0].shape[0]))
        for pair, c, each in zip(moments, self.classes, sums, strict=False):
            pair[:] = each @ sides[c].ravel(), each @ sides[c].ravel() ** 2
        slopes = _monomials(moments.reshape(2 * MOMENT_CLASSES, -1), MOMENT_POWERS) @ _derivatives(MOMENT_POWERS)
        out[:] = 0
        for c, each, by_first, by_second in zip(self.classes, sums, slopes[::2], slopes[1::2], strict=False):
            by_side = each.T @ by_first + 2 * sides[c].reshape(-1, 1) * (each.T @ by_second)
            out += (jacobians[c] @ by_side).reshape(out.shape) * self.scales
        out[:, ENERGY] /= self.degrees


class _Triangles:
    """One class."""

    def __init__(self, structure: Structure, members: clusters.TriangleClass, first_bonds: Ints) -> None:
        self.members, self.classes = members, members.side_classes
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
        classes, calls = self.classes, len(out)
        places = [
            (self._places[k] + sides[c].shape[1] * np.arange(calls)[:, None]).ravel() for k, c in enumerate(classes)
        ]
        t = np.array([sides[c].ravel()[each] for c, each in zip(classes, places, strict=True)])
        powers = triangle_powers(self.members.degree)
        monomials, count = _monomials(t, powers), t.shape[1]
        by_class: dict[int, Any] = dict.fromkeys(classes, 0)
        for c, where, derivative in zip(classes, places, _derivatives(powers), strict=True):
            onto_bonds = scipy.sparse.csc_array((np.ones(count), where, np.arange(count + 1)), (sides[c].size, count))
            by_class[c] = by_class[c] + onto_bonds @ (monomials @ (derivative @ self.terms))
        out[:] = np.reshape(sum(jacobians[c] @ slopes for c, slopes in by_class.items()), out.shape)
        out[:, ENERGY] /= self.degrees


class ClusterTerms:
    """Bonds, triangles, and with triangles of degree 4 or more the moments of sites."""

    def __init__(self, structure: Structure, orbits: Ints, seen: Geometry, bond_degree: int, triangle_degree: int):
        self._structure, self._found = structure, clusters.bond_classes(structure, orbits)
        bonds, classes, site_lengths, kinds = self._found
        ranges = length_ranges(structure, bonds, classes, seen)
        self._lengths = ranges[..., 2].mean(axis=0)
        self._seen = np.column_stack([ranges[..., 0].min(axis=0), ranges[..., 1].max(axis=0)])
        self._bounds = np.searchsorted(classes, np.arange(len(site_lengths) + 1))
        self._degrees = np.minimum(
            np.where(site_lengths < NEAR * structure.spacing, BOND_DEGREE, LOW_BOND_DEGREE), bond_degree
        )
        triangles = clusters.triangle_classes(structure, self._found, triangle_degree) if triangle_degree else []
        self._triangles = [_Triangles(structure, each, self._bounds) for each in triangles]
        self._bonds = {c: bonds.select(classes == c) for c in range(len(site_lengths))}
        with_moments = range(kinds.max() + 1) if triangle_degree >= 4 and kinds.max() < _MOST_MOMENT_KINDS else ()
        self._moments = [_Moments(structure, np.flatnonzero(kinds == kind), self._bonds) for kind in with_moments]
        self._products: list[_Triangles | _Moments] = [*self._triangles, *self._moments]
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
        for index, moments in enumerate(self._moments):
            cost, needs = _MOMENT_COST * len(moments.sites) / len(kinds), tuple(("bond", c) for c in moments.classes)
            squares = sum(sum(each) == 2 for each in MOMENT_POWERS)
            self.blocks.append(Block(("moments", index, 2), squares, cost / 2, needs))
            self.blocks.append(
                Block(("moments", index, 3), len(MOMENT_POWERS) - squares, cost / 2, (self.blocks[-1].name,))
            )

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
        in_products = {c for each in self._products for c in each.classes}
        for c, degree in enumerate(self._degrees):
            bonds = self._bonds[c]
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
            jacobians.append(self._jacobian(bonds, d, slopes * by_s, t) if c in in_products else None)
        for each in self._products:
            each.fill(out[..., column : column + len(each.degrees)], sides, jacobians)
            column += len(each.degrees)

    def arrays(self, coefficients: Floats) -> dict[str, np.ndarray]:
        """The fields of `Surrogate`, without the classes whose coefficients are all 0."""
        sizes = [*self._degrees, *(len(each.degrees) for each in self._products)]
        parts = np.split(coefficients, np.cumsum(sizes)[:-1])
        of_bonds = np.array([np.pad(part, (0, BOND_DEGREE - len(part))) for part in parts[: len(self._degrees)]])
        of_bonds /= _UNIT ** np.arange(1, BOND_DEGREE + 1)
        kept = [pair for pair in zip(self._triangles, parts[len(self._degrees) :], strict=False) if pair[1].any()]
        of_triangles = np.zeros((len(kept), len(triangle_powers(TRIANGLE_DEGREE))))
        for row, (each, part) in zip(of_triangles, kept, strict=True):
            row[: len(each.terms)] = each.terms @ part
        members = [each.members for each, _ in kept]
        used = np.count_nonzero(of_bonds, axis=1) > 0
        of_sites = np.zeros((len(self._structure.basis), len(MOMENT_POWERS)))
        summed = np.full((len(of_sites), MOMENT_CLASSES), -1)
        for moments, part in zip(self._moments, parts[len(parts) - len(self._moments) :], strict=True):
            if part.any():
                of_sites[moments.sites] = part * moments.scales
                summed[moments.sites, : len(moments.classes)] = moments.classes
        used[[0, *summed[summed >= 0], *(c for each in members for c in each.side_classes)]] = True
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
            "moment_classes": np.where(summed < 0, -1, (np.cumsum(used) - 1)[summed]),
            "moment_coefficients": of_sites,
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
