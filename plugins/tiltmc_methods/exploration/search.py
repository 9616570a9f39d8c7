"""Search for regions that matter, but that a law would hardly ever draw.

Widened normals find paying points whose terms under the law would pass a limit. Each is walked to the
likeliest such point nearby. Normal probes around those then give an unbiased measure of the mass there.
"""

import attrs
import numpy as np

from tiltmc import Array, Notice, Oracle
from tiltmc_methods.exploration.gradients import gradients_in_reach, uphill
from tiltmc_methods.exploration.population import Law, Population
from tiltmc_methods.exploration.subset import affordable
from tiltmc_methods.measures.mixture import Mixtures

_WIDE_POINTS = 768  # finds a cone that holds 1% of the directions
_FEWEST_WIDE = 128  # finds one that holds 4%; a search with fewer proves nothing
_WALKERS = 32  # four starts for each mode that may be kept
_RAY = np.linspace(0, 1, 13)[1:]
_POLISHES = 4  # each costs a gradient, and most rays settle in two
_MOST_MODES = 8  # further ones are left to the next search
_MOST_DUDS = 2  # the starts come likeliest first, so later ones are lighter still
_PROBES, _FEWEST_PROBES = 128, 12  # measure a region's mass to about 20%; under a dozen, too few may pay


@attrs.define(eq=False)
class RegionSearch:
    """Looks for points whose log term under `law` passes `log_limit`, in regions of mass over `log_least`.

    A search is `starved` if the budget cut it so short that finding nothing means nothing.
    """

    oracle: Oracle
    dim: int
    law: Law
    log_limit: float
    log_least: float
    notices: list[Notice] = attrs.field(factory=list)
    modes: Array = attrs.field(init=False)
    starved: bool = attrs.field(default=False, init=False)

    def _log_densities(self, points: Array) -> Array:
        """Return log(|payoff| * normal density), up to a constant, or -inf where the law needs no help."""
        values = self.oracle.evaluate(points, strict=False)[0]
        if (undefined := np.isnan(values)).any() and not self.notices:
            message = (
                "The payoff is NaN at some inputs far from the likely ones, which a search met and no sample "
                f"did. The nearest lay {np.linalg.norm(points[undefined], axis=1).min():.1f} standard deviations "
                "out. The result leaves them out; give the payoff a value there if they may matter."
            )
            self.notices.append(Notice("undefined-far-out", message))
        with np.errstate(all="ignore"):
            log_values = np.log(np.abs(values))
            wanted = np.isfinite(values) & (log_values + self.law.log_ratio(points) > self.log_limit)
        return np.where(wanted, log_values - np.einsum("ij,ij->i", points, points) / 2, -np.inf)

    def _best_on_rays(self, ends: Array, fractions: Array) -> tuple[Array, Array]:
        rays = fractions[:, None, None] * ends
        heights = self._log_densities(rays.reshape(-1, self.dim)).reshape(len(fractions), -1)
        best, each = heights.argmax(axis=0), np.arange(len(ends))
        return rays[best, each], heights[best, each]

    def _polished(self, point: Array, height: float, reach: float) -> tuple[Array, float]:
        """Turn the ray toward the gradient while that brings the region nearer."""
        for _ in range(_POLISHES):
            short = self.oracle.evaluations_left < max(200, 4 * (self.dim + 1))
            # An unpolished point in many dimensions looks far less likely than its region is.
            self.starved |= short and height <= self.log_least
            if self.dim == 1 or short or gradients_in_reach(self.oracle, self.dim) < 1:
                break
            slope, length = uphill(self.oracle, point[None])[0], np.linalg.norm(point)
            if not slope.any() or length == 0:
                break
            ends = np.stack([slope, (slope + point / length) / 2])
            ends *= min(length, reach) / np.maximum(np.linalg.norm(ends, axis=1, keepdims=True), 1e-9)
            points, heights = self._best_on_rays(ends, np.linspace(0.04, 1, 25))
            gain = heights.max() - height
            if gain > 0:
                point, height = points[heights.argmax()], heights.max()
            if gain < 0.5:
                break
        return point, height

    def _past_the_support(self, wide: Array) -> Array:
        """Return points just beyond where a user's law ends. A thin slab there may pay, and chance would miss it."""
        with np.errstate(all="ignore"):
            outside = np.isinf(self.law.log_ratio(wide))
        count = min(outside.sum(), (~outside).sum(), affordable(self.oracle, _WALKERS, 24))
        inner, outer = wide[~outside][:count], wide[outside][:count]
        for _ in range(20 if count else 0):
            middle = (inner + outer) / 2
            beyond = np.isinf(self.law.log_ratio(middle))[:, None]
            inner, outer = np.where(beyond, inner, middle), np.where(beyond, middle, outer)
        return outer

    def _modes(self, distance: float, rng: np.random.Generator) -> list[Array]:
        count, most = affordable(self.oracle, _WIDE_POINTS, 6), affordable(self.oracle, 2 * _FEWEST_WIDE, 2.5)
        count = max(count, most) if most >= _FEWEST_WIDE else count
        widths = np.geomspace(1.5, max(distance, 3) + 1, count)[:, None]
        wide = widths * rng.standard_normal((count, self.dim))
        heights = self._log_densities(wide)
        if len(edge := self._past_the_support(wide)):
            wide, heights = np.concatenate([wide, edge]), np.append(heights, self._log_densities(edge))
        walkers = min(_WALKERS, np.isfinite(heights).sum(), int(self.oracle.evaluations_left / 4 / len(_RAY)))
        self.starved = count < _FEWEST_WIDE or walkers < min(np.isfinite(heights).sum(), 2)
        if walkers < 1:
            return []
        starts = self._spread_out(wide[np.isfinite(heights)], heights[np.isfinite(heights)], walkers)
        points, heights = self._best_on_rays(starts, _RAY)
        modes: list[Array] = []
        duds = 0
        while np.isfinite(heights).any() and len(modes) < _MOST_MODES and duds < _MOST_DUDS:
            at = int(heights.argmax())
            mode, height = self._polished(points[at], heights[at], 2 * distance + 6)
            heights[at] = -np.inf
            heights[points @ mode > mode @ mode - 0.75 * np.linalg.norm(mode)] = -np.inf
            known = any(np.linalg.norm(mode - other) < 1 for other in modes)
            if height > self.log_least and not known:
                modes.append(mode)
            else:
                duds += 1
        return modes

    @staticmethod
    def _spread_out(points: Array, heights: Array, count: int) -> Array:
        """Pick the likeliest points, but no two in nearly the same direction."""
        directions = points / np.linalg.norm(points, axis=1, keepdims=True)
        chosen, heights = list[int](), heights.copy()
        while len(chosen) < count and np.isfinite(heights).any():
            chosen.append(at := int(heights.argmax()))
            heights[directions @ directions[at] > 0.97] = -np.inf
        return points[chosen]

    def search(self, distance: float) -> Population:
        """Return probes of the regions found. `distance` is that of the known regions from the origin."""
        rng = self.oracle.generator()
        self.modes = modes = np.array(self._modes(distance, rng))
        each = min(_PROBES, int(self.oracle.evaluations_left / 2 / max(len(modes), 1)))
        self.starved |= len(modes) > 0 and each < _FEWEST_PROBES
        if not len(modes) or each < 4:
            return Population.of(np.empty((0, self.dim)), np.empty(0), 0.0)
        family = Mixtures(self.dim, len(modes))
        points = modes.repeat(each, axis=0) + rng.standard_normal((len(modes) * each, self.dim))
        log_weights = family.log_ratio(family.pack(np.ones(len(modes)), modes), points)
        return Population.of(points, self.oracle.evaluate(points, strict=False)[0], log_weights)
