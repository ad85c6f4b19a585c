"""Messages are written for the command line. Here they are reworded for a caller in Python."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from pimdhma.common.errors import PimdhmaError

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

_IS_SWITCH: dict[str, bool] = {}  # for each keyword of the public functions
# A flag, and what follows if that is plainly its value. A flag with "=" is another program's.
_FLAG = re.compile(r"""(?<![^\s(])--([a-z][a-z-]*)(?![\w=-])(?: ([A-Z]+\b|auto\b|-?\d+(?:\.\d+)?\b|\S+(?=: )))?""")


def for_python(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    """Its errors name keywords in place of flags."""
    parameters = inspect.signature(function).parameters
    _IS_SWITCH.update({name: parameter.default is False for name, parameter in parameters.items()})

    @functools.wraps(function)
    def reworded(*args: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        try:
            return function(*args, **keywords)
        except PimdhmaError as error:
            error.for_command_line = error.for_command_line or str(error)
            error.args = tuple(_reword(str(message)) for message in error.args)
            raise

    reworded.__module__ = "pimdhma.api"  # where pickle finds it
    return reworded


def _reword(message: str) -> str:
    message = re.sub(r"\bwith -o\b", "with `output`", message)
    return _FLAG.sub(_keyword, message.replace("run the same command", "make the same call"))


def _keyword(flag: re.Match[str]) -> str:
    name, value = flag[1].replace("-", "_"), flag[2]
    if name not in _IS_SWITCH:
        return flag[0]
    if _IS_SWITCH[name]:
        return f"{name}=True" + (f" {value}" if value else "")
    if not value:
        return f"`{name}`"
    return f"{name}={value}" if re.fullmatch(r'[A-Z]+|[-+\d.e]+|".*"', value) else f'{name}="{value}"'
