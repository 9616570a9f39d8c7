"""What the models of a random short rate share."""

from abc import abstractmethod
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
    Nested,
    Trait,
    Vector,
    changed,
    component,
    key,
)
from tiltmc_finance.market.curves import Curve, Pieces
from tiltmc_finance.market.dates import DATES, ONE_DATE, is_left_out, times_of
from tiltmc_processes import AbstractDiffusion, stops


@component
class AbstractShortRate(AbstractDiffusion, Nested):
    """The base of a short rate that is a fixed curve plus a random *factor*.

    It is a model of its own, where `x[0]` is the rate, or the `rate` of an asset model. A subclass writes `motions`,
    `bond` and `moved`. Its first Brownian motion is the one that the assets are correlated with.
    """

    maturity: float | None = key("The last time, in years. An asset model's `rate` has none.", default=None, least=0)
    dates: int | Vector = key(DATES, default=ONE_DATE, above=0, most=MAX_DIM)
    correlation: float | None = key(
        "As an asset model's `rate`: that of the rate's Brownian motion with each asset's. It is 0 if absent.",
        default=None,
        least=-1,
        most=1,
    )

    kind: ClassVar = "model"
    exact: ClassVar = False

    @property
    def base(self) -> float | Curve:
        """The fixed part of the rate."""
        return 0.0

    @property
    def first_factor(self) -> float:
        return 0.0

    @property
    @abstractmethod
    def bond(self) -> str:
        """An expression of `t`, `span` and `factor`: the log of a bond's price over that which `base` gives."""

    @abstractmethod
    def moved(self, factors: Array, t: float, length: float, normals: Array) -> tuple[Array, Array]:
        """Return the `(n,)` factors one step on, and their integrals over the step."""

    def check(self, model: Model) -> None:
        if self.correlation is not None:
            raise JobError("has a meaning only in the `rate` of an asset model", "correlation")
        _ = self.clock

    @property
    def needs(self) -> tuple[Trait, ...]:
        return () if self.exact else super().needs

    @property
    def offers(self) -> tuple[str, ...]:
        return (Trait.DISCOUNTING, *(() if self.exact else super().offers))

    @cached_property
    def noise(self) -> Any:
        return attrs.evolve(super().noise, refinable=self.steps is None and not self.exact)

    @cached_property
    def pieces(self) -> Pieces:
        return Pieces.of(self.base, "curve")

    @cached_property
    def layout(self) -> Layout:
        if self.maturity is None:
            raise JobError("missing; expected a number", "model.maturity")
        return Layout(
            (1,),
            start=self.initial[:1],
            horizon=self.maturity,
            dates=times_of(self.dates, self.maturity),
            rate=self.initial[0].item(),
            curve=(self.pieces.breaks, self.pieces.values[0]),
            bond=self.bond,
            first_factor=self.first_factor,
        )

    @property
    def ends(self) -> Array:
        return stops(self.layout)

    @property
    def undated(self) -> bool:
        return is_left_out(self.dates)

    def on_dates(self, dates: Array) -> Self:
        return changed(self, dates=dates)

    @cached_property
    def initial(self) -> Array:
        return np.array([self.pieces.at(0).item() + self.first_factor, 1, self.first_factor])

    def discounted(self, rows: Array, t: float, length: float, normals: Array) -> tuple[Array, Array]:
        """Step rows of discounts and of factors. Return them with the integrals of the factors."""
        factors, integrals = self.moved(rows[1], t, length, normals)
        return np.array([rows[0] * np.exp(-self.pieces.integral(t, t + length).item() - integrals), factors]), integrals

    def step(self, state: Array, t: float, length: float, normals: Array) -> Array:
        rows = self.discounted(state[1:], t, length, normals)[0]
        # At a break of the curve, give or take rounding, the rate is the one that then comes into force.
        return np.vstack([self.pieces.at(t + length + 1e-9).item() + rows[1], rows])
