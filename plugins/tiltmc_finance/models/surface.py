"""The local volatility that reprices a surface of implied volatilities (Dupire 1994; Gatheral 2006, chapter 1).

With k the log of the strike over the forward, and w = implied**2 t, the local variance is
w_t / (1 - k w_k / w + (k**2 / w**2 - 1 / w - 1 / 4) w_k**2 / 4 + w_kk / 2).
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, JobError, Matrix, Vector, changed, component, key, read_framed
from tiltmc_finance.market.curves import check_times
from tiltmc_processes import Coefficient

_NODES = 2048  # of a step's table in k; interpolation then errs by about 1e-5 of a volatility
_REACH = 5.0  # standard deviations beyond the quotes, past which the volatility stays level
_MOST_TABLES = 1024  # 16 MB
_MOST_VARIANCE = 25.0  # outside the quotes, the denominator may pass through 0
_ROUNDING = 1e-10


@component
class Surface:
    """Black volatilities by time and strike. `{file = "..."}` reads all three keys from one table."""

    times: Vector = key("In years, rising.", above=0)
    strikes: Vector = key("Prices, rising.", above=0)
    implied: Matrix = key("A row for each time, and a column for each strike: 0.2 is 20%.", above=0)

    @classmethod
    def from_table(cls, table: Mapping[str, object]) -> "Surface | None":
        return (read := read_framed(table)) and cls(times=read[0], strikes=read[1], implied=read[2])

    def __attrs_post_init__(self) -> None:
        check_times(self.times, self.implied, "implied")
        if np.size(self.strikes) < 2 or (np.diff(self.strikes) <= 0).any():
            raise JobError("must be two or more rising prices", "strikes")
        if self.quoted.shape[1] != np.size(self.strikes):
            raise JobError(
                f"has {self.quoted.shape[1]} columns, but there are {np.size(self.strikes)} strikes", "implied"
            )
        if self.quoted.min() > 3:
            raise JobError("are all over 300%. If they are in percent, divide by 100, or set `scale = 0.01`", "implied")

    @property
    def quoted(self) -> Array:
        return np.asarray(self.implied)

    def shifted(self, step: float) -> "Surface":
        return changed(self, implied=self.quoted + step)

    def coefficient(self, spot: float, growth: Callable[[Array], Array]) -> Coefficient:
        (local := _Dupire((), self, spot, growth)).refuse_arbitrage()
        return local


def _row(knots: Array, totals: Array, k: Array) -> Array:
    """Return w and two derivatives: a natural spline, which goes on as a line if it rises outward, or else decays."""
    from scipy.interpolate import CubicSpline

    spline, inside = CubicSpline(knots, totals, bc_type="natural"), np.clip(k, knots[0], knots[-1])
    w, slope, bend = (spline(inside, order) for order in range(3))
    rise = slope * (k - inside)
    decay = np.exp(np.minimum(rise, 0) / w)
    return np.array([w * decay + np.maximum(rise, 0), slope * decay, np.where(rise < 0, slope**2 / w * decay, bend)])


@attrs.frozen(eq=False, slots=False, getstate_setstate=True)
class _Dupire(Coefficient):
    surface: Surface
    spot: float
    growth: Callable[[Array], Array]

    def _log_forwards(self, times: Any) -> Array:
        return np.log(self.spot) + self.growth(np.asarray(times, float))

    @cached_property
    def _times(self) -> Array:
        return np.append(0, self.surface.times)

    @cached_property
    def _knots(self) -> Array:
        return np.log(self.surface.strikes) - self._log_forwards(self._times[1:])[:, None]

    def _rows(self, k: Array) -> Array:
        """Return w and its derivatives at 0 and at each quoted time, `(times, 3, *k.shape)`."""
        totals = self.surface.quoted**2 * self._times[1:, None]
        return np.array([np.zeros((3, *k.shape)), *(_row(*pair, k) for pair in zip(self._knots, totals, strict=True))])

    def _ends(self, times: Any) -> tuple[Any, Any]:
        """Return the two rows on whose line w lies at each time. After the last, they are that one and 0."""
        later = np.searchsorted(self._times, times, side="right")
        return np.where(later < len(self._times), later - 1, 0), np.minimum(later, len(self._times) - 1)

    @np.errstate(all="ignore")
    def _parts(self, k: Array, t: Any, before: Array, after: Array) -> tuple[Array, Array]:
        """Return the numerator and the denominator of the local variance, from the rows of `_ends`."""
        first, last = (self._times[at] for at in self._ends(t))
        slopes = (after - before) / (last - first)
        w, slope, bend = before + slopes * (np.maximum(t, 1e-9) - first)
        return slopes[0], (1 - k * slope / w / 2) ** 2 - slope**2 / 4 * (1 / w + 1 / 4) + bend / 2

    @np.errstate(all="ignore")
    def _vols(self, k: Array, t: Any, before: Array, after: Array) -> Array:
        return np.sqrt(np.clip(np.nan_to_num(np.divide(*self._parts(k, t, before, after))), 0, _MOST_VARIANCE))

    def _paired(self, k: Array, times: Array) -> tuple[Array, Array, Array, Array]:
        """Return the arguments of `_parts`, for a column of k at each of the times."""
        rows = self._rows(k)
        before, after = (np.take_along_axis(rows, at[None, None, None], 0)[0] for at in self._ends(times))
        return k, times, before, after

    def refuse_arbitrage(self) -> None:
        strikes, quoted = np.asarray(self.surface.strikes), self._times
        strikes = np.interp(np.arange(16 * len(strikes) - 15) / 16, np.arange(len(strikes)), strikes)
        times = (quoted[:-1, None] + np.diff(quoted)[:, None] * np.linspace(1 - 1e-9, 1e-6, 9)).ravel()
        parts = self._parts(*self._paired(np.log(strikes)[:, None] - self._log_forwards(times), times))
        for part, what in zip(parts, ("the total variance falls with time", "the density is negative"), strict=True):
            if not (part := np.broadcast_to(part, (len(strikes), len(times)))).min() >= -_ROUNDING:
                strike, time = np.unravel_index(np.nan_to_num(part, nan=-np.inf).argmin(), part.shape)
                where = f"t = {times[time]:.4g} and the strike {strikes[strike]:.4g}"
                raise JobError(f"has an arbitrage at {where}: {what} there", "implied")

    @cached_property
    def _grid(self) -> tuple[Array, Array]:
        reach = _REACH * self.surface.quoted.max() * self._times[-1] ** 0.5
        k = np.linspace(min(self._knots.min(), 0) - reach, max(self._knots.max(), 0) + reach, _NODES)
        return k, self._rows(k)

    @cached_property
    def _tables(self) -> dict[float, tuple[float, Array]]:
        return {}

    def __call__(self, x: Array, t: float) -> Array:
        k, rows = self._grid
        if (table := self._tables.get(t)) is None:
            table = self._log_forwards([t]).item() + k[0], self._vols(k, t, *(rows[at] for at in self._ends(t)))
            self._tables.update({t: table} if len(self._tables) < _MOST_TABLES else {})
        places = np.clip((np.log(np.maximum(x, 1e-300)) - table[0]) / (k[1] - k[0]), 0, _NODES - 1.000001)
        low = table[1].take(cells := places.astype(np.intp), mode="clip")
        return low + (places - cells) * (table[1].take(cells + 1, mode="clip") - low)

    def over_time(self, x: Array, times: Any) -> Array:
        return self._vols(*self._paired(np.log(np.maximum(x, 1e-300))[:, None] - self._log_forwards(times), times))
