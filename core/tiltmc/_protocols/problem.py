"""A model with a payoff: from noise to checked values."""

import hashlib
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import attrs
import numpy as np

from tiltmc._base.abilities import supports
from tiltmc._base.arrays import Array
from tiltmc._base.errors import RunError
from tiltmc._base.random import Points
from tiltmc._base.traits import Trait
from tiltmc._protocols.component import offers
from tiltmc._protocols.measure import Family
from tiltmc._protocols.model import CompositeModel, DifferentiableModel, Model, composed
from tiltmc._protocols.paths import Paths
from tiltmc._protocols.payoff import (
    BranchingPayoff,
    ConstantPayoff,
    CurvePayoff,
    DatedPayoff,
    PreparedPayoff,
    ScoredPayoff,
    SolverPayoff,
    WatchingPayoff,
)
from tiltmc._protocols.walk import Replay, ShortcutModel, StepModel, Watcher, follow


@attrs.frozen(eq=False)
class Terms:
    """The samples of one block. Each adds `value * exp(log_weight)` to the mean.

    `values` is `(n,)`, or `(k, n)` for several means at once. `evaluations` is given
    where it is not one for each sample. `states` are the final ones, for a user who wants to see the samples.
    `scores` are those of a `DifferentiableModel`.
    """

    values: Array
    log_weights: Array | None = None
    evaluations: int | None = None
    states: Array | None = None
    scores: Array | None = None


class Size(NamedTuple):
    """The uniforms that one sample takes from the sampler, and, as in `Noise`, what else sizes a block."""

    dim: int
    width: int = 0
    work: int = 0
    rows: int = 0


class Integrand(Protocol):
    """A pure function from a block's points to its terms."""

    @property
    def size(self) -> Size: ...

    def __call__(self, points: Points) -> Terms: ...


class ProblemIntegrand(Protocol):
    """An integrand whose terms are those of another problem than the run's, and are judged by its traits."""

    @property
    def problem(self) -> "Problem": ...


def one_per_sample(returned: Any, paths: Paths) -> Array:
    """Return a payoff's output as `(n,)` floats, or say what is wrong with it."""
    array = np.asarray(returned)
    if array.shape != (len(paths),):
        raise RunError(
            f"the payoff returned shape {array.shape} for states of shape {paths.x.shape}; expected "
            f"({len(paths)},), one number for each row. Reduce along axis 1, as in x.sum(axis=1)."
        )
    if array.dtype.kind not in "biuf":
        raise RunError(f"the payoff returned values of type {array.dtype}; expected real numbers")
    return array.astype(float, copy=False)


def _refuse_undefined(values: Array, paths: Paths) -> None:
    for what, bad in (("NaN", np.isnan(values)), ("infinite", np.isinf(values))):
        if bad.any():
            state = np.array2string(paths.x[bad.argmax()], threshold=12, separator=", ", precision=6)
            raise RunError(
                f"the payoff was {what} on {bad.sum():,} of {len(values):,} samples, for instance at "
                f"x = {state}. Give it a value there, as in `log(y) if y > 0 else 0`."
            )


