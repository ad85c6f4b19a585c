"""Every deck key, declared once. Validation and the reference in docs/deck.md follow from this list."""

import functools
import re
from dataclasses import dataclass, replace
from enum import Enum
from typing import Any

from pimdhma import units
from pimdhma.deck import values
from pimdhma.deck.values import FILE, Choice, Count, Duration, Real, Switch, Text

WELLS = ("oscillator", "morse-bond")
PAIR_KINDS = ("lennard-jones", "morse", "table")
EXTERNAL = ("ase", "socket")
CRYSTALS = PAIR_KINDS + EXTERNAL
KINDS = WELLS + CRYSTALS


class Role(Enum):
    STATE = "defines the state point: runs that share all such keys are replicas"
    SAMPLING = "changes the samples, but not what they estimate"
    CONTROL = "may change when a run resumes"


@dataclass(frozen=True)
class Key:
    name: str  # dotted; * stands for a name that the user chooses
    type: values.ValueType
    meaning: str
    default: Any = None
    otherwise: str = ""  # what happens with neither a value nor a default; empty if the key is required
    kinds: tuple[str, ...] = KINDS
    role: Role = Role.STATE
    reduced_default: bool = False  # the default holds in reduced units only
    takes_auto: bool = False  # "auto" is the same as leaving the key out


def _sampling(name: str, type: values.ValueType, meaning: str, default: Any = None, **more: Any) -> Key:
    return Key(name, type, meaning, default, role=Role.SAMPLING, **more)


def _control(name: str, type: values.ValueType, meaning: str, default: Any = None, **more: Any) -> Key:
    return Key(name, type, meaning, default, role=Role.CONTROL, **more)


_ENERGY, _LENGTH, _FREQUENCY = Real(units.ENERGY), Real(units.LENGTH), Real(units.FREQUENCY)
_OSCILLATOR, _LJ, _SOCKET = ("oscillator",), ("lennard-jones",), ("socket",)
_MORSE = ("morse", "morse-bond")

# fmt: off
# These may also stand in [model.pairs.A-B], for one pair of species.
PAIR_KEYS = [
    Key("model.cutoff", _LENGTH, "Pairs whose lattice sites lie within this distance interact",
        otherwise="3 sigma for Lennard-Jones; else required", kinds=PAIR_KINDS),
    Key("model.epsilon", _ENERGY, "Lennard-Jones well depth", 1.0, kinds=_LJ, reduced_default=True),
    Key("model.sigma", _LENGTH, "Lennard-Jones diameter", 1.0, kinds=_LJ, reduced_default=True),
    Key("model.depth", _ENERGY, "Morse well depth", kinds=_MORSE),
    Key("model.alpha", Real(units.INVERSE_LENGTH), "Morse decay constant", kinds=_MORSE),
    Key("model.r0", _LENGTH, "Distance of the Morse minimum", kinds=("morse",)),
    Key("model.table", FILE, "Two columns, r and u(r)", kinds=("table",)),
    Key("model.table_units", values.TableUnits(), 'Units of the two columns, as in `["Å", "eV"]`',
        otherwise="required with physical units", kinds=("table",)),
]

