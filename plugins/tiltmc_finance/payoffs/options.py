"""Options on one underlying figure, made from the assets and the dates."""

from bisect import bisect_right
from typing import Any, ClassVar, Literal

import attrs
import numpy as np

from tiltmc import (
    Array,
    Calendar,
    JobError,
    Layout,
    Model,
    Notice,
    Paths,
    Problem,
    Schedule,
    StepModel,
    Trait,
    Vector,
    Watcher,
    component,
    key,
    supports,
)
from tiltmc_finance.exercise.contract import Exercise, certain_value
from tiltmc_finance.market.abilities import ConditionalModel, CurvedModel, LognormalModel
from tiltmc_finance.market.base import per_asset
from tiltmc_finance.payoffs.barrier import Barrier
from tiltmc_finance.payoffs.integrated import conditioned, integrated
from tiltmc_processes import Corridor, as_written, stops, undated

_MOST_RANKS = 4  # lower ranks seldom take the lead before the next date


@component
class AbstractOption:
    """Pays at the maturity, and is discounted to today."""

    strike: float = key("The strike.", kw_only=False)
    on: Literal["basket", "max", "min", "geometric"] = key("How the assets make one underlying.", default="basket")
    weights: Vector | None = key(
        "The assets' weights in a basket, or exponents in a geometric mean, used as given. 1/n each if absent.",
        default=None,
    )
    average: Literal["arithmetic", "geometric"] | None = key(
        "Average the underlying over the dates, in place of its value at the maturity.", default=None
    )
    include_spot: bool = key("Count the start in the average.", default=False)
    fixings: Vector | None = key("Past values of the underlying. Each counts as one date in the average.", default=None)
    barrier: Barrier | None = key("A barrier, touched when any asset reaches its level.", default=None)
    exercise: Literal["european", "bermudan"] = key(
        "When it may be exercised: at the maturity; or also at the start and on any date.",
        default="european",
        refused={"american": "use 'bermudan' with many `model.dates`, which nears it from below"},
    )
    exercise_dates: Schedule | None = key(
        "The only times of early exercise. Today and the maturity then count only if they are among them.", default=None
    )

    digital: ClassVar = False
    side: ClassVar = 0

    def __attrs_post_init__(self) -> None:
        if self.weights is not None and self.on in ("max", "min"):
            raise JobError(f"has no meaning with on = '{self.on}'; leave it out", "weights")
        if self.exercise == "bermudan" and self.barrier and self.barrier.monitoring == "continuous":
            raise JobError("must be 'discrete' with early exercise", "barrier.monitoring")
        if (self.include_spot or self.fixings is not None) and not self.average:
            raise JobError("has no meaning without `average`", "include_spot" if self.include_spot else "fixings")
        if self.average == "geometric" and (self._past <= 0).any():
            raise JobError("must be above 0 for a geometric average", "fixings")
        if self.exercise_dates is not None and self.exercise != "bermudan":
            raise JobError("needs `exercise = 'bermudan'`", "exercise_dates")
        if (
            self.average == "geometric"
            and self.on == "basket"
            and np.min(np.asarray(self.weights if self.weights is not None else 1)) < 0
        ):
            raise JobError("a basket with negative weights has no geometric average", "average")

    @property
    def _past(self) -> Array:
        return np.asarray(() if self.fixings is None else self.fixings, float)

    def moneyness(self, underlying: Array) -> Array:
        """Return how far in the money the option is. It pays above the strike, below it, or on either `side`."""
        return self.side * (underlying - self.strike) if self.side else np.abs(underlying - self.strike)

    @property
    def estimator(self) -> str | None:
        return "primal-dual" if self.exercise == "bermudan" else None

    @property
    def needs(self) -> tuple[Trait, ...]:
        return (Trait.ASSETS, Trait.EXERCISING) if self.estimator else (Trait.ASSETS,)

    @property
    def offers(self) -> tuple[Trait, ...]:
        jumps = self.digital or (self.barrier and self.barrier.monitoring == "discrete")
        return (Trait.CONTINUOUS,) * (not jumps) + (Trait.EXERCISABLE,) * bool(self.estimator)

    def check(self, model: Model) -> list[Notice]:
        self._weights(model.layout)
        notices = self.barrier.check(model) if self.barrier else []
        dated = (
            "the average"
            if self.average
            else "early exercise"
            if self.estimator and self.exercise_dates is None
            else None
        )
        self.prepared(model)
        return notices or (list(undated(model, dated)) if dated else [])

    def prepared(self, model: Any) -> tuple[Any, Any]:
        layout = model.layout
        if self.exercise_dates is not None:
            times = Calendar.times_of(self.exercise_dates, layout, "exercise_dates")
            dates = np.asarray(layout.dates) if self.reads_dates(layout) else np.empty(0)
            calendar = Calendar.of(model, [times, dates])
            watched = {0, *calendar.places(dates).tolist()}
            return calendar.model, _Scheduled(self, layout, frozenset(calendar.places(times).tolist()), sorted(watched))
        bridged = self.barrier and self.barrier.monitoring == "continuous" and not supports(model, StepModel)
        if not (bridged and supports(model, CurvedModel) and len(model.breaks)):
            return model, self
        calendar = Calendar.of(model, [model.breaks, layout.dates])
        return calendar.model, calendar.view(self, layout) if self.average else self

    def pinned(self, model: Any) -> dict[str, str]:
        reasons = Calendar.pinned([] if self.exercise_dates is None else [self.exercise_dates], model.layout)
        today = self.include_spot or (self.estimator and self.exercise_dates is None)
        return reasons | (
            {"model.today": "the option looks at today's prices, which would then be past"} if today else {}
        )

    def constant(self, model: Any) -> float | None:
        if (barrier := self.barrier) and barrier.knock == "out" and barrier.touched_at_start(model.layout):
            if barrier.pays_at_touch or not barrier.rebate:
                return barrier.rebate or 0.0
            return None if model.layout.bond else barrier.rebate * model.layout.discount
        return certain_value(Problem(model, self).prepared()) if self.estimator and model.noise.dim == 0 else None

    def settled(self, model: Model) -> bool:
        return bool(self.barrier and self.barrier.touched_at_start(model.layout))

    def realised(self) -> "AbstractOption":
        if self.barrier and self.barrier.monitoring == "continuous":
            message = (
                "'continuous' gives each path's chance of a touch, which has no use for a quantile; use many `dates`"
            )
            raise JobError(message, "payoff.barrier.monitoring")
        return self

    def watcher(self, model: Model) -> Watcher | None:
        return self.barrier.watcher() if self.barrier else None

    def reads_dates(self, layout: Layout) -> bool:
        return bool(self.average or self.barrier)

    def values(self, paths: Paths) -> Array:
        return self.scored(paths)[0]

    def scored(self, paths: Paths) -> tuple[Array, Array]:
        money = self.moneyness(self._underlying(paths))
        values = self._paid(money) * paths.discount
        scores = money / np.mean(np.asarray(paths.layout.start))
        if self.barrier is None:
            return values, scores
        survival, margin = self.barrier.survival(paths)
        if self.barrier.knock == "in":
            values, scores, missed = values * (1 - survival), np.minimum(scores, -margin), margin
        else:
            # A path that survives owes nothing to its distance from the barrier, and its gradient should say so.
            values, scores, missed = (
                values * survival,
                np.where(margin > 0, scores, np.minimum(scores, margin)),
                -margin,
            )
        if self.barrier.rebate is None:
            return values, scores
        values = values + self.barrier.rebated(paths, survival)
        return values, np.maximum(scores, np.where(values > 0, np.abs(missed), missed))

    def integrated(self, model: Any, line: Array | None) -> Problem | None:
        plain = not self.barrier or (self.barrier.knock, self.barrier.monitoring) == ("out", "discrete")
        plain &= not (self.barrier and self.barrier.rebate is not None)
        weights = self._weights(model.layout)
        able = plain and self._as_written and supports(model, LognormalModel)
        return integrated(self, model, weights, line) if able else None

    def conditioned(self, model: Any) -> Problem | None:
        able = not self.barrier and self._as_written and supports(model, ConditionalModel)
        return conditioned(self, model, self._weights(model.layout)) if able else None

    def corridor(self, model: Any, times: Array, scan: Array) -> Corridor | None:
        barrier, layout = self.barrier, model.layout
        if (
            not barrier
            or barrier.rebate is not None
            or barrier.monitoring != "discrete"
            or self.average
            or not self._as_written
        ):
            return None

        def pays(prices: Array) -> Array:
            paid = self._paid(self.moneyness(self._combine(prices[None], layout)))
            return np.outer([0, 1, 1] if barrier.knock == "in" else [1, 0, 0], paid)

        watched = np.isin(times, layout.dates)
        lower = np.where(watched, np.max(-np.inf if barrier.lower is None else barrier.lower), -np.inf)
        upper = np.where(watched, np.max(np.inf if barrier.upper is None else barrier.upper), np.inf)
        return None if barrier.touched_at_start(layout) else Corridor(lower, upper, pays)

    @property
    def _as_written(self) -> bool:
        return as_written(self, AbstractOption, "values", "scored", "moneyness")

    def on_date(self, date: int, prices: Array, memory: Array | None, layout: Layout) -> Exercise:
        """The memory is the sum that an average has so far, and whether the barrier was touched."""
        dates = len(np.asarray(layout.dates))
        return self._on(min(date, dates), date <= dates, date == len(stops(layout)), prices, memory, layout)

    def _on(
        self, seen: int, watched: bool, last: bool, prices: Array, memory: Array | None, layout: Layout
    ) -> Exercise:
        """Return the option when `seen` dates have come. The prices count if this time is `watched`."""
        level = underlying = self._combine(prices, layout)
        features = self._dispersion(prices, level, layout)
        if not (self.average or self.barrier):
            return Exercise(self._paid(self.moneyness(level)), np.stack([level, *features]))
        total, touched = np.zeros((2, len(level))) if memory is None else memory
        live: Any = 1.0
        flows = None
        if self.average:
            if watched and seen + self.include_spot:
                total = total + self._summand(level)
            count = seen + self.include_spot + len(self._past)
            underlying = self._averaged(total, count) if count else level
            features = [level - underlying, *features]
        if barrier := self.barrier:
            clearance, before = barrier.clearance(prices.T[:, None], layout), touched
            touched = np.maximum(touched, (clearance <= 0) & watched)
            live = touched if barrier.knock == "in" else 1 - touched
            features = [clearance, *features] if len(prices) > 1 else features
            if barrier.rebate is not None:
                flows = barrier.rebate * (touched - before if barrier.pays_at_touch else (1 - live) * last)
        values, switched = self._paid(self.moneyness(underlying)) * live, touched > 0 if self.barrier else None
        return Exercise(values, np.stack([underlying, *features]), np.stack([total, touched]), switched, flows)

    def _summand(self, levels: Array) -> Array:
        return levels if self.average == "arithmetic" else np.log(levels)

    def _averaged(self, total: Array, count: int) -> Array:
        mean = (total + self._summand(self._past).sum()) / count
        return mean if self.average == "arithmetic" else np.exp(mean)

    def _paid(self, money: Array) -> Array:
        return np.heaviside(money, 0) if self.digital else np.maximum(money, 0)

    def _dispersion(self, prices: Array, level: Array, layout: Layout) -> list[Array]:
        """Return what the underlying's future depends on besides itself: how the assets lie around it."""
        if len(prices) == 1:
            return []
        if self.on in ("max", "min"):
            ranked = np.sort(prices.T if self.on == "min" else -prices.T, axis=1)[:, :_MOST_RANKS].T
            return list(np.diff(ranked, axis=0))
        weights = self._weights(layout)
        return [np.sqrt(weights**2 @ prices**2) - np.linalg.norm(weights) * level] if self.on == "basket" else []

    def _weights(self, layout: Layout) -> Array:
        assets = layout.shape[0]
        return np.full(assets, 1 / assets) if self.weights is None else per_asset(self.weights, assets, "weights")

    def _combine(self, prices: Array, layout: Layout) -> Array:
        """Reduce `(..., assets, n)` prices over the assets."""
        if self.on in ("max", "min"):
            return prices.max(axis=-2) if self.on == "max" else prices.min(axis=-2)
        if layout.shape == (1,) and self.weights is None:
            return prices[..., 0, :]
        weights = self._weights(layout)
        return weights @ prices if self.on == "basket" else np.exp(weights @ np.log(prices))

    def _underlying(self, paths: Paths) -> Array:
        if not self.average:
            return self._combine(paths.x.T, paths.layout)
        assert paths.observed is not None
        prices = np.asarray(paths.variable("path")) if self.include_spot else paths.observed.transpose(1, 2, 0)
        levels = self._combine(prices, paths.layout)
        return self._averaged(self._summand(levels).sum(axis=0), len(levels) + len(self._past))


