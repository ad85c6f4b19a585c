"""A surrogate as a compiled model."""

import copy
import functools
from collections.abc import Callable

import numpy as np

from pimdhma.common.arrays import Floats, Ints, aligned_zeros
from pimdhma.models.base import Evaluation, Model
from pimdhma.surrogate import kernels
from pimdhma.surrogate.fitted import MANDEL, TRIANGLE_DEGREE, Surrogate, green_strain, triangle_powers
from pimdhma.surrogate.kernels import ATOM, SIDE, TOTALS, WIDTH, Cell, Scratch, Tables
from pimdhma.surrogate.terms import bond_ends
from pimdhma.system.capabilities import CHEAP_WITHOUT_HESSIAN
from pimdhma.system.pairs import Bonds
from pimdhma.system.structure import Structure

_SAME_SITES = 0.02  # mean spacings


def _offsets(values: Ints) -> np.ndarray:
    return np.ascontiguousarray(values, np.uint32)


def _degrees(coefficients: Floats, of_terms: Ints) -> Ints:
    """The highest that each row uses."""
    return np.where(coefficients != 0, of_terms, of_terms[0]).max(axis=1)


def _tables(surrogate: Surrogate, structure: Structure) -> Tables:
    ours, cells = np.argsort(structure.listed), structure.cells  # our number for each of the surrogate's basis atoms
    bonds = Bonds(ours[surrogate.bond_atoms[:, 0]], ours[surrogate.bond_atoms[:, 1]], surrogate.bond_shifts)
    classes = surrogate.bond_classes
    is_summed = surrogate.moment_classes[surrogate.bond_atoms] == classes[:, None, None]
    pairs = np.where(is_summed.any(axis=2), is_summed.argmax(axis=2), -1)
    is_side = np.isin(np.arange(len(bonds)), surrogate.triangle_sides) | is_summed.any(axis=(1, 2))
    bond_degrees = _degrees(surrogate.bond_coefficients, 1 + np.arange(surrogate.bond_coefficients.shape[1]))

    side_cells = structure.cell_number(surrogate.triangle_shifts[:, None] + structure.cell_indices[:, None])
    count = len(surrogate.triangle_coefficients)
    bounds = cells * np.searchsorted(surrogate.triangle_classes, np.arange(count + 1))
    triangle_degrees = _degrees(surrogate.triangle_coefficients, np.sum(triangle_powers(TRIANGLE_DEGREE), axis=1))

    runs = surrogate.spring_orders * len(ours) + ours[surrogate.spring_atoms[:, 0]]
    order = np.argsort(runs, kind="stable")
    starts = np.searchsorted(runs[order], np.arange(2 * len(ours) + 1))
    partner, cell = np.divmod(surrogate.spring_atoms[order, 1], cells)
    partner_cells = structure.cell_number(structure.cell_indices[:, None] + structure.cell_indices[cell])
    constants = surrogate.bond_lengths, surrogate.bond_limits, surrogate.bond_walls, surrogate.bond_coefficients
    return Tables(
        _offsets(np.stack(bond_ends(structure, bonds), axis=2).reshape(-1, 2) * ATOM),
        np.column_stack([classes, bond_degrees[classes], is_side, pairs]),
        np.ascontiguousarray(np.column_stack(constants)),
        _offsets((surrogate.triangle_sides[:, None] * cells + side_cells).reshape(-1, 3) * SIDE),
        np.column_stack([bounds[:-1], bounds[1:], triangle_degrees]),
        np.array(surrogate.triangle_coefficients, order="C"),
        np.flatnonzero(surrogate.moment_classes[structure.listed, 0] >= 0),
        np.ascontiguousarray(surrogate.moment_coefficients[structure.listed]),
        np.column_stack([starts[:-1], starts[1:]]).reshape(2, -1, 2),
        _offsets((ours[partner] * cells + partner_cells) * ATOM),
        np.ascontiguousarray(surrogate.spring_blocks[order]),
        np.ascontiguousarray(surrogate.site_gradients[1:, structure.listed].swapaxes(0, 1)),
        np.pad(1 / structure.root_masses, (0, max(0, WIDTH - structure.coordinates))),
    )


