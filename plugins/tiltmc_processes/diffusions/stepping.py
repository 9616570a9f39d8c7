"""What all discretised models share: their time grid, and the way along it."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, Self

import numpy as np

from tiltmc import Array, JobError, Trait, Vector, Walk, changed, component, key
from tiltmc_processes.diffusions.noise import BrownianNoise, Increments

MOST_STEPS = 10**7


def grid_through(ends: Array, steps: int) -> Array:
    """Return `steps` rising times that hold all of `ends`, as evenly spaced as that allows."""
    lengths = np.diff(ends, prepend=0)
    counts = np.maximum(np.floor(lengths / ends[-1] * (steps - len(ends))), 0).astype(int) + 1
    while counts.sum() < steps:
        counts[np.argsort(-lengths / counts, kind="stable")[: max((steps - counts.sum()) // 2, 1)]] += 1
    return np.concatenate([np.linspace(b - h, b, n + 1)[1:] for b, h, n in zip(ends, lengths, counts, strict=True)])


@component
class AbstractDiffusion(ABC):
    steps: int | Vector | None = key(
        "The number of time steps in all, or the times at which they end. If absent, the answer is that of "
        "continuous time.",
        default=None,
        above=0,
        most=MOST_STEPS,
    )

    @property
    @abstractmethod
    def ends(self) -> Array:
        """The times that every grid must hold. The last is the horizon."""

    @property
    @abstractmethod
    def motions(self) -> int:
        """The number of independent Brownian motions."""

    @property
    @abstractmethod
    def initial(self) -> Array:
        """The whole state at the start, `(m,)`."""

    @abstractmethod
    def step(self, state: Array, t: float, length: float, normals: Array) -> Array:
        """Return new states, `(m, n)`, one step on."""

    @property
    def needs(self) -> tuple[Trait, ...]:
        return (Trait.REFINING,) if self.steps is None else ()

    @property
    def offers(self) -> tuple[str, ...]:
        return (Trait.REFINABLE,) if self.steps is None else ()

    @cached_property
    def clock(self) -> Array:
        """The times of the grid, from 0."""
        ends = self.ends
        if self.steps is None or ends[-1] == 0:
            return np.append(0, ends)
        if isinstance(self.steps, int):
            if self.steps < len(ends):
                raise JobError(f"must be at least {len(ends)}, as every date ends a step", "steps")
            return np.append(0, grid_through(ends, self.steps))
        times = np.array(self.steps)
        at = np.minimum(np.searchsorted(times, ends * (1 - 1e-9)), len(times) - 1)
        if (np.diff(times) <= 0).any() or not np.allclose(times[at], ends, 1e-9, 0) or at[-1] != len(times) - 1:
            raise JobError("the times must rise, hold every date, and end at the horizon", "steps")
        times[at] = ends
        return np.append(0, times)

    @cached_property
    def noise(self) -> BrownianNoise:
        return BrownianNoise(self.motions * (len(self.clock) - 1) * bool(self.clock[-1]), np.diff(self.clock))

    def refined(self, times: Array) -> Self:
        return changed(self, steps=times)

    def begin(self, noise: Any) -> Array:
        return np.repeat(self.initial[:, None], len(noise), axis=1)

    def advance(self, walk: Walk, noise: Array | Increments) -> None:
        t, later = self.clock[walk.step : walk.step + 2].tolist()
        walk.move(self.step(walk.state, t, later - t, self.noise.at_step(noise, walk)), later)
        if walk.step == len(self.clock) - 1:
            walk.end()
