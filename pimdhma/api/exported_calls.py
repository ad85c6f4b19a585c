"""The true force calls that outputs hold, as extxyz for those who train potentials."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pimdhma.common.errors import InputError
from pimdhma.formats.atoms import to_atoms
from pimdhma.formats.dft.extxyz import frame, pair
from pimdhma.formats.listing import SITE_ARRAYS
from pimdhma.storage.reader import open_output
from pimdhma.storage.surrogate_records import answered_calls


def call_frames(paths: Sequence[Path]) -> list[str]:
    """One for each call that has an answer, by its number. Those that the points of a sweep share come once."""
    frames = {}
    for path in paths:
        with open_output(path) as output:
            if not (stored := output.surrogate):
                raise InputError(
                    f"--calls needs a run with [surrogate], and {path} is not one; other runs do not store their force "
                    "calls"
                )
            atoms = to_atoms(output.structure)
        arrays = {name: atoms.arrays[name] for name in SITE_ARRAYS if atoms.has(name)}
        for call, answer in answered_calls(stored):
            if np.isfinite(answer.energy):
                keys = [pair("call", call.number), pair("energy", answer.energy)]
                if np.isfinite(answer.virial).all():
                    keys.append(pair("stress", answer.virial / abs(np.linalg.det(call.supercell))))
                columns = {"pos": call.positions, "forces": answer.forces} | arrays
                frames[frame(atoms.get_chemical_symbols(), call.supercell, columns, keys)] = call.number
    return sorted(frames, key=frames.__getitem__)
