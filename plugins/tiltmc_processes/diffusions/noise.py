"""Brownian increments: as one array where they are few, or drawn as a path needs them."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, GaussianNoise, Points, Trait, Walk, uniforms_from_digits
from tiltmc_processes.cells import Ledger

MOST_AT_ONCE = 2**14  # normals of a path; a block of 256 such paths takes 32 MB


@attrs.define(eq=False)
class Increments:
    """Normals drawn step by step, with the Girsanov drift that `feedback` gives.

    `feedback(walk)` returns the drift of each Brownian motion, `(motions, n)`, and the parameter that each
    entry comes from. A `ledger` sums the increments and the time under each parameter.
    """

    points: Points
    motions: int
    feedback: Callable[[Walk], tuple[Array, Any]] | None = None
    ledger: Ledger | None = None
    log_weights: Array = attrs.field(default=attrs.Factory(lambda self: np.zeros(len(self)), takes_self=True))
    _bits: Any = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        self._bits = self.points.stream.generator().bit_generator

    def __len__(self) -> int:
        return len(self.points)

    def normals(self, walk: Walk, length: float) -> Array:
        digits = self._bits.random_raw((self.motions, len(walk)))
        digits >>= np.uint64(12)
        normals = Points(uniforms_from_digits(digits).T, self.points.stream).normals().T
        if self.feedback:
            drift, parameters = self.feedback(walk)
            shift = drift * length**0.5
            self.log_weights[walk.rows] -= (shift * (normals + shift / 2)).sum(axis=0)
            normals += shift
            if self.ledger:
                self.ledger.add(walk.rows, parameters, normals * length**0.5)
                self.ledger.add(walk.rows, parameters, length, exposure=True)
        return normals


@attrs.frozen(eq=False)
class BrownianNoise(GaussianNoise):
    """The normals of a stepwise model. A measure may draw them all at once if they are at most 16,384.

    It is `refinable` where the model's grid only stands for continuous time. That is said here, as a model that
    overrides its own `offers` must not be taken for one of a single step.
    """

    refinable: bool = False

    @property
    def motions(self) -> int:
        assert self.steps is not None
        return self.dim // len(self.steps)

    @property
    def offers(self) -> tuple[str, ...]:
        return (Trait.DIFFUSION, *[Trait.GAUSSIAN] * (self.dim <= MOST_AT_ONCE), *[Trait.REFINABLE] * self.refinable)

    @property
    def width(self) -> int:
        return 16 * self.motions

    @property
    def work(self) -> int:
        return self.dim

    @property
    def rows(self) -> int:
        return 2**14 // max(self.motions, 1)

    def stepwise(self, points: Points) -> Increments:
        return Increments(points, self.motions)

    def at_step(self, noise: Array | Increments, walk: Walk) -> Array:
        """Return the normals of the walk's next step, `(motions, n)`, which must be left as they are."""
        assert self.steps is not None
        if isinstance(noise, Increments):
            return noise.normals(walk, self.steps[walk.step])
        normals = noise.T[walk.step * self.motions : (walk.step + 1) * self.motions]
        return normals if len(walk) == len(noise) else normals.take(walk.rows, axis=1)
