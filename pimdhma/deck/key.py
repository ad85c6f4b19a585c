"""What a deck key is, and the kinds of model and method that one can apply to."""

from dataclasses import dataclass
from enum import Enum
from typing import Any

from pimdhma.deck import values

WELLS = ("oscillator", "morse-bond")
PAIR_KINDS = ("lennard-jones", "morse", "table")
CONNECTED = ("ase", "socket", "lammps")  # These answer while the run goes on.
EXTERNAL = (*CONNECTED, "files")
CRYSTALS = PAIR_KINDS + EXTERNAL
KINDS = WELLS + CRYSTALS
STAGING, HMC = METHODS = ("staging-md", "phonon-hmc")
BORN, ELECTRONS = ADDED_TERMS = ("model.born", "model.electronic_free_energy")


class Role(Enum):
    STATE = "defines the state point: runs that share all such keys are replicas"
    SAMPLING = "changes the samples, but not what they estimate"
    CONTROL = "may change when a run resumes"
    TERM = "adds to the results and changes no sample, and so may change even when a run is finished"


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
    methods: tuple[str, ...] = METHODS
    implicit: bool = False  # the default is not written out, so that it equals a deck from before the key existed
    takes_auto: bool = False  # "auto" is the same as leaving the key out


def sampling(name: str, type: values.ValueType, meaning: str, default: Any = None, **more: Any) -> Key:
    return Key(name, type, meaning, default, role=Role.SAMPLING, **more)


def control(name: str, type: values.ValueType, meaning: str, default: Any = None, **more: Any) -> Key:
    return Key(name, type, meaning, default, role=Role.CONTROL, **more)


# A fault of several keys together: the last words of the keys that it rests on, and its message.
Fault = tuple[str, str]
