"""S(t) = S(0) exp((rate - dividend - vol**2 / 2) t + vol W(t)), simulated exactly on the dates."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, GaussianNoise, NumberOrVector, Paths, changed, component, key
from tiltmc_finance._market import AbstractMarket, accumulate
from tiltmc_processes import Period

_DENSE_DIM = 64


@component
class AbstractLognormal(AbstractMarket, ABC):
    """Prices whose logs have independent increments, with a Brownian part."""

    vol: NumberOrVector = key("The volatilities: 0.2 is 20% a year.", least=0)

    @abstractmethod
    def paths(self, noise: Any) -> Paths: ...

    def asset_keys(self) -> dict[str, Any]:
        return super().asset_keys() | {"vol": self.vol}

    @cached_property
    def gaussian(self) -> GaussianNoise:
        random = self.maturity > 0 and np.any(self.vol)
        return GaussianNoise(len(self.grid) * self.size, self.lengths) if random else GaussianNoise(0)

    @cached_property
    def median(self) -> Array:
        """The median log prices with no jumps, `(grid, assets, 1)`."""
        growth = self.rate - self.column(self.dividend) - self.column(self.vol) ** 2 / 2
        return np.log(self.column(self.spot)) + growth * self.grid[:, None, None]

    def increments(self, normals: Array) -> Array:
        """Return the Brownian part's increments, `(grid, assets, n)`, for `(dim, n)` normals."""
        if not len(normals):
            return np.zeros((len(self.grid), self.size, normals.shape[1]))
        mixed = self.mixing.apply(normals.reshape(len(self.grid), self.size, -1))
        return mixed * (np.sqrt(self.lengths)[:, None, None] * self.column(self.vol))

    @cached_property
    def _loadings(self) -> Array:
        """The whole linear map, which in few dimensions is faster as one product."""
        return accumulate(self.increments(np.eye(self.gaussian.dim))).reshape(self.gaussian.dim, -1)

    def brownian(self, normals: Array) -> Array:
        """Return the sums of the increments."""
        if 0 < len(normals) <= _DENSE_DIM:
            return (self._loadings @ normals).reshape(len(self.grid), self.size, -1)
        return accumulate(self.increments(normals))

    @cached_property
    def _periods(self) -> list[Period]:
        """Periods whose lengths differ only by rounding share one model."""
        shares = np.round(self.lengths / (self.maturity or 1), 13)
        _, firsts, owners = np.unique(shares, return_index=True, return_inverse=True)
        keys = {"spot": 1.0, "assets": self.size, "dates": 1}
        units: list[Any] = [changed(self, maturity=length, **keys) for length in self.lengths[firsts].tolist()]
        return [Period(units[at].noise, _Growth(units[at])) for at in owners]

    def period(self, date: int) -> Period:
        return self._periods[date]


@attrs.frozen(eq=False)
class _Growth:
    unit: AbstractLognormal

    def __call__(self, state: Array, noise: Any) -> Array:
        return state * self.unit.paths(noise).x.T