class SurrogateModel(Model):
    capabilities = CHEAP_WITHOUT_HESSIAN
    difference_step = 3e-4

    def __init__(self, surrogate: Surrogate, structure: Structure) -> None:
        """`structure` has the surrogate's sites, in any cell and with any masses."""
        self._surrogate, self._structure = surrogate, structure
        deformation = np.asarray(np.linalg.solve(surrogate.cell, structure.cell), float)
        if structure.basis.shape != surrogate.basis.shape or structure.repeats != tuple(surrogate.repeats):
            raise ValueError("the surrogate was fitted for another supercell")
        # Symmetry may have moved the sites a little differently for other masses.
        self._offsets = structure.basis @ np.linalg.inv(deformation) - surrogate.basis[structure.listed]
        if abs(self._offsets).max() > _SAME_SITES * structure.spacing:
            raise ValueError("the surrogate was fitted for other sites")
        self._is_offset = abs(self._offsets).max() > 1e-10 * structure.spacing
        first, second = surrogate.basis[surrogate.bond_atoms.T]
        self._vectors = second + surrogate.bond_shifts @ surrogate.cell - first
        self._tables = _tables(surrogate, structure)
        plane, bonds = len(self._tables.inverse_root_masses) * WIDTH, len(self._tables.ends) * SIDE
        self._scratch = Scratch(*map(aligned_zeros, (plane, plane, plane, bonds, bonds, 2 * plane, TOTALS * WIDTH)))
        self._set_cell(deformation, tensor=False)

    def _set_cell(self, deformation: Floats, tensor: bool) -> None:
        surrogate, structure, self._deformation = self._surrogate, self._structure, deformation
        strain = np.append(1.0, green_strain(deformation))
        gradients = (strain @ surrogate.site_gradients.reshape(7, -1)).reshape(-1, 3)[structure.listed]
        by_strain = surrogate.cell_polynomial @ strain @ strain
        static = np.concatenate([[by_strain @ strain], 3 * by_strain[1:], np.zeros(6)])
        virials = np.concatenate([deformation.T @ MANDEL @ deformation, MANDEL != 0]).reshape(-1, 9).T
        outputs = np.zeros((10 if tensor else 2, TOTALS))
        outputs[0, 0], outputs[1:, 1:] = 1, virials if tensor else virials[::4].sum(axis=0)
        vectors, inverse = self._vectors @ deformation, np.asarray(np.linalg.inv(deformation), float)
        self._cell = Cell(vectors, inverse, gradients, strain[1:4].sum(), static, outputs)

    def maker(self) -> Callable[[], Model]:
        return functools.partial(SurrogateModel, self._surrogate, self._structure)

    def deformed(self, deformation: Floats, tensor: bool = False) -> "SurrogateModel":
        other = copy.copy(self)
        other._set_cell(self._deformation @ deformation, tensor)
        return other

    def evaluate(self, x: Floats) -> Evaluation:
        structure, count = self._structure, x.shape[1]
        if self._is_offset:
            x = x + structure.on_every_cell(self._offsets @ self._deformation) * structure.root_masses
        x = np.ascontiguousarray(x if count >= WIDTH else np.pad(x, ((0, 0), (0, WIDTH - count))), float)
        forces, sums = np.empty(x.shape), np.empty((len(self._cell.outputs), len(x)))
        kernels.evaluate(self._tables, self._cell, self._scratch, x, forces, sums)
        return Evaluation(sums[0], forces[:, :count], sums[1] if len(sums) == 2 else sums[1:].T.reshape(-1, 3, 3))

    def curvature(self, x: Floats, directions: Floats) -> Floats:
        largest = abs(directions / self._structure.root_masses).max(axis=2, keepdims=True)
        steps = self.difference_step / np.where(largest > 0, largest, 1)
        rows = np.stack([x - steps * directions, x + steps * directions])
        back, forth = self.evaluate(rows.reshape(-1, x.shape[1])).forces.reshape(rows.shape)
        return ((back - forth) * directions / (2 * steps)).sum(axis=2)
