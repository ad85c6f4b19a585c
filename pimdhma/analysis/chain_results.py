"""From the samples of a `phonon-hmc` output to its properties, through the sum of the terms of βF."""

import functools
import math
import operator
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pimdhma.analysis import terms
from pimdhma.analysis.blocks import Series
from pimdhma.analysis.chains import ChainSeries, longest_rejection
from pimdhma.analysis.electronic_term import electronic_term, electrons_of
from pimdhma.analysis.estimate import Estimate
from pimdhma.analysis.fitted_reference import FittedReference
from pimdhma.analysis.polar_term import polar_term, polarity
from pimdhma.analysis.run import ChainReport
from pimdhma.analysis.site_tensors import site_tensors
from pimdhma.analysis.size_term import SizeTerm, size_term
from pimdhma.analysis.surrogate_term import surrogate_term
from pimdhma.builders.added_terms import Electrons
from pimdhma.common.arrays import Floats
from pimdhma.deck.catalog import quantity
from pimdhma.harmonic.free_energy import Derivatives
from pimdhma.sampling import quadrature
from pimdhma.sampling.averages import DECAY, OTHER_DECAY, Averages
from pimdhma.sampling.parameters import WHOLE_TURN
from pimdhma.storage.reader import Output


class ChainResults(NamedTuple):
    series: dict[str, dict[str, Series]]  # by estimator and quantity
    report: ChainReport


class _Sampled(NamedTuple):
    """The terms that rest on one estimator's samples."""

    uncorrected: Estimate
    beads: Estimate
    other_beads: Estimate  # another guess at that correction, whose difference estimates what it leaves


def _total(*parts: Estimate) -> Estimate:
    return functools.reduce(operator.add, parts)


