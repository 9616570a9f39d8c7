"""A stochastic variance alone, for one asset. Given its path, the price at the maturity is lognormal (Willard 1997)."""

from collections.abc import Callable

import attrs
import numpy as np

from tiltmc import Array, GaussianNoise, Layout, Paths, compiled
from tiltmc_finance.market.base import exponentiated
from tiltmc_finance.models.heston_steps import euler_variances, qe_variances

_WIDEST = 14.0  # a log price's deviation, beyond which no option's value changes in the tenth digit
_DEGREE = 4  # a higher one gains little, and has heavier tails


@attrs.frozen(eq=False)
class GivenVariance:
    """`initial` holds the spot and the variance, and `terms` a row for each step of the scheme."""

    layout: Layout
    noise: GaussianNoise
    initial: Array
    terms: Array

    def _lognormal(self, logs: Array, variances: Array, **more: Array) -> Paths:
        prices = self.initial[0] * exponentiated(logs[None])
        return Paths(self.layout, prices.T, memory={"prices": prices, "rates": np.sqrt(variances[None]), **more})

    def paths(self, noise: Array) -> Paths:
        return self._lognormal(*compiled("heston-qe-variances", qe_variances)(self.initial[1], noise.T, self.terms))


class GivenEulerVariance(GivenVariance):
    def paths(self, noise: Array) -> Paths:
        shocks, totals = sums = compiled("heston-euler-variances", euler_variances)(
            self.initial[1], noise.T, self.terms
        )
        rho, growth = self.terms[0, 4], self.terms[:, 5].sum()
        return self._lognormal(growth + rho * shocks - totals / 2, (1 - rho * rho) * totals, sums=sums)

    def controls(self, paths: Paths) -> Array:
        """Each shock is normal given the past, so Hermite's polynomials in their sum and its variance are martingales.

        They take out the noise of the squared increments, which is spread over all directions and defeats a rotation.
        """
        shocks, totals = paths.memory["sums"]
        rows = [np.ones(len(shocks)), shocks]
        for degree in range(1, _DEGREE):
            rows.append(shocks * rows[-1] - degree * totals * rows[-2])
        return np.array(rows[1:])


@attrs.frozen(eq=False)
class GivenVolatility:
    """Any volatility that is fixed over each step. `sums` maps normals to the integrals of vol dZ and of vol**2 dt."""

    layout: Layout
    noise: GaussianNoise
    forward: float
    rho: float
    sums: Callable[[Array], Array]

    def paths(self, noise: Array) -> Paths:
        shocks, totals = self.sums(noise.T)
        means = np.exp(self.rho * (shocks - self.rho * totals / 2))
        rates = np.minimum(np.sqrt((1 - self.rho**2) * totals), _WIDEST)
        prices = np.maximum(self.forward * means * np.exp(-rates * rates / 2), 1e-200)
        memory = {"prices": prices[None], "rates": rates[None], "controls": np.array([means - 1, shocks])}
        return Paths(self.layout, prices[:, None], memory=memory)

    def controls(self, paths: Paths) -> Array:
        """Powers of a lognormal volatility have heavy tails, so only the price and the sum of the shocks are used."""
        return paths.memory["controls"]
