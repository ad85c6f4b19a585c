"""The parameters in which βF is differentiated, and the columns of samples that follow from them."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.harmonic.free_energy import Derivatives
from pimdhma.harmonic.shears import Stiffnesses

WHOLE_TURN = 1.5  # radians in a move; a quarter of a period would forget the start of a harmonic crystal altogether
STEEPEST_LINK = 1.0  # τħω of the stiffest phonon; well beyond it, W can pull a ring apart

# The last two show a slow or strayed chain far sooner than the estimators do, whose own noise hides it.
MOVE_COLUMNS = {
    "accepted": "1 if the move was accepted",
    "lost": "1 if its energy was not finite",
    "displacement": "mass-weighted square of the displacements from the centre, averaged over the beads",
    "force": "beta times the mass-weighted square of the anharmonic force, averaged over the beads",
}


@dataclass(frozen=True)
class Parameters:
    """β over the run's, then the strains, then the logarithm of each species' mass."""

    strains: int  # in which βF is differentiated
    relaxed: int  # how many of the first strains keep the symmetry, and so yield to a pressure and to heat
    species: int
    expansion: bool  # second derivatives in the strains too
    quantum: bool  # the bead correction
    elastic: Stiffnesses | None = None  # with the elastic tensor, which takes six strains

    @property
    def without_shears(self) -> "Parameters":
        """Its derivatives have the same names."""
        return replace(self, strains=self.relaxed, elastic=None)

    @cached_property
    def names(self) -> list[str]:
        return ["beta", *(f"strain{i}" for i in range(self.strains)), *(f"mass{i}" for i in range(self.species))]

    @property
    def of_strains(self) -> slice:
        return slice(1, 1 + self.strains)

    @property
    def of_relaxed(self) -> slice:
        return slice(1, 1 + self.relaxed)

    @property
    def of_shears(self) -> slice:
        return slice(1 + self.relaxed, 1 + self.strains)

    @property
    def of_masses(self) -> slice:
        return slice(1 + self.strains, len(self.names))

    @property
    def varied(self) -> int:
        """How many of the first parameters have second derivatives."""
        return 1 + self.strains * self.expansion

    @cached_property
    def pairs(self) -> list[tuple[int, int]]:
        """Those with a sampled second derivative. Symmetry gives the other pairs that have a shear."""
        found = list(itertools.combinations_with_replacement(range(1 + self.relaxed * self.expansion), 2))
        return found + [(1 + i, 1 + j) for i, j in (self.elastic.shear_pairs if self.elastic else ())]

    @cached_property
    def displaced(self) -> list[tuple[int, int]]:
        """A sample takes a force pass to either side in each of these: one parameter twice, or two together."""
        if not self.quantum:
            return [(i, i) for i in dict.fromkeys(i for i, _ in self.pairs)]
        return list(dict.fromkeys([*self.pairs, *((j, j) for _, j in self.pairs)]))  # for the bead correction alone

    @cached_property
    def derivatives(self) -> list[str]:
        """The names of βF and its derivatives: "value", each parameter, and each pair, as in "beta_strain0"."""
        return ["value", *self.names, *(f"{self.names[i]}_{self.names[j]}" for i, j in self.pairs)]

    @cached_property
    def third_derivatives(self) -> list[str]:
        """The slopes in each relaxed strain, as in "beta_beta/strain0", of what a step to another cell has to move.

        Those are the derivatives in the masses and the second derivatives. The others follow from second derivatives.
        """
        moved = self.derivatives[2 + self.strains :]
        return [f"{name}/{strain}" for strain in self.names[self.of_relaxed] for name in moved]

    def folded(self, found: Derivatives) -> Floats:
        """In the order of `derivatives`."""
        return np.concatenate([[found.value], found.first, found.second[tuple(np.transpose(self.pairs))]])

    def unfolded(self, values: Floats) -> Derivatives:
        """The reverse of `folded`."""
        count, (i, j) = len(self.names), np.transpose(self.pairs)
        second = np.zeros((count, count))
        second[i, j] = second[j, i] = values[1 + count :]
        if self.elastic:
            places = (i[i > 0] - 1, j[i > 0] - 1)
            second[self.of_strains, self.of_strains] = self.elastic.completed(values[1 + count :][i > 0], *places)
        return Derivatives(float(values[0]), values[1 : 1 + count].copy(), second)

    @cached_property
    def columns(self) -> dict[str, str]:
        """The name and the meaning of each column of an estimator's samples."""
        names = self.derivatives[1:]
        found = {f"A_{name}": f"derivative of the action in {name.replace('_', ' and ')}" for name in names}
        if self.quantum:
            found["Q"] = "beta times the mean square of the anharmonic force"
            found |= {f"Q_{name}": f"derivative of Q in {name.replace('_', ' and ')}" for name in names}
        return found
