"""Writes FHI-aims's geometry.in, and checks the control.in that goes with it."""

import re
from collections.abc import Iterator

from pimdhma.common.arrays import Floats
from pimdhma.formats.dft.template import Template, Writer, numbers, refuse, unpolarised

# Each is about the atom above it.
_OF_ATOM = {"initial_moment": "initial_magmoms", "initial_charge": "initial_charges"}
_REPLACED = ("lattice_vector", "atom", "atom_frac", "velocity", "constrain_relaxation", *_OF_ATOM)


def _words(line: str) -> list[str]:
    return line.partition("#")[0].split() or [""]


def aims_writer(template: Template) -> Writer:
    if (control := template.text("control.in")) is not None:
        refuse("control.in", _control_faults(control, template))
    if template.moments is not None and template.moments.ndim == 2:
        refuse(template.input_file, ["has no place for moments that are not collinear; give one number for each atom"])
    lines = (template.text(template.input_file) or "").splitlines()
    kept = [line for line in lines if _words(line)[0] not in _REPLACED]
    if any(_words(line)[0] in ("empty", "pseudocore") for line in kept):
        refuse(template.input_file, ["has sites that are not atoms, which cannot move with the crystal; remove them"])
    below = [""] * len(template.elements)
    for keyword, name in _OF_ATOM.items():
        array = template.site_arrays.get(name)
        values = array.tolist() if array is not None and array.any() else _by_element(template, lines, keyword)
        below = [
            text if value is None else f"{text}\n    {keyword} {value}"
            for text, value in zip(below, values, strict=True)
        ]
    order = template.grouped()

    def write(cell: Floats, positions: Floats) -> dict[str, str]:
        edges = [f"lattice_vector {numbers(edge)}" for edge in cell]
        atoms = [f"atom {numbers(positions[atom])} {template.elements[atom]}{below[atom]}" for atom in order]
        return {template.input_file: "\n".join([*kept, *edges, *atoms, ""])}

    return write


def _by_element(template: Template, lines: list[str], keyword: str) -> list[str | None]:
    """(atoms,): what the template gives to all atoms of each one's element."""
    elements: list[str] = []
    values: list[str | None] = []
    for words in map(_words, lines):
        if words[0] in ("atom", "atom_frac"):
            elements.append(words[-1])
            values.append(None)
        elif words[0] == keyword and values:
            values[-1] = words[-1]
    given = dict(zip(elements, values, strict=True))
    if [given[element] for element in elements] != values:
        refuse(template.input_file, [f"has an {keyword} that differs within an element; put them in model.structure"])
    return [given.get(element) for element in template.elements]


def _control_faults(control: str, template: Template) -> Iterator[str]:
    lines = list(map(_words, control.splitlines()))
    keys = {words[0]: " ".join(words[1:2]).lower() for words in lines}

    def is_on(name: str) -> bool:
        return bool(re.match(r"\.?t", keys.get(name, "")))

    for name in ("relax_geometry", "relax_unit_cell", "MD_run", "MD_schedule"):
        if keys.get(name, "none") != "none":
            yield f"asks for a relaxation or for dynamics; remove {name}"
    if not (is_on("compute_forces") if "compute_forces" in keys else "sc_accuracy_forces" in keys):
        yield "asks for no forces; set compute_forces .true."
    if template.needs_stress and not is_on("compute_analytical_stress"):
        yield "asks for no analytical stress; set compute_analytical_stress .true."
    if "external_pressure" in keys:
        yield "has external_pressure; remove it, and use state.pressure"
    if template.moments is not None and keys.get("spin") != "collinear":
        yield unpolarised("set spin collinear")
    species = {words[-1] for words in lines if words[0] == "species"}
    if species and (missing := [element for element in template.species if element not in species]):
        yield f"has no species {missing[0]}; add its defaults"
