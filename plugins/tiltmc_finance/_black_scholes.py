import numpy as np

from tiltmc import Array, GaussianNoise, Paths, Walk, component
from tiltmc_finance._lognormal import AbstractLognormal


@component
class BlackScholes(AbstractLognormal):
    """Correlated geometric Brownian motions."""

    @property
    def noise(self) -> GaussianNoise:
        return self.gaussian

    def paths(self, noise: Array) -> Paths:
        if self.noise.dim == 0:
            growth = np.exp((self.rate - self.column(self.dividend)) * self.grid[:, None, None])
            return self.observed(np.broadcast_to(self.column(self.spot) * growth, (*growth.shape[:2], len(noise))))
        logs = self.brownian(noise.T)
        logs += self.median
        return self.observed(np.exp(logs, out=logs))

    def log_variance(self, walk: Walk) -> Array:
        """Return the variance of the log prices over the walk's last step."""
        return self.column(self.vol) ** 2 * walk.elapsed
