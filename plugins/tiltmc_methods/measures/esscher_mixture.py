"""A mixture of Esscher transforms. Every sample is weighted by the density of the whole mixture."""

from typing import Any

import attrs
import numpy as np

from tiltmc import Array, Points
from tiltmc_processes import Jumps


@attrs.frozen(eq=False)
class Blends:
    """theta holds each component's parameters in turn. The last uniform picks one, with the chances `shares`."""

    family: Any
    shares: Array
    start: Array

    @property
    def dim(self) -> int:
        return int(self.family.dim) + 1

    def statistics(self, noise: Jumps) -> Array:
        return self.family.statistics(noise)

    def log_densities(self, theta: Array, statistics: Array) -> Array:
        """Return the log of each component's part of the mixture's density, over the model's own."""
        ratios = [self.family.log_ratio(part, statistics) for part in theta.reshape(len(self.shares), -1)]
        return np.log(self.shares)[:, None] - ratios

    def log_ratio(self, theta: Array, statistics: Array) -> Array:
        return -np.logaddexp.reduce(self.log_densities(theta, statistics))

    def draw(self, theta: Array, points: Points) -> tuple[Jumps, Array]:
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], points.uniforms[:, -1])
        parts = [
            (
                rows,
                self.family.draw(part, Points(points.uniforms[rows, :-1], points.stream.child(at), points.rotate))[0],
            )
            for at, part in enumerate(theta.reshape(len(self.shares), -1))
            if len(rows := np.flatnonzero(chosen == at))
        ]
        jumps = Jumps.interleaved(parts, points.stream)
        return jumps, self.log_ratio(theta, self.statistics(jumps))
