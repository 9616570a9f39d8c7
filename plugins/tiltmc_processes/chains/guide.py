"""A tilt by a value function V: a move from x to y has its rate multiplied by V(y) / V(x) (Doob's h-transform).

V is a sum over the ways to succeed. Each way follows a path through its own list of states, and once the path has
left that list, the way's value is 1 for good.
"""

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from tiltmc import Array

LEAST_VALUE = 1e-280  # a ratio of two values, times a rate, is then finite
LEAST_FACTOR = 1e-9  # no move is ruled out, and yet a path of a million steps seldom takes a hopeless one
LEAST_IF_THINNED = 0.2  # a rejected candidate weighs one over its factor too; at 0.1 that gave weights a long tail


@attrs.frozen(eq=False, slots=False)
class Guide:
    """`values` has a row for each span of time, which `ends` bound, and a column for each state of any way.

    `opening` holds the value of each state in which a path may start.
    `successors` gives a state's next one for each of its moves. `firsts` holds each way's first state, and
    `links` the pairs (move, way) in which the move can change the way's state, ordered by move. `floors` holds each
    move's least factor.
    """

    values: Array
    opening: Array
    ends: Array
    successors: NDArray[np.int32]
    firsts: NDArray[np.intp]
    links: NDArray[np.intp]
    floors: Array

    @cached_property
    def link_ends(self) -> NDArray[np.intp]:
        """Where each move's links begin, and then their number."""
        return np.searchsorted(self.links[0], np.arange(self.successors.shape[1] + 1))

    def span(self, t: Any) -> Any:
        return np.searchsorted(self.ends[:-1], t, side="right")

    def factors(self, places: Any, t: Any, moves: int) -> Array:
        """Return the factors `(moves, n)` of the first moves, for paths whose ways are at `places`, `(ways, n)`."""
        row, (move, way) = self.span(t) * self.values.shape[1], self.links[:, : self.link_ends[moves]]
        here = self.values.take(row + places)
        gains = self.values.take(row + self.successors[places[way], move[:, None]]) - here[way]
        if not np.array_equal(move, np.arange(moves)):
            gains = (np.arange(moves)[:, None] == move) @ gains
        return np.maximum(1 + gains / here.sum(axis=0), self.floors[:moves, None])
