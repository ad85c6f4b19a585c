"""The strains that break a crystal's symmetry, and the fewest second derivatives that give its whole stiffness.

A stiffness is a symmetric matrix (6, 6) in six orthogonal generators of one size, of which those that keep the
symmetry come first. The rotations turn each of the others, the shears, into its partners, which share its stiffness.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from pimdhma.common.arrays import Floats, Ints
from pimdhma.harmonic import strain
from pimdhma.harmonic.symmetry import Symmetry

_ROUNDING = 1e-4
# Two symmetric matrices with no pattern. Averaged over the rotations, they have no accidental degeneracy.
_PATTERNLESS = np.sin(np.outer(np.arange(1, 7), np.arange(1, 7)) ** 2 * np.array([1.0, 2.0])[:, None, None])


@dataclass(frozen=True, eq=False)
class Stiffnesses:
    """Those that the symmetry allows."""

    forms: Floats  # (independent constants, 6, 6): an orthonormal basis of them
    shear_pairs: tuple[tuple[int, int], ...]  # the entries that fix one, with all those between strains that keep it
    # Whether the reference follows partners exactly alike, so that the fluctuations of one stand for another's.
    has_equal_partners: bool

    @classmethod
    def of(cls, symmetry: Symmetry, generators: Floats, shear_pairs: Floats | None) -> "Stiffnesses":
        """`shear_pairs` are as `shears_of` gives them."""
        pairs = () if shear_pairs is None else tuple((int(i), int(j)) for i, j in shear_pairs)
        return cls(allowed_forms(symmetry.rotations, generators), pairs, symmetry.averages_operators)

    def completed(self, entries: Floats, rows: Ints, columns: Ints) -> Floats:
        """The stiffness that has these entries."""
        return np.tensordot(np.linalg.solve(self.forms[:, rows, columns].T, entries), self.forms, 1)

    @cached_property
    def averaging(self) -> Floats:
        """(shear pairs, 6, 6): the weights with which a matrix's entries add up to its mean over the rotations."""
        return np.array([np.tensordot(self.forms[:, i, j], self.forms, 1) for i, j in self.shear_pairs])


def allowed_forms(rotations: Floats, generators: Floats) -> Floats:
    """See `Stiffnesses.forms`."""
    turned = rotations[:, None] @ generators @ rotations[:, None].swapaxes(2, 3)
    mixings = 3 * np.einsum("oiab,jab->oij", turned, generators)
    mean = np.einsum("oik,ojl->ijkl", mixings, mixings) / len(rotations)
    symmetric = (mean + mean.swapaxes(0, 1)).reshape(36, 36) / 2
    return scipy.linalg.orth(symmetric, rcond=0.5).T.reshape(-1, 6, 6)


def shears_of(rotations: Floats, relaxed: Floats) -> tuple[Floats, Floats | None]:
    """The generators (6, 3, 3) that begin with the `relaxed` ones, and the `Stiffnesses.shear_pairs` (pairs, 2)."""
    if (count := len(relaxed)) == 6:
        return relaxed, None
    whole = strain.within(np.concatenate([relaxed, strain.invariant_strains(np.eye(3)[None])]), np.eye(3))
    forms = allowed_forms(rotations, whole)
    first, second = np.einsum("mij,nij,nkl->mkl", _PATTERNLESS, forms, forms)[:, count:, count:]
    values, axes = np.linalg.eigh(first)
    found, leads = np.empty((0, 6 - count)), list[int]()
    for partners in np.split(axes, np.flatnonzero(np.diff(values) > _ROUNDING) + 1, axis=1):
        # The first of each set is the one that an earlier first couples to, so that the others need no difference.
        coupled = [second @ found[lead - count] for lead in leads]
        leads.append(count + len(found))
        for trial in [*coupled, *np.eye(6 - count)]:
            trial = partners @ (partners.T @ trial)
            trial = trial - found.T @ (found @ trial)
            if np.linalg.norm(trial) > 100 * _ROUNDING:
                found = np.vstack([found, trial / np.linalg.norm(trial)])
    generators = np.concatenate([relaxed, np.tensordot(found, whole[count:], 1)])
    return generators, _independent_pairs(allowed_forms(rotations, generators), count, leads)


def _independent_pairs(forms: Floats, relaxed: int, leads: list[int]) -> Floats:
    """Those of the first shear of each set are preferred, since each further one takes more force passes."""
    candidates = [(lead, lead) for lead in leads] + list(itertools.combinations(leads, 2))
    candidates += [(lead, other) for lead in leads for other in range(lead + 1, 6)]
    kept: list[tuple[int, int]] = []
    for pair in candidates:
        rows = np.array([forms[:, i, j] for i, j in (*kept, pair)])
        if np.linalg.matrix_rank(rows, tol=0.1) > len(kept):
            kept.append(pair)
    assert len(kept) == len(forms) - relaxed * (relaxed + 1) // 2
    return np.array(kept, float)
