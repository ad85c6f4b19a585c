"""The look that all figures share."""

import itertools
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pimdhma.analysis.points import Point
from pimdhma.deck.catalog import ESTIMATORS, in_order, quantity

STYLE: Any = {
    "font.family": "STIXGeneral",
    "mathtext.fontset": "stix",
    "font.size": 11,
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "axes.formatter.useoffset": False,
    "axes.formatter.use_mathtext": True,
    "lines.linewidth": 1.1,
    "lines.markersize": 4.5,
    "lines.markerfacecolor": "none",
    "legend.frameon": False,
    "legend.columnspacing": 1.3,
    "savefig.dpi": 150,
    "pdf.fonttype": 42,
}
# Mostly Okabe and Ito's colours, which colour-blind readers can tell apart.
_COLOURS = ["#999999", "#000000", "#E69F00", "#0072B2", "#56B4E9", "#009E73", "#D55E00"]
_SPARE_COLOURS = ["#CC79A7", "#882255", "#999933", "#332288"]
CURVE_COLOURS = ["#0072B2", "#D55E00", "#009E73", "#000000", *_SPARE_COLOURS]
PLOTTED = ("energy", "heat_capacity")
_MEASURED_FIRST = ("volume", "thermal_expansion", "heat_capacity_p", "bulk_modulus")
_UNITS = {"A^3": "Å$^3$", "cm^3/mol": "cm$^3$/mol", "1/K": "K$^{-1}$"}


def estimator_styles(names: Sequence[str]) -> dict[str, dict[str, Any]]:
    """Each estimator keeps its colour and marker in every figure."""
    known = dict(zip(ESTIMATORS, zip(_COLOURS, "xo^sDvP", strict=False), strict=False))
    spare = zip(itertools.cycle(_SPARE_COLOURS), itertools.cycle("<>ph"))
    return {name: dict(zip(("color", "marker"), known.get(name) or next(spare), strict=True)) for name in names}


def varying_properties(points: Sequence[Point]) -> list[str]:
    """Those that are measured and not given, with what an experiment would measure first."""
    names = in_order(
        name
        for point in points
        for name, value in point.result["properties"].items()
        if value["error"] or name in PLOTTED
    )
    return [name for name in _MEASURED_FIRST if name in names] + [name for name in names if name not in _MEASURED_FIRST]


def plot_symbol(name: str) -> str:
    found = quantity(name)
    return ", ".join(filter(None, [found.label, found.qualifier]))


def quantity_label(point: Point, name: str) -> str:
    return axis_label(plot_symbol(name), point.result["units"].get(name, "reduced"), "molar" in point.result)


def axis_label(label: str, unit: str, molar: bool) -> str:
    if molar and "/" in label:
        label = label.partition("/")[0].removesuffix("$") + "$"
    return label + f" ({_UNITS.get(unit, unit)})" * (unit not in ("reduced", "k_B", ""))


def add_legend(figure: Figure, handles: list[Line2D]) -> None:
    fits_one_row = sum(len(str(handle.get_label()).replace("$", "")) + 8 for handle in handles) < 105
    figure.legend(handles=handles, loc="outside upper center", ncols=len(handles) if fits_one_row else 4)
