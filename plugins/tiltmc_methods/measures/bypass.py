"""Xu's (2016) bypass: reach each uniform through a normal or an exponential law with a parameter.

A uniform here is the probability of one of the model's normals. With the normal law the parameter is a
mean. With the exponential law, z = -log(1 - u) is drawn at the rate theta, and the log ratio is
(theta - 1) z - log theta.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import attrs
import numpy as np

from tiltmc import Array, JobError, Model, Points, Trait, component, key
from tiltmc_methods.numerics.shrinkage import shrunk

Route = Literal["normal", "exponential"]

_LEAST_RATE = 1e-9  # a rate must stay above 0


@attrs.frozen(eq=False)
class Bypasses:
    exponential: Any

    @property
    def dim(self) -> int:
        return len(self.exponential)

    @property
    def natural(self) -> Array:
        return self.exponential.astype(float)

    start = natural

    @property
    def bounds(self) -> tuple[Array, float]:
        return np.where(self.exponential, _LEAST_RATE, -np.inf), np.inf

    def _rates(self, theta: Array) -> Array:
        return np.where(self.exponential, theta, 1.0)

    def draw(self, theta: Array, points: Points) -> tuple[Array, Array]:
        from scipy.special import ndtri_exp

        noise = points.normals() + theta
        statistics = noise.copy()
        statistics[:, self.exponential] = -np.log1p(-points.uniforms[:, self.exponential]) / theta[self.exponential]
        noise[:, self.exponential] = -ndtri_exp(-statistics[:, self.exponential])
        return noise, self.log_ratio(theta, statistics)

    def statistics(self, noise: Array) -> Array:
        from scipy.special import log_ndtr

        statistics = noise.copy()
        statistics[:, self.exponential] = -log_ndtr(-noise[:, self.exponential])
        return statistics

    def log_ratio(self, theta: Array, statistics: Array) -> Array:
        constant = np.where(self.exponential, -np.log(self._rates(theta)), theta**2 / 2).sum()
        return constant + statistics @ np.where(self.exponential, theta - 1, -theta)

    def jacobian(self, theta: Array, statistics: Array) -> Array:
        return np.where(self.exponential, statistics - 1 / self._rates(theta), theta - statistics)

    def curvature(self, theta: Array, statistics: Array, weights: Array) -> Array:
        return weights.sum() / self._rates(theta) ** 2

    def fit(self, theta: Array, statistics: Array, weights: Array, shrink: bool) -> Array:
        means = weights @ statistics
        means[self.exponential] = -np.log(means[self.exponential])  # a log rate has unit variance too
        if shrink:
            for part in (self.exponential, ~self.exponential):
                means[part] = shrunk(means[part], float(np.sqrt(weights @ weights)))
        means[self.exponential] = np.maximum(np.exp(means[self.exponential]), _LEAST_RATE)
        return means


@component
class Bypass:
    """A normal or an exponential law for each uniform (Xu 2016)."""

    law: Route | Sequence[Route] = key(
        "For all uniforms, or one for each. A rate under 1 favours values near 1.",
        default="normal",
        kw_only=False,
    )

    needs: ClassVar = (Trait.GAUSSIAN,)
    offers: ClassVar = (Trait.TUNABLE, Trait.CONVEX, Trait.ON_REQUEST)

    def check(self, model: Model) -> None:
        if not isinstance(self.law, str) and len(self.law) != model.noise.dim:
            raise JobError(f"has {len(self.law)} entries, but the model has {model.noise.dim} inputs", "law")

    def family(self, model: Model) -> Bypasses:
        return Bypasses(np.broadcast_to(np.array(self.law) == "exponential", model.noise.dim))
