"""What the asset models with a time grid share."""

from functools import cached_property
from typing import Self

import numpy as np

from tiltmc import Array, JobError, Trait, changed, component
from tiltmc_finance.market.base import AbstractMarket
from tiltmc_finance.market.short_rate import AbstractShortRate
from tiltmc_finance.market.sources import Sources
from tiltmc_processes import AbstractDiffusion, as_written


@component
class AbstractAssetDiffusion(AbstractDiffusion, AbstractMarket):
    """The base of an asset model with the common market keys, which writes only `motions` and `step`."""

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        _ = self.clock

    @property
    def offers(self) -> tuple[str, ...]:
        return (Trait.ASSETS, *super().offers)

    @property
    def ends(self) -> Array:
        return self.grid

    @property
    def _today(self) -> float:
        return self.today or 0.0

    @cached_property
    def initial(self) -> Array:
        return self.column(self.spot)[:, 0]

    @property
    def _takes_cash(self) -> bool:
        return as_written(self, AbstractDiffusion, "advance")

    def refined(self, times: Array) -> Self:
        """The grid also takes the times of any cash dividends that it lacks."""
        lacking = [time for time in self._cash if not np.isclose(times, time, 1e-9, 0).any()]
        return super().refined(np.union1d(times, lacking) if lacking else times)

    def _as_diffusion(self, rate: AbstractShortRate) -> tuple[object, Sources | None]:
        if rate.steps is not None:
            raise JobError("the rate takes the model's own `steps`; leave these out", "rate.steps")
        plain = as_written(self, AbstractDiffusion, "begin", "advance")
        return (changed(self, rate=rate.base), None) if plain else super()._as_diffusion(rate)

    def _taken(self, state: Array, t: float, later: float, normals: Array) -> Array:
        state = self.step(state, t, later - t, normals)
        if later in self._cash:
            return np.vstack([np.maximum(state[: self.size] - self._cash[later], 0), state[self.size :]])
        return state

    def _curve_rows(self, times: Array) -> Array:
        return np.vstack([np.empty((0, len(times))), *(curve.at(times) for curve in self._curves.values())])
