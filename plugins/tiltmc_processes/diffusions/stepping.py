"""What all discretised models share: their time grid, and the way along it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np

from tiltmc import Array, GaussianNoise, JobError, Layout, Noise, Trait, Vector, Walk, changed, component, key
from tiltmc_processes.diffusions.noise import BrownianNoise, Increments

MOST_STEPS = 10**7  # a grid of 80 MB

_INSTANT = 2.0**-16  # of the horizon: shorter than the gaps of a scan, and far above rounding


class Period(NamedTuple):
    """The way from one date to the next: its noise, and a function from states, `(m, n)`, and a draw to states."""

    noise: Noise
    advance: Callable[[Array, Any], Array]


class PeriodicModel(Protocol):
    """A model that can go on from any state, a date at a time. It gets early exercise, and tilts from a grid."""

    @property
    def initial(self) -> Array:
        """The whole state today, `(m,)`: the prices, and then whatever else the future depends on."""

    def period(self, date: int) -> Period:
        """Return the way to the date with this number, from 0. The maturity counts as the last date."""


class PacedModel(Protocol):
    """A model in continuous time that tells when its variance accrues. Its steps are then shortest at those times."""

    def pace(self, times: Array) -> Array:
        """Return the variance in a unit of time, at a usual state and each of the times."""


class ImprovableModel(Protocol):
    """A model in continuous time that has a better scheme than its default. `auto` then uses that."""

    def improved(self) -> Any:
        """Return the model with the scheme that nears continuous time fastest."""


class GriddedModel(Protocol):
    """A model whose grids must hold more than its dates."""

    @property
    def ends(self) -> Array:
        """The times that every grid must hold. The last is the horizon."""


class PayingModel(Protocol):
    """A model whose states drop by known amounts at some times, as prices do by cash dividends."""

    def paid_at(self, t: float) -> Array:
        """Return the drops at this time, `(d, 1)`."""


def as_written(component: object, cls: type, *members: str) -> bool:
    """Whether a subclass has kept these members. If not, it gets no shortcut that rests on them."""
    return all(getattr(type(component), name) is getattr(cls, name) for name in members)


def stops(layout: Layout) -> Array:
    """Return the dates, and the horizon if they end before it."""
    dates = np.empty(0) if layout.dates is None else layout.dates
    return dates if len(dates) and dates[-1] >= (layout.horizon or 0) else np.append(dates, layout.horizon or 0)


def grid_through(ends: Array, steps: int) -> Array:
    """Return `steps` rising times that hold all of `ends`, as evenly spaced as that allows."""
    lengths = np.diff(ends, prepend=0)
    counts = np.maximum(np.floor(lengths / ends[-1] * (steps - len(ends))), 0).astype(int) + 1
    while counts.sum() < steps:
        counts[np.argsort(-lengths / counts, kind="stable")[: max((steps - counts.sum()) // 2, 1)]] += 1
    return np.concatenate([np.linspace(b - h, b, n + 1)[1:] for b, h, n in zip(ends, lengths, counts, strict=True)])


def clock_through(ends: Array, steps: int | Vector | None, start: float = 0.0) -> Array:
    """Return the times of a grid that holds `ends`, from the start, for a job's key `steps`."""
    if steps is None or ends[-1] == 0:
        return np.append(start, ends)
    if isinstance(steps, int):
        if steps < len(ends):
            raise JobError(f"must be at least {len(ends)}, as every date ends a step", "steps")
        clock = np.append(0, grid_through(ends, steps))
        return np.interp(clock, [0, *ends], [start, *ends]) if start else clock
    times = np.array(steps)
    at = np.minimum(np.searchsorted(times, ends * (1 - 1e-9)), len(times) - 1)
    if (
        (np.diff(times, prepend=start) <= 0).any()
        or not np.allclose(times[at], ends, 1e-9, 0)
        or at[-1] != len(times) - 1
    ):
        raise JobError("the times must rise, hold every date, and end at the horizon", "steps")
    times[at] = ends
    return np.append(start, times)


