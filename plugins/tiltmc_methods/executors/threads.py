import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any

import attrs

from tiltmc import Mapper, component, key


def usable_cores() -> int:
    """Return how many cores this process may run on."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@attrs.frozen
class _Threaded:
    """Keeps a bounded number of items in flight, so that memory is flat and a stop is prompt."""

    pool: Executor
    workers: int

    def __call__(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        items, pending = iter(items), deque[Future[Any]]()
        try:
            while (more := list(islice(items, 2 * self.workers - len(pending)))) or pending:
                if len(more) == 1 and not pending:
                    yield function(more[0])
                    continue
                pending.extend(self.pool.submit(function, item) for item in more)
                yield pending.popleft().result()
        finally:
            for future in pending:
                future.cancel()

    def unordered(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[tuple[int, Any]]:
        numbered, running = enumerate(items), dict[Future[Any], int]()
        while True:
            for at, item in islice(numbered, self.workers - len(running)):
                running[self.pool.submit(function, item)] = at
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()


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
            yield _Threaded(pool, workers)
