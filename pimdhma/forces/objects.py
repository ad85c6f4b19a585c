"""A calculator object from the caller's script. No output can hold one, so it holds a fingerprint of the forces."""

import contextlib
import pickle
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pimdhma.common.errors import InputError
from pimdhma.forces.calculator import CalculatorEngine, enter_worker, forget_results
from pimdhma.forces.folders import separate_directories
from pimdhma.forces.lammps_library import lammps_at_hand
from pimdhma.system.structure import Structure

FINGERPRINT = "model.calculator_fingerprint"
FINGERPRINT_CALLS = 2
_ONE_WORKER = "run in one process (model.workers = 1, and no MPI), or name a function that makes it in model.calculator"
_MOVE = 0.03  # Å
# Wide enough for single precision on another device, or another path to self-consistency.
_ENERGY_TOLERANCE, _STIFFNESS_TOLERANCE = 1e-4, 3e-3


@dataclass(frozen=True)
class Loan:
    calculator: Any
    # Taken before the first call, after which many calculators hold what cannot be pickled; or why that failed.
    copy: bytes | Exception | None

    def pickled(self) -> bytes:
        if not isinstance(self.copy, bytes):
            raise InputError(f"calculator: it cannot be copied to other processes ({self.copy}); {_ONE_WORKER}")
        return self.copy


_loan: ContextVar[Loan | None] = ContextVar("loan", default=None)


@contextlib.contextmanager
def lending(calculator: Any, for_workers: bool) -> Iterator[None]:
    """Within this, a deck with a fingerprint takes its forces from `calculator`."""
    copy: bytes | Exception | None
    try:
        copy = pickle.dumps(calculator) if for_workers else None
    except Exception as error:
        copy = error
    token = _loan.set(Loan(calculator, copy))
    try:
        with lammps_at_hand():
            yield
    finally:
        _loan.reset(token)
        if hasattr(calculator, "results"):  # Or it might give our last results for the caller's atoms.
            forget_results(calculator)


def borrowed() -> Loan:
    if (loan := _loan.get()) is None:
        raise InputError(
            "this run took its forces from a calculator object, which cannot be stored in an output file; resume it "
            "from Python, with pimdhma.run(..., calculator=...)"
        )
    return loan


def fingerprint(calculator: Any, structure: Structure) -> list[float]:
    """The energy for each atom (eV) and a stiffness (eV/Å²), for one fixed set of displacements."""
    moves = _MOVE * np.sin(np.arange(structure.coordinates) ** 2).reshape(-1, 3)
    positions = structure.sites[structure.user_order] + moves
    engine = CalculatorEngine(calculator, structure, use_stress=False)
    # The sites come first, as in every run: some calculators fix their neighbours at the first call.
    engine.calculate(structure.supercell, (positions - moves)[None])
    energy, forces, _ = engine.calculate(structure.supercell, positions[None])
    if forces[0].shape != moves.shape or not np.isfinite([energy[0], forces.sum()]).all():
        raise InputError("calculator: it gives NaN, or no force for some atoms, near the sites")
    return [float(energy[0] / structure.atoms), float(-(forces[0] * moves).sum() / (moves**2).sum())]


def change_in_forces(before: list[float] | None, now: list[float]) -> str:
    """In words, how the fingerprint of an earlier run differs from this one; empty if it does not."""
    if before is None:
        return "its calculator was named in model.calculator, and not given as an object"
    is_same = np.isclose(now, before, [1e-6, _STIFFNESS_TOLERANCE], [_ENERGY_TOLERANCE, 0])
    changes = [
        f"the energy was {before[0]:.6f} eV per atom and is now {now[0]:.6f}",
        f"the restoring force was {before[1]:.5g} eV/Å per Å of displacement and is now {now[1]:.5g}",
    ]
    found = ", and ".join(change for change, same in zip(changes, is_same, strict=True) if not same)
    return found and f"the calculator's potential or settings have changed. For the same displaced atoms, {found}"


def unpacked(content: bytes, folder: Path, structure: Structure, use_stress: bool) -> CalculatorEngine:
    """In a worker: a copy of the object, for a script that runs in `folder`."""
    scratch = enter_worker(folder, {})
    try:
        calculator = pickle.loads(content)
    except Exception as error:
        raise InputError(
            f"calculator: another process cannot rebuild it ({error}); define its class in a module, or {_ONE_WORKER}"
        ) from None
    separate_directories(calculator, scratch)
    return CalculatorEngine(calculator, structure, use_stress)
