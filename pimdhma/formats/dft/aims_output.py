"""What FHI-aims prints."""

import re

from pimdhma.formats.dft.result import Result, Unfinished, Unusable, last, reals, relaxed, stated, table, unconverged
from pimdhma.formats.elements import symbol_in

_BANNER = "Invoking FHI-aims"
_SUMMARY = "Energy and forces in a compact form"
_STRESS = "Analytical stress tensor - Symmetrized"
_SETTINGS = {
    "functional": r"^ *XC: (.*)",
    "smearing": r"^ *Occupation type:(.*)",
    "k mesh": r"^ *Found k-point grid:(.*)",
    "k points": r"\| Number of k-points *:(.*)",
    "basis functions": r"\| Total number of basis functions *:(.*)",
    "spin channels": r"\| Number of spin channels *:(.*)",
}


def is_aims_output(text: str) -> bool:
    return _BANNER in text


def read_aims_output(text: str) -> Result:
    text = text.rpartition(_BANNER)[2]  # A job that was run again may have appended to its output.
    if failure := last(r"(?i)(SCF cycle not converged|self-consistency cycle did not converge)", text):
        raise unconverged(f'it says "{failure}"')
    if "Have a nice day" not in text:
        raise Unfinished('it has no "Have a nice day"')
    if text.count(_SUMMARY) > 1 or "Updated atomic structure" in text:
        raise relaxed("it has more than one geometry")
    if "Self-consistency cycle converged" not in text:
        raise unconverged("it never says that the cycle converged")
    if "Total atomic forces" not in text:
        raise Unusable("has no forces; set compute_forces .true.")
    if "| Unit cell:" not in text:
        raise Unusable("has no periodic cell")
    atoms = int(last(r"\| Number of atoms *: *(\d+)", text) or 0)
    sites = re.findall(r"\| *\d+: Species +(\S+)(.*)", text.partition("Input geometry:")[2])[:atoms]
    moment = last(r"\| N = N_up - N_down.*:(.*)", text)
    return Result(
        [symbol_in(label) or label for label, _ in sites],
        table(text, "| Unit cell:", 3, 3, "cell"),
        reals([position for _, position in sites], 3, "positions"),
        float(last(r"\| Electronic free energy *: *(\S+) eV", text.partition(_SUMMARY)[2]) or "nan"),
        table(text, "Total atomic forces", atoms, 3, "forces"),
        table(text, _STRESS, 3, 3, "stress", skip=4) if _STRESS in text else None,
        stated(_SETTINGS, text),
        {"total": float(moment)} if moment else {},
    )
