"""The moves of a chain, under its own rates or tilted ones.

A move whose rate a is drawn at the rate q weighs a / q. A holding time h weighs exp((Q - A) h), for the
total rates Q and A; that holds for the last one too, which the horizon cuts. Where nothing depends on the
time, only the jump chain is drawn, and a step weighs Q / A in place of that factor.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import attrs
import numpy as np

from tiltmc import Array, Points, Trait, Walk
from tiltmc_processes.cells import Cells, Ledger
from tiltmc_processes.chains.balanced import Balanced
from tiltmc_processes.chains.guide import LEAST_FACTOR, Guide
from tiltmc_processes.hashing import hashed_uniforms, key_of

CHAIN = "a chain whose moves are listed"


class BalanceableNoise(Protocol):
    """The draw of a chain's moves, which can be made by a law that favours none of them, to audit its own."""

    log_weights: Array

    def balance(self, log_least: float, most_steps: int) -> Array:
        """Draw so, and give up the paths that get lighter or longer. Return what will be their former log weights."""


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


class Step(NamedTuple):
    """Each path's choice, whether it moves at all, the time held, and a uniform that the choice left unused."""

    chosen: Any
    moving: Any
    held: Array
    share: Array


@attrs.define(eq=False)
class Moves:
    """Draws a block's moves, with a `tilt`, with a `guide`, or at the rates that `alternative(walk, own rates)` gives.

    A `ledger` counts the moves under each parameter, and their exposure: their own rate times the time held.
    `places` holds each path's state in each of the guide's ways. With an `origin`, paths go on from those states.
    `scores` are those of a differentiated model.
    """

    points: Points
    tilt: Tilt | None = None
    alternative: Callable[[Walk, Array], Array] | None = None
    ledger: Ledger | None = None
    log_weights: Array = attrs.field(default=attrs.Factory(lambda self: np.zeros(len(self)), takes_self=True))
    guide: Guide | None = None
    balanced: Balanced | None = None
    origin: Array | None = None
    scores: Array | None = attrs.field(init=False, default=None)
    places: Any = attrs.field(init=False, default=None)
    key: np.uint64 = attrs.field(init=False)

    def __attrs_post_init__(self) -> None:
        self.key = key_of(self.points)
        if self.guide:
            self.places = np.repeat(self.guide.firsts[:, None], len(self), axis=1)

    def __len__(self) -> int:
        return len(self.points)

    def balance(self, log_least: float, most_steps: int) -> Array:
        self.balanced = Balanced(np.zeros(len(self)), log_least, most_steps)
        return self.balanced.log_weights

    def next_edge(self, t: Any, horizon: float) -> Any:
        """Return the time at which the law next changes of itself."""
        if self.guide:
            return self.guide.ends[self.guide.span(t)]
        return self.tilt.cells.next_edge(t, horizon) if self.tilt else horizon

    def first(self, chances: Array, moves: Any) -> Any:
        """Draw from the initial law, which a tilt treats as moves from the first cell."""
        parameters = self.tilt.groups[moves] if self.tilt else moves
        factors = self.tilt.factors[parameters] if self.tilt else np.ones(len(chances))
        if self.guide:
            factors = np.maximum(self.guide.opening / (self.guide.opening @ chances), LEAST_FACTOR)
        checked = factors / (chances @ factors)
        if self.balanced:
            factors = self.balanced.opening(chances)
        tilted = np.cumsum(chances * factors)
        chosen = np.searchsorted(tilted[:-1], self.points.uniforms[:, 0] * tilted[-1], side="right")
        if self.tilt or self.guide or self.balanced:
            self.log_weights += np.log(tilted[-1] / factors[chosen])
        if self.balanced:
            self.balanced.log_weights[:] = -np.log(checked[chosen])
        if self.guide:
            self.places[0] = chosen
        if self.ledger:
            rows, exposures = np.arange(len(self)), np.bincount(parameters, chances) / tilted[-1]
            self.ledger.add(rows, parameters[chosen], 1.0)
            self.ledger.add(rows[:, None], np.flatnonzero(exposures), exposures[exposures > 0], exposure=True)
        return chosen

    def choose(self, walk: Walk, rates: Array, moves: Any, left: Any = None) -> tuple[Any, Any, Array]:
        """Return each path's choice among its `(k, n)` rates, whether it moves at all, and the time held."""
        chosen, moving, held, _ = self.candidate(walk, rates, moves, left)
        self.follow(walk, chosen, moving)
        return chosen, moving, held

    def candidate(self, walk: Walk, rates: Array, moves: Any, left: Any = None) -> Step:
        """Choose a move that may yet be rejected. `follow` must then be told what was made.

        `moves` numbers the rates' moves. `left` is the time to the horizon; if None, times are not drawn,
        and the time held is its mean.
        """
        parameters = np.broadcast_to(self.tilt.parameters(walk, moves), rates.shape) if self.tilt else moves
        tilted = rates * self.tilt.factors[parameters] if self.tilt else rates
        if self.guide:
            tilted = rates * self.guide.factors(self.places[:, walk.rows], walk.t, len(rates))
        tilted = self.alternative(walk, rates) if self.alternative else tilted
        drawn = self.balanced.rates(walk, rates, moves, self.log_weights) if self.balanced else tilted
        running, own, each = np.cumsum(drawn, axis=0), rates.sum(axis=0), np.arange(len(walk))
        total = running[-1]
        point = hashed_uniforms(self.key, walk, 2 * walk.step) * total
        chosen = (running[:-1] <= point).sum(axis=0)
        if left is None:
            moving = own > 0
            held, exposed = np.where(moving, 1 / own, 0), np.where(moving, 1 / total, 0)
        else:
            held = -np.log(hashed_uniforms(self.key, walk, 2 * walk.step + 1)) / total
            moving = held < left
            held = exposed = np.where(moving, held, np.where(np.isfinite(left), left, 0))

        def log_weights(other: Array, total: Array) -> Array:
            waiting = np.where(moving, np.log(total / own), 0) if left is None else (total - own) * held
            return waiting + np.where(moving, np.log(rates[chosen, each] / other[chosen, each]), 0)

        if drawn is not rates:
            self.log_weights[walk.rows] += log_weights(drawn, total)
        if self.balanced:
            self.balanced.log_weights[walk.rows] += log_weights(tilted, tilted.sum(axis=0))
            made = np.broadcast_to(moves, rates.shape)[chosen, each]
            self.balanced.last[walk.rows[moving]] = made[moving]
        if self.ledger:
            self.ledger.add(walk.rows, parameters[chosen, each], moving.astype(float))
            self.ledger.add(walk.rows, parameters, rates * exposed, exposure=True)
        return Step(chosen, moving, held, (running[chosen, each] - point) / drawn[chosen, each])

    def follow(self, walk: Walk, choices: Any, made: Any) -> None:
        """Keep the guide's ways in step with the moves that were made."""
        if self.guide:
            places = self.places[:, walk.rows]
            self.places[:, walk.rows] = np.where(made, self.guide.successors[places, choices], places)


@attrs.frozen
class MoveNoise:
    """The noise of a chain with `moves` kinds of move, at most `choices` of them from one state."""

    moves: int
    choices: int
    continuous: bool
    dim: int = 1

    work: ClassVar = 256

    @property
    def width(self) -> int:
        return 8 * max(self.choices, 4)

    @property
    def offers(self) -> tuple[str, ...]:
        return CHAIN, Trait.CONTINUOUS_CHAIN if self.continuous else Trait.DISCRETE_CHAIN

    def draw(self, points: Points) -> Moves:
        return Moves(points)
