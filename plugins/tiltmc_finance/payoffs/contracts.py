"""A term sheet as data: variables, and events that set them, pay, stop, or give a right to stop."""

import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, Calendar, Constants, JobError, Layout, Paths, Problem, Schedule, Script, Trait, component, key
from tiltmc_finance.exercise.contract import Exercise, certain_value

_RIGHT = re.compile(r"^[^#\n]*\b(holder|issuer)_may_stop\s*\(", re.MULTILINE)
_FEW_ASSETS = 4  # each price is then a feature of its own


@component
class ContractEvent:
    at: Schedule = key("A time, a list of times, or a table with `count`, and perhaps `start` and `end`.")
    do: str = key("The statements to run at each of them.")


@attrs.frozen(eq=False, slots=False)
class _Running:
    """A contract on a model that is observed at its times."""

    script: Script
    calendar: Calendar
    offers: tuple[str, ...]

    @property
    def times(self) -> Array:
        return self.calendar.times

    def _prices(self, paths: Paths) -> Array:
        rows = self.calendar.states(paths)
        rows = np.hstack([rows, self.calendar.interest(paths)]) if paths.layout.bond else rows
        return rows.reshape(-1, len(paths))

    def values(self, paths: Paths) -> Array:
        return self.script.total(self._prices(paths))[0]

    def scored(self, paths: Paths) -> tuple[Array, Array]:
        values, margins = self.script.scored(self._prices(paths))
        paying = np.where(margins < np.inf, np.maximum(margins, 0), np.abs(values))
        return values, np.where(values != 0, paying, np.minimum(margins, 0))

    def cash_flows(self, paths: Paths) -> tuple[Array, Array, Array]:
        paid, running = self.script.history(self._prices(paths)).reshape(-1, 2, len(paths)).swapaxes(0, 1)
        return self.times, np.diff(paid, axis=0, prepend=0), -np.diff(running, axis=0, prepend=1)


class _Exercisable(_Running):
    reads_interest = True

    @property
    def party(self) -> int:
        return self.script.party

    @cached_property
    def _routines(self) -> dict[int, Any]:
        return {date: self.script.at(turn) for turn, date in enumerate(self.calendar.places(self.times).tolist())}

    @cached_property
    def _discounts(self) -> dict[int, float]:
        return dict(zip(self._routines, self.calendar.model.layout.discounts(self.times), strict=True))

    def constant(self, model: Any) -> float | None:
        return certain_value(Problem(model, self)) if model.noise.dim == 0 else None

    def on_date(self, date: int, prices: Array, memory: Array | None, layout: Layout) -> Exercise:
        count, assets = prices.shape[1], layout.shape[0]
        memory = np.repeat(self.script.memory[:, None], count, axis=1) if memory is None else memory
        flows, values = np.zeros(count), np.full(count, -np.inf)
        if date in self._routines:
            rows = self._routines[date](np.vstack([prices, memory]))
            discount = prices[assets] if layout.bond else self._discounts[date]
            flows, memory = self.party * rows[0] / discount, rows[2:]
            values = rows[1] / discount - flows
        levels = prices[:assets] / (np.abs(np.asarray(layout.start)) + (np.asarray(layout.start) == 0))[:, None]
        features = [levels.mean(axis=0), np.where(values > -np.inf, values, 0), *memory[1:]]
        if len(levels) > 1:
            ranked = np.sort(levels, axis=0)
            features += [ranked[0], ranked[-1], ranked[1] - ranked[0], ranked[-1] - ranked[-2]]
            features += list(levels) * (len(levels) <= _FEW_ASSETS)
        return Exercise(values, np.nan_to_num(np.stack(features), posinf=0, neginf=0), memory, memory[0] == 0, flows)


@component
class TermSheet:
    """Any product, as events that pay. It is worth the mean of its payments, each discounted from its own time."""

    events: Sequence[ContractEvent] = key("What happens when. Events at one time run in the order written.")
    variables: Constants | None = key("What the contract remembers, with today's values.", default=None)
    constants: Constants | None = key("Named numbers, vectors and matrices.", default=None)

    def __attrs_post_init__(self) -> None:
        if not self.events:
            raise JobError("must not be empty", "events")

    @property
    def estimator(self) -> str | None:
        return "primal-dual" if any(_RIGHT.search(event.do) for event in self.events) else None

    @property
    def needs(self) -> tuple[Trait, ...]:
        return (Trait.DISCOUNTING, *[Trait.EXERCISING] * bool(self.estimator))

    @cached_property
    def offers(self) -> tuple[Trait, ...]:
        smooth = all(Script.is_continuous(event.do) for event in self.events)
        return (Trait.SCORED, *[Trait.CONTINUOUS] * smooth, *[Trait.EXERCISABLE] * bool(self.estimator))

    def check(self, model: Any) -> None:
        self.prepared(model)

    def pinned(self, model: Any) -> dict[str, str]:
        return Calendar.pinned([event.at for event in self.events], model.layout)

    def _schedules(self, layout: Layout) -> list[Array]:
        return [Calendar.times_of(event.at, layout, f"events[{at}].at") for at, event in enumerate(self.events)]

    @cached_property
    def _scripts(self) -> dict[object, Script]:
        return {}

    def _on(self, calendar: Calendar, schedules: list[Array]) -> _Running:
        layout, times = calendar.model.layout, calendar.times
        # Most keys of the model change nothing in the script, and sensitivities move them many times.
        known = (
            layout.shape,
            layout.today,
            layout.bond,
            *(part.tobytes() for part in (*layout.forward_rates, *schedules)),
        )
        if known not in self._scripts:
            own = (times[np.searchsorted(times, schedule, side="right") - 1] for schedule in schedules)
            events = [(event.do, schedule) for event, schedule in zip(self.events, own, strict=True)]
            self._scripts[known] = Script(events, times, layout, self.variables, self.constants)
        script = self._scripts[known]
        return (_Exercisable if script.party else _Running)(script, calendar, self.offers)

    def prepared(self, model: Any) -> tuple[Any, _Running]:
        calendar = Calendar.of(model, schedules := self._schedules(model.layout))
        return calendar.model, self._on(calendar, schedules)

    def values(self, paths: Paths) -> Array:
        schedules = self._schedules(paths.layout)
        return self._on(Calendar.given(paths.layout, schedules), schedules).values(paths)
