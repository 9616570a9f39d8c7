"""Random numbers as a hash of the path and the step (SplitMix64; Steele, Lea and Flood 2014).

So a compiled loop, which takes a few paths at a time, draws the same paths as the walk in lock-step.
"""

import numpy as np

from tiltmc import Array, Points, Walk, uniforms_from_digits

_GAMMA, _FIRST, _SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


def key_of(points: Points) -> np.uint64:
    return np.uint64(points.stream.generator().bit_generator.random_raw())


def hashed_uniforms(key: np.uint64, walk: Walk, count: int) -> Array:
    """Return each path's uniform number `count`."""
    z = ((walk.rows.astype(np.uint64) << np.uint64(40)) + np.uint64(count)) * _GAMMA + key
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return uniforms_from_digits((z ^ (z >> np.uint64(31))) >> np.uint64(12))
