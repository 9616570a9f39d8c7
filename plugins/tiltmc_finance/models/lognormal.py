"""S(t) = S(0) exp((rate - dividend - vol**2 / 2) t + vol W(t)), simulated exactly on the dates."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import Array, GaussianNoise, Paths, changed, component, key
from tiltmc_finance.market.base import AbstractMarket, accumulate
from tiltmc_finance.market.curves import Curves, Pieces, greatest, has_curve
from tiltmc_finance.market.short_rate import AbstractShortRate
from tiltmc_finance.models.local_vol import LocalVol
from tiltmc_processes import Period

_DENSE_DIM = 64  # beyond it, a running sum costs less than the product


@component
class AbstractLognormal(AbstractMarket, ABC):
    """Prices whose logs have independent increments, with a Brownian part."""

    vol: Curves = key("The volatilities: 0.2 is 20% a year.", least=0)

    on_calendar: ClassVar = True
    scales: ClassVar = True

    @abstractmethod
    def paths(self, noise: Any) -> Paths: ...

    def asset_keys(self) -> dict[str, Any]:
        return super().asset_keys() | {"vol": self.vol}

    @cached_property
    def _curves(self) -> dict[str, Pieces]:
        own = {"vol": Pieces.of(self.vol, "vol", squared=True, within=(0, np.inf))} if has_curve(self.vol) else {}
        return super()._curves | own

    @cached_property
    def gaussian(self) -> GaussianNoise:
        random = self.maturity > 0 and np.any(greatest(self.vol))
        return GaussianNoise(len(self.grid) * self.size, self.lengths) if random else GaussianNoise(0)

    @cached_property
    def median(self) -> Array:
        """The median log prices with no jumps, `(grid, assets, 1)`."""
        today = np.full(len(self.grid), self.today or 0)
        return (
            np.log(self.column(self.spot))
            + self.growth(today, self.grid - today)
            - self.variances(today, self.grid) / 2
        )

    def variances(self, starts: Any, ends: Any) -> Array:
        """Return those of the Brownian parts between two times, `(assets or 1, 1)`, or between two arrays of them."""
        if "vol" in self._curves:
            return self._curves["vol"].integral(starts, ends, 2)
        return self.column(self.vol) ** 2 * np.asarray(ends - starts)[..., None, None]

    @cached_property
    def _deviations(self) -> Array:
        return np.sqrt(self.variances(self.grid - self.lengths, self.grid))

    @cached_property
    def _roots(self) -> Array | None:
        """Roots of each step's own correlations. They are lower than the job's where two curves differ in shape."""
        if not (self.correlated and (vols := self._curves.get("vol")) and len(vols.values) > 1):
            return None
        overlaps = np.einsum("sp,ip,jp->sij", vols.spans(self.grid - self.lengths, self.grid), vols.values, vols.values)
        scales = np.maximum(self._deviations, 1e-150)
        sizes, vectors = np.linalg.eigh(self.correlations * overlaps / scales / scales.swapaxes(1, 2))
        return (vectors * np.sqrt(np.maximum(sizes, 0))[:, None]) @ vectors.swapaxes(1, 2)

    def _mixed(self, normals: Array) -> Array:
        return self.mixing.apply(normals) if self._roots is None else self._roots @ normals

    def covariances(self, weights: Array) -> Array:
        """Return those of the Brownian increments with their sum under `(grid, assets, 1)` weights."""
        return self._deviations * self._mixed(self._mixed(self._deviations * weights))

    def increments(self, normals: Array) -> Array:
        """Return the Brownian part's increments, `(grid, assets, n)`, for `(dim, n)` normals."""
        if not len(normals):
            return np.zeros((len(self.grid), self.size, normals.shape[1]))
        return self._mixed(normals.reshape(len(self.grid), self.size, -1)) * self._deviations

    @cached_property
    def _loadings(self) -> Array:
        """The whole linear map, which in few dimensions is faster as one product."""
        return accumulate(self.increments(np.eye(self.gaussian.dim))).reshape(self.gaussian.dim, -1)

    def brownian(self, normals: Array) -> Array:
        """Return the sums of the increments."""
        if 0 < len(normals) <= _DENSE_DIM:
            return (self._loadings @ normals).reshape(len(self.grid), self.size, -1)
        return accumulate(self.increments(normals))

    def _stepped(self, rate: AbstractShortRate) -> LocalVol:
        """Return the Brownian part as a diffusion. Its steps are exact, as no volatility changes within one."""
        breaks = self._curves["vol"].breaks if "vol" in self._curves else np.empty(0)
        breaks = breaks[(breaks < self.maturity) & (np.abs(breaks[:, None] - self.grid).min(axis=1) > 1e-9)]
        steps = np.union1d(self.grid, breaks) if rate.exact and rate.steps is None and self.maturity else rate.steps
        names = "spot", "maturity", "dividend", "cash_dividends", "correlation", "dates", "vol"
        return LocalVol(**{name: getattr(self, name) for name in names}, assets=self.size, rate=rate.base, steps=steps)

    @cached_property
    def _periods(self) -> list[Period]:
        """Periods whose lengths differ only by rounding share one model."""
        shares = self._stops if self._cash or self._curves else np.round(self.lengths / (self.maturity or 1), 13)
        _, firsts, owners = np.unique(shares, return_index=True, return_inverse=True)
        growths = [_Growth.of(self._between(date)) for date in firsts.tolist()]
        return [Period(growths[at].unit.noise, growths[at]) for at in owners]

    def period(self, date: int) -> Period:
        return self._periods[date]


@attrs.frozen(eq=False)
class _Growth:
    """`unit` is the model of one period from prices of 1, and with no cash dividends."""

    period: AbstractLognormal
    unit: Any

    @classmethod
    def of(cls, period: AbstractLognormal) -> "_Growth":
        dates = period.grid if period._cash else 1
        return cls(period, changed(period, spot=1.0, assets=period.size, dates=dates, cash_dividends=None))

    def __call__(self, state: Array, noise: Any) -> Array:
        paths = self.unit.paths(noise)
        if self.period._cash:
            return self.period._after_cash(state * paths.observed.transpose(1, 2, 0))[-1]
        return state * paths.x.T
