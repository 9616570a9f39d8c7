"""The chance of success from each listed state of a chain, with or without a horizon.

Two chances are found at once. The upper one counts a path that leaves the list as a success, and the lower one as
a failure. Every method here only adds and multiplies positive numbers, so tiny chances keep their digits.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from tiltmc import Array
from tiltmc_processes.chains.states import Graph

MOST_ENTRIES = 2**22  # 32 MB for the table of states by times
_WIDEST_FACTORED = 1200  # a sparse LU costs about the cube of the graph's width: here, a second
COST_OF_A_PRODUCT = 4000  # Python's part of a sparse product, in entries of the matrix
_CHUNK = 32  # products that are weighted together, or made between two tests of convergence
_SETTLED = 1e-4  # the relative gain of a chunk at which iteration stops
_LONGEST_SERIES, _SERIES_BEFORE_STEPS = 3000, 1000  # beyond the first, implicit steps are the cheaper way
_STEPS_IN_AN_OCTAVE = 64  # implicit steps then add 1% to the variance of the time, relative to its square
_FEWEST_OCTAVES, _MOST_OCTAVES = 16, 30  # weights are uneven in the last span, so few paths may succeed in it


class TooCostlyError(Exception):
    """The solve would take more work than it may."""


@attrs.frozen(eq=False)
class Chances:
    """`upper` has a row for each span of time, and a column for each state; the last is for all that are not listed.

    `ends` holds the time at which each span ends. `opening` holds the upper and the lower chance of a path that
    starts in each state, `(states, 2)`.
    """

    upper: Array
    opening: Array
    ends: Array


@attrs.frozen(eq=False, slots=False)
class Equations:
    """The backward equations of several graphs, side by side. `work` bounds the entries that a solve may go through."""

    graphs: Sequence[Graph]
    work: float

    @cached_property
    def firsts(self) -> Any:
        """Where each graph's states begin, and then the place of those that are not listed."""
        return np.cumsum([0, *(len(graph.rates) for graph in self.graphs)])

    @cached_property
    def successors(self) -> Any:
        outside = self.firsts[-1]
        pairs = zip(self.graphs, self.firsts, strict=False)
        parts = [np.where(graph.successors < 0, outside, graph.successors + first) for graph, first in pairs]
        return np.vstack([*parts, np.full_like(parts[0][:1], outside)]).astype(np.int32)

    @cached_property
    def _rates(self) -> Any:
        from scipy.sparse import csr_array

        rates, size = np.vstack([graph.rates for graph in self.graphs]), self.firsts[-1] + 1
        row, column = np.nonzero(rates)
        return csr_array((rates[row, column], (row.astype(np.int32), self.successors[row, column])), (size, size))

    @cached_property
    def _totals(self) -> Array:
        return self._rates.sum(axis=1)

    @cached_property
    def paying(self) -> Array:
        """The upper and the lower chance when no time is left, `(states, 2)`."""
        paying = np.concatenate([graph.paying for graph in self.graphs])
        paying = paying / (paying.max() or 1)
        return np.vstack([np.column_stack([paying, paying]), [1.0, 0.0]])

    @cached_property
    def _extent(self) -> tuple[int, int]:
        """The most moves from a start to a state, and the most states of a graph at one such distance."""
        from scipy.sparse.csgraph import dijkstra

        steps = dijkstra(self._rates, indices=self.firsts[:-1], unweighted=True, min_only=True)
        levels = [np.bincount(part[part < np.inf].astype(int)) for part in np.split(steps, self.firsts[1:])[:-1]]
        return max(map(len, levels)), max(level.max() for level in levels)

    @property
    def _narrow(self) -> bool:
        return len(self._totals) <= _WIDEST_FACTORED or self._extent[1] <= _WIDEST_FACTORED

    @property
    def _most_products(self) -> float:
        return self.work / (self._rates.nnz + len(self._totals) + COST_OF_A_PRODUCT)

    def _step(self, totals: Any) -> Any:
        """Return the transition matrix of one event of a clock with these rates. What is left over stays put."""
        from scipy.sparse import diags_array

        return (diags_array(1 / totals) @ self._rates + diags_array(np.maximum(1 - self._totals / totals, 0))).tocsr()

    def _solver(self, diagonal: Array, moves: Any) -> Callable[[Array], Array]:
        from scipy.sparse import diags_array
        from scipy.sparse.linalg import splu

        matrix = (diags_array(diagonal) - moves).tocsc()
        try:  # pivots on the diagonal keep the signs of the factors
            return splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
        except RuntimeError:
            raise TooCostlyError from None

    def _leading_to(self, marked: Any) -> Any:
        from scipy.sparse.csgraph import dijkstra

        return dijkstra(self._rates.T, indices=np.flatnonzero(marked), unweighted=True, min_only=True) < np.inf

    @property
    def dead_ends(self) -> bool:
        """Whether a path can come to a state from which it can never end."""
        return not self._leading_to(np.concatenate([*(graph.ending for graph in self.graphs), [True]])).all()

    def without_horizon(self, killing: float = 0.0) -> Chances:
        """With `killing`, a path also fails at that rate."""
        from scipy.sparse import diags_array

        values = self.paying
        going = self._leading_to(values[:, 0]) & (self._totals > 0)
        moves = self._rates - diags_array(self._rates.diagonal())
        moves = (diags_array(going / np.where(going, moves.sum(axis=1) + killing, 1)) @ moves).tocsr()
        values = self._solver(np.ones(len(going)), moves)(values) if self._narrow else self._iterated(moves)
        return Chances(values[:, :1].T.copy(), values, np.array([np.inf]))

    def totals(self, rewards: Array) -> Array:
        """Return the mean integral of a reward from each state, until a path ends or leaves the list."""
        from scipy.sparse import diags_array

        if not self._narrow:
            raise TooCostlyError
        moves = self._rates - diags_array(self._rates.diagonal())
        going = (totals := moves.sum(axis=1)) > 0
        times = going / np.where(going, totals, 1)
        return self._solver(np.ones(len(going)), (diags_array(times) @ moves).tocsr())(np.append(rewards, 0) * times)

    def _iterated(self, moves: Any) -> Array:
        values = self.paying
        for _ in range(int(self._most_products / _CHUNK)):
            before = values
            for _ in range(_CHUNK):
                values = moves @ values + self.paying
            if (values - before <= _SETTLED * values).all():
                return values
        raise TooCostlyError

    def _series(self, step: Any, count: int, spans: int, weights: Callable[[Any], Array]) -> tuple[Array, Array]:
        """Return weighted sums of the chances after 0, 1, 2, ... steps: upper for each span, and lower for the last."""
        if count > self._most_products:
            raise TooCostlyError
        values = self.paying
        upper, lower, chunk = np.zeros((spans, len(values))), np.zeros(len(values)), np.empty((2, _CHUNK, len(values)))
        for first in range(0, count, _CHUNK):
            for at in range(_CHUNK):
                chunk[:, at], values = values.T, step @ values
            shares = weights(first + np.arange(_CHUNK))
            if len(used := np.flatnonzero(shares.any(axis=1))):
                upper[used[0] : used[-1] + 1] += shares[used[0] : used[-1] + 1] @ chunk[0]
            lower += shares[-1] @ chunk[1]
        return upper, lower

    def in_steps(self, steps: int) -> Chances:
        """A span's chances are those after a move in it. Where there is no room for each step, they are means."""
        room = max(MOST_ENTRIES // len(self._totals), 2)
        left = np.arange(steps + 1) if steps <= room else np.unique(np.geomspace(1, steps + 1, room).round() - 1)
        low, high = left[:-1, None], left[1:, None]
        step = self._step(np.ones(len(self._totals)))
        upper, lower = self._series(step, steps, len(low), lambda n: ((low <= n) & (n < high)) / (high - low))
        return Chances(
            upper[::-1].copy(), step @ np.column_stack([upper[-1], lower]), steps - left[-2::-1].astype(float)
        )

    def _times_left(self, horizon: float) -> tuple[Array, int]:
        """Return the edges of spans that shorten toward the horizon, and how many there are to each halving."""
        fastest = math.log2(max(16 * horizon * self._totals.max(), 1))
        octaves = min(max(math.ceil(fastest), _FEWEST_OCTAVES), _MOST_OCTAVES)
        each = 1 << min(max(MOST_ENTRIES // (octaves * len(self._totals)), 2), 16).bit_length() - 1
        edges = np.outer(2.0 ** np.arange(-octaves, 0), 1 + np.arange(each) / each)
        return horizon * np.concatenate([[0], edges.ravel(), [1]]), each

    def in_time(self, horizon: float) -> Chances:
        """Use Jensen's uniformisation, and go on by implicit Euler steps if the chain is stiff."""
        from scipy.special import gammaln

        edges, each = self._times_left(horizon)
        middles, clock = (edges[:-1] + edges[1:]) / 2, self._totals.max() or 1.0
        stiff = clock * horizon > min(_LONGEST_SERIES, self._most_products / 2) and self._narrow
        means = clock * middles
        means = means[: max(np.searchsorted(means, _SERIES_BEFORE_STEPS), 1)] if stiff else means

        def poisson(n: Any) -> Array:
            logs = n * np.log(means[:, None]) - means[:, None] - gammaln(n + 1)
            return np.exp(logs, out=np.zeros(logs.shape), where=logs > -640)

        upper, values, done = np.zeros((len(middles), len(self._totals))), self.paying, 0
        if means[-1] <= _SERIES_BEFORE_STEPS or not stiff:
            count, done = int(means[-1] + 6 * means[-1] ** 0.5 + self._extent[0] + 16), len(means)
            upper[:done], lower = self._series(self._step(np.full(len(values), clock)), count, done, poisson)
            values = np.column_stack([upper[done - 1], lower])
        solvers: dict[int, Callable[[Array], Array]] = {}
        for span in range(done, len(middles)):
            length, octave = (edges[span + 1] - edges[span]) * each / _STEPS_IN_AN_OCTAVE, (span - 1) // each
            if octave not in solvers:
                solvers = {octave: self._solver(1 + length * self._totals, length * self._rates)}
            for _ in range(round((middles[span] - (middles[span - 1] if span else 0)) / length)):
                values = solvers[octave](values)
            upper[span] = values[:, 0]
        return Chances(upper[::-1].copy(), values, horizon - edges[-2::-1])
