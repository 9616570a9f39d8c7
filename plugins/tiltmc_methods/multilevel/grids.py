"""A problem's nested time grids, and the Brownian bridge that fills a coarse one in."""

from functools import cached_property
from itertools import count
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, ConditionalPayoff, JobError, Points, Problem, Run, ScheduledModel, Stream, Trait, supports
from tiltmc_methods.multilevel.clock import SCANNED_STEPS, breaks, joined, variance_clock
from tiltmc_methods.multilevel.differences import (
    ROUNDING,
    Difference,
    LastStepAveraged,
    OnGrid,
    Pair,
    Watched,
    coarsened,
)
from tiltmc_processes import (
    BridgingWatcher,
    DiffusionModel,
    GriddedModel,
    ImprovableModel,
    LimitPayoff,
    PacedModel,
    PassiveWatcher,
    PayingModel,
    TimedPayoff,
    grid_through,
    stops,
)

_SHARE_SEEN = 0.8  # of a coefficient's swings; a sine shows so much at about four points to a period
_NEGLIGIBLE_SHARE = 1e-4  # of a coefficient's integral: under the usual tolerances
_MOST_BREAKS = 512  # with more, level 0 would cost as much as a fine level
_MOST_AVERAGED = 8  # motions; averaging the last step takes two more steps for each
_WITNESSES, _FAR_STEPS = 64, 2048  # paths enough to tell two errors a fifth apart, on a grid that takes 50 ms
_ROOM = 1.4  # over Euler's scheme, where a path's remaining error is its last change over the root of `factor - 1`


def _fixed_times(model: Any) -> Array:
    return model.ends if supports(model, GriddedModel) else stops(model.layout)


