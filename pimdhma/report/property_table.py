"""The table of one `phonon-hmc` result: a row for each property."""

import math
from typing import Any

from pimdhma.analysis.result import Result
from pimdhma.analysis.run import TERM_TABLES
from pimdhma.common.messages import plural
from pimdhma.deck.catalog import in_order
from pimdhma.report.cells import (
    BEADS_NOTE,
    aligned,
    heading,
    is_fixed,
    label,
    notes,
    per,
    state_facts,
    value_cell,
    with_error,
    wrapped_lines,
)

_MOST_SITES = 12
_COMPONENTS = {"xx": (0, 0), "yy": (1, 1), "zz": (2, 2), "yz": (1, 2), "xz": (0, 2), "xy": (0, 1)}


def distinct(result: Result) -> list[str]:
    """The details that symmetry does not repeat. One species' kinetic energy is the whole."""
    kept: dict[str, float] = {"species_kinetic_energy.": result["properties"].get("kinetic_energy", {}).get("mean", 0)}
    for name, value in result["details"].items():
        twins = [mean for other, mean in kept.items() if other.partition(".")[0] == name.partition(".")[0]]
        if not any(math.isclose(value["mean"], mean, rel_tol=1e-9) for mean in twins):
            kept[name] = value["mean"]
    return list(kept)[1:]


def _like(number: float | None, value: dict[str, Any]) -> str:
    """With the decimals that the value has."""
    if number is None:
        return "-"
    return f"{number:.9g}" if is_fixed(value) else with_error(value | {"mean": number}).partition(" ")[0]


def _site_table(result: Result) -> str:
    """One row for each kind of site."""
    kinds: dict[tuple[str, str], dict[str, Any]] = {}
    for site in result["sites"]:
        kinds.setdefault((site["species"], f"{site['isotropic']['mean']:.8g}"), site)
    unit = " (A^2)" * (result["units"]["temperature"] == "K")
    rows = [["site", "position", f"mean square displacement per axis{unit}", *_COMPONENTS]]
    for site in list(kinds.values())[:_MOST_SITES]:
        parts = [
            _like(round(site["tensor"]["mean"][i][j], 12) + 0.0, site["isotropic"]) for i, j in _COMPONENTS.values()
        ]
        position = " ".join(f"{round(each, 4) + 0.0:.4f}" for each in site["position"])
        rows.append([site["species"], position, with_error(site["isotropic"]), *parts])
    return aligned(rows) + f"\nUse --json to see the other kinds of site ({len(kinds) - _MOST_SITES} more)." * (
        len(kinds) > _MOST_SITES
    )


def _legend(result: Result, harmonic: str, has_beads: bool) -> list[str]:
    """`harmonic` is the heading of the static lattice's column."""
    legend = [f"{per(result)}, +/- one standard error."]
    if result["harmonic"]:
        legend.append(f"The {harmonic} column is for comparison. It comes from the phonons of the static lattice.")
    elif "extrapolated" not in result:
        legend.append(f"The {harmonic} column is empty, because the static lattice has no stable minimum here.")
    if has_beads:
        legend += [
            BEADS_NOTE,
            "The bead correction takes the values to that limit, and they include it. The remaining bead error is an "
            "estimate of what the correction misses.",
        ]
    if "electronic_atoms" in result:
        legend.append(
            "The values include the thermal excitation of the electrons, from a table for "
            f"{plural(result['electronic_atoms'], 'atom')}."
        )
    if result.get("quadrature_check"):
        legend.append(
            "F comes from thermodynamic integration over seven points. As a check, using only three of them changes F "
            f"by {with_error(result['quadrature_check'])}."
        )
    return legend


def property_table(result: Result) -> str:
    facts = [*state_facts(result), f"{result['samples']} samples in {plural(result['chains'], 'chain')}"]
    facts[2] = "classical" if result["classical"] else facts[2]
    if result["acceptance"] is not None:
        facts += [
            f"acceptance {result['acceptance']:.2f}",
            f"{result['force_calls']} {'true ' * ('surrogate' in result)}force calls",
        ]
    parts = [", ".join(facts) + (f" ({label(result)})" if result["parameters"] else "")]
    values, corrections = (
        result["properties"] | result["details"],
        {} if result["classical"] else result["bead_correction"],
    )
    sizes, yielding = result.get("size_correction", {}), "heat_capacity_p" in values
    to_truth = result.get("surrogate_correction", {})
    added = {title: result[key] for key, title in TERM_TABLES.items() if result.get(key)}
    beside = [
        "quasi-harmonic" if yielding else "harmonic",
        *["bead correction", "remaining bead error"] * bool(corrections),
        *["size correction"] * bool(sizes),
        *added,
        *["surrogate correction"] * bool(to_truth),
    ]
    rows = [["", "value", *beside]]
    for name in in_order([*result["properties"], *distinct(result)]):
        value = values[name]
        row = [
            heading(result, name),
            value_cell(value),
        ]
        row.append(_like(result["harmonic"].get(name), value))
        shifts = (
            [f"{corrections[name]['correction']:+.2g}", f"{corrections[name]['remainder']:.1g}"] if corrections else []
        )
        shifts += [f"{sizes[name]:+.2g}"] if sizes else []
        shifts += [f"{changes[name]:+.2g}" for changes in added.values()]
        if to_truth:
            shifts.append(f"{to_truth[name]['correction']:+.2g} +/- {to_truth[name]['error']:.2g}")
        rows.append(row + [each * (not is_fixed(value)) for each in shifts])
    if values:
        parts += [
            aligned(rows),
            *([_site_table(result)] if result["sites"] else []),
            wrapped_lines(_legend(result, beside[0], bool(corrections)) + notes([result])),
        ]
    return "\n\n".join(parts)
