"""The surrogate's loops. Every row has the same bonds and triangles, so rows go on the vector lanes.

A block of rows is transposed into *planes*, each [coordinate, lane]. A first pass over the bonds measures them, the
triangles and the sites' moments then add to their slopes, and a last pass turns those slopes into forces.
"""

from typing import Any, NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats, Ints
from pimdhma.compiled import simd
from pimdhma.compiled.jit import inlined, kernel
from pimdhma.compiled.polynomials import polynomial
from pimdhma.compiled.simd import item, load, store
from pimdhma.surrogate.fitted import (
    BOND_DEGREE,
    LOW_BOND_DEGREE,
    MOMENT_POWERS,
    SATURATION,
    TRIANGLE_DEGREE,
    triangle_powers,
)

WIDTH = simd.NATIVE_WIDTH
_LANES = (0,) * WIDTH
ATOM = 3 * WIDTH  # the doubles that an atom takes in a plane
SIDE = 2 * WIDTH  # and that a bond takes in either scratch array

# A row's sums: the energy, its slopes in the Green strain at fixed bonds, and the bonds' virial xx, yy, zz, yz, xz, xy.
TOTALS = 13
_CONSTANTS = 4 + BOND_DEGREE
_TERMS = len(triangle_powers(TRIANGLE_DEGREE))

_short_bond = polynomial([(power,) for power in range(1, LOW_BOND_DEGREE + 1)])
_long_bond = polynomial([(power,) for power in range(1, BOND_DEGREE + 1)])
_quadratic, _cubic, _quartic, _quintic = (polynomial(triangle_powers(degree)) for degree in range(2, 6))
_of_moments, _MOMENT_TERMS = polynomial(MOMENT_POWERS), len(MOMENT_POWERS)


class Tables(NamedTuple):
    """What no deformation changes. Offsets are uint32, and count doubles."""

    ends: np.ndarray  # (bonds × cells, 2): the offsets of a bond's atoms in a plane
    bond_rows: Ints  # (bonds, 5): the class, the degree, 1 if t is needed, and either end's pair of moments or −1
    bond_constants: Floats  # (classes, `_CONSTANTS`): r₀, the two limits, the wall, and the coefficients
    sides: np.ndarray  # (triangles × cells, 3): the offsets of its sides in the scratch
    triangle_runs: Ints  # (classes, 3): the range of `sides`, and the degree
    triangle_coefficients: Floats  # (classes, `_TERMS`)
    moment_sites: Ints  # the basis atoms that have moments
    moment_coefficients: Floats  # (basis atoms, terms)
    spring_runs: Ints  # (2, basis atoms, 2): for either order, the range of an atom's springs
    spring_partners: np.ndarray  # (cells, springs): offsets in a plane
    spring_blocks: Floats  # (springs, 3, 3)
    site_slopes: Floats  # (basis atoms, 6, 3)
    inverse_root_masses: Floats  # (coordinates,)


class Cell(NamedTuple):
    vectors: Floats  # (bonds, 3), between the sites
    inverse: Floats  # (3, 3): undoes the deformation
    site_gradients: Floats  # (basis atoms, 3)
    trace: float  # of the Green strain
    static: Floats  # (TOTALS,): the sums of the polynomial in the strain
    outputs: Floats  # (outputs, TOTALS): the energy and the virial, as combinations of the sums


class Scratch(NamedTuple):
    positions: Floats
    gradients: Floats
    undeformed: Floats
    sides: Floats  # for each bond and cell: t, and ∂U/∂t
    pulls: Floats  # for each bond and cell: the gradient over the separation, of its own energy and of t
    moments: Floats  # two planes: an atom's six moments, and then the energy's slopes in them
    totals: Floats


@inlined
def _load3(plane: Floats, atom: int) -> tuple[Any, Any, Any]:
    return load(plane, atom, _LANES), load(plane, atom + WIDTH, _LANES), load(plane, atom + 2 * WIDTH, _LANES)


@inlined
def _add(array: Floats, offset: int, value: Any) -> None:
    store(array, offset, load(array, offset, _LANES) + value)


@inlined
def _store3(plane: Floats, atom: int, vector: Any) -> None:
    store(plane, atom, vector[0])
    store(plane, atom + WIDTH, vector[1])
    store(plane, atom + 2 * WIDTH, vector[2])


