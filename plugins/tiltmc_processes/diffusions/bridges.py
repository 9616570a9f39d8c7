"""What a diffusion does within one step, given its ends: to first order, any smooth figure is a Brownian bridge."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from tiltmc import Array, Walk, Watcher

_NUDGE = 0.01  # of a normal: a step is linear over so little, and rounding costs only two digits


class DiffusionModel(Protocol):
    """A stepwise model with continuous paths, whose steps can be taken again with other normals."""

    @property
    def motions(self) -> int: ...

    @property
    def clock(self) -> Array: ...

    def step(self, state: Array, t: float, length: float, normals: Array) -> Array: ...


class BridgingWatcher(Protocol):
    """A watcher that allows for what happens within a step, and can use a finer grid's normals to see more of it.

    The payoff's mean must stay the same. A level's two grids then differ far less (Giles 2008).
    """

    def given(self, finer: Array) -> Watcher:
        """Return the watcher that knows these normals, `(steps, parts of a step, motions, n)`."""


def nudged(model: DiffusionModel, number: int, state: Array, figure: Callable[[Array], Array], size: float) -> Array:
    """Return `figure(states)` after a step with each normal in turn at `size` and `-size`: `(2, motions, ..., n)`."""
    t, later = model.clock[number : number + 2].tolist()
    normals = size * np.hstack([np.eye(model.motions), -np.eye(model.motions)]).repeat(state.shape[1], axis=1)
    values = figure(model.step(np.tile(state, 2 * model.motions), t, later - t, normals))
    return np.moveaxis(values.reshape(*values.shape[:-1], 2, model.motions, -1), (-3, -2), (0, 1))


def loadings(walk: Walk, figure: Callable[[Array], Array]) -> Array:
    """Return how a figure moved with each normal of the walk's last step, `(motions, ..., n)`; 0 where undefined."""
    assert walk.previous is not None
    up, down = nudged(walk.model, walk.step - 1, walk.previous, figure, _NUDGE)
    return np.where(np.isfinite(rises := up - down), rises / (2 * _NUDGE), 0.0)


def bridged(walk: Walk, finer: Array, first: Array, last: Array, slopes: Array) -> Array:
    """Return `(figures, n)` figures with these loadings at the finer times of the last step, its ends included."""
    normals = finer[walk.step - 1][..., walk.rows]
    wander = np.einsum("kmn,mfn->kfn", np.cumsum(normals - normals.mean(axis=0), axis=0)[:-1], slopes)
    shares = np.arange(1, len(normals))[:, None, None] / len(normals)
    return np.concatenate([first[None], first + shares * (last - first) + wander / len(normals) ** 0.5, last[None]])


def log_staying(first: Any, last: Any, variance: Any) -> Array:
    """Return the log of the chance that a Brownian bridge stays above 0, with its digits when that is near 1."""
    exponent = np.where((first > 0) & (last > 0), 2 * first * last / np.maximum(variance, 1e-300), 0.0)
    return np.log1p(-np.exp(-exponent))
