import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import chain, islice
from typing import Any

from tiltmc import Mapper, component, key


def usable_cores() -> int:
    """Return how many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _in_order(pool: Executor, window: int, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Keep a bounded number of items in flight, so that memory is flat and a stop is prompt."""
    items = iter(items)
    first = list(islice(items, 2))
    if len(first) < 2:
        yield from map(function, first)
        return
    pending: deque[Future[Any]] = deque()
    try:
        for item in chain(first, items):
            pending.append(pool.submit(function, item))
            if len(pending) >= window:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


@component
class Threads:
    """Threads in this process. A Python payoff must be safe to call from several at once."""

    workers: int | None = key("How many; one for each usable core if absent.", default=None, least=1, most=1024)

    @contextmanager
    def open(self) -> Iterator[Mapper]:
        workers = self.workers or usable_cores()
        if workers == 1:
            yield map
            return
        with ThreadPoolExecutor(workers, "tiltmc") as pool:
            yield partial(_in_order, pool, 2 * workers)
