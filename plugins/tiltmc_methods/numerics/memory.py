"""Keep the last results of a costly function of arrays, as a run builds one law several times."""

import hashlib
import threading
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

_KEPT = 2  # a strategy's two candidates


def remembered(function: Callable[P, T]) -> Callable[P, T]:
    """The arguments are numbers and arrays, given by position."""
    kept, lock = dict[object, T](), threading.Lock()

    @wraps(function)
    def recalled(*arguments: P.args, **keywords: P.kwargs) -> T:
        arrays = [np.ascontiguousarray(one) for one in arguments]
        name = tuple((one.shape, hashlib.sha1(one.data, usedforsecurity=False).digest()) for one in arrays)
        with lock:
            kept[name] = kept.pop(name) if name in kept else function(*arguments, **keywords)
            while len(kept) > _KEPT:
                del kept[next(iter(kept))]
            return kept[name]

    return recalled
