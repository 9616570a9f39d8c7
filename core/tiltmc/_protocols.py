"""The seven protocols.

    Sampler -> uniforms -> ChangeOfMeasure -> noise, log weight -> Model -> paths -> Payoff -> values
                                 ^                                                               |
                                 +---- Optimizer <---- Estimator <---- Executor <----------------+

A component meets a protocol by having its members; it inherits nothing. Any component may also have:

- `needs` and `offers`: its traits (see `Trait`).
- `check(model) -> notices`: raise `JobError` if it cannot work with this model, and return any `Notice`
  about settings that are legal but odd. It is called once, before sampling.
- `adopt(object)`, a class method: the component for an object that a user passes in its place, or None.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import attrs

from tiltmc._arrays import Array
from tiltmc._noise import Noise
from tiltmc._paths import Layout, Paths
from tiltmc._random import Points, Stream

if TYPE_CHECKING:
    from tiltmc._estimate import Estimate
    from tiltmc._oracle import Oracle, Step, Tuning
    from tiltmc._run import Run
    from tiltmc._walk import Walk


class Model(Protocol):
    """Declares its noise, and turns noise into paths. It knows nothing of tilting."""

    @property
    def noise(self) -> Noise: ...

    @property
    def layout(self) -> Layout: ...

    def paths(self, noise: Any) -> Paths:
        """Return a path for each row of `noise`, which must be left as it is."""


class StepModel(Protocol):
    """A model that advances its paths a step at a time. It needs no `paths`.

    It may also have `visible(state)`, where `x` is not the state's first rows, and `shortcut(watcher, noise)`,
    which returns the `Paths` of a whole walk by a faster way, or None.
    """

    @property
    def noise(self) -> Noise: ...

    @property
    def layout(self) -> Layout: ...

    def begin(self, noise: Any) -> Array:
        """Return the states of `len(noise)` new paths, `(m, n)`."""

    def advance(self, walk: "Walk", noise: Any) -> None:
        """Call `walk.move` once, and `walk.end` for the paths that are over."""


class Watcher(Protocol):
    """Follows paths on behalf of a payoff. It may have `max_steps`, after which paths are cut short."""

    def look(self, walk: "Walk") -> None:
        """See the start, or the latest step: update `walk.memory`, and end the paths that are settled."""


class Payoff(Protocol):
    """Turns paths into the values whose mean is wanted.

    It may also have:

    - `constant(model)`: its value where that cannot depend on the path, or else None.
    - `watcher(model)`: a `Watcher`, if it depends on every step, or else None.
    - `reads_dates(layout)`: false if it never uses `Paths.observed`, which saves a stepwise model storing it.
    - `integrated(model, line)`: a `Problem` with the same mean, in which the normals are integrated out along
      that line, or along one of its own choice if None; or None if it cannot do that.
    - `realised()`: where its values are conditional means, the payoff that gives each path's own, for a quantile.
    - `settled(model)`: what the start alone decides, such as a barrier's touch. No sensitivity steps across a change.
    - `estimator`: the name of the one that `auto` should hand over to.
    - `branches(model)`: payoffs that sum to it, each with one way of paying, which are tuned apart.
    """

    def values(self, paths: Paths) -> Array:
        """Return `(n,)` finite values."""


@runtime_checkable
class ScoredPayoff(Payoff, Protocol):
    """A payoff that can lead a tuner to a region that no sample has reached."""

    def scored(self, paths: Paths) -> tuple[Array, Array | None]:
        """Return the values, and scores that rise toward where it pays and are positive there."""


class Family(Protocol):
    """The laws that a change of measure offers for one model's noise, indexed by a vector theta.

    A stepwise model asks its noise for each step as it goes. The log weights are then an array that the noise
    fills in, and statistics are taken when the paths have ended.
    """

    @property
    def dim(self) -> int:
        """The uniforms that one sample takes from the sampler."""

    @property
    def start(self) -> Array:
        """The theta to use, or to tune from, when none is given."""

    def draw(self, theta: Array, points: Points) -> tuple[Any, Array | None]:
        """Return noise drawn at theta, and each sample's log weight, log dP/dQ; None means all zero."""


