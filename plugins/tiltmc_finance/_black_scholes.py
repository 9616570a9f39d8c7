"""S(t) = S(0) exp((rate - dividend - vol**2 / 2) t + vol W(t)), simulated exactly on the dates."""

from functools import cached_property
from typing import Any

import numpy as np

from tiltmc import Array, GaussianNoise, NumberOrVector, Paths, component, key
from tiltmc_finance._market import AbstractMarket

_DENSE_DIM = 64


def accumulate(increments: Array) -> Array:
    """Sum along the first axis, in place. Over long rows a loop is ten times faster than `cumsum`."""
    if increments[0].size < 128:
        return np.cumsum(increments, axis=0, out=increments)
    for step in range(1, len(increments)):
        increments[step] += increments[step - 1]
    return increments


@component
class BlackScholes(AbstractMarket):
    """Correlated geometric Brownian motions."""

    vol: NumberOrVector = key("The volatilities: 0.2 is 20% a year.", least=0)

    def asset_keys(self) -> dict[str, Any]:
        return super().asset_keys() | {"vol": self.vol}

    @cached_property
    def _steps(self) -> Array:
        return np.diff(self.grid, prepend=0)

    @cached_property
    def noise(self) -> GaussianNoise:
        random = self.maturity > 0 and np.any(self.vol)
        return GaussianNoise(len(self.grid) * self.size, self._steps) if random else GaussianNoise(0)

    @cached_property
    def _median(self) -> Array:
        growth = self.rate - self.column(self.dividend) - self.column(self.vol) ** 2 / 2
        return np.log(self.column(self.spot)) + growth * self.grid[:, None, None]

    def _diffusion(self, normals: Array) -> Array:
        increments = self.mixing.apply(normals.reshape(len(self.grid), self.size, -1))
        return accumulate(increments * (np.sqrt(self._steps)[:, None, None] * self.column(self.vol)))

    @cached_property
    def _loadings(self) -> Array:
        """The whole linear map, which in few dimensions is faster as one product."""
        return self._diffusion(np.eye(self.noise.dim)).reshape(self.noise.dim, -1)

    def paths(self, noise: Array) -> Paths:
        shape = (len(self.grid), self.size, len(noise))
        if self.noise.dim == 0:
            growth = np.exp((self.rate - self.column(self.dividend)) * self.grid[:, None, None])
            return self.observed(np.broadcast_to(self.column(self.spot) * growth, shape))
        dense = self.noise.dim <= _DENSE_DIM
        logs = (self._loadings @ noise.T).reshape(shape) if dense else self._diffusion(noise.T)
        logs += self._median
        return self.observed(np.exp(logs, out=logs))
