"""A costly event's true evaluations, and the surrogate that is fitted to them."""

import hashlib
from collections.abc import Sequence

import attrs
import numpy as np
from numpy.typing import NDArray

from tiltmc import Array, BudgetSpent, Problem
from tiltmc_methods.reliability.kriging import Kernel, Kriging, Warp, tuned
from tiltmc_methods.reliability.margins import UNDEFINED, TrueMargins, refuse_undefined
from tiltmc_methods.reliability.nearest import Ways, score_of

Mask = NDArray[np.bool_]
Rows = NDArray[np.intp]

_MOST_POINTS = 600  # a fit takes their cube in time, and a prediction their square
_RETUNING = 1.25  # the growth of the points after which the kernels are tuned again
_PLAIN = 256  # samples that tell which side of the boundary is the rarer
_FURTHEST = 40.0  # a heavy-tailed input is capped at so many times its spread, or it would swamp the covariance


@attrs.frozen(eq=False)
class Inputs:
    """Sets the physical inputs, in units of their spread, beside the normals."""

    problem: Problem
    centres: Array
    spreads: Array

    @classmethod
    def of(cls, problem: Problem, normals: Array) -> "Inputs":
        low, centres, high = np.quantile(problem.paths(normals, strict=False).x, [0.05, 0.5, 0.95], axis=0)
        return cls(problem, centres, np.where(high > low, (high - low) / 3.3, 1))

    def __call__(self, normals: Array) -> Array:
        physical = (self.problem.paths(normals, strict=False).x - self.centres) / self.spreads
        return np.hstack([normals, np.nan_to_num(physical).clip(-_FURTHEST, _FURTHEST)])


@attrs.frozen(eq=False)
class Surrogate:
    """One process for each margin. `side` is 1 if the event is the rarer side of its boundary, and otherwise -1."""

    processes: Sequence[Kriging]
    inputs: Inputs
    ways: Ways
    side: int = 1

    def means(self, points: Array) -> Array:
        points = self.inputs(points)
        return np.column_stack([process.mean(points) for process in self.processes])

    def __call__(self, points: Array) -> tuple[Array, Array]:
        """Return the margins' means and standard deviations, each `(n, m)`."""
        points = self.inputs(points)
        means, deviations = np.transpose([process(points) for process in self.processes], (1, 2, 0))
        return means, deviations

    def depth(self, points: Array, benefit: float = 0.0) -> Array:
        """Return a score that is positive on the rare side, given a `benefit` of so many standard deviations."""
        means, deviations = self(points) if benefit else (self.means(points), 0.0)
        return self.side * score_of(means + self.side * benefit * deviations, self.ways)

    def certainty(self, points: Array) -> Array:
        """Return by how many standard deviations each point is on the rare side."""
        return self.side * score_of(np.divide(*self(points)), self.ways)


@attrs.frozen(eq=False)
class Evaluated:
    """`holds` is 1 where the event does. `margins` is `(n, m)`, and NaN where a run failed or gave no finite number."""

    points: Array
    holds: Array
    margins: Array

    def __getitem__(self, rows: Mask | Rows | list[int]) -> "Evaluated":
        return Evaluated(self.points[rows], self.holds[rows], self.margins[rows])

    def __add__(self, other: "Evaluated") -> "Evaluated":
        return Evaluated(*map(np.concatenate, zip(attrs.astuple(self), attrs.astuple(other), strict=True)))

    @property
    def failed(self) -> Mask:
        return np.asarray(np.isnan(self.margins).all(axis=1))

    def rare(self, side: int) -> Mask:
        return self.holds == (side > 0)


@attrs.define(eq=False)
class Study:
    """`made` holds all the true evaluations, and `taught` those that the surrogate learns from.

    `hidden` holds the design points of the modes that it had missed, where it stays under suspicion.
    """

    margins: TrueMargins
    generator: np.random.Generator
    made: Evaluated = attrs.field(init=False)
    taught: Evaluated = attrs.field(init=False)
    surrogate: Surrogate = attrs.field(init=False)
    hidden: list[Array] = attrs.field(factory=list)
    _inputs: Inputs = attrs.field(init=False)
    _tunings: dict[int, tuple[Kernel, Warp]] = attrs.field(factory=dict)
    _tuned_at: int = 0

    def __attrs_post_init__(self) -> None:
        self._inputs = Inputs.of(self.margins.run.problem, self.generator.standard_normal((_PLAIN, self.dim)))
        count = 1 + max(map(max, self.margins.ways))
        self.made = self.taught = Evaluated(np.empty((0, self.dim)), np.empty(0), np.empty((0, count)))

    @property
    def dim(self) -> int:
        return int(self.margins.run.problem.model.noise.dim)

    @property
    def left(self) -> int:
        return self.margins.run.evaluations_left

    @property
    def levels(self) -> int:
        """The most different values that one margin has taken."""
        return max(len(np.unique(values[~np.isnan(values)])) for values in self.made.margins.T)

    def evaluate(self, points: Array, *, teach: bool = True, strict: bool = False) -> Evaluated:
        """Evaluate truly. A checkpoint knows a batch by its points, so a resumed run retraces its steps for nothing."""
        run, name = self.margins.run, hashlib.sha256(points.tobytes()).hexdigest()[:16]
        if len(points) > self.left:
            raise BudgetSpent("max_evaluations")
        rows = run.once(f"evaluations {name}", lambda: self.margins.evaluate(points))
        if strict:
            refuse_undefined(run.problem, points, rows[:, 0])
        margins = rows[:, 1 : 1 + self.made.margins.shape[1]]
        found = Evaluated(
            points, rows[:, 0], np.where(np.abs(margins) < UNDEFINED, margins.clip(-1e100, 1e100), np.nan)
        )
        self.made += found
        if teach:
            self.teach(found)
        return found

    def teach(self, found: Evaluated) -> None:
        both = self.taught + found
        self.taught = both[np.sort(np.unique(both.points, axis=0, return_index=True)[1])]

    def _kept(self) -> Evaluated:
        """Of too many points, keep the first ones, and those that the last surrogate puts nearest the boundary."""
        if len(self.taught.points) <= _MOST_POINTS + self.dim:
            return self.taught
        depths = self.surrogate.depth(self.taught.points)
        ranks = np.where((depths > 0) == self.taught.rare(self.surrogate.side), np.abs(depths), 0)
        ranks[: _MOST_POINTS // 4 + self.dim] = -1
        return self.taught[np.argsort(ranks, kind="stable")[: _MOST_POINTS + self.dim]]

    def fit(self, *, afresh: bool = False) -> Surrogate:
        kept, processes = self._kept(), []
        if afresh := afresh or len(self.taught.points) >= _RETUNING * self._tuned_at:
            self._tuned_at = len(self.taught.points)
        rows = self._inputs(kept.points)
        for at, values in enumerate(kept.margins.T):
            known = ~np.isnan(values)
            points, values = (rows[known], values[known]) if known.any() else (rows[:1], -np.ones(1))
            last, warp = self._tunings.get(at, (None, Warp()))
            if afresh or not warp.admits(values):
                self._tunings[at] = tuned(last, self.dim, points, values, self.generator)
            processes.append(Kriging.fitted(*self._tunings[at], points, values, rows[~known]))
        surrogate = Surrogate(processes, self._inputs, self.margins.ways)
        common = np.mean(surrogate.depth(self.generator.standard_normal((_PLAIN, self.dim))) > 0) > 0.5
        self.surrogate = attrs.evolve(surrogate, side=-1 if common else 1)
        return self.surrogate
