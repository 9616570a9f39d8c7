import numpy as np

from tiltmc import Array, GaussianNoise, Paths, Walk, component
from tiltmc_finance._lognormal import AbstractLognormal
from tiltmc_finance._market import exponentiated


@component
class BlackScholes(AbstractLognormal):
    """Correlated geometric Brownian motions."""

    @property
    def noise(self) -> GaussianNoise:
        return self.gaussian

    def prices(self, noise: Array) -> Array:
        """Return the prices on the grid, `(grid, assets, n)`."""
        if self.noise.dim == 0:
            growth = np.exp((self.rate - self.column(self.dividend)) * self.grid[:, None, None])
            return np.broadcast_to(self.column(self.spot) * growth, (*growth.shape[:2], len(noise)))
        logs = self.brownian(noise.T)
        logs += self.median
        return exponentiated(logs)

    def paths(self, noise: Array) -> Paths:
        return self.observed(self.prices(noise))

    def steepest(self, weights: Array) -> Array:
        """Return the gradient, in the normals, of the log prices' sum with `(grid, assets)` weights."""
        later = np.cumsum(weights[::-1], axis=0)[::-1, :, None] * self.column(self.vol)
        return (self.mixing.apply(later) * np.sqrt(self.lengths)[:, None, None]).ravel()

    def log_variance(self, walk: Walk) -> Array:
        """Return the variance of the log prices over the walk's last step."""
        return self.column(self.vol) ** 2 * walk.elapsed
