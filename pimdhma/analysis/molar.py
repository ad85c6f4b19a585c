"""Results for a mole of formula units, in place of one atom."""

from scipy import constants

from pimdhma.analysis.points import Point
from pimdhma.analysis.run import TERM_TABLES, Run
from pimdhma.common.errors import InputError
from pimdhma.deck.catalog import quantity

_MOLAR = {
    "eV": ("kJ/mol", constants.electron_volt * constants.Avogadro / 1e3),
    "k_B": ("J/K/mol", constants.gas_constant),
    "A^3": ("cm^3/mol", constants.Avogadro * 1e-24),
}
_SCALED_PARTS = ("mean", "error", "slope", "correction", "remainder")


def molar_unit(unit: str) -> tuple[str, float]:
    """What this unit of one atom becomes for a mole of atoms, and the factor."""
    return _MOLAR[unit]


def mole_of(run: Run) -> str:
    formula, atoms = run.formula
    if run.atoms == 1:
        return "oscillators"
    return f"{formula} atoms" if atoms == 1 else f"{formula} formula units ({atoms} atoms each)"


def make_molar(point: Point) -> None:
    """Changes the point's result in place. A second call changes nothing."""
    result, atoms = point.result, point.runs[0].formula[1]
    if not point.runs[0].deck.physical:
        raise InputError(f"--molar needs physical units, and {point.runs[0].path} has reduced ones")
    if "molar" in result:
        return
    factors = {}
    for name in result["units"].keys() - {"temperature", "timestep"}:
        if name.startswith("species_"):  # for a mole of that species
            result["units"][name], factors[name] = _MOLAR["eV"]
        elif quantity(name).extensive:
            result["units"][name], size = _MOLAR[quantity(name).unit]
            factors[name] = atoms * size
    tables = [
        result.get(name, {})
        for name in (
            "properties",
            "details",
            "bead_correction",
            "bead_error",
            "harmonic",
            "size_correction",
            *TERM_TABLES,
        )
    ]
    tables.append(result.get("surrogate_correction", {}))
    tables += [*result["estimators"].values(), {"free_energy": result.get("quadrature_check")}]
    for table in tables:
        for name in table.keys() & factors.keys():
            if isinstance(table[name], dict):
                table[name].update(
                    {part: factors[name] * value for part in _SCALED_PARTS if (value := table[name].get(part))}
                )
            elif table[name]:
                table[name] *= factors[name]
    if result["harmonic_heat_capacity"]:
        result["harmonic_heat_capacity"] *= factors["heat_capacity"]
    result["molar"] = {"of": mole_of(point.runs[0]), "atoms": atoms}
