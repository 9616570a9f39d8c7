"""Send blocks to other processes: in groups, with a bounded number in flight, and back in order."""

import io
import math
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache, partial
from itertools import islice
from typing import Any, Generic, Protocol, TypeVar

import attrs

from tiltmc import RunError

_SECONDS_PER_TASK = 0.1  # at least; a stop is still prompt
_TASKS_TO_SPARE = 3  # the driver could serve so many times the workers that it has
_DEAREST_TASK = 0.02  # seconds; what the driver spends beyond that, it spends on waiting
_TASKS_REMEMBERED = 64  # in the running mean of that cost
_LARGEST_GROUP = 1024  # bounds the results held at once


class Pool(Protocol):
    """Runs `work(payload, items)` somewhere, and again if its worker dies."""

    @property
    def workers(self) -> int: ...

    def submit(self, payload: bytes, items: list[Any]) -> Any: ...

    def result(self, task: Any) -> tuple[list[Any], float]: ...

    def cancel(self, task: Any) -> None: ...


class WaitingPool(Pool, Protocol):
    def ended(self, tasks: list[Any]) -> list[Any]: ...


P = TypeVar("P", bound=Pool)


class WorkerKilledError(RunError):
    """A pool has given up on a task."""

    def __init__(self, message: str = "") -> None:
        super().__init__(message or "this work keeps killing its worker. The payoff may crash, or run out of memory.")


def _unpickled(payload: bytes) -> Any:
    try:
        return pickle.loads(payload)
    except (ImportError, AttributeError) as error:
        raise RunError(f"a worker cannot load the job: {error}. Install the same plugins on every worker.") from None


_loaded = lru_cache(maxsize=2)(_unpickled)


def work(payload: bytes, items: list[Any]) -> tuple[list[Any], float]:
    """Return the results of a pickled function, and the seconds that each took."""
    function, started = _loaded(payload), time.perf_counter()
    return [function(item) for item in items], (time.perf_counter() - started) / len(items)


def _pickled(function: object) -> bytes:
    import cloudpickle

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, value: object) -> object:
            # Before Python 3.12 it holds a lock, which would keep a class that has one from being sent whole.
            if type(value) is cached_property:
                return cached_property, (value.func,), {"attrname": value.attrname}
            return super().reducer_override(value)

    Pickler(file := io.BytesIO()).dump(function)
    return file.getvalue()


def _payload(function: object) -> bytes:
    try:
        return _pickled(function)
    except (TypeError, pickle.PicklingError) as error:
        raise RunError(f"the job cannot be sent to other processes: {error}. Use the executor `threads`.") from error


def _on_pickled(function: Callable[[Any], Any], item: bytes) -> Any:
    try:
        loaded = _unpickled(item)
    except RunError as error:
        return error
    return function(loaded)


@attrs.define(eq=False)
class _Grouping(Generic[P]):
    """Sizes tasks by the clock, which cannot change a result. `least_cost` is the seconds that a task must cost."""

    pool: P
    least_cost: float = 0.0
    _cost: float = attrs.field(default=0.0, init=False)
    _last: tuple[bytes, float] = attrs.field(default=(b"", math.inf), init=False)

    def __call__(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        pool, payload = self.pool, _payload(function)
        seconds = self._last[1] if self._last[0] == payload else math.inf
        items, pending, ahead = iter(items), deque[Any](), deque[Any]()
        try:
            while True:
                started = time.process_time()
                while len(pending) < (window := 2 * pool.workers):
                    cost = max(self._cost, self.least_cost)
                    size = min(max(_SECONDS_PER_TASK, _TASKS_TO_SPARE * pool.workers * cost) / seconds, _LARGEST_GROUP)
                    ahead.extend(islice(items, max(int(max(size, 1) * window) - len(ahead), 0)))
                    if not ahead:
                        break
                    # Groups shrink toward the end, until one more task would cost the driver more than it saves.
                    size = min(size, max(len(ahead) / window, math.sqrt(len(ahead) * cost / seconds)), len(ahead))
                    pending.append(pool.submit(payload, [ahead.popleft() for _ in range(max(int(size), 1))]))
                if not pending:
                    return
                results, taken = pool.result(pending[0])
                pending.popleft()
                seconds = max(taken, 1e-9, seconds / 4 if seconds < math.inf else 0)  # one quick item proves little
                self._last = payload, seconds
                self._cost += (min(time.process_time() - started, _DEAREST_TASK) - self._cost) / _TASKS_REMEMBERED
                yield from results
        finally:
            for task in pending:
                pool.cancel(task)


@attrs.define(eq=False)
class Pooled(_Grouping[WaitingPool]):
    """The `ParallelMapper` of a pool that runs `work(payload, items)` in other processes.

    The pool has a count of `workers`. Its `submit(payload, items)` returns a task, `result(task)` waits for what `work`
    returned, `ended(tasks)` waits for some to end and returns those, and `cancel(task)` drops one. If a task keeps
    killing its worker, `result` raises `WorkerKilledError`.
    """

    @property
    def workers(self) -> int:
        return self.pool.workers

    def unordered(self, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[tuple[int, Any]]:
        pool, payload = self.pool, _payload(partial(_on_pickled, function))
        numbered, running, ended = enumerate(items), dict[Any, int](), list[tuple[int, Any]]()
        try:
            ready = next(numbered, None)
            while True:
                # Idle workers are served first: the caller and the next item can take their time after that.
                while ready and len(running) < pool.workers:
                    try:
                        running[pool.submit(payload, [_payload(ready[1])])] = ready[0]
                    except RunError as error:
                        ended.append((ready[0], error))
                    ready = next(numbered, None)
                yield from ended
                if not running:
                    return
                ended = []
                for task in pool.ended(list(running)):
                    try:
                        ended.append((running[task], pool.result(task)[0][0]))
                    except WorkerKilledError as error:
                        ended.append((running[task], error))
                    del running[task]
        finally:
            for task in running:
                pool.cancel(task)


def in_groups(pool: Pool, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Map over items. The clock sets only how many share a task, which cannot change a result."""
    return _Grouping(pool)(function, items)
