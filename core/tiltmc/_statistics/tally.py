"""The mergeable summary of weighted samples.

Terms are held in units of 2**exponent, and their moments are centred. So a mean of 1e-200 keeps a
non-zero error, 1e9 + Z keeps its digits, and rescaling never rounds.
"""

import math

import attrs
import numpy as np

from tiltmc._base.arrays import Array
from tiltmc._base.tables import Table
from tiltmc._protocols.problem import Terms
from tiltmc._protocols.sampler import Replicates

TAIL_SIZE = 256  # enough for a tail index, and cheap to merge
_LOG_2 = math.log(2)
_EMPTY = -(2**40)  # an exponent that any term outweighs


@attrs.frozen
class Moments:
    """A count, a mean, and the sum of squared distances from that mean."""

    count: int
    mean: float
    squares: float

    @classmethod
    def of(cls, terms: Array) -> "Moments":
        # Starting from the first term makes the mean of equal terms exact.
        offsets = terms - terms[0]
        mean = float(offsets.sum()) / len(terms)
        offsets -= mean
        return cls(len(terms), float(terms[0]) + mean, float(offsets @ offsets))

    def scaled(self, factor: float) -> "Moments":
        return Moments(self.count, self.mean * factor, self.squares * factor * factor)

    def merge(self, other: "Moments") -> "Moments":
        count, gap = self.count + other.count, other.mean - self.mean
        between = gap * gap * self.count * other.count / count
        return Moments(count, self.mean + gap * other.count / count, self.squares + other.squares + between)


def scaled_terms(values: Array, log_weights: Array | None) -> tuple[Array, int]:
    """Return `values * exp(log_weights)` as numbers under 1 in size, and their common binary exponent."""
    exponent = 0
    if log_weights is not None:
        if not (log_weights.min() > -300 and log_weights.max() < 300):
            log_weights = np.where(values != 0, log_weights, -np.inf)
            if (greatest := log_weights.max()) > -1e11:
                exponent = int(greatest / _LOG_2)
            log_weights = log_weights - exponent * _LOG_2
        values = values * np.exp(log_weights)
    size = max(values.max(), -values.min())
    if size == 0:
        return values, _EMPTY
    extra = max(math.frexp(size)[1], -1000)
    return values * math.ldexp(1.0, -extra), exponent + extra


def unscaled(number: float, exponent: int) -> float:
    """Return `number * 2**exponent`, which may be 0 or infinite."""
    try:
        return math.ldexp(number, exponent)
    except OverflowError:
        return math.copysign(math.inf, number)


def _largest(sizes: Array) -> Array:
    sizes = sizes.compress(sizes > 0)  # a partition is slow among many zeros
    if len(sizes) > TAIL_SIZE:
        sizes.partition(-TAIL_SIZE)
    return np.sort(sizes[-TAIL_SIZE:])


@attrs.frozen(eq=False)
class Tally:
    """A summary of weighted samples, of constant size.

    `terms` describes single samples. `replicates` describes the independent replicates: their moments,
    or, if they grow, the mean of each. `largest` holds the greatest absolute terms, in rising order.
    `log_crude` is the log of the sum of value**2 * weight, which is None if no sample had a weight.
    """

    exponent: int
    terms: Moments
    replicates: Moments | Array
    hits: int
    low: float
    high: float
    absolute_sum: float
    largest: Array
    log_crude: float | None

    @classmethod
    def of(cls, block: Terms, replicates: Replicates) -> "Tally":
        terms, exponent = scaled_terms(block.values, block.log_weights)
        moments = Moments.of(terms)
        groups: Moments | Array = moments
        if replicates.growing:
            groups = terms.reshape(-1, replicates.size).mean(axis=0)
        elif replicates.size > 1:
            groups = Moments.of(terms.reshape(-1, replicates.size).mean(axis=1))
        log_crude = None
        if block.log_weights is not None:
            crude = float(terms @ block.values)
            log_crude = math.log(crude) + exponent * _LOG_2 if crude > 0 else -math.inf
        sizes = np.abs(terms)
        hits = int(np.count_nonzero(sizes))
        low, high = float(terms.min()), float(terms.max())
        return cls(exponent, moments, groups, hits, low, high, float(sizes.sum()), _largest(sizes), log_crude)

    def to_dict(self) -> Table:
        return attrs.asdict(self)

    @classmethod
    def from_dict(cls, data: Table) -> "Tally":
        parts: Table = {name: Moments(**item) for name, item in data.items() if isinstance(item, dict)}
        return cls(**(data | parts))

    @property
    def count(self) -> int:
        return self.terms.count

    @property
    def growing(self) -> bool:
        return not isinstance(self.replicates, Moments)

    def in_units(self, exponent: int) -> "Tally":
        """Return the same summary in units of 2**exponent."""
        if exponent == self.exponent:
            return self
        factor = math.ldexp(1.0, self.exponent - exponent)
        groups = self.replicates
        return attrs.evolve(
            self,
            exponent=exponent,
            terms=self.terms.scaled(factor),
            replicates=groups.scaled(factor) if isinstance(groups, Moments) else groups * factor,
            low=self.low * factor,
            high=self.high * factor,
            absolute_sum=self.absolute_sum * factor,
            largest=self.largest * factor,
        )

    def merge(self, other: "Tally") -> "Tally":
        exponent = max(self.exponent, other.exponent)
        a, b = self.in_units(exponent), other.in_units(exponent)
        groups: Moments | Array
        if isinstance(a.replicates, Moments) or isinstance(b.replicates, Moments):
            groups = a.independent().merge(b.independent())
        else:
            groups = a.replicates + (b.replicates - a.replicates) * (b.count / (a.count + b.count))
        weighted = a.log_crude is not None or b.log_crude is not None
        return Tally(
            exponent,
            a.terms.merge(b.terms),
            groups,
            a.hits + b.hits,
            min(a.low, b.low),
            max(a.high, b.high),
            a.absolute_sum + b.absolute_sum,
            _largest(np.concatenate([a.largest, b.largest])),
            float(np.logaddexp(a._log_squares(), b._log_squares())) if weighted else None,
        )

    def independent(self) -> Moments:
        """Return the moments of the independent replicates' means."""
        return self.replicates if isinstance(self.replicates, Moments) else Moments.of(self.replicates)

    def sum_of_squares(self) -> float:
        return self.terms.squares + self.count * self.terms.mean**2

    def _log_squares(self) -> float:
        if self.log_crude is not None:
            return self.log_crude
        return math.log(self.sum_of_squares()) + 2 * self.exponent * _LOG_2 if self.hits else -math.inf

    def variance_crude(self) -> float:
        """Estimate the variance of one sample under the model's own law."""
        if self.log_crude is None:
            return unscaled(self.terms.squares / max(self.count - 1, 1), 2 * self.exponent)
        mean = unscaled(self.terms.mean, self.exponent)
        return max(math.exp(min(self.log_crude - math.log(self.count), 709)) - mean * mean, 0.0)
