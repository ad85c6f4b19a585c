"""What a checkpoint holds. Analysis reads the `Reference` and the `Summary` from there too."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pimdhma.common.arrays import Floats


@dataclass(frozen=True, eq=False)
class Saved:
    """Numbers and arrays that go to a checkpoint under their own names."""

    def __post_init__(self) -> None:
        # Sums round differently in another memory order, and a checkpoint gives back C's.
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and not value.flags.c_contiguous:
                object.__setattr__(self, name, np.ascontiguousarray(value))

    def packed(self, prefix: str) -> dict[str, Floats]:
        return {f"{prefix}/{name}": np.atleast_1d(np.asarray(value, float)) for name, value in vars(self).items()}

    def equals(self, other: Self) -> bool:
        return self is other or all(np.array_equal(value, getattr(other, name)) for name, value in vars(self).items())

    @classmethod
    def unpacked(cls, state: Mapping[str, Floats], prefix: str) -> Self:
        """A field with a default may be missing."""
        kinds: dict[str, Any] = {
            field.name: field.type
            for field in dataclasses.fields(cls)
            if f"{prefix}/{field.name}" in state or field.default is dataclasses.MISSING
        }
        found = {name: state[f"{prefix}/{name}"] for name in kinds}
        return cls(**{name: kinds[name](a[0]) if kinds[name] in (int, float) else a for name, a in found.items()})


@dataclass(frozen=True, eq=False)
class Reference(Saved):
    """The harmonic crystal that all chains share, and how it follows each strain."""

    beads: int
    deformation: Floats  # (3, 3): from the deck's cell to this one
    hessian: Floats  # Φ (cells, modes, modes), mass-weighted and stable
    centre: Floats  # (modes,): the mean displacement of the basis from its sites, mass-weighted
    hessian_slopes: Floats  # (strains, cells, modes, modes)
    centre_slopes: Floats  # (strains, modes)
    bond_hessians: Floats  # (1 + strains, bonds, d, d): Φ and its slopes by bond; no bonds with outside forces


@dataclass(frozen=True, eq=False)
class Chains(Saved):
    """One ring polymer for each chain. All is mass-weighted, and a mean is over the beads."""

    positions: Floats  # x (chains, beads, coordinates)
    forces: Floats  # F, the same shape
    energy: Floats  # (chains,): the mean U
    virial: Floats  # (chains, 3, 3): the mean
    traces: Floats  # (chains, 2): the mean tr(G H) of the two cubic controls, or 0
    amplitudes: Floats  # y (chains, phonons, ring modes), about the centre
    anharmonic_forces: Floats  # f = F + ω² y, the same shape
    anharmonic_energy: Floats  # (chains,): the mean W = U − U_h

    def __len__(self) -> int:
        return len(self.energy)

    def __getitem__(self, chosen: Any) -> "Chains":
        return Chains(*(array[chosen] for array in vars(self).values()))

    def where(self, taken: np.ndarray, others: "Chains") -> "Chains":
        """These where `taken` (chains,), and the others elsewhere."""
        if taken.all() or not taken.any():
            return self if taken[0] else others
        pairs = zip(vars(self).values(), vars(others).values(), strict=True)
        return Chains(*(np.where(taken.reshape(-1, *[1] * (ours.ndim - 1)), ours, theirs) for ours, theirs in pairs))

    @staticmethod
    def joined(groups: Sequence["Chains"]) -> "Chains":
        return Chains(*map(np.concatenate, zip(*(vars(group).values() for group in groups), strict=True)))


@dataclass(frozen=True, eq=False)
class Tuning(Saved):
    """What equilibration chooses besides the reference. Multiples are those of the four controls."""

    kicks: int  # force passes in a move
    force_noise: float  # over the size of a thermal force
    first: Floats  # (estimators, parameters, 4)
    second: Floats  # (estimators, pairs of parameters, 4)
    coupling: Floats  # (4,)


@dataclass(frozen=True, eq=False)
class Summary(Saved):
    """What analysis needs besides the samples and the reference."""

    force_calls: int
    generators: Floats  # (strains, 3, 3): the E_i of `harmonic.strain`
    # Estimates from equilibration, to move results to a nearby cell: ∂/∂strain of the second derivatives of βF
    # (varied, varied, strains), and of its derivatives in the masses (species, strains).
    third: Floats
    mass_response: Floats
    # The static lattice's βF and its derivatives (see `static`); NaN where they are not known.
    static_value: float
    static_first: Floats
    static_second: Floats
    static_deformation: Floats
    static_roughness: float = 0.0  # the relative change of its stiffness in the volume with twice the step in strain
