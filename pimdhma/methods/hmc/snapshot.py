"""The whole state of a run between two rounds. A round moves every chain once."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.methods.hmc.ensemble import Ensemble, Group, joined
from pimdhma.methods.hmc.fit import Sums
from pimdhma.methods.hmc.state import Chains, Reference, Saved, Summary, Tuning


class Stage(IntEnum):
    START = 0
    SETTLE = 1  # from the sites, with a lenient test
    FIT = 2  # until the reference stops changing
    CELL = 3  # Newton's steps toward the pressure
    FINAL_FIT = 4  # also of the slopes, and the last step of the cell
    FIRST = 5  # the multiples of the controls in first derivatives
    SECOND = 6  # and in second derivatives
    PRODUCTION = 7


@dataclass(frozen=True, eq=False)
class Progress(Saved):
    rounds: int = 0
    stage: int = Stage.START
    entered: int = 0  # the round at which this stage began
    unsettled: int = 0  # its first rounds, which are lenient and teach nothing
    repeats: int = 0  # of this kind of stage


@dataclass(frozen=True, eq=False)
class Snapshot:
    """It is never changed in place, so that a round that fails leaves the last one whole."""

    progress: Progress
    reference: Reference
    tuning: Tuning
    summary: Summary
    groups: list[Group]  # none at the start
    coupled: list[Group]  # those of the coupling integral
    sums: Sums | None
    # In equilibration, what this stage has recorded (entries, moves). In production, "latest" and "sites".
    records: Mapping[str, Floats]

    def __post_init__(self) -> None:
        # As for `Saved`.
        object.__setattr__(self, "records", {name: np.ascontiguousarray(each) for name, each in self.records.items()})

    def packed(self) -> dict[str, Floats]:
        state = {f"records/{name}": array for name, array in self.records.items()}
        for name in ("progress", "reference", "tuning", "summary", "sums"):
            state |= getattr(self, name).packed(name) if getattr(self, name) is not None else {}
        for name, groups in (("chains", self.groups), ("coupled", self.coupled)):
            state |= joined(groups).packed(name) if groups else {}
        return state

    @classmethod
    def unpacked(cls, state: Mapping[str, Floats], ensemble: Ensemble) -> "Snapshot":
        def groups(name: str) -> list[Group]:
            return (
                ensemble.grouped(Chains.unpacked(state, name), name == "coupled") if f"{name}/energy" in state else []
            )

        return cls(
            Progress.unpacked(state, "progress"),
            Reference.unpacked(state, "reference"),
            Tuning.unpacked(state, "tuning"),
            Summary.unpacked(state, "summary"),
            groups("chains"),
            groups("coupled"),
            Sums.unpacked(state, "sums") if "sums/counts" in state else None,
            {name.removeprefix("records/"): array for name, array in state.items() if name.startswith("records/")},
        )
