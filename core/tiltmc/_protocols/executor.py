"""An executor."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeVar

from tiltmc._base.errors import RunError

S = TypeVar("S")
T = TypeVar("T")

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


class Executor(Protocol):
    """Maps a function over blocks."""

    def open(self) -> AbstractContextManager[Mapper]:
        """Start the workers for one run, and give a lazy `map` whose results come in order."""


class ParallelMapper(Protocol):
    """A `Mapper` that tells how wide it is, so that a run can keep all its workers busy.

    Its items may run dry and then go on, so it asks for more each time that it has yielded a result.
    """

    @property
    def workers(self) -> int: ...

    def unordered(self, function: Callable[[S], T], items: Iterable[S]) -> Iterator[tuple[int, T | RunError]]:
        """Give a worker one item at a time, and yield each one's index and result as it ends.

        The result of an item that cannot be sent, or keeps killing its worker, is a `RunError`.
        """
