import numpy as np

from tiltmc import Array, GaussianNoise, Paths, Walk, component
from tiltmc_finance.market.base import exponentiated
from tiltmc_finance.market.short_rate import AbstractShortRate
from tiltmc_finance.market.sources import Sources
from tiltmc_finance.models.lognormal import AbstractLognormal
from tiltmc_processes import as_written


@component
class BlackScholes(AbstractLognormal):
    """Correlated geometric Brownian motions."""

    @property
    def noise(self) -> GaussianNoise:
        return self.gaussian

    def prices(self, noise: Array) -> Array:
        """Return the prices on the grid, `(grid, assets, n)`."""
        if self.noise.dim == 0:
            today = np.full(len(self.grid), self.today or 0)
            growth = np.exp(self.growth(today, self.grid - today))
            return np.broadcast_to(self.column(self.spot) * growth, (len(self.grid), self.size, len(noise)))
        logs = self.brownian(noise.T)
        logs += self.median
        return exponentiated(logs)

    def paths(self, noise: Array) -> Paths:
        return self.observed(self.prices(noise))

    def steepest(self, weights: Array) -> Array:
        """Return the gradient, in the normals, of the log prices' sum with `(grid, assets)` weights."""
        if self._cash:  # the log prices are then not linear
            return np.zeros(self.noise.dim)
        return self._mixed(np.cumsum(weights[::-1], axis=0)[::-1, :, None] * self._deviations).ravel()

    def log_variance(self, walk: Walk) -> Array:
        """Return the variance of the log prices over the walk's last step."""
        return self.variances(walk.t - walk.elapsed, walk.t)

    def _as_diffusion(self, rate: AbstractShortRate) -> tuple[object, Sources | None]:
        plain = as_written(self, BlackScholes, "paths", "prices")
        return (self._stepped(rate), None) if plain else super()._as_diffusion(rate)
