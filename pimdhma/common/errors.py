"""The errors that a user can meet. Each carries the exit status of the command line."""

from collections.abc import Mapping, Sequence


class PimdhmaError(Exception):
    """An error whose message tells the user all there is to know."""

    exit_status = 1
    for_command_line = ""  # the message with its flags, once `pimdhma.api` has put keywords in their place


class InputError(PimdhmaError):
    """A deck, file or option cannot be used. Takes one message for each fault."""

    exit_status = 2

    def __str__(self) -> str:
        if len(self.args) == 1:
            return str(self.args[0])
        return "\n  - ".join([f"{len(self.args)} faults:", *self.args])


class RunError(PimdhmaError):
    """The run cannot go on, but what it saved is sound and it can be resumed."""


class TrajectoryError(RunError):
    """The trajectory itself went wrong: it blew up, or an atom left its site."""


class Stopped(PimdhmaError):
    """A signal or the wall-time limit stopped the run. The same call resumes it."""

    exit_status = 75


class Waiting(PimdhmaError):
    """The run needs the results of jobs. The same call reads what has come back, and goes on."""

    exit_status = 76

    def __init__(self, message: str, waiting: Sequence[str] = (), rejected: Mapping[str, str] | None = None) -> None:
        super().__init__(message)
        self.waiting = list(waiting)  # the jobs' folders
        self.rejected = dict(rejected or {})  # for those of them whose result cannot be used: the reason
