"""Picks the beads of a surrogate's rings that go to the true forces, with what turns the answers into derivatives."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pimdhma.common.arrays import Floats, Ints
from pimdhma.harmonic.free_energy import BETA
from pimdhma.methods.hmc.action import Action
from pimdhma.methods.hmc.mapping import Mapping
from pimdhma.methods.hmc.sampler import Group, Sampler
from pimdhma.methods.hmc.stencil import Estimator
from pimdhma.sampling.state import Chains, Tuning
from pimdhma.surrogate.correction import displaced_parameters

PERIOD = 3  # rings, after which `beads_to_send` repeats
_FIRST_ROUND, _ROUNDS_APART = 1 << 40, 1 << 20  # The random numbers of a batch are those of rounds that no run reaches.
_STRAIN_OVER_BETA = 1 / 15  # of their steps
_ALIKE_BEADS = 0.6  # the centroid's share of the displacements' variance
# A bead is chosen from so many, with a chance that falls as this power of its rank. A higher power gains more in a hot
# crystal, and loses more in a cold one, where all beads are equally informative.
_CANDIDATES, PREFERENCE = 64, 0.5


class Choice(NamedTuple):
    ring: Chains
    beads: Ints
    weight: float  # undoes the preference: the chance of an even choice over that of this one


class Picked(NamedTuple):
    """Each bead has a call of its own and one for each displaced parameter. Atoms are in the user's order; eV and Å."""

    actions: Floats  # (rings, parameters + pairs)
    weights: Floats  # (rings,)
    owners: Ints  # (beads,)
    steps: Floats  # (beads, displaced)
    # The rest are (beads, calls, ...).
    supercells: Floats
    positions: Floats
    generators: Floats  # (..., parameters, 3, 3): the strain of all positions, for a unit change of each parameter
    tangents: Floats  # (..., parameters, atoms, 3): how the atoms move besides
    surrogate_energies: Floats
    surrogate_forces: Floats
    surrogate_virials: Floats
    anharmonic_forces: Floats


def beads_to_send(action: Action, ring_numbers: Ints) -> Ints:
    """One or two for each of these rings. A second tells little if it is like the first, and then few rings send it."""
    if action.beads == 1:
        return np.ones(len(ring_numbers), int)
    are_alike = action.variance[:, 0].sum() > _ALIKE_BEADS * action.variance.sum()
    return 1 + (ring_numbers % (PERIOD if are_alike else 1) == 0)


def fresh_paths(
    sampler: Sampler, tuning: Tuning, groups: Sequence[Group], batch: int, moves: int, count: int
) -> Iterator[Chains]:
    """`count` independent paths, each the successive rings of one chain, with about `_CANDIDATES` beads in all.

    The chains are in equilibrium, and make so many `moves` before each path. Each batch has its own.
    """
    rounds, groups = itertools.count(_FIRST_ROUND + batch * _ROUNDS_APART), list(groups)
    length = math.ceil(_CANDIDATES / sampler.action.beads)
    for index in itertools.cycle(range(len(groups))):
        first, states = groups[index].first, [groups[index].chains[:count]]
        for number in itertools.islice(rounds, moves + length - 1):
            states = [*states, sampler.move(Group(first, states[-1]), number, tuning.kicks).chains][-length:]
        groups[index] = Group(first, states[-1])
        for chain in range(len(states[-1])):
            yield Chains.joined([state[chain : chain + 1] for state in states])
        if not (count := count - len(states[-1])):
            return


def choose(path: Chains, scores: Floats, count: int, random: np.random.Generator) -> Choice:
    """One ring of a path and `count` of its beads, more likely if one has a high score (rings, beads).

    A surrogate misses most in rare, extreme configurations. Chosen evenly, a few dozen beads would often have none of
    those, and give a biased value with a small error bar.
    """
    rings, beads = scores.shape
    candidates = random.permuted(np.tile(np.arange(beads), (rings, 1)), axis=1)[:, : beads - beads % count]
    highest = np.take_along_axis(scores, candidates, axis=1).reshape(-1, count).max(axis=1)
    chances = (np.argsort(np.argsort(-highest, kind="stable")) + 0.5) ** -PREFERENCE
    chosen = int(random.choice(len(chances), p=chances / chances.sum()))
    ring = chosen // (beads // count)
    return Choice(path[ring : ring + 1], candidates.reshape(-1, count)[chosen], chances.mean() / chances[chosen])


