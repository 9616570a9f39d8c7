"""The noise that drives a model."""

from typing import Any, Protocol

import attrs

from tiltmc._arrays import Array
from tiltmc._random import Points
from tiltmc._traits import Trait

MAX_DIM = 1_000_000


class Noise(Protocol):
    """The law of a model's random input. Its `offers` tell which measures can change it.

    It may also have `width` and `work`, about how many numbers one sample holds at once and goes through in
    all, and `rows`, the fewest samples that make a block efficient. They size blocks and choose the kernels.
    A noise whose law depends on the model's keys has `covers(other)` and `log_ratio(other, draw)`, for sensitivities.
    """

    @property
    def dim(self) -> int:
        """The uniforms that one sample takes from the sampler; 0 if the model is not random."""

    def draw(self, points: Points) -> Any:
        """Draw under the model's own law."""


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
