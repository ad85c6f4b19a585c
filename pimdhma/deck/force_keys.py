"""The keys of outside forces."""

from typing import Any

from pimdhma.common import units
from pimdhma.deck import values
from pimdhma.deck.key import CONNECTED, EXTERNAL, Key, control, sampling
from pimdhma.deck.values import Count, Duration, Real, Switch, Text

_LENGTH, _SOCKET, _LAMMPS, _FILES = Real(units.LENGTH), ("socket",), ("lammps",), ("files",)


class _Lines(values.ValueType):
    label = "text, or list"

    def clean(self, value: Any, physical: bool) -> list[str]:
        lines = value if isinstance(value, list) else [value]
        if not lines or not all(isinstance(line, str) and "\0" not in line for line in lines):
            raise ValueError("must be text in quotes, or a list of such")
        return lines


# fmt: off
FORCE_KEYS = [
    Key("model.calculator", Text(), "An ASE calculator, or a function that makes one, as `module:name`",
        kinds=("ase",)),
    Key("model.calculator_options.*", values.Anything(), "A keyword argument for the calculator", otherwise="none",
        kinds=("ase",)),
    sampling("model.calculator_fingerprint", values.Anything(),
             "You do not set this. `pimdhma.run` writes it to recognise a calculator object when the run resumes",
             otherwise="none", kinds=("ase",)),
    Key("model.commands", _Lines(), "The LAMMPS commands that define the potential", kinds=_LAMMPS),
    Key("model.types", values.Names(), "The element of each LAMMPS atom type, in order",
        otherwise="from a data file; otherwise as `pair_coeff` lists the elements; otherwise as they first occur",
        kinds=_LAMMPS + _SOCKET),
    Key("model.files", _Lines(), "Further files that LAMMPS reads, whose names no command spells out", otherwise="none",
        kinds=_LAMMPS),
    sampling("model.stress", Switch(),
             "Uses the stress, if the forces come with one. Without a stress, the run has no pressure", True,
             kinds=EXTERNAL, implicit=True),
    control("model.verify", Switch(),
            "Tests the forces with [the checks at the start](outside-forces.md#the-checks-at-the-start), and "
            "refuses them if they fail", True, kinds=EXTERNAL, implicit=True),
    control("model.scratch", Text(), "The folder in which the workers' own working folders are made",
            otherwise="the temporary folder", kinds=CONNECTED),
    sampling("model.difference_step", _LENGTH,
             "The displacement that gives the force constants of the static lattice. `staging-md` also uses it in "
             "its samples of C_V. It does not enter the sampled derivatives of `phonon-hmc`, and a surrogate "
             "ignores it. For [noisy forces](outside-forces.md#noisy-forces), first tighten their convergence",
             "0.002 Å", kinds=EXTERNAL),
    control("model.workers", Count(1, 4096),
            "The number of processes, socket clients or jobs that compute forces at the same time", 1, kinds=EXTERNAL),
    control("model.timeout", Duration(), "The longest wait for one force call, or for the socket clients to connect",
            otherwise="no limit", kinds=EXTERNAL),
    control("model.socket", Text(), "The name of the UNIX socket, which clients find at `/tmp/ipi_NAME`",
            otherwise="`pimdhma`, unless there is a `port`", kinds=_SOCKET),
    control("model.port", Count(1, 65535), "Listens on this TCP port instead of a UNIX socket",
            otherwise="a UNIX socket is used", kinds=_SOCKET),
    control("model.host", Text(), "The address on which the TCP port listens", otherwise="127.0.0.1", kinds=_SOCKET),
    control("model.command", Text(),
            "A shell command that starts one socket client in the deck's folder, or that runs one job in the job's "
            "folder", otherwise="you start the clients or jobs yourself", kinds=_SOCKET + _FILES),
    sampling("model.input_file", Text(),
             "The structure file that pimdhma writes in each job's folder: an extxyz file, `POSCAR`, `pw.in` or "
             "`geometry.in`", "structure.extxyz", kinds=_FILES),
    control("model.result_file", Text(),
            "The file that each job leaves in its folder: an extxyz file, `vasprun.xml`, `OUTCAR`, or the output of "
            "pw.x or FHI-aims", "result.extxyz", kinds=_FILES),
    Key("model.template", Text("folder"),
        "A folder of [input files](dft.md#the-template), which are copied into each job's folder", otherwise="none",
        kinds=_FILES),
]
# fmt: on
