"""dS = S ((rate - dividend) dt + vol(S, t) dW), for each asset (Lelong 2017, section 4.4.3)."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, ClassVar, Literal

import attrs
import numpy as np

from tiltmc import Array, Constants, JobError, Walk, changed, component, key, supports
from tiltmc_finance.market.abilities import QuotedVol
from tiltmc_finance.market.base import exponentiated
from tiltmc_finance.market.curves import Curve, Pieces, greatest, has_curve
from tiltmc_finance.market.diffusion import AbstractAssetDiffusion
from tiltmc_finance.models.surface import Surface
from tiltmc_processes import Coefficient, Function, second_order

_NUDGE = 1e-6  # of a price, for the slope of the volatility: near the root of the rounding error


@attrs.frozen(eq=False)
class _Quoted(Coefficient):
    """A curve of volatilities."""

    pieces: Pieces
    shape: tuple[int, ...] = ()

    def __call__(self, x: Array, t: float) -> Array:
        return np.full(x.shape[-1], self.pieces.at(t).item())

    def reads(self, name: str) -> bool:
        return name == "t"

    def over_step(self, x: Array, t: float, length: float, *, squared: bool = False) -> Array:
        return np.full(x.shape[-1], self.pieces.mean(t, length, 2).item())

    def over_time(self, x: Array, times: Any) -> Array:
        return self.pieces.at(times)


@component
class LocalVol(AbstractAssetDiffusion):
    """Each asset's volatility is a function of its price and the time."""

    vol: str | float | Function | Curve | Surface | Sequence[str | float | Curve | Surface] = key(
        "An expression of `x`, each asset's own price, and `t`; a curve; a surface of implied volatilities; or a "
        "list, with one for each asset. From Python, also a function `f(x, t)`."
    )
    scheme: Literal["log-euler", "euler", "milstein", "platen"] = key(
        "Euler's scheme on the log prices or on the prices, Milstein's on the prices, or Platen's of weak order 2 on "
        "the log prices.",
        default="log-euler",
    )
    constants: Constants | None = key("Named numbers, vectors and matrices.", default=None)

    on_calendar: ClassVar = True

    def __attrs_post_init__(self) -> None:
        if not self._given:
            raise JobError("must not be empty", "vol")
        super().__attrs_post_init__()
        _ = self._vol

    def asset_keys(self) -> dict[str, Any]:
        numbers = [0.0 if isinstance(vol, str) or callable(vol) else greatest(vol) for vol in self._given.values()]
        return super().asset_keys() | {"vol": numbers[0] if "vol" in self._given else numbers}

    @cached_property
    def _given(self) -> dict[str, Any]:
        if not isinstance(self.vol, tuple):
            return {"vol": self.vol}
        return {f"vol[{at}]": vol for at, vol in enumerate(self.vol)}

    @cached_property
    def _vol(self) -> list[Coefficient]:
        given = list(self._given.items())
        # A surface is read against each asset's own forward.
        given *= self.size if len(given) == 1 and supports(given[0][1], QuotedVol) else 1
        return [self._coefficient(vol, asset, name) for asset, (name, vol) in enumerate(given)]

    def _coefficient(self, vol: Any, asset: int, name: str) -> Coefficient:
        if has_curve(vol):
            return _Quoted(Pieces.of(vol, name, squared=True, within=(0, np.inf)))
        if not supports(vol, QuotedVol):
            return Coefficient.of(vol, None, self.constants, name)
        if self.cash_dividends or self.layout.bond:
            raise JobError("a surface is not repriced under cash dividends or a random rate", name)
        try:
            return vol.coefficient(self.initial[asset].item(), partial(self._log_growth, asset))
        except JobError as error:
            raise error.under(name) from None

    def _log_growth(self, asset: int, times: Array) -> Array:
        return self.growth(np.zeros(len(times)), times)[:, asset, 0]

    @cached_property
    def _quoted(self) -> list[bool]:
        given = [not (isinstance(vol, str | float) or callable(vol)) for vol in self._given.values()]
        return given * (len(self._vol) // len(given))

    @property
    def motions(self) -> int:
        return self.size

    def _vols(self, prices: Array, t: float, length: float) -> Array:
        """Return the volatilities of a step. All schemes but Platen's take an expression's at its start."""

        def of(at: int, row: Array) -> Array:
            vol, whole = self._vol[at], self.scheme == "platen" or self._quoted[at]
            return vol.over_step(row, t, length, squared=True) if whole else vol(row, t)

        if len(self._vol) == 1:
            return of(0, prices.ravel()).reshape(prices.shape)
        return np.array([of(*pair) for pair in enumerate(prices)])

    def schedule(self, times: Array) -> Array:
        return np.vstack([self._over_time(self._usual_states, times), self._curve_rows(times)])

    def _over_time(self, prices: Array, times: Array) -> Array:
        rows = prices.reshape(len(self._vol), -1) if len(self._vol) > 1 else [np.unique(prices[:2])]
        return np.vstack([vol.over_time(row, times) for vol, row in zip(self._vol, rows, strict=True)])

    def pace(self, times: Array) -> Array:
        return np.square(self._over_time(self.initial[:, None], times)).sum(axis=0)

    def improved(self) -> "LocalVol":
        return changed(self, scheme="platen") if self.scheme == "log-euler" else self

    def _platen(self, prices: Array, t: float, length: float, normals: Array) -> Array:
        def vols(logs: Array) -> Array:
            return self._vols(prices * np.exp(logs), t, length)

        def drifts(logs: Array) -> Array:
            return growth - vols(logs) ** 2 / 2

        growth, now = self.growth(t, length) / length, self._vols(prices, t, length)
        logs = second_order(np.zeros(1), (growth - now**2 / 2, drifts), (now, vols), length, normals)
        return prices * exponentiated(logs)

    def step(self, state: Array, t: float, length: float, normals: Array) -> Array:
        if self.scheme == "platen" and any(vol.reads("x") for vol in self._vol):
            return self._platen(state, t, length, self.mixing.apply(normals))
        normals, deviations = self.mixing.apply(normals), self._vols(state, t, length) * length**0.5
        growth = self.growth(t, length)
        if self.scheme in ("log-euler", "platen"):
            return state * exponentiated(growth + deviations * (normals - 0.5 * deviations))
        change = growth + deviations * normals
        if self.scheme == "milstein":
            nudged = self._vols(state * (1 + _NUDGE), t, length) * length**0.5
            change += deviations * (nudged + (nudged - deviations) / _NUDGE) * (normals * normals - 1) / 2
        return state * (1 + change)

    def log_variance(self, walk: Walk) -> Array:
        assert walk.previous is not None
        return self._vols(walk.previous, self.clock[walk.step - 1], walk.elapsed) ** 2 * walk.elapsed
