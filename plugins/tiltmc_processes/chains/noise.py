"""The moves of a chain, under its own rates or tilted ones.

A move whose rate a is drawn at the rate q weighs a / q. A holding time h weighs exp((Q - A) h), for the
total rates Q and A; that holds for the last one too, which the horizon cuts. Where nothing depends on the
time, only the jump chain is drawn, and a step weighs Q / A in place of that factor.

Random numbers are a hash of the path and the step (SplitMix64; Steele, Lea and Flood 2014). So the compiled
loop, which takes one path at a time, draws the same paths as the walk in lock-step.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import Array, Points, Trait, Walk, uniforms_from_digits
from tiltmc_processes.cells import Cells, Ledger

_GAMMA, _FIRST, _SECOND = map(np.uint64, (0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB))


@attrs.frozen(eq=False, slots=False)
class Tilt:
    """Log multipliers of the rates, `(cells, groups)` flattened. `groups` gives the group of each move."""

    logs: Array
    groups: Any
    cells: Cells = attrs.field(factory=Cells)

    @cached_property
    def factors(self) -> Array:
        return np.exp(self.logs)

    def parameters(self, walk: Walk, moves: Any) -> Any:
        return self.cells.of(walk) * (len(self.logs) // self.cells.size) + self.groups[moves]


@attrs.define(eq=False)
class Moves:
    """Draws a block's moves, with a `tilt` or at the rates that `alternative(walk, own rates)` gives.

    A `ledger` counts the moves under each parameter, and their exposure: their own rate times the time held.
    """

    points: Points
    tilt: Tilt | None = None
    alternative: Callable[[Walk, Array], Array] | None = None
    ledger: Ledger | None = None
    log_weights: Array = attrs.field(default=attrs.Factory(lambda self: np.zeros(len(self)), takes_self=True))
    key: np.uint64 = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        self.key = np.uint64(self.points.stream.generator().bit_generator.random_raw())

    def __len__(self) -> int:
        return len(self.points)

    def _uniforms(self, walk: Walk, which: int) -> Array:
        z = ((walk.rows.astype(np.uint64) << np.uint64(40)) + np.uint64(2 * walk.step + which)) * _GAMMA + self.key
        z = (z ^ (z >> np.uint64(30))) * _FIRST
        z = (z ^ (z >> np.uint64(27))) * _SECOND
        return uniforms_from_digits((z ^ (z >> np.uint64(31))) >> np.uint64(12))

    def first(self, chances: Array, moves: Any) -> Any:
        """Draw from the initial law, which a tilt treats as moves from the first cell."""
        parameters = self.tilt.groups[moves] if self.tilt else moves
        tilted = np.cumsum(chances * self.tilt.factors[parameters] if self.tilt else chances)
        chosen = np.searchsorted(tilted[:-1], self.points.uniforms[:, 0] * tilted[-1], side="right")
        if self.tilt:
            self.log_weights += np.log(tilted[-1]) - self.tilt.logs[parameters[chosen]]
        if self.ledger:
            rows, exposures = np.arange(len(self)), np.bincount(parameters, chances) / tilted[-1]
            self.ledger.add(rows, parameters[chosen], 1.0)
            self.ledger.add(rows[:, None], np.flatnonzero(exposures), exposures[exposures > 0], exposure=True)
        return chosen

    def choose(self, walk: Walk, rates: Array, moves: Any, left: Any = None) -> tuple[Any, Any, Array]:
        """Return each path's choice among its `(k, n)` rates, whether it moves at all, and the time held.

        `moves` numbers the rates' moves. `left` is the time to the horizon; if None, times are not drawn,
        and the time held is its mean.
        """
        parameters = np.broadcast_to(self.tilt.parameters(walk, moves), rates.shape) if self.tilt else moves
        tilted = rates * self.tilt.factors[parameters] if self.tilt else rates
        tilted = self.alternative(walk, rates) if self.alternative else tilted
        running, own, each = np.cumsum(tilted, axis=0), rates.sum(axis=0), np.arange(len(walk))
        total = running[-1]
        chosen = (running[:-1] <= self._uniforms(walk, 0) * total).sum(axis=0)
        if left is None:
            moving = own > 0
            held, exposed = np.where(moving, 1 / own, 0), np.where(moving, 1 / total, 0)
            log_weights = np.where(moving, np.log(total / own), 0)
        else:
            held = -np.log(self._uniforms(walk, 1)) / total
            moving = held < left
            held = exposed = np.where(moving, held, np.where(np.isfinite(left), left, 0))
            log_weights = (total - own) * held
        if tilted is not rates:
            log_weights += np.where(moving, np.log(rates[chosen, each] / tilted[chosen, each]), 0)
            self.log_weights[walk.rows] += log_weights
        if self.ledger:
            self.ledger.add(walk.rows, parameters[chosen, each], moving.astype(float))
            self.ledger.add(walk.rows, parameters, rates * exposed, exposure=True)
        return chosen, moving, held


@attrs.frozen
class MoveNoise:
    """The noise of a chain with `moves` kinds of move, at most `choices` of them from one state."""

    moves: int
    choices: int
    continuous: bool

    dim: ClassVar = 1
    work: ClassVar = 256

    @property
    def width(self) -> int:
        return 8 * max(self.choices, 4)

    @property
    def offers(self) -> tuple[Trait, ...]:
        return (Trait.CONTINUOUS_CHAIN if self.continuous else Trait.DISCRETE_CHAIN,)

    def draw(self, points: Points) -> Moves:
        return Moves(points)
