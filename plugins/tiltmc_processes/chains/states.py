"""List the states of a chain that matter, likeliest first.

A state's cost is that of the cheapest way to it, where a move costs the log of the greatest rate over its own. So
the list follows the chain's drift, and climbs against it evenly in all directions.
"""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from tiltmc import Array, Formula, RunError, Walk

_COST_OF_A_SURE_MOVE = 0.05  # above 0, so that a drift to infinity cannot take the whole list
_NEAR_THE_BEST = 1.0  # states within a factor of e of the likeliest are listed together, which saves rounds
_MOST_ROUNDS = 4096  # about half a second; only a long, thin chain lists so few states in each


@attrs.frozen(eq=False)
class Goal:
    """Meet `target` before `stop`; or, if `final`, be in `target` at the horizon."""

    target: Formula
    stop: Formula | None = None
    final: bool = False


@attrs.frozen(eq=False)
class Graph:
    """Listed states, the starts first. `rates` and `successors` have a row for each, and a column for each move.

    A successor is -1 if it is not listed. A state that ends a path has no rates. `paying` marks the target, and
    `ending` that or the stop.
    """

    rates: Array
    successors: NDArray[np.intp]
    paying: NDArray[np.bool_]
    ending: NDArray[np.bool_]


class Listing:
    """A list of states that can grow. Only the entries of the state in `free` change; the rest stay at the start."""

    def __init__(self, model: Any, goal: Goal, free: NDArray[np.bool_]) -> None:
        self._model, self._goal, starts = model, goal, model.start_states
        self._changes = model.changes * free[:, None]
        self._moving = self._changes.any(axis=0) | (not model.continuous)
        # A state is known by a sum with random odd factors. Two that collide would cost speed, and add no bias.
        factors = np.random.default_rng(0).integers(2**62, size=len(free)) * 2 + 1
        self._change_keys = factors @ self._changes.astype(np.int64)
        self._states = starts.copy()
        self._seen: set[int] = set()
        self._parts: list[tuple[Any, ...]] = []
        self._rounds = 0
        self._open = self._listed(starts, factors @ starts.astype(np.int64), np.zeros(starts.shape[1]))

    def __len__(self) -> int:
        return len(self._seen)

    @property
    def complete(self) -> bool:
        return not len(self._open[0])

    def _options(self, states: Array) -> tuple[Array, Any, Any, Any]:
        """Return the rates and the moves from each state, `(n, choices)`, and whether it pays and ends."""
        count, goal = states.shape[1], self._goal
        walk = Walk(self._model, None, states, np.arange(count))
        paying = goal.target(walk.variable, count)
        ended = paying + goal.stop(walk.variable, count) if goal.stop else paying
        if not ended.max() < np.inf or states.min() < 0:
            raise RunError("the chain can reach a state that is not valid")
        rates, moves = np.zeros((count, self._model.noise.choices)), np.zeros((count, self._model.noise.choices), int)
        if len(going := np.flatnonzero((ended == 0) | goal.final)):
            own, numbers = self._model.options(Walk(self._model, None, states[:, going], going))
            rates[going, : len(own)], moves[going, : len(own)] = (own * self._moving[numbers]).T, numbers.T
        return rates, moves, paying != 0, ended != 0

    def _listed(self, states: Array, keys: Any, costs: Array) -> tuple[Any, ...]:
        """Add states. Return the cost, key, parent and move of each way from them to one that is not listed."""
        first, count = len(self), len(keys)
        if first + count > self._states.shape[1]:
            self._states = np.pad(self._states, ((0, 0), (0, first + count)))
        self._states[:, first : first + count] = states
        self._seen.update(keys.tolist())
        rates, moves, *marks = self._options(states)
        onward = keys[:, None] + self._change_keys[moves]
        self._parts.append((keys, rates, onward, *marks))
        row, column = np.nonzero(rates)
        new = self._unseen(onward[row, column])
        row, column = row[new], column[new]
        steps = _COST_OF_A_SURE_MOVE + np.log(rates.max(axis=1)[row] / rates[row, column])
        return costs[row] + steps, onward[row, column], first + row, moves[row, column]

    def _unseen(self, keys: Any) -> Any:
        return ~np.fromiter(map(self._seen.__contains__, keys.tolist()), bool, len(keys))

    def grow(self, size: int) -> None:
        """List states until there are `size`, or no more."""
        while len(self) < size and not self.complete and self._rounds < _MOST_ROUNDS:
            costs, keys, parents, moves = self._open
            order = costs.argsort(kind="stable")
            taken = max(np.count_nonzero(costs <= costs[order[0]] + _NEAR_THE_BEST), len(costs) // 4)
            best, rest = order[:taken], order[taken:]
            best = best[np.sort(np.unique(keys[best], return_index=True)[1])]
            best = best[self._unseen(keys[best])]
            best, rest = best[: size - len(self)], np.concatenate([best[size - len(self) :], rest])
            self._open = tuple(part[rest] for part in self._open)
            if len(best):
                states = self._states[:, parents[best]] + self._changes[:, moves[best]]
                more = self._listed(states, keys[best], costs[best])
                self._open = tuple(map(np.concatenate, zip(self._open, more, strict=True)))
            self._rounds += 1

    def graph(self) -> Graph:
        keys, rates, onward, *marks = map(np.concatenate, zip(*self._parts, strict=True))
        order = keys.argsort()
        found = order[np.searchsorted(keys[order], onward).clip(max=len(keys) - 1)]
        # A move that cannot happen here may happen once the entries that are held have changed.
        unlisted = np.where(rates > 0, -1, np.arange(len(keys))[:, None])
        return Graph(rates, np.where(keys[found] == onward, found, unlisted), *marks)