@inlined
def _plus(left: Any, factor: Any, right: Any) -> Any:
    return left[0] + factor * right[0], left[1] + factor * right[1], left[2] + factor * right[2]


@inlined
def _row(table: Floats, offset: int, stride: int) -> tuple[float, float, float]:
    return item(table, offset), item(table, offset + stride), item(table, offset + 2 * stride)


@inlined
def _dot(left: Any, right: Any) -> Any:
    return left[0] * right[0] + left[1] * right[1] + left[2] * right[2]


@inlined
def _times(matrix: Floats, vector: Any, down: int, along: int) -> Any:
    """matrix · vector, where the matrix's rows are `down` apart and its columns `along`."""
    first, second, third = _row(matrix, 0, along), _row(matrix, down, along), _row(matrix, 2 * down, along)
    return _dot(vector, first), _dot(vector, second), _dot(vector, third)


@inlined
def _centre(plane: Floats, atoms: int) -> None:
    zero = simd.zeros(_LANES)
    total = (zero, zero, zero)
    for atom in range(atoms):
        total = _plus(total, 1.0, _load3(plane, atom * ATOM))
    for atom in range(atoms):
        _store3(plane, atom * ATOM, _plus(_load3(plane, atom * ATOM), -1.0 / atoms, total))


@inlined
def _spring_pull(tables: Tables, plane: Floats, order: int, basis_atom: int, cell: int) -> Any:
    zero, blocks = simd.zeros(_LANES), tables.spring_blocks
    by_x = by_y = by_z = (zero, zero, zero)  # Nine sums hide the latency of each.
    for spring in range(tables.spring_runs[order, basis_atom, 0], tables.spring_runs[order, basis_atom, 1]):
        x, y, z = _load3(plane, np.int64(item(tables.spring_partners, cell * len(blocks) + spring)))
        by_x = _plus(by_x, x, _row(blocks, 9 * spring, 3))
        by_y = _plus(by_y, y, _row(blocks, 9 * spring + 1, 3))
        by_z = _plus(by_z, z, _row(blocks, 9 * spring + 2, 3))
    return _plus(_plus(by_x, 1.0, by_y), 1.0, by_z)


@inlined
def _harmonic(tables: Tables, cell: Cell, scratch: Scratch) -> None:
    """The springs and the sites. This starts the gradients."""
    cells, zero, totals = len(tables.spring_partners), simd.zeros(_LANES), scratch.totals
    atoms = len(cell.site_gradients) * cells
    for atom in range(0, atoms * ATOM, ATOM):
        _store3(scratch.undeformed, atom, _times(cell.inverse, _load3(scratch.positions, atom), 1, 3))
    _centre(scratch.undeformed, atoms)
    energy = by_trace = zero
    for basis_atom in range(len(cell.site_gradients)):
        steady, total = _row(cell.site_gradients, 3 * basis_atom, 1), (zero, zero, zero)
        for number in range(cells):
            atom = (basis_atom * cells + number) * ATOM
            pull = _spring_pull(tables, scratch.undeformed, 0, basis_atom, number)
            slope = _spring_pull(tables, scratch.undeformed, 1, basis_atom, number)
            pull, own = _plus(pull, cell.trace, slope), _load3(scratch.undeformed, atom)
            energy, by_trace, total = energy + _dot(own, pull), by_trace + _dot(own, slope), _plus(total, 1.0, own)
            _store3(scratch.gradients, atom, _times(cell.inverse, _plus(pull, 1.0, steady), 3, 1))
        _add(totals, 0, _dot(total, steady))
        for strain in range(6):
            _add(totals, (1 + strain) * WIDTH, _dot(total, _row(tables.site_slopes, 18 * basis_atom + 3 * strain, 1)))
    _centre(scratch.gradients, atoms)
    _add(totals, 0, 0.5 * energy)
    for strain in range(3):
        _add(totals, (1 + strain) * WIDTH, 0.5 * by_trace)


@inlined
def _separation(tables: Tables, positions: Floats, vector: Any, place: int) -> tuple[Any, Any, Any]:
    first, second = np.int64(item(tables.ends, 2 * place)), np.int64(item(tables.ends, 2 * place + 1))
    return first, second, _plus(_plus(_load3(positions, second), -1.0, _load3(positions, first)), 1.0, vector)


