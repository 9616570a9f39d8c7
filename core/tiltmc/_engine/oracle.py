"""An optimizer, and all that it sees of a problem: weighted batches and point values, counted against a budget."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from typing import Any, Protocol, TypeVar, cast

import attrs
import numpy as np

from tiltmc._base.arrays import Array
from tiltmc._base.block import noted
from tiltmc._base.errors import BudgetSpent
from tiltmc._base.notice import Notice
from tiltmc._base.random import Points, Stream
from tiltmc._base.tables import Table
from tiltmc._config.job import make_component
from tiltmc._engine.blocks import BlockRunner
from tiltmc._engine.budget import Budget
from tiltmc._engine.stages import Stages
from tiltmc._protocols.measure import Family, TunableFamily
from tiltmc._protocols.problem import Problem, Size, Tilted, checked_weights
from tiltmc._protocols.sampler import Sampler

T = TypeVar("T")

_HISTORY = 32  # enough points for a picture
_HISTORY_NUMBERS = 2**14  # keeps a result small
_CHUNK_NUMBERS = 2**18  # stays in the cache


@attrs.frozen(eq=False)
class Tuning:
    """An optimizer's choice. If it did not converge, `trouble` says what went wrong and what to change."""

    theta: Array
    trouble: str | None = None

    @property
    def notices(self) -> tuple[Notice, ...]:
        message = f"Tuning did not converge, which costs speed but adds no bias. {self.trouble}"
        return (Notice("not-tuned", message),) if self.trouble else ()


@attrs.frozen(eq=False)
class Batch:
    """Samples drawn at `theta`. `scores` is None if the payoff gives none."""

    theta: Array
    values: Array
    log_weights: Array
    scores: Array | None
    statistics: Any
    notices: frozenset[Notice] = frozenset()

    def __len__(self) -> int:
        return len(self.values)

    @property
    def hits(self) -> int:
        return int(np.count_nonzero(self.values))

    def take(self, rows: Any) -> "Batch":
        scores = None if self.scores is None else self.scores[rows]
        return Batch(self.theta, self.values[rows], self.log_weights[rows], scores, self.statistics[rows])

    def paying(self) -> "Batch":
        return self if self.hits == len(self) else self.take(np.flatnonzero(self.values))


@attrs.frozen(eq=False)
class Step:
    """An incremental optimizer's choice for the next `size` samples.

    If it has drawn them itself, at `tuning.theta`, it hands them over as `batch`.
    """

    tuning: Tuning
    size: int
    batch: Batch | None = None


class Optimizer(Protocol):
    """Chooses theta, and sees the problem only through an oracle."""

    def tune(self, oracle: "Oracle") -> Tuning: ...


class IncrementalOptimizer(Optimizer, Protocol):
    """An optimizer that can run alongside the estimation. It offers `Trait.INCREMENTAL`."""

    def steps(self, oracle: "Oracle") -> Iterator[Step]:
        """Yield the best theta so far, without end. Each may depend only on samples drawn before it."""


class ClimbingOptimizer(Protocol):
    """An optimizer with a key `climb`, which is turned off where the score would mislead it."""

    climb: bool


class _Run(Protocol):
    """The parts of a `Run` that an oracle uses."""

    problem: Problem
    _budget: Budget
    _stages: Stages
    _runner: BlockRunner


def _joined(parts: Sequence[Any]) -> Any:
    if len(parts) == 1 or parts[0] is None:
        return parts[0]
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    from scipy.sparse import vstack

    return vstack(parts, format="csr")


@cache
def _independent() -> Sampler:
    return make_component("sampler", "pseudo")


def pilot_block(tilted: Tilted, points: Points) -> tuple[Any, ...]:
    noise, log_weights = tilted.family.draw(tilted.theta, attrs.evolve(points, pilot=True))
    values, scores = tilted.problem.valued(paths := tilted.problem.paths(noise), scored=True)
    log_weights = np.zeros(len(values)) if log_weights is None else checked_weights(log_weights, len(values))
    tilted.weighed(paths, log_weights)
    return values, log_weights, scores, tilted.family.statistics(noise), noted()


