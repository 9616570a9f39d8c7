"""Run blocks side by side in this process, so that their calls of the user's function can be answered together."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from queue import SimpleQueue
from threading import Thread
from typing import Any, NamedTuple, TypeVar

from tiltmc._base.arrays import Array
from tiltmc._base.rows import RowFunction, calling_by

T = TypeVar("T")


class Call(NamedTuple):
    function: RowFunction
    rows: Array


class _Abandoned(BaseException):
    """Unwinds a block whose call will get no answer."""


class _Block:
    """A thread that runs only between a message to it and its own next message, so no two run at once."""

    def __init__(self, work: Callable[[], object]) -> None:
        self._inbox, self._outbox = SimpleQueue[Any](), SimpleQueue[tuple[Call | None, object, BaseException | None]]()
        self.call: Call | None = None
        self.result: Any = None
        Thread(target=self._run, args=(work,), name="tiltmc-block", daemon=True).start()

    def _received(self) -> Any:
        if (message := self._inbox.get()) is _Abandoned:
            raise _Abandoned
        return message

    def _ask(self, function: RowFunction, rows: Array) -> object:
        self._outbox.put((Call(function, rows), None, None))
        return self._received()()

    def _run(self, work: Callable[[], object]) -> None:
        try:
            with suppress(_Abandoned), calling_by(self._ask):
                self._received()
                self._outbox.put((None, work(), None))
        except BaseException as error:
            self._outbox.put((None, None, error))

    def advance(self, reply: Callable[[], object] | None = None) -> None:
        """Let it run to its next call, or to its end."""
        self._inbox.put(reply)
        self.call, self.result, error = self._outbox.get()
        if error:
            raise error

    def abandon(self) -> None:
        self._inbox.put(_Abandoned)


def in_lockstep(
    works: Sequence[Callable[[], T]], answer: Callable[[list[Call]], list[Callable[[], object]]]
) -> list[T]:
    """Return the result of each work. Once all wait in `by_rows`, `answer` gives a function that replies to each."""
    blocks = list(map(_Block, works))
    try:
        for block in blocks:
            block.advance()
        while waiting := [block for block in blocks if block.call]:
            for block, reply in zip(waiting, answer([block.call for block in waiting if block.call]), strict=True):
                block.advance(reply)
        return [block.result for block in blocks]
    finally:
        for block in blocks:
            block.abandon()
