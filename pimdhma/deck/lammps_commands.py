"""The LAMMPS commands of a deck: their words, the files that they name, and those that have no place here."""

import contextlib
import importlib.util
import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path

from pimdhma.common import units
from pimdhma.deck.text import decode

WORD = re.compile(r""""[^"]*"|'[^']*'|\S+""")
ENERGY_UNITS = {"metal": 1.0, "real": units.ENERGY.size("kcal/mol")}  # in eV; both have lengths in Å

_DEEPEST_INCLUDE = 8
_READS_FILES = re.compile(r"\w+_(coeff|style)|include|fix|variable|molecule")
_MOVES_ATOMS = re.compile(r"(nve|nvt|npt|nph|rigid|langevin|shake|rattle|ipi|deform|move|recenter)(/.*)?")
OUR_COMMANDS = {
    *("boundary", "dimension", "create_box", "create_atoms", "read_data", "read_restart", "read_dump", "replicate"),
    *("change_box", "delete_atoms", "displace_atoms", "reset_atoms", "run", "rerun", "minimize", "clear", "quit"),
}


def words_of(line: str) -> list[str]:
    return [word.strip("\"'") for word in WORD.findall(line)]


def potential_folders() -> list[Path]:
    """Those of LAMMPS_POTENTIALS, and the package's own. The package is not imported."""
    folders = [Path(name) for name in os.environ.get("LAMMPS_POTENTIALS", "").split(os.pathsep) if name]
    if (package := importlib.util.find_spec("lammps")) and package.origin:
        folders.append(Path(package.origin).parent / "share" / "lammps" / "potentials")
    return [folder.absolute() for folder in folders if folder.is_dir()]


def command_lines(commands: Sequence[str], files: Mapping[str, bytes], depth: int = 0) -> Iterator[str]:
    """One command in each line, without comments. The lines of an included file follow in place of the `include`."""
    for line in re.sub(r"&[ \t]*\n", " ", "\n".join(commands)).split("\n"):
        line = re.sub(r"""("[^"]*"|'[^']*')|#.*""", lambda match: match[1] or "", line).strip()
        words = words_of(line)
        if len(words) == 2 and words[0] == "include" and words[1] in files and depth < _DEEPEST_INCLUDE:
            yield from command_lines([decode(files[words[1]])], files, depth + 1)
        elif words:
            yield line


def named_files(commands: Sequence[str], listed: Sequence[str], read: Callable[[str], bytes]) -> dict[str, bytes]:
    """The files `listed`, and every argument that is the name of a file, beside the deck or among the potentials."""
    files: dict[str, bytes] = {}
    folders, tried = [Path(), *potential_folders()], set()
    while True:
        lines = [words for words in map(words_of, command_lines(commands, files)) if _READS_FILES.fullmatch(words[0])]
        names = [*listed, *(word for words in lines for word in words[1:] if re.search(r"[^\W\d_]", word))]
        if not (new := [name for name in dict.fromkeys(names) if name not in tried]):
            return files
        for name in new:
            tried.add(name)
            for folder in folders:
                with contextlib.suppress(OSError):
                    files[name] = read(str(folder / name) if folder.parts else name)
                    break


def command_faults(commands: Sequence[str], files: Mapping[str, bytes]) -> Iterator[str]:
    lines = list(command_lines(commands, files))
    for line in lines:
        name, *arguments = words_of(line)
        if name in OUR_COMMANDS and [name, *arguments] not in (["boundary", "p", "p", "p"], ["dimension", "3"]):
            yield f'model.commands: remove "{line}": pimdhma makes the box and the atoms itself, and moves them'
        elif name == "fix" and _MOVES_ATOMS.fullmatch("".join(arguments[2:3])):
            yield f'model.commands: remove "{line}": the commands may only define a potential, with no constraints'
        elif name == "units" and "".join(arguments) not in ENERGY_UNITS:
            yield f'model.commands: "{line}" is not supported; give the potential in metal or real units'
        elif name == "include":
            yield f'model.commands: "{line}" names no file beside the deck, or one that includes itself'
    if not any(re.match(r"(pair|bond)_style\b|include\b", line) for line in lines):
        yield 'model.commands define no potential; add one, as in ["pair_style sw", "pair_coeff * * Si.sw Si"]'
