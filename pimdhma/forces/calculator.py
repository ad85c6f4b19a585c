"""An ASE calculator as an engine of forces."""

import contextlib
import os
import pkgutil
import sys
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.common.errors import InputError, RunError
from pimdhma.forces.folders import calculators_in, enter_mirror, separate_directories
from pimdhma.forces.hosting import Engine, burst
from pimdhma.forces.lammps_library import prepare_lammps
from pimdhma.forces.source import NO_VIRIAL, Answers, Declined
from pimdhma.formats.atoms import to_atoms
from pimdhma.system.structure import Structure

_FROM_VOIGT = [0, 5, 4, 5, 1, 3, 4, 3, 2]
# Where a calculator that raises nothing may tell that it gave up: as an attribute, or among its results.
_CONVERGED = ("converged", "scf_converged", "is_converged")
_TRIES = 3  # A solver that starts from where it stopped often gets there.


def is_calculator(candidate: Any) -> bool:
    return not isinstance(candidate, type) and any(hasattr(candidate, way) for way in ("get_forces", "calculate_batch"))


def forget_results(calculator: Any) -> None:
    with contextlib.suppress(AttributeError):  # GPAW's cannot be set, and it notices by itself that atoms have moved.
        calculator.results = {}


def enter_worker(folder: Path, options: Mapping[str, Any]) -> Path:
    """Makes a worker look like a script that runs in `folder`. Returns its scratch folder."""
    scratch = Path.cwd()
    enter_mirror(folder, options)
    prepare_lammps()
    sys.path.append(str(folder))
    return scratch


def named_calculator(
    path: str, options: dict[str, Any], folder: Path, structure: Structure, use_stress: bool
) -> "CalculatorEngine":
    """In a worker: the calculator that a deck in `folder` names."""
    scratch = enter_worker(folder, options)
    try:
        factory = pkgutil.resolve_name(path)
    except Exception as error:
        raise InputError(f'model.calculator: cannot import "{path}": {type(error).__name__}: {error}') from None
    try:
        calculator = factory(**options)
    except Exception as error:
        raise InputError(
            f'model.calculator_options: "{path}" did not accept these options: {type(error).__name__}: {error}'
        ) from None
    if not is_calculator(calculator):
        raise InputError(f'model.calculator: "{path}" does not give an ASE calculator')
    separate_directories(calculator, scratch)
    if hasattr(calculator, "directory") and (named := options.get("directory")):
        # A directory that the deck names is kept after the run.
        os.makedirs(folder / named, exist_ok=True)
        calculator.directory = Path(tempfile.mkdtemp(prefix="worker-", dir=folder / named))
    return CalculatorEngine(calculator, structure, use_stress)


def _verdict(calculator: Any, results: Any = None) -> bool | None:
    """Whether it says that its last calculation converged, for every row of a batch. None if it does not say."""
    results = getattr(calculator, "results", None) if results is None else results
    for name in _CONVERGED:
        for word in (results.get(name) if isinstance(results, Mapping) else None, getattr(calculator, name, None)):
            if isinstance(word, bool | np.bool_ | list | np.ndarray):
                return bool(np.all(word))
    return None


