"""dS = S ((rate - dividend) dt + vol(S, t) dW), for each asset (Lelong 2017, section 4.4.3)."""

from functools import cached_property
from typing import Any, Literal

import numpy as np

from tiltmc import Array, Constants, Walk, component, key
from tiltmc_finance._discretised import AbstractDiscretised
from tiltmc_finance._market import exponentiated
from tiltmc_processes import Coefficient, Function

_NUDGE = 1e-6


@component
class LocalVol(AbstractDiscretised):
    """Each asset's volatility is a function of its price and the time."""

    vol: str | float | Function = key(
        "An expression of `x`, each asset's own price, and `t`. From Python, also a function `f(x, t)`."
    )
    scheme: Literal["log-euler", "euler", "milstein"] = key(
        "Euler's scheme on the log prices or on the prices, or Milstein's on the prices.", default="log-euler"
    )
    constants: Constants | None = key("Named numbers, vectors and matrices.", default=None)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        _ = self._vol

    def asset_keys(self) -> dict[str, Any]:
        return super().asset_keys() | ({"vol": self.vol} if isinstance(self.vol, float) else {})

    @cached_property
    def _vol(self) -> Coefficient:
        return Coefficient.of(self.vol, None, self.constants, "vol")

    @property
    def motions(self) -> int:
        return self.size

    def _vols(self, prices: Array, t: float) -> Array:
        return self._vol(prices.ravel(), t).reshape(prices.shape)

    def schedule(self, times: Array) -> Array:
        return self._vol.over_time(np.asarray(self.initial[0]), times)

    def step(self, state: Array, t: float, length: float, normals: Array) -> Array:
        normals, deviations = self.mixing.apply(normals), self._vols(state, t) * length**0.5
        growth = (self.rate - self.column(self.dividend)) * length
        if self.scheme == "log-euler":
            return state * exponentiated(growth + deviations * (normals - 0.5 * deviations))
        change = growth + deviations * normals
        if self.scheme == "milstein":
            nudged = self._vols(state * (1 + _NUDGE), t) * length**0.5
            change += deviations * (nudged + (nudged - deviations) / _NUDGE) * (normals * normals - 1) / 2
        return state * (1 + change)

    def log_variance(self, walk: Walk) -> Array:
        assert walk.previous is not None
        return self._vols(walk.previous, walk.t - walk.elapsed) ** 2 * walk.elapsed
