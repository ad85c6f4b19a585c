"""The pieces that all tables are made of. All text is ASCII, so that it survives any locale."""

import math
from collections.abc import Sequence
from typing import Any

from pimdhma.analysis.result import Result
from pimdhma.common.messages import plural
from pimdhma.deck import catalog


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


def heading(result: Result, quantity: str) -> str:
    unit, symbol = result["units"][quantity], catalog.quantity(quantity).symbol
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


def notes(results: Sequence[Result]) -> list[str]:
    found = [
        f"Extrapolated in {limit['variable']} to zero ({name})."
        for name, limit in next((each["extrapolated"] for each in results if "extrapolated" in each), {}).items()
    ]
    if any(result.get("size_correction") for result in results):
        found.append(
            "Bulk values: corrected for the size by the fitted harmonic crystal. The anharmonic size error remains."
        )
    if fitted := [result["surrogate"] for result in results if "surrogate" in result]:
        residuals = dict.fromkeys(
            f"{100 * pick(each['force_residual'] for each in fitted):.2g}%" for pick in (min, max)
        )
        found.append(
            f"Surrogate: fitted to {fitted[0]['shared_calls']} true force calls, it misses the forces by "
            f"{' to '.join(residuals)}. Its correction has taken {sum(each['calls'] for each in fitted)} more.\n"
            "The harmonic values, the displacement tensors and any size correction rest on the surrogate alone."
        )
    if any(map(_is_short_of_moves, results)):
        found.append(
            "Much of the error comes from sampling the surrogate: a larger run.steps lowers it with no true call."
        )
    if results[0]["bead_error"]["subtracted"]:
        found.append(
            "E and C_V use the continuum harmonic reference: a shortcut, which leaves the anharmonic bead error."
        )
    return found


def per(result: Result) -> str:
    """What the extensive values are for."""
    return f"Values for one mole of {result['molar']['of']}" if "molar" in result else "Values for each atom"


def state_facts(result: Result) -> list[str]:
    kelvin = " K" * (result["units"]["temperature"] == "K")
    beads = plural(result["beads"], "bead") if result["beads"] else "infinite beads"
    return [f"T = {result['temperature']:g}{kelvin}", f"N = {result['atoms'] or 'infinite'}", beads]


def is_fixed(value: dict[str, Any]) -> bool:
    """Whether it was given, or follows from symmetry or a closed form."""
    return value["error"] <= 1e-11 * abs(value["mean"])


def value_cell(value: dict[str, Any]) -> str:
    return f"{value['mean']:.9g}" if is_fixed(value) else with_error(value) + fit_quality(value)
