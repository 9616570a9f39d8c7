"""The watcher of the payoffs that are written as expressions."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from tiltmc import CUT_SHORT, Array, Formula, Notice, Walk, note

DEAD_END = Notice(
    "dead-end",
    "Some paths came to states from which neither `target` nor `stop` can be reached. They count as misses. "
    "If that is meant, name those states in `stop`.",
)


@attrs.frozen(eq=False, slots=False)
class Rule:
    """Ends a path when `target` or `stop` holds, and keeps its `value` and its `best` score.

    The value is 1 at the target, or else the integral of `rate`. A `passive` rule only gives scores. With a
    `level`, a path also ends when its score gets there. For listed states, `scores` replaces the target's
    margin, and `dead` marks those from which the rule can never end a path.
    """

    target: Formula | None = None
    stop: Formula | None = None
    rate: Formula | None = None
    passive: bool = False
    level: float = np.inf
    max_steps: int | None = None
    scores: Array | None = None
    dead: Any = None

    @cached_property
    def timed(self) -> bool:
        return any("t" in formula.variables for formula in (self.target, self.stop, self.rate) if formula)

    def limited(self, level: float, max_steps: int) -> "Rule":
        """Return the rule for a pilot, which need not follow its paths to their end."""
        return attrs.evolve(self, level=level, max_steps=self.max_steps and min(self.max_steps, max_steps))

    def _aim(self, walk: Walk) -> tuple[Any, Any]:
        if self.target is None:
            return 0.0, np.zeros(len(walk))
        holds, margins = self.target.scored(walk.variable, len(walk))
        margins = margins if self.scores is None else self.scores[walk.x.astype(np.intp)]
        return holds, np.zeros(len(walk)) if margins is None else margins

    def score(self, walk: Walk) -> Array:
        return self._aim(walk)[1] if self.passive else walk.memory["score"]

    def look(self, walk: Walk) -> None:
        if self.passive:
            return
        memory, count = walk.memory, len(walk)
        hit, memory["score"] = self._aim(walk)
        stopped = self.stop(walk.variable, count) if self.stop else np.zeros(count)
        if self.rate:
            memory["value"] = memory["value"] + memory["rate"] * walk.elapsed if walk.step else np.zeros(count)
            memory["rate"] = self.rate(walk.variable, count)
        # An undefined condition ends its path with the value NaN, which is an error.
        memory["value"] = np.where(hit == 1, 1.0, (memory["value"] if self.rate else hit) + 0 * stopped)
        counts = (hit != 0) | (stopped == 0) | (walk.step == 0)
        memory["best"] = np.fmax(memory.get("best", -np.inf), np.where(counts, memory["score"], -np.inf))
        ended = (hit != 0) | (stopped != 0) | (memory["best"] >= self.level)
        if self.dead is not None:
            self.abandon(walk, ~ended & self.dead[walk.x.astype(np.intp)])
        walk.end(ended)

    def abandon(self, walk: Walk, which: Any) -> None:
        """End paths that would go on for ever."""
        if np.any(which):
            if not self.rate or walk.memory["rate"][which].any() or self.dead is not None:
                note(CUT_SHORT if self.rate else DEAD_END)
            walk.end(which)
