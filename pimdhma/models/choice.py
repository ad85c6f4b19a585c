"""The model of a system."""

from pimdhma.models.base import Model
from pimdhma.models.pair import PairModel
from pimdhma.models.well import WellModel
from pimdhma.system.system import System


def built_in_model(system: System, rows: int, threads: int = 1) -> Model:
    """`rows` is how many configurations a call will usually have."""
    if system.well:
        return WellModel(system.well, system.structure.masses[0])
    return PairModel(system.structure, system.interactions, rows, threads)
