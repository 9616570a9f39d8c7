"""What early exercise asks of a payoff and a model, and their paths date by date."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import attrs
import numpy as np

from tiltmc import Array, HiddenStateModel, Layout, Points, Problem, RunError, Size, Stream, Trait, supports
from tiltmc_processes import stops


class Exercise(NamedTuple):
    """A contract on one date, with the sample axis last.

    `values` is what exercise pays then, undiscounted. `features`, `(f, n)`, is what the value of waiting depends
    on, the underlying first. `memory`, `(m, n)`, is handed back on the next date. `switched` marks the paths on
    which the contract has become another, as by a barrier; those are fitted apart. `flows` is what is paid then
    whether it is exercised or not, undiscounted.
    """

    values: Array
    features: Array
    memory: Array | None = None
    switched: Any = None
    flows: Array | None = None


class ExercisablePayoff(Protocol):
    """A payoff that offers `Trait.EXERCISABLE`, needs `Trait.EXERCISING`, and has `estimator = "primal-dual"`."""

    def on_date(self, date: int, prices: Array, memory: Array | None, layout: Layout) -> Exercise:
        """Return the contract at `(assets, n)` prices. Date 0 is the start, and has no memory."""


class PartyPayoff(Protocol):
    """An exercisable payoff whose values may have either sign, and whose features come in no special order.

    Its figures are all as the party with the right sees them, and its values are minus infinity where it has none.
    """

    @property
    def party(self) -> int:
        """1 if the holder has the right, and -1 if the issuer has."""


class InterestPayoff(Protocol):
    """An exercisable payoff that is also given a random rate's discount and factor, as two rows under the prices."""

    reads_interest: bool


@attrs.frozen(eq=False)
class Position:
    """Paths on one date: the model's state, and the contract with its values discounted to today.

    Under a random rate, `discounts` are the paths' own. They scale the value of waiting, but are none of its features.
    """

    state: Array
    values: Array
    features: Array
    memory: Array | None
    switched: Any
    flows: Array | None = None
    discounts: Array | None = None

    @property
    def paid(self) -> Array | float:
        return 0.0 if self.flows is None else self.flows

    def _each(self, change: Any) -> "Position":
        parts: list[Any] = [None if part is None else change(part) for part in attrs.astuple(self, recurse=False)]
        return Position(*parts)

    def take(self, rows: Any) -> "Position":
        return self._each(lambda part: part[..., rows])

    @staticmethod
    def joined(parts: Any) -> "Position":
        columns = zip(*(attrs.astuple(part, recurse=False) for part in parts), strict=True)
        whole: list[Any] = [None if column[0] is None else np.concatenate(column, axis=-1) for column in columns]
        return Position(*whole)


@attrs.frozen(eq=False, slots=False)
class Contract:
    """An exercisable payoff on a `PeriodicModel`."""

    problem: Problem

    @cached_property
    def times(self) -> Array:
        return np.append(self.problem.model.layout.today, stops(self.problem.model.layout))

    @cached_property
    def party(self) -> int:
        """0 for an option, which is worth no less than nothing."""
        return self.problem.payoff.party if supports(self.problem.payoff, PartyPayoff) else 0

    @property
    def least(self) -> float:
        """A value of exercise that nobody takes, and under which that of waiting does not fall."""
        return -np.inf if self.party else 0.0

    @cached_property
    def _discounts(self) -> Array:
        return self.problem.model.layout.discounts(self.times)

    @cached_property
    def periods(self) -> list[Any]:
        return [self.problem.model.period(date) for date in range(len(self.times) - 1)]

    @cached_property
    def gaussian(self) -> bool:
        return bool(self.problem.traits & {Trait.GAUSSIAN, Trait.DIFFUSION})

    @cached_property
    def ends(self) -> Any:
        """Where each period's uniforms end."""
        return np.cumsum([period.noise.dim for period in self.periods])

    @property
    def size(self) -> Size:
        return Size(int(self.ends[-1]), rows=1024)

    def at(self, date: int, state: Array, memory: Array | None) -> Position:
        model = self.problem.model
        assets, payoff = model.layout.shape[0], self.problem.payoff
        prices = model.visible(state) if supports(model, HiddenStateModel) else state[:assets]
        hidden, interest = np.split(state[assets:], [-2]) if model.layout.bond else (state[assets:], None)
        if interest is not None and supports(payoff, InterestPayoff):
            prices = np.vstack([prices, interest])
        values, features, memory, switched, flows = Exercise(*payoff.on_date(date, prices, memory, model.layout))
        if len(hidden):
            features = np.vstack([features, np.sqrt(np.maximum(hidden, 0).mean(axis=0))])
        features, own = (features, None) if interest is None else (np.vstack([features, interest[1]]), interest[0])
        discount = self._discounts[date] if own is None else own
        if np.shape(values) != state.shape[1:] or not np.isfinite(
            np.maximum(values, 0).sum() + np.sum(flows if flows is not None else 0)
        ):
            raise RunError(f"on date {date}, the payoff did not give {state.shape[1]} finite exercise values")
        return Position(
            state, values * discount, features, memory, switched, None if flows is None else flows * discount, own
        )

    def start(self, count: int) -> Position:
        return self.at(0, np.repeat(self.problem.model.initial[:, None], count, axis=1), None)

    @cached_property
    def at_once(self) -> float:
        """The value of exercising today."""
        return float(((start := self.start(1)).values + start.paid)[0])

    def draws(self, points: Points) -> Iterator[Any]:
        for date, (period, end) in enumerate(zip(self.periods, self.ends, strict=True)):
            yield period.noise.draw(Points(points.uniforms[:, end - period.noise.dim : end], points.stream.child(date)))

    def positions(self, draws: Any, position: Position) -> Iterator[Position]:
        """Yield the position at the start, and on each date."""
        yield position
        for date, (period, noise) in enumerate(zip(self.periods, draws, strict=True)):
            yield (position := self.at(date + 1, period.advance(position.state, noise), position.memory))

    def paths(self, points: Points) -> Iterator[Position]:
        return self.positions(self.draws(points), self.start(len(points)))


def certain_value(problem: Problem) -> float:
    """Return the value of an exercisable payoff under a model that is not random."""
    contract, value = Contract(problem), 0.0
    for position in reversed(list(contract.paths(Points(np.empty((1, 0)), Stream(0))))):
        value = float((np.maximum(position.values, value) + position.paid)[0])
    return value * (contract.party or 1)
