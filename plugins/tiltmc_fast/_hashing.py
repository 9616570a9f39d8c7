"""The random numbers of the compiled loops: a hash of a counter, which holds a path's row and its step."""

from typing import Any

import numpy as np

from tiltmc_fast._compile import inlined
from tiltmc_fast._elementary import logarithm

_GAMMA, _FIRST, _SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))
_ROW_SHIFT = 40  # as in the twin
_ONE_BITS = np.float64(1).view(np.uint64)


@inlined
def first_counter(row: int) -> int:
    return row << _ROW_SHIFT


@inlined
def row_of(counter: int) -> int:
    return counter >> _ROW_SHIFT


@inlined
def count_of(counter: int) -> int:
    return counter & ((1 << _ROW_SHIFT) - 1)


@inlined
def uniform(key: Any, counter: int) -> float:
    z = np.uint64(counter) * _GAMMA + key
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return np.uint64((z ^ (z >> np.uint64(31))) >> np.uint64(12) | _ONE_BITS).view(np.float64) - 1 + 2.0**-53


@inlined
def draw(path: Any, key: Any, timed: bool, n: int) -> None:
    """Draw each lane's `uniform` from its `counter` and, if `timed`, an exponential time `held` from the next."""
    for i in range(n):
        path.uniform[i] = uniform(key, path.counter[i])
    for i in range(n if timed else 0):
        path.held[i] = uniform(key, path.counter[i] + 1)
    for i in range(n if timed else 0):
        path.held[i] = -logarithm(path.held[i])
