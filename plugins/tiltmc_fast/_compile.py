"""The one way that kernels are compiled."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache

from tiltmc import Array

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}


@cache
def _warn_once(folder: str) -> None:
    warnings.warn(f"cannot save compiled kernels in {folder}, so each run compiles them again", stacklevel=1)


class _Cache(FunctionCache):
    """A cache whose failures cost only the time to compile."""

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return FunctionCache.load_overload(self, *arguments)
        except Exception:  # a damaged file is unpickled, which may raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            FunctionCache.save_overload(self, *arguments)
        except Exception:
            _warn_once(self.cache_path)


def kernel(function: Callable[..., Any], **more: Any) -> Callable[..., Any]:
    """Compile a serial loop that frees the GIL, so that the executor's own threads run it in parallel."""
    dispatcher = numba.njit(**_OPTIONS | more)(function)
    with suppress(RuntimeError):  # no folder for the cache is writable
        dispatcher._cache = _Cache(function)  # as `cache=True` does with numba's own
    return dispatcher


def bare_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that allocates nothing, without the counting of references that would slow its loop.

    `_nrt` is not documented, but numba's own library uses it, and the tests fail at once if it goes.
    """
    return kernel(function, _nrt=False)


def subroutine(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a bare kernel that only other kernels call. With no wrappers for Python, that takes far less time."""
    more: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(**_OPTIONS | more)(function)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a part of a kernel, into each place that calls it."""
    return numba.njit(inline="always", error_model="numpy")(function)


@inlined
def unsigned(index: Any) -> Any:
    """An unsigned index is spared the test for one that counts from the end."""
    return np.uint64(index)


def writable(values: Any = None) -> Array:
    """Return floats in the one layout that a kernel is compiled for. None gives an empty array."""
    return np.require(() if values is None else values, float, ["C", "W"])
