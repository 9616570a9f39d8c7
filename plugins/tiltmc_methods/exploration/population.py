"""Weighted points that stand for the ideal law, which is proportional to |payoff| times the normal density."""

from functools import cached_property
from typing import Any, Protocol

import attrs
import numpy as np

from tiltmc import Array, DensityFamily, supports
from tiltmc_methods.numerics.weights import effective_size, log_sum, normalised

_SHOWN = 8  # coordinates that a message can print


class MixtureFamily(Protocol):
    """A family whose laws have several normal components."""

    def unpack(self, theta: Array) -> tuple[Array, Array]:
        """Return the components' log weights and means."""


@attrs.frozen(eq=False)
class Law:
    """One member of a family whose statistics can be taken at any point of the noise."""

    family: Any
    theta: Array

    @property
    def is_mixture(self) -> bool:
        return supports(self.family, MixtureFamily)

    @property
    def means(self) -> Array:
        """The mean of each component, for a shift or a mixture."""
        return self.family.unpack(self.theta)[1] if self.is_mixture else self.theta[None]

    def log_ratio(self, points: Array) -> Array:
        if not supports(self.family, DensityFamily):  # the model's own law
            return np.zeros(len(points))
        return self.family.log_ratio(self.theta, self.family.statistics(points))


@attrs.frozen(eq=False, slots=False)
class Population:
    """Paying points, with log |payoff| and the log of each one's part of E|payoff|.

    Points from a Markov chain are not `independent`, and are worth fewer than their weights suggest.
    """

    points: Array
    log_values: Array
    log_masses: Array
    independent: bool = True

    @classmethod
    def of(cls, points: Array, values: Array, log_weights: Array | float, independent: bool = True) -> "Population":
        """Keep the points of a weighted sample that pay."""
        rows = np.flatnonzero(np.isfinite(values) & (values != 0))
        log_values = np.log(np.abs(values[rows]))
        log_weights = np.broadcast_to(log_weights, len(values))[rows]
        return cls(points[rows], log_values, log_values + log_weights - np.log(max(len(values), 1)), independent)

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def log_mass(self) -> float:
        return log_sum(self.log_masses)

    @cached_property
    def weights(self) -> Array:
        return normalised(self.log_masses)

    @property
    def effective_size(self) -> float:
        return effective_size(self.weights) if len(self) else 0.0

    def take(self, rows: Any) -> "Population":
        return Population(self.points[rows], self.log_values[rows], self.log_masses[rows], self.independent)

    def joined(self, other: "Population") -> "Population":
        if not len(other):
            return self
        pairs = zip(*((c.points, c.log_values, c.log_masses) for c in (self, other)), strict=True)
        points, log_values, log_masses = map(np.concatenate, pairs)
        return Population(points, log_values, log_masses, self.independent and other.independent)

    def log_terms(self, law: Law) -> Array:
        """Return the log of what each point would add to an estimate, if it were drawn from `law`."""
        return self.log_values + law.log_ratio(self.points)

    def beyond(self, law: Law, log_term: float) -> "Population":
        """Return the points whose terms under `law` would pass a limit: those that it draws too seldom."""
        return self.take(self.log_terms(law) > log_term) if len(self) else self

    def under(self, law: Law) -> dict[str, Array]:
        """Return what it takes to judge an estimate that was drawn from `law`."""
        terms = self.log_terms(law) if len(self) else np.empty(0)
        return {"log_terms": terms, "log_masses": self.log_masses, "points": self.points[:, :_SHOWN]}

    def second_moment(self, law: Law) -> float:
        """Estimate E[term**2] / E[|term|]**2 under `law`: 1 at best, and 1 / p for an event untilted."""
        return float(np.exp(min(log_sum(self.log_masses + self.log_terms(law)) - 2 * self.log_mass, 700)))
