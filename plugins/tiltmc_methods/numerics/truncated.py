"""The standard normal, cut to an interval, with an exponential tail of length `softness` beyond each end."""

from typing import NamedTuple

import numpy as np

from tiltmc import Array

_LOG_ROOT_TAU = np.log(2 * np.pi) / 2
_FAR = 1e3  # stands for an open end, so that no product is infinity times 0


class Truncated(NamedTuple):
    """The interval is mirrored, where `sign` is -1, to lie mostly under 0, where the normal law keeps its digits.

    `under` is the mass under `low`, and `edges` are the densities at the ends, as shares of the mass under `high`.
    """

    sign: Array
    low: Array
    high: Array
    softness: Array
    log_top: Array
    under: Array
    edges: tuple[Array, Array]

    @classmethod
    def to(cls, low: Array, high: Array, softness: Array) -> "Truncated":
        from scipy.special import log_ndtr

        high = np.minimum(high, np.maximum(low, 0) + _FAR)
        mirrored = low + high > 0
        low, high = np.where(mirrored, -high, low), np.where(mirrored, -low, high)
        log_top = log_ndtr(high)
        at_low, at_high = (np.exp(-end * end / 2 - _LOG_ROOT_TAU - log_top) for end in (low, high))
        under = np.exp(log_ndtr(low) - log_top) if at_low.any() else at_low
        return cls(1 - 2.0 * mirrored, low, high, softness, log_top, under, (at_low, at_high))

    @property
    def _total(self) -> Array:
        return 1 - self.under + (self.edges[0] + self.edges[1]) * self.softness

    @property
    def log_mass(self) -> Array:
        return self.log_top + np.log(self._total)

    def moments(self) -> tuple[Array, Array]:
        """Return the mean and the variance, leaving out the tails."""
        at_low, at_high = (edge / (1 - self.under) for edge in self.edges)
        mean = at_low - at_high
        return self.sign * mean, np.clip(1 + self.low * at_low - self.high * at_high - mean * mean, 1e-12, 1)

    def quantiles(self, uniforms: Array) -> Array:
        from scipy.special import ndtri_exp

        total, (first, last) = self._total, (edge * self.softness for edge in self.edges)
        below = np.where(self.sign > 0, uniforms, 1 - uniforms) * total
        above = np.where(self.sign > 0, 1 - uniforms, uniforms) * total
        with np.errstate(all="ignore"):
            inside = ndtri_exp(self.log_top + np.log(np.clip(self.under + below - first, 1e-300, 1 - 1e-16)))
            inside = np.where(above < last, self.high - self.softness * np.log(above / last), inside)
            return self.sign * np.where(below < first, self.low + self.softness * np.log(below / first), inside)
