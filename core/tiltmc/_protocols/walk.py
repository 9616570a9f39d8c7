"""Paths that advance in lock-step. Memory does not grow with the steps, and a finished path costs nothing."""

from typing import Any, Protocol

import attrs
import numpy as np
from numpy.typing import NDArray

from tiltmc._base.abilities import supports
from tiltmc._base.arrays import Array
from tiltmc._base.block import keep_time, note
from tiltmc._base.errors import RunError
from tiltmc._base.notice import Notice
from tiltmc._protocols.noise import Noise
from tiltmc._protocols.paths import Layout, Paths

_STEPS_BETWEEN_CLOCKS = 32  # often enough for Ctrl-C, and too seldom to cost

CUT_SHORT = Notice(
    "cut-short",
    "Some paths had not ended after `payoff.max_steps` steps, or never can, so the value leaves out their future. "
    "Give a `stop` that every path reaches, or a horizon; or raise `max_steps`.",
    doubts=True,
    final=True,
)


class StepModel(Protocol):
    """A model that advances its paths a step at a time. It needs no `paths`."""

    @property
    def noise(self) -> Noise: ...

    @property
    def layout(self) -> Layout: ...

    def begin(self, noise: Any) -> Array:
        """Return the states of `len(noise)` new paths, `(m, n)`."""

    def advance(self, walk: "Walk", noise: Any) -> None:
        """Call `walk.move` once, and `walk.end` for the paths that are over."""


class Watcher(Protocol):
    """Follows paths on behalf of a payoff."""

    def look(self, walk: "Walk") -> None:
        """See the start, or the latest step: update `walk.memory`, and end the paths that are settled."""


class HiddenStateModel(Protocol):
    """A stepwise model whose `x` is not the first rows of its state."""

    def visible(self, state: Array) -> Array: ...


class ShortcutModel(Protocol):
    """A stepwise model that has a faster way to the end of its paths."""

    def shortcut(self, watcher: Watcher | None, noise: Any) -> Paths | None:
        """Return what the whole walk would give, or None to leave it to the walk."""


class LimitedWatcher(Protocol):
    """A watcher whose paths are cut short after `max_steps`, which makes the result unreliable."""

    max_steps: int | None


@attrs.define(eq=False)
class Walk:
    """The paths of a block that are still going. Every array has one entry for each on its last axis.

    `rows` are their places in the block. `state` is the model's whole state, `(m, n)`, and `x` what a
    payoff sees of it. `previous` and `elapsed` tell of the last step. A watcher keeps its own arrays in
    `memory`, and the payoff later finds them in `Paths.memory`.
    """

    model: Any
    watcher: Watcher | None
    state: Array
    rows: NDArray[np.intp]
    t: Any = 0.0
    step: int = 0
    previous: Array | None = None
    elapsed: Any = 0.0
    memory: dict[str, Array] = attrs.field(factory=dict)
    ended: Any = False
    _x: Array | None = None

    def __len__(self) -> int:
        return len(self.rows)

    def visible(self, state: Array) -> Array:
        """Return what a payoff sees of a state: its first rows, unless the model says otherwise."""
        if supports(self.model, HiddenStateModel):
            return self.model.visible(state)
        shape = self.model.layout.shape
        return state[: shape[0]] if shape else state[0]

    @property
    def x(self) -> Array:
        if self._x is None:
            self._x = self.visible(self.state)
        return self._x

    def variable(self, name: str) -> Any:
        """Return the present value of `t`, `x` or a named part of it, as expressions take it."""
        if name == "t":
            return self.t
        return self.x if name == "x" else self.x[self.model.layout.names[name]]

    def move(self, state: Array, t: Any) -> None:
        """Take a step to a new array of states, at time `t`."""
        self.previous, self.elapsed = self.state, t - self.t
        self.state, self.t, self._x = state, t, None
        self.step += 1

    def end(self, which: Any = True) -> None:
        """End some paths, or all, once this step has been looked at."""
        self.ended = self.ended | which

    def _keep(self, going: NDArray[np.intp]) -> None:
        self.state, self.rows, self.ended, self._x = self.state.take(going, -1), self.rows[going], False, None
        self.t = self.t[going] if np.ndim(self.t) else self.t
        self.memory = {name: array.take(going, -1) for name, array in self.memory.items()}


def follow(model: Any, watcher: Watcher | None, noise: Any, *, dated: bool = True, strict: bool = True) -> Paths:
    """Walk a stepwise model until every path has ended. With `dated`, keep the states on the dates.

    A state that is not finite is an error, unless `strict` is false.
    """
    layout: Layout = model.layout
    count = len(noise)
    walk = Walk(model, watcher, model.begin(noise), np.arange(count), layout.today)
    final, memory = np.empty((*layout.shape, count)), dict[str, Array]()
    dates = layout.dates if dated and layout.dates is not None else np.empty(0)
    observed, date = np.zeros((len(dates), *layout.shape, count)), 0
    interest = np.ones((len(dates) + 1, 2, count)) if layout.bond else None
    most = watcher.max_steps if supports(watcher, LimitedWatcher) else None
    walk.end(layout.horizon == 0)
    while True:
        if watcher:
            watcher.look(walk)
        while date < len(dates) and walk.t >= dates[date]:
            observed[date][..., walk.rows if len(walk) < count else slice(None)] = walk.x
            if interest is not None:
                interest[date][:, walk.rows] = walk.state[-2:]
            date += 1
        if walk.step == most and not np.all(walk.ended):
            note(CUT_SHORT)
            walk.end()
        if walk.ended is not False and np.any(walk.ended):
            everyone = np.all(walk.ended)
            which = slice(None) if everyone else np.flatnonzero(walk.ended)
            rows = which if len(walk) == count else walk.rows[which]
            final[..., rows] = walk.x[..., which]
            if interest is not None:
                interest[-1][:, rows] = walk.state[-2:, which]
            for name, array in walk.memory.items():
                memory.setdefault(name, np.zeros((*array.shape[:-1], count)))[..., rows] = array[..., which]
            if everyone:
                return Paths(layout, final.T, np.moveaxis(observed, -1, 0) if len(dates) else None, memory, interest)
            walk._keep(np.flatnonzero(~walk.ended))
        model.advance(walk, noise)
        if strict and not np.isfinite(walk.state.sum()):
            raise RunError(
                f"a path blew up at step {walk.step:,}, at t = {np.max(walk.t):.6g}: its state is NaN or infinite. "
                "Use more `steps` or another `scheme`, and check that the coefficients are defined wherever it goes."
            )
        if walk.step % _STEPS_BETWEEN_CLOCKS == 0:
            keep_time()


@attrs.frozen(eq=False)
class Replay:
    """A model that is not stepwise, walked along the dates of paths that it has already made."""

    model: Any

    def __getattr__(self, name: str) -> Any:
        return getattr(self.model, name)

    def visible(self, state: Array) -> Array:
        return state

    def begin(self, paths: Paths) -> Array:
        return np.repeat(np.asarray(paths.layout.start)[..., None], len(paths), axis=-1)

    def advance(self, walk: Walk, paths: Paths) -> None:
        dates, horizon = paths.layout.dates, paths.layout.horizon
        if dates is not None and paths.observed is not None and walk.step < len(dates):
            walk.move(paths.observed[walk.rows, walk.step].T, float(dates[walk.step]))
        else:
            walk.move(paths.x[walk.rows].T, horizon)
        walk.end(walk.t == horizon)
