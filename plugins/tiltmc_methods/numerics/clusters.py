"""Fit a mixture of unit normals to weighted points."""

import attrs
import numpy as np

from tiltmc import Array

_FLOOR = 0.1  # costs the main regions a tenth at most
_TINY = 1e-300  # keeps a logarithm finite


@attrs.frozen(eq=False)
class Clusters:
    """Each component's weight, its mean, and the standard error of one coordinate of that mean."""

    weights: Array
    means: Array
    errors: Array

    def floored_weights(self) -> Array:
        """Spread a tenth of the mass evenly, so that no region is starved because its pilot was unlucky."""
        return (1 - _FLOOR) * self.weights / self.weights.sum() + _FLOOR / len(self.weights)


def memberships(points: Array, log_weights: Array, means: Array) -> tuple[Array, Array]:
    """Return each component's share of each point, `(components, n)`, and log(mixture / standard normal)."""
    shares = means @ points.T
    shares += (log_weights - (means**2).sum(axis=1) / 2)[:, None]
    top = shares.max(axis=0)
    shares -= top
    np.exp(np.maximum(shares, -600, out=shares), out=shares)
    total = shares.sum(axis=0)
    shares /= total
    return shares, top + np.log(total)


def far_apart(points: Array, weights: Array, count: int, apart: float) -> Array:
    """Pick up to `count` points, each the farthest from those before it, and at least `apart` from them."""
    chosen = [int(weights.argmax())]
    lengths, nearest = (points**2).sum(axis=1), np.full(len(points), np.inf)
    while len(chosen) < count:
        nearest = np.minimum(nearest, lengths - 2 * points @ points[chosen[-1]] + lengths[chosen[-1]])
        if nearest.max() <= apart**2:
            break
        chosen.append(int(nearest.argmax()))
    return points[chosen]


def expectation_maximisation(points: Array, weights: Array, shares: Array, means: Array, steps: int = 12) -> Clusters:
    """Improve the components' `shares` and `means`. The points' weights sum to 1."""
    for _ in range(steps):
        claims = memberships(points, np.log(shares + _TINY), means)[0] * weights
        shares = claims.sum(axis=1) + _TINY
        claims /= shares[:, None]
        previous, means = means, claims @ points
        if np.abs(means - previous).max() < 0.02:
            break
    return Clusters(shares, means, np.sqrt((claims**2).sum(axis=1)))
