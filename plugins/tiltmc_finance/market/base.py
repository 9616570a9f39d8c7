"""The keys that all asset models share."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, ClassVar, Self

import attrs
import numpy as np

from tiltmc import (
    MAX_DIM,
    Array,
    JobError,
    Layout,
    Model,
    Notice,
    NumberOrVector,
    Paths,
    Trait,
    Vector,
    changed,
    compiled,
    component,
    key,
)
from tiltmc_finance.market.curves import CashDividends, Curve, Curves, Pieces, greatest, has_curve
from tiltmc_finance.market.dates import DATES, ONE_DATE, is_left_out, times_of
from tiltmc_finance.market.overlaid import Overlaid
from tiltmc_finance.market.short_rate import AbstractShortRate
from tiltmc_finance.market.sources import Sources
from tiltmc_processes import Correlation, NumberOrMatrix

_SAME_TIME = 1e-9  # years, as for a contract's times
_PLAUSIBLE = {"rate": 0.3, "dividend": 0.2, "vol": 3.0}  # few markets pass these, and most figures in percent do


def per_asset(value: Any, assets: int, name: str) -> Array:
    """Return a key that is a number or a list as one entry for each asset."""
    if np.ndim(value) and len(value) != assets:
        raise JobError(f"has {len(value)} entries, but there are {assets} assets", name)
    return np.broadcast_to(np.asarray(value, float), (assets,))


def accumulate(increments: Array) -> Array:
    """Sum along the first axis, in place. Over long rows a loop is ten times faster than `cumsum`."""
    if increments[0].size < 128:
        return np.cumsum(increments, axis=0, out=increments)
    for step in range(1, len(increments)):
        increments[step] += increments[step - 1]
    return increments


def _exponentials(logs: Array) -> Array:
    return np.exp(logs, out=logs)


def exponentiated(logs: Array) -> Array:
    """Return the exponentials of an array that may be overwritten."""
    return compiled("exponentials", _exponentials)(logs)


def decayed(rate: Any, time: Any) -> Array:
    """Return the integral of exp(-rate s) from 0 to `time`."""
    rate = np.maximum(rate, 1e-100)
    return -np.expm1(-rate * time) / rate


@component
class AbstractMarket:
    """The base of an asset model, with the common market keys.

    Discounted prices, with dividends reinvested, must be martingales. A subclass sets `on_calendar` if it reads the
    time and the rates only through `lengths`, `growth` and the steps that it is given; it then takes curves and
    `today`. It sets `scales` if its returns do not depend on the prices' level, and then takes cash dividends.
    """

    spot: NumberOrVector = key("Today's prices. Here and below, a number stands for every asset.", above=0)
    maturity: float = key("The time of payment, in years.", least=0)
    rate: float | Curve | AbstractShortRate = key(
        "The interest rate, continuously compounded: 0.05 is 5%. Also a curve, or a model such as `hull-white`.",
        default=0.0,
    )
    dividend: Curves = key("The dividend yields, continuously compounded.", default=0.0)
    cash_dividends: CashDividends | Sequence[CashDividends] | None = key(
        "Dividends in cash: one table for all assets, or a list with one for each.", default=None
    )
    assets: int | None = key("How many. If absent, it follows from the lists.", default=None, least=1, most=MAX_DIM)
    correlation: NumberOrMatrix = key("Between the assets' Brownian motions: for all pairs, or a matrix.", default=0.0)
    dates: int | Vector = key(DATES, default=ONE_DATE, above=0, most=MAX_DIM)
    today: float | None = key(
        "When the paths start, if later than 0. All other times stay as they are.", default=None, least=0
    )

    on_calendar: ClassVar = False
    scales: ClassVar = False

    @property
    def offers(self) -> tuple[str, ...]:
        return (Trait.ASSETS, Trait.SMOOTH)

    def __attrs_post_init__(self) -> None:
        for name, value in ({"rate": self._fixed_rate} | self.asset_keys()).items():
            per_asset(greatest(value), self.size, name)
            if has_curve(value) and not self.on_calendar:
                raise JobError("this model takes numbers here, and no curve, as it is not `on_calendar`", name)
        if self.today and not (self.on_calendar and self.today < self.times[0] - _SAME_TIME):
            raise JobError("must come before the first date, in a model that is `on_calendar`", "today")
        if self.cash_dividends and not self._takes_cash:
            raise JobError("this model does not take them", "cash_dividends")
        if self.size * len(self.grid) > MAX_DIM:
            raise JobError(f"assets times dates may be at most {MAX_DIM:,}", "dates")
        _ = self.mixing, self._curves, self.composed()

    @property
    def _random_rate(self) -> AbstractShortRate | None:
        return self.rate if isinstance(self.rate, AbstractShortRate) else None

    @property
    def _fixed_rate(self) -> Any:
        return self._random_rate.base if self._random_rate else self.rate

    def _as_diffusion(self, rate: AbstractShortRate) -> tuple[object, Sources | None]:
        """Return a diffusion with the fixed part of a random rate, and the jumps to lay over it."""
        raise JobError("this model cannot take a random rate, as it is no diffusion, and has no normal jumps", "rate")

    def composed(self) -> Model:
        return self._composed

    @cached_property
    def _composed(self) -> Any:
        if not (rate := self._random_rate):
            return self
        if rate.maturity is not None or not np.array_equal(rate.dates, 1) or self.today:
            raise JobError("it runs from 0 on the model's own dates; leave out its `maturity` and `dates`", "rate")
        return Overlaid.of(self, *self._as_diffusion(rate), rate)

    @property
    def _takes_cash(self) -> bool:
        return self.scales

    def asset_keys(self) -> dict[str, Any]:
        """The keys that may hold one entry for each asset."""
        return {"spot": self.spot, "dividend": self.dividend}

    @cached_property
    def size(self) -> int:
        values = *map(greatest, self.asset_keys().values()), self.correlation
        lists = [
            *map(np.shape, values),
            np.shape(self.cash_dividends) if isinstance(self.cash_dividends, tuple) else (),
        ]
        return self.assets or next((shape[0] for shape in lists if shape), 1) or 1

    @cached_property
    def mixing(self) -> Correlation:
        return Correlation.of(self.correlation, self.size)

    @cached_property
    def correlations(self) -> Array:
        return self.mixing.apply(self.mixing.apply(np.eye(self.size)))

    @cached_property
    def correlated(self) -> bool:
        return self.size > 1 and int(np.count_nonzero(self.correlation)) > np.ndim(self.correlation) // 2 * self.size

    @cached_property
    def initial(self) -> Array:
        """The whole state today: the prices, and then whatever else the future depends on."""
        return self.column(self.spot)[:, 0]

    def column(self, value: Any) -> Array:
        """Return a per-asset key as `(assets, 1)`, to combine with `(assets, n)` samples."""
        return np.full((self.size, 1), value, float) if isinstance(value, float) else np.reshape(value, (-1, 1))

    @cached_property
    def times(self) -> Array:
        return times_of(self.dates, self.maturity)

    @property
    def undated(self) -> bool:
        return is_left_out(self.dates)

    def on_dates(self, dates: Array) -> Self:
        return changed(self, dates=dates)

    def pinned(self, model: Model) -> dict[str, str]:
        reasons = {"model.today": "a random rate is fitted to today's curve"} if self._random_rate else {}
        if self.paid_at(self.maturity).any():
            reasons["model.maturity"] = "a cash dividend is listed at the maturity, and would not move with it"
        return reasons

    @cached_property
    def _stops(self) -> Array:
        return self.times if self.times[-1] == self.maturity else np.append(self.times, self.maturity)

    @cached_property
    def _cash(self) -> dict[float, Array]:
        """The dividends up to the maturity, `(assets, 1)` at each time. One that falls on a date takes that time."""
        given, paid = self.cash_dividends or (), dict[float, Array]()
        if isinstance(given, Sequence) and len(given) not in (0, self.size):
            raise JobError(f"has {len(given)} entries, but there are {self.size} assets", "cash_dividends")
        for rows, table in enumerate(given) if isinstance(given, Sequence) else [(slice(None), given)]:
            for time, amount in np.column_stack([table.times, table.amounts]).tolist():
                known = np.append(self._stops, list(paid))
                time = next(iter(known[np.abs(known - time) <= _SAME_TIME].tolist()), time)
                if (self.today or 0) < time <= self.maturity:
                    paid.setdefault(time, np.zeros((self.size, 1)))[rows] = amount
        return paid

    def paid_at(self, t: float) -> Array:
        return self._cash.get(t, np.zeros((self.size, 1)))

    @cached_property
    def grid(self) -> Array:
        """The dates, the times of cash dividends, and the maturity."""
        return np.union1d(self._stops, list(self._cash)) if self._cash else self._stops

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.grid, prepend=self.today or 0)

    @cached_property
    def _curves(self) -> dict[str, Pieces]:
        """The keys that vary in time."""
        given = {"rate": self._fixed_rate, "dividend": self.dividend}
        return {name: Pieces.of(value, name) for name, value in given.items() if has_curve(value)}

    @cached_property
    def breaks(self) -> Array:
        """The times before the maturity at which a curve changes or cash is paid."""
        times = np.concatenate([list(self._cash), *(curve.breaks for curve in self._curves.values())])
        return np.unique(times[((self.today or 0) < times) & (times < self.maturity)])

    def growth(self, t: Any, length: Any) -> Array:
        """Return the integral of `rate - dividend` over a step, `(assets, 1)`, or over each of an array of steps."""
        span, curves = np.asarray(length)[..., None, None], self._curves
        if "rate" not in curves and "dividend" not in curves:
            return self._carry * span
        rate, dividend = (
            curves[name].integral(t, t + length) if name in curves else self.column(value) * span
            for name, value in (("rate", self._fixed_rate), ("dividend", self.dividend))
        )
        return rate - dividend + np.zeros((self.size, 1))

    @property
    def prepaid(self) -> Array:
        """Today's value of each asset's delivery at the maturity, if no cash dividend takes a price to 0."""
        today = self.today or 0.0
        forwards = self.column(self.spot) * np.exp(self.growth(today, self.maturity - today))
        for time, amounts in self._cash.items():
            forwards = forwards - amounts * np.exp(self.growth(time, self.maturity - time))
        return forwards[:, 0] * attrs.evolve(self.layout, bond=None).discount

    @cached_property
    def _carry(self) -> Array:
        return self.column(self._fixed_rate) - self.column(self.dividend)

    @cached_property
    def layout(self) -> Layout:
        start, today = self.column(self.spot)[:, 0], self.today or 0.0
        given: dict[str, Any] = {"start": start, "horizon": self.maturity, "dates": self.times, "today": today}
        if rate := self._random_rate:
            given |= {"bond": rate.bond, "first_factor": rate.first_factor}
        if not (curve := self._curves.get("rate")):
            return Layout((self.size,), rate=greatest(self._fixed_rate), **given)
        mean = curve.mean(today, self.maturity - today).item()
        return Layout((self.size,), rate=mean, curve=(curve.breaks, curve.values[0]), **given)

    def _after_cash(self, prices: Array) -> Array:
        """Turn `(grid, assets, n)` prices with no cash dividends into those with them."""
        kept, lowered = np.ones(prices.shape[1:]), np.empty(prices.shape)
        for at, time in enumerate(self.grid.tolist()):
            if time in self._cash:
                kept = np.maximum(kept - self._cash[time] / np.maximum(prices[at], 1e-300), 0)
            np.multiply(prices[at], kept, out=lowered[at])
        return lowered

    def observed(self, prices: Array) -> Paths:
        """Wrap `(grid, assets, n)` prices, and take the cash dividends off them."""
        if self._cash:
            prices = self._after_cash(prices)[np.searchsorted(self.grid, self._stops)]
        return Paths(self.layout, prices[-1].T, prices[: len(self.times)].transpose(2, 0, 1))

    def _between(self, date: int) -> Self:
        """Return the model from the date before one to that one."""
        start, end = np.append(self.today or 0, self._stops)[date : date + 2].tolist()
        if self._cash or self._curves:
            return changed(self, today=start, maturity=end, dates=1)
        return changed(self, today=None, maturity=end - start, dates=1)

    def check(self, model: Model) -> Iterator[Notice]:
        keys = {name: greatest(value) for name, value in ({"rate": self._fixed_rate} | self.asset_keys()).items()}
        for name, most in _PLAUSIBLE.items():
            if (size := np.abs(keys.get(name, 0)).max()) >= most:
                cash = " It is a yield: for cash, give `cash_dividends`." * (name == "dividend")
                yield Notice(
                    "percent",
                    f"model.{name} = {size:g} means {100 * size:g}% a year. If percent was meant, write "
                    f"{size / 100:g}.{cash}",
                )
        lists = [name for name, value in keys.items() if np.size(value) > 1]
        if lists and not (self.assets or np.ndim(self.spot) or np.any(self.correlation)):
            yield Notice(
                "list-of-assets",
                f"The list in model.{lists[0]} made {self.size} independent assets, each with the one `spot`; it does "
                f"not run over time. If that is meant, write `assets = {self.size}`. For one asset, give one number, "
                "or a curve such as `{times = [0.25, 0.5], forward = [0.18, 0.2]}`.",
            )
