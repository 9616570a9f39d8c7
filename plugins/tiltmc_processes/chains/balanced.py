"""A law that favours no way to succeed, for checking one that does (balanced failure biasing; Shahabuddin 1994)."""

import math
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, Walk

_OWN = 0.4  # the share of the moves that keep their own law, so that a path can pass through likely ones cheaply
_AGAIN = 0.3  # the share that repeat the last move; three failures in one of thirty groups are otherwise never seen


@attrs.frozen(eq=False)
class Balanced:
    """Makes a move by its own law, evenly among the possible ones, or as it did last. It keeps their total rate.

    A path is given up once its log weight is under `log_least`, or after `most_steps`. `log_weights` gains those that
    the paths would have had under the law that is being checked. `last` holds the number of each path's last move.
    """

    log_weights: Array
    log_least: float
    most_steps: int
    last: Any = attrs.field(default=attrs.Factory(lambda self: np.full(len(self.log_weights), -1), takes_self=True))

    def opening(self, chances: Array) -> Array:
        """Return the factors of the initial law."""
        return _OWN + (1 - _OWN) / (len(chances) * chances)

    def rates(self, walk: Walk, own: Array, moves: Any, log_weights: Array) -> Array:
        light = (log_weights[walk.rows] < self.log_least) | (walk.step >= self.most_steps)
        log_weights[walk.rows[light]] = -math.inf
        walk.end(light)
        possible = own > 0
        again = possible & (moves == self.last[walk.rows])
        even = (1 - _OWN - _AGAIN * again.any(axis=0)) / np.maximum(possible.sum(axis=0), 1)
        return _OWN * own + own.sum(axis=0) * (even * possible + _AGAIN * again)
