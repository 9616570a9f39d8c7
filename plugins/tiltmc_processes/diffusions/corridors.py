"""Problems whose state is one number, and whose payoff asks only where a path ends and whether it left a corridor.

Their value from each state can be solved for on a grid, which gives a tilt with almost no variance.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from tiltmc import Array, Formula, HiddenStateModel, StepModel, Trait, supports
from tiltmc_processes.diffusions.bridges import DiffusionModel
from tiltmc_processes.diffusions.stepping import PeriodicModel, stops

_HALVINGS = 30  # they leave a billionth of a gap of the scan


class Corridor(NamedTuple):
    """A path leaves it at the first step that ends at or beyond a bound; `lower` and `upper` have one for each step.

    `pays` maps `(n,)` final states to `(3, n)` payments: for a path that stayed inside, left below, or left above.
    """

    lower: Array
    upper: Array
    pays: Callable[[Array], Array]


class CorridorPayoff(Protocol):
    """A payoff that can describe itself as a `Corridor`."""

    def corridor(self, model: Any, times: Array, scan: Array) -> Corridor | None:
        """Return it for steps that end at `times`, or None. `scan` holds rising states, far beyond any path's reach."""


class Track(NamedTuple):
    """A model's steps, which end at `times`. Each of `moves` maps `(n,)` states and `(n,)` normals to states."""

    start: float
    times: Array
    moves: list[Callable[[Array, Array], Array]]


def _stepped(model: DiffusionModel, t: float, length: float, states: Array, normals: Array) -> Array:
    return model.step(states[None], t, length, normals[None])[0]


def _advanced(advance: Callable[[Array, Any], Array], states: Array, normals: Array) -> Array:
    return advance(states[None], normals[:, None])[0]


def has_track(model: Any) -> bool:
    """Tell whether a model's whole state is one number, which each step moves by one normal."""
    noise, layout = model.noise, model.layout
    if not (supports(model, PeriodicModel) and Trait.GAUSSIAN in noise.offers) or supports(model, HiddenStateModel):
        return False
    if len(model.initial) != 1:
        return False
    if supports(model, StepModel):
        return supports(model, DiffusionModel) and model.motions == 1
    return bool(noise.dim == len(stops(layout)))


def track_of(model: Any) -> Track:
    """Return the steps of a model for which `has_track` holds."""
    start = float(model.initial[0])
    if supports(model, DiffusionModel):
        steps = zip(model.clock.tolist(), np.diff(model.clock).tolist(), strict=False)
        return Track(start, model.clock[1:], [partial(_stepped, model, t, length) for t, length in steps])
    times = stops(model.layout)
    return Track(start, times, [partial(_advanced, model.period(date).advance) for date in range(len(times))])


def _settled(conditions: list[Formula], shape: tuple[int, ...], times: Array, states: Array) -> tuple[Array, Array]:
    """Return 1 where the target holds, -1 where only the stop does, and else 0; and the target's margin."""
    times, states = np.broadcast_arrays(times, states)
    given = {"t": times.ravel(), "x": states.reshape(*shape, -1)}
    (target, margins), *stop = (one.scored(given.get, states.size) for one in conditions)
    kinds = target - (1 - target) * (stop[0][0] if stop else 0)
    return kinds.reshape(states.shape), np.reshape(np.asarray(margins), states.shape)


@np.errstate(all="ignore")
def between(conditions: list[Formula], shape: tuple[int, ...], times: Array, scan: Array) -> Corridor | None:
    """Return the corridor in which neither a target nor a stop holds, if they hold all the way out on each side."""
    timed = any("t" in one.variables for one in conditions)
    settled = partial(_settled, conditions, shape, (times if timed else times[:1])[:, None])
    kinds, margins = settled(scan)
    defined = ~np.isnan(kinds).any(axis=0)
    kinds, margins, scan = kinds[:, defined], margins[:, defined], scan[defined]
    if not (inside := kinds == 0).any(axis=1).all():
        return None
    first, last, places = inside.argmax(axis=1), len(scan) - 1 - inside[:, ::-1].argmax(axis=1), np.arange(len(scan))
    sides = places < first[:, None], places > last[:, None]
    ends = [np.unique(kinds[side]) for side in sides]
    # A peak of the margin may be a piece of the target that is thinner than the scan's gaps.
    peaks = (margins[:, 1:-1] > margins[:, :-2]) & (margins[:, 1:-1] >= margins[:, 2:]) & inside[:, 1:-1]
    if max(map(len, ends)) > 1 or not (inside | sides[0] | sides[1]).all() or (peaks & (margins[:, 2:] > -1e99)).any():
        return None
    edges = np.column_stack([first, last])
    beyond = np.clip(edges + np.array([-1, 1]), 0, len(scan) - 1)
    near, far = scan[edges], scan[beyond]
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        near, far = np.where(settled(middle)[0] == 0, (middle, far), (near, middle))
    lower, upper = np.broadcast_to(np.where(edges == beyond, [-np.inf, np.inf], far), (len(times), 2)).T
    paid = np.array([0.0, *(float(1 in end) for end in ends)])
    return Corridor(lower, upper, lambda states: np.outer(paid, np.ones(len(states))))
