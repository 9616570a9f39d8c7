"""A mixture of shifted normals. Every sample is weighted by the density of the whole mixture.

theta holds the components' log weights, up to a constant, and then their means, one after another.
"""

from functools import cached_property
from typing import Annotated, ClassVar

import attrs
import numpy as np
from numpy.typing import ArrayLike

from tiltmc import Array, JobError, Matrix, Model, Points, Ranks, Trait, component, key
from tiltmc_methods.numerics.clusters import expectation_maximisation, far_apart, memberships
from tiltmc_methods.numerics.shrinkage import shrunk
from tiltmc_methods.numerics.weights import log_sum

_MOST_PARAMETERS = 100_000  # its Jacobian has that many columns


def _times(points: Array, factor: Array | float) -> Array:
    """Apply a matrix, or the diagonal of one, to each row."""
    return (factor @ points.T).T if np.ndim(factor) == 2 else points * factor


@attrs.frozen(eq=False, slots=False)
class Mixtures:
    size: int
    components: int
    spread: Array | float = 1.0
    first_means: Array | None = None

    bounds: ClassVar = (-np.inf, np.inf)

    @property
    def dim(self) -> int:
        """The first uniform picks the component, if there is a choice."""
        return self.size + (self.components > 1)

    @property
    def natural(self) -> Array:
        return np.zeros(self.components * (self.size + 1))

    @property
    def start(self) -> Array:
        return self.natural if self.first_means is None else self.pack(np.ones(self.components), self.first_means)

    @cached_property
    def _is_unit(self) -> bool:
        return np.ndim(self.spread) < 2 and bool(np.all(self.spread == 1))

    @cached_property
    def _inverse(self) -> Array:
        matrix = np.ndim(self.spread) == 2
        return np.linalg.inv(self.spread) if matrix else 1 / np.broadcast_to(self.spread, self.size)

    @cached_property
    def _log_volume(self) -> float:
        return -float(np.linalg.slogdet(self._inverse)[1] if self._inverse.ndim == 2 else np.log(self._inverse).sum())

    def _whitened(self, points: Array) -> Array:
        return points if self._is_unit else _times(points, self._inverse)

    def pack(self, weights: Array, means: Array) -> Array:
        return np.concatenate([np.log(weights / weights.sum()), means.ravel()])

    def unpack(self, theta: Array) -> tuple[Array, Array]:
        """Return the log weights and the `(components, size)` means."""
        logits = theta[: self.components]
        return logits - log_sum(logits), theta[self.components :].reshape(self.components, self.size)

    def draw(self, theta: Array, points: Points) -> tuple[Array, Array]:
        log_weights, means = self.unpack(theta)
        chosen = np.searchsorted(np.cumsum(np.exp(log_weights))[:-1], points.uniforms[:, 0])
        noise = points.normals(slice(self.dim - self.size, None))
        if not self._is_unit:
            noise = _times(noise, self.spread)
        noise += means.T.take(chosen, axis=1).T
        return noise, self.log_ratio(theta, noise)

    def statistics(self, noise: Array) -> Array:
        return noise

    def _memberships(self, theta: Array, noise: Array) -> tuple[Array, Array]:
        log_weights, means = self.unpack(theta)
        return memberships(self._whitened(noise), log_weights, self._whitened(means))

    def log_ratio(self, theta: Array, statistics: Array) -> Array:
        if self._is_unit:
            return -self._memberships(theta, statistics)[1]
        log_weights, means = self.unpack(theta)
        # Measured from a mean, a narrow law's whitened points keep their digits.
        white = self._whitened(statistics - means[0])
        mixed = memberships(white, log_weights, self._whitened(means - means[0]))[1]
        squares = np.einsum("ij,ij->i", white, white) - np.einsum("ij,ij->i", statistics, statistics)
        return self._log_volume + squares / 2 - mixed

    def jacobian(self, theta: Array, statistics: Array) -> Array:
        log_weights, means = self.unpack(theta)
        shares = self._memberships(theta, statistics)[0].T
        means, points = (_times(self._whitened(part), self._inverse.T) for part in (means, statistics))
        pulls = shares[:, :, None] * (means - points[:, None, :])
        return np.hstack([np.exp(log_weights) - shares, pulls.reshape(len(statistics), -1)])

    def curvature(self, theta: Array, statistics: Array, weights: Array) -> Array:
        shares = np.exp(self.unpack(theta)[0])
        precisions = np.atleast_2d(self._inverse**2).sum(axis=0)
        return weights.sum() * np.concatenate([shares, np.outer(shares, precisions).ravel()])

    def fit(self, theta: Array, statistics: Array, weights: Array, shrink: bool) -> Array:
        log_weights, means = self.unpack(theta)
        points, means = self._whitened(statistics), self._whitened(means)
        if self.components > 1 and np.ptp(means, axis=0).max() < 1e-9:  # equal components would never part
            means = np.resize(far_apart(points, weights, self.components, 0.0), means.shape)
        clusters = expectation_maximisation(points, weights, np.exp(log_weights), means)
        means = clusters.means
        if shrink:
            means = np.array([shrunk(mean, error) for mean, error in zip(means, clusters.errors, strict=True)])
        return self.pack(clusters.floored_weights(), _times(means, self.spread))


@component
class Mixture:
    """A mixture of shifted normals, for a payoff with several regions that matter."""

    components: int = key("How many.", default=2, least=1, most=1000, kw_only=False)
    means: Matrix | None = key(
        "The means to start from, a row for each component. If absent, they are placed from a pilot.",
        default=None,
    )
    spread: Annotated[ArrayLike, Ranks((0, 1, 2))] = key(
        "The standard deviation of every component, or one for each normal, or a square root of their covariance "
        "matrix. It is not tuned.",
        default=1.0,
    )

    def __attrs_post_init__(self) -> None:
        if np.ndim(self.spread) < 2 and np.min(self.spread) <= 0:
            raise JobError(f"must be above 0, got {np.min(self.spread):g}", "spread")

    needs: ClassVar = (Trait.GAUSSIAN,)
    offers: ClassVar = (Trait.TUNABLE, Trait.ON_REQUEST)

    def check(self, model: Model) -> None:
        size = model.noise.dim
        if self.components * size > _MOST_PARAMETERS:
            raise JobError(f"components times normals may be at most {_MOST_PARAMETERS:,}", "components")
        if self.means is not None and np.shape(self.means) != (self.components, size):
            raise JobError(f"expected {self.components} rows of {size}, got shape {np.shape(self.means)}", "means")
        if np.shape(self.spread) not in ((), (size,), (size, size)):
            raise JobError(f"has {np.size(self.spread)} entries, but the model is driven by {size} normals", "spread")
        if np.ndim(self.spread) == 2 and not np.linalg.slogdet(np.asarray(self.spread))[0]:
            raise JobError("the matrix is singular", "spread")

    def family(self, model: Model) -> Mixtures:
        means = None if self.means is None else np.asarray(self.means)
        return Mixtures(model.noise.dim, self.components, np.asarray(self.spread), means)
