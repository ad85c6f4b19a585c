"""The LAMMPS library as an engine of forces. It runs in a worker, in an empty folder."""

import ctypes
import os
import re
import time
from pathlib import Path
from typing import Any

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError, RunError
from pimdhma.deck.lammps_commands import ENERGY_UNITS, words_of
from pimdhma.forces.hosting import Engine
from pimdhma.forces.lammps_audit import NO_CHARGES, Audit
from pimdhma.forces.lammps_input import DATA_FILE, LammpsInput
from pimdhma.forces.lammps_library import clear_new_memory, load_mpi_library
from pimdhma.forces.lammps_script import Script, recorded_commands
from pimdhma.forces.source import BURST_SECONDS, Answers, Declined, triangular
from pimdhma.parallel.children import unlink_shared_memory

_LOG = "pimdhma-set-up.log"
_OUR_COMMANDS = [
    "neigh_modify every 1 delay 0 check no once no",  # So that no result depends on the one before.
    "atom_modify first all sort 0 0",  # So that the atoms stay in their order.
    "timer timeout off",  # After a timeout, LAMMPS would skip every step.
    "compute pimdhma all pressure NULL virial",
    "thermo_style custom pe c_pimdhma[1]",  # LAMMPS tallies only what its output asks for.
    "thermo_modify norm no lost error warn always",
    "thermo 0",
]
_SET_UP = "run 0 post no"
# With no integrator a step moves nothing, and unlike a set-up it does not rebuild the potential's tables.
_STEP = "run 1 pre no post no"
# What a long-range solver logs of its choices, and the keyword that holds each fixed while the cell changes.
_KSPACE_CHOICES = {
    "gewald": r"^\s*G vector.*?= *([-+.\de]+)",
    "mesh": r"^\s*grid = (\d+ \d+ \d+)",
    "kmax/ewald": r"kxmax kymax kzmax *= (\d+ \d+ \d+)",
}
_NEEDLESS_WARNINGS = re.compile("No fixes|image flags|skew is large|timestep|Communication cutoff adjusted")
_UNCONVERGED = re.compile(r"^WARNING: (.*(?:convergence failed|did not converge).*)", re.MULTILINE)
_TRIES, _LONGEST_LOG = 3, 1 << 20
_FROM_LAMMPS_ORDER = [0, 3, 4, 3, 1, 5, 4, 5, 2]  # xx yy zz xy xz yz
_GLOBAL, _VECTOR, _TABLE_OF_DOUBLES = 0, 1, 3  # LMP_STYLE_GLOBAL, LMP_TYPE_VECTOR and LAMMPS_DOUBLE_2D


