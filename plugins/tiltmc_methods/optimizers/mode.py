"""The shift that maximises log|f(m)| - |m|**2 / 2 (Glasserman, Heidelberger and Shahabuddin 1999).

At that point the shift lies along the gradient: of the payoff where it is smooth, and of the score on the
boundary of an event. So the search turns a ray toward each gradient, and takes the best point on it.
"""

from collections.abc import Callable
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import Array, Oracle, Trait, Tuning, component, key
from tiltmc_methods.numerics.differences import unit_gradients
from tiltmc_methods.numerics.weights import log_terms, tempered
from tiltmc_methods.pilots.climb import NOT_REACHED, climb, level_size

_TURNS = np.array([1.0, 0.5, 0.2, 0.05])[:, None]
_GRID = np.linspace(-1, 1, 33)
_ZOOMS = 5  # each is 16 times finer, down to a millionth


@attrs.frozen(eq=False)
class _Landscape:
    """The payoff over the shifts, in orthonormal coordinates."""

    oracle: Oracle
    to_noise: Callable[[Array], Array]

    def sizes(self, points: Array) -> Array:
        return np.abs(self.oracle.evaluate(self.to_noise(points), strict=False)[0])

    def scores(self, points: Array) -> Array:
        scores = self.oracle.evaluate(self.to_noise(points), strict=False)[1]
        return np.zeros(len(points)) if scores is None else scores

    def heights(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            heights = np.log(self.sizes(points)) - (points**2).sum(axis=1) / 2
        return np.where(np.isfinite(heights), heights, -np.inf)

    def best_on_rays(self, directions: Array, radius: float) -> tuple[Array, float]:
        directions = directions / np.maximum(np.linalg.norm(directions, axis=1, keepdims=True), 1e-300)
        radii, width = np.full(len(directions), radius), max(radius, 2.0)
        for _ in range(_ZOOMS):
            tried = radii[:, None] + width * _GRID
            points = tried[:, :, None] * directions[:, None, :]
            heights = self.heights(points.reshape(-1, directions.shape[1])).reshape(tried.shape)
            radii, width = tried[np.arange(len(tried)), heights.argmax(axis=1)], width / 16
        best = heights.max(axis=1).argmax()
        return radii[best] * directions[best], float(heights.max())


@component
class Mode:
    """Shift to the likeliest point, weighted by the payoff. For an event this is the design point."""

    tolerance: float = key("Stop when a step gains less than this, in the log.", default=1e-5, above=0)
    iterations: int = key("The most steps. Each takes two gradients by finite differences.", default=50, least=1)

    needs: ClassVar = (Trait.SHIFT,)

    def tune(self, oracle: Oracle) -> Tuning:
        top = climb(oracle, oracle.start, level_size(oracle))
        if not top.reached:
            return Tuning(oracle.start, NOT_REACHED)
        family: Any = oracle.family
        paying = top.batch.paying()
        rough = family.fit(paying.theta, paying.statistics, tempered(log_terms(paying), len(paying) / 8), True)
        oracle.record(rough)
        metric = family.curvature(rough, paying.statistics[:1], np.ones(1))
        root = np.linalg.cholesky(metric) if metric.ndim == 2 else None

        def to_theta(points: Array) -> Array:
            return points if root is None else np.linalg.solve(root.T, points.T).T

        landscape = _Landscape(oracle, lambda points: family.shift(to_theta(points).T).T)
        point, height = rough if root is None else root.T @ rough, -np.inf
        for _ in range(self.iterations):
            radius = float(np.linalg.norm(point))
            slopes = [unit_gradients(part, point[None]) for part in (landscape.sizes, landscape.scores)]
            rays = [
                point[None],
                *(_TURNS * slope + (1 - _TURNS) * point / (radius or 1) for slope in slopes if slope.any()),
            ]
            better, new_height = landscape.best_on_rays(np.concatenate(rays), radius)
            if new_height == -np.inf:
                return Tuning(rough, "No shift in the basis reaches a point that pays; use another optimizer.")
            if new_height <= height + self.tolerance:
                return Tuning(to_theta(better if new_height > height else point))
            point, height = better, new_height
            oracle.record(to_theta(point))
        return Tuning(to_theta(point), "The search used all of its `iterations`; allow more.")