@attrs.define(eq=False)
class Oracle:
    """Gives an optimizer samples of a problem under one family of laws.

    The optimizer should tune from `start`, on about `size` samples. Tuning may go on until the run has
    spent `share` of its budgets; a call that would pass that raises `BudgetSpent`. A `primed` batch is
    handed out in place of the first draw at its theta and size. An incremental optimizer finds in
    `memory` what it last gave to `keep`, if its run was resumed from a checkpoint.
    """

    _run: _Run
    _family: Family
    size: int
    start: Array = attrs.field(default=attrs.Factory(lambda self: self._family.start, takes_self=True))
    _problem: Problem = attrs.field(default=attrs.Factory(lambda self: self._run.problem, takes_self=True))
    share: float = 0.6
    primed: Batch | None = None
    memory: Table = attrs.field(factory=dict, init=False)
    kept: Table | None = attrs.field(default=None, init=False)
    _history: list[tuple[int, Array]] = attrs.field(factory=list, init=False)
    _latest: Array | None = attrs.field(default=None, init=False)
    _recorded: int = attrs.field(default=0, init=False)
    _stride: int = attrs.field(default=1, init=False)
    last_stream: Stream | None = attrs.field(default=None, init=False)

    @property
    def family(self) -> TunableFamily:
        """The laws to choose from. Only `start` and `draw` exist unless the optimizer needs `TUNABLE`."""
        return cast(TunableFamily, self._family)

    @property
    def evaluations_left(self) -> int:
        """How many more evaluations tuning may spend."""
        return int(self.share * self._run._budget.allowed) - self._run._budget.evaluations

    def generator(self) -> np.random.Generator:
        """Return a new generator that the job's seed fixes."""
        return self._run._stages.stream().generator()

    def _admit(self, evaluations: int) -> None:
        if evaluations > self.evaluations_left:
            raise BudgetSpent("max_evaluations")
        if self._run._budget.seconds > self.share * self._run._budget.settings.max_seconds:
            raise BudgetSpent("max_seconds")

    def draw(self, theta: Array, size: int) -> Batch:
        """Draw `size` fresh, independent samples at `theta`."""
        if (primed := self.primed) and len(primed) == size and np.array_equal(primed.theta, theta):
            self.primed = None
            return primed
        self._admit(size * self._problem.cost)
        self.last_stream = self._run._stages.stream()
        tilted = self._problem.tilted(self._family, theta)
        parts = []
        for part in self._run._runner.blocks(
            partial(pilot_block, tilted), tilted.size, _independent(), self.last_stream, 0, size
        ):
            self._run._budget.evaluations += len(part[0]) * self._problem.cost
            parts.append(part)
            self._admit(0)
        *columns, notices = zip(*parts, strict=True)
        values, log_weights, scores, statistics = map(_joined, columns)
        return Batch(theta, values, log_weights, scores, statistics, frozenset().union(*notices))

    def evaluate(self, normals: Array, *, strict: bool = True) -> tuple[Array, Array | None]:
        """Return the values and scores at given points of Gaussian noise, `(n, dim)`.

        Unless `strict`, a value may be NaN or infinite, which suits a search far from the likely points.
        """
        parts = self.apply(partial(self._problem.evaluate, scored=True, strict=strict), normals)
        values, scores = map(_joined, zip(*parts, strict=True))
        return values, scores

    def apply(self, function: Callable[[Array], T], normals: Array) -> list[T]:
        """Return, for each chunk of the normals, the result of a pure function that evaluates the payoff there."""
        self._admit(len(normals))
        rows = min(max(_CHUNK_NUMBERS // normals.shape[1], 64), self._run._runner.longest_block(0, Size(1)))
        parts = list(self._run._runner.map(function, [normals[at : at + rows] for at in range(0, len(normals), rows)]))
        self._run._budget.evaluations += len(normals) * self._problem.cost
        return parts

    def keep(self, **state: Any) -> None:
        """Give all that the optimizer needs to go on from here: numbers, arrays and lists that will not change."""
        run = self._run
        self.kept = {
            "memory": state,
            "run": [run._stages.streams, run._budget.work, run._budget.evaluations],
            "history": [list(self._history), self._recorded, self._stride],
        }

    def resume(self, kept: Table) -> None:
        """Go back to where `keep` was called."""
        run, self.memory = self._run, kept["memory"]
        run._stages.streams, run._budget.work, run._budget.evaluations = kept["run"]
        history, self._recorded, self._stride = kept["history"]
        self._history = [tuple(entry) for entry in history]

    def record(self, theta: Array) -> None:
        """Note the best theta so far: for the tuning history, and for use if the budget runs out."""
        self._latest = theta
        if self._recorded % self._stride == 0:
            self._history.append((self._run._budget.evaluations, theta))
            if len(self._history) > min(_HISTORY, max(_HISTORY_NUMBERS // max(len(theta), 1), 2)):
                del self._history[1::2]
                self._stride *= 2
        self._recorded += 1

    @property
    def history(self) -> list[Table]:
        """The recorded parameters, thinned evenly."""
        return [{"evaluations": count, "parameter": theta} for count, theta in self._history]

    def tune(self, optimizer: Optimizer) -> Tuning:
        """Run an optimizer. If its budget runs out, return the last theta that it recorded."""
        try:
            tuning = optimizer.tune(self)
        except BudgetSpent as spent:
            theta = self.start if self._latest is None else self._latest
            return Tuning(theta, f"It ran out of its share of `{spent}`; raise that.")
        if np.shape(tuning.theta) != self.start.shape or not np.isfinite(tuning.theta).all():
            return Tuning(self.start, f"It gave no {len(self.start)} finite numbers; try another optimizer.")
        return tuning
