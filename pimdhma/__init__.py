"""The thermodynamics of quantum oscillators and crystals, by path integrals with harmonically mapped averaging."""

from typing import TYPE_CHECKING, Any

from pimdhma.common.errors import InputError, PimdhmaError, RunError, Stopped, Waiting
from pimdhma.common.version import VERSION as __version__

if TYPE_CHECKING:
    from pimdhma.api import analyze, check, compare, exact, export, run, table

__all__ = [
    "InputError",
    "PimdhmaError",
    "RunError",
    "Stopped",
    "Waiting",
    "__version__",
    "analyze",
    "check",
    "compare",
    "exact",
    "export",
    "run",
    "table",
]


def __getattr__(name: str) -> Any:
    # On demand, so that `--help` is quick, and the command line can size the BLAS before NumPy loads.
    if name in __all__:
        from pimdhma import api

        return getattr(api, name)
    raise AttributeError(f"module 'pimdhma' has no attribute {name!r}")
