"""The exponential tilt that moves the mean of a sum of independent terms to a level."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tiltmc import Array

_MOST_STEPS = 60  # of Newton's method, with halvings where it leaves its bracket
_CLOSE = 0.01  # standard deviations of the tilted sum, which cost its variance nothing


def common_unit(sizes: Array) -> float | None:
    """Return the greatest number of which all sizes are multiples, if they have up to six digits."""
    for scale in (1 / sizes.min(), *10.0 ** (np.arange(7) - np.floor(np.log10(sizes.max())))):
        if sizes.max() * scale < 1e9 and np.allclose(sizes * scale, whole := np.round(sizes * scale), 1e-9, 0):
            return float(np.gcd.reduce(whole.astype(np.int64)) / scale)
    return None


def solved(moments: Callable[[Array], tuple[Array, Array, Array]], count: int) -> Array:
    """Return `count` tilts at once. `moments(tilts)` gives the gaps to the level, the variances and Newton's steps."""
    tilts, low, high = np.zeros(count), np.full(count, -np.inf), np.full(count, np.inf)
    for _ in range(_MOST_STEPS):
        gaps, variances, steps = moments(tilts)
        if (close := gaps**2 <= _CLOSE**2 * variances).all():
            break
        low, high, next_ = np.where(gaps > 0, tilts, low), np.where(gaps > 0, high, tilts), tilts + steps
        with np.errstate(invalid="ignore"):
            halved = np.where(np.isfinite(low + high), (low + high) / 2, 2 * tilts + np.sign(gaps))
        tilts = np.where(close, tilts, np.where((low < next_) & (next_ < high), next_, halved))
    return tilts


class Tilt(NamedTuple):
    """The `rate` in exp(rate * sum); the tilted sum's `deviation` and excess `kurtosis`; and Chernoff's bound."""

    rate: float
    deviation: float
    kurtosis: float
    log_bound: float

    @property
    def log_chance(self) -> float:
        """The saddlepoint estimate of the chance that the sum passes the level."""
        return self.log_bound - float(np.log(2 + self.rate * self.deviation * np.sqrt(2 * np.pi)))


def tilt_of(grid: Array, terms: Array, counts: NDArray[np.intp], level: float) -> Tilt:
    """Each row of `terms` is a function of a normal, at an even `grid`, which the sum holds `counts` times."""
    natural = -(grid**2) / 2 - np.log(np.exp(-(grid**2) / 2).sum())

    def law(rate: float) -> tuple[Array, Array, Array]:
        logs = rate * terms + natural
        masses = np.exp(logs - (tops := logs.max(axis=1, keepdims=True)))
        masses /= (totals := masses.sum(axis=1, keepdims=True))
        return masses, np.einsum("ij,ij->i", masses, terms), (tops + np.log(totals))[:, 0]

    def moments(rates: Array) -> tuple[Array, Array, Array]:
        masses, means, _ = law(rates[0])
        variance = counts @ np.einsum("ij,ij->i", masses, (terms - means[:, None]) ** 2)
        gap = np.array([level - counts @ means])
        return gap, variance, gap / variance

    with np.errstate(all="ignore"):
        masses, means, cumulants = law(rate := float(solved(moments, 1)[0]))
        squares = (terms - means[:, None]) ** 2
        second, fourth = np.einsum("ij,ij->i", masses, squares), np.einsum("ij,ij,ij->i", masses, squares, squares)
        kurtosis = counts @ (fourth - 3 * second**2) / (counts @ second) ** 2
    return Tilt(rate, float(np.sqrt(counts @ second)), float(kurtosis), float(counts @ cumulants - rate * level))
