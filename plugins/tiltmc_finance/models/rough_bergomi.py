"""The spot's variance is variance(t) exp(vol_of_vol Y - vol_of_vol**2 t**(2H) / 2) (Bayer, Friz and Gatheral 2016).

Y(t) is sqrt(2H) times the integral of (t - s)**(H - 1/2) dZ. On the grid it is normal, and is drawn exactly: as its
regression on the increments of Z, plus a remainder with normals of its own.
"""

from functools import cached_property, lru_cache
from typing import Any, ClassVar, Self

import numpy as np

from tiltmc import Array, GaussianNoise, JobError, Model, Paths, Vector, changed, component, key
from tiltmc_finance.market.base import AbstractMarket, accumulate, exponentiated
from tiltmc_finance.market.curves import Curve, Pieces
from tiltmc_finance.models.given_variance import GivenVolatility
from tiltmc_processes import as_written, clock_through

_MOST_STEPS = 2048  # the loadings then take 64 MB


@lru_cache(maxsize=8)
def _loadings(hurst: float, clock: tuple[float, ...]) -> Array:
    """Return the map to Y at the steps' starts from two normals a step: that of Z, and that of the remainder."""
    from scipy.special import hyp2f1

    power, times, starts = hurst + 0.5, np.array(clock), np.array(clock[1:-1])
    reached = np.maximum(starts[:, None] - times, 0) ** power
    explained = -np.diff(reached) * (2 * hurst / np.diff(times)) ** 0.5 / power
    early, late = np.minimum.outer(starts, starts), np.maximum.outer(starts, starts)
    whole = 2 * hurst / power * early**power * late ** (power - 1) * hyp2f1(1 - power, 1, 1 + power, early / late)
    # At H = 1/2 nothing remains, and rounding would make the matrix indefinite.
    floor = 1e-13 * len(times) * times[-1] ** (2 * hurst) * np.eye(len(starts))
    loadings = np.zeros((len(times) - 1, len(times) - 1, 2))
    loadings[1:, :, 0], loadings[1:, :-1, 1] = explained, np.linalg.cholesky(whole - explained @ explained.T + floor)
    return loadings.reshape(len(loadings), -1)


@component
class RoughBergomi(AbstractMarket):
    """One asset whose volatility is rougher than a Brownian motion."""

    variance: float | Curve = key("The forward variance: 0.04 is a volatility of 20%. Also a `forward` curve.", least=0)
    hurst: float = key("Hurst's exponent, H. Markets show about 0.1.", above=0, most=0.5)
    vol_of_vol: float = key("The volatility of the log of the variance.", least=0)
    rho: float = key("The correlation of the asset with its variance.", least=-1, most=1)
    steps: int | Vector = key(
        "The number of time steps, or the times at which they end. The variance is fixed over each.", above=0
    )

    on_calendar: ClassVar = True
    scales: ClassVar = True

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.size > 1:
            raise JobError("`rough-bergomi` has one asset", "spot")
        if self.today:
            raise JobError("must be 0, as the variance depends on its whole past", "today")
        if (self.steps if isinstance(self.steps, int) else np.size(self.steps)) > _MOST_STEPS:
            raise JobError(f"may be at most {_MOST_STEPS:,}", "steps")
        _ = self._levels

    def pinned(self, model: Model) -> dict[str, str]:
        return super().pinned(model) | {"model.today": "the variance depends on its whole past"}

    @cached_property
    def clock(self) -> Array:
        return clock_through(self.grid, self.steps)

    def aligned(self, base: Self) -> Self:
        return changed(self, steps=np.interp(base.clock[1:], np.append(0, base.grid), np.append(0, self.grid)))

    @cached_property
    def noise(self) -> GaussianNoise:
        return GaussianNoise(3 * (len(self.clock) - 1) * bool(self.maturity), np.diff(self.clock))

    @cached_property
    def _levels(self) -> Array:
        """Each step's standard deviation where Y is 0, as a log, `(steps, 1)`."""
        starts, curve = self.clock[:-1], Pieces.of(self.variance, "variance", terms=False, within=(0, np.inf))
        totals = np.maximum(curve.integral(starts, self.clock[1:])[:, 0], 1e-300)
        return np.log(totals) / 2 - self.vol_of_vol**2 / 4 * starts[:, None] ** (2 * self.hurst)

    @cached_property
    def _scaled(self) -> Array:
        return self.vol_of_vol / 2 * _loadings(self.hurst, tuple(self.clock.tolist()))

    def _deviations(self, normals: Array) -> Array:
        logs = self._scaled @ normals
        logs += self._levels
        return exponentiated(logs)

    def paths(self, noise: Any) -> Paths:
        if not self.noise.dim:
            return self.observed(np.full((len(self.grid), 1, len(noise)), self.layout.start))
        normals = noise.T.reshape(-1, 3, len(noise))
        deviations = self._deviations(normals[:, :2].reshape(-1, len(noise)))
        own = self.rho * normals[:, 0] + (1 - self.rho**2) ** 0.5 * normals[:, 2]
        logs = accumulate(deviations * (own - deviations / 2))[np.searchsorted(self.clock, self.grid * (1 - 1e-9)) - 1]
        growth = self.growth(np.zeros(len(self.grid)), self.grid)
        return self.observed(self.column(self.spot) * exponentiated(logs[:, None] + growth))

    def _sums(self, normals: Array) -> Array:
        deviations = self._deviations(normals)
        return np.array([np.einsum("sn,sn->n", deviations, other) for other in (normals[::2], deviations)])

    def conditioned(self, weights: Array) -> GivenVolatility | None:
        plain = as_written(self, RoughBergomi, "paths") and not self.cash_dividends and not weights[:-1].any()
        if not (plain and self.maturity and abs(self.rho) < 1):
            return None
        noise = GaussianNoise(2 * len(lengths := np.diff(self.clock)), lengths)
        return GivenVolatility(self.layout, noise, self.prepaid.item() / self.layout.discount, self.rho, self._sums)
