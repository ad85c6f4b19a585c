"""The surrogate's speed and fit. About three minutes. Needs: pip install ".[lammps]"

It trains on potentials from the LAMMPS package, and then times the model, the fit, and a move of `phonon-hmc`.
"""

import contextlib
import functools
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
from common import ROOT, Race, Timed, pin_to_one_core, print_table, repeating

from pimdhma.builders.system import build_system
from pimdhma.common.units import HBAR, KELVIN
from pimdhma.driver.inputs import load
from pimdhma.forces.hosting import InlineSource
from pimdhma.forces.lammps_engine import LammpsEngine
from pimdhma.forces.lammps_input import lammps_input
from pimdhma.forces.pool import ForcePool
from pimdhma.harmonic.free_energy import Thermal
from pimdhma.methods.hmc.action import Action, Arithmetic, Setting
from pimdhma.methods.hmc.ensemble import _compiled_arithmetic
from pimdhma.methods.hmc.inner_forces import whole_forces
from pimdhma.methods.hmc.move import move
from pimdhma.methods.training import Start, Training, train, training_calls
from pimdhma.methods.training_survey import State
from pimdhma.models.base import Model
from pimdhma.models.external import ExternalModel
from pimdhma.parallel.stopping import Stop
from pimdhma.sampling.parameters import Parameters
from pimdhma.sampling.state import Reference
from pimdhma.surrogate.calls import Calls
from pimdhma.surrogate.fit import fit_surrogate
from pimdhma.surrogate.model import SurrogateModel
from pimdhma.system.structure import Structure
from pimdhma.system.system import System

MATERIALS = ROOT / "inputs" / "materials"
KICKS = 5


def metal(element: str, lattice: str, constant: float, cells: Any, style: str, file: str) -> dict[str, Any]:
    model = dict(kind="lammps", species=element, lattice=lattice, lattice_constant=f"{constant} Å", cells=cells)
    model["commands"] = [f"pair_style {style}", f"pair_coeff * * {file} {element}"]
    return {"model": model, "state": {"temperature": "300 K"}, "run": {"steps": 1}}


def copper(cells: Any) -> dict[str, Any]:
    return metal("Cu", "fcc", 3.63, cells, "eam/alloy", "Cu_mishin1.eam.alloy")


# The deck, its temperatures in K, and its pressure.
CRYSTALS = {
    "Si, Stillinger–Weber": (MATERIALS / "silicon-lammps.toml", (100, 300, 600, 900, 1200), 0.0),
    "Cu, EAM": (copper(3), (300, 900, 1300), 0.0),
    "Al, EAM": (metal("Al", "fcc", 4.05, 2, "eam/alloy", "Al_zhou.eam.alloy"), (200, 800), 0.0),
    "hcp Mg, EAM": (metal("Mg", "hcp", 3.19, [3, 3, 2], "eam/fs", "Mg_mm.eam.fs"), (100, 850), 0.0),
    "bcc Zr, EAM": (MATERIALS / "zirconium.toml", (1200,), 0.0),
    "Ice, at its deck's cell": (MATERIALS / "ice.toml", (120,), None),
}


def true_model(source: Any) -> tuple[Structure, Model]:
    """LAMMPS runs in this process, which spares it the messages of a real run."""
    deck = load(source, {})
    structure = build_system(deck).structure
    pool = ForcePool([InlineSource(LammpsEngine(lammps_input(deck, structure)), 1)], Stop(), None)
    return structure, ExternalModel(structure, pool, 0.002, 0.0)


def answers(structure: Structure, model: Model, deformations: Any, moves: Any) -> Calls:
    count, roots = len(moves), structure.root_masses
    calls = Calls(deformations, moves, np.empty(count), np.empty(moves.shape), np.empty((count, 3, 3)))
    for row in range(count):
        found = model.deformed(deformations[row], tensor=True).evaluate(moves[row].reshape(1, -1) * roots)
        calls.energies[row], calls.virials[row] = found.energy[0], found.virial[0]
        calls.forces[row] = (found.forces * roots).reshape(-1, 3)
    return calls


def thermal_at(kelvin: float) -> Thermal:
    return Thermal(1 / (kelvin * KELVIN), HBAR, False)


def trained(structure: Structure, model: Model, kelvins: Any, pressure: float | None) -> tuple[Training, list[int]]:
    states, sizes = [State(structure, thermal_at(each), pressure, pressure is not None) for each in kelvins], []

    def ask(make: Callable[[], Any]) -> Calls:
        calls = answers(structure, model, *make())
        sizes.append(len(calls.energies))
        return calls

    return train(structure, states, ask, training_calls(structure, states, 400)[1], seed=1), sizes


