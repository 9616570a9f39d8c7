"""The random numbers of the loops that follow one path at a time: a hash of the path and the step."""

from typing import Any

import numpy as np

from tiltmc import Array
from tiltmc_fast._compile import bare_kernel, inlined
from tiltmc_fast._elementary import logarithm

BATCH = 16  # enough to vectorise, and few enough that a short path wastes little

_GAMMA, _FIRST, _SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


@inlined
def uniform(key: Any, counter: Any) -> float:
    z = counter * _GAMMA + key
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return (np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@bare_kernel
def draw_uniforms(out: Array, key: Any, counter: Any) -> None:
    """Draw every other number from `counter` on."""
    for i in range(BATCH):
        out[i] = uniform(key, counter + np.uint64(2 * i))


@bare_kernel
def draw_waits(waits: Array, key: Any, counter: Any) -> None:
    """Draw the next few steps' exponentials together, in a loop that vectorises."""
    draw_uniforms(waits, key, counter)
    for i in range(len(waits)):
        waits[i] = -logarithm(waits[i])
