"""The watcher of the payoffs that are written as expressions."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Protocol, TypeAlias

import attrs
import numpy as np

from tiltmc import CUT_SHORT, Array, Assembly, Formula, JobError, Layout, Notice, Points, Walk, note, supports

DEAD_END = Notice(
    "dead-end",
    "Some paths came to states from which neither `target` nor `stop` can be reached. They count as misses. "
    "If that is meant, name those states in `stop`.",
)
BETWEEN_JUMPS = Notice(
    "between-jumps",
    "A condition on `t` holds, or both do, only between two of a path's jumps, where it is not looked at. Limit the "
    "time with the model's `horizon` instead; for a moment or a window of time, use `event` at that horizon.",
    doubts=True,
    final=True,
)
_GOLDEN = (5**0.5 - 1) / 2
_FAR_OFF = 1e18  # later than any time that a job would name
_FAR_OFF_LOG = 20.0  # half of the moments that are checked lie within 11 times a path's age


class JumpingModel(Protocol):
    """A stepwise model whose steps are jumps, so that a condition may come to hold between two of them."""

    @property
    def moving_between_jumps(self) -> tuple[str, ...]:
        """Which of `t` and `x` change while it waits."""

    def between(self, walk: Walk, share: Any) -> Any:
        """Return the states when a share of the last holding time had passed."""


class StatedEvent(Protocol):
    """A payoff that is the chance of an event, and can state it in expressions, which a solver can read."""

    def stated(self, model: Any) -> dict[str, Any] | None:
        """Return the texts `target` and `stop`, their `constants`, and `final` if only the horizon is looked at."""


State: TypeAlias = int | str | Mapping[str, int]


class RenewingModel(Protocol):
    """A chain whose paths can be cut into cycles at their returns to one state, unless it is `timed`.

    A state is a column of the walk's own, `(m,)`.
    """

    timed: bool
    layout: Layout

    def renewed(self, state: Array | None = None) -> Any:
        """Return a chain in continuous time with the same mean totals, that starts in a state or else as this one."""

    def state_of(self, given: State) -> Array:
        """Read a state as a job gives it."""

    def shown(self, state: Array) -> State:
        """Write a state as a job would."""

    def condition_at(self, state: Array) -> str:
        """Return an expression that holds in this state alone."""

    def sojourns(self, states: Array) -> Array:
        """Return the mean time for which a path stays in each of `(m, n)` states."""

    def onward(self, states: Array, points: Points) -> Any:
        """Return the noise of untilted paths that go on from `(m, n)` states."""

    def listed_total(self, rule: "Rule") -> tuple[float, bool]:
        """Return a size that the rule's mean total is known to reach, and whether a path can fail to end."""


def renewal_of(model: RenewingModel, given: State) -> Array:
    try:
        return model.state_of(given)
    except JobError as error:
        raise error.under("renew_at") from None


def worth_of(model: Any, value: Formula, states: Array) -> Array:
    """Return the size of a value's mean integral over a stay in each state, which is never 0."""
    size = np.abs(value(Walk(model, None, states, np.arange(states.shape[1])).variable, states.shape[1]))
    return np.maximum(size * np.where((stays := model.sojourns(states)) > 0, stays, 1), 1e-200)


class GuidingModel(Protocol):
    """A model that knows better than a condition's margin how far each state is from the target."""

    def guided(self, rule: "Rule") -> "Rule": ...


