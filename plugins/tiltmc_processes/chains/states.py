"""List the states of a chain that matter, likeliest first.

A state's cost is that of the cheapest way to it, where a move costs the log of the greatest rate over its own. So
the list follows the chain's drift, and climbs against it evenly in all directions.
"""

from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from tiltmc import Array, Formula, RunError, Walk, supports
from tiltmc_processes.chains.scheme import Network
from tiltmc_processes.payoffs.rule import worth_of

_COST_OF_A_SURE_MOVE = 0.05  # above 0, so that a drift to infinity cannot take the whole list
_COST_OF_AN_EVENT = 1.0  # it is sure to happen, but only a few times
_NEAR_THE_BEST = 1.0  # states within a factor of e of the likeliest are listed together, which saves rounds
_MOST_ROUNDS = 4096  # about half a second; only a long, thin chain lists so few states in each


@attrs.frozen(eq=False)
class Goal:
    """Meet `target` before `stop`; or, if `final`, be in `target` at the horizon.

    `back` counts as `stop` once a path has been away from it. With a `worth`, a state of the target counts by the
    mean integral of that while a path stays there.
    """

    target: Formula
    stop: Formula | None = None
    final: bool = False
    back: Formula | None = None
    worth: Formula | None = None


@attrs.frozen(eq=False)
class Graph:
    """Listed states, the starts first. `rates` and `successors` have a row for each, and a column for each move.

    A successor is -1 if it is not listed, and there are further ones for each set of timed events. A state that ends
    a path has no rates. `paying` is above 0 at the target, and `ending` marks that or the stop.
    """

    rates: Array
    successors: NDArray[np.intp]
    paying: Array
    ending: NDArray[np.bool_]
    states: Array


class Listing:
    """A list of states that can grow. Only the entries of the state in `free` change; the rest stay at the start.

    A state has one more entry, which is 1 if the path was away from the goal's `back` before it came there.
    """

    def __init__(self, model: Any, goal: Goal, free: NDArray[np.bool_]) -> None:
        self._model, self._goal, self._free = model, goal, free[:, None]
        self._scheme = model.scheme if supports(model, Network) else None
        self._events = self._scheme and self._scheme.events
        self._sets = self._scheme.due[0] if self._scheme else np.zeros((0, 0), bool)
        self._changes = np.pad(model.changes * self._free, ((0, 1), (0, self._sets.shape[1])))
        self._moving: Any = self._changes.any(axis=0) | (not model.continuous)
        # A state is known by a sum with random odd factors. Two that collide would cost speed, and add no bias.
        self._factors = np.random.default_rng(0).integers(2**62, size=len(free) + 1) * 2 + 1
        self._change_keys = self._factors @ self._changes.astype(np.int64)
        self._states = starts = np.pad(model.start_states, ((0, 1), (0, 0)))
        self._seen: set[int] = set()
        self._parts: list[tuple[Any, ...]] = []
        self._rounds = 0
        self._open = self._listed(starts, self._factors @ starts.astype(np.int64), np.zeros(starts.shape[1]))

    def __len__(self) -> int:
        return len(self._seen)

    @property
    def complete(self) -> bool:
        return not len(self._open[0])

    def _walk(self, states: Array) -> Walk:
        return Walk(self._model, None, states[:-1], np.arange(states.shape[1]))

    def _away(self, states: Array) -> Array:
        """Return the last entry of the states that follow these."""
        back = self._goal.back
        return np.maximum(states[-1], 1 - back(self._walk(states).variable, states.shape[1])) if back else states[-1]

    def _after(self, states: Array, moves: Any) -> Array:
        """The moves after the model's own stand for its sets of timed events."""
        later = states + self._changes[:, moves]
        if self._events:
            due = np.pad(self._sets, ((0, 0), (self._model.noise.choices, 0)))[:, moves]
            settled = self._events.settled(self._events.holding(states[:-1]), later[:-1], 0.0, due)
            later[:-1] = np.where(self._free, settled, later[:-1])
        later[-1] = self._away(states)
        return later

    def _options(self, states: Array) -> tuple[Array, Any, Any, Any]:
        """Return the rates and the moves from each state, `(n, choices)`, and what it pays and whether it ends."""
        count, goal, walk = states.shape[1], self._goal, self._walk(states)
        paying = goal.target(walk.variable, count)
        ended = paying + goal.stop(walk.variable, count) if goal.stop else paying
        ended = ended + goal.back(walk.variable, count) * states[-1] if goal.back else ended
        if not ended.max() < np.inf or states.min() < 0:
            raise RunError("the chain can reach a state that is not valid")
        rates, moves = np.zeros((count, self._model.noise.choices)), np.zeros((count, self._model.noise.choices), int)
        if len(going := np.flatnonzero((ended == 0) | goal.final)):
            own, numbers = self._model.options(onward := self._walk(states[:, going]))
            own = self._scheme.usual_rates(onward.state) if self._scheme and self._scheme.varying else own
            rates[going, : len(own)], moves[going, : len(own)] = (own * self._moving[numbers]).T, numbers.T
        if goal.worth and paying.any():
            paying = np.where(paying, worth_of(self._model, goal.worth, walk.state), 0)
        return rates, moves, paying, ended != 0

    def _listed(self, states: Array, keys: Any, costs: Array) -> tuple[Any, ...]:
        """Add states. Return the cost, key, parent and move of each way from them to one that is not listed."""
        first, count = len(self), len(keys)
        if first + count > self._states.shape[1]:
            self._states = np.pad(self._states, ((0, 0), (0, first + count)))
        self._states[:, first : first + count] = states
        self._seen.update(keys.tolist())
        rates, moves, paying, ending = self._options(states)
        steps = np.where(rates > 0, _COST_OF_A_SURE_MOVE + np.log(rates.max(axis=1)[:, None] / rates), np.inf)
        if sets := self._sets.shape[1]:
            moves = np.hstack([moves, np.tile(rates.shape[1] + np.arange(sets), (count, 1))])
            events = np.where(ending & (not self._goal.final), np.inf, _COST_OF_AN_EVENT)
            steps = np.hstack([steps, np.tile(events[:, None], sets)])
        row, column = np.nonzero(possible := steps < np.inf)
        leaving = self._factors[-1] * (self._away(states) - states[-1]).astype(np.int64)
        onward = (keys + leaving)[:, None] + self._change_keys[moves]
        if self._events and len(row):
            onward[row, column] = self._factors @ self._after(states[:, row], moves[row, column]).astype(np.int64)
        self._parts.append((keys, rates, possible, onward, paying, ending))
        new = self._unseen(onward[row, column])
        row, column = row[new], column[new]
        return costs[row] + steps[row, column], onward[row, column], first + row, moves[row, column]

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
                states = self._after(self._states[:, parents[best]], moves[best])
                more = self._listed(states, keys[best], costs[best])
                self._open = tuple(map(np.concatenate, zip(self._open, more, strict=True)))
            self._rounds += 1

    def graph(self) -> Graph:
        keys, rates, possible, onward, paying, ending = map(np.concatenate, zip(*self._parts, strict=True))
        order = keys.argsort()
        found = order[np.searchsorted(keys[order], onward).clip(max=len(keys) - 1)]
        # A move that cannot happen here may happen once the entries that are held have changed.
        unlisted = np.where(possible, -1, np.arange(len(keys))[:, None])
        return Graph(
            rates, np.where(keys[found] == onward, found, unlisted), paying, ending, self._states[:-1, : len(keys)]
        )
