"""Keep BLAS on one thread while any run is under way, so that it does not fight the workers."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController


@lru_cache(maxsize=1)
def _controller(modules_loaded: int) -> Any:
    """Finding the libraries takes milliseconds, and only an import can add one."""
    return ThreadpoolController()


class _SharedLimit:
    """The limit is process-wide: the first run to start sets it, and the last to end restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._runs = 0
        self._limit: Any = None

    @contextmanager
    def __call__(self) -> Iterator[None]:
        import scipy.special  # noqa: F401  (loads SciPy's own BLAS, so that it is limited too)

        with self._lock:
            if self._runs == 0:
                self._limit = _controller(len(sys.modules)).limit(limits=1, user_api="blas")
            self._runs += 1
        try:
            yield
        finally:
            with self._lock:
                self._runs -= 1
                if self._runs == 0:
                    self._limit.restore_original_limits()


single_threaded_blas = _SharedLimit()
