"""What a payoff's watcher may also do, so that a tilt can steer by it and a model can spare work."""

from typing import Any, Protocol

from tiltmc import Array, Assembly, Formula, Walk, Watcher


class ScoringWatcher(Protocol):
    """A watcher that tells how near each path is to paying. A tilt may then depend on that."""

    def score(self, walk: Walk) -> Array:
        """Return each path's present score, which rises toward where the payoff pays."""


class PassiveWatcher(Protocol):
    """While `passive` is true, the payoff's value does not depend on what the watcher sees, so it may be skipped."""

    passive: bool


class PilotWatcher(Protocol):
    """A watcher that can end a pilot's paths early."""

    def limited(self, level: float, max_steps: int) -> Watcher:
        """Return one that also ends a path when its score reaches `level`, or after `max_steps` with no horizon."""


class TargetWatcher(Protocol):
    """A watcher that waits for the condition `target`. On a `ListedChain`, `scores` may rate each state."""

    target: Formula | None
    scores: Array | None


class ChainWatcher(Protocol):
    """A watcher that can spare a chain the drawing of its holding times, and follow it in the compiled loop.

    It is `timed` if it looks at the time, and `clocked` if it needs true holding times in place of their means.
    The loop also honours its `level`, `max_steps`, `back`, `scores` and `dead`, which mean what they do in a `Rule`.
    """

    passive: bool
    timed: bool
    clocked: bool
    level: float
    max_steps: int | None
    scores: Array | None
    dead: Any
    back: Formula | None

    def settling_time(self, walk: Walk) -> Array:
        """Return when it would end each path if that never moved again, or NaN if it would not."""

    def abandon(self, walk: Walk, which: Any) -> None:
        """End paths that can no longer move."""

    def assemble(self, assembly: Assembly) -> tuple[Any, ...]:
        """Add its formulas to the loop's program, and return the places of the target, its score, stop and rate."""


def no_loop(**course: Any) -> Any:
    """Stand in for a compiled loop where there is none, and so leave the paths to the walk."""
