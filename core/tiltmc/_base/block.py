"""What the code that works on a block can learn of its run, wherever the block is executed."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from functools import cache
from pkgutil import resolve_name
from typing import Any, TypeVar

import attrs
import numpy as np

from tiltmc._base.blas import single_threaded_blas
from tiltmc._base.errors import BudgetSpent
from tiltmc._base.notice import Notice

F = TypeVar("F", bound=Callable[..., object])
S = TypeVar("S")
T = TypeVar("T")


@attrs.define
class Demand:
    """Whether a map's results are still wanted. Blocks in threads see it change, and so end soon after Ctrl-C."""

    wanted: bool = True


@attrs.define
class _Block:
    kernels: Mapping[str, str] = attrs.field(factory=dict)
    deadline: float = math.inf
    demand: Demand = attrs.field(factory=Demand)
    notices: dict[Notice, None] = attrs.field(factory=dict)


_current: ContextVar[_Block] = ContextVar("block")


@cache
def _imported(target: str) -> Any:
    """Return a kernel, or the notice of why it cannot be had."""
    try:
        return resolve_name(target)
    except Exception as error:  # a compiler that does not suit this NumPy or this machine may raise anything
        message = f"Compiled kernels could not be loaded ({error!r}), so NumPy did their work, more slowly."
        return Notice("no-kernels", f"{message} Install the `fast` extra again, on every worker.")


@cache
def _keep_freed_memory() -> None:
    """Free one large, untouched array, once in each process.

    glibc then keeps up to twice that much freed memory (mallopt(3), on the dynamic mmap threshold). Otherwise it
    hands each block's arrays back to the system, and the page faults take as long as the arithmetic.
    """
    np.empty(24 * 2**20, np.uint8)


def in_block(function: Callable[[S], T], kernels: Mapping[str, str], demand: Demand, timed: tuple[S, float]) -> T:
    """Call `function` on an item, with the seconds that it has. Each kernel is given as `"module:function"`."""
    _keep_freed_memory()
    item, seconds = timed
    token = _current.set(_Block(kernels, time.perf_counter() + seconds, demand))
    try:
        with single_threaded_blas():
            return function(item)
    finally:
        _current.reset(token)


def compiled(name: str, twin: F) -> F:
    """Return the compiled kernel of that name if the run uses one, or else `twin`, which agrees to rounding."""
    kernels = _current.get(_Block()).kernels
    if isinstance(kernel := _imported(kernels[name]) if name in kernels else twin, Notice):
        note(kernel)
        return twin
    return kernel


def awaited(results: Iterator[T], seconds: float) -> Iterator[T]:
    """Yield an executor's results. While it waits for one, it can call `keep_time`."""
    waiting = _Block(deadline=time.perf_counter() + seconds)
    while True:
        token = _current.set(waiting)
        try:
            result = next(results)
        except StopIteration:
            return
        finally:
            _current.reset(token)
        yield result


def keep_time() -> None:
    """End the block if the run's time is up, or it was interrupted. A long loop calls this now and then."""
    block = _current.get(_Block())
    if time.perf_counter() > block.deadline or not block.demand.wanted:
        raise BudgetSpent("max_seconds")


def note(notice: Notice) -> None:
    """Report something about this block's samples. It reaches the result if they are estimation samples."""
    _current.get(_Block()).notices[notice] = None


def noted() -> tuple[Notice, ...]:
    return tuple(_current.get(_Block()).notices)
