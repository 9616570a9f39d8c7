"""Cut time into windows, in each of which a rate's proven upper bound is close to the rate.

Paths are exact with any windows. Narrow ones only spare candidates that thinning would reject.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from tiltmc import Array

_GAP = 0.02  # between the integrals of the two bounds; a tilt's weights spread as more candidates are rejected
_MOST_WINDOWS = 1024  # each costs every path a step
_MOST_ROUNDS = 200
_NARROWEST = 2.0**-40  # of the horizon; a bound that is infinite on so short a window is taken to be so on all
_HALVINGS_OF_A_JUMP = 20  # hardly a candidate then falls in the window that holds it

Bounds = Callable[[Array, Array], Array]


class UnboundedError(Exception):
    """Its arguments are a move and a time near which its rate has no finite bound."""


def _cuts(bounds: Bounds, starts: Array, ends: Array, rows: Any) -> Array:
    """Return the middles of some windows; or, where the rate in `rows` jumps once, two times close about the jump."""

    def gaps(starts: Array, ends: Array) -> Array:
        low, high = bounds(starts, ends).reshape(2, -1, len(starts))[:, rows, np.arange(len(starts))]
        return high - low

    middles, whole, jumping = (starts + ends) / 2, gaps(starts, ends), np.ones(len(starts), bool)
    for _ in range(_HALVINGS_OF_A_JUMP):
        middle = (starts + ends) / 2
        early, late = gaps(starts, middle), gaps(middle, ends)
        jumping &= (np.maximum(early, late) > whole / 2) & (np.minimum(early, late) < whole / 4)
        if not jumping.any():
            break
        starts, ends = np.where(early > late, starts, middle), np.where(early > late, middle, ends)
    return np.concatenate([middles[~jumping], starts[jumping], ends[jumping]])


def window_ends(bounds: Bounds, edges: Array) -> Array:
    """Refine the windows between `edges`. `bounds(starts, ends)` is `(2, moves, states, windows)`, the start first."""
    most = _MOST_WINDOWS + len(edges)
    for _ in range(_MOST_ROUNDS):
        (low, high), widths = bounds(edges[:-1], edges[1:]), np.diff(edges)
        if (split := (unbounded := ~(high[:, 0] < np.inf)).any(axis=0)).any():
            if widths[split].min() < _NARROWEST * edges[-1] or len(edges) > 8 * most:
                move, window = np.argwhere(unbounded)[0]
                raise UnboundedError(move, edges[window])
            edges = np.union1d(edges, (edges[:-1] + widths / 2)[split])
            continue
        high = np.where(np.isfinite(high), np.maximum(high, 0), 0).reshape(-1, len(widths))
        gaps = (high - np.fmin(np.fmax(low.reshape(high.shape), 0), high)) * widths
        gaps /= np.maximum(high @ widths, 1e-300)[:, None]
        gaps *= gaps.sum(axis=1, keepdims=True) > _GAP
        if not gaps.any() or len(edges) > most:
            break
        split = gaps.max(axis=0) > gaps.max() / 3
        edges = np.union1d(edges, _cuts(bounds, edges[:-1][split], edges[1:][split], gaps.argmax(axis=0)[split]))
    return edges[1:]
