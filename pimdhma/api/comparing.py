"""`pimdhma.compare`."""

import functools
from collections.abc import Callable, Sequence
from pathlib import Path

from pimdhma.analysis.blocks import DEFAULT_BLOCKS
from pimdhma.analysis.points import identity
from pimdhma.analysis.result import Result
from pimdhma.api.analysing import check_plot_name
from pimdhma.api.states import States, parse_states
from pimdhma.api.tabulating import Outputs, curves_of, read_crystals
from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError
from pimdhma.curves import likeness
from pimdhma.curves.amounts import Amount
from pimdhma.curves.comparison import Comparison, common_pressures, common_temperatures
from pimdhma.curves.crossings import Phases
from pimdhma.curves.fractionation import Fractionation
from pimdhma.curves.isotopes import substitution_in
from pimdhma.curves.series import Crystal
from pimdhma.curves.table import refuse_if_empty
from pimdhma.driver.inputs import PathLike, output_files

_LISTS = ("differences", "crossings", "pressure_crossings", "stable")


def _pairs(first: Sequence[Crystal], second: Sequence[Crystal]) -> list[tuple[int, int]]:
    """Sweeps that vary some other key too are compared value by value."""
    if len(first) == 1 or len(second) == 1:
        return [(ours, theirs) for ours in range(len(first)) for theirs in range(len(second))]

    def values(crystal: Crystal) -> str:
        return identity({name: crystal.settings.get(name) for name in crystal.series.parameters})

    return [(i, j) for i, ours in enumerate(first) for j, theirs in enumerate(second) if values(ours) == values(theirs)]


def _why_no_phases(first: Sequence[Crystal], second: Sequence[Crystal]) -> str:
    """Empty if the sweeps can be compared as two phases."""
    if not (pairs := _pairs(first, second)):
        names = ", ".join(dict.fromkeys(name for each in (*first, *second) for name in each.series.parameters))
        return (
            f"the sweeps vary {names}, and have no value of it in common; for each sweep, give only the files that "
            "have one value"
        )
    for pair in ((first[ours], second[theirs]) for ours, theirs in pairs):
        if not likeness.same_composition(*pair):
            return (
                f"the sweeps differ in composition, {pair[0].run.formula[0]} and {pair[1].run.formula[0]}, so neither "
                "can turn into the other; for the fractionation of isotopes between them, sweep one mass in both"
            )
        for letter, series in zip("AB", (each.series for each in pair), strict=True):
            if not series.at_pressure:
                return (
                    f"phases must be compared at a given pressure, but sweep {letter} was run at a fixed cell; set "
                    "state.pressure"
                )
            if not any("gibbs_energy" in point.properties.names for point in series.points):
                return f"sweep {letter} has no free energy; run at least one point with properties.free_energy = true"
    return ""


def _comparison(
    pair: Sequence[Crystal], states: Sequence[Floats | None], molar: bool, of_bulk: Callable[[], Phases] | None
) -> Comparison:
    phases, (temperatures, pressures) = Phases(*map(curves_of, pair)), states
    extents = phases.first.extent, phases.second.extent
    return Comparison(
        phases,
        Amount.of(pair[0], molar, formula_unit=True),
        common_temperatures(*extents) if temperatures is None else temperatures,
        common_pressures(*extents) if pressures is None else pressures,
        of_bulk,
    )


def compare(
    first: Outputs,
    second: Outputs,
    *,
    temperatures: States | None = None,
    pressures: States | None = None,
    bulk: bool = False,
    molar: bool = False,
    plot: PathLike | None = None,
    blocks: int | str = DEFAULT_BLOCKS,
    discard: float = 0,
) -> Result:
    """The sweep B (`second`) less the sweep A (`first`), for a formula unit, and the states at which their G cross.

    If both vary the mass of one species, it gives the fractionation of those isotopes. The keywords are `table`'s.
    """
    check_plot_name(plot)
    files = [output_files(each) for each in (first, second)]
    if twice := {each.resolve() for each in files[0]} & {each.resolve() for each in files[1]}:
        raise InputError(f"{min(twice)} is in both sweeps; give two different crystals")
    read = functools.cache(lambda in_bulk: [read_crystals(each, blocks, discard, in_bulk) for each in files])
    sweeps = read(bulk)
    crystals = sweeps[0][0], sweeps[1][0]
    likeness.check_units(*crystals)
    amount = Amount.of(crystals[0], molar, formula_unit=True)
    physical = amount.units.physical
    states = parse_states("temperatures", temperatures, physical), parse_states("pressures", pressures, physical)
    found: Result = {name: [] for name in (*_LISTS, "warnings")}
    isotopes, comparisons = None, []
    ours, theirs = map(substitution_in, sweeps)
    if ours and theirs:
        isotopes, shared = Fractionation(ours, theirs), likeness.isotope_warnings(*crystals)
        found["fractionation"] = rows = isotopes.rows(*states, shared)
        found["isotopes"] = {"element": isotopes.element, "masses": list(map(float, isotopes.masses))}
        found["warnings"] += isotopes.warnings(shared)
        refuse_if_empty(rows, "1000_ln_alpha")
    reason = _why_no_phases(*sweeps)
    if reason and not isotopes:
        raise InputError(reason)
    one_state = isotopes and any(len(each.series.points) < 2 for sweep in sweeps for each in sweep)
    for pair in [] if reason or one_state else _pairs(*sweeps):

        def chosen(in_bulk: bool, pair: tuple[int, int] = pair) -> list[Crystal]:
            return [sweep[index] for sweep, index in zip(read(in_bulk), pair, strict=True)]

        of_bulk = None if bulk else lambda chosen=chosen: Phases(*map(curves_of, chosen(True)))
        comparisons.append(_comparison(chosen(bulk), states, molar, of_bulk))
        own = comparisons[-1].result(likeness.phase_warnings(*chosen(bulk)))
        found["warnings"] += [each for each in own["warnings"] if each not in found["warnings"]]
        for name in _LISTS:
            found[name] += [entry | {"parameters": comparisons[-1].parameters} for entry in own[name]]
    refuse_if_empty(found["differences"])
    found |= {"formula": crystals[0].run.formula[0], "bulk": bulk} | amount.legend(("enthalpy", "entropy", "volume"))
    found["units"] |= {"latent_heat": amount.unit("enthalpy"), "clapeyron_slope": "GPa/K" if physical else "reduced"}
    if plot is not None:
        from pimdhma.report.plot_comparison import comparison_figure
        from pimdhma.report.plots import save_figure

        save_figure(lambda: comparison_figure(comparisons, isotopes, found), Path(plot))
    return found
