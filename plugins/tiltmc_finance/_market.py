"""The keys that all asset models share."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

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
    compiled,
    component,
    key,
)
from tiltmc_processes import Correlation, NumberOrMatrix

_PLAUSIBLE = {"rate": 0.3, "dividend": 0.2, "vol": 3.0}  # few markets pass these, and most figures in percent do


class _LeftOut(int):
    """A default that can be told from the same number in a job."""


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


def as_written(component: object, cls: type, *members: str) -> bool:
    """Whether a subclass has kept these members. If not, it gets no closed form that rests on them."""
    return all(getattr(type(component), name) is getattr(cls, name) for name in members)


def decayed(rate: Any, time: Any) -> Array:
    """Return the integral of exp(-rate s) from 0 to `time`."""
    rate = np.maximum(rate, 1e-100)
    return -np.expm1(-rate * time) / rate


@component
class AbstractMarket:
    """The base of an asset model, with the common market keys.

    Discounted prices, with dividends reinvested, must be martingales.
    """

    spot: NumberOrVector = key("Today's prices. Here and below, a number stands for every asset.", above=0)
    maturity: float = key("The time of payment, in years.", least=0)
    rate: float = key("The interest rate, continuously compounded: 0.05 is 5%.", default=0.0)
    dividend: NumberOrVector = key("The dividend yields, continuously compounded.", default=0.0)
    assets: int | None = key("How many. If absent, it follows from the lists.", default=None, least=1, most=MAX_DIM)
    correlation: NumberOrMatrix = key("Between the assets' Brownian motions: for all pairs, or a matrix.", default=0.0)
    dates: int | Vector = key(
        "When the prices are observed: a count of evenly spaced dates that end at the maturity, or a list of times.",
        default=_LeftOut(1),
        above=0,
        most=MAX_DIM,
    )

    @property
    def offers(self) -> tuple[str, ...]:
        return (Trait.ASSETS, Trait.SMOOTH)

    def __attrs_post_init__(self) -> None:
        if self.size * len(self.grid) > MAX_DIM:
            raise JobError(f"assets times dates may be at most {MAX_DIM:,}", "dates")
        for name, value in self.asset_keys().items():
            per_asset(value, self.size, name)
        _ = self.mixing

    def asset_keys(self) -> dict[str, Any]:
        """The keys that may hold one entry for each asset."""
        return {"spot": self.spot, "dividend": self.dividend}

    @cached_property
    def size(self) -> int:
        lists = (np.shape(value) for value in (*self.asset_keys().values(), self.correlation))
        return self.assets or next((shape[0] for shape in lists if shape), 1)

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
        if isinstance(self.dates, int):
            return np.linspace(0, self.maturity, self.dates + 1)[1:]
        times = np.asarray(self.dates)
        if (np.diff(times) <= 0).any():
            raise JobError("the times must rise", "dates")
        if times[-1] > self.maturity * (1 + 1e-12):
            raise JobError(f"the time {times[-1]:g} is after the maturity, {self.maturity:g}", "dates")
        return np.where(times > self.maturity * (1 - 1e-12), self.maturity, times)

    @property
    def undated(self) -> bool:
        return isinstance(self.dates, _LeftOut)

    @cached_property
    def grid(self) -> Array:
        """The dates, and the maturity if they end before it."""
        return self.times if self.times[-1] == self.maturity else np.append(self.times, self.maturity)

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.grid, prepend=0)

    @cached_property
    def layout(self) -> Layout:
        start = self.column(self.spot)[:, 0]
        return Layout((self.size,), start=start, horizon=self.maturity, dates=self.times, rate=self.rate)

    def observed(self, prices: Array) -> Paths:
        """Wrap `(grid, assets, n)` prices."""
        return Paths(self.layout, prices[-1].T, prices[: len(self.times)].transpose(2, 0, 1))

    def check(self, model: Model) -> Iterator[Notice]:
        keys = {"rate": self.rate, **self.asset_keys()}
        for name, most in _PLAUSIBLE.items():
            if (size := np.abs(keys.get(name, 0)).max()) >= most:
                cash = " It is a yield: for cash, give a year's sum over the spot." * (name == "dividend")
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
                f"not run over time. If that is meant, write `assets = {self.size}`. For one asset, give one number; "
                "in `local-vol`, `vol` may vary with `t`, as in `0.18 if t < 0.25 else 0.2`.",
            )
