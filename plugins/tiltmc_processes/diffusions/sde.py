"""dX = drift(X, t) dt + diffusion(X, t) dW."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal

import numpy as np

from tiltmc import Array, Constants, JobError, Layout, NumberOrVector, Paths, Watcher, changed, component, key
from tiltmc_processes.diffusions.coefficients import Coefficient, Function
from tiltmc_processes.diffusions.compiled_walk import compiled_walk
from tiltmc_processes.diffusions.platen import second_order
from tiltmc_processes.diffusions.stepping import AbstractDiffusion, as_written
from tiltmc_processes.formulas import Text, Texts

_NUDGE = 1e-6  # for the slope of the diffusion: near the root of the rounding error


@component
class Sde(AbstractDiffusion):
    """A stochastic differential equation in any dimension, in Ito's sense."""

    start: NumberOrVector = key("The state at time 0. If it is a number, so is `x`.")
    drift: Texts | Function = key(
        "An expression of `x` and `t`, or a list of them. From Python, also a function `f(x, t)` of rows of states."
    )
    diffusion: Texts | Sequence[Sequence[Text]] | Function = key(
        "Likewise: a number or a vector, for one Brownian motion in each coordinate; or a matrix, with a row for "
        "each coordinate and a column for each motion."
    )
    horizon: float = key("When it ends.", least=0)
    scheme: Literal["euler", "log-euler", "milstein", "platen"] = key(
        "`log-euler` keeps a positive state positive. `milstein` needs one Brownian motion, or one for each "
        "coordinate with a diffusion that depends on that coordinate alone. `platen` is of weak order 2 there too, "
        "and for any diffusion that does not depend on `x`.",
        default="euler",
    )
    constants: Constants | None = key("Named numbers, vectors and matrices.", default=None)

    def __attrs_post_init__(self) -> None:
        size, shape = len(self.initial), self._diffusion.shape
        if self._drift.shape not in ((), (size,)):
            raise JobError(f"has shape {self._drift.shape}, but the state has {size} entries", "drift")
        if shape[:1] not in ((), (size,)) or len(shape) > 2:
            raise JobError(f"has shape {shape}; expected a number, {size} entries, or {size} rows", "diffusion")
        if self.scheme == "log-euler" and self.initial.min() <= 0:
            raise JobError("'log-euler' needs a `start` above 0", "scheme")
        if self.scheme == "milstein" and self.motions > 1 and not self._decoupled:
            raise JobError("'milstein' would need Levy areas for this diffusion; use 'euler'", "scheme")
        _ = self.clock

    @cached_property
    def _drift(self) -> Coefficient:
        return Coefficient.of(self.drift, np.asarray(self.start), self.constants, "drift")

    @cached_property
    def _diffusion(self) -> Coefficient:
        return Coefficient.of(self.diffusion, np.asarray(self.start), self.constants, "diffusion")

    @cached_property
    def _decoupled(self) -> bool:
        if len(self._diffusion.shape) == 2:
            return False
        size = len(self.initial)
        base = self.initial[:, None] + 0.01 * (1 + np.abs(self.initial[:, None]))
        with np.errstate(all="ignore"):
            rises = self._loadings(base + 0.01 * np.eye(size), self.horizon / 2) - self._loadings(
                base, self.horizon / 2
            )
        return not (np.abs(rises[:, 0] * (1 - np.eye(size))) > 0).any()

    @property
    def ends(self) -> Array:
        return np.array([self.horizon])

    @cached_property
    def initial(self) -> Array:
        return np.atleast_1d(np.asarray(self.start))

    @property
    def motions(self) -> int:
        return self._diffusion.shape[1] if len(self._diffusion.shape) == 2 else len(self.initial)

    @cached_property
    def layout(self) -> Layout:
        dates = None if self.steps is None else self.clock[1:]
        return Layout(np.shape(self.start), start=np.asarray(self.start), horizon=self.horizon, dates=dates)

    def _seen(self, state: Array) -> Array:
        return state[0] if isinstance(self.start, float) else state

    def schedule(self, times: Array) -> Array:
        states = self._seen(self._usual_states)
        return np.vstack([part.over_time(states, times) for part in (self._drift, self._diffusion)])

    def shortcut(self, watcher: Watcher | None, noise: Any) -> Paths | None:
        plain = self.scheme == "euler" and as_written(self, Sde, "begin", "advance", "step")
        able = plain and isinstance(noise, np.ndarray) and self.horizon > 0
        return compiled_walk(self, self._drift, self._diffusion, watcher, noise) if able else None

    def pace(self, times: Array) -> Array:
        return np.square(self._diffusion.over_time(self._seen(self.initial[:, None]), times)).sum(axis=0)

    def improved(self) -> "Sde":
        return changed(self, scheme="platen") if self.scheme == "euler" else self

    @cached_property
    def _steady(self) -> Array | None:
        """The loadings, with one column for all paths, if they never change."""
        if self._diffusion.reads("x") or self._diffusion.reads("t"):
            return None
        values = self._diffusion(self._seen(self.initial[:, None]), 0.0)
        return values if values.ndim == 3 else np.broadcast_to(values, (len(self.initial), 1))[:, None]

    def _loadings(self, state: Array, t: float, span: float = 0.0) -> Array:
        """Return the diffusion as `(size, motions, n)`, or `(size, 1, n)` if it is diagonal."""
        if self._steady is not None:
            return self._steady
        x, matrix = self._seen(state), len(self._diffusion.shape) == 2
        values = self._diffusion.over_step(x, t, span, squared=not matrix) if span else self._diffusion(x, t)
        return values if values.ndim == 3 else np.broadcast_to(values, state.shape)[:, None]

    def step(self, state: Array, t: float, length: float, normals: Array) -> Array:
        def drift_at(other: Array) -> Array:
            return self._drift.over_step(self._seen(other), t, span) if span else self._drift(self._seen(other), t)

        span = length * (self.scheme == "platen")  # the other schemes take their coefficients at a step's start
        drift, loadings = drift_at(state), self._loadings(state, t, span)
        column = loadings[:, 0]
        if span and self._diffusion.reads("x") and (self.motions == 1 or self._decoupled):
            columns = column, lambda other: self._loadings(other, t, span)[:, 0]
            return second_order(state, (drift, drift_at), columns, length, normals)
        shocks = column * normals if loadings.shape[1] == 1 else np.einsum("im...,m...->i...", loadings, normals)
        change = drift * length + shocks * length**0.5
        if self.scheme == "log-euler":
            return state * np.exp((change - (loadings**2).sum(axis=1) / state * (length / 2)) / state)
        if self.scheme == "milstein":
            slopes = (self._loadings(state + _NUDGE * column, t)[:, 0] - column) / _NUDGE
            change += slopes * (normals * normals - 1) * (length / 2)
        if span and self._drift.reads("x"):
            gain = (drift_at(state + change) - drift) * (length / 2)
            change += gain if np.isfinite(gain.sum()) else np.where(np.isfinite(gain), gain, 0)
        return state + change
