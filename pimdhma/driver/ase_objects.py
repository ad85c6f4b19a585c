"""Runs that take an `ase.Atoms` or a calculator object from the caller's script."""

import contextlib
import io
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pimdhma.builders.system import build_system
from pimdhma.common.errors import InputError
from pimdhma.deck.deck import Deck
from pimdhma.deck.load import Sweep
from pimdhma.driver.inputs import DeckSource, load, written_keys
from pimdhma.driver.options import Job
from pimdhma.driver.resume import continued_deck
from pimdhma.forces import objects
from pimdhma.forces.calculator import is_calculator
from pimdhma.formats.atoms import require_ase
from pimdhma.storage.reader import open_output

_ATOMS_FILE = "atoms.extxyz"
_KEPT_ARRAYS = ("masses", "initial_magmoms", "initial_charges", "tags")


def load_with_objects(
    source: DeckSource, overrides: Mapping[str, Any] | None, atoms: Any, calculator: Any
) -> tuple[Deck | Sweep, Any]:
    """The deck with the objects written into it, and the calculator object to use, if any."""
    if atoms is None and calculator is None:
        return load(source, overrides), None
    written, changes, files = written_keys(source, overrides), dict(overrides or {}), {}
    if atoms is not None:
        changes["model.structure"], files[_ATOMS_FILE] = _ATOMS_FILE, _as_file(atoms)
        names_forces = written.get("model.kind", "ase") != "ase" or "model.calculator" in written
        if calculator is None and (objects.FINGERPRINT in written or not names_forces):
            calculator = atoms.calc
    if calculator is not None:
        if not is_calculator(calculator):
            raise InputError(f"calculator must be an ASE calculator object, such as EMT(), and not {calculator!r}")
        if written.get("model.kind", "ase") != "ase" or any("model.calculator_options." in name for name in written):
            raise InputError("calculator gives the forces, so remove model.kind and model.calculator_options")
        name = f"{type(calculator).__module__}:{type(calculator).__qualname__}"
        changes |= {"model.kind": "ase", "model.calculator": re.sub(r"[^\w.:]", "", name)}
    return load(source, changes, files), calculator


def _as_file(atoms: Any) -> bytes:
    """Only what defines the crystal, so that the same crystal gives the same bytes when the run resumes."""
    ase = require_ase("atoms")
    if not isinstance(atoms, ase.Atoms):
        raise InputError(f"atoms must be an ase.Atoms, and not {type(atoms).__name__}; name a file in model.structure")
    # FixSymmetry is left over from relaxing the cell, and says nothing about vibrations.
    if any(type(constraint).__name__ != "FixSymmetry" for constraint in atoms.constraints):
        raise InputError("atoms has constraints, but every atom of a crystal moves; remove them with set_constraint()")
    plain = ase.Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=atoms.pbc)
    for name in filter(atoms.has, _KEPT_ARRAYS):
        plain.set_array(name, atoms.get_array(name))
    text = io.StringIO()
    ase.io.write(text, plain, format="extxyz", parallel=False)
    return text.getvalue().encode()


def with_fingerprint(job: Job, calculator: Any, overwrite: bool) -> Job:
    """With the key by which its output knows this calculator again."""
    found = objects.fingerprint(calculator, build_system(job.deck).structure)
    if not overwrite:
        found = _known_fingerprint(job.deck, job.path, found)
    return job._replace(deck=job.deck.updated({objects.FINGERPRINT: found}))


def _known_fingerprint(deck: Deck, path: Path, found: list[float]) -> list[float]:
    """That of the run in `path`, if there is one and `found` agrees with it."""
    with contextlib.ExitStack() as stack:
        try:
            output = stack.enter_context(open_output(path))
        except InputError:  # The run itself reports a bad output.
            return found
        stored = output.deck[objects.FINGERPRINT]
        # Any other difference comes first, since another crystal has other forces too.
        continued_deck(deck.updated({objects.FINGERPRINT: stored} if stored else {}), output)
    if change := objects.change_in_forces(stored, found):
        raise InputError(
            f"{path} holds a different run: {change}. Give the calculator as it was, choose another output, "
            "or replace this one with overwrite=True"
        )
    return stored
