"""Picks the beads of a surrogate's rings that go to the true forces, with what turns the answers into derivatives."""

import itertools
from collections.abc import Iterator, Sequence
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


class Picked(NamedTuple):
    """Each bead has a call of its own and one for each displaced parameter. Atoms are in the user's order; eV and Å."""

    actions: Floats  # (rings, parameters + pairs)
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


def fresh_rings(sampler: Sampler, tuning: Tuning, groups: Sequence[Group], batch: int, moves: int) -> Iterator[Chains]:
    """One at a time, from chains in equilibrium that make so many `moves` before each. Each batch has its own."""
    rounds, groups = itertools.count(_FIRST_ROUND + batch * _ROUNDS_APART), list(groups)
    for index in itertools.cycle(range(len(groups))):
        for number in itertools.islice(rounds, moves):
            groups[index] = Group(groups[index].first, sampler.move(groups[index], number, tuning.kicks).chains)
        yield from (groups[index].chains[chain : chain + 1] for chain in range(len(groups[index].chains)))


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
    sampler: Sampler,
    tuning: Tuning,
    rings: Iterator[Chains],
    sent: Ints,
    step: float,
    random: np.random.Generator,
) -> Picked:
    """From as many of the `rings` as there are entries in `sent`, the `beads_to_send`. `step` is that in ln β."""
    action, stencil, multiples = sampler.action, sampler.stencil(tuning.force_noise), tuning.first_multiples[0]
    parameters = action.setting.parameters
    estimator, displaced = (
        Estimator(stencil, multiples, 0 * tuning.second_multiples[0]),
        displaced_parameters(parameters.pairs),
    )
    mappings: dict[tuple[int, float], Mapping] = {}
    actions, steps, beads = [], [], []
    for count, ring in zip(sent, rings, strict=False):
        actions.append(estimator.sample(stencil.centre(ring))[: len(parameters.derivatives) - 1, 0])
        velocities = _velocities(sampler.mapping, ring, multiples)
        for bead in random.choice(action.beads, count, replace=False):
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
    owners = np.repeat(np.arange(len(sent)), sent)
    return Picked(np.array(actions), owners, np.array(steps), *(np.array(each) for each in zip(*beads, strict=True)))
