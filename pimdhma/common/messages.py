"""The logger for progress and notes, which the command line sends to standard error; and their wording."""

import logging

log = logging.getLogger("pimdhma")


def plural(count: int, noun: str) -> str:
    return f"{count} {noun}" + ("es" if noun.endswith("s") else "s") * (count != 1)