@component
class AbstractDiffusion(ABC):
    """The base of a model that steps with Brownian increments. A subclass also gives its `layout`."""

    steps: int | Vector | None = key(
        "The number of time steps in all, or the times at which they end. If absent, the answer is that of "
        "continuous time.",
        default=None,
        above=0,
        most=MOST_STEPS,
    )

    @property
    @abstractmethod
    def ends(self) -> Array:
        """The times that every grid must hold. The last is the horizon."""

    @property
    @abstractmethod
    def motions(self) -> int:
        """The number of independent Brownian motions."""

    @property
    @abstractmethod
    def initial(self) -> Array:
        """The whole state at the start, `(m,)`."""

    if TYPE_CHECKING:  # a subclass may give it in any way, an attribute too

        @property
        def layout(self) -> Layout: ...

    @abstractmethod
    def step(self, state: Array, t: float, length: float, normals: Array) -> Array:
        """Return new states, `(m, n)`, one step on."""

    @property
    def needs(self) -> tuple[Trait, ...]:
        return (Trait.REFINING,) if self.steps is None else ()

    @property
    def offers(self) -> tuple[str, ...]:
        return (Trait.REFINABLE,) if self.steps is None else ()

    @property
    def _today(self) -> float:
        """It is not read from the layout, which may rest on the clock."""
        return 0.0

    @cached_property
    def clock(self) -> Array:
        """The times of the grid, from the start."""
        return clock_through(self.ends, self.steps, self._today)

    @cached_property
    def noise(self) -> BrownianNoise:
        dim = self.motions * (len(self.clock) - 1) * bool(self.clock[-1])
        return BrownianNoise(dim, np.diff(self.clock), refinable=self.steps is None)

    def refined(self, times: Array) -> Self:
        return changed(self, steps=times)

    def aligned(self, base: Self) -> Self:
        if not isinstance(self.steps, int) or np.array_equal(self.ends, base.ends):
            return self
        before, after = (np.append(one.clock[0], one.ends) for one in (base, self))
        return self.refined(np.interp(base.clock[1:], before, after))

    def _taken(self, state: Array, t: float, later: float, normals: Array) -> Array:
        return self.step(state, t, later - t, normals)

    def begin(self, noise: Any) -> Array:
        return np.repeat(self.initial[:, None], len(noise), axis=1)

    def advance(self, walk: Walk, noise: Array | Increments) -> None:
        t, later = self.clock[walk.step : walk.step + 2].tolist()
        walk.move(self._taken(walk.state, t, later, self.noise.at_step(noise, walk)), later)
        if walk.step == len(self.clock) - 1:
            walk.end()

    @cached_property
    @np.errstate(all="ignore")
    def _usual_states(self) -> Array:
        """The start, and a state to each side: a coefficient may be steady at the start alone."""
        normals = np.ones((self.motions, 1)) * [4.0, -4.0] / self.motions**0.5
        others = self.step(self.begin(range(2)), 0.0, float(self.ends[-1]) / 16, normals)
        return np.hstack([self.initial[:, None], others[:, np.isfinite(others).all(axis=0)]])

    def schedule(self, times: Array) -> Array:
        """Return rows that vary in time as the coefficients do: a very short step from each of the times."""
        ends, states = self.ends, np.tile(self._usual_states, 2)
        length, normals = float(ends[-1]) * _INSTANT, np.zeros((self.motions, states.shape[1]))
        normals[:, states.shape[1] // 2 :] = np.linspace(1, 2, self.motions)[:, None]
        # A subclass may look its coefficients up on its grid, which must therefore hold these steps.
        grid = np.union1d(times, times + length)
        grid = grid[
            (grid > self.layout.today) & (grid < ends[-1]) & ~np.isclose(grid[:, None], ends, 1e-8, 0).any(axis=1)
        ]
        model = self.refined(np.union1d(grid, ends))
        moved = np.stack([model.step(states, t, length, normals) for t in times.tolist()], axis=-1)
        calm, shaken = np.split(moved, 2, axis=1)
        return np.concatenate([calm - self._usual_states[..., None], shaken - calm]).reshape(-1, len(times))

    def _stepped(self, clock: Array, state: Array, noise: Array) -> Array:
        for (t, later), normals in zip(pairwise(clock.tolist()), np.split(noise.T, len(clock) - 1), strict=True):
            state = self._taken(state, t, later, normals)
        return state

    def period(self, date: int) -> Period:
        """Return the way to a date, from the one before. The horizon counts as the last."""
        first, last = np.searchsorted(
            self.clock, np.append(self.clock[0], stops(self.layout))[date : date + 2] * (1 - 1e-12)
        )
        clock = self.clock[first : last + 1]
        return Period(GaussianNoise((last - first) * self.motions, np.diff(clock)), partial(self._stepped, clock))
