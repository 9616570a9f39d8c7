"""A loss made of defaults that are independent given some normal factors, and its chance of passing a level.

Name i defaults, and adds `sizes[i]`, if its own normal passes a threshold that depends on the factors.
"""

from typing import NamedTuple

import numpy as np

from tiltmc import Array
from tiltmc_methods.numerics.sums import solved

FACTOR_REACH = 10.0  # of the nodes at which a factor's effect is given; beyond them it goes on in a straight line

_LOWEST, _HIGHEST = -7.0, 33.0  # thresholds, between which a chance and its complement both keep their digits
_STEP = 1e-4  # of a factor, for the slope of a piecewise linear function
_TINY = 1e-300


class Saddle(NamedTuple):
    """For each point: the tilt whose mean loss is the level; and the normal whose tail is about the loss's."""

    rates: Array
    distances: Array
    tilted: Array


class Portfolio(NamedTuple):
    """`effects` is `(names, factors, nodes)`: what each factor adds to each threshold. Points are `(factors, n)`."""

    sizes: Array
    thresholds: Array
    effects: Array
    level: float

    def thresholds_at(self, points: Array) -> Array:
        names, factors, nodes = self.effects.shape
        places = (points + FACTOR_REACH) * ((nodes - 1) / (2 * FACTOR_REACH))
        cells, hats = np.clip(places, 0, nodes - 2).astype(np.intp)[:, None], np.zeros((factors, nodes, len(points.T)))
        np.put_along_axis(hats, cells, cells + 1 - places[:, None], 1)
        np.put_along_axis(hats, cells + 1, places[:, None] - cells, 1)
        thresholds = self.effects.reshape(names, factors * nodes) @ hats.reshape(factors * nodes, len(points.T))
        thresholds += self.thresholds[:, None]
        return np.clip(thresholds, _LOWEST, _HIGHEST, out=thresholds)

    def chances(self, points: Array) -> Array:
        from scipy.special import ndtr

        return ndtr(-self.thresholds_at(points))

    def saddle(self, points: Array) -> Saddle:
        from scipy.special import expit

        sizes, total, chances = self.sizes, self.sizes.sum(), self.chances(points)
        odds = np.log(chances / (1 - chances))

        def moments(rates: Array) -> tuple[Array, Array, Array]:
            tilted = expit(odds + np.outer(sizes, rates))
            means, variances = sizes @ tilted, sizes**2 @ (tilted - tilted * tilted)
            # The log odds of the mean are nearly straight in the rate.
            rise = np.log(self.level / (total - self.level) * (total - means) / means)
            return self.level - means, variances, rise * means * (1 - means / total) / variances

        with np.errstate(all="ignore"):
            logits = odds + np.outer(sizes, rates := solved(moments, chances.shape[1]))
        cumulants = (np.logaddexp(0, logits) + np.log1p(-chances)).sum(axis=0)
        return Saddle(rates, np.sign(rates) * np.sqrt(2 * np.maximum(rates * self.level - cumulants, 0)), expit(logits))

    def slopes(self, points: Array) -> tuple[Array, Array]:
        """Return the distances, and their gradients in the factors."""
        saddle, thresholds, chances = self.saddle(points), self.thresholds_at(points), self.chances(points)
        pulls = (
            np.exp(-(thresholds**2) / 2) / np.sqrt(2 * np.pi) * (saddle.tilted - chances) / (chances * (1 - chances))
        )
        moved = (self.thresholds_at(points + _STEP * axis[:, None]) - thresholds for axis in np.eye(len(points)))
        rises = np.array([np.einsum("ij,ij->j", pulls, change) for change in moved]) / _STEP
        return saddle.distances, rises / np.where(saddle.distances == 0, np.inf, saddle.distances)

    def gains(self, points: Array, unit: float, cells: int) -> Array:
        """Return `(names, cells + 1, points)`: the log of the factor by which a default raises the chance of success.

        The names are taken in turn, and the middle axis holds the units of loss that are still needed.
        """
        chances, gains = self.chances(points), np.empty((len(self.sizes), cells + 1, points.shape[1]), np.float32)
        needs, success = np.arange(cells + 1), np.full(gains.shape[1:], _TINY)
        success[0] = 1
        for name, steps in reversed(list(enumerate(self.sizes / unit))):
            whole = int(steps + 1e-6)
            after = success[np.maximum(needs - whole, 0)]
            if steps - whole > 1e-6:
                after += (steps - whole) * (success[np.maximum(needs - whole - 1, 0)] - after)
            gains[name] = np.log(after / success)
            success += chances[name] * (after - success)
        return gains
