"""Writes POSCAR, and checks the INCAR and POTCAR that go with it."""

import re
from collections.abc import Iterator, Mapping

import numpy as np

from pimdhma.common.arrays import Floats
from pimdhma.formats.dft.template import Template, Writer, numbers, refuse, unpolarised
from pimdhma.formats.dft.vasp_output import element_in
from pimdhma.formats.elements import element_of, symbol_in


def vasp_writer(template: Template) -> Writer:
    lines = (template.text(template.input_file) or "").split("\n")
    species = _species(template, lines[5] if len(lines) > 5 else "")
    order, others = template.grouped(species), {}
    if (incar := template.text("INCAR")) is not None:
        tags, moments = _tags(incar), None if template.moments is None else template.moments[order]
        try:
            faults = [*_run_faults(tags, template.needs_stress), *_moment_faults(tags, moments, len(order))]
        except ValueError as error:
            faults = [f"has a value that is not a number ({error})"]
        refuse("INCAR", faults)
        if moments is not None and "MAGMOM" not in tags:
            others["INCAR"] = f"{incar.rstrip()}\nMAGMOM = {_magmom(_as_asked(tags, moments))}\n"
    elif template.moments is not None:
        refuse("INCAR", ["is missing, and POSCAR has no place for the structure's magnetic moments; add it"])
    counts = " ".join(str(list(template.elements).count(element)) for element in species)

    def write(cell: Floats, positions: Floats) -> dict[str, str]:
        cell = cell * np.sign(np.linalg.det(cell))  # VASP refuses left-handed edges.
        fractions = positions[order] @ np.linalg.inv(cell)
        head = [lines[0] or " ".join(species), "1.0", *map(numbers, cell), " ".join(species), counts, "Direct"]
        return {template.input_file: "\n".join([*head, *map(numbers, fractions), ""]), **others}

    return write


def _species(template: Template, species_line: str) -> list[str]:
    """In POTCAR's order, or else in that of the template's POSCAR, or else as they first occur."""
    titles = re.findall(r"TITEL *=(.*\S)", template.text("POTCAR") or "")
    symbols = [symbol_in(word.split("/")[0]) for word in re.split("[!#]", species_line)[0].split()]
    orders = {
        "POTCAR": [element_in(title) for title in titles],
        template.input_file: [element_of(symbol) for symbol in symbols if symbol],
    }
    species: list[str] = []
    for name, listed in orders.items():
        if listed and sorted(listed) != sorted(template.species):
            refuse(name, [f"is for {' '.join(listed)}; it must have each of {' '.join(template.species)} once"])
        if listed and species and listed != species:
            refuse(name, [f"has the order {' '.join(listed)}, and POTCAR has {' '.join(species)}; make them agree"])
        species = species or listed
    return species or template.species


def _tags(incar: str) -> dict[str, str]:
    """VASP takes the first of a tag that comes twice."""
    code = re.sub(r"\\[ \t]*\n", " ", re.sub("[!#].*", "", incar))
    found = re.findall(r"(?m)(?:^|;)[ \t]*(\w+)[ \t]*=[ \t]*([^;\s][^;\n]*)", code)
    return {name.upper(): value.strip() for name, value in reversed(found)}


def _number(tags: Mapping[str, str], name: str, default: float) -> float:
    return float(tags[name].split()[0].lower().replace("d", "e")) if name in tags else default


def _is_on(tags: Mapping[str, str], *names: str) -> bool:
    return any(tags.get(name, "").upper().lstrip(".").startswith("T") for name in names)


def _run_faults(tags: Mapping[str, str], needs_stress: bool) -> Iterator[str]:
    steps = _number(tags, "NSW", 0)
    mover = _number(tags, "IBRION", 0 if steps > 0 else -1)
    if steps > 1 or (steps > 0 and mover != -1) or 5 <= mover <= 8:
        yield (
            f"asks for a relaxation or other ionic steps (NSW = {steps:g}, IBRION = {mover:g}); "
            "set NSW = 0 and IBRION = -1"
        )
    elif needs_stress and _number(tags, "ISIF", 0 if mover == 0 or _is_on(tags, "LHFCALC") else 2) < 2:
        yield "asks for no stress; set ISIF = 2"
    if _number(tags, "PSTRESS", 0):
        yield "has PSTRESS, which shifts the energy and the stress; remove it, and use state.pressure"
    if _number(tags, "ICHARG", 0) >= 10:
        yield "asks for a fixed density, whose forces are not the gradient of the energy; remove ICHARG"


def _as_asked(tags: Mapping[str, str], moments: Floats) -> Floats:
    """Flat, with three numbers for each atom if the run is not collinear."""
    along_z = moments.ndim == 1 and _is_on(tags, "LNONCOLLINEAR", "LSORBIT")
    return (np.outer(moments, [0, 0, 1]) + 0.0 if along_z else moments).ravel()


def _moment_faults(tags: Mapping[str, str], moments: Floats | None, atoms: int) -> Iterator[str]:
    width = 3 if _is_on(tags, "LNONCOLLINEAR", "LSORBIT") else 1
    if width == 1 and moments is not None and moments.ndim == 2:
        yield unpolarised("set LNONCOLLINEAR = .TRUE.")
    elif width == 1 and _number(tags, "ISPIN", 1) != 2:
        yield from [unpolarised("set ISPIN = 2")] * (moments is not None)
    elif "MAGMOM" in tags:
        runs = re.findall(r"(?:(\d+)\*)?([-+]?[\d.]+(?:[eE][-+]?\d+)?)", re.split(r"\s[A-Za-z(]", tags["MAGMOM"])[0])
        given = np.array([float(value) for count, value in runs for _ in range(int(count or 1))])
        mend = "remove it, and the structure's moments are written in the order of POSCAR"
        if len(given) != width * atoms:
            yield f"has {len(given)} numbers in MAGMOM, and the supercell needs {width * atoms}; correct it, or {mend}"
        elif moments is not None and (given * _as_asked(tags, moments) < 0).any():
            yield f"has a MAGMOM whose signs are not the structure's; {mend}"


def _magmom(values: Floats) -> str:
    """In runs, and over several lines, since VASP reads only so much of one."""
    starts = np.flatnonzero(np.diff(values, prepend=np.nan))
    runs = [f"{count}*{value:g}" for count, value in zip(np.diff([*starts, len(values)]), values[starts], strict=True)]
    return " \\\n  ".join(" ".join(runs[start : start + 12]) for start in range(0, len(runs), 12))
