"""What the keys of `kind = "files"` must satisfy together."""

import re
from collections.abc import Iterator

from pimdhma.deck.deck import Deck
from pimdhma.deck.key import Fault
from pimdhma.deck.template import is_inside, within

# ASE's name for each format, and the names of files that mean it. The first that fits counts.
_INPUT_NAMES = {
    "extxyz": r".*\.(ext)?xyz",
    "vasp": r"POSCAR.*|.*\.vasp",
    "aims": r"geometry\.in",
    "espresso-in": r".*\.(in|pwi)",
}


def input_format(name: str) -> str | None:
    return next((format for format, pattern in _INPUT_NAMES.items() if re.fullmatch(pattern, name)), None)


def files_faults(deck: Deck) -> Iterator[Fault]:
    written, result = deck["model.input_file"], deck["model.result_file"]
    if "surrogate.calls" not in deck:
        yield "calls", 'kind = "files" needs a surrogate: add a table [surrogate], with a budget such as calls = 300'
    if "/" in written or not input_format(written):
        mend = "name it structure.extxyz, POSCAR, pw.in or geometry.in"
        yield "input_file", f'model.input_file = "{written}" is not a kind of input file that pimdhma can write; {mend}'
    elif input_format(written) == "espresso-in" and written not in within(deck["model.template"], deck.files):
        mend = f"name a folder that has your own {written}, into which pimdhma will write the cell and the positions"
        yield "input_file template", f'model.input_file = "{written}" needs model.template: {mend}'
    if not is_inside(result):
        yield "result_file", f'model.result_file = "{result}" must be a path within the folder of a job'
    if written == result:
        yield "input_file result_file", "model.result_file is the same as model.input_file; give it another name"
