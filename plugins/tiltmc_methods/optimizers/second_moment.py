"""The sample-average objective of Lelong 2017, section 3.3.3.

For a pilot drawn with weights w, u(theta) = log sum_j f_j**2 w_j exp(l_j(theta)), where l is the log
ratio. It is the log of the estimator's second moment, up to a constant. Unlike that moment, its Hessian
is bounded below whatever the size of the payoff, which is evaluated only once.
"""

from typing import Any

import attrs
import numpy as np

from tiltmc import Array, Batch, TunableFamily
from tiltmc_methods.numerics.weights import log_sum, log_terms


@attrs.frozen(eq=False)
class SecondMoment:
    family: TunableFamily
    statistics: Any
    log_factors: Array

    @classmethod
    def of(cls, family: TunableFamily, pilot: Batch) -> "SecondMoment":
        paying = pilot.paying()
        return cls(family, paying.statistics, 2 * log_terms(paying) - paying.log_weights)

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """Return u, and each sample's share of the sum."""
        terms = self.log_factors + self.family.log_ratio(theta, self.statistics)
        total = log_sum(terms)
        with np.errstate(invalid="ignore"):
            return total, np.exp(terms - total)

    def with_gradient(self, theta: Array) -> tuple[float, Array]:
        value, shares = self(theta)
        return value, self.family.jacobian(theta, self.statistics).T @ shares
