"""The result of one DFT job, in words."""

from typing import Any

import numpy as np

from pimdhma.common.messages import plural


def describe_result(found: dict[str, Any]) -> str:
    lines = [
        f"This is a usable result for {plural(found['atoms'], 'atom')}, read as {found['format']}.",
        f"Energy: {found['energy']:.6f} eV",
        f"Largest force: {np.linalg.norm(found['forces'], axis=1).max():.6f} eV/A",
        "Stress, in GPa, positive in tension:",
        *("".join(f"{value:12.4f}" for value in row) for row in found["stress"]),
        *(
            f"{name.capitalize()} magnetic moment: {value:.2f} Bohr magnetons"
            for name, value in found["moments"].items()
        ),
        *(f"{name[0].upper()}{name[1:]}: {value}" for name, value in found["settings"].items()),
    ]
    return "\n".join(lines)