class TunableFamily(Family, Protocol):
    """A family that an optimizer can search, from each sample's statistics alone.

    Statistics are an array, dense or sparse, with a row for each sample. Only their family reads them.
    """

    @property
    def natural(self) -> Array:
        """The theta of the model's own law."""

    @property
    def bounds(self) -> tuple[Array | float, Array | float]:
        """The least and the greatest valid theta."""

    def statistics(self, noise: Any) -> Any:
        """Reduce noise to what the log ratio depends on."""

    def log_ratio(self, theta: Array, statistics: Any) -> Array:
        """Return log dP/dQ at theta for each sample."""

    def jacobian(self, theta: Array, statistics: Any) -> Any:
        """Return the gradient of each sample's log ratio: `(n, p)`, dense or sparse."""

    def curvature(self, theta: Array, statistics: Any, weights: Array) -> Any:
        """Return the weighted sum of the log ratios' Hessians: `(p, p)`, or `(p,)` for its diagonal.

        A family that is not convex returns the Fisher information in its place.
        """

    def fit(self, theta: Array, statistics: Any, weights: Array, shrink: bool) -> Array:
        """Return the theta of greatest weighted likelihood, searching from `theta`; weights sum to 1.

        With `shrink`, drop whatever the sample cannot tell from noise.
        """


class ChangeOfMeasure(Protocol):
    """Chooses the laws under which the noise may be drawn.

    It may also have `placed(run)`, which may draw pilots, and returns new values for some of its own keys.
    """

    def family(self, model: Any) -> Family: ...


class Optimizer(Protocol):
    """Chooses theta, and sees the problem only through an oracle."""

    def tune(self, oracle: "Oracle") -> "Tuning": ...


class IncrementalOptimizer(Optimizer, Protocol):
    """An optimizer that can run alongside the estimation. It offers `Trait.INCREMENTAL`."""

    def steps(self, oracle: "Oracle") -> Iterator["Step"]:
        """Yield the best theta so far, without end. Each may depend only on samples drawn before it."""


class Estimator(Protocol):
    """Spends a run's budget: pilots, tunes, estimates and stops.

    It may have `figures`, the names of the result's further fields that equal the value when that is exact.
    """

    @property
    def defaults(self) -> Mapping[str, Sequence[str]]:
        """For `measure`, `optimizer` and `sampler`, the names to try, in order, where a job gives none."""

    def estimate(self, run: "Run") -> "Estimate": ...


@attrs.frozen
class Replicates:
    """Which of a sampler's rows are independent of each other. Rows come in groups of `size`.

    By default each group is one replicate. With `growing`, there are `size` replicates in all, and each
    group adds one row to each. Blocks hold whole groups, and start at a multiple of their own length
    rounded up to a power of two groups.
    """

    size: int = 1
    growing: bool = False


class Sampler(Protocol):
    """Gives the uniforms for a block."""

    @property
    def replicates(self) -> Replicates: ...

    def uniforms(self, stream: Stream, dim: int, start: int, count: int) -> Array:
        """Return rows `start` to `start + count` of the stream's sequence, each uniform on (0, 1)^dim."""


Mapper = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]


class Executor(Protocol):
    """Maps a function over blocks."""

    def open(self) -> AbstractContextManager[Mapper]:
        """Start the workers for one run, and give a lazy `map` whose results come in order."""


REQUIRED = {
    "model": ("noise", "layout"),
    "payoff": ("values",),
    "measure": ("family",),
    "optimizer": ("tune",),
    "estimator": ("defaults", "estimate"),
    "sampler": ("replicates", "uniforms"),
    "executor": ("open",),
}
