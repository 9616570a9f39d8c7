"""Calls of the user's own function, which a run may time, or share out among its workers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar, cast

from tiltmc._base.arrays import Array

T = TypeVar("T")
RowFunction = Callable[[Array], object]
Caller = Callable[[RowFunction, Array], object]

_caller: ContextVar[Caller | None] = ContextVar("caller", default=None)


@contextmanager
def calling_by(caller: Caller | None) -> Iterator[None]:
    token = _caller.set(caller)
    try:
        yield
    finally:
        _caller.reset(token)


def by_rows(function: Callable[[Array], T], rows: Array) -> T:
    """Return `function(rows)`, where each row of the answer depends on its own row alone.

    If the payoff offers `Trait.ROWWISE` and the function is slow, several workers each take some of the rows.
    """
    caller = _caller.get()
    with calling_by(None):  # the function may hold a run of its own
        return cast(T, caller(function, rows)) if caller else function(rows)