class CalculatorEngine(Engine):
    def __init__(self, calculator: Any, structure: Structure, use_stress: bool) -> None:
        from ase.calculators.calculator import all_changes

        self._calculator, self._atoms = calculator, to_atoms(structure)
        self._atoms.calc, self._changes, self._is_first = calculator, list(all_changes), True
        self._wrapped: list[Any] | None = None
        self.batched = hasattr(calculator, "calculate_batch")
        offered = getattr(calculator, "implemented_properties", [])
        self._extras = [name for name in ("free_energy", "stress")[: 1 + use_stress] if name in offered]

    def calculate(self, supercell: Floats, positions: Floats) -> Answers:
        if not np.array_equal(supercell, self._atoms.cell.array):
            self._atoms.cell = supercell
            self._changes = list(dict.fromkeys([*self._changes, "cell"]))
        try:
            return self._all_at_once(positions) if self.batched else burst(self._one, positions)
        except RunError:
            raise
        except Exception as error:
            raise Declined(f"the calculator raised {type(error).__name__}: {error}") from error

    def _all_at_once(self, positions: Floats) -> Answers:
        self._atoms.positions = positions[0]
        results = self._converged(lambda: self._calculator.calculate_batch(self._atoms.copy(), positions.copy()))
        if not (isinstance(results, Mapping) and {"energy", "forces"} <= results.keys()):
            raise RunError('calculate_batch must return a dictionary with "energy" and "forces"')
        energy, forces, virial = self._converted(results, len(positions))
        if energy.size != len(positions) or forces.shape != positions.shape:
            raise RunError(
                f"calculate_batch got positions of shape {positions.shape}, "
                f"but gave energies of shape {energy.shape} and forces of shape {forces.shape}"
            )
        return energy.ravel(), forces, virial

    def _one(self, positions: Floats) -> tuple[float, Floats, Floats]:
        self._atoms.positions = positions
        results = self._converged(lambda: self._first_results() if self._is_first else self._results())
        energy, forces, virial = self._converted(results, 1)
        return energy.item(), forces, virial[0]

    def _converged(self, calculate: Callable[[], Mapping[str, Any]]) -> Mapping[str, Any]:
        """The results of the first try of which the calculator does not report that it failed to converge."""
        for _ in range(_TRIES):
            results = calculate()
            if self._wrapped is None:  # Some wrappers make theirs in the first call.
                self._wrapped = [
                    each for each in calculators_in(self._calculator, set()) if each is not self._calculator
                ]
            # The outermost word counts, since a wrapper may have mended the failure of a part.
            verdict = _verdict(self._calculator, results)
            if verdict is None:
                verdict = not any(_verdict(each) is False and getattr(each, "results", None) for each in self._wrapped)
            if verdict:
                return results
            for each in [self._calculator, *self._wrapped]:
                forget_results(each)
        raise Declined(
            f"the calculator reports that it did not converge, in {_TRIES} tries at the same positions, so its forces "
            "cannot be used. Allow it more iterations, or a more robust solver"
        )

    def _first_results(self) -> Mapping[str, Any]:
        """Some calculators list a property that they cannot give with their present settings."""
        extras = self._extras
        choices = list(dict.fromkeys(map(tuple, (extras, extras[:-1], extras[1:], []))))
        for choice in choices:
            self._extras = list(choice)
            try:
                results = self._results()
                break
            except Exception as error:
                if not (choice and (isinstance(error, NotImplementedError) or "stress" in str(error).lower())):
                    raise
        self._is_first = False
        return results

    def _results(self) -> Mapping[str, Any]:
        atoms, calculator = self._atoms, self._calculator
        if not hasattr(calculator, "calculate"):
            return {"forces": atoms.get_forces(), "energy": atoms.get_potential_energy()}
        # Asking for one property at a time makes some calculators start over for each.
        forget_results(calculator)
        calculator.calculate(atoms, ["energy", "forces", *self._extras], self._changes)
        self._changes = ["positions"]
        return calculator.results

    def _converted(self, results: Mapping[str, Any], rows: int) -> Answers:
        """Copies, because a calculator may write its next results into the same arrays."""
        # Forces are the gradient of the electronic free energy, where the two differ.
        energy = np.array(results["energy"] if results.get("free_energy") is None else results["free_energy"], float)
        forces = np.array(results["forces"], float)
        if results.get("stress") is None:
            return energy, forces, np.tile(NO_VIRIAL, (rows, 1, 1))
        stress = np.asarray(results["stress"], float)
        if stress.size not in (6 * rows, 9 * rows):
            raise RunError(f"the calculator gave a stress of shape {stress.shape}; it must have 6 or 9 components")
        if not np.isfinite(stress).all():
            raise RunError("the calculator returned NaN or infinity for the stress")
        tensor = (stress.reshape(rows, 6)[:, _FROM_VOIGT] if stress.size == 6 * rows else stress).reshape(rows, 3, 3)
        return energy, forces, (tensor + tensor.transpose(0, 2, 1)) * (self._atoms.cell.volume / 2)
