"""A chain on any space, given by Python functions."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import Array, Layout, NumberOrVector, Points, RunError, Trait, Walk, component, key

OWN_KERNEL = "a chain with its own transition sampler and density"

Sample = Callable[[Array, np.random.Generator], Any]
LogDensity = Callable[[Array, Array], Any]


def _checked(values: Any, shape: tuple[int, ...], name: str) -> Array:
    if np.shape(values) != shape:
        raise RunError(f"`{name}` returned shape {np.shape(values)}; expected {shape}")
    return np.asarray(values, float)


@attrs.define(eq=False)
class Transitions:
    """Draws next states from the model's kernel, or from a `proposal` with `sample` and `log_density`."""

    points: Points
    proposal: Any = None
    log_weights: Array = attrs.field(default=attrs.Factory(lambda self: np.zeros(len(self)), takes_self=True))

    def __len__(self) -> int:
        return len(self.points)

    def after(self, walk: Walk, own: Any) -> Array:
        x, generator = walk.x.T, self.points.stream.child(walk.step).generator()
        y = _checked((self.proposal or own).sample(x.copy(), generator), x.shape, "sample")
        if self.proposal:
            p, q = (_checked(k.log_density(x.copy(), y.copy()), (len(x),), "log_density") for k in (own, self.proposal))
            self.log_weights[walk.rows] += p - q
            if self.points.pilot or walk.step < 4:
                probes = _checked(own.sample(x.copy(), generator), x.shape, "sample")
                if not np.all(self.proposal.log_density(x.copy(), probes) > -np.inf):
                    raise RunError("the measure's `log_density` is 0 at a move that the model made; it must allow all")
        return np.atleast_2d(y.T)


@attrs.frozen
class TransitionNoise:
    dim: int = 1

    width: ClassVar = 32
    offers: ClassVar = (OWN_KERNEL,)

    def draw(self, points: Points) -> Transitions:
        return Transitions(points)


@component
class TransitionChain:
    """A chain on a continuous space, from Python: a sampler of its transitions, and their density."""

    start: NumberOrVector = key("The state at the start. If it is a number, so is `x`.")
    sample: Sample = key("`sample(x, rng)` returns the next state of each row of `x`, from that generator alone.")
    log_density: LogDensity = key("`log_density(x, y)` returns the log density of each move from `x` to `y`.")
    steps: int | None = key("How many. If absent, it runs until the payoff stops it.", default=None, least=0)

    @property
    def noise(self) -> TransitionNoise:
        return TransitionNoise(dim=int(self.steps != 0))

    @property
    def needs(self) -> tuple[Trait, ...]:
        return (Trait.ENDING,) if self.steps is None else ()

    @cached_property
    def layout(self) -> Layout:
        return Layout(np.shape(self.start), start=np.asarray(self.start), horizon=self.steps)

    def begin(self, noise: Transitions) -> Array:
        return np.repeat(np.reshape(self.start, (-1, 1)), len(noise), axis=1)

    def advance(self, walk: Walk, noise: Transitions) -> None:
        walk.move(noise.after(walk, self), walk.t + 1)
        walk.end(walk.step == self.steps)