@inlined
def _bond_energies(form: Any, constants: Floats, offset: int, start: int, stop: int, scratch: Scratch) -> None:
    """From 1/r in `pulls`, which becomes the gradient over the separation, of the energy and of s."""
    length, wall, energy = item(constants, offset), item(constants, offset + 3), simd.zeros(_LANES)
    low, high = item(constants, offset + 1), item(constants, offset + 2)
    for place in range(start * SIDE, stop * SIDE, SIDE):
        inverse = load(scratch.pulls, place, _LANES)
        ratio = length * inverse
        s, by_separation = 1.0 - ratio, ratio * inverse * inverse
        within = simd.clip(s, low, high)
        value, slope = form(constants, offset + 4, (within,))
        beyond = s - within
        push = wall * simd.clip(beyond, -np.inf, 0.0)
        energy += value + beyond * (slope + 0.5 * push)
        store(scratch.pulls, place, (slope + push) * by_separation)
        store(scratch.pulls, place + WIDTH, by_separation)
        store(scratch.sides, place, s)
        store(scratch.sides, place + WIDTH, simd.zeros(_LANES))
    _add(scratch.totals, 0, energy)


@inlined
def _measure_bonds(tables: Tables, cell: Cell, scratch: Scratch) -> None:
    """In several short loops, since a CPU overlaps the steps of a long one poorly."""
    cells = len(tables.spring_partners)
    for bond in range(len(tables.bond_rows)):
        start, stop, vector = bond * cells, (bond + 1) * cells, _row(cell.vectors, 3 * bond, 1)
        for place in range(start, stop):
            d = _separation(tables, scratch.positions, vector, place)[2]
            store(scratch.pulls, place * SIDE, 1.0 / simd.sqrt(_dot(d, d)))
        offset = tables.bond_rows[bond, 0] * _CONSTANTS
        if tables.bond_rows[bond, 1] > LOW_BOND_DEGREE:
            _bond_energies(_long_bond, tables.bond_constants, offset, start, stop, scratch)
        else:
            _bond_energies(_short_bond, tables.bond_constants, offset, start, stop, scratch)
        if tables.bond_rows[bond, 2]:
            for place in range(start * SIDE, stop * SIDE, SIDE):
                s = load(scratch.sides, place, _LANES)
                damping = 1.0 / simd.sqrt(1.0 + s * s * SATURATION**-2)
                store(scratch.sides, place, s * damping)
                store(
                    scratch.pulls,
                    place + WIDTH,
                    load(scratch.pulls, place + WIDTH, _LANES) * (damping * damping * damping),
                )


@inlined
def _triangles(form: Any, tables: Tables, run: int, scratch: Scratch) -> None:
    energy, sides = simd.zeros(_LANES), scratch.sides
    for place in range(3 * tables.triangle_runs[run, 0], 3 * tables.triangle_runs[run, 1], 3):
        a, b, c = (
            np.int64(item(tables.sides, place)),
            np.int64(item(tables.sides, place + 1)),
            np.int64(item(tables.sides, place + 2)),
        )
        t = load(sides, a, _LANES), load(sides, b, _LANES), load(sides, c, _LANES)
        value, by_a, by_b, by_c = form(tables.triangle_coefficients, run * _TERMS, t)
        energy += value
        _add(sides, a + WIDTH, by_a)
        _add(sides, b + WIDTH, by_b)
        _add(sides, c + WIDTH, by_c)
    _add(scratch.totals, 0, energy)


