"""`pimdhma.export`."""

import contextlib
import os
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pimdhma.analysis.diagnostics import has_failed, run_warnings
from pimdhma.analysis.fitted_reference import FittedReference
from pimdhma.analysis.polar_term import polarity
from pimdhma.analysis.summary import summarise
from pimdhma.api.exported_calls import call_frames
from pimdhma.common import units
from pimdhma.common.errors import InputError
from pimdhma.deck.key import HMC
from pimdhma.driver.inputs import PathLike, output_files
from pimdhma.forces.lammps_input import lammps_input
from pimdhma.formats.cell_files import format_for, write_cell
from pimdhma.formats.phonopy_file import supercell_mesh, write_phonopy
from pimdhma.storage.reader import looks_like_hdf5, open_output


@contextlib.contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """A draft with the same name, which takes the file's place only when it is whole."""
    try:
        with tempfile.TemporaryDirectory(prefix=".export-", dir=path.parent) as folder:
            yield Path(folder, path.name)
            os.replace(Path(folder, path.name), path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def export(
    output: PathLike,
    *,
    structure: PathLike | None = None,
    format: str | None = None,
    phonopy: PathLike | None = None,
    calls: PathLike | None = None,
) -> dict[str, Any]:
    """Write a run's mean unit cell to `structure`, in an ASE `format`, and its fitted force constants to `phonopy`.

    Returns the files, the format, and what phonopy should find: the frequencies in THz at the supercell's wave
    vectors, and their F and C_V for each atom. Those leave out the static energy and the centre of mass.

    `calls` takes the true force calls of a run with a surrogate, as extxyz. For that alone `output` may be a sweep.
    """
    if structure is None and phonopy is None and calls is None:
        raise InputError("say what to write: --structure FILE, --phonopy FILE or --calls FILE")
    for path in map(Path, filter(None, (structure, phonopy, calls))):
        with contextlib.suppress(OSError):  # Writing will say what is wrong.
            if path.is_file() and looks_like_hdf5(path):
                raise InputError(f"{path} is an HDF5 file, which export would destroy; choose another name")
    frames = [] if calls is None else call_frames(output_files(output))
    found: dict[str, Any] = {"structure": None, "phonopy": None, "warnings": []}
    if structure is not None or phonopy is not None:
        found = _export_crystal(output, structure, format, phonopy)
    if calls is not None:
        with _replacing(Path(calls)) as draft:
            draft.write_text("".join(frames))
        found |= {"calls": os.fspath(calls), "frames": len(frames)}
    return found


def _export_crystal(
    output: PathLike, structure: PathLike | None, format: str | None, phonopy: PathLike | None
) -> dict[str, Any]:
    format = None if structure is None else format_for(Path(structure), format)
    if Path(output).is_dir():
        raise InputError(f"{output} is a folder; export takes one of its .h5 files")
    with open_output(Path(output)) as opened:
        if opened.deck.method != HMC or not opened.structure.is_crystal:
            raise InputError(f'export needs a crystal that was run with run.method = "{HMC}", and {output} is not one')
        run, fitted = summarise(opened), FittedReference(opened)
        charges, polar_warnings = (None, []) if phonopy is None else polarity(opened)
    if has_failed(run) or not run.steps:
        raise InputError(
            f"{output} has {'failed' if has_failed(run) else 'no sample yet'}, and so has no mean structure"
        )
    if phonopy is not None and not run.deck.physical:
        raise InputError(f"--phonopy needs physical units, and {output} has reduced ones")
    assert run.chain_report is not None
    sampled = replace(fitted.structure, basis=fitted.mean_basis())
    warnings = [*run_warnings(run), *polar_warnings]
    if structure is not None and format is not None:
        at_state = sampled.deformed(np.linalg.inv(fitted.reference.deformation) @ run.chain_report.deformation)
        lammps_units = "metal" if run.deck.physical else "lj"
        if run.deck.kind == "lammps":
            lammps_units = lammps_input(run.deck, fitted.given).units
        with _replacing(Path(structure)) as draft:
            warnings += write_cell(draft, at_state.as_given(), format, lammps_units)
    if phonopy is not None:
        with _replacing(Path(phonopy)) as draft:
            write_phonopy(draft, sampled, fitted.reference.hessian, charges)
    return {
        "structure": structure and os.fspath(structure),
        "format": format,
        "phonopy": phonopy and os.fspath(phonopy),
        "mesh": supercell_mesh(sampled),
        "frequencies": (
            np.sqrt(np.sort(fitted.squares)) / (units.FREQUENCY.size("THz") if run.deck.physical else 1)
        ).tolist(),
        "harmonic_free_energy": fitted.vibrations.value / fitted.thermal.beta / run.atoms,
        "harmonic_heat_capacity": float(-fitted.vibrations.second[0, 0] / run.atoms),
        "warnings": warnings,
    }
