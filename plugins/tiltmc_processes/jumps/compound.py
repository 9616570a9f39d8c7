from collections.abc import Iterator
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from tiltmc import (
    CUT_SHORT,
    Array,
    Assembly,
    JobError,
    Layout,
    Notice,
    Paths,
    Trait,
    Walk,
    compiled,
    component,
    keep_time,
    key,
    note,
    supports,
)
from tiltmc_processes.jumps.marks import MARKS, MarkTilt, Sizes
from tiltmc_processes.jumps.noise import ArrivalNoise, Arrivals
from tiltmc_processes.marginals.laws import Law, law_of
from tiltmc_processes.payoffs.rule import BETWEEN_JUMPS, Rule
from tiltmc_processes.watchers import ChainWatcher, no_loop


@component
class CompoundPoisson:
    """A sum of independent jumps, plus a drift, from 0. It is looked at just before each jump, and after."""

    intensity: float = key("The mean number of jumps in a unit of time.", least=0)
    size: Any = key("The law of a jump: a table with `dist`, as in `random-vector`, or a frozen law.")
    drift: float = key("The change in a unit of time between jumps.", default=0.0)
    horizon: float | None = key("When it ends. If absent, it runs until the payoff stops it.", default=None, least=0)

    def __attrs_post_init__(self) -> None:
        if self._law.count > 1 or self._law.name:
            raise JobError("takes one law, with no `count` or `name`", "size")
        if self.horizon is None and not self.intensity:
            raise JobError("must be above 0 if there is no `horizon`", "intensity")

    @cached_property
    def _law(self) -> Law:
        return law_of(self.size, "size")

    @cached_property
    def sizes(self) -> Sizes:
        return Sizes(self._law)

    @property
    def needs(self) -> tuple[Trait, ...]:
        return (Trait.ENDING,) if self.horizon is None else ()

    @property
    def moving_between_jumps(self) -> tuple[str, ...]:
        return ("t", "x") if self.drift else ("t",)

    @cached_property
    def noise(self) -> ArrivalNoise:
        return ArrivalNoise(self.intensity, dim=int(self.horizon != 0))

    @cached_property
    def layout(self) -> Layout:
        return Layout((), start=np.zeros(()), horizon=self.horizon)

    def check(self, model: Any) -> Iterator[Notice]:
        with np.errstate(all="ignore"):
            variance = self._law.frozen.var()
        if not np.isfinite(variance):
            yield Notice(
                "infinite-variance", "The jumps have no finite variance. Unless the payoff is bounded, nor has it."
            )

    def begin(self, noise: Arrivals) -> Array:
        """The state holds `x`, and the mark of the jump that is about to happen."""
        return np.zeros((2, len(noise)))

    def between(self, walk: Walk, share: Any) -> Any:
        """Return the states when a share of the last holding time had passed."""
        return walk.state - (1 - share) * self.drift * walk.elapsed

    def advance(self, walk: Walk, noise: Arrivals) -> None:
        x, marks = walk.state
        if walk.step % 2:
            walk.move(np.stack([x + self.sizes(marks), marks]), walk.t)
            return
        horizon = np.inf if self.horizon is None else self.horizon
        waits, marks = noise.next(walk, left := horizon - walk.t)
        walk.move(np.stack([x + self.drift * waits, marks]), np.where(waits == left, horizon, walk.t + waits))
        walk.end(waits == left)

    def shortcut(self, watcher: Any, noise: Arrivals) -> Paths | None:
        """Run the compiled loop, if there is one and it can. On any fault the walk runs instead, and names it."""
        loop, rule = compiled("compound-paths", no_loop), watcher or Rule(passive=True)
        if loop is no_loop or not supports(rule, ChainWatcher) or self.sizes.cubics is None:
            return None
        try:
            places = rule.assemble(assembly := Assembly({"t": 0, "x": 1}))
        except OverflowError:
            return None
        outcome = loop(
            assembly=assembly,
            places=places,
            rule=rule,
            count=len(noise),
            process=(float(noise.rate), self.drift, np.inf if self.horizon is None else self.horizon, noise.key),
            marks=MARKS,
            cubics=self.sizes.cubics,
            tilt=noise.tilt or MarkTilt((MARKS - noise.centre) / noise.spread, self.sizes.values),
            pause=keep_time,
        )
        if outcome is None:
            return None
        (x, values, best, log_weights, *sums), *troubles = outcome
        noise.sums += sums
        noise.log_weights += noise.prices @ sums + (log_weights if noise.tilt else 0)
        for notice in compress((CUT_SHORT, BETWEEN_JUMPS), troubles):
            note(notice)
        return Paths(self.layout, x, memory={"value": values, "best": best})
