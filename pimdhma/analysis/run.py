"""One output file, reduced to a Series for each estimator and quantity."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from pimdhma.analysis.blocks import Series
from pimdhma.analysis.chains import FEWEST_INDEPENDENT, ChainSeries
from pimdhma.analysis.estimate import Estimate
from pimdhma.analysis.site_tensors import SiteTensors
from pimdhma.common.arrays import Floats
from pimdhma.deck.deck import Deck
from pimdhma.harmonic.ring import Ring
from pimdhma.storage.layout import Header

# The keys of a result that hold what each added term changes, and their headings in a table.
TERM_TABLES = {"born_correction": "its part from Born charges", "electronic_correction": "electrons"}


@dataclass(frozen=True, eq=False)
class SurrogateReport:
    """What only a run on a surrogate has. Tables of values are by quantity, in the units of results."""

    fit: int  # the same for runs that share one
    shared_calls: int  # true calls, for the fit
    calls: int  # true calls, for this point's correction
    force_residual: float
    stress_offset: float  # the pressure of the true stress, less that of the true energy's slope, in eV/Å³
    warnings: list[str]  # of the fit and of the calls
    rings: int = 0  # that the correction rests on; 0 if there is none yet
    bead_scatter: float = 0.0  # see `correction.Correction`
    ring_scatter: float = 0.0
    bead_share: float = 0.0  # a bound on the relative change of the bead correction with the true forces
    batches_apart: float = 0.0  # the largest gap in the mean Δ between a batch and the others, in standard errors
    offset_from_fit: float = 0.0  # of Δ or a derivative, in units of its scatter among the beads
    odd_calls: tuple[int, ...] = ()  # the numbers of those at beads whose Δ or a derivative is far from the others'
    corrections: dict[str, float] = field(default_factory=dict)
    errors: dict[str, float] = field(default_factory=dict)  # of the corrections
    second_order: dict[str, float] = field(default_factory=dict)  # their parts beyond first order
    sampling_errors: dict[str, float] = field(default_factory=dict)  # of the surrogate's own values


@dataclass(frozen=True, eq=False)
class ChainReport:
    """What only a `phonon-hmc` run has. Tables of values are by quantity, in the units of results."""

    equilibration: int
    angle: float
    steepest_link: float  # τħω of the stiffest phonon
    properties: Estimate | None = None  # of the best estimator, with their covariance; None without a sample
    acceptance: float | None = None
    longest_rejection: int = 0
    least_acceptance: float = 1.0  # of any chain
    monitors: dict[str, ChainSeries] = field(default_factory=dict)  # see `parameters.MOVE_COLUMNS`
    lost: float = 0.0  # the share of moves whose energy was not finite
    harmonic: dict[str, float] = field(default_factory=dict)  # of the static lattice
    harmonic_roughness: float = 0.0  # see `Summary`
    bead_correction: dict[str, float] = field(default_factory=dict)  # for the beads, as applied
    bead_remainder: dict[str, float] = field(default_factory=dict)  # the estimate of what that leaves
    size_correction: dict[str, float] = field(default_factory=dict)
    added_terms: dict[str, dict[str, float]] = field(default_factory=dict)  # by the keys of `TERM_TABLES`
    electronic_atoms: int | None = None  # in the cell of the electrons' table
    term_warnings: list[str] = field(default_factory=list)
    unstable_share: float = 0.0  # of the phonons between the supercell's wave vectors
    leftover_strain: float = 0.0
    is_unstable: bool = False  # against a strain that keeps the symmetry
    deformation: Floats = field(default_factory=lambda: np.eye(3))  # from the deck's cell to the one at the state
    quadrature: tuple[float, float] | None = None  # F by the coarse rule less the fine one, and the error of that
    sites: Callable[[], SiteTensors | None] = lambda: None  # on demand, since a look at a target needs none
    surrogate: SurrogateReport | None = None
    lacks_fit_noise: bool = False  # see `SizeTerm`
    sites_keep_discarded: bool = False  # Format 2 did not keep their sums in order of time.


@dataclass(frozen=True, eq=False)
class Run:
    path: Path
    deck: Deck
    ring: Ring
    header: Header
    atoms: int
    temperature: float  # as reported: reduced, or in K
    blocks: int  # as asked for
    discarded: int  # production steps
    steps: int  # production steps, less those
    every: dict[str, int]
    series: dict[str, dict[str, Series]]  # by estimator and quantity, for each atom; empty with no samples
    warnings: list[str]  # from before sampling
    reference: str  # "phonon" or "einstein"
    reference_frequencies: Floats
    static_frequencies: Floats
    formula: tuple[str, int]  # of the crystal, and its atoms
    force_calls: int | None
    chain_report: ChainReport | None = None

    def longest_correlation(self) -> float:
        """In steps."""
        times = [s.correlation_time * self.every[name] for name, found in self.series.items() for s in found.values()]
        return max(times, default=0.0)

    def most_precise(self, quantity: str) -> Series:
        return min((found[quantity] for found in self.series.values() if quantity in found), key=lambda s: s.error)

    def can_stop_at(self, quantity: str) -> bool:
        """Whether its error bar is sound enough for a target."""
        if self.chain_report and (
            self.has_few_samples() or any(each.is_slow for each in self.chain_report.monitors.values())
        ):
            return False
        return self.most_precise(quantity).trusted()

    def independent_samples(self) -> float:
        """Of E or C_V, whichever has fewer."""
        return min(self.most_precise(name).independent for name in ("energy", "heat_capacity"))

    def has_few_samples(self) -> bool:
        is_short = not all(self.most_precise(name).has_long_blocks() for name in ("energy", "heat_capacity"))
        return is_short or self.independent_samples() < FEWEST_INDEPENDENT
