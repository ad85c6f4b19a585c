"""How a compiled step asks a model for its forces."""

from collections.abc import Callable
from typing import Any

from numba.extending import overload

from pimdhma.common.arrays import Floats
from pimdhma.compiled.jit import OPTIONS, inlined

_FORCE_FUNCTIONS: dict[type, Any] = {}


def compiles_forces(kind: type) -> Callable[[Callable[..., None]], Any]:
    """Register the compiled form of `share_of_forces` for one class of `Model.compiled`."""
    return lambda function: _FORCE_FUNCTIONS.setdefault(kind, inlined(function))


def share_of_forces(model: Any, member: int, size: int, x: Floats, forces: Floats, sums: Floats | None) -> None:
    """Fill one team member's rows of `forces`, and of the energy and virial in `sums` (2, rows)."""
    raise TypeError("only compiled code calls this")


@overload(share_of_forces, jit_options=OPTIONS, strict=False)
def _share_of_forces(model: Any, member: Any, size: Any, x: Any, forces: Any, sums: Any) -> Any:
    function = _FORCE_FUNCTIONS[model.instance_class]
    return lambda model, member, size, x, forces, sums: function(model, member, size, x, forces, sums)