@attrs.frozen(eq=False, slots=False)
class Rule:
    """Ends a path when `target` or `stop` holds, and keeps its `value` and its `best` score.

    The value is 1 at the target, or else the integral of `rate`. A `passive` rule only gives scores. With a
    `level`, a path also ends when its score gets there. For listed states, `scores` replaces the target's
    margin, and `dead` marks those from which the rule can never end a path. With `clocked`, holding times
    are drawn even where their means would do. `back` counts as `stop` once a path has been where it does not hold.
    """

    target: Formula | None = None
    stop: Formula | None = None
    rate: Formula | None = None
    passive: bool = False
    level: float = np.inf
    max_steps: int | None = None
    scores: Array | None = None
    dead: Any = None
    clocked: bool = False
    back: Formula | None = None

    @cached_property
    def timed(self) -> bool:
        return any("t" in formula.variables for formula in (self.target, self.stop, self.rate) if formula)

    def limited(self, level: float, max_steps: int) -> "Rule":
        """Return the rule for a pilot, which need not follow its paths to their end."""
        return attrs.evolve(self, level=level, max_steps=self.max_steps and min(self.max_steps, max_steps))

    def on(self, model: Any) -> "Rule":
        return model.guided(self) if supports(model, GuidingModel) else self

    def assemble(self, assembly: Assembly) -> tuple[Any, ...]:
        target, stop, rate = (f.assemble(assembly) if f else (None, None) for f in (self.target, self.stop, self.rate))
        return None if self.passive else target[0], target[1], stop[0], rate[0]

    def _aim(self, walk: Walk) -> tuple[Any, Any]:
        if self.target is None:
            return 0.0, np.zeros(len(walk))
        holds, margins = self.target.scored(walk.variable, len(walk))
        margins = margins if self.scores is None else self.scores[walk.x.astype(np.intp)]
        return holds, np.zeros(len(walk)) if margins is None else margins

    def score(self, walk: Walk) -> Array:
        return self._aim(walk)[1] if self.passive else walk.memory["score"]

    def _conditions(self, walk: Walk, **changes: Any) -> Any:
        """Return whether `target` and `stop` hold at another time or state, `(2, n)`."""
        other, never = attrs.evolve(walk, x=None, **changes), np.zeros(len(walk))
        return np.array([f(other.variable, len(walk)) if f else never for f in (self.target, self.stop)]) == 1

    def _before_the_jump(self, walk: Walk) -> Any:
        """Return the conditions at the end of the last holding time. A moment inside it checks that they suffice."""
        share = (walk.rows + walk.step + 1) * _GOLDEN % 1
        inside = self._conditions(walk, state=walk.model.between(walk, share), t=walk.t - (1 - share) * walk.elapsed)
        last = self._conditions(walk, state=walk.model.between(walk, 1.0)) & (walk.elapsed > 0)
        if ((inside & ~last).any(axis=0) & (walk.elapsed > 0) | last.all(axis=0)).any():
            note(BETWEEN_JUMPS)
        return last

    def look(self, walk: Walk) -> None:
        memory, count = walk.memory, len(walk)
        if self.rate:
            memory["value"] = memory["value"] + memory["rate"] * walk.elapsed if walk.step else np.zeros(count)
            memory["rate"] = self.rate(walk.variable, count)
        if self.passive:
            return
        hit, memory["score"] = self._aim(walk)
        stopped = self.stop(walk.variable, count) if self.stop else np.zeros(count)
        if self.timed and walk.step and supports(walk.model, JumpingModel) and walk.model.moving_between_jumps:
            earlier = self._before_the_jump(walk)
            hit, stopped = np.where(earlier.any(axis=0), earlier, [hit, stopped])
        if self.back:
            back, away = self.back(walk.variable, count), memory.get("away", 0.0)
            stopped, memory["away"] = np.maximum(stopped, back * away), np.maximum(away, 1 - back)
        # An undefined condition ends its path with the value NaN, which is an error.
        memory["value"] = np.where(hit == 1, 1.0, (memory["value"] if self.rate else hit) + 0 * stopped)
        counts = (hit != 0) | (stopped == 0) | (walk.step == 0)
        memory["best"] = np.fmax(memory.get("best", -np.inf), np.where(counts, memory["score"], -np.inf))
        ended = (hit != 0) | (stopped != 0) | (memory["best"] >= self.level)
        if self.dead is not None:
            self.abandon(walk, ~ended & self.dead[walk.x.astype(np.intp)])
        walk.end(ended)

    def settling_time(self, walk: Walk) -> Array:
        """Return when a condition first holds if each path stays where it is for ever, or NaN if none does."""
        share = (walk.rows + 1) * _GOLDEN % 1
        # A moment at random, on any scale of time, checks that a condition goes on holding once it does.
        passing = self._conditions(walk, t=walk.t + np.maximum(walk.t, 1e-9) * np.expm1(_FAR_OFF_LOG * share**3))
        lasting = self._conditions(walk, t=_FAR_OFF)
        if (passing & ~lasting).any():
            note(BETWEEN_JUMPS)
        # Positive floats are ordered as their bits are, so halving those finds the very first moment.
        low, high = (np.full(len(walk), t, float).view(np.int64) for t in (walk.t, _FAR_OFF))
        while lasting.any() and (high - low).max() > 1:
            holds = self._conditions(walk, t=(middle := high - (high - low) // 2).view(float)).any(axis=0)
            low, high = np.where(holds, low, middle), np.where(holds, middle, high)
            low = np.where(lasting.any(axis=0), low, high)
        return np.where(lasting.any(axis=0), high.view(float), np.nan)

    def abandon(self, walk: Walk, which: Any) -> None:
        """End paths that would go on for ever."""
        if np.any(which):
            if not self.rate or walk.memory["rate"][which].any() or self.dead is not None:
                note(CUT_SHORT if self.rate else DEAD_END)
            walk.end(which)
