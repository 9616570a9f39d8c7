"""Where a surrogate may put the rare side, and free samples with known weights that cover that region."""

from collections.abc import Sequence

import attrs
import numpy as np

from tiltmc import Array
from tiltmc_methods.numerics.clusters import far_apart
from tiltmc_methods.reliability.kriging import squared_distances
from tiltmc_methods.reliability.surrogate import Rows, Surrogate

_PARTICLES, _SURVIVAL, _MOST_LEVELS = 512, 0.2, 30
_BENEFIT = 2.0  # standard deviations, by which the region exceeds the surrogate's best guess
_REACH = 4.0  # the widened normals start this much further out than typical ones
_MOST_CLUSTERS = 32
_WIDE = 0.1  # the share of the widened normals, which bound every weight
_FITTED = 0.6  # the rest of a cluster has unit variance, and so tails that are never too light


def widening(dim: int, reach: float) -> float:
    return float(np.sqrt(1 + reach**2 / dim))


@attrs.frozen(eq=False)
class Region:
    """Particles of the normals' law within the region, and roughly its probability. That is 0 if it was not reached."""

    points: Array
    mass: float


def region_of(surrogate: Surrogate, dim: int, generator: np.random.Generator) -> Region:
    """Climb by subset simulation under widened normals, and then narrow them.

    Particles that start wide also land in the parts to which no slope leads.
    """
    spread, level, mass, step = widening(dim, _REACH), -np.inf, 1.0, 0.6
    points = spread * generator.standard_normal((_PARTICLES, dim))
    depths = surrogate.depth(points, _BENEFIT)
    for _ in range(2 * _MOST_LEVELS):
        if level < 0:
            level, last = min(float(np.quantile(depths, 1 - _SURVIVAL)), 0.0), level
            if level < 0 and level <= last + 1e-4:
                break
            weights = (depths >= level).astype(float)
        elif spread > 1:
            squares = (points * points).sum(axis=1)
            precision = min(spread**-2 + 2 / (squares.std() + 1e-9), 1)  # keeps about half of the particles
            weights = np.exp((spread**-2 - precision) * (squares - squares.min()) / 2)
            mass *= np.exp((spread**-2 - precision) * squares.min() / 2 + dim * np.log(spread * precision**0.5))
            spread = precision**-0.5
        else:
            return Region(points, min(mass, 1.0))
        mass *= weights.mean()
        rows = systematic(weights, _PARTICLES, generator.random())
        points, depths = points[rows], depths[rows]
        for _ in range(4 if level == 0 and spread == 1 else 2):
            moved = np.sqrt(1 - step**2) * points + step * spread * generator.standard_normal(points.shape)
            taken = (found := surrogate.depth(moved, _BENEFIT)) >= level
            points[taken], depths[taken] = moved[taken], found[taken]
            step = min(step * np.exp(taken.mean() - 0.35), 0.95)
        if mass < 1e-20 and level < 0:
            break
    return Region(points, 0.0)


def systematic(weights: Array, count: int, offset: float) -> Rows:
    """Return `count` evenly spaced rows, each expected as often as its weight says."""
    ends = np.cumsum(weights)
    return np.searchsorted(ends, (np.arange(count) + offset) * (ends[-1] / count)).clip(max=len(ends) - 1)


@attrs.frozen(eq=False)
class Normal:
    """One component of a mixture. `root` is a standard deviation, or the Cholesky factor of a covariance."""

    share: float
    centre: Array
    root: Array | float = 1.0

    def drawn(self, normals: Array) -> Array:
        return self.centre + (normals @ np.transpose(self.root) if np.ndim(self.root) else normals * self.root)

    def log_density(self, points: Array, squares: Array) -> Array:
        """Return it up to the constant that all normal densities share, given the points' squared lengths."""
        if np.ndim(self.root):
            white = (points - self.centre) @ np.linalg.inv(self.root).T
            return -np.einsum("ij,ij->i", white, white) / 2 - np.log(np.diag(self.root)).sum()
        gaps = squares - 2 * points @ self.centre + self.centre @ self.centre
        return -gaps / (2 * self.root**2) - points.shape[1] * np.log(self.root)


def drawn(parts: Sequence[Normal], count: int, generator: np.random.Generator) -> tuple[Array, Array, Rows]:
    """Return points of a mixture, the logarithms of their weights, and the component of each."""
    from scipy.special import logsumexp

    shares = np.array([part.share for part in parts]) / sum(part.share for part in parts)
    counts, dim = generator.multinomial(count, shares), len(parts[0].centre)
    points = np.vstack([part.drawn(generator.standard_normal((n, dim))) for part, n in zip(parts, counts, strict=True)])
    squares = (points * points).sum(axis=1)
    densities = np.array([part.log_density(points, squares) for part in parts]) + np.log(shares)[:, None]
    return points, -squares / 2 - logsumexp(densities, axis=0), np.repeat(np.arange(len(parts)), counts)


def _fitted(points: Array, weights: Array, share: float) -> Normal:
    """Fit a covariance, or else one spread and a mean from which the noise is shrunk (James and Stein)."""
    dim, noise, centre = points.shape[1], weights @ weights, weights @ points
    if dim * max(dim / 4, 3) * noise < 1:
        covariance = (points - centre).T * weights @ (points - centre)
        return Normal(share, centre, np.linalg.cholesky((1 + 1 / dim**0.5) * covariance + 0.02 * np.eye(dim)))
    centre = centre * max(1 - dim * noise / (centre @ centre + 1e-9), 0)
    return Normal(share, centre, max(float(np.sqrt(weights @ ((points - centre) ** 2).mean(axis=1))), 0.7))


def mixture_for(points: Array, weights: Array, reach: float) -> list[Normal]:
    """Fit a mixture to weighted points by k-means. Its first component is the normals, widened to this `reach`."""
    weights, dim = weights / weights.sum(), points.shape[1]
    count = int(np.clip(1 / (weights @ weights) / dim, 1, _MOST_CLUSTERS))
    centres = far_apart(points, weights, count, 1.0)
    for _ in range(6):
        nearest = squared_distances(points, centres).argmin(axis=1)
        members = (nearest == np.unique(nearest)[:, None]) * weights
        centres = members @ points / members.sum(axis=1)[:, None]
    parts = [Normal(_WIDE, np.zeros(dim), widening(dim, reach))]
    for centre, claims in zip(centres, members, strict=True):
        share = (1 - _WIDE) * (0.8 * claims.sum() + 0.2 / len(centres))
        fitted = _fitted(points, claims / claims.sum(), _FITTED * share)
        parts += [fitted, Normal(share - fitted.share, centre)]
    return parts
