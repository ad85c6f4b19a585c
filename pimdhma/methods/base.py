"""All that the driver knows of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

from pimdhma.common.arrays import Floats
from pimdhma.sampling.layout import Layout, Status

# Takes a track's name, its new columns, and the number of their first sample.
Sink = Callable[[str, Mapping[str, Floats], int], None]


class Method(ABC):
    """A run, moved on in short pieces. How it is split changes none of its bits."""

    status = Status.RUNNING  # after a TrajectoryError, which kind it was

    @property
    @abstractmethod
    def done(self) -> int:
        """Steps, with equilibration."""

    @property
    @abstractmethod
    def last_step(self) -> int:
        """Where the run ends, unless a target stops it sooner."""

    @abstractmethod
    def layout(self) -> Layout: ...

    @abstractmethod
    def state(self) -> Mapping[str, Floats]:
        """All that a checkpoint has to hold. Each array has at least one axis."""

    @abstractmethod
    def restore(self, state: Mapping[str, Floats], step: int) -> None: ...

    @abstractmethod
    def compile(self) -> None:
        """Load or compile the kernels now, and change nothing, so that no later piece takes long."""

    def close(self) -> None:  # noqa: B027 (most methods hold nothing to release)
        """Ends any process that `compile` started."""

    @abstractmethod
    def advance(self, limit: int, sink: Sink) -> None:
        """Take one piece, which ends at step `limit` at the latest. If outside forces fail, the state stays sound."""

    @abstractmethod
    def flush(self, sink: Sink) -> None:
        """Hand over every sample that has been taken. Raises TrajectoryError if the state is not worth saving."""

    @abstractmethod
    def first_look(self) -> tuple[int, int]:
        """For a target: the fewest production steps that could give a sound error bar, and a count to round to."""
