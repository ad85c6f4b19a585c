"""From the bytes of a deck to its dotted keys, and back."""

import codecs
import re
from collections.abc import Mapping
from typing import Any

import tomli
import tomli_w

from pimdhma.common.errors import InputError

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_OPTIONS = "model.calculator_options."
_MOST_SYNTAX_FAULTS = 20

# Causes that TOML's own messages do not name, each tried on a line without its strings and comment.
_CAUSES = [
    (r"[“”„‘’‚«»]", 'the line has curly quotes; use straight ones (")'),
    (r"=.*\d,\d[^\]]*$", "the line has a decimal comma; write 0.5 for a half, and 100_000 for thousands"),
    (r"[−–—]", "the line has a typographic dash; use a plain minus (-)"),
    (r"[\xa0\u2000-\u200f\u202f\u3000\ufeff]", "the line has an invisible or non-breaking space; retype the line"),
    (r"=\s*(True|False|TRUE|FALSE)\s*$", "true and false must be in lower case"),
    (r"=\s*[-+]?(\.\d+|\d+\.)(?!\d)(e.*)?\s*$", "a number needs a digit on both sides of its point, as in 0.5"),
    (r"=\s*[-+]?[\d.]+\s+[^\d\s]", 'a quantity with a unit goes in quotes, as in "4 fs"'),
    (r"=\s*[A-Za-z]", "text goes in quotes"),
]


def decode(content: bytes) -> str:
    """Text with plain line ends, from whatever an editor saved."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and content.count(0) > len(content) // 3:
        encoding = "utf-16-le" if content[1::2].count(0) > content[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        # A wrong guess at the code page can spoil a comment, a unit or a file name, but never a number.
        text = content.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    return re.sub(r"\r+\n?", "\n", text).removesuffix("\x1a")


def _code(line: str) -> str:
    return re.sub(r"""("[^"]*"|'[^']*')|#.*""", lambda match: '""' if match[1] else "", line)


def parse(text: str) -> tuple[dict[str, Any], list[str], set[str]]:
    """The dotted keys that can be read, the syntax faults, and the last word of each key that cannot be read."""
    lines, faults = text.split("\n"), []
    unread: set[str] = set()
    for number, line in enumerate(lines, 1):
        # This is valid TOML, so nothing else would notice that [0,5, 1,5] holds four numbers.
        for numbers in re.findall(r"\[([-+\d\s,]*)\]", _code(line)):
            if re.search(r"\d,\d", numbers) and re.search(r"\d,\s+\d", numbers):
                faults.append(
                    f"line {number}: {line.strip()}: these look like decimal commas; use decimal points, and put a "
                    "space after each comma of a list"
                )
    while True:
        try:
            return flatten(tomli.loads("\n".join(lines))), faults, unread
        except tomli.TOMLDecodeError as error:
            line = lines[error.lineno - 1]
            cause = next((cause for pattern, cause in _CAUSES if re.search(pattern, _code(line))), error.msg)
            if "\\" in line and cause == error.msg:
                cause += "; write paths with / or in 'single quotes'"
            faults.append(f"line {error.lineno}: {line.strip()[:70]}: {cause}")
            entry = re.match(r"\s*(?:\w+\.)*(\w+)\s*=[^\[{]*(\[.*\].*)?$", line)
            # Only a whole `key = value` line can be set aside without causing false faults further on.
            if not entry or len(faults) >= _MOST_SYNTAX_FAULTS:
                raise InputError(*faults) from None
            unread.add(entry[1])
            lines[error.lineno - 1] = ""
        except (RecursionError, ValueError) as error:
            raise InputError(*faults, f"the deck is not valid TOML: {error}") from None


def flatten(table: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as dotted keys. A calculator's options keep their own nesting."""
    flat: dict[str, Any] = {}
    for name, value in table.items():
        path = f"{prefix}{name}"
        nested = isinstance(value, Mapping) and not path.startswith(_OPTIONS)
        # An empty table has no keys to betray a misspelt name, so it stays as a value.
        for key, entry in (flatten(value, path + ".") if nested and value else {path: value}).items():
            if key in flat:
                raise InputError(f"{key} is given twice; remove one")
            flat[key] = entry
    return flat


def to_toml(flat: Mapping[str, Any]) -> str:
    nested: dict[str, Any] = {}
    for name, value in flat.items():
        *tables, last = name.split(".", 2 if name.startswith(_OPTIONS) else -1)
        table = nested
        for part in tables:
            table = table.setdefault(part, {})
        table[last] = value
    # Short lists, and the rows of a matrix, read better on one line.
    text = re.sub(
        r"\[\n((?: {8}-?\d+,\n)+) {4}\]", lambda row: f"[{' '.join(row[1].split())[:-1]}]", tomli_w.dumps(nested)
    )
    return re.sub(
        r"= \[\n((?:    [^\s\[{].*,\n)+)\]",
        lambda match: "= [" + " ".join(line.strip() for line in match[1].split("\n"))[:-2] + "]",
        text,
    )


def parse_override(text: str) -> tuple[str, Any]:
    """KEY=VALUE from the command line. A value that is not TOML is text, so units need no quotes."""
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise InputError(f"--set {text}: write it as KEY=VALUE, as in state.beads=32")
    name = re.sub(r"[\"']", "", name.strip())
    try:
        return name, tomli.loads(f"value = {value}")["value"]
    except (ValueError, RecursionError):
        if re.fullmatch(r"\s*[-+]?(\d+\.|\.\d+)([eE][-+]?\d+)?\s*", value):
            return name, float(value)
        return name, value.strip()
