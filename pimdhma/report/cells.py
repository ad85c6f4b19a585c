"""The pieces that all tables are made of. All text is ASCII, so that it survives any locale."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

from pimdhma.analysis.result import Result
from pimdhma.common.messages import plural
from pimdhma.deck import catalog

_WIDTH = 110
BEADS_NOTE = (
    "Beads are the copies of each atom that represent its quantum motion. The quantum limit has infinitely many."
)
SIZE_NOTE = (
    "Bulk values: they include the size correction from the supercell to the infinite crystal, which comes from the "
    "fitted phonons. The anharmonic part of the size error remains."
)


def with_error(value: dict[str, Any]) -> str:
    """The error to two digits, and the mean to match."""
    mean, error = value["mean"], value["error"]
    if mean is None:
        return "-"
    if error is None:
        return f"{mean:.6g} +/- ?"
    decimals = min(12, max(0, 1 - math.floor(math.log10(error)))) if error > 0 else 12
    return f"{mean:.{decimals}f} +/- {error:.{decimals}f}"


def aligned(rows: Sequence[Sequence[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def wrapped_lines(lines: Sequence[str]) -> str:
    return "\n".join(textwrap.fill(line, _WIDTH, subsequent_indent="  ", break_on_hyphens=False) for line in lines)


def heading(result: Result, quantity: str) -> str:
    unit, found = result["units"][quantity], catalog.quantity(quantity)
    symbol = ", ".join(filter(None, [found.symbol, found.qualifier]))
    return symbol if unit in ("reduced", "") else f"{symbol} ({unit})"


def fit_quality(value: dict[str, Any]) -> str:
    if not value.get("degrees_of_freedom"):
        return ""
    return f" [chi2/dof {value['chi_squared']:.3g}/{value['degrees_of_freedom']}]"


def text(value: Any) -> str:
    if isinstance(value, list):
        return (
            "x".join(map(str, value)) if all(isinstance(entry, int) for entry in value) else "+".join(map(text, value))
        )
    return "-" if value is None else f"{value:.10g}" if isinstance(value, float) else str(value)


def label(result: Result) -> str:
    return ", ".join(f"{name} = {text(value)}" for name, value in result["parameters"].items())


def _is_short_of_moves(result: Result) -> bool:
    """Whether the surrogate's correction is the lesser part of most error bars."""
    corrections, values = result.get("surrogate_correction", {}), result["properties"]
    lesser = [
        2 * each["error"] ** 2 < values[name]["error"] ** 2 for name, each in corrections.items() if name in values
    ]
    return sum(lesser) > len(lesser) / 2


def _surrogate_notes(results: Sequence[Result]) -> list[str]:
    if not (fitted := [result["surrogate"] for result in results if "surrogate" in result]):
        return []
    residuals = dict.fromkeys(f"{100 * pick(each['force_residual'] for each in fitted):.2g}%" for pick in (min, max))
    found = [
        f"The surrogate is a fast potential, fitted to {fitted[0]['shared_calls']} true force calls. It misses the "
        f"forces by {' to '.join(residuals)}."
    ]
    if any(each["rings"] for each in fitted):
        found.append(
            "The surrogate correction is the change from the surrogate to the true forces, measured with "
            f"{sum(each['calls'] for each in fitted)} more calls. The values include it, but the harmonic values, "
            "the displacement tensors and any size correction come from the surrogate alone."
        )
    if any(map(_is_short_of_moves, results)):
        found.append(
            "Much of the error comes from sampling the surrogate. A larger run.steps lowers it, and needs no more true "
            "force calls."
        )
    return found


def notes(results: Sequence[Result]) -> list[str]:
    found = [
        f"The values are extrapolated to {limit['variable']} = 0 (--extrapolate {name})."
        for name, limit in next((each["extrapolated"] for each in results if "extrapolated" in each), {}).items()
    ]
    if any(result.get("size_correction") for result in results):
        found.append(SIZE_NOTE)
    found += _surrogate_notes(results)
    if results[0]["bead_error"]["subtracted"]:
        found.append(
            "The harmonic part of the bead error has been subtracted from E and C_V (--continuum). Its anharmonic part "
            "remains."
        )
    return found


def per(result: Result) -> str:
    """What the extensive values are for."""
    return f"Values are for one mole of {result['molar']['of']}" if "molar" in result else "Values are per atom"


def state_facts(result: Result) -> list[str]:
    kelvin = " K" * (result["units"]["temperature"] == "K")
    beads = plural(result["beads"], "bead") if result["beads"] else "infinitely many beads"
    return [f"T = {result['temperature']:g}{kelvin}", f"N = {result['atoms'] or 'infinite'}", beads]


def is_fixed(value: dict[str, Any]) -> bool:
    """Whether it was given, or follows from symmetry or a closed form."""
    return value["error"] <= 1e-11 * abs(value["mean"])


def value_cell(value: dict[str, Any]) -> str:
    return f"{value['mean']:.9g}" if is_fixed(value) else with_error(value) + fit_quality(value)
