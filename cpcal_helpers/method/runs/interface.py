"""What workers run, and the store remembers."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext

from cpcal_helpers.common.arrays import Floats
from cpcal_helpers.method.runs.reads import Watch


class Solver(ABC):
    """A function of a parameter vector that is worth remembering. It travels to the workers."""

    @property
    @abstractmethod
    def key(self) -> str:
        """A hash of everything besides the parameter vector that determines a result."""

    @abstractmethod
    def solve(self, values: Floats) -> Floats:
        """The result for `values` (d,). Raises ConvergenceError if there is none."""

    def watched(self) -> AbstractContextManager[Watch | None]:
        """What notes the files that a solve reads, if it may read any."""
        return nullcontext()
