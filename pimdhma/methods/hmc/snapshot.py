"""The whole state of a run between two rounds. A round moves every chain once."""

from collections.abc import Mapping
from dataclasses import dataclass

from pimdhma.common.arrays import Floats
from pimdhma.methods.hmc.ensemble import Ensemble, joined
from pimdhma.methods.hmc.sampler import Group
from pimdhma.sampling import schema
from pimdhma.sampling.state import Chains, Observations, Progress, Reference, Summary, Sums, Tallies, Tuning


@dataclass(frozen=True, eq=False)
class Snapshot:
    """It is never changed in place, so that a round that fails leaves the last one whole."""

    progress: Progress
    reference: Reference
    tuning: Tuning
    summary: Summary
    groups: list[Group]  # none at the start
    coupled: list[Group]  # those of the coupling integral
    sums: Sums | None = None
    observations: Observations = Observations()
    tallies: Tallies = Tallies()

    def packed(self) -> dict[str, Floats]:
        state: dict[str, Floats] = {}
        for part in (self.observations, self.tallies, self.progress, self.reference, self.tuning, self.summary):
            state |= schema.packed(part)
        state |= schema.packed(self.sums) if self.sums else {}
        for name, groups in ((None, self.groups), (schema.COUPLED, self.coupled)):
            state |= schema.packed(joined(groups), name) if groups else {}
        return state

    @classmethod
    def unpacked(cls, state: Mapping[str, Floats], ensemble: Ensemble) -> "Snapshot":
        def groups(name: str | None) -> list[Group]:
            is_there = schema.holds(state, Chains, name)
            return ensemble.grouped(schema.unpacked(state, Chains, name), name == schema.COUPLED) if is_there else []

        return cls(
            schema.unpacked(state, Progress),
            schema.unpacked(state, Reference),
            schema.unpacked(state, Tuning),
            schema.unpacked(state, Summary),
            groups(None),
            groups(schema.COUPLED),
            schema.unpacked(state, Sums) if schema.holds(state, Sums) else None,
            schema.unpacked(state, Observations),
            schema.unpacked(state, Tallies),
        )
