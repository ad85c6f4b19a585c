"""Extended xyz: how any other code takes a geometry, and hands back a result."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.formats.dft.result import Result, Unfinished, Unusable, from_voigt, relaxed, unconverged
from pimdhma.formats.dft.template import Template, Writer, numbers
from pimdhma.formats.elements import element_of, symbol_in

# A key, and its value if it has one: in quotes, in brackets, or bare.
_PAIR = re.compile(r"""([^\s=]+)(?:\s*=\s*("(?:\\.|[^"\\])*"|'[^']*'|\[\[.*?\]\]|\[.*?\]|\{.*?\}|\S+))?""")
_OF_ONE_GEOMETRY = {"lattice", "properties", "pbc", "energy", "free_energy", "stress", "virial", "magmom", "converged"}


def is_extxyz(text: str) -> bool:
    return bool(re.match(r"\s*\d+[ \t]*(\n.*(\n|$)|$)", text)) and (
        "lattice" in text[:100_000].lower() or text.strip().count("\n") < 2
    )


def read_extxyz(text: str) -> Result:
    count, comment, *lines = [*text.lstrip().split("\n"), ""]
    atoms, rows = int(count), [line.split() for line in lines if line.strip()]
    if len(rows) < max(atoms, 1):
        raise Unfinished(f"it lists {len(rows)} of {atoms} atoms")
    if len(rows) > atoms:
        several = len(rows[atoms]) == 1
        raise relaxed("it has several frames") if several else Unusable(f"lists more than its {atoms} atoms")
    if not text.endswith("\n") and not _ends_whole(rows):
        raise Unfinished("its last line is cut off")
    keys = {key.lower(): value.strip("\"'") for key, value in _PAIR.findall(comment)}
    columns = _columns(keys.get("properties", "species:S:1:pos:R:3"), rows)
    if (converged := keys.get("converged", "T")).lower().strip(".") not in ("t", "true", "y", "yes", "1"):
        raise unconverged(f"it says converged={converged}")
    if "lattice" not in keys or re.search(r"(?i)\bf", keys.get("pbc", "")):
        raise Unusable("has no Lattice that is periodic in three directions")
    if not (energy := keys.get("free_energy") or keys.get("energy")):
        raise Unusable("has no energy; give energy= in eV on its second line")
    if (forces := columns.get("forces", columns.get("force"))) is None:
        raise Unusable("has no forces; give forces:R:3 in eV/Å among its Properties")
    cell, moments = _array(keys["lattice"]).reshape(3, 3), {}
    if "magmoms" in columns:
        each = columns["magmoms"].astype(float)
        moments = {"total": np.linalg.norm(each.sum(axis=0)), "absolute": np.linalg.norm(each, axis=1).sum()}
    if "magmom" in keys:
        moments["total"] = np.linalg.norm(_array(keys["magmom"]))
    return Result(
        [element_of(symbol_in(label) or label) for label in columns["species"][:, 0].tolist()],
        cell,
        columns["pos"].astype(float),
        float(energy),
        forces.astype(float),
        _stress(keys, abs(np.linalg.det(cell))),
        {"settings": keys["settings"]} if "settings" in keys else {},
        {name: float(value) for name, value in moments.items()},
    )


def _ends_whole(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the last number has as many digits as those above it, which all have the same."""
    return len(rows) > 1 and len({(len(row), len(row[-1].rpartition(".")[2])) for row in rows}) == 1


def _array(value: str) -> Floats:
    return np.array(re.sub(r"_JSON|[\[\]{},]", " ", value).split(), float)


def _columns(properties: str, rows: Sequence[Sequence[str]]) -> dict[str, np.ndarray]:
    fields = properties.split(":")
    ends = np.cumsum([int(width) for width in fields[2::3]])
    if any(len(row) != ends[-1] for row in rows):
        raise Unusable(f"does not have the {ends[-1]} columns that its Properties declare")
    return dict(zip(map(str.lower, fields[::3]), np.split(np.array(rows), ends[:-1], axis=1), strict=True))


def _stress(keys: Mapping[str, str], volume: float) -> Floats | None:
    found = []
    for name, factor in (("stress", 1.0), ("virial", -1 / volume)):
        if name in keys:
            values = factor * _array(keys[name])
            found.append(from_voigt(values) if len(values) == 6 else values.reshape(3, 3))
    if len(found) == 2 and not np.allclose(found[0], found[1], rtol=1e-3, atol=1e-5):
        raise Unusable("has a stress and a virial that disagree; the virial is −volume × stress, in eV")
    return found[0] if found else None


def frame(elements: Sequence[str], cell: Floats, columns: Mapping[str, np.ndarray], keys: Sequence[str]) -> str:
    """`columns` are (atoms, ...), with "pos" first. `keys` are further words for the second line."""
    arrays = {name: values.reshape(len(elements), -1) for name, values in columns.items()}
    kinds = [f"{name}:{'R' if values.dtype.kind == 'f' else 'I'}:{values.shape[1]}" for name, values in arrays.items()]
    header = [pair("Lattice", cell), "Properties=species:S:1:" + ":".join(kinds), *keys, 'pbc="T T T"']
    rows = [
        f"{element:<2} " + " ".join(numbers(values[atom]) for values in arrays.values())
        for atom, element in enumerate(elements)
    ]
    return "\n".join([str(len(elements)), " ".join(header), *rows, ""])


def pair(key: str, value: Any) -> str:
    text = " ".join(numbers(np.ravel(value)).split())
    return f'{key}="{text}"' if np.ndim(value) else f"{key}={text}"


def extxyz_writer(template: Template) -> Writer:
    comment = [*(template.text(template.input_file) or "").lstrip().split("\n"), ""][1]
    kept = [found[0] for found in _PAIR.finditer(comment) if found[1].lower() not in _OF_ONE_GEOMETRY]
    order = template.grouped()
    elements = [template.elements[atom] for atom in order]
    arrays = {name: values[order] for name, values in template.site_arrays.items()}
    return lambda cell, positions: {
        template.input_file: frame(elements, cell, {"pos": positions[order]} | arrays, kept)
    }
