"""A network in the form that is simulated, whether a job's keys or a file gave it."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from keyword import iskeyword
from typing import Any, NamedTuple, Protocol

import attrs
import numpy as np

from tiltmc import Array, Formula, JobError, Layout, RunError
from tiltmc_processes.chains.events import SAME_TIME, Events, Happening, in_words
from tiltmc_processes.chains.windows import UnboundedError, window_ends
from tiltmc_processes.formulas import joined, scalar

UNTIL = "end of the window"
_SAMPLED_WINDOWS = 2**18  # states times windows that are looked at together
_SPLIT = ". If it is a net rate, split the reaction in two: one for each direction, with its own `change`."


class Flow(NamedTuple):
    """One move. `label` names it in errors, and `key` its rate."""

    label: str
    key: str
    change: Mapping[str, int]
    rate: str | float


class Slopes(NamedTuple):
    """`formula` has the derivative of the rate of each of `moves` in each of `keys`, or NaN where there is none.

    There are `size` different keys.
    """

    formula: Formula
    keys: Any
    moves: Any
    size: int


def is_free(name: str) -> bool:
    return name.isidentifier() and not iskeyword(name) and name not in ("x", "t", "path")


@attrs.frozen(eq=False, slots=False)
class Scheme:
    """`changes` is `(species, moves)`. Paths begin in `start` at the time `today`, whose events have run already."""

    names: list[str]
    start: Array
    changes: Array
    labels: list[str]
    each_rate: list[Formula]
    horizon: float | None
    constants: Mapping[str, Any]
    definitions: Mapping[str, Formula]
    events: Events | None
    today: float = 0.0
    slopes: Slopes | None = None

    @classmethod
    def of(
        cls,
        species: Mapping[str, int],
        flows: Sequence[Flow],
        happenings: Sequence[Happening],
        horizon: float | None,
        constants: Mapping[str, Any],
        definitions: Mapping[str, Formula] | None = None,
    ) -> "Scheme":
        names, start = list(species), np.array(list(species.values()), float)
        variables, known = {"x": start.shape, "t": ()} | dict.fromkeys(names, ()), {**constants, **(definitions or {})}
        if "t" in known:  # a constant of that name was allowed before rates could use the time
            del variables["t"]
        rates = [scalar(flow.rate, variables, known, flow.key) for flow in flows]
        for flow, rate in zip(flows, rates, strict=True):
            if "t" in rate.variables:
                if horizon is None:
                    raise JobError("may use the time `t` only if the model has a `horizon`", flow.key)
                try:
                    rate.bounds("t", UNTIL)
                except JobError as error:
                    raise error.under(flow.key) from None
        events = Events.of(happenings, names, known, horizon is not None) if happenings else None
        try:
            start = events.opened(start) if events else start
        except RunError as error:
            raise JobError(str(error), "events") from None
        changes = np.array([[flow.change.get(name, 0) for flow in flows] for name in names], float)
        labels = [flow.label for flow in flows]
        scheme = cls(names, start, changes, labels, rates, horizon, constants, definitions or {}, events)
        try:
            times = np.append(0.0, scheme.ends if scheme.varying else ())
            scheme.checked(scheme.rates, np.repeat(start[:, None], len(times), axis=1), times)
        except RunError as error:
            raise JobError(str(error), "reactions") from None
        except UnboundedError as error:
            raise JobError(f"has no finite bound near t = {error.args[1]:.6g}", flows[error.args[0]].key) from None
        return scheme

    @cached_property
    def layout(self) -> Layout:
        names = {name: at for at, name in enumerate(self.names)}
        return Layout(self.start.shape, names, self.start, self.horizon, constants=self.definitions, today=self.today)

    @cached_property
    def variables(self) -> dict[str, tuple[int, ...]]:
        return {"x": self.start.shape, "t": ()} | dict.fromkeys(self.names, ())

    @cached_property
    def rates(self) -> Formula:
        return joined(self.each_rate, self.variables)

    @cached_property
    def varying(self) -> bool:
        return "t" in self.rates.variables

    @cached_property
    def bounds(self) -> tuple[Formula, Formula]:
        return self.rates.bounds("t", UNTIL)

    @cached_property
    def times(self) -> Array:
        """When events fall after today, up to the horizon."""
        end = np.inf if self.horizon is None else self.horizon
        times = np.unique(np.concatenate([[], *(one.times for one in (self.events.given if self.events else ()))]))
        times = times[(times > self.today * (1 + SAME_TIME)) & (times <= end * (1 + SAME_TIME))]
        times = times[np.diff(times, prepend=0.0) > 2 * SAME_TIME * times]
        return np.where(times < end * (1 - SAME_TIME), times, end)

    @property
    def timed(self) -> bool:
        """Whether its law changes with the time."""
        return self.varying or bool(len(self.times))

    @cached_property
    def ends(self) -> Array:
        """The times at which a path must pause: for an event, for new bounds on its rates, and at the horizon."""
        ends = np.union1d(self.times, np.inf if self.horizon is None else self.horizon)
        if not (self.varying and self.horizon):
            return ends
        states = np.column_stack([self.start, self.start + 1, 2 * self.start + 8])[:, :, None]

        def bounds(starts: Array, ends: Array) -> Array:
            shape = (len(states), 3, len(ends))
            given = np.broadcast_to(states, shape).reshape(len(states), -1), np.tile(starts, 3), np.tile(ends, 3)
            return np.reshape([self.evaluated(bound, *given) for bound in self.bounds], (2, -1, *shape[1:]))

        with np.errstate(all="ignore"):
            return window_ends(bounds, np.append(self.today, ends))

    @cached_property
    def due(self) -> tuple[Any, Any]:
        """The sets of events that fall together, `(events, sets)`, and the set at each of `ends`, or -1."""
        which = np.full(len(self.ends), -1)
        if not (self.events and len(self.times)):
            return np.zeros((len(self.events.given) if self.events else 0, 0), bool), which
        sets, places = np.unique(self.events.due(self.times), axis=1, return_inverse=True)
        which[np.searchsorted(self.ends, self.times)] = places.ravel()
        return sets, which

    def window(self, t: Any) -> Any:
        return np.searchsorted(self.ends[:-1], t, side="right")

    def evaluated(self, formula: Formula, states: Array, t: Any = 0.0, until: Any = 0.0) -> Array:
        variables = {"t": t, UNTIL: until, "x": states} | dict(zip(self.names, states, strict=True))
        return formula(variables.get, states.shape[1])

    def checked(self, formula: Formula, states: Array, t: Any = 0.0, until: Any = 0.0) -> Array:
        """Return the rates or their bounds, or say which is not valid."""
        rates = self.evaluated(formula, states, t, until)
        if not (rates.min() >= 0 and rates.max() < np.inf):
            at, path = np.argwhere(~((rates >= 0) & (rates < np.inf)))[0]
            place = in_words(self.names, states[:, path])
            place += f", near t = {np.broadcast_to(t, rates.shape)[at, path]:.6g}" * self.varying
            if formula is not self.rates and not rates[at, path] < 0:
                raise RunError(f"the rate of {self.labels[at]} has no finite bound at {place}")
            advice = _SPLIT if rates[at, path] < 0 else ""
            raise RunError(
                f"{self.labels[at]} has the rate {rates[at, path]:g} at {place}; a rate must be 0 or more{advice}"
            )
        return rates

    def usual_rates(self, states: Array) -> Array:
        """Return the mean of each rate's bound over the whole time, which is above 0 if the move can ever be made."""
        edges, means = np.append(self.today, self.ends), []
        for part in np.array_split(states, -(-states.shape[1] * len(edges) // _SAMPLED_WINDOWS), axis=1):
            times = (np.tile(times, part.shape[1]) for times in (edges[:-1], edges[1:]))
            bounds = self.checked(self.bounds[1], np.repeat(part, len(self.ends), axis=1), *times)
            means.append(bounds.reshape(len(bounds), part.shape[1], -1) @ np.diff(edges) / edges[-1])
        return np.hstack(means)

    def slopes_at(self, states: Array, t: Any) -> Array:
        assert self.slopes
        if np.isnan(slopes := self.evaluated(self.slopes.formula, states, t)).any():
            at, path = np.argwhere(np.isnan(slopes))[0]
            raise JobError(
                f"a key sets where the rate of {self.labels[self.slopes.moves[at]]} is 0 or has a corner, at "
                f"{in_words(self.names, states[:, path])}, so there is no derivative; use `tiltmc sweep`",
                "sensitivities",
            )
        return slopes


class Network(Protocol):
    """A chain whose state is a count of each of some species."""

    scheme: Scheme
