"""Two cores against one: as threads, as a sweep, and as two independent runs. About ten minutes."""

import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from common import CRYSTAL, UNSAMPLED, Race, print_table, repeating, stepping
from converged import CONVERGED, HEADLINE


def run(*options: str, deck: Path = CRYSTAL) -> None:
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "pimdhma", "run", str(deck), "--set", "run.equilibration=0", *options]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)


def hmc() -> None:
    """Whole commands, with start-up, equilibration and both estimators."""
    deck, pool = CONVERGED, ThreadPoolExecutor(2)
    options = [word for setting in HEADLINE for word in ("--set", setting)] + ["--threads"]
    race = Race(
        {cores: repeating(lambda cores=cores: run(*options, cores, deck=deck), warm=False) for cores in "12"}
        | {
            "apart": repeating(lambda: list(pool.map(lambda _: run(*options, "1", deck=deck), range(2))), 2, warm=False)
        },
        rounds=5,
        seconds=1e-3,
    )
    print_table(
        ["Work", "Speed-up on two cores", "Two independent runs"],
        [["`phonon-hmc`, to the converged answer", race.ratio("1", "2"), race.ratio("1", "apart")]],
    )


def staging() -> None:
    one, other, pool = stepping(CRYSTAL, UNSAMPLED), stepping(CRYSTAL, UNSAMPLED), ThreadPoolExecutor(2)

    def independent(seconds: float) -> float:
        return 1 / sum(1 / each for each in pool.map(lambda timed: timed(seconds), (one, other)))

    steps = Race(
        {
            "one": one,
            "threads": stepping(CRYSTAL, UNSAMPLED, 2),
            "independent": independent,
            "sampled": stepping(CRYSTAL, {}),
            "sampled threads": stepping(CRYSTAL, {}, 2),
        },
        rounds=30,
        seconds=0.5,
    )
    length = ("--set", "run.steps=3000")
    sweeps = Race(
        {
            cores: repeating(
                lambda cores=cores: run(*length, "--set", "sweep.replicas=2", "--threads", cores), warm=False
            )
            for cores in "12"
        }
        | {"apart": repeating(lambda: list(pool.map(lambda _: run(*length, "--threads", "1"), range(2))), warm=False)},
        rounds=3,
    )
    rows = [
        ["Two threads, sampling", steps.ratio("one", "threads"), steps.ratio("one", "independent")],
        ["Two threads, with five estimators", steps.ratio("sampled", "sampled threads"), ""],
        ["A sweep of two points of 3000 steps, start-up included", sweeps.ratio("1", "2"), sweeps.ratio("1", "apart")],
    ]
    print_table(["Work", "Speed-up on two cores", "Two independent runs"], rows)


if __name__ == "__main__":
    hmc()
    staging()