@inlined
def _moments(tables: Tables, scratch: Scratch) -> None:
    cells, moments, sides = len(tables.spring_partners), scratch.moments, scratch.sides
    energy = simd.zeros(_LANES)
    for place in range(0, len(moments), WIDTH):
        store(moments, place, energy)
    for end in range(2 * len(tables.bond_rows)):
        pair = tables.bond_rows[end // 2, 3 + end % 2]
        for place in range(end // 2 * cells, (end // 2 + 1) * cells * (pair >= 0)):
            own = 2 * (np.int64(item(tables.ends, 2 * place + end % 2)) + pair * WIDTH)
            t = load(sides, place * SIDE, _LANES)
            _add(moments, own, t)
            _add(moments, own + WIDTH, t * t)
    for site in tables.moment_sites:
        for own in range(2 * ATOM * site * cells, 2 * ATOM * (site + 1) * cells, 2 * ATOM):
            variables = _load3(moments, own) + _load3(moments, own + ATOM)
            found = _of_moments(tables.moment_coefficients, site * _MOMENT_TERMS, variables)
            energy += found[0]
            _store3(moments, own, (found[1], found[2], found[3]))
            _store3(moments, own + ATOM, (found[4], found[5], found[6]))
    for end in range(2 * len(tables.bond_rows)):
        pair = tables.bond_rows[end // 2, 3 + end % 2]
        for place in range(end // 2 * cells, (end // 2 + 1) * cells * (pair >= 0)):
            own = 2 * (np.int64(item(tables.ends, 2 * place + end % 2)) + pair * WIDTH)
            by_square = 2.0 * load(sides, place * SIDE, _LANES) * load(moments, own + WIDTH, _LANES)
            _add(sides, place * SIDE + WIDTH, load(moments, own, _LANES) + by_square)
    _add(scratch.totals, 0, energy)


@inlined
def _pull_bonds(tables: Tables, cell: Cell, scratch: Scratch) -> None:
    cells, zero, gradients = len(tables.spring_partners), simd.zeros(_LANES), scratch.gradients
    xx = yy = zz = yz = xz = xy = zero
    for bond in range(len(tables.bond_rows)):
        vector = _row(cell.vectors, 3 * bond, 1)
        for place in range(bond * cells, (bond + 1) * cells):
            first, second, d = _separation(tables, scratch.positions, vector, place)
            by_side = load(scratch.sides, place * SIDE + WIDTH, _LANES)
            size = load(scratch.pulls, place * SIDE, _LANES) + by_side * load(
                scratch.pulls, place * SIDE + WIDTH, _LANES
            )
            x, y, z = size * d[0], size * d[1], size * d[2]
            _store3(gradients, first, _plus(_load3(gradients, first), -1.0, (x, y, z)))
            _store3(gradients, second, _plus(_load3(gradients, second), 1.0, (x, y, z)))
            xx, yy, zz = xx + x * d[0], yy + y * d[1], zz + z * d[2]
            yz, xz, xy = yz + y * d[2], xz + x * d[2], xy + x * d[1]
    for index, value in enumerate((xx, yy, zz, yz, xz, xy)):
        store(scratch.totals, (7 + index) * WIDTH, value)


@kernel
def evaluate(tables: Tables, cell: Cell, scratch: Scratch, x: Floats, forces: Floats, sums: Floats) -> None:
    """`x` and `forces` are mass-weighted (rows, coordinates), with WIDTH columns or more. `sums` is (outputs, rows)."""
    rows, columns = x.shape
    for first in range(0, rows, WIDTH):
        for tile in range(0, columns, WIDTH):
            column = min(tile, columns - WIDTH)  # The last tile overlaps the one before it.
            scale = load(tables.inverse_root_masses, column, _LANES)
            simd.tile_to_lanes(
                x, first * columns + column, columns, rows - first, scale, scratch.positions, column * WIDTH
            )
        for index in range(TOTALS):
            store(scratch.totals, index * WIDTH, simd.zeros(_LANES) + cell.static[index])
        _harmonic(tables, cell, scratch)
        _measure_bonds(tables, cell, scratch)
        for run in range(len(tables.triangle_runs)):
            degree = tables.triangle_runs[run, 2]
            if degree == 2:
                _triangles(_quadratic, tables, run, scratch)
            elif degree == 3:
                _triangles(_cubic, tables, run, scratch)
            elif degree == 4:
                _triangles(_quartic, tables, run, scratch)
            else:
                _triangles(_quintic, tables, run, scratch)
        _moments(tables, scratch)
        _pull_bonds(tables, cell, scratch)
        for tile in range(0, columns, WIDTH):
            column = min(tile, columns - WIDTH)
            scale = 0.0 - load(tables.inverse_root_masses, column, _LANES)
            simd.tile_to_rows(
                forces, first * columns + column, columns, rows - first, scale, scratch.gradients, column * WIDTH
            )
        for lane in range(min(WIDTH, rows - first)):
            for output in range(len(cell.outputs)):
                total = 0.0
                for index in range(TOTALS):
                    total += cell.outputs[output, index] * scratch.totals[index * WIDTH + lane]
                sums[output, first + lane] = total
