"""Chains whose states are listed, with a dense or sparse matrix."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, ClassVar, Protocol

import attrs
import numpy as np

from tiltmc import Array, Assembly, JobError, Layout, SparseMatrix, Vector, Walk, changed, component, key, suggest
from tiltmc_processes.chains.jumping import AbstractChain
from tiltmc_processes.chains.noise import MoveNoise, Moves
from tiltmc_processes.payoffs.rule import Rule

Start = int | str | Vector

_ROUNDING = 1e-6
_COST_OF_A_SURE_MOVE = 0.05


class ListedChain(Protocol):
    """A chain whose states are numbered, and may have the names `states`.

    `rows` is the sparse matrix of its moves, with no diagonal if it is `continuous`. `initial` is its initial law,
    and `starts` are the states that this law allows.
    """

    rows: Any
    initial: Array
    starts: Any
    states: Sequence[str] | None
    continuous: bool


def checked_rows(given: Any, name: str, *, generator: bool) -> Any:
    """Return a transition matrix, or a generator without its diagonal, as sparse rows."""
    from scipy.sparse import csr_array, diags_array

    matrix = csr_array(given, dtype=float, copy=True)
    if matrix.shape[0] != matrix.shape[1]:
        raise JobError(f"must be square, got shape {matrix.shape}", name)
    sums, sizes = matrix.sum(axis=1), abs(matrix).sum(axis=1)
    moves = csr_array(matrix - diags_array(matrix.diagonal())) if generator else matrix
    moves.sum_duplicates()
    moves.eliminate_zeros()
    if (moves.data < 0).any():
        row = np.searchsorted(moves.indptr, at := moves.data.argmin(), side="right") - 1
        raise JobError(f"row {row} has the negative entry {moves.data[at]:g}, in column {moves.indices[at]}", name)
    if (wrong := np.abs(sums - (not generator)) > _ROUNDING * (sizes if generator else 1)).any():
        raise JobError(f"row {wrong.argmax()} sums to {sums[wrong.argmax()]:.10g}, not to {int(not generator)}", name)
    if not generator:
        moves.data /= np.repeat(sums, np.diff(moves.indptr))
    return moves


def checked_start(given: Start, size: int, names: Sequence[str] | None) -> Array:
    """Return the initial law."""
    if isinstance(given, str):
        if given not in (names or ()):
            raise JobError(f"unknown state '{given}'. {suggest(given, names or ())}", "start")
        given = list(names or ()).index(given)
    if isinstance(given, int):
        if not 0 <= given < size:
            raise JobError(f"must be a state from 0 to {size - 1}, got {given}", "start")
        return (np.arange(size) == given).astype(float)
    law = np.asarray(given)
    if len(law) != size or law.min() < 0 or abs(law.sum() - 1) > _ROUNDING:
        raise JobError(f"must be a state, or {size} probabilities that sum to 1", "start")
    return law / law.sum()


@component
class AbstractListed(AbstractChain):
    start: Start = key("A state, by its number from 0 or its name; or the probability of each state.")
    states: Sequence[str] | None = key("Names, which expressions may use for the states' numbers.", default=None)

    def __attrs_post_init__(self) -> None:
        size = self.rows.shape[0]
        if self.states is not None and (len(set(self.states) - {"x", "t"}) != size or len(self.states) != size):
            raise JobError(f"must hold {size} different names, other than x and t", "states")
        _ = self.initial

    @property
    @abstractmethod
    def rows(self) -> Any: ...

    @property
    @abstractmethod
    def end(self) -> float | None: ...

    @cached_property
    def initial(self) -> Array:
        return checked_start(self.start, self.rows.shape[0], self.states)

    @cached_property
    def starts(self) -> Any:
        return np.flatnonzero(self.initial)

    @cached_property
    def layout(self) -> Layout:
        start = np.array(float(self.starts[0])) if len(self.starts) == 1 else None
        names = {name: float(at) for at, name in enumerate(self.states or ())}
        return Layout((), start=start, horizon=self.end, constants=names)

    @cached_property
    def noise(self) -> MoveNoise:
        """The moves are the matrix's entries, row by row, and then the possible starts."""
        return self._noise(self.rows.nnz + len(self.starts), int(np.diff(self.rows.indptr).max(initial=1)))

    @property
    def start_states(self) -> Array:
        return self.starts[None].astype(float)

    @property
    def start_chances(self) -> Array:
        return self.initial[self.starts]

    @cached_property
    def changes(self) -> Array:
        sources = np.repeat(np.arange(self.rows.shape[0]), np.diff(self.rows.indptr))
        return np.append(self.rows.indices - sources, 0.0)[None]

    def begin(self, noise: Moves) -> Array:
        if noise.origin is not None:
            return noise.origin
        if len(self.starts) == 1:
            return np.full((1, len(noise)), float(self.starts[0]))
        chosen = noise.first(self.start_chances, self.rows.nnz + np.arange(len(self.starts)))
        return self.starts[chosen][None].astype(float)

    @cached_property
    def _padded(self) -> tuple[Array, Any]:
        return np.append(self.rows.data, 0), np.append(self.rows.indices, 0)

    def options(self, walk: Walk) -> tuple[Array, Any]:
        at = walk.x.astype(np.intp)
        first, last = self.rows.indptr[at], self.rows.indptr[at + 1]
        moves = first + np.arange(max((last - first).max(), 1))[:, None]
        moves = np.where(moves < last, moves, self.rows.nnz)
        return self._padded[0][moves], moves

    def moved(self, walk: Walk, moves: Any, moving: Any) -> Array:
        return np.where(moving, self._padded[1][moves], walk.state)

    def course(self, assembly: Assembly) -> dict[str, Any]:
        return {"matrix": self.rows}

    def state_of(self, given: Any) -> Array:
        if not isinstance(given, int | str):
            raise JobError("must be a state, by its number from 0 or its name")
        try:
            return np.flatnonzero(checked_start(given, self.rows.shape[0], self.states)).astype(float)
        except JobError as error:
            raise JobError(error.problem) from None

    def shown(self, state: Array) -> int | str:
        return self.states[int(state[0])] if self.states else int(state[0])

    def condition_at(self, state: Array) -> str:
        return f"x == {int(state[0])}"

    def renewed(self, state: Array | None = None) -> "Ctmc":
        """A step becomes a time whose mean is 1. That keeps mean totals, and staying put then costs nothing."""
        from scipy.sparse import diags_array

        moves = self.rows - diags_array(self.rows.diagonal())
        start = self.start if state is None else int(state[0])
        return Ctmc(generator=(moves - diags_array(moves.sum(axis=1))).tocsr(), start=start, states=self.states)

    def _distances(self, goal: Any, blocked: Any) -> Array:
        """Return minus the log probability of the likeliest way from each state to the goal."""
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import dijkstra

        if not goal.any():
            return np.full(len(goal), np.inf)
        rows = self.rows.tocoo()
        costs = _COST_OF_A_SURE_MOVE - np.log(rows.data / self.rows.sum(axis=1)[rows.row])
        kept = ~blocked[rows.row]
        ends = rows.col[kept].astype(np.int32), rows.row[kept].astype(np.int32)
        return dijkstra(csr_array((costs[kept], ends), rows.shape), indices=np.flatnonzero(goal), min_only=True)

    def guided(self, rule: Rule) -> Rule:
        """Score each state by its distance from the target, since the states' numbers need mean nothing."""
        if rule.timed:
            return rule
        every = np.arange(self.rows.shape[0], dtype=float)
        formulas = rule.target, rule.stop, rule.back
        target, stop, back = (f(lambda _: every, len(every)) != 0 if f else every < 0 for f in formulas)
        scores = -self._distances(target, stop) if rule.target else None
        ends_itself = rule.passive or (self.end is not None and rule.rate is not None)
        dead = None if ends_itself else np.isinf(self._distances(target | stop | back, every < 0))
        return attrs.evolve(rule, scores=scores, dead=dead)


@component
class MarkovChain(AbstractListed):
    """A chain in discrete time. `x` is the state's number, and `t` the steps taken."""

    matrix: SparseMatrix = key("The transition probabilities, a row for each state.")
    steps: int | None = key("How many. If absent, it runs until the payoff stops it.", default=None, least=0)

    continuous: ClassVar[bool] = False

    @cached_property
    def rows(self) -> Any:
        return checked_rows(self.matrix, "matrix", generator=False)

    @property
    def end(self) -> float | None:
        return None if self.steps is None else float(self.steps)

    def until(self, time: float) -> "MarkovChain":
        if abs(time - round(time)) > 1e-9:
            raise JobError(f"must be whole numbers of steps, got {time:g}")
        return changed(self, steps=round(time))


@component
class Ctmc(AbstractListed):
    """A chain in continuous time. `x` is the state's number."""

    generator: SparseMatrix = key("The rates, a row for each state. Each row sums to 0.")
    horizon: float | None = key("When it ends. If absent, it runs until the payoff stops it.", default=None, least=0)

    @cached_property
    def rows(self) -> Any:
        return checked_rows(self.generator, "generator", generator=True)

    @property
    def end(self) -> float | None:
        return self.horizon
