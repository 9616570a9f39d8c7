"""Events that set a network's counts: at given times, or when a condition on the counts turns true."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from tiltmc import Array, Formula, JobError, RunError
from tiltmc_processes.formulas import joined, scalar

WHOLE = 1e-9  # how far a product such as 0.3 * 10 may be from the count that it stands for
MOST_ROUNDS = 1000  # events at one instant; more can only be events that set each other off for ever
SAME_TIME = 1e-12  # relative; a time from a schedule may differ by rounding from the same time written out


class Happening(NamedTuple):
    """An event as a model gives it. `key` names it in errors. It has `times`, or else a condition `when`.

    With `opening`, a condition that holds at the start counts as having turned true. An `early` event works out its
    values when it is set off, and not when its turn comes. A `lapsing` one is dropped if its condition fails by then.
    """

    key: str
    do: str
    when: str | None = None
    times: Array = np.empty(0)
    opening: bool = False
    early: bool = False
    lapsing: bool = False


@attrs.frozen(eq=False, slots=False)
class Events:
    """`triggers` has an entry for each event. Each of `actions` gives new counts for the species in its `targets`."""

    names: Sequence[str]
    given: Sequence[Happening]
    triggers: Formula
    actions: Sequence[Formula]
    targets: Sequence[list[int]]

    @classmethod
    def of(cls, given: Sequence[Happening], names: list[str], constants: Mapping[str, Any], timed: bool) -> "Events":
        counts, actions, targets = {"x": (len(names),)} | dict.fromkeys(names, ()), [], []
        triggers = []
        for one in given:
            triggers.append(scalar(one.when or 0, counts | {"t": ()}, constants, f"{one.key}.when", condition=True))
            if "t" in triggers[-1].variables:
                raise JobError("is a condition on the counts alone; for a time, use `at`", f"{one.key}.when")
            try:
                written, values = Formula.of_statements(
                    one.do, names, {"t": ()} if timed or not one.when else {}, constants
                )
            except JobError as error:
                raise error.under(f"{one.key}.do") from None
            actions.append(values)
            targets.append([names.index(name) for name in written])
        return cls(names, given, joined(triggers, counts), actions, targets)

    @cached_property
    def watching(self) -> bool:
        """Whether a move can set an event off."""
        return any(one.when for one in self.given)

    def flags(self, name: str) -> Any:
        return np.array([getattr(one, name) for one in self.given])[:, None]

    def due(self, times: Array) -> Any:
        """Return which events fall at each of some times, `(events, n)`."""
        early, late = times * (1 - SAME_TIME), times * (1 + SAME_TIME)
        return np.array(
            [np.searchsorted(one.times, late, "right") > np.searchsorted(one.times, early) for one in self.given]
        )

    def _evaluated(self, formula: Formula, states: Array, t: Any) -> Array:
        variables = {"t": t, "x": states} | dict(zip(self.names, states, strict=True))
        return formula(variables.get, states.shape[1])

    def holding(self, states: Array) -> Any:
        if np.isnan(truths := self._evaluated(self.triggers, states, 0.0)).any():
            at, path = np.argwhere(np.isnan(truths))[0]
            raise RunError(
                f"the condition of {self.given[at].key} is undefined at {in_words(self.names, states[:, path])}"
            )
        return truths != 0

    def _counts(self, at: int, values: Array, states: Array) -> Array:
        counts = np.floor(values + 0.5)
        if (wrong := ~((np.abs(values - counts) <= WHOLE) & (counts >= 0) & (counts < 2**53))).any():
            row, path = np.argwhere(wrong)[0]
            raise RunError(
                f"{self.given[at].key} set {self.names[self.targets[at][row]]} to {values[row, path]:.10g}, from "
                f"{in_words(self.names, states[:, path])}. A count must be a whole number from 0."
            )
        return counts

    def settled(self, held: Any, states: Array, t: Any, due: Any = False) -> Array:
        """Return the states once all that is `due`, or newly holds, has run. `held` is what held before."""
        states, t = states.copy(), np.broadcast_to(t, states.shape[1])
        waiting, kept = np.zeros((len(self.given), len(t)), bool), dict[int, Array]()
        for _ in range(MOST_ROUNDS):
            holds = self.holding(states)
            fresh, held, due = (holds & ~held) | due, holds, False
            waiting = (waiting | fresh) & (holds | ~self.flags("lapsing"))
            if not waiting.any():
                return states
            for at in np.flatnonzero(fresh.any(axis=1) & self.flags("early")[:, 0]).tolist():
                kept[at] = np.where(fresh[at], self._evaluated(self.actions[at], states, t), kept.get(at, 0.0))
            first = np.where(waiting.any(axis=0), waiting.argmax(axis=0), -1)
            for at in np.unique(first[first >= 0]).tolist():
                rows = np.flatnonzero(first == at)
                values = (
                    kept[at][:, rows] if at in kept else self._evaluated(self.actions[at], states[:, rows], t[rows])
                )
                states[np.ix_(self.targets[at], rows)] = self._counts(at, values, states[:, rows])
                waiting[at, rows] = False
        raise RunError(f"events set each other off without end, {self.given[first.max()].key} among them")

    def opened(self, start: Array) -> Array:
        """Return the start once the events of the time 0 have run."""
        held = self.holding(start[:, None]) & ~self.flags("opening")
        return self.settled(held, start[:, None], 0.0, self.due(np.zeros(1)))[:, 0]


def in_words(names: Sequence[str], counts: Array) -> str:
    return ", ".join(f"{name} = {count:.0f}" for name, count in zip(names, counts, strict=True))
