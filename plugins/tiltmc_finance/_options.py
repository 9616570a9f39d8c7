"""Options on one underlying figure, made from the assets and the dates."""

from abc import ABC, abstractmethod
from typing import ClassVar, Literal

import numpy as np

from tiltmc import Array, JobError, Layout, Model, Paths, Trait, Vector, Watcher, component, key
from tiltmc_finance._barrier import Barrier
from tiltmc_finance._market import per_asset


@component
class AbstractOption(ABC):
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
    barrier: Barrier | None = key("A barrier, touched when any asset reaches its level.", default=None)

    needs: ClassVar = (Trait.ASSETS,)
    digital: ClassVar = False

    def __attrs_post_init__(self) -> None:
        if self.weights is not None and self.on in ("max", "min"):
            raise JobError(f"has no meaning with on = '{self.on}'; leave it out", "weights")
        if self.include_spot and not self.average:
            raise JobError("has no meaning without `average`", "include_spot")
        if (
            self.average == "geometric"
            and self.on == "basket"
            and np.min(np.asarray(self.weights if self.weights is not None else 1)) < 0
        ):
            raise JobError("a basket with negative weights has no geometric average", "average")

    @abstractmethod
    def moneyness(self, underlying: Array) -> Array:
        """Return how far in the money the option is."""

    @property
    def offers(self) -> tuple[Trait, ...]:
        jumps = self.digital or (self.barrier and self.barrier.monitoring == "discrete")
        return () if jumps else (Trait.CONTINUOUS,)

    def check(self, model: Model) -> None:
        self._weights(model.layout)
        if self.barrier:
            self.barrier.check(model)

    def constant(self, model: Model) -> float | None:
        ended = self.barrier and self.barrier.knock == "out" and self.barrier.touched_at_start(model.layout)
        return 0.0 if ended else None

    def watcher(self, model: Model) -> Watcher | None:
        return self.barrier.watcher() if self.barrier else None

    def reads_dates(self, layout: Layout) -> bool:
        return bool(self.average or self.barrier)

    def values(self, paths: Paths) -> Array:
        return self.scored(paths)[0]

    def scored(self, paths: Paths) -> tuple[Array, Array]:
        money = self.moneyness(self._underlying(paths))
        values = (np.heaviside(money, 0) if self.digital else np.maximum(money, 0)) * paths.layout.discount
        scores = money / np.mean(np.asarray(paths.layout.start))
        if self.barrier is None:
            return values, scores
        survival, margin = self.barrier.survival(paths)
        if self.barrier.knock == "in":
            return values * (1 - survival), np.minimum(scores, -margin)
        # A path that survives owes nothing to its distance from the barrier, and its gradient should say so.
        return values * survival, np.where(margin > 0, scores, np.minimum(scores, margin))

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
        return levels.mean(axis=0) if self.average == "arithmetic" else np.exp(np.log(levels).mean(axis=0))


@component
class Call(AbstractOption):
    """Pays max(underlying - strike, 0)."""

    def moneyness(self, underlying: Array) -> Array:
        return underlying - self.strike


@component
class Put(AbstractOption):
    """Pays max(strike - underlying, 0)."""

    def moneyness(self, underlying: Array) -> Array:
        return self.strike - underlying


@component
class DigitalCall(AbstractOption):
    """Pays 1 if the underlying ends above the strike."""

    digital: ClassVar = True

    def moneyness(self, underlying: Array) -> Array:
        return underlying - self.strike


@component
class DigitalPut(AbstractOption):
    """Pays 1 if the underlying ends below the strike."""

    digital: ClassVar = True

    def moneyness(self, underlying: Array) -> Array:
        return self.strike - underlying


@component
class Straddle(AbstractOption):
    """Pays |underlying - strike|."""

    def moneyness(self, underlying: Array) -> Array:
        return np.abs(underlying - self.strike)
