"""Results as text tables and CSV. All text is ASCII, so that it survives any locale."""

import csv
import io
import json
from collections.abc import Sequence
from typing import Any

from pimdhma.analysis.result import Result
from pimdhma.analysis.run import TERM_TABLES
from pimdhma.common.messages import said_once
from pimdhma.deck.catalog import QUANTITIES, STORED, in_order
from pimdhma.deck.key import HMC
from pimdhma.report.cells import (
    BEADS_NOTE,
    aligned,
    fit_quality,
    heading,
    label,
    notes,
    per,
    state_facts,
    text,
    value_cell,
    with_error,
    wrapped_lines,
)
from pimdhma.report.property_table import distinct, property_table


def _gain(value: dict[str, Any]) -> str:
    gain = value["gain"]
    return "" if gain is None else ">1e6" if gain > 1e6 else f"{gain:.0f}" if gain >= 10 else f"{gain:.1f}"


def point_table(result: Result) -> str:
    """Every estimator of one state point."""
    if result["method"] == HMC:
        return property_table(result)
    bead_error = result["bead_error"]
    facts = [
        *state_facts(result),
        f"{result['samples']} samples",
        f"{result['replicas']} runs of {result['blocks']} blocks"
        if result["replicas"] > 1
        else f"{result['blocks']} blocks",
    ]
    parts = [", ".join(facts) + (f" ({label(result)})" if result["parameters"] else "")]
    for group in (list(STORED)[:2], list(STORED)[2:]):
        estimators = {name: entry for name, entry in result["estimators"].items() if group[0] in entry}
        shown = [quantity for quantity in group if any(quantity in entry for entry in estimators.values())]
        gain = "gain" if "cvir" in estimators else ""
        rows = [["estimator", *(cell for quantity in shown for cell in (heading(result, quantity), gain))]]
        for name, entry in estimators.items():
            rows.append([name])
            for quantity in shown:
                mark = " *" * (result["best"].get(quantity) == name and len(estimators) > 1)
                rows[-1] += [with_error(entry[quantity]) + fit_quality(entry[quantity]) + mark, _gain(entry[quantity])]
        if "energy" in shown and bead_error["energy"] and not bead_error["subtracted"]:
            rows.append(["bead error", *(cell for quantity in shown for cell in (f"{bead_error[quantity]:+.2g}", ""))])
        if shown:
            parts.append(aligned(rows))
    legend = [f"{per(result)}, +/- one standard error."]
    if len(result["estimators"]) > 1:
        legend.append("Each estimator is a different formula for the same average, and * marks the most precise.")
    if "cvir" in result["estimators"]:
        legend.append("The gain is the error of cvir, the standard estimator, divided by the error of this one.")
    if not result["classical"]:
        legend.append(BEADS_NOTE)
    if bead_error["energy"] and not bead_error["subtracted"]:
        reference = "an Einstein model" if bead_error["reference"] == "einstein" else "the fitted phonons"
        legend.append(
            f"The bead error is the value from this {'number of beads' if result['beads'] else 'fit'} minus the "
            f"quantum limit, as estimated from {reference}. It has not been subtracted."
        )
        values = {
            name: result["properties"][name] for name in ("energy", "heat_capacity") if name in result["properties"]
        }
        if over := [
            QUANTITIES[name].symbol for name, value in values.items() if abs(bead_error[name]) > value["error"]
        ]:
            legend.append(
                f"The bead error exceeds the error bar of {' and '.join(over)}, so this is not yet the quantum value. "
                f'run.method = "{HMC}" gives the quantum value in one run.'
            )
    return "\n\n".join([*parts, wrapped_lines(legend + notes([result]))])


def sweep_table(results: Sequence[Result]) -> str:
    """One row for each point, with the most precise estimator of each quantity."""
    names = list(dict.fromkeys(name for result in results for name in result["parameters"]))
    facts = [fact for fact, key in (("atoms", None), ("beads", "state.beads"), ("replicas", None)) if key not in names]
    shown = in_order(name for result in results for name in result["properties"])
    shown += [name for name in distinct(results[-1]) if name.startswith(("lattice_constant", "elastic."))]
    headings = [heading(next(each for each in results if name in each["best"]), name) for name in shown]
    rows = [[*(name.partition(".")[2] for name in names), *facts, *headings, "estimator", "warnings"]]
    for result in results:
        best = result["best"]
        values = [result["estimators"][best[quantity]][quantity] if quantity in best else None for quantity in shown]
        rows.append(
            [text(result["parameters"].get(name)) for name in names]
            + [str(result[fact] or "inf") for fact in facts]
            + [value_cell(value) if value else "-" for value in values]
            + [
                "/".join(best.values())
                if len(best) <= 4 and len(set(best.values())) > 1
                else "/".join(dict.fromkeys(best.values())) or "-"
            ]
            + [" ".join(dict.fromkeys(warning.partition(":")[0] for warning in result["warnings"]))]
        )
    amounts = " or ".join(dict.fromkeys(map(per, results)))
    legend = [
        f"{amounts}, +/- one standard error.",
        "Each value comes from the most precise estimator (a formula for the average). Use --csv to see them all.",
    ]
    if quantum := [result for result in results if not result["classical"]]:
        legend.append(BEADS_NOTE)
        if all(result["method"] == HMC for result in quantum):
            legend.append("The values include the bead correction, which takes them to that limit.")
    return aligned(rows) + "\n\n" + wrapped_lines(legend + notes(results))


