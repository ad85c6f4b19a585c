"""Production: rounds of moves with everything frozen, and their samples."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.methods.hmc import tallies
from pimdhma.methods.hmc.action import dot
from pimdhma.methods.hmc.ensemble import Ensemble, check_finite
from pimdhma.methods.hmc.sampler import Group
from pimdhma.methods.hmc.snapshot import Snapshot
from pimdhma.methods.hmc.stencil import Estimator, Stencil
from pimdhma.methods.hmc.workers import ChainWorkers
from pimdhma.sampling import quadrature, sites
from pimdhma.sampling.parameters import MOVE_COLUMNS
from pimdhma.sampling.state import Chains, Reference, Tuning


class _Piece(NamedTuple):
    reference: Reference
    tuning: Tuning
    rounds: range
    start: int  # the round at which production began
    latest: Floats  # (entries, chains): each chain's last sample, or NaN


class _Done(NamedTuple):
    group: Group
    samples: Floats  # (rounds, entries, chains)
    moves: Floats  # (rounds, `MOVE_COLUMNS`, chains)
    sums: list[tallies.RoundSums]  # for each round, in a crystal's own chains


def _sample(stencil: Stencil, estimators: list[Estimator], chains: Chains) -> Floats:
    """(entries, chains): each estimator's columns, and then a crystal's `sites.site_samples`."""
    centre, action = stencil.centre(chains), stencil.mapping.action
    rows = [estimator.sample(centre) for estimator in estimators]
    if action.structure.is_crystal:
        rows.append(sites.site_samples(action.structure, chains.positions - action.centre, centre.anharmonic_forces))
    return np.vstack(rows)


def _run(ensemble: Ensemble, piece: _Piece, group: Group) -> _Done:
    sampler, tuning, samples, moves = ensemble.sampler(piece.reference), piece.tuning, [], []
    plan, sums, width = ensemble.plan, [], len(ensemble.plan.parameters.columns)
    mapping, stencil = sampler.mapping, sampler.stencil(tuning.force_noise)
    estimators = [
        Estimator(stencil, *multiples)
        for multiples in zip(tuning.first_multiples, tuning.second_multiples, strict=True)
    ]
    latest = piece.latest[:, group.first : group.first + len(group.chains)]
    for round_number in piece.rounds:
        chains, accepted, energy_error = sampler.move(group, round_number, tuning.kicks)
        group = replace(group, chains=chains)
        spread = dot(chains.amplitudes, chains.amplitudes) / sampler.action.beads
        moves.append([accepted, np.isinf(energy_error), spread, sampler.action.force_square(chains)])
        if group.first >= plan.chains:
            energy = sampler.action.thermal.beta * (chains.anharmonic_energy + mapping.tail_energy)
            samples.append(energy[None] - tuning.coupling_multiples @ mapping.controls(chains, group.coupling))
            continue
        latest, fresh = latest.copy(), accepted | np.isnan(latest[0])  # A rejected move repeats its sample.
        if fresh.any():
            latest[:, fresh] = _sample(stencil, estimators, chains if fresh.all() else chains[fresh])
        samples.append(latest)
        if plan.system.structure.is_crystal:
            columns, moments = latest[plan.best_estimator * width :][:width], latest[len(estimators) * width :]
            sums.append(tallies.measure(plan, sampler, tuning, chains, round_number - piece.start, columns, moments))
    return _Done(group, np.array(samples), np.array(moves, float), sums)


def produce(
    ensemble: Ensemble, workers: ChainWorkers, now: Snapshot, count: int
) -> tuple[Snapshot, dict[str, dict[str, Floats]]]:
    """The state after so many rounds, and the new columns of each track."""
    plan, columns, start = ensemble.plan, list(ensemble.plan.parameters.columns), now.progress.rounds
    structure, first_site, latest = plan.system.structure, len(plan.estimators) * len(columns), now.tallies.latest
    if latest is None:
        latest = np.full(
            (first_site + sites.ENTRIES * len(structure.basis) * structure.is_crystal, plan.chains), np.nan
        )
    piece = _Piece(now.reference, now.tuning, range(start, start + count), now.progress.entered, latest)
    found = workers.each(_run, piece, now.groups + now.coupled)
    own, coupled = found[: len(now.groups)], found[len(now.groups) :]
    samples = np.concatenate([each.samples for each in own], axis=2)
    moves = np.concatenate([each.moves for each in own], axis=2)
    check_finite(samples)
    tracks = {"moves": {name: moves[:, row].ravel() for row, name in enumerate(MOVE_COLUMNS)}}
    for index, name in enumerate(plan.estimators):
        tracks[name] = {column: samples[:, index * len(columns) + row].ravel() for row, column in enumerate(columns)}
    if coupled:
        by_node = np.concatenate([each.samples for each in coupled], axis=2).reshape(count, -1, len(quadrature.NODES))
        tracks["coupling"] = dict(zip(quadrature.COLUMNS, by_node.mean(axis=1).T, strict=True))
    kept = tallies.ready(plan, now.reference, now.tallies) if structure.is_crystal else now.tallies
    for index, each in enumerate(samples) if structure.is_crystal else ():
        force_squares = each[columns.index("Q")] if "Q" in columns else np.zeros(plan.chains)
        sums = [group.sums[index] for group in own]
        tallies.add_round(kept, start + index - piece.start, each[first_site:], force_squares, sums)
    after = replace(
        now,
        progress=replace(now.progress, rounds=start + count),
        groups=[each.group for each in own],
        coupled=[each.group for each in coupled],
        tallies=replace(kept, latest=samples[-1]),
    )
    return after, tracks
