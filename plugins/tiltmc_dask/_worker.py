"""What a task does on a Dask worker."""

import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from importlib.metadata import version
from typing import Any

from tiltmc_methods import work

_fetching = threading.Lock()


@cache
def installed() -> str:
    return version("tiltmc")


@lru_cache(maxsize=4)
def _fetched(reference: str) -> bytes:
    from distributed import get_worker
    from distributed.utils import sync

    worker = get_worker()
    return bytes(sync(worker.loop, worker.scheduler.get_metadata, keys=reference.split("/")))


@cache
def _threads(address: str, count: int) -> ThreadPoolExecutor:
    """Dask's own threads could all be waiting for these. Crates share them, so no more run than the worker allows."""
    return ThreadPoolExecutor(count, "tiltmc")


def served(payload: bytes | str, crate: bytes) -> tuple[bytes, ...]:
    """Work on each group of items, side by side. A payload that is text names one that the scheduler holds."""
    import cloudpickle
    from distributed import get_worker
    from distributed.utils import set_thread_state, thread_state

    with _fetching:
        function = _fetched(payload) if isinstance(payload, str) else payload
        worker, state = get_worker(), dict(vars(thread_state))
        threads = _threads(worker.address, worker.state.nthreads)

    def on_group(items: list[Any]) -> bytes:
        with set_thread_state(**state):  # the user's function may ask Dask for its worker
            return bytes(cloudpickle.dumps(work(function, items)))

    groups = pickle.loads(crate)
    return tuple(threads.map(on_group, groups) if len(groups) > 1 else map(on_group, groups))