def warning_lines(results: Sequence[Result]) -> str:
    if len(results) == 1:
        lines = [f"Warning: {warning}" for warning in results[0]["warnings"]]
    else:
        found = [(label(result), warning) for result in results for warning in result["warnings"]]
        lines = [f"Warning at {line}" for line in said_once(found, len(results))]
    return wrapped_lines(lines)


def _property_columns(result: Result, units: dict[str, str]) -> dict[str, Any]:
    """The best values, under the bare names of their quantities, and what stands beside them in a table."""
    row = {name: result[name] for name in ("method", "force_calls", "acceptance")}
    row |= {f"surrogate.{name}": value for name, value in result.get("surrogate", {}).items()}
    for name, value in (result["properties"] | result["details"]).items():
        beside = {"": value["mean"], ".error": value["error"]}
        beside |= {
            f".{table}": result[table][name]
            for table in ("harmonic", "size_correction", *TERM_TABLES)
            if name in result.get(table, {})
        }
        beside |= {f".bead_{part}": each for part, each in result.get("bead_correction", {}).get(name, {}).items()}
        to_truth = result.get("surrogate_correction", {}).get(name, {})
        beside |= {f".surrogate_{part}": each for part, each in to_truth.items()}
        row |= {name + suffix + units.get(name, ""): each for suffix, each in beside.items()}
    for index, site in enumerate(result.get("sites", ())):
        unit = " [A^2]" * bool(units)
        row |= {
            f"site{index}.isotropic{unit}": site["isotropic"]["mean"],
            f"site{index}.isotropic.error{unit}": site["isotropic"]["error"],
        }
    return row | ({"mole_of": result["molar"]["of"]} if "molar" in result else {})


def to_csv(results: Sequence[Result]) -> str:
    """One row for each point. A column's unit follows its name in brackets, where there is one."""
    rows = []
    for result in results:
        physical = result["units"]["energy"] != "reduced"
        units = {name: f" [{unit}]" for name, unit in result["units"].items() if physical and unit}
        row = {name: text(value) for name, value in result["parameters"].items()}
        for name in (
            "atoms",
            "beads",
            "temperature",
            "lambda_star",
            "timestep",
            "steps",
            "samples",
            "replicas",
            "complete",
        ):
            row[name + units.get(name, "")] = json.dumps(result[name]).replace("null", "")
        for estimator, entry in result["estimators"].items():
            for quantity in in_order(entry):
                for part in ("mean", "error", "chi_squared", "degrees_of_freedom", "p_value"):
                    if part in entry[quantity]:
                        unit = units.get(quantity, "") * (part in ("mean", "error"))
                        row[f"{estimator}.{quantity}{'' if part == 'mean' else '.' + part}{unit}"] = entry[quantity][
                            part
                        ]
        for name in ("energy", "heat_capacity"):
            row[f"bead_error.{name}{units.get(name, '')}"] = result["bead_error"][name]
        row["bead_error.subtracted"] = json.dumps(result["bead_error"]["subtracted"])
        row["extrapolated"] = " ".join(result.get("extrapolated", ()))
        rows.append(row | {"warnings": " | ".join(result["warnings"])} | _property_columns(result, units))
    return csv_of(rows)


def csv_of(rows: Sequence[dict[str, Any]]) -> str:
    lines = io.StringIO()
    writer = csv.DictWriter(lines, list(dict.fromkeys(name for row in rows for name in row)), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return lines.getvalue()


def exact_table(result: Result) -> str:
    names = [name for name in QUANTITIES if name in result]
    rows = [["", *(heading(result, name) for name in names)]]
    if result["beads"]:
        rows.append([f"{result['beads']} beads", *(f"{result[name]:.7f}" for name in names)])
    rows.append(["quantum limit", *(f"{result[f'{name}_continuum']:.7f}" for name in names)])
    title = f"T = {result['temperature']:g}{' K' * (result['units']['temperature'] == 'K')}"
    return f"{title}{f' ({label(result)})' if result.get('parameters') else ''}\n{aligned(rows)}"