@attrs.frozen(eq=False, slots=False)
class Problem:
    """The mean of `payoff` under `model`."""

    model: Any
    payoff: Any

    @cached_property
    def traits(self) -> frozenset[str]:
        return offers(self.model) | offers(self.payoff)

    @cached_property
    def curve(self) -> list[tuple[float, "Problem"]]:
        """The times of a `CurvePayoff`, each with its problem."""
        points = self.payoff.points(self.model) if supports(self.payoff, CurvePayoff) else ()
        return [(time, Problem(model, payoff)) for time, model, payoff in points]

    def prepared(self) -> "Problem":
        """Return the problem to sample, for a model and a payoff as a job gives them."""
        if self.curve:
            return self.curve[-1][1].prepared()
        model, payoff = composed(self.model), self.payoff
        return Problem(*payoff.prepared(model)) if supports(payoff, PreparedPayoff) else Problem(model, payoff)

    @property
    def cost(self) -> int:
        """The evaluations of the user's payoff in one sample: 1, unless the model gives its `evaluations`."""
        return self.model.evaluations if supports(self.model, CompositeModel) else 1

    @cached_property
    def watcher(self) -> Watcher | None:
        return self.payoff.watcher(self.model) if supports(self.payoff, WatchingPayoff) else None

    @cached_property
    def stepwise(self) -> bool:
        """Whether the model advances its paths a step at a time."""
        return supports(self.model, StepModel)

    @property
    def reads_dates(self) -> bool:
        return not supports(self.payoff, DatedPayoff) or self.payoff.reads_dates(self.model.layout)

    @property
    def constant(self) -> float | None:
        """The payoff's value, if that cannot depend on the path."""
        return self.payoff.constant(self.model) if supports(self.payoff, ConstantPayoff) else None

    @property
    def branches(self) -> list["Problem"]:
        """Problems whose means sum to this one's, each with one way to pay."""
        payoffs = self.payoff.branches(self.model) if supports(self.payoff, BranchingPayoff) else [self.payoff]
        return [Problem(self.model, payoff) for payoff in payoffs]

    @np.errstate(all="ignore")
    def paths(self, noise: Any, *, strict: bool = True) -> Paths:
        """Return the paths that this noise drives, with what the payoff's watcher kept of them."""
        model, watcher = self.model, self.watcher
        if self.stepwise:
            paths = model.shortcut(watcher, noise) if supports(model, ShortcutModel) else None
            return paths or follow(model, watcher, noise, dated=self.reads_dates, strict=strict)
        paths = model.paths(noise)
        if watcher:
            paths = attrs.evolve(paths, memory=follow(Replay(model), watcher, paths, dated=False, strict=False).memory)
        return paths

    def evaluate(self, noise: Any, *, scored: bool = False, strict: bool = True) -> tuple[Array, Array | None]:
        """Return the values for this noise and, if asked for and the payoff has them, the scores.

        A value that is NaN or infinite is an error, unless `strict` is false.
        """
        return self.valued(self.paths(noise, strict=strict), scored=scored, strict=strict)

    def valued(self, paths: Paths, *, scored: bool = False, strict: bool = True) -> tuple[Array, Array | None]:
        payoff = self.payoff
        with np.errstate(all="ignore"):
            values, scores = (
                payoff.scored(paths) if scored and supports(payoff, ScoredPayoff) else (payoff.values(paths), None)
            )
        values = one_per_sample(values, paths)
        if strict and not np.isfinite(values).all():
            _refuse_undefined(values, paths)
        if scores is not None:
            scores = np.nan_to_num(one_per_sample(scores, paths), nan=-1e300, neginf=-1e300, posinf=1e300)
        return values, scores

    def weighed(self, paths: Paths, log_weights: Array | None, law: object) -> None:
        """Tell a solver's payoff the weights of samples that it has valued. `law` is alike for those of one law."""
        if Trait.SOLVER in self.traits and supports(payoff := self.payoff, SolverPayoff):
            name = hashlib.sha256(repr(law).encode()).hexdigest()[:16]
            payoff.weighed(paths, np.zeros(len(paths)) if log_weights is None else log_weights, name)

    def tilted(self, family: Family, theta: Array) -> "Tilted":
        """Return the integrand that draws from `family` at `theta`."""
        return Tilted(self, family, theta)


@attrs.frozen(eq=False)
class Tilted:
    """A problem under one law: the usual `Integrand`."""

    problem: Problem
    family: Any
    theta: Array

    @property
    def size(self) -> Size:
        dim, noise = int(self.family.dim), self.problem.model.noise
        width, work, rows = (getattr(noise, hint, 0) for hint in Size._fields[1:])
        return Size(dim, max(dim, width), max(dim, work), rows)

    def weighed(self, paths: Paths, log_weights: Array | None) -> None:
        if Trait.SOLVER in self.problem.traits:
            self.problem.weighed(paths, log_weights, (type(self.family).__name__, self.theta.tolist()))

    def __call__(self, points: Points) -> Terms:
        noise, log_weights = self.family.draw(self.theta, points)
        paths = self.problem.paths(noise)
        values, log_weights = self.problem.valued(paths)[0], checked_weights(log_weights, len(points))
        self.weighed(paths, log_weights)
        scores = model.scores(noise) if supports(model := self.problem.model, DifferentiableModel) else None
        return Terms(values, log_weights, self.problem.cost * len(points), paths.x, scores)


def checked_weights(log_weights: Array | None, count: int) -> Array | None:
    if log_weights is not None:
        if np.shape(log_weights) != (count,):
            raise RunError(f"the measure gave log weights of shape {np.shape(log_weights)}, not ({count},)")
        if not log_weights.max() < np.inf:
            raise RunError("the measure gave a weight that is NaN or infinite")
    return log_weights


class IntegrablePayoff(Protocol):
    """A payoff whose mean along a line of the normals has a closed form."""

    def integrated(self, model: Model, line: Array | None) -> Problem | None:
        """Return a problem with the same mean, with that line integrated out, or one of its own choice if None.

        Return None if it cannot do that.
        """


class ConditionalPayoff(Protocol):
    """A payoff whose mean has a closed form, given a part of the model's noise."""

    def conditioned(self, model: Model) -> Problem | None:
        """Return a problem with the same mean, whose noise is that part; or None if this model has none."""
