"""A payoff, and what it may also do."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from tiltmc._base.arrays import Array
from tiltmc._base.random import Points
from tiltmc._protocols.model import Model
from tiltmc._protocols.paths import Layout, Paths
from tiltmc._protocols.walk import Watcher


class Payoff(Protocol):
    """Turns paths into the values whose mean is wanted."""

    def values(self, paths: Paths) -> Array:
        """Return `(n,)` finite values."""


@runtime_checkable
class ScoredPayoff(Payoff, Protocol):
    """A payoff that can lead a tuner to a region that no sample has reached."""

    def scored(self, paths: Paths) -> tuple[Array, Array | None]:
        """Return the values, and scores that rise toward where it pays and are positive there."""


class Margins(NamedTuple):
    """`values` is `(n, m)`. The payoff pays where, for one of the `ways`, all of those columns are positive."""

    values: Array
    ways: Sequence[Sequence[int]]


class MarginsPayoff(Protocol):
    """A payoff that shows the conditions of which it is made, so that each is sought in its own units."""

    def margins(self, paths: Paths) -> Margins | None:
        """Return None if there is only one."""


class SummedPayoff(Protocol):
    """A payoff that pays where a sum of many terms is positive, so that each term can be tilted for itself."""

    def summands(self, paths: Paths) -> Array | None:
        """Return the `(n, m)` terms, with minus the level as one of them; or None if it is no such sum."""


class ThresholdPayoff(Protocol):
    """A payoff that can write the event of its passing a level, so that a quantile gains from that event's form."""

    def beyond(self, level: float, *, upward: bool) -> Payoff | None:
        """Return the event that its value is at least `level` if `upward`, and otherwise at most."""


class ConstantPayoff(Protocol):
    """A payoff that can tell when no sampling is needed."""

    def constant(self, model: Model) -> float | None:
        """Return its value if that cannot depend on the path, or else None."""


class WatchingPayoff(Protocol):
    """A payoff that may depend on every step of a path."""

    def watcher(self, model: Model) -> Watcher | None: ...


class DatedPayoff(Protocol):
    """A payoff that can spare a stepwise model from storing its states on the dates."""

    def reads_dates(self, layout: Layout) -> bool:
        """Return false if it never uses `Paths.observed`."""


class BranchingPayoff(Protocol):
    """A payoff with several ways to pay, which are tuned apart so that none is lost."""

    def branches(self, model: Model) -> Sequence[Payoff]:
        """Return payoffs that sum to it, each with one way to pay."""


class PreparedPayoff(Protocol):
    """A payoff with times of its own, which must be fitted to the model before any path is drawn."""

    def prepared(self, model: Model) -> tuple[Model, Payoff]:
        """Return the model to draw from, and the payoff for its paths. A bad key raises `JobError`."""


class ItemizedPayoff(Protocol):
    """A payoff made of payments over time. The result lists their means."""

    def cash_flows(self, paths: Paths) -> tuple[Array, Array, Array]:
        """Return the times, and for each a row of discounted payments, and one that is 1 where it stops then."""


class JointPayoff(Protocol):
    """The sum of several named payoffs, as the job key `payoffs` makes it. The result lists their means."""

    @property
    def payoffs(self) -> Mapping[str, Payoff]: ...

    def each(self, paths: Paths, *, scored: bool = False, strict: bool = False) -> list[tuple[Array, Array | None]]:
        """Return each one's values and scores."""


class AveragedPayoff(Protocol):
    """A payoff whose values are conditional means, which have the right mean but not the right quantiles."""

    def realised(self) -> Payoff:
        """Return the payoff that gives each path's own value."""


class SettledPayoff(Protocol):
    """A payoff that the start may decide, as a barrier does that is touched at once."""

    def settled(self, model: Model) -> object:
        """Return what the start decides. No sensitivity steps across a change in it."""


class DelegatingPayoff(Protocol):
    """A payoff that needs an estimator of its own, as early exercise does."""

    @property
    def estimator(self) -> str | None:
        """The name of the one that `auto` hands over to."""


class SolverPayoff(Protocol):
    """A payoff whose evaluations are runs of a solver, which may fail: `LimitState`, `Program`, or a subclass."""

    @property
    def executor(self) -> str:
        """The name of the one that serves a job that names none."""

    def weighed(self, paths: Paths, log_weights: Array, law: str) -> None:
        """Learn the weights of samples that it has valued, which tell how likely its failed runs are."""


class CurvePayoff(Protocol):
    """A payoff that may be asked at several times. The result's `curve` lists them, and its value is the last."""

    def points(self, model: Model) -> Sequence[tuple[float, Model, Payoff]]:
        """Return each time, with the model and the payoff that give its value; or nothing, if no curve is asked for."""


class SharedCurvePayoff(Protocol):
    """A `CurvePayoff` whose points can all be read from the same untilted paths."""

    def along(self, model: Model, points: Points) -> Array | None:
        """Return the values of a path for each of `points` at each time, `(times, n)`; or None if it cannot."""
