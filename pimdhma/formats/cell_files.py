"""Writes a unit cell for other programs."""

from pathlib import Path

import numpy as np

from pimdhma.common.errors import InputError
from pimdhma.formats.atoms import require_ase, to_atoms
from pimdhma.system.structure import Structure

_LAMMPS, _ESPRESSO = "lammps-data", "espresso-in"
# ASE takes .data for RuNNer's format, and does not know the others.
_SUFFIXES = {".data": _LAMMPS, ".lmp": _LAMMPS, ".lammps": _LAMMPS, ".lmpdat": _LAMMPS}


def format_for(path: Path, given: str | None) -> str:
    """ASE's name for the format: the one that is given, or else the one that the file's name stands for."""
    formats = require_ase("--structure").io.formats
    plain = Path(formats.get_compression(path.name)[0])
    name = given or _SUFFIXES.get(plain.suffix.lower()) or (_LAMMPS if plain.stem == "data" else None)
    if not given and plain.suffix[1:] in formats.ioformats:
        name = None  # data.xyz and its like
    try:
        name = name or formats.filetype(plain.name, read=False)
    except formats.UnknownFileTypeError:
        name = None
    if not name or name not in formats.ioformats or not formats.ioformats[name].can_write:
        fault = (
            f"--format {given}: ASE writes no such format"
            if given
            else f"the name {path} does not show which format to write"
        )
        raise InputError(f"{fault}; name one with --format, such as vasp, cif, extxyz, {_LAMMPS} or {_ESPRESSO}")
    return name


def write_cell(path: Path, structure: Structure, format: str, lammps_units: str) -> list[str]:
    """Returns warnings about what the file lacks. A data file states the `lammps_units`, which a next run takes up."""
    ase = require_ase("--structure")
    if format == _LAMMPS:
        with ase.io.formats.open_with_compression(str(path), "w") as file:
            file.write(_lammps_data(structure, lammps_units))
        return []
    atoms, options, warnings = to_atoms(structure), {}, []
    if format == _ESPRESSO:
        options["pseudopotentials"] = {symbol: f"{symbol}.UPF" for symbol in atoms.symbols}
        warnings.append(
            f"incomplete-input: {path.name} has the cell and the atoms, with placeholders for the pseudopotentials. "
            "Mend: name yours under ATOMIC_SPECIES, and add ecutwfc and K_POINTS."
        )
    try:
        ase.io.write(path, atoms, format=format, parallel=False, **options)
    except OSError:
        raise
    except Exception as error:  # ASE's writers raise every kind.
        raise InputError(
            f"ASE cannot write {path.name} as {format} from a cell alone ({type(error).__name__}: {error}); choose "
            "another with --format, such as vasp, cif or extxyz"
        ) from None
    return warnings


def _lammps_data(structure: Structure, units: str) -> str:
    """ASE's writer would merge the isotopes of an element, and the types that a force field tells apart."""
    order = structure.user_order
    basis_atoms = order // structure.cells
    tags = structure.site_arrays.get("tags", np.zeros(len(structure.basis), int))
    kinds = list(zip(tags[basis_atoms].tolist(), structure.species[basis_atoms].tolist(), strict=True))
    types = sorted(dict.fromkeys(kinds), key=lambda kind: kind[0])
    charges = structure.site_arrays.get("initial_charges")
    # LAMMPS wants a along x and b in the xy plane, and the edges right-handed.
    edges = structure.supercell * np.sign(np.linalg.det(structure.supercell))
    box = np.linalg.cholesky(edges @ edges.T)
    positions = structure.sites[order] @ np.linalg.inv(edges) @ box
    lines = [
        f"The mean unit cell, by pimdhma, units = {units}\n",
        f"{len(kinds)} atoms\n{len(types)} atom types\n",
        *(f"0 {box[axis, axis]:.12f} {name}lo {name}hi" for axis, name in enumerate("xyz")),
    ]
    if abs(tilts := box[np.tril_indices(3, -1)]).max() > 1e-10:
        lines.append("{:.12f} {:.12f} {:.12f} xy xz yz".format(*tilts))
    lines.append("\nMasses\n")
    for number, (_, species) in enumerate(types, 1):
        lines.append(f"{number} {structure.masses[species]:.12g} # {structure.names[species]}")
    lines.append(f"\nAtoms # {'atomic' if charges is None else 'charge'}\n")
    for number, (kind, atom, (x, y, z)) in enumerate(zip(kinds, basis_atoms, positions, strict=True), 1):
        charge = "" if charges is None else f" {charges[atom]:.12g}"
        lines.append(f"{number} {types.index(kind) + 1}{charge} {x:.12f} {y:.12f} {z:.12f}")
    return "\n".join(lines) + "\n"
