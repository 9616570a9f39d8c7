"""A level: a payoff on a fine grid, minus the same payoff on the next coarser one, from the same noise."""

from functools import cached_property
from itertools import count
from typing import Any

import attrs
import numpy as np

from tiltmc import (
    Array,
    GaussianNoise,
    Layout,
    Paths,
    Points,
    Problem,
    ScheduledModel,
    Size,
    Terms,
    Tilted,
    Trait,
    supports,
)
from tiltmc_processes import PassiveWatcher, grid_through, stops

_ROUNDING = 1e-11
_SCANNED_STEPS = 4096
_SHARE_SEEN = 0.8
_NEGLIGIBLE_SHARE = 1e-4


def coarsened(normals: Array, motions: int, factor: int) -> Array:
    """Return the normals of the same Brownian paths on a grid with `factor` times fewer steps."""
    return normals.T.reshape(-1, factor, motions, len(normals)).sum(axis=1).reshape(-1, len(normals)).T / factor**0.5


@attrs.frozen(eq=False, slots=False)
class Bridge:
    """An orthogonal map from normals that run from the coarsest grid to ever finer detail, to those of the steps."""

    coarsest: int
    motions: int
    factor: int

    @cached_property
    def _helmert(self) -> Array:
        from scipy.linalg import helmert

        return helmert(self.factor, full=True).T

    def filled(self, coarse: Array, details: Array) -> Array:
        count, rows, details = len(coarse), coarse.T, details.T
        while len(details):
            new, details = np.split(details, [len(rows) * (self.factor - 1)])
            parts = [part.reshape(len(rows) // self.motions, -1, self.motions * count) for part in (rows, new)]
            rows = (self._helmert @ np.concatenate(parts, axis=1)).reshape(-1, count)
        return rows.T

    def __call__(self, normals: Array) -> Array:
        return self.filled(normals[:, : self.coarsest], normals[:, self.coarsest :])


@attrs.frozen(eq=False)
class Filled:
    """A family of laws for the coarsest grid's normals, with untilted detail for a grid of `dim` normals."""

    family: Any
    bridge: Bridge
    fine: int

    @property
    def dim(self) -> int:
        return int(self.family.dim) + self.fine - self.bridge.coarsest

    @property
    def start(self) -> Array:
        return self.family.start

    def draw(self, theta: Array, points: Points) -> tuple[Array, Array | None]:
        own = self.family.dim
        coarse, log_weights = self.family.draw(theta, attrs.evolve(points, uniforms=points.uniforms[:, :own]))
        return self.bridge.filled(coarse, points.normals(slice(own, None))), log_weights

    def statistics(self, noise: Array) -> Array:
        return coarsened(noise, self.bridge.motions, self.fine // self.bridge.coarsest)


@attrs.frozen(eq=False, slots=False)
class _Pair:
    fine: Problem
    coarse: Problem
    motions: int

    evaluations = 2

    @property
    def layout(self) -> Layout:
        return self.fine.model.layout

    @cached_property
    def noise(self) -> GaussianNoise:
        return self.fine.model.noise

    def paths(self, noise: Array) -> Paths:
        factor = self.noise.dim // self.coarse.model.noise.dim
        fine, coarse = self.fine.paths(noise), self.coarse.paths(coarsened(noise, self.motions, factor))
        (values, scores), below = self.fine.valued(fine, scored=True), self.coarse.valued(coarse)[0]
        gaps = values - below
        gaps[np.abs(gaps) <= _ROUNDING * np.abs(values).max()] = 0
        return Paths(
            self.layout, fine.x, memory={"gaps": gaps, "fine": values} | ({} if scores is None else {"scores": scores})
        )


@attrs.frozen
class _Difference:
    offers: tuple[str, ...]

    def values(self, paths: Paths) -> Array:
        return paths.memory["gaps"]

    def scored(self, paths: Paths) -> tuple[Array, Array | None]:
        return paths.memory["gaps"], paths.memory.get("scores")


@attrs.frozen(eq=False)
class WithFine:
    """A level's integrand with a second row: the payoff on its fine grid."""

    law: Tilted

    @property
    def size(self) -> Size:
        return self.law.size

    def __call__(self, points: Points) -> Terms:
        noise, log_weights = self.law.family.draw(self.law.theta, points)
        memory = self.law.problem.paths(noise).memory
        return Terms(np.stack([memory["gaps"], memory["fine"]]), log_weights, 2 * len(points))


@attrs.frozen(eq=False, slots=False)
class Grids:
    """A problem's nested time grids. Every one holds the model's dates."""

    problem: Problem
    coarsest: int
    factor: int

    @cached_property
    def _clock(self) -> Array:
        ends = stops(self.problem.model.layout)
        return np.append(0, grid_through(ends, max(self.coarsest, len(ends))))

    def steps(self, level: int) -> int:
        return (len(self._clock) - 1) * self.factor**level

    def _times(self, level: int) -> Array:
        marks = np.arange(self.steps(level) + 1) / self.factor**level
        return np.interp(marks, np.arange(len(self._clock)), self._clock)

    def plain(self, level: int) -> Problem:
        return Problem(self.problem.model.refined(self._times(level)[1:]), self.problem.payoff)

    @cached_property
    @np.errstate(all="ignore")
    def resolving(self) -> int:
        """The first level that sees the swings of the model's `schedule`. Those below agree on a wrong value."""
        if not supports(self.problem.model, ScheduledModel):
            return 0
        finest = next(level for level in count() if self.steps(level) >= _SCANNED_STEPS)
        values = self.problem.model.schedule(self._times(finest)[:-1])

        def swings(level: int) -> Array:
            changes = np.diff(values[:, :: self.factor ** (finest - level)])
            return np.minimum(*(np.nansum(np.maximum(sign * changes, 0), axis=1) for sign in (1, -1)))

        least = _SHARE_SEEN * swings(finest) - _ROUNDING * np.abs(values).max(axis=1)
        # An unseen swing is shorter than a step, which bounds its share of the coefficient's integral.
        slack = _NEGLIGIBLE_SHARE * np.median(np.abs(values), axis=1)
        return next(at for at in range(finest + 1) if not (swings(at) < least - slack * self.steps(at)).any())

    @cached_property
    def bridge(self) -> Bridge:
        dim = self.plain(0).model.noise.dim
        return Bridge(dim, dim // self.steps(0), self.factor)

    def level(self, level: int) -> Problem:
        if level == 0:
            return self.plain(0)
        kept = tuple(self.problem.traits & {Trait.CONTINUOUS, Trait.OPAQUE})
        return Problem(_Pair(self.plain(level), self.plain(level - 1), self.bridge.motions), _Difference(kept))

    def is_exact(self, level: int, points: Points) -> bool:
        """Whether a level's two grids give the same paths, and the payoff sees nothing but their dates."""
        watcher = self.plain(0).watcher
        if watcher and not (supports(watcher, PassiveWatcher) and watcher.passive):
            return False
        normals = points.normals()
        fine = self.plain(level).paths(normals).x
        coarse = self.plain(level - 1).paths(coarsened(normals, self.bridge.motions, self.factor)).x
        return bool(np.abs(fine - coarse).max() <= _ROUNDING * np.abs(fine).max())
