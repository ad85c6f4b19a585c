"""The keys of the state, the run and the estimators."""

from typing import Any

from pimdhma.common import units
from pimdhma.deck import values
from pimdhma.deck.catalog import QUANTITIES, SPEED
from pimdhma.deck.key import (
    CRYSTALS,
    EXTERNAL,
    HMC,
    KINDS,
    METHODS,
    PAIR_KINDS,
    STAGING,
    WELLS,
    Key,
    control,
    sampling,
)
from pimdhma.deck.values import Choice, Count, Duration, Real, Switch

_ENERGY, _FREQUENCY, _PRESSURE = Real(units.ENERGY), Real(units.FREQUENCY), Real(units.PRESSURE)
_OF_STAGING: dict[str, Any] = {"methods": (STAGING,)}
_OF_HMC: dict[str, Any] = {"methods": (HMC,)}

# The quantities that a run can stop at: the type of the target, and the keys of which one must be set to get it.
_EXPANSION, _FREE_ENERGY = ("properties.expansion", "state.pressure", "properties.elastic"), ("properties.free_energy",)
_ELASTIC = ("properties.elastic",)
TARGETS = {
    "energy": (_ENERGY, ()),
    "heat_capacity": (Real(), ()),
    "kinetic_energy": (_ENERGY, ()),
    "pressure": (_PRESSURE, ()),
    "volume": (Real(units.VOLUME), ("state.pressure",)),
    "bulk_modulus": (_PRESSURE, _EXPANSION),
    "thermal_expansion": (Real(units.INVERSE_TEMPERATURE), _EXPANSION),
    "heat_capacity_p": (Real(), _EXPANSION),
    "free_energy": (_ENERGY, _FREE_ENERGY),
    "entropy": (Real(), _FREE_ENERGY),
    "gibbs_energy": (_ENERGY, _FREE_ENERGY),
    "elastic": (_PRESSURE, _ELASTIC),
    "bulk_modulus_adiabatic": (_PRESSURE, _ELASTIC),
    "shear_modulus": (_PRESSURE, _ELASTIC),
    "youngs_modulus": (_PRESSURE, _ELASTIC),
    "poisson_ratio": (Real(), _ELASTIC),
    "sound_speed_longitudinal": (Real(SPEED), _ELASTIC),
    "sound_speed_transverse": (Real(SPEED), _ELASTIC),
}


def _target_key(name: str) -> Key:
    found = QUANTITIES[name]
    symbol = "each of c11 to c66, c12, c13 and c23" if name == "elastic" else found.symbol
    meaning = f"Stop at this error of {symbol}" + ", in k_B" * (found.unit == "k_B")
    return control(
        f"run.target_{name}_error",
        TARGETS[name][0],
        meaning + ", for each atom" * found.extensive,
        otherwise="none",
        methods=METHODS if name in ("energy", "heat_capacity") else (HMC,),
        kinds=KINDS if name in ("energy", "heat_capacity", "kinetic_energy", "free_energy", "entropy") else CRYSTALS,
    )


# fmt: off
RUN_KEYS = [
    Key("state.temperature", Real(units.TEMPERATURE), "Temperature"),
    Key("state.pressure", Real(units.PRESSURE, "any"), "Find the cell that has this pressure, starting from the deck's",
        otherwise="the deck's cell stays", kinds=CRYSTALS, **_OF_HMC),
    Key("state.lambda_star", Real(sign="non-negative"), "Λ* = ħ/√m, for mass 1. 0 is the classical limit",
        otherwise="the deck has physical units", kinds=WELLS + PAIR_KINDS),
    Key("state.classical", Switch(), "The classical limit", False, implicit=True),
    Key("state.beads", Count(1, 10**9), "Beads in a ring polymer",
        otherwise="`phonon-hmc`: chosen in equilibration. `staging-md`: 20 βħω, rounded up to fill the vectors of a "
        "pair potential", takes_auto=True),

    Key("run.method", Choice(METHODS),
        "The action and the sampler. With `state.pressure`, `[properties]` or `[surrogate]`, it is `phonon-hmc`",
        STAGING, implicit=True),
    control("run.steps", Count(), "Production steps, or moves summed over the chains; the cap, if there is a target",
            otherwise="required, unless `phonon-hmc` has a target or a surrogate"),
    sampling("run.equilibration", Count(0), "Steps before production; under `phonon-hmc`, the least number of moves",
             otherwise="`phonon-hmc`: what its fits need. `staging-md`: steps / 10", takes_auto=True),
    sampling("run.chains", Count(1, 4096), "Independent chains that share one reference",
             otherwise="2 to 128, from the size of the system", takes_auto=True, **_OF_HMC),
    sampling("run.angle", Real(), "Most that a move turns between two kicks, on average, in radians",
             otherwise="chosen in equilibration", takes_auto=True, **_OF_HMC),
    Key("run.timestep", Real(units.TIME), "Time step", otherwise="0.15/ω for a crystal; 0.2/ω for a well, "
        "with its anharmonic stiffening", takes_auto=True, **_OF_STAGING),
    sampling("run.friction", Real(units.RATE), "Langevin friction", otherwise="ω", takes_auto=True, **_OF_STAGING),
    sampling("run.sample_every", Count(), "Steps between samples", 1, **_OF_STAGING),
    sampling("run.seed", Count(0, 2**63 - 1), "Random seed", otherwise="drawn, printed and stored"),
    *map(_target_key, TARGETS),
    control("run.checkpoint_interval", Duration(), "Wall time between checkpoints", 30.0),

    sampling("properties.expansion", Switch(), "B, the thermal expansion and C_P; `state.pressure` gives them too",
             False, kinds=CRYSTALS, **_OF_HMC),
    sampling("properties.elastic", Switch(), "The [elastic tensor](elastic.md) and sound speeds, with the expansion",
             False, kinds=CRYSTALS, implicit=True, **_OF_HMC),
    sampling("properties.free_energy", Switch(), "F, S and, for a crystal, G", False, **_OF_HMC),

    control("surrogate.calls", Count(1, 10**6),
            "The most true force calls for the whole deck: the checks, the fit, and every point of a sweep",
            otherwise="no surrogate: the true forces are sampled", kinds=EXTERNAL, **_OF_HMC),

    sampling("estimators.use", values.Estimators(), "The estimators",
             otherwise="`phonon-hmc`: `hma-phonon`, and `hma-cubic` where the model allows. `staging-md`: `cvir`, "
             "`hmaq-nm`, and the better of those two"),
    sampling("estimators.derivatives", Choice(("analytic", "finite-difference")),
             "With finite differences, E and C_V use energies only", "analytic", **_OF_STAGING),
    sampling("estimators.omega", _FREQUENCY, "Einstein frequency of `hmaq-nm` and `hmaq-sg`",
             otherwise="each species' own, from its self force constant", takes_auto=True, **_OF_STAGING),
    sampling("estimators.phonon_every", Count(), "Steps between samples of `hma-phonon` and `hma-cubic`",
             otherwise="`sample_every` if the deck sets it; else about 1/ω in time for a crystal",
             takes_auto=True, **_OF_STAGING),
]
# fmt: on
