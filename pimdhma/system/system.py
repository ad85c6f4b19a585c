"""Everything about the system that is known before a step is taken."""

from dataclasses import dataclass, field

from pimdhma.system.capabilities import ANALYTIC, Capabilities
from pimdhma.system.interactions import Tail
from pimdhma.system.pairs import Interaction
from pimdhma.system.potentials import Well
from pimdhma.system.statics import Statics
from pimdhma.system.structure import MOST_BASIS_ATOMS, Structure


@dataclass(frozen=True, eq=False)
class System:
    structure: Structure
    statics: Statics | None = None  # None while external forces have not been asked
    well: Well | None = None
    interactions: list[Interaction] = field(default_factory=list)
    tail: Tail = Tail()
    capabilities: Capabilities = ANALYTIC  # of the model that is sampled

    @property
    def pairs(self) -> int:
        return self.structure.cells * sum(len(interaction.bonds) for interaction in self.interactions)


def set_up_bytes(structure: Structure, bonds: float) -> float:
    """The peak memory of listing the pairs and finding the phonons."""
    operator = structure.coordinates * structure.dimensions * len(structure.basis)
    return (
        600 * bonds + 48 * bonds * structure.cells + (80 * operator if len(structure.basis) <= MOST_BASIS_ATOMS else 0)
    )