class LammpsEngine(Engine):
    def __init__(self, given: LammpsInput) -> None:
        self._given, self._energy_unit, folder = given, ENERGY_UNITS[given.units], Path.cwd()
        for name, content in given.files.items():
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_bytes(content)
        # A file that only LAMMPS found would be missing from the archive.
        os.environ.pop("LAMMPS_POTENTIALS", None)
        if Script.of_deck(given.deck).pair_styles("bop"):
            clear_new_memory()
        self._lammps = _start_lammps()
        self._log = open(_LOG, errors="replace")  # noqa: SIM115
        audit, log = Audit(self._lammps, given), ""
        for command in [*given.early, None, *given.late]:
            if command is None:
                log += self._set_up(f"read_data {DATA_FILE}")
                audit.saw_the_atoms_read()
            elif audit.admits(words_of(command)):
                log += (echo := self._set_up(command))
                audit.saw(list(recorded_commands(echo)))
        os.chdir(folder)  # A shell command may have left it.
        audit.finish()
        log += "".join(map(self._set_up, [*_OUR_COMMANDS, _SET_UP]))
        audit.check_order()
        # A solver for the charges tells only the log that it gave up.
        self._solves_charges = bool(audit.charge_fixes)
        self._charges_lag = not {"qeq/comb", "qeq/ctip"}.isdisjoint(audit.charge_fixes)
        self._set_up("echo none" if self._solves_charges else "log none")
        for keyword, pattern in _KSPACE_CHOICES.items():
            if found := re.findall(pattern, log, re.MULTILINE):
                self._set_up(f"kspace_modify {keyword} {found[-1]}")
        warnings = re.findall("^WARNING: (.*)", log, re.MULTILINE)
        warnings = [_plain(line) for line in dict.fromkeys(warnings) if not _NEEDLESS_WARNINGS.search(line)]
        self.notes = [*audit.notes, *(f"LAMMPS warns: {line}" for line in warnings)]
        self._supercell = np.zeros((3, 3))
        self._views: dict[int, Floats] = {}
        # Atoms stay in the order of their IDs: there is one process, and no sorting.
        self._by_id = np.argsort(given.ids)

    def _set_up(self, command: str) -> str:
        """Returns what the command adds to the log."""
        try:
            self._lammps.command(command)
        except Exception as error:
            message = _plain(
                error.object.decode(errors="replace") if isinstance(error, UnicodeDecodeError) else str(error)
            )
            if "uncharged system" in message:
                raise InputError(f"model.commands: {'; '.join(NO_CHARGES)}") from None
            if re.search("cannot open|not found|no such file", message, re.IGNORECASE):
                message += self._file_mend(command)
            is_ours = command.startswith(("run 0", "read_data"))
            stage = "cannot set up the crystal with them" if is_ours else f'refused "{command}"'
            raise InputError(f"model.commands: LAMMPS {stage}: {message}") from None
        return self._new_log()

    def _file_mend(self, command: str) -> str:
        if "$" in command and not all(map(str.isascii, self._given.files)):
            return ". LAMMPS reads only ASCII in its commands, so spell a name with other letters out in full"
        if "$" not in command and any(word in self._given.files for word in words_of(command)):
            return ". If the potential reads a further file, put that beside the deck and list it in model.files"
        return ". Put the file beside the deck; if no command spells its name out, list it in model.files"

    def _new_log(self) -> str:
        self._lammps.flush_buffers()
        return self._log.read()

    def calculate(self, supercell: Floats, positions: Floats) -> Answers:
        try:
            if not np.array_equal(supercell, self._supercell):
                self._change_cell(supercell)
            return self._calculate(positions)
        except Exception as error:
            self._supercell = np.zeros((3, 3))
            raise Declined(f"LAMMPS failed: {_plain(str(error))}") from None

    def _change_cell(self, supercell: Floats) -> None:
        edges = self._given.reduction @ supercell
        self._box, self._rotation = box, rotation = triangular(edges)
        self._to_fractions = rotation @ np.linalg.inv(box)
        lengths = " ".join(f"{axis} final 0 {box[i, i]}" for i, axis in enumerate("xyz"))
        tilts = f"xy final {box[1, 0]} xz final {box[2, 0]} yz final {box[2, 1]}"
        self._lammps.command(f"change_box all {lengths} {tilts} remap units box")
        self._supercell, self._next_run = supercell, _SET_UP
        per_pressure = abs(np.linalg.det(box)) / self._lammps.extract_global("nktv2p")
        self._virial_unit = -per_pressure * self._energy_unit

    def _calculate(self, positions: Floats) -> Answers:
        """The loop holds only what must be done for each row, since Python could cost more than the forces."""
        lammps, rows, deadline = self._lammps, len(positions), time.monotonic() + BURST_SECONDS
        fractions = positions.take(self._by_id, axis=1) @ self._to_fractions
        wrapped = (fractions - np.floor(fractions)) @ self._box
        energy, forces, pressure = np.empty(rows), np.empty(positions.shape), np.empty((rows, 6))
        for row in range(rows):
            self._per_atom("x")[:] = wrapped[row]
            lammps.command(self._next_run)
            self._next_run = _STEP
            if self._solves_charges:
                self._settle_charges()
            forces[row], energy[row] = self._per_atom("f"), lammps.get_thermo("pe")
            pressure[row] = lammps.extract_compute("pimdhma", _GLOBAL, _VECTOR)[:6]
            if time.monotonic() > deadline:
                break
        done, unit, back = slice(row + 1), self._energy_unit, self._rotation.T
        virial = self._virial_unit * pressure[done, _FROM_LAMMPS_ORDER].reshape(-1, 3, 3)
        return unit * energy[done], forces[done].take(self._given.ids, axis=1) @ (unit * back), back.T @ virial @ back

    def _settle_charges(self) -> None:
        # COMB's solver runs after the forces, and CTIP's may stop short in silence when a charge meets its bound.
        if self._charges_lag:
            self._lammps.command(_STEP)
        tries = 1
        while complaint := _UNCONVERGED.search(self._new_log()):
            if tries == _TRIES:
                raise RunError(
                    f"the charges did not converge, in {tries} tries at the same positions ({_plain(complaint[1])}). "
                    "Allow the fix more iterations, or loosen its tolerance"
                )
            self._lammps.command(_STEP)
            tries += 1
        if self._log.tell() > _LONGEST_LOG:
            self._lammps.command(f"log {_LOG}")
            self._log.seek(0)

    def _per_atom(self, name: str) -> Floats:
        """A view (atoms, 3) of LAMMPS's array, which moves whenever it grows to hold more periodic images."""
        first = self._lammps.extract_atom(name, _TABLE_OF_DOUBLES)[0]
        if (address := ctypes.addressof(first.contents)) not in self._views:
            self._views[address] = np.ctypeslib.as_array(first, (len(self._by_id), 3))
        return self._views[address]

    def close(self) -> None:
        self._lammps.close()
        self._log.close()


def _start_lammps() -> Any:
    load_mpi_library()
    try:
        from lammps import lammps

        instance = lammps(cmdargs=["-screen", "none", "-log", _LOG, "-nocite"])
    except (ImportError, OSError) as error:
        raise InputError(
            f'model.kind = "lammps" needs the LAMMPS library; install it with: pip install lammps mpich ({error})'
        ) from None
    unlink_shared_memory(os.getpid())
    return instance


def _plain(message: str) -> str:
    """On one line, without the place in LAMMPS's source or its echo of the command."""
    message = re.split(r"\n\s*Last (?:input line|command)", message)[0]
    return " ".join(re.sub(r"^ERROR( on proc \d+)?: |\(\S+\.(cpp|h):\d+\)", "", message).split())
