"""dF = a F**beta dW, da = vol_of_vol a dZ, for the forward F to the maturity (Hagan and others 2002).

0 absorbs the forward. The assets' motions are joined as Heston's are.
"""

from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from tiltmc import Array, GaussianNoise, JobError, NumberOrVector, component, key
from tiltmc_finance.market.base import accumulate
from tiltmc_finance.market.diffusion import AbstractAssetDiffusion
from tiltmc_finance.models.given_variance import GivenVolatility
from tiltmc_finance.models.positive import matched
from tiltmc_processes import as_written

_KEYS = ("alpha", "beta", "vol_of_vol", "rho")


@component
class Sabr(AbstractAssetDiffusion):
    """A forward with a lognormal volatility and a constant elasticity."""

    alpha: NumberOrVector = key("The volatility today, in units of the forward to the power 1 - beta.", least=0)
    beta: NumberOrVector = key("The elasticity: 1 is lognormal, and 0 normal.", least=0, most=1)
    vol_of_vol: NumberOrVector = key("The volatility of the volatility.", least=0)
    rho: NumberOrVector = key("The correlation of each forward with its volatility.", least=-1, most=1)

    on_calendar: ClassVar = True

    def __attrs_post_init__(self) -> None:
        for name, given in (("cash_dividends", self.cash_dividends), ("rate", self.layout.bond)):
            if given:
                raise JobError("`sabr` models the forward, so it takes no cash dividends and no random rate", name)
        super().__attrs_post_init__()

    def asset_keys(self) -> dict[str, Any]:
        return super().asset_keys() | {name: getattr(self, name) for name in _KEYS}

    @property
    def motions(self) -> int:
        return 2 * self.size

    @cached_property
    def initial(self) -> Array:
        """The prices, and then the squared volatilities."""
        return np.concatenate([self.column(self.spot), self.column(self.alpha) ** 2])[:, 0]

    def schedule(self, times: Array) -> Array:
        return self._curve_rows(times)

    def step(self, state: Array, t: float, length: float, normals: Array) -> Array:
        (prices, variances), (beta, xi, rho) = (
            np.split(state, 2),
            (self.column(getattr(self, name)) for name in _KEYS[1:]),
        )
        own, totals = self.mixing.apply(normals[: self.size]), variances * length
        driver = rho * own + np.sqrt(1 - rho * rho) * normals[self.size :]
        forwards = prices * np.exp(self.growth(t, self.maturity - t))
        later = forwards * np.exp(np.sqrt(totals) * own - totals / 2) if (beta == 1).any() else forwards
        if (beta < 1).any():
            later = np.where(beta < 1, matched(forwards, totals * forwards ** (2 * beta), own), later)
        later = later * np.exp(-self.growth(t + length, self.maturity - t - length))
        return np.vstack([later, variances * np.exp(xi * (2 * length**0.5 * driver - xi * length))])

    def _sums(self, normals: Array) -> Array:
        lengths, xi = np.diff(self.clock)[:, None], self.column(self.vol_of_vol)
        increments, logs = np.sqrt(lengths) * normals, np.zeros(normals.shape)
        logs[1:] = accumulate(xi * (increments - xi * lengths / 2))[:-1]
        vols = self.column(self.alpha) * np.exp(logs)
        return np.array([(vols * increments).sum(axis=0), lengths[:, 0] @ vols**2])

    def conditioned(self, weights: Array) -> GivenVolatility | None:
        lognormal = self.size == 1 and np.all(self.beta == 1) and np.all(self.alpha) and np.abs(self.rho).max() < 1
        if not (lognormal and self.maturity and as_written(self, Sabr, "step")) or weights[:-1].any():
            return None
        lengths = np.diff(self.clock)
        forward = self.prepaid.item() / self.layout.discount
        return GivenVolatility(self.layout, GaussianNoise(len(lengths), lengths), forward, np.sum(self.rho), self._sums)
