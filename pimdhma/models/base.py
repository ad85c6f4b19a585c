"""What the sampler and the estimators ask of a model.

A model works on *rows*: independent configurations, such as the beads of a ring polymer, in an array
(rows, coordinates). Coordinates are displacements from the sites times √mass, so that every mass is 1.
Energies and forces are those of one configuration: they carry no factor 1/n.
"""

import copy
import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from pimdhma.common.arrays import Floats
from pimdhma.system.capabilities import Capabilities
from pimdhma.system.pairs import Interaction


class Evaluation(NamedTuple):
    energy: Floats  # (rows,)
    forces: Floats  # (rows, coordinates)
    virial: Floats  # (rows,): ∂U/∂ln L, with all positions and the cell scaled by L; 0 where there is none


class Model(ABC):
    capabilities: Capabilities
    force_noise = 0.0  # the scatter of one component of a force, in the deck's units
    difference_step = 0.002  # without a Hessian: the largest move of any coordinate in a difference of forces
    # With `joins_step`: a named tuple for which `compiles_forces` has registered a function, and its `Team`.
    compiled: Any
    team: Any

    @abstractmethod
    def evaluate(self, x: Floats) -> Evaluation: ...

    @abstractmethod
    def curvature(self, x: Floats, directions: Floats) -> Floats:
        """v·H·v (directions, rows), for v in `directions` (directions, rows, coordinates)."""

    def deformed(self, deformation: Floats, tensor: bool = False) -> "Model":
        """The same atoms and pairs in the cell of `Structure.deformed`. With `tensor`, virials are (rows, 3, 3)."""
        return self

    def energy(self, x: Floats) -> Floats:
        return self.evaluate(x).energy

    @property
    def calls(self) -> int | None:
        """The configurations that a costly model's source has evaluated so far; None if it keeps no count."""
        return None

    def maker(self) -> Callable[[], "Model"]:
        """Builds this undeformed model again, with scratch space of its own, in another thread or process."""
        return functools.partial(copy.copy, self)

    def limit_threads(self, count: int) -> None:  # noqa: B027 (most models have one thread)
        """Later calls use at most this many."""

    # The rest needs `has_hessian`.

    def mean_bond_hessians(self, x: Floats) -> Floats:
        """(bonds, d, d), averaged over the rows and the cells. A well is one bond."""
        raise NotImplementedError

    def force_constants(self, bond_hessians: Floats) -> Floats:
        """Mass-weighted, and laid out as in `harmonic.phonons`."""
        raise NotImplementedError

    def mean_hessian(self, x: Floats) -> Floats:
        return self.force_constants(self.mean_bond_hessians(x))

    def tracer(self, operators: Floats) -> Callable[[Floats], tuple[Evaluation, Floats]]:
        """A function of x that evaluates it, and gives tr(G H) (operators, rows) for each operator G.

        `operators` (operators, cells, modes, modes) are periodic, and laid out like force constants.
        """
        raise NotImplementedError

    def with_interactions(self, interactions: Sequence[Interaction]) -> "Model":
        """A crystal of pairs with only these."""
        raise NotImplementedError
