"""dr = (m(t) - kappa r) dt + vol dZ, with m such that bonds match today's curve (Hull and White 1990).

With B(t) = (1 - exp(-kappa t)) / kappa, the rate is today's forward rate, plus vol**2 B(t)**2 / 2, plus a process x
that reverts to 0. Over a step, x and its integral are jointly normal, so the step is exact.
"""

import math
from functools import lru_cache
from typing import ClassVar

import numpy as np

from tiltmc import Array, component, key
from tiltmc_finance.market.curves import Curve
from tiltmc_finance.market.short_rate import AbstractShortRate

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


@lru_cache(maxsize=4096)
def _moments(kappa: float, t: float) -> tuple[float, float, float]:
    """Return B(t), and the integrals of B and of its square up to t."""
    span = -math.expm1(-kappa * t) / kappa
    if kappa * t > 1:
        return span, (t - span) / kappa, (t - span - kappa * span**2 / 2) / kappa**2
    # The closed forms cancel to rounding here, where Gauss's rule is exact.
    spans = -np.expm1(-kappa * t * (1 + _NODES) / 2) / kappa
    return span, t / 2 * float(_WEIGHTS @ spans), t / 2 * float(_WEIGHTS @ spans**2)


@component
class HullWhite(AbstractShortRate):
    """A normal short rate that fits today's curve. It is simulated exactly."""

    curve: float | Curve = key("Today's rates: a number or a curve.")
    kappa: float = key("The rate of reversion.", least=0)
    vol: float = key("The rate's volatility: 0.01 is one percentage point a year.", least=0)

    exact: ClassVar = True

    @property
    def motions(self) -> int:
        return 2

    @property
    def base(self) -> float | Curve:
        return self.curve

    @property
    def _kappa(self) -> float:
        return max(self.kappa, 1e-100)

    @property
    def bond(self) -> str:
        kappa = self._kappa
        span = f"(-expm1({-kappa!r} * span) / {kappa!r})"
        return f"{span} * ({self.vol**2 / 4 / kappa!r} * expm1({-2 * kappa!r} * t) * {span} - factor)"

    def moved(self, factors: Array, t: float, length: float, normals: Array) -> tuple[Array, Array]:
        kappa, vol = self._kappa, self.vol
        (span, area, square), before, after = (_moments(kappa, time) for time in (length, t, t + length))
        shared = area / length**0.5
        summed = vol * (shared * normals[0] + max(square - shared**2, 0) ** 0.5 * normals[1])
        x = factors - (vol * before[0]) ** 2 / 2
        later = (1 - kappa * span) * x + vol * length**0.5 * normals[0] - kappa * summed
        return later + (vol * after[0]) ** 2 / 2, span * x + summed + vol**2 / 2 * (after[2] - before[2])
