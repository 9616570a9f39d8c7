"""The times of a payoff's own events, and the model that is observed on them."""

from collections.abc import Iterable
from functools import cached_property
from types import SimpleNamespace
from typing import TypeAlias, cast

import attrs
import numpy as np

from tiltmc._base.abilities import supports
from tiltmc._base.arrays import Array, Indices, NumberOrVector
from tiltmc._base.errors import JobError
from tiltmc._config.component import component, key
from tiltmc._protocols.component import offers
from tiltmc._protocols.model import DatedModel, Model
from tiltmc._protocols.noise import MAX_DIM
from tiltmc._protocols.paths import Layout, Paths
from tiltmc._protocols.payoff import DatedPayoff, Payoff
from tiltmc._protocols.problem import Problem
from tiltmc._protocols.walk import Watcher

_SAME_TIME = 1e-9  # years: under a second, and far over what rounding does to k / 12


@component
class EvenTimes:
    """The ends of even steps."""

    count: int = key("How many.", least=1, most=MAX_DIM)
    start: float = key("When the first step starts. It is not one of the times.", default=0.0, least=0)
    end: float | None = key("When the last step ends; the maturity if absent.", default=None, above=0)


Schedule: TypeAlias = NumberOrVector | EvenTimes


def timeline(layout: Layout) -> Array:
    """Return the times at which paths are known: today, the dates, and the horizon if they end before it."""
    dates = np.empty(0) if layout.dates is None else layout.dates
    last = [] if len(dates) and dates[-1] >= (layout.horizon or 0) else [layout.horizon or 0]
    return np.concatenate([[layout.today], dates, last])


@attrs.frozen(eq=False, slots=False)
class Calendar:
    """Some rising `times`, and a `model` that is observed at them."""

    times: Array
    model: Model

    @classmethod
    def of(cls, model: Model, schedules: Iterable[Array]) -> "Calendar":
        """Join some lists of times. A model that is no `DatedModel` must have them among its dates already."""
        layout, times = model.layout, np.sort(np.concatenate(list(schedules)))
        times = times[np.diff(times, prepend=-1.0) > _SAME_TIME]
        if supports(model, DatedModel) and layout.horizon:
            dates = np.where(times > layout.horizon - _SAME_TIME, layout.horizon, times)
            dates = dates[dates > layout.today + _SAME_TIME]
            model = model.on_dates(dates if len(dates) else np.array([layout.horizon]))
        (calendar := cls(times, model)).places(times)
        return calendar

    @classmethod
    def given(cls, layout: Layout, schedules: Iterable[Array]) -> "Calendar":
        """The same for paths that are drawn already, whose dates must hold the times."""
        return cls.of(cast(Model, SimpleNamespace(layout=layout)), schedules)

    @staticmethod
    def times_of(schedule: Schedule, layout: Layout, name: str) -> Array:
        """Return a schedule's times, which rise from today to the horizon at most. `name` is its key."""
        horizon = layout.horizon or 0.0
        if isinstance(schedule, EvenTimes):
            end = horizon if schedule.end is None else schedule.end
            if not end > schedule.start:
                raise JobError(f"its `start`, {schedule.start:g}, must come before its end, {end:g}", name)
            times = np.linspace(schedule.start, end, schedule.count + 1)[1:]
        else:
            times = np.atleast_1d(np.asarray(schedule, float))
        if (late := np.diff(times) <= _SAME_TIME).any():
            earlier, later = times[late.argmax() :][:2]
            raise JobError(f"the times must rise, but {later:g} follows {earlier:g}", name)
        if times[0] < layout.today - _SAME_TIME:
            raise JobError(f"the time {times[0]:g} is past. Carry a past fixing in `variables` or `fixings`", name)
        if times[-1] > horizon + _SAME_TIME:
            raise JobError(f"the time {times[-1]:g} is after the maturity, {horizon:g}", name)
        return times

    @staticmethod
    def pinned(schedules: Iterable[Schedule], layout: Layout) -> dict[str, str]:
        """Return what a `Pinned` component with these schedules would."""
        reasons = {}
        for one in schedules:
            listed = np.atleast_1d(one.end or np.nan if isinstance(one, EvenTimes) else np.asarray(one))
            if (np.abs(listed - layout.today) <= _SAME_TIME).any():
                reasons["model.today"] = "something falls due today, which would then be past"
            if (np.abs(listed - (layout.horizon or 0)) <= _SAME_TIME).any():
                reasons["model.maturity"] = "a time is listed at the maturity, and would not move with it"
        return reasons

    def places(self, times: Array) -> Indices:
        """Return where some times lie among today, the model's dates and its horizon."""
        known = timeline(self.model.layout)
        places = np.minimum(np.searchsorted(known, times - 2 * _SAME_TIME), len(known) - 1)
        if (lost := np.abs(known[places] - times) > 2 * _SAME_TIME).any():
            raise JobError(f"the model is not observed at t = {times[lost][0]:g}, and its dates cannot be changed")
        return places

    def states(self, paths: Paths, times: Array | None = None) -> Array:
        """Return the states at the calendar's times or some of them, `(times, *shape, n)`. They are read-only."""
        places = self._own_places if times is None else self.places(times)
        observed = np.empty((0, *paths.x.T.shape)) if paths.observed is None else np.moveaxis(paths.observed, 0, -1)
        if places[0] and places[-1] <= len(observed):
            return observed if len(places) == len(observed) else observed[places - 1]
        start = np.broadcast_to(np.asarray(paths.layout.start)[..., None], paths.x.T.shape)
        return np.concatenate([start[None], observed, paths.x.T[None]])[places]

    def interest(self, paths: Paths, times: Array | None = None) -> Array:
        """Return the discount and the factor at those times, `(times, 2, n)`, under a random rate."""
        assert paths.interest is not None
        today = np.broadcast_to([[[1.0], [paths.layout.first_factor]]], (1, 2, len(paths)))
        return np.concatenate([today, paths.interest])[self._own_places if times is None else self.places(times)]

    @cached_property
    def _own_places(self) -> Indices:
        return self.places(self.times)

    def view(self, payoff: Payoff, layout: Layout) -> "View":
        """Return a payoff for this calendar's paths that sees only the dates of its own `layout`."""
        return View(payoff, layout, self)


@attrs.frozen(eq=False)
class View:
    """A payoff with none of its abilities but those that every path needs."""

    payoff: Payoff
    layout: Layout
    calendar: Calendar | None = None

    @property
    def offers(self) -> frozenset[str]:
        return offers(self.payoff)

    def watcher(self, model: Model) -> Watcher | None:
        return Problem(model, self.payoff).watcher

    def reads_dates(self, layout: Layout) -> bool:
        return not supports(self.payoff, DatedPayoff) or self.payoff.reads_dates(self.layout)

    def _seen(self, paths: Paths) -> Paths:
        if not self.calendar:
            return paths
        dated = self.layout.dates is not None and paths.observed is not None and self.reads_dates(self.layout)
        observed = np.moveaxis(self.calendar.states(paths, self.layout.dates), -1, 0) if dated else None
        interest = paths.interest
        if interest is not None and dated:
            interest = np.concatenate([self.calendar.interest(paths, self.layout.dates), interest[-1:]])
        return Paths(self.layout, paths.x, observed, paths.memory, interest)

    def values(self, paths: Paths) -> Array:
        return self.payoff.values(self._seen(paths))

    def scored(self, paths: Paths) -> tuple[Array, Array | None]:
        return Problem(None, self.payoff).valued(self._seen(paths), scored=True, strict=False)
