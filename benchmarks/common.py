"""What the benchmarks share: the paper's crystal, interleaved timing, and Markdown tables."""

import os
import statistics
import tempfile
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from pimdhma.builders.system import build_system
from pimdhma.driver.inputs import load
from pimdhma.methods.choice import resolve
from pimdhma.methods.staging.simulation import Simulation
from pimdhma.methods.start import build_model
from pimdhma.storage.layout import Header
from pimdhma.storage.skeleton import Contents
from pimdhma.storage.writer import Writer

ROOT = Path(__file__).parents[1]
CRYSTAL = ROOT / "inputs" / "paper-crystal.toml"
OSCILLATOR = ROOT / "inputs" / "paper-oscillator.toml"
PAPER_ESTIMATORS = ["td", "cvir", "hmac", "hmaq-nm", "hmaq-sg"]
UNSAMPLED = {"estimators.use": ["td"], "run.sample_every": 10**6}
QUANTITIES = {
    "V": "volume",
    "B": "bulk_modulus",
    "α": "thermal_expansion",
    "C_P": "heat_capacity_p",
    "G": "gibbs_energy",
    "S": "entropy",
}

# Works for about so many seconds, and returns the seconds for each step.
Timed = Callable[[float], float]

threadpool_limits(1)


def pin_to_one_core() -> None:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def simulation_of(deck: Path, overrides: Mapping[str, Any], threads: int = 1) -> Simulation:
    loaded = load(deck, {"run.equilibration": 0, "run.steps": 10**6, **overrides})
    plan = resolve(loaded, build_system(loaded))
    simulation = Simulation(plan, build_model(plan, threads), threads)
    simulation.compile()
    return simulation


def stepping(deck: Path, overrides: Mapping[str, Any], threads: int = 1) -> Timed:
    """The loop of `pimdhma run`, with its checks and its writing of samples."""
    simulation = simulation_of(deck, overrides, threads)
    plan = simulation.plan
    with tempfile.TemporaryDirectory() as folder:  # The open file outlives its name.
        writer = Writer.create(
            Path(folder, "a.h5"),
            Contents(plan, plan.deck, simulation.layout(), 0),
            simulation.state(),
            Header(0, 0, 0, 0, 0),
            None,
        )

    def timed(seconds: float) -> float:
        start, first = time.perf_counter(), simulation.done
        while time.perf_counter() - start < seconds:
            simulation.advance(plan.total_steps, writer.write_samples)
        simulation.flush(writer.write_samples)
        return (time.perf_counter() - start) / (simulation.done - first)

    timed(0.1)
    return timed


def repeating(
    call: Callable[[], object], steps: float = 1, warm: bool = True, clock: Callable[[], float] = time.perf_counter
) -> Timed:
    """For a call that stands for so many steps."""
    if warm:
        call()

    def timed(seconds: float) -> float:
        start, count = clock(), 0
        while clock() - start < seconds:
            call()
            count += steps
        return (clock() - start) / count

    return timed


class Race:
    """Times all contestants in turn, many times, so that a noisy machine slows them alike."""

    def __init__(self, contestants: Mapping[Any, Timed], rounds: int = 15, seconds: float = 0.25) -> None:
        self.times: dict[Any, list[float]] = {name: [] for name in contestants}
        for _ in range(rounds):
            for name, timed in contestants.items():
                self.times[name].append(timed(seconds))

    def __getitem__(self, name: Any) -> float:
        return statistics.median(self.times[name])

    def ratio(self, top: Any, bottom: Any, scale: float = 1) -> str:
        """The median over the rounds, and the quartiles."""
        ratios = [scale * a / b for a, b in zip(self.times[top], self.times[bottom], strict=True)]
        low, middle, high = statistics.quantiles(ratios)
        return f"{middle:.2f} ({low:.2f} to {high:.2f})"


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print()
    for row in (headings, ["---"] * len(headings), *rows):
        print(
            "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row) + " |",
            flush=True,
        )
