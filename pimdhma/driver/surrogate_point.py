"""One state point on a surrogate: its system and its sampler, from the records of the fit."""

from dataclasses import replace

import numpy as np

from pimdhma.builders.system import build_system
from pimdhma.common.errors import TrajectoryError
from pimdhma.deck.deck import Deck
from pimdhma.harmonic.displacements import displaced_statics
from pimdhma.methods.choice import resolve
from pimdhma.methods.hmc.method import PhononHmc
from pimdhma.methods.hmc.plan import HmcPlan
from pimdhma.models.base import Model
from pimdhma.storage import surrogate_records as records
from pimdhma.storage.reader import Output
from pimdhma.surrogate.fitted import Surrogate
from pimdhma.system.capabilities import CHEAP_WITHOUT_HESSIAN
from pimdhma.system.structure import Structure
from pimdhma.system.system import System

# Atoms × beads × moves in production, if the deck gives no length. Sampling then adds little to the correction's error.
_USUAL_WORK = 8e5
_FEWEST_STEPS, _MOST_STEPS = 600, 16_000


def surrogate_of(stored: records.Records) -> Surrogate:
    return Surrogate.from_arrays(stored[records.MODEL])


def _model(stored: records.Records, structure: Structure) -> Model:
    from pimdhma.surrogate.model import SurrogateModel  # Only now, so that `check` never loads numba.

    return SurrogateModel(surrogate_of(stored), structure)


def _start(stored: records.Records) -> records.Record:
    [found] = records.batches(stored, records.START).values()
    return found


def surrogate_plan(deck: Deck, stored: records.Records, earlier: Output | None) -> HmcPlan:
    """At a pressure, its cell is the surrogate's own estimate, since the fit may say nothing of the deck's."""
    if earlier:
        structure, statics = earlier.structure, earlier.statics()
    else:
        if fault := records.text_of(_start(stored)["fault"]):
            raise TrajectoryError(fault)
        structure = build_system(deck).structure.deformed(_start(stored)["deformation"])
        model = _model(stored, structure).deformed(np.eye(3), tensor=True)
        statics = displaced_statics(structure, model.evaluate, model.difference_step)
        # Sites that are off their minimum cost nothing here, since training has found the mean positions.
        statics = replace(statics, forces=0 * statics.forces, has_virial=bool(stored[records.MODEL]["has_stress"]))
    system = System(structure, statics, capabilities=CHEAP_WITHOUT_HESSIAN)
    # Chains have kept to the sites in training, whatever the static lattice's phonons are.
    deck = deck.updated({"model.allow_unstable": True})
    if "run.steps" not in deck and not deck.targets:
        work = structure.atoms * resolve(deck, system).ring.beads
        deck = deck.updated({"run.steps": int(np.clip(_USUAL_WORK / work, _FEWEST_STEPS, _MOST_STEPS))})
    plan = resolve(deck, system)
    assert isinstance(plan, HmcPlan)
    return plan


def surrogate_method(plan: HmcPlan, stored: records.Records, threads: int) -> PhononHmc:
    method = PhononHmc(plan, _model(stored, plan.system.structure), threads)
    method.start_from(_start(stored)["hessian"], _start(stored)["centre"])
    return method
