"""dS = S ((rate - dividend) dt + vol(S, t) dW), for each asset (Lelong 2017, section 4.4.3)."""

from functools import cached_property
from typing import Any, Literal

import numpy as np

from tiltmc import Array, Constants, JobError, Walk, component, key
from tiltmc_finance._asset_diffusion import AbstractAssetDiffusion
from tiltmc_finance._market import exponentiated
from tiltmc_processes import Coefficient, Function, Texts

_NUDGE = 1e-6  # of a price, for the slope of the volatility: near the root of the rounding error


@component
class LocalVol(AbstractAssetDiffusion):
    """Each asset's volatility is a function of its price and the time."""

    vol: Texts | Function = key(
        "An expression of `x`, each asset's own price, and `t`; or a list, with one for each asset. From Python, "
        "also a function `f(x, t)`."
    )
    scheme: Literal["log-euler", "euler", "milstein"] = key(
        "Euler's scheme on the log prices or on the prices, or Milstein's on the prices.", default="log-euler"
    )
    constants: Constants | None = key("Named numbers, vectors and matrices.", default=None)

    def __attrs_post_init__(self) -> None:
        if not self._given:
            raise JobError("must not be empty", "vol")
        super().__attrs_post_init__()
        _ = self._vol

    def asset_keys(self) -> dict[str, Any]:
        numbers = [vol if isinstance(vol, float) else 0.0 for vol in self._given.values()]
        return super().asset_keys() | {"vol": numbers[0] if "vol" in self._given else numbers}

    @cached_property
    def _given(self) -> dict[str, Any]:
        if isinstance(self.vol, str | float) or callable(self.vol):
            return {"vol": self.vol}
        return {f"vol[{at}]": vol for at, vol in enumerate(self.vol)}

    @cached_property
    def _vol(self) -> list[Coefficient]:
        return [Coefficient.of(vol, None, self.constants, name) for name, vol in self._given.items()]

    @property
    def motions(self) -> int:
        return self.size

    def _vols(self, prices: Array, t: float) -> Array:
        if len(self._vol) == 1:
            return self._vol[0](prices.ravel(), t).reshape(prices.shape)
        return np.array([vol(row, t) for vol, row in zip(self._vol, prices, strict=True)])

    def schedule(self, times: Array) -> Array:
        return np.vstack([vol.over_time(np.asarray(x), times) for vol, x in zip(self._vol, self.initial, strict=False)])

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
