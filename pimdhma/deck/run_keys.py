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


_TARGET_WORDS = {
    "energy": "the energy",
    "heat_capacity": "C_V",
    "kinetic_energy": "the kinetic energy",
    "pressure": "the pressure",
    "volume": "the volume",
    "bulk_modulus": "the isothermal bulk modulus",
    "thermal_expansion": "the volumetric thermal expansion α",
    "heat_capacity_p": "C_P",
    "free_energy": "the Helmholtz free energy",
    "entropy": "the entropy",
    "gibbs_energy": "the Gibbs energy",
    "elastic": "each of the elastic constants c11 to c66, c12, c13 and c23",
    "bulk_modulus_adiabatic": "the adiabatic bulk modulus",
    "shear_modulus": "the shear modulus",
    "youngs_modulus": "Young's modulus",
    "poisson_ratio": "Poisson's ratio",
    "sound_speed_longitudinal": "the longitudinal speed of sound",
    "sound_speed_transverse": "the transverse speed of sound",
}


def _target_key(name: str) -> Key:
    found = QUANTITIES[name]
    meaning = f"The error bar to reach in {_TARGET_WORDS[name]}" + ", in k_B" * (found.unit == "k_B")
    return control(
        f"run.target_{name}_error",
        TARGETS[name][0],
        meaning + " per atom" * found.extensive,
        otherwise="none",
        methods=METHODS if name in ("energy", "heat_capacity") else (HMC,),
        kinds=KINDS if name in ("energy", "heat_capacity", "kinetic_energy", "free_energy", "entropy") else CRYSTALS,
    )


# fmt: off
RUN_KEYS = [
    Key("state.temperature", Real(units.TEMPERATURE), "The temperature"),
    Key("state.pressure", Real(units.PRESSURE, "any"),
        "The run finds the cell that has this pressure, starting from the deck's cell",
        otherwise="the deck's cell is kept", kinds=CRYSTALS, **_OF_HMC),
    Key("state.lambda_star", Real(sign="non-negative"),
        "The quantum parameter Λ*, which is the value of ħ in [reduced units](#units). 0 gives the classical limit",
        otherwise="the deck has physical units", kinds=WELLS + PAIR_KINDS),
    Key("state.classical", Switch(), "Treats the nuclei as classical particles", False, implicit=True),
    Key("state.beads", Count(1, 10**9), "The number of [beads](concepts.md#beads) for each atom",
        otherwise="`phonon-hmc` chooses it during equilibration. `staging-md` takes 20 βħω, rounded up to a "
        "multiple of 8 for a pair potential", takes_auto=True),

    Key("run.method", Choice(METHODS),
        "The [method of sampling](choosing.md#which-method). If the deck has `state.pressure`, `[properties]` or "
        "`[surrogate]`, the default is `phonon-hmc`", STAGING, implicit=True),
    control("run.steps", Count(),
            "The length of production, in time steps for `staging-md` and in moves of all chains together for "
            "`phonon-hmc`. With a target, it is the upper limit",
            otherwise="required, unless `phonon-hmc` has a target or a surrogate"),
    sampling("run.equilibration", Count(0),
             "The number of steps before production. Under `phonon-hmc`, it is the least number of moves",
             otherwise="`phonon-hmc` takes what its fits need. `staging-md` takes a tenth of `steps`", takes_auto=True),
    sampling("run.chains", Count(1, 4096), "The number of independent Monte Carlo chains",
             otherwise="2 to 128, depending on the size of the system", takes_auto=True, **_OF_HMC),
    sampling("run.angle", Real(),
             "The [step size within a move](phonon-hmc.md#the-sampler), in radians. A smaller angle has more moves "
             "accepted, and takes more force calls", otherwise="chosen during equilibration", takes_auto=True,
             **_OF_HMC),
    Key("run.timestep", Real(units.TIME), "The time step of the dynamics",
        otherwise="0.15/ω for a crystal. For a well it is 0.2/ω, where ω includes the anharmonic stiffening",
        takes_auto=True, **_OF_STAGING),
    sampling("run.friction", Real(units.RATE), "The friction of the Langevin thermostat", otherwise="ω",
             takes_auto=True, **_OF_STAGING),
    sampling("run.sample_every", Count(), "The number of time steps between samples", 1, **_OF_STAGING),
    sampling("run.seed", Count(0, 2**63 - 1), "The seed of the random numbers",
             otherwise="drawn at random, printed and stored"),
    *map(_target_key, TARGETS),
    control("run.checkpoint_interval", Duration(),
            "The wall time between checkpoints, from which a killed run can resume", 30.0),

    sampling("properties.expansion", Switch(),
             "Computes the bulk modulus, the volumetric thermal expansion α and C_P. `state.pressure` gives these too",
             False, kinds=CRYSTALS, **_OF_HMC),
    sampling("properties.elastic", Switch(),
             "Computes the [elastic tensor](elastic.md) and the speeds of sound, and all that `expansion` gives", False,
             kinds=CRYSTALS, implicit=True, **_OF_HMC),
    sampling("properties.free_energy", Switch(),
             "Computes the Helmholtz free energy, the entropy and, for a crystal, the Gibbs energy", False, **_OF_HMC),

    control("surrogate.calls", Count(1, 10**6),
            "Samples a [surrogate](surrogate.md), and makes at most this many calls of the true forces. That covers "
            "the checks, the fit and every point of a sweep",
            otherwise="there is no surrogate, and the true forces are sampled", kinds=EXTERNAL, **_OF_HMC),

    sampling("estimators.use", values.Estimators(), "The estimators to evaluate",
             otherwise="`phonon-hmc` uses `hma-phonon`, and also `hma-cubic` if the model allows it. `staging-md` "
             "uses `cvir`, `hmaq-nm`, and either `hma-cubic` or, failing that, `hma-phonon`"),
    sampling("estimators.derivatives", Choice(("analytic", "finite-difference")),
             "How the estimators of E and C_V differentiate the potential: from the forces, or by finite "
             "differences of energies", "analytic", **_OF_STAGING),
    sampling("estimators.omega", _FREQUENCY, "The Einstein frequency that `hmaq-nm` and `hmaq-sg` use",
             otherwise="the Einstein frequency of each species", takes_auto=True, **_OF_STAGING),
    sampling("estimators.phonon_every", Count(),
             "The number of time steps between samples of `hma-phonon` and `hma-cubic`",
             otherwise="`sample_every`, if the deck sets it; otherwise, for a crystal, the steps in a time of about "
             "1/ω", takes_auto=True, **_OF_STAGING),
]
# fmt: on
