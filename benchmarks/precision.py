"""Each estimator's error bar, and the wall time that it needs for a given error. About ten minutes.

The runs are kept in results/precision, so that a second call repeats only the timing.
"""

import contextlib
from pathlib import Path
from typing import Any

import h5py
from common import CRYSTAL, OSCILLATOR, PAPER_ESTIMATORS, ROOT, UNSAMPLED, Race, pin_to_one_core, print_table, stepping
from peers import Case, lammps_floor

import pimdhma
from pimdhma.analysis.blocks import Series

ESTIMATORS = [*PAPER_ESTIMATORS, "hma-phonon", "hma-cubic"]
FOLDER = ROOT / "results" / "precision"
BLOCK_STEPS = 160  # over 15 correlation times; more blocks than usual give steadier error bars
TARGETS = {"energy": 1e-4, "heat_capacity": 1e-3}


def state(
    cells: int | None, temperature: float, lambda_star: float, beads: int, steps: int, every: int
) -> dict[str, Any]:
    keys = {
        "state.temperature": temperature,
        "state.lambda_star": lambda_star,
        "state.beads": beads,
        "run.steps": steps,
    }
    keys |= {"run.sample_every": every, "run.equilibration": 2000, "estimators.use": ESTIMATORS}
    return keys | ({"model.cells": cells} if cells else {})


STATES = {
    "N = 108, T = 0.5, Λ* = 0.1, n = 32": state(3, 0.5, 0.1, 32, 64_000, 4),
    "N = 108, T = 0.1, Λ* = 0.05, n = 64": state(3, 0.1, 0.05, 64, 32_000, 4),
    "N = 256, T = 0.1, Λ* = 0.1, n = 296": state(4, 0.1, 0.1, 296, 6_400, 8),
    "N = 256, T = 0.5, Λ* = 0.1, n = 64": state(4, 0.5, 0.1, 64, 16_000, 4),
    "N = 256, T = 1, Λ* = 0.1, n = 32": state(4, 1.0, 0.1, 32, 16_000, 4),
    "Oscillator, T = 0.1, n = 200": state(None, 0.1, 1.0, 200, 400_000, 2),
    "Oscillator, T = 0.5, n = 40": state(None, 0.5, 1.0, 40, 400_000, 2),
    "Oscillator, T = 1, n = 20": state(None, 1.0, 1.0, 20, 400_000, 2),
}


def path_of(keys: dict[str, Any]) -> Path:
    return FOLDER / ("_".join(str(value) for name, value in keys.items() if name != "estimators.use") + ".h5")


def gains() -> None:
    rows = []
    for label, keys in STATES.items():
        pimdhma.run(CRYSTAL if "model.cells" in keys else OSCILLATOR, path_of(keys), overrides=keys)
        found = pimdhma.analyze(path_of(keys), blocks=keys["run.steps"] // BLOCK_STEPS)["estimators"]
        pairs = [(quantity, "hmaq-nm", name) for quantity in TARGETS for name in ("hma-phonon", "hma-cubic")]
        pairs += [(quantity, "cvir", "hma-cubic") for quantity in ("pressure", "kinetic_energy")]
        rows.append(
            [
                label,
                *(
                    f"{found[top][q]['error'] / found[bottom][q]['error']:.1f}" if q in found[top] else ""
                    for q, top, bottom in pairs
                ),
            ]
        )
    print_table(
        ["State", "E, `hma-phonon`", "E, `hma-cubic`", "C_V, `hma-phonon`", "C_V, `hma-cubic`", "P", "E_kin"], rows
    )


def steps_needed(keys: dict[str, Any], estimator: str, quantity: str, stride: int) -> float:
    """To reach the target with every `stride`-th stored sample, averaged over the ways to pick them."""
    with h5py.File(path_of(keys)) as file:
        energy, heat = (file[f"samples/{estimator}/{column}"][()] for column in ("energy", "heat_term"))
        values = energy if quantity == "energy" else file.attrs["beta"] ** 2 * (heat + (energy - energy.mean()) ** 2)
        values = values / file.attrs["atoms"]
    errors = [Series.of_array(values[first::stride], keys["run.steps"] // BLOCK_STEPS).error for first in range(stride)]
    return keys["run.steps"] * sum(error**2 for error in errors) / stride / TARGETS[quantity] ** 2


def time_to_error(label: str, with_lammps: bool) -> None:
    """The costs of a step and of a sample are timed, and the best interval follows from them."""
    keys = STATES[label]
    point, every = (
        {name: value for name, value in keys.items() if not name.startswith("run.")},
        keys["run.sample_every"],
    )
    contestants = {
        name: stepping(CRYSTAL, point | {"estimators.use": [name], "run.sample_every": every}) for name in ESTIMATORS
    }
    contestants["step"] = stepping(CRYSTAL, point | UNSAMPLED)
    with contextlib.ExitStack() as stack:
        if with_lammps and lammps_floor.version():
            contestants["lammps"] = stack.enter_context(lammps_floor.start(Case()))
        race = Race(contestants, rounds=11)

    def row(title: str, estimator: str, step: float, sample: float) -> list[object]:
        cells: list[object] = [title]
        for quantity in TARGETS:
            times = {
                k * every: steps_needed(keys, estimator, quantity, k) * (step + sample / (k * every))
                for k in range(1, 9)
            }
            best = min(times, key=times.__getitem__)
            cells.append(f"{float(f'{times[best]:.3g}'):,g} ({best})")
        return cells

    rows = [row(f"`{name}`", name, race["step"], (race[name] - race["step"]) * every) for name in ESTIMATORS]
    if "lammps" in contestants:
        rows.insert(0, row("`cvir`, free of cost, at the LAMMPS floor", "cvir", race["lammps"], 0))
    print_table([label, "Seconds to ±10⁻⁴ in E (interval)", "Seconds to ±10⁻³ in C_V (interval)"], rows)


if __name__ == "__main__":
    pin_to_one_core()
    FOLDER.mkdir(parents=True, exist_ok=True)
    gains()
    time_to_error(list(STATES)[0], with_lammps=False)
    time_to_error(list(STATES)[3], with_lammps=True)