KEYS = [
    Key("model.kind", Choice(KINDS), "The model"),
    Key("model.omega", _FREQUENCY, "ω in U = m ω² x²/2 + k3 x³ + k4 x⁴", 1.0, kinds=_OSCILLATOR,
        reduced_default=True),
    Key("model.k3", Real(units.ENERGY_PER_LENGTH[3], "any"), "Cubic coefficient", 0.0, kinds=_OSCILLATOR),
    Key("model.k4", Real(units.ENERGY_PER_LENGTH[4], "any"), "Quartic coefficient", 0.0, kinds=_OSCILLATOR),
    Key("model.mass", Real(units.MASS), "Mass of the particle, or of every atom",
        otherwise="1 in reduced units; else from the structure file or the element"),
    Key("model.masses.*", Real(units.MASS), "Mass of one species", otherwise="`mass`", kinds=CRYSTALS),
    Key("model.lattice", Choice(("fcc", "bcc", "hcp")), "A lattice of 4, 2 or 2 atoms in a cell",
        otherwise="fcc, unless there is a `structure`", kinds=CRYSTALS),
    Key("model.structure", FILE, "The unit cell, in any format that ASE reads", otherwise="use `lattice`",
        kinds=CRYSTALS),
    Key("model.cells", values.Cells(), "Repeats of the unit cell", otherwise="4 for a lattice, 1 for a file",
        kinds=CRYSTALS),
    Key("model.density", Real(units.DENSITY), "Atoms in unit volume; rescales a structure file",
        otherwise="use `lattice_constant`, or the file's", kinds=CRYSTALS),
    Key("model.lattice_constant", _LENGTH, "The edge a of a lattice's cell", otherwise="use `density`",
        kinds=CRYSTALS),
    Key("model.c_over_a", Real(), "Axial ratio of hcp", otherwise="√(8/3)", kinds=CRYSTALS),
    Key("model.species", values.Names(), "A lattice's element, or one for each atom of its cell",
        otherwise="X", kinds=CRYSTALS),
    Key("model.relax", Switch(), "Move the sites to the nearest minimum first, at a fixed cell", False,
        kinds=CRYSTALS),
    _control("model.allow_unstable", Switch(), "Run a lattice that only vibration stabilises", False,
             kinds=CRYSTALS),
    _control("model.site_radius", Real(),
             "An atom has left its site at this fraction of the distance to the nearest site", 0.6, kinds=CRYSTALS),
    *PAIR_KEYS,
    Key("model.tail_correction", Switch(), "Add the static lattice sum beyond the cutoff to E and P", False,
        kinds=PAIR_KINDS),
    Key("model.calculator", Text(), "An ASE calculator, or a function that makes one, as `module:name`",
        kinds=("ase",)),
    Key("model.calculator_options.*", values.Anything(), "Its keyword arguments", otherwise="none", kinds=("ase",)),
    _sampling("model.difference_step", _LENGTH, "Displacement for differences of forces", "0.002 Å",
              kinds=EXTERNAL),
    _control("model.workers", Count(1, 4096), "Calculator processes, or socket clients, that share the beads", 1,
             kinds=EXTERNAL),
    _control("model.timeout", Duration(), "Longest wait for one force call, or for the clients to connect",
             otherwise="no limit", kinds=EXTERNAL),
    _control("model.socket", Text(), "Name of a UNIX socket, which clients find at `/tmp/ipi_NAME`",
             otherwise="`pimdhma`, unless there is a `port`", kinds=_SOCKET),
    _control("model.port", Count(1, 65535), "Use TCP, on this port", otherwise="a UNIX socket", kinds=_SOCKET),
    _control("model.host", Text(), "The one address that TCP listens on", otherwise="127.0.0.1", kinds=_SOCKET),
    _control("model.command", Text(), "Shell command that starts one client, in the deck's folder",
             otherwise="you start the clients", kinds=_SOCKET),

    Key("state.temperature", Real(units.TEMPERATURE), "Temperature"),
    Key("state.lambda_star", Real(sign="non-negative"), "Λ* = ħ/√m, for mass 1. 0 is the classical limit",
        otherwise="the deck has physical units", kinds=WELLS + PAIR_KINDS),
    Key("state.beads", Count(1, 10**9), "Beads in a ring polymer",
        otherwise="20 βħω; for pair potentials, rounded up to fill the vectors", takes_auto=True),

    _control("run.steps", Count(), "Production steps; the cap, if there is a target"),
    _sampling("run.equilibration", Count(0), "Steps before production", otherwise="steps / 10", takes_auto=True),
    Key("run.timestep", Real(units.TIME), "Time step", otherwise="0.15/ω for a crystal; 0.2/ω for a well, "
        "with its anharmonic stiffening", takes_auto=True),
    _sampling("run.friction", Real(units.RATE), "Langevin friction", otherwise="ω", takes_auto=True),
    _sampling("run.sample_every", Count(), "Steps between samples", 1),
    _sampling("run.seed", Count(0, 2**63 - 1), "Random seed", otherwise="drawn, printed and stored"),
    _control("run.target_energy_error", _ENERGY, "Stop at this error of E, for each atom", otherwise="none"),
    _control("run.target_heat_capacity_error", Real(), "Stop at this error of C_V, in k_B for each atom",
             otherwise="none"),
    _control("run.checkpoint_interval", Duration(), "Wall time between checkpoints", 30.0),

    _sampling("estimators.use", values.Estimators(), "The estimators",
              otherwise="`cvir`, `hmaq-nm`, and `hma-cubic` or else `hma-phonon` where the model allows"),
    _sampling("estimators.derivatives", Choice(("analytic", "finite-difference")),
              "With finite differences, E and C_V use energies only", "analytic"),
    _sampling("estimators.omega", _FREQUENCY, "Einstein frequency of `hmaq-nm` and `hmaq-sg`",
              otherwise="each species' own, from its self force constant", takes_auto=True),
    _sampling("estimators.phonon_every", Count(), "Steps between samples of `hma-phonon` and `hma-cubic`",
              otherwise="`sample_every` if the deck sets it; else about 1/ω in time for a crystal",
              takes_auto=True),
]
# fmt: on

_PER_PAIR = [Key("model.pairs.*.kind", Choice(PAIR_KINDS), "", otherwise="inherited", kinds=PAIR_KINDS)] + [
    replace(key, name=key.name.replace(".", ".pairs.*."), default=None, otherwise="inherited", kinds=PAIR_KINDS)
    for key in PAIR_KEYS
]
_PATTERNS = [(re.compile(re.escape(key.name).replace(r"\*", ".+")), key) for key in KEYS + _PER_PAIR]


@functools.lru_cache(maxsize=1024)
def find_key(name: str) -> Key | None:
    return next((key for pattern, key in _PATTERNS if pattern.fullmatch(name)), None)


def key_named(name: str) -> Key:
    key = find_key(name)
    if key is None:
        raise KeyError(name)
    return key


def suggest_key(name: str) -> str | None:
    """The key that `name` was probably meant to be: the same word in another table, or a near spelling."""
    table, _, word = name.rpartition(".")
    if name.startswith("model.pairs.") and name.count(".") > 2:
        guess = values.closest(word, [key.name.rpartition(".")[2] for key in _PER_PAIR])
        return guess and f"{table}.{guess}"
    word = _OTHER_WORDS.get(word.lower(), word)
    names = [key.name for key in KEYS if "*" not in key.name]
    guess = values.closest(word, {full.partition(".")[2] for full in names})
    matches = [full for full in names if full.partition(".")[2] == guess]
    return values.closest(name, matches) or next(iter(matches), None) or values.closest(name, [k.name for k in KEYS])


# What other programs and papers call things, where spelling gives no hint.
_OTHER_WORDS = {
    "t": "temperature",
    "temp": "temperature",
    "dt": "timestep",
    "n": "beads",
    "rho": "density",
    "rc": "cutoff",
    "gamma": "friction",
    "hbar": "lambda_star",
    "type": "kind",
    "estimators": "use",
}
