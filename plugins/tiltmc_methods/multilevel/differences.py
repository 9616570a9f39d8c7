"""A level: a payoff on a fine grid, minus the same payoff on the next coarser one, from the same noise.

A payoff that jumps differs by its whole size on a few paths, which leaves a level's variance high. So its last step
is averaged over: to first order the score is normal there, and the jump becomes a normal probability (Giles 2008).
"""

from typing import Any, NamedTuple

import attrs
import numpy as np

from tiltmc import Array, Layout, Paths, Points, Problem, Size, Terms, Tilted, Walk, Watcher, supports
from tiltmc_processes import BridgingWatcher, nudged

ROUNDING = 1e-11  # of the largest value: what the rounding errors of thousands of steps add up to

_FARTHEST = 8.0  # deviations of the last step, beyond which it all but never crosses


def coarsened(normals: Array, motions: int, factor: int) -> Array:
    """Return the normals of the same Brownian paths on a grid with `factor` times fewer steps."""
    return normals.T.reshape(-1, factor, motions, len(normals)).sum(axis=1).reshape(-1, len(normals)).T / factor**0.5


@attrs.frozen(eq=False)
class Watched:
    """Stands in for a payoff, to walk a model with another watcher."""

    own: Watcher | None
    dated: bool = False

    def watcher(self, model: Any) -> Watcher | None:
        return self.own

    def reads_dates(self, layout: Layout) -> bool:
        return self.dated


class _Outcome(NamedTuple):
    """`raw` are the values with nothing smoothed."""

    x: Array
    values: Array
    raw: Array
    scores: Array | None


@attrs.frozen(eq=False)
class OnGrid:
    """A problem on one grid. As a level's coarse side it is given the `finer` normals, which leave its mean alone."""

    problem: Problem

    @property
    def evaluations(self) -> int:
        return 1

    def __call__(self, noise: Array, finer: Array | None = None) -> _Outcome:
        walked = problem = self.problem
        if finer is not None and supports(problem.watcher, BridgingWatcher):
            walked = Problem(problem.model, Watched(problem.watcher.given(finer), problem.reads_dates))
        values, scores = problem.valued(paths := walked.paths(noise), scored=True)
        return _Outcome(paths.x, values, paths.memory.get("raw", values), scores)


class _Remembering:
    def look(self, walk: Walk) -> None:
        if walk.previous is not None:
            walk.memory["before"] = walk.previous


@attrs.frozen(eq=False)
class LastStepAveraged(OnGrid):
    """For a `DiffusionModel`, and a scored payoff of the final state."""

    @property
    def evaluations(self) -> int:
        return 2 * self.problem.model.motions + 3

    def _valued(self, state: Array) -> tuple[Array, Any]:
        model = self.problem.model
        paths = Paths(
            model.layout,
            Walk(model, None, state, np.arange(0)).x.T,
            interest=state[None, -2:] if model.layout.bond else None,
        )
        return self.problem.valued(paths, scored=True, strict=False)

    @np.errstate(all="ignore")
    def __call__(self, noise: Array, finer: Array | None = None) -> _Outcome:
        from scipy.special import ndtr

        model = self.problem.model
        paths = Problem(model, Watched(_Remembering())).paths(noise)
        raw, scores = self.problem.valued(paths, scored=True)
        if scores is None:
            return _Outcome(paths.x, raw, raw, None)
        before, (t, later) = paths.memory["before"], model.clock[-2:].tolist()

        def after(normals: Array) -> tuple[Array, Any]:
            return self._valued(model.step(before, t, later - t, normals))

        centre = after(np.zeros((model.motions, len(noise))))[1]
        up, down = nudged(model, len(model.clock) - 2, before, lambda state: self._valued(state)[1], 1.0)
        mean, slopes = centre + ((up + down) / 2 - centre).sum(axis=0), (up - down) / 2
        deviation = np.sqrt(np.square(slopes).sum(axis=0))
        usable = (deviation > 0) & (deviation < np.inf)
        distance, direction = np.where(usable, mean / deviation, 0.0), np.where(usable, slopes / deviation, 0.0)
        # The size of the jump is the payoff one deviation past it. Any error in that stays in the raw value.
        jump = np.nan_to_num(after(direction * np.clip(1 - distance, -_FARTHEST, _FARTHEST))[0]) * usable
        if finer is not None:  # all but the fine grid's last step is known
            distance = distance * len(finer[-1]) ** 0.5 + (direction * finer[-1, :-1].sum(axis=0)).sum(axis=0)
        passed = (scores > 0) | ((scores == 0) & (raw != 0))
        return _Outcome(paths.x, raw - jump * passed + jump * ndtr(distance), raw, scores)


@attrs.frozen(eq=False)
class Pair:
    """A model whose paths keep the `gaps` between two grids' values. With no `coarse` one, they are the fine values.

    If `informed`, the coarse side is given the fine grid's normals.
    """

    fine: OnGrid
    coarse: OnGrid | None
    motions: int
    informed: bool

    @property
    def evaluations(self) -> int:
        return self.fine.evaluations * (2 if self.coarse else 1)

    @property
    def layout(self) -> Layout:
        return self.fine.problem.model.layout

    @property
    def noise(self) -> Any:
        return self.fine.problem.model.noise

    def paths(self, noise: Array) -> Paths:
        fine = self.fine(noise)
        memory = {"gaps": fine.values, "fine": fine.raw} | ({} if fine.scores is None else {"scores": fine.scores})
        if self.coarse:
            factor = self.noise.dim // self.coarse.problem.model.noise.dim
            finer = noise.T.reshape(-1, factor, self.motions, len(noise)) if self.informed else None
            gaps = fine.values - self.coarse(coarsened(noise, self.motions, factor), finer).values
            gaps[np.abs(gaps) <= ROUNDING * np.abs(fine.values).max()] = 0
            memory |= {"gaps": gaps, "fine": fine.values}
        return Paths(self.layout, fine.x, memory=memory)


@attrs.frozen
class Difference:
    offers: tuple[str, ...]

    def values(self, paths: Paths) -> Array:
        return paths.memory["gaps"]

    def scored(self, paths: Paths) -> tuple[Array, Array | None]:
        return paths.memory["gaps"], paths.memory.get("scores")


@attrs.frozen(eq=False)
class WithFine:
    """A level's integrand with a second row: the payoff on its fine grid, which on level 0 is not smoothed."""

    law: Tilted

    @property
    def size(self) -> Size:
        return self.law.size

    def __call__(self, points: Points) -> Terms:
        noise, log_weights = self.law.family.draw(self.law.theta, points)
        memory = self.law.problem.paths(noise).memory
        return Terms(np.stack([memory["gaps"], memory["fine"]]), log_weights, self.law.problem.cost * len(points))
