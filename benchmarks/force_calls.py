"""Force calls for a given error in silicon, and our own overhead around EMT. About ten minutes.

The silicon run is kept in results/, so that a second call repeats only the timing.
"""

import tempfile
import time
from pathlib import Path
from typing import Any

from ase.calculators.emt import EMT
from common import ROOT, print_table

import pimdhma

MATERIALS = ROOT / "inputs" / "materials"
TARGETS = {"energy": 1e-5, "heat_capacity": 1e-3}


class TimedEMT(EMT):
    """Notes when each call starts and ends."""

    def __init__(self, log: str) -> None:
        super().__init__()
        self.log = Path(log).open("w", buffering=1)  # noqa: SIM115 (it stays open for the calculator's life)

    def calculate(self, *args: Any) -> None:
        start = time.perf_counter()
        super().calculate(*args)
        print(start, time.perf_counter(), file=self.log)


def silicon() -> None:
    keys = {"run.steps": 5000, "run.equilibration": 600}
    (ROOT / "results").mkdir(exist_ok=True)
    pimdhma.run(MATERIALS / "silicon.toml", ROOT / "results" / "silicon.h5", overrides=keys)
    result = pimdhma.analyze(ROOT / "results" / "silicon.h5", blocks=50)
    calls = {}
    for name, entry in result["estimators"].items():
        # One call for each bead and step, and two more for each bead and sample of this estimator.
        made = result["beads"] * (result["steps"] + 2 * entry["samples"])
        calls[name] = [made * (entry[quantity]["error"] / target) ** 2 for quantity, target in TARGETS.items()]
    rows = [
        [f"`{name}`", *(f"{n:.1e} ({base / n:,.0f})" for n, base in zip(each, calls["cvir"], strict=True))]
        for name, each in calls.items()
    ]
    print_table(["Estimator", "Calls for ±0.01 meV in E (times fewer)", "Calls for ±10⁻³ in C_V (times fewer)"], rows)


def overhead() -> None:
    with tempfile.TemporaryDirectory() as folder:
        keys = {
            "run.steps": 40,
            "run.equilibration": 10,
            "model.workers": 1,
            "model.calculator": "force_calls:TimedEMT",
        }
        for _ in range(2):  # The first compiles.
            log = Path(folder, "log")
            pimdhma.run(
                MATERIALS / "aluminium.toml",
                Path(folder, "a.h5"),
                overrides=keys | {"model.calculator_options.log": log},
                overwrite=True,
            )
        # From the second step on, when the kernels have been loaded.
        spans = [tuple(map(float, line.split())) for line in log.read_text().splitlines()][25 + 24 :]
    inside = sum(end - start for start, end in spans)
    added = (spans[-1][1] - spans[0][0]) / inside - 1
    print(f"\nEMT, 32 atoms: {1e3 * inside / len(spans):.1f} ms a call; all else adds {added:.1%}.")


if __name__ == "__main__":
    silicon()
    overhead()