class Reduction:
    def __init__(self, output: Output, fitted: FittedReference, rounds: slice, blocks: int, bulk: bool) -> None:
        """Uses this range of production rounds."""
        self._output, self._fitted, self._rounds, self._blocks, self._bulk = output, fitted, rounds, blocks, bulk
        self._chains, self._point = output.deck["run.chains"], fitted.point

    def _read(self, track: str, column: str) -> Floats:
        span = slice(self._rounds.start * self._chains, self._rounds.stop * self._chains)
        return self._output.samples(track, column, span)

    def _sampled(self, estimator: str) -> _Sampled:
        parameters, weight = self._fitted.parameters, self._fitted.weight
        averages = Averages(parameters, np.array([self._read(estimator, column) for column in parameters.columns]))
        parts = [averages.uncorrected, *(averages.bead_correction(weight, decay) for decay in (DECAY, OTHER_DECAY))]
        return _Sampled(*(Estimate.of_samples(parameters.derivatives, part, self._chains) for part in parts))

    def _nodes(self) -> Floats | None:
        if not self._output.columns("coupling"):
            return None
        return np.array([self._output.samples("coupling", name, self._rounds) for name in quadrature.COLUMNS])

    def _series(self, properties: Estimate) -> dict[str, Series]:
        scales = {"eV": 1 / self._point.beta, "k_B": 1.0}
        return {
            name: properties.series(name, self._blocks, scales.get(quantity(name).unit, 1e-3 * abs(value)))
            for name, value in properties.values().items()
        }

    def reduce(self) -> ChainResults:
        output, fitted, point = self._output, self._fitted, self._point
        report = ChainReport(output.equilibration, WHOLE_TURN / fitted.tuning.kicks, fitted.steepest_link)
        to_truth = surrogate_term(output.surrogate, fitted) if output.surrogate else None
        report = replace(report, surrogate=to_truth.report if to_truth else None)
        if self._rounds.stop - self._rounds.start < 1 or not output.columns("moves"):
            return ChainResults({name: {} for name in output.estimators}, report)
        integral = terms.coupling_integral(fitted, self._nodes())
        size, unstable_share, lacks_noise = size_term(output, fitted) if self._bulk else SizeTerm(Estimate.exact({}))
        charges, term_warnings = polarity(output) if self._bulk else (None, [])
        added, electrons = {}, electrons_of(output, fitted)
        if charges:
            added["born_correction"], unstable_share = polar_term(output, fitted, charges, size)
            size += added["born_correction"]
        shared = integral.on(["value"]) + terms.third_derivatives(fitted)
        shared += to_truth.estimate if to_truth else Estimate.exact({})
        series, best_name = {}, "hma-cubic" if "hma-cubic" in output.estimators else output.estimators[0]
        for name in sorted(output.estimators, key=lambda name: name == best_name):  # The best is left at the end.
            sampled = self._sampled(name)
            in_supercell = _total(sampled.uncorrected, sampled.beads, shared)
            free_energy = in_supercell + size
            if electrons:
                added["electronic_correction"] = electronic_term(electrons, fitted, point, free_energy.values())
                free_energy += added["electronic_correction"]
            properties = free_energy.through(point.properties)
            series[name] = self._series(properties)
        best = free_energy.values()

        def without(term: Estimate) -> dict[str, float]:
            return best | {name: best[name] - value for name, value in term.values().items()}

        def effect(term: Estimate) -> dict[str, float]:
            """How much it changes each property."""
            others = point.properties(without(term))
            return {name: value - others[name] for name, value in properties.values().items()}

        accepted = self._read("moves", "accepted").reshape(-1, self._chains)
        remainder = effect(sampled.beads + sampled.other_beads.scaled(-1))
        check = integral.scaled(1 / (fitted.thermal.beta * output.atoms)).on(["coarse_less_fine"])
        report = replace(
            report,
            properties=properties.without_samples(self._blocks),
            acceptance=float(accepted.mean()),
            longest_rejection=longest_rejection(accepted),
            least_acceptance=float(accepted.mean(axis=0).min()),
            monitors={} if series[output.estimators[0]]["energy"].is_exact else self._monitors(),
            lost=float(self._read("moves", "lost").mean()),
            harmonic={name: value for name, value in self._static(size, electrons).items() if name in properties.names},
            bead_correction=effect(sampled.beads),
            bead_remainder={name: abs(gap) for name, gap in remainder.items()},
            size_correction=effect(size) if self._bulk else {},
            added_terms={key: effect(term) for key, term in added.items()},
            electronic_atoms=electrons.atoms if electrons else None,
            term_warnings=term_warnings,
            unstable_share=unstable_share,
            harmonic_roughness=fitted.summary.static_roughness,
            leftover_strain=float(np.linalg.norm(point.leftover_strain(in_supercell.values()))),
            is_unstable=point.is_unstable(best),
            deformation=point.at_pressure(best)[1],
            quadrature=(float(check.mean[0]), float(check.errors[0])) if math.isfinite(integral["value"]) else None,
            sites=lambda: site_tensors(fitted, self._rounds, self._step(in_supercell)),
            lacks_fit_noise=lacks_noise,
            sites_keep_discarded=bool(self._rounds.start)
            and fitted.tallies.old_site_batches is not None
            and fitted.structure.is_crystal,
        )
        if to_truth:
            only = Estimate.exact(without(to_truth.estimate)) + to_truth.estimate
            errors = dict(zip(properties.names, only.through(point.properties).errors.tolist(), strict=True))
            surrogate = replace(
                to_truth.report,
                corrections=effect(to_truth.estimate),
                errors=errors,
                second_order=effect(to_truth.second_order),
                sampling_errors={
                    name: math.sqrt(max(series[best_name][name].error ** 2 - errors[name] ** 2, 0)) for name in errors
                },
            )
            report = replace(report, surrogate=surrogate)
        return ChainResults({name: series[name] for name in output.estimators}, report)

    def _step(self, free_energy: Estimate) -> Estimate:
        """From the run's cell to the one at the pressure, in each relaxed strain."""
        parameters = self._fitted.parameters
        names = parameters.names[parameters.of_relaxed]
        if self._point.pressure is None:
            return Estimate.exact(dict.fromkeys(names, 0.0))
        step = free_energy.through(lambda values: dict(zip(names, self._point.leftover_strain(values), strict=True)))
        return step.without_samples(self._blocks)

    def _monitors(self) -> dict[str, ChainSeries]:
        found = {name: self._read("moves", name).reshape(-1, self._chains) for name in ("displacement", "force")}
        return {name: ChainSeries.of_rounds(values, self._blocks, 0.0) for name, values in found.items()}

    def _static(self, added: Estimate, electrons: Electrons | None) -> Mapping[str, float]:
        """The properties of the static lattice and its phonons, with the `added` terms that they share with the run."""
        summary, parameters = self._fitted.summary, self._fitted.parameters
        if not math.isfinite(summary.static_value):
            return {}
        static = Derivatives(summary.static_value, summary.static_first, summary.static_second)
        total = terms.exact_term(parameters, static) + added
        point = replace(self._point, deformation=summary.static_deformation)
        values = (total + electronic_term(electrons, self._fitted, point) if electrons else total).values()
        # Without third derivatives, what rests on second ones stays as it is at the static lattice's own cell.
        unmoved = replace(point, pressure=None).properties(values)
        return point.properties(values) | {name: each for name, each in unmoved.items() if quantity(name).needs_third}
