"""A mixture of shifted normals. Every sample is weighted by the density of the whole mixture.

theta holds the components' log weights, up to a constant, and then their means, one after another.
"""

from functools import cached_property
from typing import ClassVar

import attrs
import numpy as np

from tiltmc import Array, JobError, Matrix, Model, NumberOrVector, Points, Trait, component, key
from tiltmc_methods.numerics.clusters import expectation_maximisation, far_apart, memberships
from tiltmc_methods.numerics.shrinkage import shrunk
from tiltmc_methods.numerics.weights import log_sum

_MOST_PARAMETERS = 100_000  # its Jacobian has that many columns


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
    def _scales(self) -> Array:
        return np.broadcast_to(self.spread, self.size)

    @cached_property
    def _is_unit(self) -> bool:
        return bool(np.all(self._scales == 1))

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
            noise *= self._scales
        noise += means.T.take(chosen, axis=1).T
        return noise, self.log_ratio(theta, noise)

    def statistics(self, noise: Array) -> Array:
        return noise

    def _memberships(self, theta: Array, noise: Array) -> tuple[Array, Array]:
        log_weights, means = self.unpack(theta)
        return memberships(noise if self._is_unit else noise / self._scales, log_weights, means / self._scales)

    def log_ratio(self, theta: Array, statistics: Array) -> Array:
        log_ratio = -self._memberships(theta, statistics)[1]
        if not self._is_unit:
            log_ratio += np.log(self._scales).sum() + statistics**2 @ (self._scales**-2 - 1) / 2
        return log_ratio

    def jacobian(self, theta: Array, statistics: Array) -> Array:
        log_weights, means = self.unpack(theta)
        shares = self._memberships(theta, statistics)[0].T
        pulls = shares[:, :, None] * (means - statistics[:, None, :]) / self._scales**2
        return np.hstack([np.exp(log_weights) - shares, pulls.reshape(len(statistics), -1)])

    def curvature(self, theta: Array, statistics: Array, weights: Array) -> Array:
        shares = np.exp(self.unpack(theta)[0])
        return weights.sum() * np.concatenate([shares, np.outer(shares, self._scales**-2).ravel()])

    def fit(self, theta: Array, statistics: Array, weights: Array, shrink: bool) -> Array:
        log_weights, means = self.unpack(theta)
        points, means = statistics / self._scales, means / self._scales
        if self.components > 1 and np.ptp(means, axis=0).max() < 1e-9:  # equal components would never part
            means = np.resize(far_apart(points, weights, self.components, 0.0), means.shape)
        clusters = expectation_maximisation(points, weights, np.exp(log_weights), means)
        means = clusters.means
        if shrink:
            means = np.array([shrunk(mean, error) for mean, error in zip(means, clusters.errors, strict=True)])
        return self.pack(clusters.floored_weights(), means * self._scales)


@component
class Mixture:
    """A mixture of shifted normals, for a payoff with several regions that matter."""

    components: int = key("How many.", default=2, least=1, most=1000, kw_only=False)
    means: Matrix | None = key(
        "The means to start from, a row for each component. If absent, they are placed from a pilot.",
        default=None,
    )
    spread: NumberOrVector = key(
        "The standard deviation of every component, or one for each normal. It is not tuned.",
        default=1.0,
        above=0,
    )

    needs: ClassVar = (Trait.GAUSSIAN,)
    offers: ClassVar = (Trait.TUNABLE, Trait.ON_REQUEST)

    def check(self, model: Model) -> None:
        size = model.noise.dim
        if self.components * size > _MOST_PARAMETERS:
            raise JobError(f"components times normals may be at most {_MOST_PARAMETERS:,}", "components")
        if self.means is not None and np.shape(self.means) != (self.components, size):
            raise JobError(f"expected {self.components} rows of {size}, got shape {np.shape(self.means)}", "means")
        if np.shape(self.spread) not in ((), (size,)):
            raise JobError(f"has {np.size(self.spread)} entries, but the model is driven by {size} normals", "spread")

    def family(self, model: Model) -> Mixtures:
        means = None if self.means is None else np.asarray(self.means)
        return Mixtures(model.noise.dim, self.components, np.asarray(self.spread), means)
