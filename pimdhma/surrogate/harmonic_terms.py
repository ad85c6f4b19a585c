"""The terms of a fit that are linear or quadratic in the displacements, or depend on the cell alone."""

import numpy as np
import scipy.sparse

from pimdhma.common.arrays import Floats
from pimdhma.surrogate.fitted import green_strain
from pimdhma.surrogate.invariants import SpaceGroup
from pimdhma.surrogate.terms import ENERGY, GRADIENT, VIRIAL, Block, Geometry
from pimdhma.system.structure import Structure

_SPRING_REACH = 3.95  # mean spacings, which hold about 256 neighbours
_MOST_SPRING_TERMS, _MOST_STRAINED_SPRING_TERMS, _MOST_STRAINED_SITE_TERMS = 400, 200, 250
_SPRING_SHELLS = (1.3, 1.7, 2.1, 2.5, 3.0, 3.5)  # mean spacings
_SPRING_COST = 0.5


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

    def fill(self, out: Floats, geometry: Geometry) -> None:
        structure, (count, strained), u = self._structure, self._counts, geometry.undeformed()
        calls, basis, cells = len(u), len(structure.basis), structure.cells
        # As seen from each cell: (coordinates, calls × cells).
        around = u.reshape(calls, basis, cells, 3)[:, :, structure.cell_sums].transpose(1, 2, 4, 0, 3)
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
