"""The tables and the plot of `force_budget.py`."""

import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from common import print_table
from matplotlib.figure import Figure
from peers.crystals import CRYSTALS, QUANTITIES

from pimdhma.report.plots import save_figure

LABELS = ("G (meV)", "α (10⁻⁶/K)", "B (GPa)", "C_P (k_B)")
AXES = ("$G$ (meV)", r"volumetric $\alpha$ ($10^{-6}$/K)", "$B$ (GPa)", r"$C_P$ ($k_\mathrm{B}$)")
SCALES = np.array([1e3, 1e6, 1, 1])
STYLES = {
    "phonopy QHA": {"color": "#000000", "marker": "x"},
    "python-sscha": {"color": "#009E73", "marker": "^"},
    "pypolymlp SSCHA": {"color": "#E69F00", "marker": "v"},
    "pypolymlp TI, cold": {"color": "#CC79A7", "marker": "D"},
    "pypolymlp TI": {"color": "#D55E00", "marker": "s"},
    "pimdhma points": {"color": "#56B4E9", "marker": "o"},
    "pimdhma table": {"color": "#0072B2", "marker": "o", "markerfacecolor": "#0072B2"},
}
COMPARED_BUDGET = 400


def as_array(curve: dict[str, list[float]]) -> np.ndarray:
    """(quantities, temperatures), in the units of LABELS."""
    return SCALES[:, None] * np.array([curve[name] for name in QUANTITIES])


def rms(values: np.ndarray) -> np.ndarray:
    """(quantities,) from (seeds, quantities, temperatures)."""
    return np.sqrt(np.mean(np.square(values), axis=(0, 2)))


@dataclass(frozen=True)
class Entry:
    """One method at one budget. `misses` and `noise` are (seeds, quantities, temperatures)."""

    method: str
    budget: int | None
    calls: int
    seconds: float
    misses: np.ndarray
    noise: np.ndarray | None


def read_crystal(folder: Path) -> tuple[dict, list[Entry]]:
    """The reference, and what every other result in the folder differs from it by."""
    reference = json.loads((folder / "reference.json").read_text())["rows"]["reference"]
    groups = defaultdict(list)
    for path in sorted(set(folder.glob("*.json")) - {folder / "reference.json"}):
        result = json.loads(path.read_text())
        for method, row in result["rows"].items():
            groups[method, result["budget"]].append(row)
    entries = [
        Entry(
            method,
            budget,
            max(row["calls"] for row in rows),
            float(np.mean([row["seconds"] for row in rows])),
            np.array([as_array(row["values"]) - as_array(reference["values"]) for row in rows]),
            np.array([as_array(row["noise"]) for row in rows]) if "noise" in rows[0] else None,
        )
        for (method, budget), rows in groups.items()
    ]
    return reference, sorted(entries, key=lambda each: (list(STYLES).index(each.method), each.calls))


def digits(values: np.ndarray) -> list[str]:
    return [np.format_float_positional(each, 2, fractional=False, trim="-") for each in values]


def print_crystal(name: str, reference: dict, entries: Sequence[Entry]) -> None:
    print(f"\n{name}: the root-mean-square difference from the reference, over the temperatures and the seeds.")
    rows = [
        [each.method, each.calls, len(each.misses), *digits(rms(each.misses)), round(each.seconds)] for each in entries
    ]
    rows.append(["The reference's noise", reference["calls"], 1, *digits(rms([as_array(reference["noise"])])), ""])
    compared = [each for each in entries if each.budget in (None, COMPARED_BUDGET)]
    for each in compared:
        if each.noise is not None:
            rows.append([f"The stated noise of {each.method}", each.calls, "", *digits(rms(each.noise)), ""])
    if peers := [each for each in compared if not each.method.startswith("pimdhma")]:
        best = np.min([rms(each.misses) for each in peers], axis=0)
        for each in compared[len(peers) :]:
            rows.append([f"{each.method} over the best peer", each.calls, "", *digits(rms(each.misses) / best), ""])
    print_table(["Method", "Calls", "Seeds", *LABELS, "CPU seconds"], rows)
    rows = []
    for each in compared:
        if each.method.startswith("pimdhma"):
            apart = abs(each.misses) / np.hypot(each.noise, as_array(reference["noise"]))
            shares = [(apart < bars).mean(axis=(0, 2)) for bars in (1, 2)]
            rows.append([each.method, apart[:, 0].size, *map("{:.0%}; {:.0%}".format, *shares)])
    print_table(["Within one error bar; two", "Values", *LABELS], rows)
    for column in (0, -1):
        values = [f"{each:.6g}" for each in as_array(reference["values"])[:, column]]
        rows = [["The reference's value", *values], ["Its noise", *digits(as_array(reference["noise"])[:, column])]]
        rows += [[each.method, *digits(rms(each.misses[:, :, [column]]))] for each in compared]
        print_table([f"At {CRYSTALS[name].temperatures[column]} K alone", *LABELS], rows)


def draw(crystals: dict[str, tuple[dict, list[Entry]]]) -> Figure:
    figure = Figure((11, 2.5 * len(crystals) + 0.8), layout="constrained")
    grid, handles = figure.subplots(len(crystals), len(QUANTITIES), sharex=True, squeeze=False), {}
    for axes, (name, (reference, entries)) in zip(grid, crystals.items(), strict=True):
        for index, axis in enumerate(axes):
            for method, style in STYLES.items():
                if own := [each for each in entries if each.method == method]:
                    errors = [rms(each.misses)[index] for each in own]
                    (handles[method],) = axis.loglog([each.calls for each in own], errors, **style)
            floor = rms([as_array(reference["noise"])])[index]
            handles["noise of the reference"] = axis.axhline(floor, color="0.6", ls=":")
        axes[0].set_ylabel(f"Error for {name}")
    for top, bottom, label in zip(grid[0], grid[-1], AXES, strict=True):
        top.set_title(label)
        bottom.set_xlabel("True force calls")
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=4)
    return figure


def report(folder: Path, names: Sequence[str], plot: Path) -> None:
    crystals = {name: read_crystal(folder / name) for name in names if (folder / name / "reference.json").exists()}
    for name in names:
        if name in crystals:
            print_crystal(name, *crystals[name])
        else:
            print(f"\n{name} has no reference yet. Make it with --codes reference.")
    if crystals:
        save_figure(lambda: draw(crystals), plot)
