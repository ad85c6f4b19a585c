"""The estimators and quantities that exist, by name. Decks and analysis need these without the kernels."""

import functools
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from pimdhma.common import units


@dataclass(frozen=True)
class EstimatorKind:
    builder: str  # module:function within pimdhma.methods.staging.estimators
    fitted: bool = False  # rests on the phonon reference fitted in equilibration
    mechanical: bool = False  # also gives the kinetic energy and, for a crystal, the pressure
    needs_hessian: bool = False
    has_starts: bool = False  # takes a suffix -K


ESTIMATORS = {
    "td": EstimatorKind("thermodynamic:td"),
    "cvir": EstimatorKind("centroid:cvir", mechanical=True),
    "hmac": EstimatorKind("centroid:hmac"),
    "hmaq-nm": EstimatorKind("normal_modes:hmaq_nm"),
    "hmaq-sg": EstimatorKind("staged:hmaq_sg", has_starts=True),
    "hma-phonon": EstimatorKind("phonon:hma_phonon", fitted=True, mechanical=True),
    "hma-cubic": EstimatorKind("cubic:hma_cubic", fitted=True, mechanical=True, needs_hessian=True),
}


def split_name(name: str) -> tuple[EstimatorKind, int]:
    """The kind of an estimator and its number of starting beads. KeyError if there is no such estimator."""
    match = re.fullmatch(r"(.*)-([1-9][0-9]{0,8})", name)
    if match and ESTIMATORS[match[1]].has_starts:
        return ESTIMATORS[match[1]], int(match[2])
    return ESTIMATORS[name], 1


@dataclass(frozen=True)
class Quantity:
    symbol: str
    unit: str  # of a physical deck's results
    label: str  # on a plot
    extensive: bool = False  # reported for each atom
    size: float = 1.0  # of that unit, in internal units
    detail: bool = False  # listed under `details` in a result, and not under `properties`
    needs_third: bool = False  # moving it to another cell takes third derivatives of βF
    needs_volume: bool = False  # has no meaning for atoms in vacuum
    qualifier: str = ""  # a word that must go with the symbol, which would be ambiguous without it

    @property
    def in_words(self) -> str:
        """As a sentence names it."""
        return f"{self.qualifier} {self.symbol}".lstrip()

    def unit_in(self, physical: bool) -> str:
        return self.unit if physical or self.unit in ("k_B", "degree") else "reduced"