def evaluating(structure: Structure, model: Model, rows: int) -> Timed:
    """Seconds for an atom and a row."""
    x = 0.05 * structure.root_masses * np.random.default_rng(0).normal(size=(rows, structure.coordinates))
    return repeating(functools.partial(model.evaluate, x), rows * structure.atoms, clock=time.process_time)


def moving(structure: Structure, model: Model, start: Start, kelvin: float, beads: int, chains: int) -> Timed:
    """With the arithmetic that a run uses for this model."""
    arithmetic = Arithmetic() if model.capabilities.costly else _compiled_arithmetic(True)
    system, parameters = System(structure, capabilities=model.capabilities), Parameters(0, 0, 1, False, False)
    setting = Setting(system, model, thermal_at(kelvin), parameters, np.zeros((0, 3, 3)), False, arithmetic)
    slopes = np.zeros((0, *start.hessian.shape)), np.zeros((0, len(start.centre))), np.zeros((1, 0, 3, 3))
    action = Action(setting, Reference(beads, start.deformation, start.hessian, start.centre, *slopes))
    random = np.random.default_rng(0)
    rings = action.at(action.spread * random.normal(size=(chains, *action.spread.shape)))
    return repeating(lambda: move(action, whole_forces(action), rings, random, KICKS), chains, clock=time.process_time)


def training_table() -> None:
    rows = []
    for name, (source, kelvins, pressure) in CRYSTALS.items():
        structure, model = true_model(source)
        began = time.process_time()
        found, sizes = trained(structure, model, kelvins, pressure)
        seconds = time.process_time() - began
        timed = evaluating(structure, SurrogateModel(found.surrogate, structure), 32)
        notes = [each.split(":")[0] for each in found.warnings] + ["fault" for each in found.starts if each.fault]
        batches = " + ".join(str(size) for size in sizes if size)
        residual, fastest = f"{found.surrogate.force_residual:.2%}", min(timed(0.05) for _ in range(9))
        rows.append((name, structure.atoms, max(kelvins), batches, residual, seconds, 1e6 * fastest, " ".join(notes)))
    headings = [
        "Crystal",
        "Atoms",
        "Up to (K)",
        "Calls",
        "Residual",
        "Training (s)",
        "µs for an atom and bead",
        "Notes",
    ]
    print_table(headings, rows)


def scaling_table() -> None:
    """The same rattles for each size, since training's own calls get fewer."""
    contestants, facts, random = {}, {}, np.random.default_rng(0)
    for cells in (2, 3, 4, [6, 6, 7]):
        structure, model = true_model(copper(cells))
        deformations = np.eye(3) + 0.006 * random.normal(size=(30, 3, 3))
        calls = answers(structure, model, deformations, 0.1 * random.normal(size=(30, structure.atoms, 3)))
        began = time.process_time()
        surrogate = fit_surrogate(structure, calls)
        seconds = time.process_time() - began
        tracemalloc.start()
        fitted = SurrogateModel(surrogate, structure)
        facts[structure.atoms] = seconds, tracemalloc.get_traced_memory()[0] / 1e6
        tracemalloc.stop()
        contestants |= {(structure.atoms, rows): evaluating(structure, fitted, rows) for rows in (4, 32)}
    race = Race(contestants, rounds=15, seconds=0.05)
    print_table(
        ["Copper atoms", "Fit to 30 calls (s)", "Model (MB)", "µs for an atom and bead, 4 rows", "32 rows"],
        [(n, *facts[n], *(1e6 * min(race.times[n, rows]) for rows in (4, 32))) for n in facts],
    )


def move_table() -> None:
    rows = []
    for kelvin, beads, chains in ((100, 16, 2), (900, 1, 16)):
        structure, model = true_model(copper(3))
        found = trained(structure, model, [kelvin], 0.0)[0]
        models = {"surrogate": SurrogateModel(found.surrogate, structure), "LAMMPS": model}
        timers = {k: moving(structure, each, found.starts[0], kelvin, beads, chains) for k, each in models.items()}
        race = Race(timers, seconds=0.2)
        rows.append((kelvin, beads, 1e3 * race["LAMMPS"], 1e3 * race["surrogate"], race.ratio("LAMMPS", "surrogate")))
    print_table(["T (K)", "Beads", "ms for a move with LAMMPS", "With the surrogate", "Ratio"], rows)


if __name__ == "__main__":
    with contextlib.suppress(AttributeError):  # macOS cannot pin.
        pin_to_one_core()
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        training_table()
        scaling_table()
        move_table()
