"""What Quantum ESPRESSO's pw.x prints."""

import math
import re
from fractions import Fraction

import numpy as np

from pimdhma.common import units
from pimdhma.common.arrays import Floats
from pimdhma.common.messages import plural
from pimdhma.formats.dft.result import Result, Unfinished, Unusable, last, reals, relaxed, stated, table, unconverged
from pimdhma.formats.elements import symbol_in

_RYDBERG, _BOHR = units.ENERGY.size("Ry"), units.LENGTH.size("bohr")
_BANNER = "Program PWSCF"
_SETTINGS = {
    "cutoff": r"kinetic-energy cutoff *=(.*)",
    "density cutoff": r"charge density cutoff *=(.*)",
    "functional": r"Exchange-correlation *=(.*)",
    "electrons": r"number of electrons *= *(\S+)",
}


def is_espresso_output(text: str) -> bool:
    return _BANNER in text


def read_espresso_output(text: str) -> Result:
    text = text.rpartition(_BANNER)[2]  # A job that was run again may have appended to its output.
    _check_run(text)
    alat = _BOHR * float(last(r"celldm\(1\)= *(\S+)", text) or "nan")
    axes = table(text, "crystal axes:", 3, 3, "cell")
    atoms = int(last(r"number of atoms/cell *= *(\d+)", text) or 0)
    sites = re.findall(r"(?m)^ *\d+ +(\S+) +tau\( *\d+\) = (.*)", text)[:atoms]
    species = dict(re.findall(r"(?m)^ *(\S+) +[\d.]+ +[\d.]+ +([A-Za-z]+) *\( *1\.00\)", text))
    # With verbosity = 'high', each contribution follows the total in the same form.
    forces = re.findall(r"type +\d+ +force =(.*)", text.partition("Forces acting on atoms")[2])[:atoms]
    if not forces:
        raise Unusable("has no forces; set tprnfor = .true.")
    stress = table(text, "total   stress", 3, 6, "stress")[:, :3] if "total   stress" in text else None
    moments = stated({name: name + r" magnetization *=(.*)Bohr" for name in ("total", "absolute")}, text)
    return Result(
        [symbol_in(species.get(label, "")) or symbol_in(label) or label for label, _ in sites],
        alat * axes,
        alat * reals([position for _, position in sites], 3, "positions"),
        _RYDBERG * float(last(r"^!+ +total energy *= *(\S+)", text) or "nan"),
        _RYDBERG / _BOHR * reals(forces, 3, "forces"),
        None if stress is None else -_RYDBERG / _BOHR**3 * stress,
        _settings(text, axes),
        {name: float(np.linalg.norm(np.array(value.split(), float))) for name, value in moments.items()},
    )


def _check_run(text: str) -> None:
    if error := last(r"(Error in routine.*\n.*)", text):
        raise Unusable(f'ends with "{error}"')
    if failure := last(r"(convergence NOT achieved after +\d+ iterations)", text):
        raise unconverged(failure)
    if "JOB DONE" not in text:
        raise Unfinished('it has no "JOB DONE"')
    if moved := last(r"(BFGS Geometry Optimization|\w+ Dynamics Calculation|^ATOMIC_POSITIONS)", text):
        raise relaxed(f'it says "{moved}"')
    if (steps := text.count("Forces acting on atoms")) > 1:
        raise relaxed(f"{steps} ionic steps")
    if "convergence has been achieved" not in text:
        raise unconverged("it stopped before self-consistency, or did not seek it")
    # With scf_must_converge = .false. it claims convergence all the same. The threshold is printed to two digits.
    accuracy = float(last(r"estimated scf accuracy *< *(\S+)", text) or 0)
    threshold = float(last(r"^ *(?:scf )?convergence threshold *= *(\S+)", text) or "inf")
    if not accuracy <= 1.06 * threshold + 5e-9 * (accuracy >= 1e-8):
        raise unconverged(f"its estimated accuracy is {accuracy:.2g} Ry, and conv_thr is {threshold:.2g}")


def _settings(text: str, axes: Floats) -> dict[str, str]:
    settings = stated(_SETTINGS, text)
    settings["smearing"] = last(r"number of k points= *\d+(.*)", text) or "none"
    files = re.findall(r"read from file:?\s+(\S+)(?:\s+MD5 check sum: *([0-9a-f]{8}))?", text)
    settings["potentials"] = ", ".join(sorted({f"{path.rpartition('/')[2]} {md5}".strip() for path, md5 in files}))
    # Only the irreducible points are printed, so those of a symmetric geometry cannot be compared with the rest.
    if "Sym. Ops." not in text and (count := last(r"number of k points= *(\d+)", text)):
        settings["k mesh"] = plural(int(count), "point")
        if points := re.findall(r"k\( *\d+\) = \((.*)\), wk", text)[: int(count)]:
            steps = [
                math.lcm(*(Fraction(value).limit_denominator(64).denominator for value in column))
                for column in axes @ reals(points, 3, "k points").T
            ]
            settings["k mesh"] += " at multiples of " + ", ".join(f"1/{step}" for step in steps)
    return settings
