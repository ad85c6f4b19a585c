"""The result of `compare` as text and CSV."""

from collections.abc import Mapping, Sequence

from pimdhma.analysis.result import Result
from pimdhma.report.cells import SIZE_NOTE, aligned, label, per, wrapped_lines
from pimdhma.report.curve_tables import (
    ERRORS,
    concise,
    csv_state,
    csv_values,
    csv_with_warnings,
    curve_csv,
    curve_warnings,
    marked,
    rows_table,
    state_cells,
    state_headings,
    with_unit,
)


def comparison_csv(found: Result) -> str:
    """The fractionation if there is one, and else the differences."""
    if "fractionation" not in found:
        return curve_csv(found["differences"])
    lines = []
    for row in found["fractionation"]:
        line = csv_state(row, found["units"])
        if row["1000_ln_alpha"]:
            values = {f"1000_ln_beta.{letter}": each for letter, each in row["1000_ln_beta"].items()}
            line |= csv_values({"1000_ln_alpha": row["1000_ln_alpha"]} | values, found["units"])
            line["1000_ln_alpha.harmonic"] = row["harmonic"]
        lines.append(line)
    return csv_with_warnings(lines, found["fractionation"])


def _crossings_table(crossings: Sequence[Result], units: Mapping[str, str]) -> str:
    columns = {"latent_heat": "latent heat", "entropy": "dS", "volume": "dV", "clapeyron_slope": "dP/dT"}
    table = [
        [
            *state_headings(crossings[0], units),
            "change",
            *(with_unit(title, units[name]) for name, title in columns.items()),
        ]
    ]
    for each in crossings:
        change = f"{each['stable_below']} -> {each['stable_above']}"
        table.append([*state_cells(each), change, *(concise(each[name]) for name in columns)])
    return aligned(table)


def _no_crossing(stretch: Result, units: Mapping[str, str]) -> str:
    def spelt(name: str) -> str:
        ends = stretch[name] if isinstance(stretch[name], list) else [stretch[name]]
        numbers = " to ".join(f"{each:.5g}" for each in ends)
        return f"{name[0].upper()} = {numbers}" + f" {units[name]}" * (units[name] != "reduced")

    where = ", ".join(filter(None, [label(stretch), spelt("pressure"), spelt("temperature")]))
    return f"No crossing: {stretch['phase']} has the lower G at {where}."


def _phase_parts(found: Result) -> list[str]:
    units, parts = found["units"], [rows_table(found["differences"], "d")]
    for name, title in (("crossings", "on heating"), ("pressure_crossings", "on compression")):
        if found[name]:
            parts.append(f"Crossings {title}:\n{_crossings_table(found[name], units)}")
    isobars = [each for each in found["stable"] if isinstance(each["temperature"], list)]
    fixed = "pressure" if isobars else "temperature"
    lines = [(each[fixed], each["parameters"]) for each in isobars or found["stable"]]
    whole = [each for each, line in zip(isobars or found["stable"], lines, strict=True) if lines.count(line) == 1]
    if whole:
        parts.append("\n".join(_no_crossing(each, units) for each in whole))
    if not found["stable"]:
        parts.append("No crossing was sought, since the two sweeps have no range of these states in common.")
    amount = per(found) if "molar" in found else f"Values are for one formula unit, {found['formula']}"
    return [*parts, f"Each difference (d) and latent heat is phase B minus phase A.\n{amount}."]


def _isotope_parts(found: Result) -> list[str]:
    rows, (light, heavy) = found["fractionation"], found["isotopes"]["masses"]
    table = [
        [*state_headings(rows[0], found["units"]), "1000 ln alpha", "harmonic", "1000 ln beta(A)", "1000 ln beta(B)"]
    ]
    for row in rows:
        harmonic = "-" if row["harmonic"] is None else f"{row['harmonic']:.5g}"
        factors = [concise((row["1000_ln_beta"] or {}).get(letter)) for letter in "AB"]
        table.append([*state_cells(row), concise(row["1000_ln_alpha"]), harmonic, *factors])
    meaning = [
        f"Here alpha is the isotope fractionation factor: the abundance ratio of {found['isotopes']['element']} of "
        f"mass {heavy:g} to mass {light:g} in B, divided by the same ratio in A.",
        "Each beta is the reduced partition function ratio of one crystal. The harmonic column is 1000 ln alpha in the "
        "harmonic approximation.",
    ]
    return [marked(table, rows), wrapped_lines(meaning)]


def comparison_table(found: Result) -> str:
    parts = (_phase_parts(found) if found["differences"] else []) + (
        _isotope_parts(found) if "isotopes" in found else []
    )
    return "\n".join(["\n\n".join(parts), wrapped_lines([ERRORS, *[SIZE_NOTE] * found["bulk"]])])


def comparison_warnings(found: Result) -> str:
    return curve_warnings(found["differences"] + found.get("fractionation", []), found["warnings"])
