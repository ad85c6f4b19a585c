"""The whole error of phonopy, python-sscha, pypolymlp and pimdhma's surrogate, for a budget of true force calls.

Every result is kept in FOLDER, so the command resumes, and `--report` remakes the tables and the plot from what is
there. A peer that is not installed is skipped. See docs/peers.md.
"""

import argparse
import itertools
import json
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import common  # noqa: F401 (it holds the BLAS to one thread)
import numpy as np
from force_budget_report import report
from peers import installed, own_runs, phonopy_qha, polymlp, python_sscha
from peers.crystals import CRYSTALS, Crystal, TrueForces

import pimdhma

PEERS = {"phonopy": phonopy_qha, "python-sscha": python_sscha, "pypolymlp": polymlp}
CODES = ("reference", *PEERS, "pimdhma")


def timed(work: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """With the CPU seconds of this process, and of the workers that it starts and ends."""
    began = sum(os.times()[:4])
    return work(*arguments), sum(os.times()[:4]) - began


def run_peer(peer: Any, crystal: Crystal, budget: int, seed: int, saved: Path) -> dict[str, dict]:
    """The peer's raw output is kept in `saved`, so that a change to the fit needs no new sampling."""
    if not saved.exists():
        forces = TrueForces(crystal)
        with warnings.catch_warnings(action="ignore"):
            samples, seconds = timed(peer.sample, crystal, forces, budget, seed)
        np.savez_compressed(
            draft := saved.with_name(f"draft-{saved.name}"),
            **samples,
            calls=forces.calls,
            seconds=seconds - forces.seconds,
        )
        draft.replace(saved)
    samples = dict(np.load(saved))
    cost = {"calls": int(samples["calls"]), "seconds": float(samples["seconds"])}
    return {name: cost | curve for name, curve in peer.curves(crystal, samples).items()}


def run(folder: Path, name: str, code: str, budget: int, seed: int) -> None:
    crystal, has_budget = CRYSTALS[name], code not in ("reference", "phonopy")
    path = folder / name / (f"{code}-{budget}-{seed}.json" if has_budget else f"{code}.json")
    if path.exists():
        return
    (outputs := folder / name / "reference").mkdir(parents=True, exist_ok=True)
    if code == "reference":
        rows = {code: own_runs.reference(crystal, outputs)}
    elif code == "pimdhma":
        rows, seconds = timed(own_runs.through_surrogate, crystal, budget, seed)
        rows = {label: row | {"seconds": seconds} for label, row in rows.items()}
    else:
        rows = run_peer(PEERS[code], crystal, budget, seed, path.with_suffix(".npz"))
    version = installed(code if code in PEERS else "pimdhma")
    result = {"budget": budget if has_budget else None, "version": version, "rows": rows}
    (draft := path.with_suffix(".draft")).write_text(json.dumps(result, indent=1))
    draft.replace(path)
    print(f"Made {path}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, metavar="FOLDER")
    parser.add_argument("--crystals", nargs="+", choices=CRYSTALS, default=list(CRYSTALS))
    parser.add_argument("--codes", nargs="+", choices=CODES, default=CODES)
    parser.add_argument("--budgets", nargs="+", type=int, default=[100, 200, 400, 1600])
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    parser.add_argument("--report", action="store_true", help="run nothing, and report what FOLDER holds")
    parser.add_argument("--plot", type=Path, help="the figure's file; by default, peers.png in FOLDER")
    options = parser.parse_args()
    folder = options.folder.absolute()
    for code in [] if options.report else options.codes:
        if code in PEERS and (missing := [each for each in PEERS[code].NEEDS if not installed(each)]):
            print(f"Skipping {code}, since {' and '.join(missing)} is not installed.")
            continue
        for name, budget, seed in itertools.product(options.crystals, options.budgets, options.seeds):
            try:
                run(folder, name, code, budget, seed)
            except pimdhma.InputError as error:  # It refuses a budget that is too small.
                print(f"Skipping {code} for {name}: {error}")
    report(folder, options.crystals, options.plot or folder / "peers.png")


if __name__ == "__main__":
    main()
