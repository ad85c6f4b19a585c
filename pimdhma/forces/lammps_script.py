"""What a list of LAMMPS commands says. It may be the deck's text, or the library's own record of what it ran."""

import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pimdhma.deck.deck import Deck
from pimdhma.deck.lammps_commands import command_lines, words_of
from pimdhma.formats.elements import element_of, standard_mass, symbols_of

NO_ELEMENT = "NULL"
ACCELERATED = re.compile(r"/(omp|opt|gpu|intel|kk(/\w+)?)$")


class Claim(NamedTuple):
    """A command takes an atom type for an element."""

    number: int  # from 1
    element: str
    command: str
    # A free name, such as the label B, may mean no element at all. It counts only if the crystal has that element.
    is_free_name: bool


@dataclass(frozen=True)
class Script:
    commands: Sequence[Sequence[str]]  # the words of each
    files: Collection[str]

    @classmethod
    def of_deck(cls, deck: Deck) -> "Script":
        files = deck.potential_files
        return cls([words_of(line) for line in command_lines(deck["model.commands"], files)], files.keys())

    def arguments(self, name: str) -> list[Sequence[str]]:
        """Of each command with this name."""
        return [words[1:] for words in self.commands if words[0] == name]

    def setting(self, name: str, keyword: str = "") -> str | None:
        """The word that last follows the command's name, or a keyword in it."""
        rows = [words for words in self.commands if words[0] == name]
        found = [value for words in rows for word, value in zip(words, words[1:]) if word == (keyword or name)]  # noqa: B905
        return found[-1] if found else None

    @property
    def pair_commands(self) -> list[Sequence[str]]:
        """The last pair_style, and the pair_coeff and pair_modify commands that it has not undone."""
        kept: list[Sequence[str]] = []
        for words in self.commands:
            if words[0] == "pair_style" and words[1:]:
                is_kept = kept and kept[0][1] == words[1] and not words[1].startswith("hybrid")
                kept = [words, *(kept[1:] if is_kept else [])]
            elif kept and words[0] in ("pair_coeff", "pair_modify"):
                kept.append(words)
        return kept

    @property
    def pair_words(self) -> list[str]:
        """The arguments of the last pair_style, without the suffixes of accelerators."""
        return [ACCELERATED.sub("", word) for words in self.pair_commands[:1] for word in words[1:]]

    def pair_styles(self, family: str) -> list[str]:
        """Those in use, by themselves or within a hybrid, whose names match the pattern `family`."""
        words = self.pair_words
        candidates = words if words and words[0].startswith("hybrid") else words[:1]
        return [word for word in candidates if re.fullmatch(family, word) and word not in self.files]

    def names_a_file(self, name: str) -> bool:
        """Whether a pair_style or pair_coeff, as `name` says, does."""
        return any(self._is_file(word) for words in self.pair_commands if words[0] == name for word in words[2:])

    def element_lists(self, types: int | None = None) -> list[Sequence[str]]:
        """The name of each type, from each "pair_coeff * * ... A B". `types` is their number, if that is known."""
        lists: dict[tuple[str, ...], Sequence[str]] = {}
        for style, (first, second, *words) in self._coefficients():
            start = max((n + 1 for n, word in enumerate(words) if not self._is_name(word)), default=0)
            names = words[start:]
            if types:
                names = names[-types:] if len(names) >= types else []
            elif style[0] in ("meam", "meam/c", "meam/ms") and start == 1 and NO_ELEMENT in names:
                names = names[names.index(NO_ELEMENT) + 1 :]  # That NULL stands for MEAM's second file.
            if first == second == "*" and names and style[0] != "table":  # A table's name is the user's choice.
                lists[style] = names
        return list(lists.values())

    def labels(self) -> dict[int, str]:
        labels: dict[int, str] = {}
        for words in self.arguments("labelmap"):
            if words[:1] == ["clear"]:
                labels = {}
            elif words[:1] == ["atom"]:
                pairs = zip(words[1::2], words[2::2], strict=False)
                labels |= {int(number): label for number, label in pairs if number.isdecimal()}
        return labels

    def claims(self, elements: Collection[str], types: int | None = None) -> Iterator[Claim]:
        """All that the commands tell of the element of a type, in a crystal of these `elements`."""
        from ase.data import chemical_symbols

        for names in self.element_lists(types):
            for number, name in enumerate(names, 1):
                # A potential may mark its variants, as in Si(D).
                if (symbol := re.sub(r"[^A-Za-z].*", "", name)) in chemical_symbols[1:]:
                    yield Claim(number, symbol, "pair_coeff", False)
                elif name != NO_ELEMENT and (element := element_named(name, elements)):
                    yield Claim(number, element, "pair_coeff", True)
        for number, label in self.labels().items():
            if element := element_named(label, elements):
                yield Claim(number, element, "labelmap", True)
        for words in self.arguments("group"):
            if len(words) == 3 and words[1] == "type" and words[2].isdecimal() and words[0] in elements:
                yield Claim(int(words[2]), words[0], "group", True)
        for style, words in self._coefficients():
            pairs: list[tuple[str, str]] = []  # of a type and an atomic number
            if style[0] == "zbl" and len(words) == 4:
                pairs = [(words[0], words[2]), (words[1], words[3])] if words[0] == words[1] else []
            elif style[0] == "quip":
                pairs = [(str(number), word) for number, word in enumerate(words[4:], 1)]
            for kind, charge in pairs:
                if kind.isdecimal() and re.fullmatch(r"\d\d?(\.0*)?", charge):
                    yield Claim(int(kind), chemical_symbols[int(float(charge))], f"pair_coeff for {style[0]}", True)

    def _coefficients(self) -> Iterator[tuple[tuple[str, ...], list[str]]]:
        """Of each pair_coeff: the style, with its number if a hybrid has it twice; and all other arguments."""
        styles = self.pair_words
        for name, *words in self.pair_commands[1:]:
            if name == "pair_coeff" and len(words) > 2:
                own = ACCELERATED.sub("", words[2])
                width = 0 if not styles[0].startswith("hybrid") else 1 + (styles.count(own) > 1)
                yield (own, *words[3 : 2 + width]) if width else (styles[0],), [*words[:2], *words[2 + width :]]

    def _is_file(self, word: str) -> bool:
        return word in self.files and not standard_mass(word)  # A file that is called Si is there by chance.

    def _is_name(self, word: str) -> bool:
        return bool(re.fullmatch(r"[A-Za-z][^\s./]*", word)) and not self._is_file(word)


def element_named(name: str, elements: Collection[str]) -> str | None:
    """The element that a free name such as Mg, Mg2+ or OW spells, in a crystal of these `elements`."""
    symbol = symbols_of([name], elements)[name]
    return element_of(symbol) if symbol else None


def recorded_commands(log: str) -> Iterator[list[str]]:
    """The commands that a piece of LAMMPS's log echoes: with variables filled in, and with those that an `if` ran."""
    is_printed = False
    for line in log.split("\n"):
        # A line with variables is echoed again after each has been filled in.
        for command in command_lines([line] * line[:1].islower(), {}):
            words = words_of(command)
            if is_printed and words[0] != "print":
                continue
            if "$" not in re.sub(r""""[^"]*"|'[^']*'""", "", command):
                yield words
        is_printed = line.startswith("print") and not re.search(r"\sscreen\s+(no|off|false|0)\b", line)
