"""What the asset models with a time grid share."""

from functools import cached_property, partial

import numpy as np

from tiltmc import Array, GaussianNoise, Trait, component
from tiltmc_finance._market import AbstractMarket, Period
from tiltmc_processes import AbstractDiffusion


@component
class AbstractDiscretised(AbstractDiffusion, AbstractMarket):
    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        _ = self.clock

    @property
    def offers(self) -> tuple[str, ...]:
        return (Trait.ASSETS, *super().offers)

    @property
    def ends(self) -> Array:
        return self.grid

    @cached_property
    def initial(self) -> Array:
        return self.column(self.spot)[:, 0]

    def _stepped(self, clock: Array, state: Array, noise: Array) -> Array:
        for t, length, normals in zip(clock, np.diff(clock), np.split(noise.T, len(clock) - 1), strict=False):
            state = self.step(state, t, length, normals)
        return state

    def period(self, date: int) -> Period:
        first, last = np.searchsorted(self.clock, np.append(0, self.grid)[date : date + 2])
        clock = self.clock[first : last + 1]
        return Period(GaussianNoise((last - first) * self.motions, np.diff(clock)), partial(self._stepped, clock))
