"""A model with Poisson counts as one of normals alone, so that the exploration and the search can explore it.

Each count, and each cell's mean mark, is a function of one normal.
"""

from typing import Any

import attrs
import numpy as np

from tiltmc import Array, GaussianNoise, Layout, Paths, Stream
from tiltmc_processes import Jumps, counts_at


@attrs.frozen(eq=False)
class NormalSpace:
    """With a `spread` of 1, marks scatter around their mean as they should. With 0, they add no noise."""

    model: Any
    spread: float = 1.0

    @property
    def layout(self) -> Layout:
        return self.model.layout

    @property
    def noise(self) -> GaussianNoise:
        own = self.model.noise
        return GaussianNoise(own.gaussian.dim + own.means.size * (1 + own.marked))

    def jumps(self, normals: Array) -> Jumps:
        own = self.model.noise
        gaussian, levels, leads = np.split(normals.T, own.gaussian.dim + own.means.size * np.arange(2))
        counts = counts_at(levels, own.means.ravel()).ravel()
        active = np.flatnonzero(counts)
        centres = leads.ravel()[active] / np.sqrt(counts[active]) if own.marked else np.zeros(len(active))
        return Jumps(gaussian.T, own.means.size, active, counts[active], centres, 0 * centres + self.spread, Stream(0))

    def paths(self, noise: Array) -> Paths:
        return self.model.paths(self.jumps(noise))


@attrs.frozen(eq=False)
class InNormalSpace:
    """A family of laws for a model's own noise, whose statistics are taken at the normals of its view."""

    family: Any
    view: NormalSpace

    def statistics(self, normals: Array) -> Array:
        return self.family.statistics(self.view.jumps(normals))

    def log_ratio(self, theta: Array, statistics: Array) -> Array:
        return self.family.log_ratio(theta, statistics)