@attrs.frozen(eq=False)
class _Scheduled:
    """An option that may be exercised only on the dates `open_on`. Its own `layout` has the dates `watched`."""

    option: AbstractOption
    layout: Layout
    open_on: frozenset[int]
    watched: list[int]

    @property
    def offers(self) -> tuple[Trait, ...]:
        return self.option.offers

    def constant(self, model: Any) -> float | None:
        return certain_value(Problem(model, self)) if model.noise.dim == 0 else None

    def values(self, paths: Paths) -> Array:
        """Without an estimator for early exercise, only the last date is seen."""
        return self.option._paid(self.option.moneyness(self.option._combine(paths.x.T, self.layout)))

    def on_date(self, date: int, prices: Array, memory: Array | None, layout: Layout) -> Exercise:
        seen, last = bisect_right(self.watched, date) - 1, date == len(stops(layout))
        found = self.option._on(seen, self.watched[seen] == date, last, prices, memory, self.layout)
        return found._replace(values=found.values * (date in self.open_on))


@component
class Call(AbstractOption):
    """Pays max(underlying - strike, 0)."""

    side: ClassVar = 1


@component
class Put(AbstractOption):
    """Pays max(strike - underlying, 0)."""

    side: ClassVar = -1


@component
class DigitalCall(AbstractOption):
    """Pays 1 if the underlying ends above the strike."""

    side: ClassVar = 1
    digital: ClassVar = True


@component
class DigitalPut(AbstractOption):
    """Pays 1 if the underlying ends below the strike."""

    side: ClassVar = -1
    digital: ClassVar = True


@component
class Straddle(AbstractOption):
    """Pays |underlying - strike|."""
