"""Send blocks to other processes: in groups, with a bounded number in flight, and back in order."""

import io
import pickle
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, lru_cache
from itertools import islice
from typing import Any, Protocol

from tiltmc import RunError

_SECONDS_PER_TASK = 0.1
_LARGEST_GROUP = 1024


class Pool(Protocol):
    """Runs `work(payload, items)` somewhere, and again if its worker dies."""

    @property
    def workers(self) -> int: ...

    def submit(self, payload: bytes, items: list[Any]) -> Any: ...

    def result(self, task: Any) -> tuple[list[Any], float]: ...

    def cancel(self, task: Any) -> None: ...


@lru_cache(maxsize=2)
def _loaded(payload: bytes) -> Callable[[Any], Any]:
    try:
        return pickle.loads(payload)
    except (ImportError, AttributeError) as error:
        raise RunError(f"a worker cannot load the job: {error}. Install the same plugins on every worker.") from None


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


def in_groups(pool: Pool, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """Map over items. The clock sets only how many share a task, which cannot change a result."""
    try:
        payload = _pickled(function)
    except (TypeError, pickle.PicklingError) as error:
        raise RunError(f"the job cannot be sent to other processes: {error}. Use the executor `threads`.") from error
    items, pending, size = iter(items), deque[Any](), 1
    ahead: deque[Any] = deque()
    try:
        while True:
            while len(pending) < (window := 2 * pool.workers):
                ahead.extend(islice(items, max(size * window - len(ahead), 0)))
                if not ahead:
                    break
                # Groups shrink toward the end, so that the workers finish together.
                pending.append(
                    pool.submit(payload, [ahead.popleft() for _ in range(min(size, -(-len(ahead) // window)))])
                )
            if not pending:
                return
            results, seconds = pool.result(pending[0])
            pending.popleft()
            size = int(min(max(_SECONDS_PER_TASK / max(seconds, 1e-9), 1), 4 * size, _LARGEST_GROUP))
            yield from results
    finally:
        for task in pending:
            pool.cancel(task)
