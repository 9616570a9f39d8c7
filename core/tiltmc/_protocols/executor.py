"""An executor."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Protocol

Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


class Executor(Protocol):
    """Maps a function over blocks."""

    def open(self) -> AbstractContextManager[Mapper]:
        """Start the workers for one run, and give a lazy `map` whose results come in order."""