def is_older(run: Run, first_stage: str) -> bool:
    """Whether the run goes on from a checkpoint that was begun on even grids, with nothing smoothed."""
    return run.once("grids", lambda: bool(run.journal and first_stage in run.journal.stages))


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
class Grids:
    """A problem's nested time grids. Every one holds the model's dates and, if `fitted`, the coefficients' jumps.

    `sharp` grids take whatever nears continuous time faster: the model's best scheme, steps of equal variance, and
    the payoff's smoothest form. `knots` are the times of level 0, from its start, if they differ from the usual.
    """

    problem: Problem
    coarsest: int
    factor: int
    fitted: bool = True
    sharp: bool = False
    knots: Array | None = None

    @cached_property
    def _model(self) -> Any:
        model = self.problem.model
        return model.improved() if self.sharp and supports(model, ImprovableModel) else model

    @np.errstate(all="ignore")
    def _schedule(self, times: Array) -> Array:
        model, payoff, none = self.problem.model, self.problem.payoff, np.empty((0, len(times)))
        own = model.schedule(times) if supports(model, ScheduledModel) else none
        return np.vstack([own, payoff.timetable(model, times) if supports(payoff, TimedPayoff) else none])

    @cached_property
    def _varies(self) -> bool:
        values = self._scanned[1]
        return bool((np.nan_to_num(values) != np.nan_to_num(values[:, :1])).any())

    @cached_property
    def _scanned(self) -> tuple[Array, Array]:
        times = np.linspace(0, self.problem.model.layout.horizon, SCANNED_STEPS + 1)
        times[-1] *= 1 - 1e-6  # no step starts at the horizon
        return times, self._schedule(times)

    @cached_property
    def _breaks(self) -> Array:
        return breaks(self._schedule, *self._scanned) if self._varies else np.empty(0)

    @cached_property
    def _ends(self) -> Array:
        fits = self.fitted and len(self._breaks) <= _MOST_BREAKS
        return joined(
            _fixed_times(self.problem.model), self._breaks[(self._breaks > self.problem.model.layout.today) & fits]
        )

    @cached_property
    @np.errstate(all="ignore")
    def _accrued(self) -> tuple[Array, Array]:
        """Times, and their readings on the clock that the steps divide evenly."""
        paced = self.sharp and self._varies and supports(self._model, PacedModel)
        return (paced and variance_clock(self._model.pace, self._ends)) or (np.append(0, self._ends),) * 2

    @cached_property
    def _clock(self) -> Array:
        return np.append(0, grid_through(np.interp(self._ends, *self._accrued), max(self.coarsest, len(self._ends))))

    def from_steps(self, coarsest: int) -> "Grids":
        """Return these grids with another level 0, and with no second scan of the schedule."""
        vars(other := attrs.evolve(self, coarsest=coarsest)).update(_scanned=self._scanned, _breaks=self._breaks)
        return other

    def steps(self, level: int) -> int:
        return (len(self._clock) - 1) * self.factor**level

    def _times(self, level: int) -> Array:
        marks = np.arange(self.steps(level) + 1) / self.factor**level
        times, readings = self._accrued
        usual = np.interp(np.interp(marks, np.arange(len(self._clock)), self._clock), readings, times)
        if self.knots is None and not self.problem.model.layout.today:
            return usual
        return np.interp(usual, coarsest := usual[:: self.factor**level], self._stretched(coarsest))

    def _stretched(self, coarsest: Array) -> Array:
        today = self.problem.model.layout.today
        return np.interp(coarsest, [0, *self._ends], [today, *self._ends]) if self.knots is None else self.knots

    def like(self, problem: Problem) -> "Grids":
        """Return these grids for a problem whose keys differ a little. The steps stretch with its start and dates."""
        own, moved = (np.append(one.layout.today, _fixed_times(one)) for one in (self.problem.model, problem.model))
        kept = np.setdiff1d(self._ends, own)
        ends, later = (np.append(times, kept)[np.argsort(np.append(own, kept))] for times in (own, moved))
        if len(own) != len(moved) or (np.diff(later) <= 0).any():
            raise JobError("moving it changes the order of the model's times")
        other = attrs.evolve(self, problem=problem, knots=np.interp(self._times(0), ends, later))
        vars(other).update({name: getattr(self, name) for name in ("_ends", "_accrued", "_clock", "bridge")})
        return other

    def plain(self, level: int) -> Problem:
        """Return the problem on a level's fine grid, before any smoothing that only continuous time allows."""
        model, payoff = self._model.refined(self._times(level)[1:]), self.problem.payoff
        conditioned = payoff.conditioned(model) if self.sharp and supports(payoff, ConditionalPayoff) else None
        return conditioned or Problem(model, payoff)

    def _smoothed(self, level: int) -> OnGrid:
        plain = self.plain(level)
        if self.sharp and supports(plain.payoff, LimitPayoff):
            return OnGrid(Problem(plain.model, plain.payoff.in_the_limit(plain.model)))
        jumps = Trait.SCORED in plain.traits and Trait.CONTINUOUS not in plain.traits
        final = not plain.reads_dates and not _looks(plain)
        few = supports(plain.model, DiffusionModel) and plain.model.motions <= _MOST_AVERAGED
        # A step that ends with a payment or a jump is not the normal one that the averaging supposes.
        few &= Trait.LEAPING not in plain.traits
        few &= not (supports(plain.model, PayingModel) and plain.model.paid_at(self._ends[-1]).any())
        return LastStepAveraged(plain) if self.sharp and jumps and final and few else OnGrid(plain)

    def level(self, level: int) -> Problem:
        if level == 0 and not self.sharp:
            return self.plain(0)
        kept = tuple(self.problem.traits & {Trait.CONTINUOUS, Trait.OPAQUE})
        coarse = self._smoothed(level - 1) if level else None
        return Problem(Pair(self._smoothed(level), coarse, self.bridge.motions, self.fitted), Difference(kept))

    @cached_property
    def bridge(self) -> Bridge:
        dim = self.plain(0).model.noise.dim
        return Bridge(dim, dim // self.steps(0), self.factor)

    @cached_property
    @np.errstate(all="ignore")
    def resolving(self) -> int:
        """The first level that sees the swings of the schedule. Those below agree on a wrong value."""
        if not self._varies:
            return 0
        finest = next(level for level in count() if self.steps(level) >= SCANNED_STEPS)
        values = self._schedule(self._times(finest)[:-1])

        def swings(level: int) -> Array:
            changes = np.diff(values[:, :: self.factor ** (finest - level)])
            return np.minimum(*(np.nansum(np.maximum(sign * changes, 0), axis=1) for sign in (1, -1)))

        least = _SHARE_SEEN * swings(finest) - ROUNDING * np.abs(values).max(axis=1)
        # An unseen swing is shorter than a step, which bounds its share of the coefficient's integral.
        slack = _NEGLIGIBLE_SHARE * np.median(np.abs(values), axis=1)
        return next(at for at in range(finest + 1) if not (swings(at) < least - slack * self.steps(at)).any())

    def _finals(self, levels: range, normals: Array) -> list[Array]:
        """Return the final states on these levels' grids, from the normals of the last."""
        models = [self.plain(level).model for level in levels]
        shared = [coarsened(normals, self.bridge.motions, normals.shape[1] // model.noise.dim) for model in models]
        return [
            Problem(model, Watched(None)).paths(own, strict=False).x for model, own in zip(models, shared, strict=True)
        ]

    @cached_property
    def _witnesses(self) -> list[Array]:
        """A few paths' ends on every grid up to a very fine one, where the schedule cannot vouch for the grids."""
        if supports(self.problem.model, ScheduledModel) and len(joined(self._ends, self._breaks)) == len(self._ends):
            return []
        far, stream = next(level for level in count(2) if self.steps(level) >= _FAR_STEPS), Stream(0)
        dim = self.steps(far) * self.bridge.motions
        return self._finals(range(far + 1), Points(stream.uniforms(_WITNESSES, dim), stream).normals())

    @cached_property
    def order(self) -> float:
        """The power of the step with which the bias is taken to fall, whatever the scheme.

        Watching a path on the grid alone costs half an order. So does the doubt that a jump lies within a step.
        """
        problem = self._smoothed(0).problem
        gridded = Trait.ENDING in problem.traits and not supports(problem.watcher, BridgingWatcher)
        return 0.5 if gridded or self._witnesses else 1.0

    @np.errstate(all="ignore")
    def can_judge(self, level: int) -> bool:
        """Whether the differences up to this level tell of the bias beyond it, and do not just agree by accident."""
        if level <= self.resolving:
            return False
        if level >= len(self._witnesses):
            return True
        below, own, far = (self._witnesses[at] for at in (level - 1, level, -1))
        last, left = (np.nanmean(np.abs(own - other), axis=0) for other in (below, far))
        return not np.any(left > _ROOM * last / (self.factor - 1) ** 0.5 + ROUNDING * np.nanmax(np.abs(far)))

    def is_exact(self, level: int, points: Points) -> bool:
        """Whether a level's two grids give the same paths, and the payoff sees the same of both."""
        problem = self._smoothed(0).problem
        if _looks(problem) and not (self.fitted and supports(problem.watcher, BridgingWatcher)):
            return False
        coarse, fine = self._finals(range(level - 1, level + 1), points.normals())
        return bool(np.abs(fine - coarse).max() <= ROUNDING * np.abs(fine).max())


def _looks(problem: Problem) -> bool:
    """Whether the payoff depends on every step."""
    return bool(problem.watcher) and not (supports(problem.watcher, PassiveWatcher) and problem.watcher.passive)
