"""A sampler, and how its points depend on each other."""

from typing import Protocol

import attrs

from tiltmc._base.arrays import Array
from tiltmc._base.random import Stream


@attrs.frozen
class Replicates:
    """Which of a sampler's rows are independent of each other. Rows come in groups of `size`.

    By default each group is one replicate. With `growing`, there are `size` replicates in all, and each
    group adds one row to each. Blocks hold whole groups, and start at a multiple of their own length
    rounded up to a power of two groups.
    """

    size: int = 1
    growing: bool = False


class Sampler(Protocol):
    """Gives the uniforms for a block."""

    @property
    def replicates(self) -> Replicates: ...

    def uniforms(self, stream: Stream, dim: int, start: int, count: int) -> Array:
        """Return rows `start` to `start + count` of the stream's sequence, each uniform on (0, 1)^dim."""
