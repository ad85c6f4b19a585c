"""VASP's vasprun.xml and OUTCAR."""

import re
from collections.abc import Mapping, Sequence
from xml.etree import ElementTree

import numpy as np

from pimdhma.common import units
from pimdhma.common.arrays import Floats
from pimdhma.formats.dft.result import (
    Result,
    Unfinished,
    Unusable,
    from_voigt,
    last,
    reals,
    relaxed,
    table,
    unconverged,
)

_KBAR = units.PRESSURE.size("kbar")
_METHOD_TAGS = ("GGA", "METAGGA", "LHFCALC", "AEXX", "HFSCREEN", "IVDW", "LUSE_VDW", "LDAUU", "LDAUJ")
_SETTINGS = {
    "cutoff": ("ENCUT",),
    "smearing": ("ISMEAR", "SIGMA"),
    "functional": _METHOD_TAGS,
    "precision": ("PREC", "LREAL", "LASPH"),
    "electrons": ("NELECT", "ISPIN", "LSORBIT"),
}


def is_vasprun(text: str) -> bool:
    return "<modeling>" in text[:1000]


def is_outcar(text: str) -> bool:
    return bool(re.search(r"(?m)^ *vasp\.\d", text[:5000]))


def element_in(title: str) -> str:
    """Of a potential's title, such as "PAW_PBE Fe_pv 02Aug2007"."""
    words = title.split()
    return re.split(r"[^A-Za-z]", words[min(1, len(words) - 1)])[0]


def read_vasprun(text: str) -> Result:
    if "</modeling>" not in text[-1000:]:
        raise Unfinished("it has no </modeling>")
    try:
        root = ElementTree.fromstring(text.lstrip())
    except ElementTree.ParseError as error:
        raise Unusable(f"is not well-formed XML ({error}); OUTCAR may still be usable") from None
    steps = root.findall("calculation")
    if len(steps) != 1:
        raise relaxed(f"{len(steps)} ionic steps") if steps else Unusable("holds no calculation")
    step, tags = steps[0], dict[str, str]()
    # A few names come twice among the parameters, and the first is the ground state's.
    for entry in [*root.iterfind("parameters//*[@name]"), *root.iterfind("incar/*[@name]")]:
        tags.setdefault(entry.attrib["name"], (entry.text or "").strip())
    tags["ENCUT"] = tags.get("ENMAX", tags.get("ENCUT", ""))
    energy = "energy/i[@name='e_fr_energy']"
    iterations = [float(entry.findtext(energy, "nan")) for entry in step.findall("scstep")]
    _check_run(tags, len(iterations), iterations[-1] - iterations[-2] if len(iterations) > 1 else 0.0)

    def array(parent: ElementTree.Element, path: str, what: str, columns: int = 3) -> Floats:
        return reals([row.text or "" for row in parent.iterfind(path)], columns, what)

    cell = array(step, "structure/crystal/varray[@name='basis']/v", "cell")
    types = [[entry.text or "" for entry in row] for row in root.iterfind("atominfo/array[@name='atomtypes']/set/rc")]
    has_stress = step.find("varray[@name='stress']") is not None and tags.get("ISIF") != "1"
    mesh = [root.findtext(f"kpoints/generation/v[@name='{name}']") for name in ("divisions", "usershift", "shift")]
    moments = {}
    spins = step.findall("eigenvalues/array/set/set")
    if len(spins) == 2:  # The moment itself is not written.
        weights = array(root, "kpoints/varray[@name='weights']/v", "weights", 1)
        up, down = (array(spin, "set/r", "occupations", 2)[:, 1].reshape(len(weights), -1) for spin in spins)
        moments["total"] = float(np.sum(weights * (up - down)))
    return Result(
        [element_in(row[-1]) for row in types for _ in range(int(row[0]))],
        cell,
        array(step, "structure/varray[@name='positions']/v", "positions") @ cell,
        float(step.findtext(energy, "nan")),  # Unlike the last iteration's, this has the dispersion energy.
        array(step, "varray[@name='forces']/v", "forces"),
        -_KBAR * array(step, "varray[@name='stress']/v", "stress") if has_stress else None,
        _settings(tags, [row[-1] for row in types], *mesh),
        moments,
    )


