"""The parts of a `phonon-hmc` checkpoint."""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Self

import numpy as np

from pimdhma.common.arrays import Floats


@dataclass(frozen=True, eq=False)
class Saved:
    """Numbers and arrays that go to a checkpoint, under the names that `schema` gives them."""

    def __post_init__(self) -> None:
        # Sums round differently in another memory order, and a checkpoint gives back C's.
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray) and not value.flags.c_contiguous:
                object.__setattr__(self, name, np.ascontiguousarray(value))

    def equals(self, other: Self) -> bool:
        return self is other or all(np.array_equal(value, getattr(other, name)) for name, value in vars(self).items())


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
    first_multiples: Floats  # (estimators, parameters, 4)
    second_multiples: Floats  # (estimators, pairs of parameters, 4)
    coupling_multiples: Floats  # (4,)


@dataclass(frozen=True, eq=False)
class Summary(Saved):
    """What analysis needs besides the samples and the reference."""

    force_calls: int
    generators: Floats  # (strains, 3, 3): the E_i of `harmonic.strain`
    # The static lattice's βF and its derivatives (see `static`); NaN where they are not known.
    static_value: float
    static_first: Floats
    static_second: Floats
    static_deformation: Floats
    static_roughness: float = 0.0  # the relative change of its stiffness in the volume with twice the step in strain
    shears: int = 0  # how many of the last generators break the symmetry, and so are never relaxed
    shear_pairs: Floats | None = None  # (pairs, 2), with any shears; see `harmonic.shears.Stiffnesses`
    # Only format 2 has these, from equilibration: ∂/∂strain of the second derivatives of βF (varied, varied, strains),
    # and of its derivatives in the masses (species, strains).
    old_third: Floats | None = None
    old_mass_slopes: Floats | None = None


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
class Sums(Saved):
    """Over chains. After the value at this cell comes its slope in each strain, if those are being fitted."""

    counts: Floats  # (2,): of two halves of the chains, whose agreement shows how much of a regression is noise
    position: Floats  # (modes,), from the centre
    forces: Floats  # (1 + strains, modes)
    bond_hessians: Floats  # (1 + strains, bonds, d, d)
    spreads: Floats  # (2, cells, modes, modes): <x xᵀ> of each half; empty for a built-in model
    responses: Floats  # (2 + strains, cells, modes, modes): <F xᵀ> of each half, and then its slopes

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(*(ours + theirs for ours, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True, eq=False)
class Observations(Saved):
    """What a stage of equilibration has recorded so far. Each is (entries, moves), or None."""

    energy_errors: Floats | None = None  # of each move; one entry
    force_squares: Floats | None = None  # Q; one entry
    slopes: Floats | None = None  # Â for each parameter, before any control
    controls: Floats | None = None
    samples: Floats | None = None  # the `Parameters.columns` of the one estimator that is sampled, or of the first
    other_samples: Floats | None = None  # of the second
    coupled: Floats | None = None  # βW̄ and the controls of the coupling integral's chains

    def __add__(self, later: "Observations") -> "Observations":
        both = zip(vars(self).values(), vars(later).values(), strict=True)
        return Observations(*(b if a is None else a if b is None else np.hstack([a, b]) for a, b in both))


@dataclass(frozen=True, eq=False)
class Tallies(Saved):
    """What production keeps besides its samples."""

    latest: Floats | None = None  # (entries, chains): each chain's last sample, which a rejected move repeats
    # Sums in `blocks`. A run of format 2 has them only from where it was resumed.
    sites: Floats | None = None  # see `sites.empty_sums`
    strain_slopes: Floats | None = None  # see `strain_slopes.empty_sums`; only at a pressure
    # (blocks, 1 + relaxed, 1 + entries): a count, and then the flat sums for Φ, and for its slope in each strain. They
    # are of the bonds' Hessians, or without those of <f xᵀ>, which is what the reference's force constants miss.
    force_constants: Floats | None = None
    spread: Floats | None = None  # (cells, modes, modes): the sum of <x xᵀ> that goes with the second kind
    old_site_batches: Floats | None = None  # of format 2: (16, 2, entries), like `sites` but in no order of time
