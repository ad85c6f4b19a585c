"""From the samples of a `phonon-hmc` output to a series for each property."""

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pimdhma.analysis.blocks import Series
from pimdhma.analysis.chains import ChainSeries, longest_rejection
from pimdhma.analysis.frozen import Frozen
from pimdhma.analysis.run import Findings
from pimdhma.analysis.thermodynamics import StatePoint
from pimdhma.common.arrays import Floats
from pimdhma.deck.catalog import in_order, quantity
from pimdhma.harmonic.free_energy import Derivatives
from pimdhma.methods.hmc import quadrature
from pimdhma.methods.hmc.averages import OTHER_DECAY, Averages, unfolded
from pimdhma.methods.hmc.move import WHOLE_TURN
from pimdhma.storage.reader import Output

# Moving these to the pressure rests on equilibration's third derivatives, which are good to about this share.
_FROM_THIRD = ("heat_capacity", "kinetic_energy", "bulk_modulus", "expansion")
_THIRD_UNCERTAINTY = 0.25
_REGRESSED_UNCERTAINTY = 1.0  # With outside forces they rest on few samples, and on a noisy fit.


class Reduction:
    def __init__(self, output: Output, frozen: Frozen, rounds: slice, blocks: int, bulk: bool) -> None:
        """Uses this range of production rounds."""
        self._output, self._frozen, self._rounds, self._blocks = output, frozen, rounds, blocks
        self._chains = output.deck["run.chains"]
        zero = frozen.harmonic.plus(frozen.harmonic, -1)
        self._size, self._unstable_share = frozen.size_correction() if bulk else (zero, 0.0)
        self._bulk, self._quadrature = bulk, None
        self._value, self._value_error = math.nan, 0.0  # of βF, before the bead correction
        if output.columns("coupling") and rounds.stop > rounds.start:
            nodes = np.array([output.samples("coupling", name, rounds) for name in quadrature.COLUMNS])
            errors = np.array([ChainSeries.of_rounds(each[:, None], 10**9, 0.0).error for each in nodes])
            self._value = frozen.harmonic.value + quadrature.WEIGHTS @ nodes.mean(axis=1)
            self._value_error = float(np.linalg.norm(quadrature.WEIGHTS * errors))
            gaps = (quadrature.COARSE_WEIGHTS - quadrature.WEIGHTS) / (frozen.thermal.beta * output.atoms)
            self._quadrature = float(gaps @ nodes.mean(axis=1)), float(np.linalg.norm(gaps * errors))

    def _read(self, track: str, column: str) -> Floats:
        return self._output.samples(
            track, column, slice(self._rounds.start * self._chains, self._rounds.stop * self._chains)
        )

    def _derivatives(self, means: Floats) -> Derivatives:
        value, first, second = unfolded(self._frozen.parameters, means)
        return Derivatives(self._value + value, first, second).plus(self._size)

    def _properties(self, found: Derivatives, point: StatePoint | None = None) -> dict[str, float]:
        """Those that are known, in the units of results."""
        values, physical = (point or self._frozen.point).properties(found), self._output.deck.physical
        return {
            name: float(values[name]) / (quantity(name).size if physical else 1)
            for name in in_order(values)
            if math.isfinite(values[name])
        }

    def _series(self, samples: Floats) -> dict[str, Series]:
        """Each property to first order in the scatter of `samples` (see `Averages`)."""
        means, point = samples.mean(axis=1), self._frozen.point
        values = self._properties(self._derivatives(means))
        steps = np.maximum(samples.std(axis=1) / math.sqrt(samples.shape[1]), 1e-7 * abs(means) + 1e-7)
        ends = [
            [self._properties(self._derivatives(means + sign * shift)) for sign in (1, -1)] for shift in np.diag(steps)
        ]
        unmoved = self._properties(self._derivatives(means), replace(point, pressure=None))
        doubt = _REGRESSED_UNCERTAINTY if self._output.deck.external else _THIRD_UNCERTAINTY
        deviations, found = samples - means[:, None], dict[str, Series]()
        for name, value in values.items():
            slopes = np.array([more[name] - less[name] for more, less in ends]) / (2 * steps)
            shift = value - unmoved[name] if any(part in name for part in _FROM_THIRD) else 0.0
            other_error, floor = abs(slopes[0]) * self._value_error, doubt * abs(shift)
            scale = {"eV": 1 / point.beta, "k_B": 1.0}.get(quantity(name).unit, 1e-3 * abs(value))
            by_round = (value + slopes @ deviations).reshape(-1, self._chains)
            found[name] = ChainSeries.of_rounds(by_round, self._blocks, scale, other_error, floor)
        return found

    def reduce(self) -> tuple[dict[str, dict[str, Series]], Findings]:
        output, frozen, summary = self._output, self._frozen, self._frozen.summary
        findings = Findings(output.equilibration, WHOLE_TURN / frozen.kicks, frozen.steepest_link)
        if self._rounds.stop - self._rounds.start < 1 or not output.columns("moves"):
            return {name: {} for name in output.estimators}, findings
        series, means = {}, {}
        for name in output.estimators:
            averages = Averages(
                frozen.parameters, np.array([self._read(name, column) for column in frozen.parameters.columns])
            )
            corrected = averages.corrected(frozen.weight)
            series[name] = self._series(corrected)
            means[name] = [
                each.mean(axis=1)
                for each in (corrected, averages.uncorrected, averages.corrected(frozen.weight, OTHER_DECAY))
            ]
        best, uncorrected, other = map(self._derivatives, means.get("hma-cubic") or means[output.estimators[0]])
        values = self._properties(best)

        def less(others: Mapping[str, float]) -> dict[str, float]:
            return {name: value - others[name] for name, value in values.items()}

        static = Derivatives(summary.static_value, summary.static_first, summary.static_second).plus(self._size)
        point = replace(
            frozen.point,
            deformation=summary.static_deformation,
            third=0 * summary.third,
            mass_response=0 * summary.mass_response,
        )
        harmonic = self._static_properties(static, point) if math.isfinite(static.value) else {}
        accepted = self._read("moves", "accepted").reshape(-1, self._chains)
        return series, replace(
            findings,
            acceptance=float(accepted.mean()),
            longest_rejection=longest_rejection(accepted),
            least_acceptance=float(accepted.mean(axis=0).min()),
            monitors={} if series[output.estimators[0]]["energy"].is_exact else self._monitors(),
            lost=float(self._read("moves", "lost").mean()),
            harmonic={name: value for name, value in harmonic.items() if name in values},
            correction=less(self._properties(uncorrected)),
            remainder={name: abs(gap) for name, gap in less(self._properties(other)).items()},
            size_correction=less(self._properties(best.plus(self._size, -1))) if self._bulk else {},
            unstable_share=self._unstable_share,
            harmonic_roughness=summary.static_roughness,
            leftover_strain=float(np.linalg.norm(frozen.point.leftover_strain(best.plus(self._size, -1)))),
            deformation=frozen.point.at_pressure(best)[1],
            quadrature=self._quadrature,
            sites=frozen.site_tensors,
        )

    def _monitors(self) -> dict[str, ChainSeries]:
        found = {name: self._read("moves", name).reshape(-1, self._chains) for name in ("displacement", "force")}
        return {name: ChainSeries.of_rounds(values, self._blocks, 0.0) for name, values in found.items()}

    def _static_properties(self, static: Derivatives, point: StatePoint) -> dict[str, float]:
        """Without third derivatives, what rests on second ones stays as it is at the static lattice's own cell."""
        unmoved = self._properties(static, replace(point, pressure=None))
        return self._properties(static, point) | {
            name: value for name, value in unmoved.items() if any(part in name for part in _FROM_THIRD)
        }