def _velocities(mapping: Mapping, ring: Chains, multiples: Floats) -> list[Floats]:
    """Of the amplitudes, for each parameter."""
    found = mapping.measure(ring, range(len(multiples))).velocities
    velocities = [mapping.with_fields(ring, found[index], each) for index, each in enumerate(multiples)]
    velocities[BETA] = velocities[BETA] / mapping.action.relative_beta
    return velocities


def _call(action: Action, ring: Chains, velocities: list[Floats], bead: int) -> list[Floats]:
    """The entries of `Picked` for one call."""
    structure, parameters = action.structure, action.setting.parameters
    order, roots, x = structure.user_order, structure.root_masses, ring.positions[0, bead]
    moves = (x / roots).reshape(-1, 3)
    generators = np.zeros((len(velocities), 3, 3))
    generators[parameters.of_strains] = action.generators
    tangents = np.array([action.basis.backward(each)[0, bead] for each in velocities])
    for tangent, slope in zip(tangents[parameters.of_strains], action.reference.centre_slopes, strict=True):
        tangent += structure.on_every_cell(slope)
    tangents = (tangents / roots).reshape(len(velocities), -1, 3) - moves @ generators
    energy, forces, virial = action.setting.model.deformed(action.deformation, tensor=True).evaluate(x[None])
    anharmonic = action.basis.backward(ring.anharmonic_forces)[0, bead]
    forces, anharmonic = ((each * roots).reshape(-1, 3)[order] for each in (forces[0], anharmonic))
    positions = (structure.sites + moves)[order]
    return [structure.supercell, positions, generators, tangents[:, order], energy[0], forces, virial[0], anharmonic]


def pick(
    sampler: Sampler, tuning: Tuning, choices: Iterable[Choice], step: float, random: np.random.Generator
) -> Picked:
    """`step` is that in ln β."""
    action, stencil, multiples = sampler.action, sampler.stencil(tuning.force_noise), tuning.first_multiples[0]
    parameters = action.setting.parameters
    estimator, displaced = (
        Estimator(stencil, multiples, 0 * tuning.second_multiples[0]),
        displaced_parameters(parameters.pairs),
    )
    mappings: dict[tuple[int, float], Mapping] = {}
    actions, weights, owners, steps, beads = [], [], [], [], []
    for number, (ring, chosen, weight) in enumerate(choices):
        weights.append(weight)
        owners += [number] * len(chosen)
        actions.append(estimator.sample(stencil.centre(ring))[: len(parameters.derivatives) - 1, 0])
        velocities = _velocities(sampler.mapping, ring, multiples)
        for bead in chosen:
            # A step to one side has a bias, which a random sign turns into noise that the error bar sees.
            steps.append([step * random.choice([1, -1]) * (1 if i == BETA else _STRAIN_OVER_BETA) for i in displaced])
            calls = [_call(action, ring, velocities, bead)]
            for index, size in zip(displaced, steps[-1], strict=True):
                if (index, size) not in mappings:
                    shift = size * np.eye(parameters.varied)[index]
                    mappings[index, size] = Mapping(Action(action.setting, action.reference, shift, action.basis))
                there = mappings[index, size].action
                x = action.basis.backward(ring.amplitudes + size * velocities[index])
                moved = there.at(there.basis.forward(x), x + there.centre)
                calls.append(_call(there, moved, _velocities(mappings[index, size], moved, multiples), bead))
            beads.append([np.array(each) for each in zip(*calls, strict=True)])
    return Picked(*map(np.array, (actions, weights, owners, steps, *zip(*beads, strict=True))))
