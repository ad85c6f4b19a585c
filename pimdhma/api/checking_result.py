"""`pimdhma.check`, for the result of one DFT job."""

from pathlib import Path
from typing import Any

from pimdhma.common import units
from pimdhma.common.errors import InputError
from pimdhma.driver.inputs import PathLike
from pimdhma.formats.dft.reading import read_result
from pimdhma.formats.dft.result import Unusable


def check_result(path: PathLike) -> dict[str, Any]:
    """The energy in eV, the forces in eV/Å and the file's order, and the stress in GPa, positive in tension."""
    try:
        result, format = read_result(Path(path))
    except Unusable as error:
        raise InputError(f"{Path(path)} {error}") from None
    assert result.stress is not None
    return {
        "format": format,
        "atoms": len(result.elements),
        "elements": list(result.elements),
        "energy": result.energy,
        "forces": result.forces.tolist(),
        "stress": (result.stress / units.GIGAPASCAL).tolist(),
        "settings": dict(result.settings),
        "moments": dict(result.moments),
    }
