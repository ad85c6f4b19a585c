"""The stored name of each field of a `phonon-hmc` checkpoint.

These names are the file format, and never change. The fields' own names may.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.sampling.state import Chains, Observations, Progress, Reference, Saved, Summary, Sums, Tallies, Tuning

_Part = TypeVar("_Part", bound=Saved)

# For each part: its group, and the dataset of each field.
SCHEMA: dict[type[Saved], tuple[str, dict[str, str]]] = {
    Progress: (
        "progress",
        {
            "rounds": "rounds",
            "stage": "stage",
            "entered": "entered",
            "unsettled": "unsettled",
            "repeats": "repeats",
        },
    ),
    Reference: (
        "reference",
        {
            "beads": "beads",
            "deformation": "deformation",
            "hessian": "hessian",
            "centre": "centre",
            "hessian_slopes": "hessian_slopes",
            "centre_slopes": "centre_slopes",
            "bond_hessians": "bond_hessians",
        },
    ),
    Chains: (
        "chains",
        {
            "positions": "positions",
            "forces": "forces",
            "energy": "energy",
            "virial": "virial",
            "traces": "traces",
            "amplitudes": "amplitudes",
            "anharmonic_forces": "anharmonic_forces",
            "anharmonic_energy": "anharmonic_energy",
        },
    ),
    Tuning: (
        "tuning",
        {
            "kicks": "kicks",
            "force_noise": "force_noise",
            "first_multiples": "first",
            "second_multiples": "second",
            "coupling_multiples": "coupling",
        },
    ),
    Summary: (
        "summary",
        {
            "force_calls": "force_calls",
            "generators": "generators",
            "old_third": "third",
            "old_mass_slopes": "mass_response",
            "static_value": "static_value",
            "static_first": "static_first",
            "static_second": "static_second",
            "static_deformation": "static_deformation",
            "static_roughness": "static_roughness",
            "shears": "shears",
            "shear_pairs": "shear_pairs",
        },
    ),
    Sums: (
        "sums",
        {
            "counts": "counts",
            "position": "position",
            "forces": "forces",
            "bond_hessians": "bond_hessians",
            "spreads": "spreads",
            "responses": "responses",
        },
    ),
    Observations: (
        "records",
        {
            "energy_errors": "mismatch",
            "force_squares": "force_square",
            "slopes": "plain",
            "controls": "controls",
            "samples": "samples0",
            "other_samples": "samples1",
            "coupled": "coupled",
        },
    ),
    Tallies: (
        "records",
        {
            "latest": "latest",
            "sites": "site_blocks",
            "strain_slopes": "strain_slopes",
            "force_constants": "force_constants",
            "spread": "spread",
            "old_site_batches": "sites",
        },
    ),
}
COUPLED = "coupled"  # the group of the coupling integral's `Chains`


def packed(part: Saved, group: str | None = None) -> dict[str, Floats]:
    """Each array has at least one axis. A field that is None is left out."""
    usual, names = SCHEMA[type(part)]
    return {
        f"{group or usual}/{names[field]}": np.atleast_1d(np.asarray(value, float))
        for field, value in vars(part).items()
        if value is not None
    }


def holds(state: Mapping[str, Floats], kind: type[Saved], group: str | None = None) -> bool:
    usual, names = SCHEMA[kind]
    return any(f"{group or usual}/{name}" in state for name in names.values())


def unpacked(state: Mapping[str, Floats], kind: type[_Part], group: str | None = None) -> _Part:
    """A field with a default may be missing, as it is in the files from before that field."""
    (usual, names), found = SCHEMA[kind], dict[str, Any]()
    for field in dataclasses.fields(kind):
        path = f"{group or usual}/{names[field.name]}"
        if path in state or field.default is dataclasses.MISSING:
            found[field.name] = field.type(state[path][0]) if field.type in (int, float) else state[path]  # type: ignore[operator]
    return kind(**found)
