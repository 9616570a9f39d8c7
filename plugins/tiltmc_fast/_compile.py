"""The one way that kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any], **more: Any) -> Callable[..., Any]:
    """Compile a serial loop that frees the GIL, so that the executor's own threads run it in parallel."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, **more}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder for the cache is writable
        return numba.njit(**options)(function)


def bare_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a kernel that allocates nothing, without the counting of references that would slow its loop.

    `_nrt` is not documented, but numba's own library uses it, and the tests fail at once if it goes.
    """
    return kernel(function, _nrt=False)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a part of a kernel, into each place that calls it."""
    return numba.njit(inline="always", error_model="numpy")(function)
