from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from tiltmc import Array, JobError, Layout, Notice, Trait, Walk, component, key
from tiltmc_processes.jumps.noise import ArrivalNoise, Arrivals
from tiltmc_processes.laws import Law, law_of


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

    @property
    def needs(self) -> tuple[Trait, ...]:
        return (Trait.ENDING,) if self.horizon is None else ()

    @property
    def moving_between_jumps(self) -> tuple[str, ...]:
        return ("t", "x") if self.drift else ("t",)

    @cached_property
    def noise(self) -> ArrivalNoise:
        return ArrivalNoise(self.intensity)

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
            walk.move(np.stack([x + self._law.from_normals(marks), marks]), walk.t)
            return
        horizon = np.inf if self.horizon is None else self.horizon
        waits, marks = noise.next(walk, left := horizon - walk.t)
        walk.move(np.stack([x + self.drift * waits, marks]), np.where(waits == left, horizon, walk.t + waits))
        walk.end(waits == left)
