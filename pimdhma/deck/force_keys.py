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
    Key("model.calculator_options.*", values.Anything(), "Its keyword arguments", otherwise="none", kinds=("ase",)),
    sampling("model.calculator_fingerprint", values.Anything(),
              "Written by `pimdhma.run` for a calculator object, to know it again", otherwise="none", kinds=("ase",)),
    Key("model.commands", _Lines(), "The LAMMPS commands that define the potential", kinds=_LAMMPS),
    Key("model.types", values.Names(), "The element of each LAMMPS atom type, in order",
        otherwise="a data file's; else as `pair_coeff` lists them; else as they first occur",
        kinds=_LAMMPS + _SOCKET),
    Key("model.files", _Lines(), "Files that LAMMPS reads although no command spells their names out",
        otherwise="none", kinds=_LAMMPS),
    sampling("model.stress", Switch(), "Use the stress, if there is one; without it there is no pressure", True,
              kinds=EXTERNAL, implicit=True),
    control("model.verify", Switch(), "Refuse forces that fail the checks at the start", True, kinds=EXTERNAL,
             implicit=True),
    control("model.scratch", Text(), "Folder in which each worker gets a working folder",
             otherwise="the temporary folder", kinds=CONNECTED),
    sampling("model.difference_step", _LENGTH, "Displacement for differences of forces", "0.002 Å",
              kinds=EXTERNAL),
    control("model.workers", Count(1, 4096), "Processes, socket clients or jobs that work at once", 1,
             kinds=EXTERNAL),
    control("model.timeout", Duration(), "Longest wait for one force call, or for the clients to connect",
             otherwise="no limit", kinds=EXTERNAL),
    control("model.socket", Text(), "Name of a UNIX socket, which clients find at `/tmp/ipi_NAME`",
             otherwise="`pimdhma`, unless there is a `port`", kinds=_SOCKET),
    control("model.port", Count(1, 65535), "Use TCP, on this port", otherwise="a UNIX socket", kinds=_SOCKET),
    control("model.host", Text(), "The one address that TCP listens on", otherwise="127.0.0.1", kinds=_SOCKET),
    control("model.command", Text(),
             "Shell command that starts one client, in the deck's folder; or that runs one job, in the job's",
             otherwise="you start them", kinds=_SOCKET + _FILES),
    sampling("model.input_file", Text(), "What is written into each job's folder: an extxyz file, `POSCAR`, `pw.in` "
              "or `geometry.in`", "structure.extxyz", kinds=_FILES),
    control("model.result_file", Text(), "What a job leaves there: an extxyz file, `vasprun.xml`, `OUTCAR`, or the "
             "output of pw.x or FHI-aims", "result.extxyz", kinds=_FILES),
    Key("model.template", Text("folder"), "A folder whose files go into each job's folder", otherwise="none",
        kinds=_FILES),
]
# fmt: on
