"""dr = kappa (theta - r) dt + vol sqrt(r) dZ (Cox, Ingersoll and Ross 1985)."""

import math

import numpy as np

from tiltmc import Array, component, key
from tiltmc_finance.market.base import decayed
from tiltmc_finance.market.short_rate import AbstractShortRate
from tiltmc_finance.models.positive import matched


@component
class Cir(AbstractShortRate):
    """A short rate that reverts to a mean, and never falls under 0."""

    start: float = key("The rate today.", least=0)
    kappa: float = key("The rate of reversion.", least=0)
    theta: float = key("The long-run rate.", least=0)
    vol: float = key("The volatility of the rate, over its root.", least=0)

    @property
    def motions(self) -> int:
        return 1

    @property
    def first_factor(self) -> float:
        return self.start

    @property
    def bond(self) -> str:
        """The usual formula, arranged so that it stays finite for a long span and as `vol` goes to 0."""
        kappa, root = self.kappa, max(math.hypot(self.kappa, 2**0.5 * self.vol), 1e-100)
        gap, pull = max(self.vol**2 / (root + kappa), 1e-100), 2 * kappa * self.theta / (root + kappa)
        span = f"(-expm1({-root!r} * span) / {root!r})"
        return f"-{pull!r} * (span + log1p({-gap!r} * {span}) / {gap!r}) - factor * {span} / (1 - {gap!r} * {span})"

    def moved(self, factors: Array, t: float, length: float, normals: Array) -> tuple[Array, Array]:
        kept, span = math.exp(-self.kappa * length), decayed(self.kappa, length)
        gained = self.theta * self.kappa * span
        means = gained + kept * factors
        later = matched(means, self.vol**2 * span * (gained / 2 + kept * factors), normals[0])
        # The integral's mean, and its regression on the surprise at the step's end.
        return later, np.maximum(self.theta * (length - span) + span * (factors + (later - means) / (1 + kept)), 0)
