"""The noise that drives a model."""

from typing import Any, Protocol, Self

import attrs

from tiltmc._base.arrays import Array
from tiltmc._base.random import Points
from tiltmc._base.traits import Trait

MAX_DIM = 1_000_000  # a block of a few such samples still fits in memory


class Noise(Protocol):
    """The law of a model's random input. Its `offers` tell which measures can change it.

    It may also have `width` and `work`, about how many numbers one sample holds at once and goes through in
    all, and `rows`, the fewest samples that make a block efficient. They size blocks and choose the kernels.
    """

    @property
    def dim(self) -> int:
        """The uniforms that one sample takes from the sampler; 0 if the model is not random."""

    def draw(self, points: Points) -> Any:
        """Draw under the model's own law."""


class ParametricNoise(Protocol):
    """A noise whose law depends on the model's keys. Sensitivities reweight its draws."""

    def covers(self, other: Self) -> bool:
        """Tell whether it can draw all that `other` can."""

    def log_ratio(self, other: Self, draw: Any) -> Array:
        """Return the log of each sample's likelihood under `other`, over that under this noise."""


class LazyNoise(Protocol):
    """A noise that can also be drawn as the paths need it, in place of all at once."""

    def stepwise(self, points: Points) -> Any: ...


@attrs.frozen(eq=False)
class GaussianNoise:
    """`dim` independent standard normals, drawn as an `(n, dim)` array.

    If they are scaled Brownian increments, `steps` holds the length of each time step. The columns
    then run step by step, with `dim // len(steps)` Brownian motions in each.
    """

    dim: int
    steps: Array | None = None

    @property
    def offers(self) -> tuple[str, ...]:
        return (Trait.GAUSSIAN,)

    def draw(self, points: Points) -> Any:
        return points.normals()
