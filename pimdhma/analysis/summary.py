"""Reduces an output file to a `Run`."""

import math
from collections import Counter

import numpy as np

from pimdhma.analysis.blocks import DEFAULT_BLOCKS, Reader, Series, heat_capacity_series
from pimdhma.analysis.chain_results import Reduction
from pimdhma.analysis.fitted_reference import FittedReference
from pimdhma.analysis.run import Run
from pimdhma.builders.geometry import geometry_warnings, has_vacuum
from pimdhma.common.errors import InputError
from pimdhma.deck.catalog import QUANTITIES, STORED
from pimdhma.deck.key import HMC
from pimdhma.sampling.staging_counts import calls_in_steps
from pimdhma.storage.layout import NO_STRESS
from pimdhma.storage.reader import Output
from pimdhma.system.structure import Structure

_AUTO_BLOCK_TIMES = 20
_FEWEST_AUTO_BLOCKS = 10


def summarise(output: Output, blocks: int | str = DEFAULT_BLOCKS, discard: float = 0, bulk: bool = False) -> Run:
    """`discard` is a number of production steps, or a fraction of them if below 1. `bulk` corrects for the size."""
    if isinstance(blocks, str):
        run = summarise(output, DEFAULT_BLOCKS, discard, bulk)
        length = max(_AUTO_BLOCK_TIMES * run.longest_correlation(), 2 * max(run.every.values()))
        return summarise(output, int(np.clip(run.steps / length, _FEWEST_AUTO_BLOCKS, DEFAULT_BLOCKS)), discard, bulk)
    deck, produced = output.deck, max(0, output.header.step - output.equilibration)
    discarded = int(discard * produced if discard < 1 else discard)
    if discarded and discarded >= produced:
        raise InputError(f"--discard {discarded} leaves nothing of the {produced} production steps in {output.path}")
    if bulk and not (deck.method == HMC and output.structure.is_crystal):
        raise InputError(f'--bulk needs a crystal that was run with run.method = "{HMC}", and {output.path} is not one')
    static, report, calls = output.static_squared_frequencies, None, None
    if deck.method == HMC:
        reference, chains = FittedReference(output), deck["run.chains"]
        discarded -= discarded % chains
        series, report = Reduction(
            output, reference, slice(discarded // chains, produced // chains), blocks, bulk
        ).reduce()
        every, fitted, calls = dict.fromkeys(series, 1), reference.squares, reference.summary.force_calls
    else:
        every = {name: output.every(name) for name in output.estimators}
        series = {
            name: _series(output, name, discarded // every[name], produced // every[name], blocks) for name in every
        }
        fitted = output.fitted_squared_frequencies()  # type: ignore[assignment]
        calls = output.set_up_calls + calls_in_steps(deck, output.header.step) if deck.external else None
    einstein = output.einstein_frequencies[output.structure.coordinate_species]
    return Run(
        output.path,
        deck,
        output.ring,
        output.header,
        output.atoms,
        output.temperature,
        blocks,
        discarded,
        produced - discarded,
        every,
        series,
        _warnings(output),
        "einstein" if fitted is None else "phonon",
        einstein if fitted is None else np.sqrt(fitted[fitted > 0]),
        np.sqrt(static) if (static > 0).all() else np.empty(0),
        _formula(output.structure),
        calls,
        report,
    )


def _warnings(output: Output) -> list[str]:
    """With those of the geometry that the release which wrote it did not give."""
    codes = {warning.partition(":")[0] for warning in output.warnings}
    found = geometry_warnings(output.structure, output.deck.physical)
    return [*output.warnings, *(warning for warning in found if warning.partition(":")[0] not in codes)]


def _formula(structure: Structure) -> tuple[str, int]:
    """The smallest formula unit, with its elements in the user's order, and its atoms."""
    counts = Counter(structure.names[species] for species in structure.species[np.argsort(structure.listed)])
    divisor = math.gcd(*counts.values())
    return "".join(
        name + str(count // divisor) * (count > divisor) for name, count in counts.items()
    ), counts.total() // divisor


def _series(output: Output, estimator: str, first: int, stop: int, blocks: int) -> dict[str, Series]:
    def reader(column: str) -> Reader:
        return lambda span: output.samples(estimator, column, slice(first + span.start, first + span.stop))

    def reduced(read: Reader, divisor: int, scale: float) -> Series:
        return Series.of(lambda span: read(span) / divisor, stop - first, blocks, scale)

    found: dict[str, Series] = {}
    beta = output.ring.beta
    lost_stress = any(warning.startswith(NO_STRESS) for warning in output.warnings)
    voided = ["pressure"] * (lost_stress or has_vacuum(output.structure, output.deck.physical))
    for name, column in STORED.items():
        quantity = QUANTITIES[name]
        if stop > first and column.name in output.columns(estimator) and name not in voided:
            read, scale = reader(column.name), 1 / beta
            if name == "heat_capacity":
                read, scale = (
                    heat_capacity_series(reader("energy"), read, found["energy"].mean * output.atoms, beta),
                    1.0,
                )
            found[name] = reduced(read, output.atoms if quantity.extensive else 1, scale if quantity.extensive else 0.0)
    return found
