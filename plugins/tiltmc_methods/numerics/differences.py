"""Gradients by finite differences."""

from collections.abc import Callable

import numpy as np

from tiltmc import Array

_STEP = 1e-6  # in normals: far above rounding, and far under any curvature
_CHUNK_NUMBERS = 2**18  # stays in the cache


def unit_gradients(height: Callable[[Array], Array], points: Array) -> Array:
    """Return the direction in which `height` rises at each point, or zeros where it is flat."""
    count, dim = points.shape
    rows = count * (dim + 1)
    heights = []
    for start in range(0, rows, length := max(_CHUNK_NUMBERS // dim, 64)):
        point, axis = np.divmod(np.arange(start, min(start + length, rows)), dim + 1)
        nudged = points[point]
        moved = np.flatnonzero(axis < dim)
        nudged[moved, axis[moved]] += _STEP
        heights.append(height(nudged))
    table = np.concatenate(heights).reshape(count, dim + 1)
    with np.errstate(all="ignore"):
        rises = table[:, :-1] - table[:, -1:]
        rises /= np.abs(rises).max(axis=1, keepdims=True)
        units = rises / np.linalg.norm(rises, axis=1, keepdims=True)
    return np.where(np.isfinite(units).all(axis=1, keepdims=True), units, 0.0)
