from typing import ClassVar

import numpy as np

from tiltmc import Array, Replicates, Stream, component


@component
class Antithetic:
    """Pairs of points u and 1 - u. For the error, a pair is one sample."""

    replicates: ClassVar = Replicates(2)

    def uniforms(self, stream: Stream, dim: int, start: int, count: int) -> Array:
        half = stream.child(start).uniforms(count // 2, dim).T
        return np.stack([half, 1 - half], axis=-1).reshape(dim, count).T