def read_outcar(text: str) -> Result:
    if "General timing and accounting" not in text:
        raise Unfinished('it has no "General timing"')
    energies = re.findall(r"free  energy   TOTEN\s*=\s*(\S+)", text)
    if len(energies) != 1:
        raise relaxed(f"{len(energies)} ionic steps") if energies else Unusable("holds no final energy")
    # Above this heading VASP 6 repeats INCAR as it was typed.
    typed, _, used = text.rpartition("Startparameter for this run")
    tags = dict(reversed(re.findall(r"\b([A-Z_]{3,}) *= *([^\s;]+)", typed[: max(0, typed.find("POTCAR:"))])))
    tags |= dict(reversed(re.findall(r"\b([A-Z_]{3,}) *= *([^\s;]+)", used)))
    changes = re.findall(r"total energy-change \(2\. order\) *: *([^\s(]+)", text)
    if "EDIFF was not reached" in text:
        raise unconverged("EDIFF was not reached")
    _check_run(tags, len(re.findall(r"Iteration +\d+\( *\d+\)", text)), float(changes[-1]) if changes[1:] else 0.0)
    counts = [int(word) for word in (last(r"ions per type =(.*)", text) or "").split()]
    titles = re.findall(r"(?m)^ *POTCAR:(.*)", text)[: len(counts)]
    rows = table(text, "TOTAL-FORCE (eV/Angst)", sum(counts), 6, "forces", skip=1)
    stress = last(r"^ *in kB(.*)", text) if tags.get("ISIF") != "1" else None
    moment = (last(r"number of electron +\S+ +magnetization(.*)", text) or "").split()
    return Result(
        [element_in(title) for title, count in zip(titles, counts, strict=True) for _ in range(count)],
        table(text, "direct lattice vectors", 3, 6, "cell")[:, :3],
        rows[:, :3],
        float(energies[0]),
        rows[:, 3:],
        # It prints xx, yy, zz, xy, yz, zx.
        -_KBAR * from_voigt(reals([stress], 6, "stress")[0, [0, 1, 2, 4, 5, 3]]) if stress else None,
        _settings(
            tags,
            titles,
            last(r"generate k-points for:(.*)", text),
            last(r"Shift w\.r\.t\. Gamma in fractional.*\n(.*)", text),
        ),
        {"total": float(np.linalg.norm(np.array(moment, float)))} if moment else {},
    )


def _check_run(tags: Mapping[str, str], iterations: int, last_change: float) -> None:
    if float(tags.get("PSTRESS", 0)):
        raise Unusable("was run with PSTRESS, which shifts its energy and stress; remove it, and use state.pressure")
    if int(tags.get("ICHARG", 0)) >= 10 or not iterations:
        raise Unusable("is not self-consistent; remove ICHARG, and whatever else replaces the electronic steps")
    # VASP 5 says that EDIFF is reached also when it has run out of steps.
    if iterations >= int(tags.get("NELM", 60)):
        raise unconverged(f"it took all {iterations} electronic steps of NELM")
    if not abs(last_change) <= 10 * float(tags.get("EDIFF", 1e-4)) + 2e-8:  # As after a STOPCAR.
        raise unconverged(f"its last electronic step changed the energy by {abs(last_change):.2g} eV")


def _settings(tags: Mapping[str, str], titles: Sequence[str], *mesh: str | None) -> dict[str, str]:
    def plain(value: str) -> str:
        return re.sub(r"-?\d+\.\d+", lambda number: f"{float(number[0]) + 0:g}", " ".join(value.split()))

    settings = {
        name: ", ".join(f"{tag} = {plain(tags[tag])}" for tag in group if tags.get(tag))
        for name, group in _SETTINGS.items()
    }
    settings["k mesh"] = ", shifted by ".join(plain(part) for part in mesh if part and re.search("[1-9]", part))
    settings["potentials"] = ", ".join(sorted({" ".join(title.split()) for title in titles}))
    return {name: value for name, value in settings.items() if value}
