from functools import cached_property

import numpy as np

from tiltmc import GaussianNoise, Layout, NumberOrVector, Paths, component, key
from tiltmc_processes.jumps.noise import MOST_JUMPS, JumpNoise, Jumps


@component
class Poisson:
    """Independent Poisson counts."""

    mean: NumberOrVector = key("The mean of each count.", least=0, most=MOST_JUMPS, kw_only=False)

    @cached_property
    def noise(self) -> JumpNoise:
        return JumpNoise(GaussianNoise(0), np.reshape(self.mean, (1, -1)), marked=False)

    @cached_property
    def layout(self) -> Layout:
        return Layout((int(np.size(self.mean)),))

    def paths(self, noise: Jumps) -> Paths:
        return Paths(self.layout, noise.table(noise.counts).T)