_ENERGY, _PRESSURE = ("reduced", "eV"), ("reduced", "GPa")
_OF_EXPANSION: dict[str, Any] = {"size": 1 / units.KELVIN, "needs_third": True}
SPEED = units.Dimension("speed", {"km/s": 1e-2 / units.TIME.size("fs"), "m/s": 1e-5 / units.TIME.size("fs")})
_OF_STIFFNESS: dict[str, Any] = {"size": units.GIGAPASCAL, "needs_third": True, "needs_volume": True}
_OF_SPEED: dict[str, Any] = _OF_STIFFNESS | {"size": SPEED.size("km/s")}
QUANTITIES = {
    "energy": Quantity("E", "eV", "$E/N$", True),
    "heat_capacity": Quantity("C_V", "k_B", r"$C_V/Nk_\mathrm{B}$", True, needs_third=True),
    "kinetic_energy": Quantity("E_kin", "eV", r"$E_\mathrm{kin}/N$", True, needs_third=True),
    "pressure": Quantity("P", "GPa", "$P$", size=units.GIGAPASCAL, needs_volume=True),
    "volume": Quantity("V", "A^3", "$V/N$", True, needs_volume=True),
    "bulk_modulus": Quantity("B", "GPa", "$B$", size=units.GIGAPASCAL, needs_third=True, needs_volume=True),
    "sheet_modulus": Quantity("B_2D", "N/m", r"$B_\mathrm{2D}$", size=10 * units.GIGAPASCAL, needs_third=True),
    "wire_modulus": Quantity("B_1D", "nN", r"$B_\mathrm{1D}$", size=100 * units.GIGAPASCAL, needs_third=True),
    "thermal_expansion": Quantity(
        "alpha", "1/K", r"$\alpha$", qualifier="volumetric", needs_volume=True, **_OF_EXPANSION
    ),
    "heat_capacity_p": Quantity("C_P", "k_B", r"$C_P/Nk_\mathrm{B}$", True, needs_third=True),
    "gruneisen": Quantity("gamma", "", r"$\gamma$", needs_third=True, needs_volume=True),
    "free_energy": Quantity("F", "eV", "$F/N$", True),
    "entropy": Quantity("S", "k_B", r"$S/Nk_\mathrm{B}$", True),
    "gibbs_energy": Quantity("G", "eV", "$G/N$", True, needs_volume=True),
    "enthalpy": Quantity("H", "eV", "$H/N$", True, needs_volume=True),  # in tables only
    "bulk_modulus_adiabatic": Quantity("B_S", "GPa", "$B_S$", **_OF_STIFFNESS),
    "shear_modulus": Quantity("shear modulus", "GPa", "shear modulus", **_OF_STIFFNESS),
    "youngs_modulus": Quantity("Young's modulus", "GPa", "Young's modulus", **_OF_STIFFNESS),
    "poisson_ratio": Quantity("Poisson's ratio", "", "Poisson's ratio", needs_third=True, needs_volume=True),
    "sound_speed_longitudinal": Quantity("v_L", "km/s", "$v_L$", **_OF_SPEED),
    "sound_speed_transverse": Quantity("v_T", "km/s", "$v_T$", **_OF_SPEED),
    # These come once for each edge, angle, species or constant, whose name follows a dot.
    "lattice_constant": Quantity("edge", "A", r"$\mathrm{edge}$", detail=True),
    "lattice_angle": Quantity("angle", "degree", r"$\mathrm{angle}$", detail=True),
    "axial_expansion": Quantity("alpha", "1/K", r"$\alpha$", qualifier="linear", detail=True, **_OF_EXPANSION),
    "species_kinetic_energy": Quantity("E_kin", "eV", r"$E_\mathrm{kin}$", detail=True, needs_third=True),
    "elastic": Quantity("{}", "GPa", "$c^T$", detail=True, **_OF_STIFFNESS),
    "elastic_adiabatic": Quantity("{}_S", "GPa", "$c^S$", detail=True, **_OF_STIFFNESS),
}
# What `properties.elastic` adds.
ELASTIC = ["elastic", "elastic_adiabatic", "bulk_modulus_adiabatic", "shear_modulus", "youngs_modulus", "poisson_ratio"]
ELASTIC += ["sound_speed_longitudinal", "sound_speed_transverse"]
# Those that no symmetry makes zero, and that a target on the elastic tensor is for.
MAIN_CONSTANTS = [f"elastic.c{indices}" for indices in (11, 22, 33, 44, 55, 66, 12, 13, 23)]

MODULI = ("wire_modulus", "sheet_modulus", "bulk_modulus")  # against a dilation in 1, 2 and 3 directions


@functools.lru_cache(maxsize=1024)
def quantity(name: str) -> Quantity:
    """Of a name such as "energy" or "lattice_constant.c"."""
    kind, _, which = name.partition(".")
    found = QUANTITIES[kind]
    if not which:
        return found
    symbol = found.symbol.format(which) if "{}" in found.symbol else f"{found.symbol}({which})"
    subscript = which.removeprefix("c") if kind.startswith("elastic") else which
    label = found.label.removesuffix("$") + f"_{{{subscript}}}$" if "_" not in found.label else found.label
    return replace(found, symbol=symbol, label=label)


def in_order(names: Iterable[str]) -> list[str]:
    """The names of quantities among these, each once, in the order of `QUANTITIES`."""
    unique = dict.fromkeys(names)
    return [name for kind in QUANTITIES for name in unique if name.partition(".")[0] == kind]


@dataclass(frozen=True)
class Column:
    name: str
    meaning: str
    units: tuple[str, str]


# The samples that `staging-md` stores, by quantity.
STORED = {
    "energy": Column("energy", "energy of the whole system", _ENERGY),
    "heat_capacity": Column(
        "heat_term",
        "C_V/k_B = beta^2 (mean of heat_term + variance of energy), for the whole system",
        ("reduced", "eV^2"),
    ),
    "kinetic_energy": Column("kinetic_energy", "kinetic energy of the whole system", _ENERGY),
    "pressure": Column("pressure", "pressure", _PRESSURE),
}


def quantities_of(estimator: str, has_pressure: bool) -> list[str]:
    names = ["energy", "heat_capacity"]
    if split_name(estimator)[0].mechanical:
        names += ["kinetic_energy", "pressure"] if has_pressure else ["kinetic_energy"]
    return names
