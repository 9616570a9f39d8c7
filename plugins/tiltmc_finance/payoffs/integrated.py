"""An option on lognormal prices, with the noise integrated out along one line (Griewank, Kuo, Leovey and Sloan 2018).

Along a line, each price is P exp(b z). If the underlying rises with z, the option pays on an interval of z, and
its mean there is a sum of normal probabilities. What is left to sample has no kink or jump along the line, which
suits Sobol points. Many different b are first replaced by a few Chebyshev nodes, to an error under 1e-12.
"""

import math
from functools import cached_property
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import Array, Layout, Paths, Points, Problem, Stream, Trait
from tiltmc_finance.market.base import exponentiated
from tiltmc_processes import stops

_REACH = 16.0  # a normal's density is under 1e-55 beyond it
_ERROR = 1e-12  # well under any tolerance that sampling can meet
_MOST_STEPS = 40  # a guard: Newton's method needs about four
_EVERYWHERE = -np.inf, np.inf
_PROBES = np.linspace(-9, 9, 19)  # places along the line, as far as a tilt goes


def _prices(model: Any, noise: Any) -> Array:
    """Return the prices on the dates and at the maturity, `(dates, assets, n)`."""
    paths = model.paths(noise)
    if paths.observed is None:
        return paths.x.T[None]
    prices = paths.observed.transpose(1, 2, 0)
    return prices if len(prices) == len(stops(paths.layout)) else np.concatenate([prices, paths.x.T[None]])


@np.errstate(all="ignore")
def _rates(model: Any, line: Array) -> Array | None:
    """Return b, or None if the paths belie it, as those of a subclass that caps the prices do."""
    starts = Points(Stream(0).uniforms(len(_PROBES), len(line)), Stream(0)).normals()
    logs = np.log(_prices(model, np.vstack([starts, starts + np.outer(_PROBES, line)])))
    rises = logs[..., len(_PROBES) :] - logs[..., : len(_PROBES)]
    rates = rises[..., -1] / _PROBES[-1]
    return rates if np.abs(rises - rates[..., None] * _PROBES).max() < 1e-9 else None


def _nodes(rates: Array) -> tuple[Array, Array]:
    """Return a few rates, and the matrix that carries each term's weight over to them."""
    low, half = rates.min(), np.ptp(rates) / 2
    count = next(m for m in range(1, 26) if m == 25 or 2 * (half * _REACH / 2) ** m / math.factorial(m) < _ERROR)
    if count >= min(len(rates), 25):
        return rates, np.eye(len(rates))
    if count == 1:
        return np.array([low + half]), np.ones((1, len(rates)))
    nodes, vander = np.cos(np.pi * (np.arange(count) + 0.5) / count), np.polynomial.chebyshev.chebvander
    return low + half * (nodes + 1), np.linalg.solve(
        vander(nodes, count - 1).T, vander((rates - low) / half - 1, count - 1).T
    )


def _mass(low: Any, high: Any) -> Array:
    """Return the normal probability of an interval, from the tail that keeps its digits."""
    from scipy.special import ndtr

    if np.ndim(high) == 0 or np.ndim(low) == 0:
        return ndtr(-low) if np.ndim(high) == 0 else ndtr(high)
    sign = np.where(low > 0, -1.0, 1.0)
    return np.maximum(sign * (ndtr(sign * high) - ndtr(sign * low)), 0)


def _dot(rates: Array, terms: Array) -> Array:
    return rates[:, 0] @ terms if rates.shape[1] == 1 else np.einsum("kn,kn->n", rates, terms)


def _root(sizes: Array, rates: Array, strike: float) -> Array:
    """Solve sum(sizes exp(rates z)) = strike by Newton's method on its log, which is convex."""
    total = sizes.sum(axis=0)
    if len(rates) == 1:
        return np.log(strike / total) / rates[0]
    z = np.log(strike / total) * total / _dot(rates, sizes)
    for _ in range(_MOST_STEPS):
        terms = sizes * exponentiated(rates * (z := np.clip(z, -_REACH, _REACH)))
        total = terms.sum(axis=0)
        step = np.clip(z - np.log(total / strike) * total / _dot(rates, terms), -_REACH, _REACH) - z
        z = z + step
        if np.abs(step).max() < 1e-6:
            break
    return z


def _mean(option: Any, sizes: Array, rates: Array, fixed: float, alive: tuple[Any, Any]) -> Array:
    """Return an option's mean over z in `alive`, for the underlying `fixed + sum(sizes exp(rates z))`."""
    strike, total = option.strike - fixed, np.zeros(sizes.shape[1])
    root = _root(sizes, rates, strike) if strike > 0 else np.full(len(total), -np.inf)
    for side in (option.side,) if option.side else (1, -1):
        ends = (np.maximum(alive[0], root), alive[1]) if side > 0 else (alive[0], np.minimum(alive[1], root))
        if option.digital:
            return _mass(*ends)
        moved = (end - rates if np.ndim(end) else end for end in ends)
        total += np.maximum(side * (_dot(np.exp(rates**2 / 2), sizes * _mass(*moved)) - strike * _mass(*ends)), 0)
    return total


@attrs.frozen(eq=False, slots=False)
class _Along:
    """The model, whose paths also keep where the noise lies along the line."""

    model: Any
    line: Array

    @property
    def noise(self) -> Any:
        return self.model.noise

    @property
    def layout(self) -> Layout:
        return self.model.layout

    def paths(self, noise: Array) -> Paths:
        prices = _prices(self.model, noise)
        return Paths(self.layout, prices[-1].T, memory={"prices": prices, "along": noise @ self.line})


@attrs.frozen(eq=False, slots=False)
class _Mean:
    """`rates` holds b for each time and asset. The underlying is `fixed` plus the prices times `weights`."""

    option: Any
    rates: Array
    weights: Array
    fixed: float
    geometric: bool

    offers: ClassVar = (Trait.CONTINUOUS,)

    @cached_property
    def _terms(self) -> tuple[Array, Array]:
        if self.geometric:
            return np.array([np.sum(self.weights * self.rates)]), self.weights.reshape(1, -1)
        used = np.flatnonzero(self.weights)
        nodes, carry = _nodes(self.rates.ravel()[used])
        matrix = np.zeros((len(nodes), self.weights.size))
        matrix[:, used] = carry * self.weights.ravel()[used]
        return nodes, matrix

    def _alive(self, prices: Array, along: Array, dates: int) -> tuple[Any, Any]:
        """Return the interval of z in which the barrier is never touched."""
        barrier, ends = self.option.barrier, [-np.inf, np.inf]
        rates = np.where(self.rates[:dates] == 0, 1e-100, self.rates[:dates]).reshape(-1, 1)
        for side, level in enumerate((barrier.lower, barrier.upper)):
            if level is not None:
                touches = np.log(np.reshape(level, (-1, 1)) / prices[:dates]).reshape(len(rates), -1) / rates
                floors = (rates[:, 0] > 0) != side
                if floors.any():
                    ends[0] = np.maximum(ends[0], (touches if floors.all() else touches[floors]).max(axis=0) + along)
                if not floors.all():
                    ends[1] = np.minimum(ends[1], touches[~floors].min(axis=0) + along)
        return ends[0], ends[1]

    def values(self, paths: Paths) -> Array:
        option, prices, along = self.option, paths.memory["prices"], paths.memory["along"]
        (rates, matrix), flat = self._terms, prices.reshape(-1, len(along))
        sizes = np.exp(matrix @ np.log(flat) + self.fixed) if self.geometric else matrix @ flat
        sizes *= exponentiated(-np.outer(rates, along))
        alive = self._alive(prices, along, len(np.asarray(paths.layout.dates))) if option.barrier else _EVERYWHERE
        return _mean(option, sizes, rates[:, None], 0 if self.geometric else self.fixed, alive) * paths.layout.discount


@attrs.frozen(eq=False)
class _ConditionalMean:
    """The same for the paths of a `ConditionalModel`, where `weights` are those that are not 0."""

    option: Any
    weights: Array
    fixed: float
    geometric: bool
    offers: tuple[str, ...]

    def values(self, paths: Paths) -> Array:
        prices, rates = paths.memory["prices"], np.maximum(paths.memory["rates"], 1e-100)
        if self.geometric:
            sizes, rates = np.exp(self.weights @ np.log(prices) + self.fixed)[None], (self.weights @ rates)[None]
        else:
            sizes = self.weights[:, None] * prices
        return (
            _mean(self.option, sizes, rates, 0 if self.geometric else self.fixed, _EVERYWHERE) * paths.layout.discount
        )


def _underlying(option: Any, layout: Layout, shares: Array) -> tuple[Array, float, bool] | None:
    """Return the `(dates, assets)` weights, the fixed part, and whether they apply to the logs; None if neither do."""
    dates, weights = len(np.asarray(layout.dates)), np.zeros((len(stops(layout)), len(shares)))
    past = np.empty(0) if option.fixings is None else option.fixings
    count = dates + option.include_spot + len(past) if option.average else 1
    weights[slice(dates) if option.average else -1] = shares / count
    single = len(shares) == 1 and option.weights is None
    geometric = option.average == "geometric" if single else option.on == "geometric"
    mixed = option.average and geometric != (option.average == "geometric")
    if mixed or shares.min() < 0 or not shares.any() or not (single or option.on in ("basket", "geometric")):
        return None
    start = np.asarray(layout.start)
    start, past = (np.log(start), np.log(past)) if geometric else (start, past)
    return weights, float(shares @ start * option.include_spot + past.sum()) / count, geometric


def integrated(option: Any, model: Any, shares: Array, line: Array | None) -> Problem | None:
    """Return the same mean with the line integrated out, or None if the underlying is not monotone along it.

    `shares` are the assets' weights. With no line given, it is the one along which the underlying rises fastest.
    """
    if not (underlying := _underlying(option, model.layout, shares)):
        return None
    weights, _, geometric = underlying
    line = model.steepest(weights if geometric else weights * model.layout.start) if line is None else line
    if not line.any() or (rates := _rates(model, line := line / np.linalg.norm(line))) is None:
        return None
    line, rates = (-line, -rates) if np.sum(weights * rates) < 0 else (line, rates)
    if not np.sum(weights * rates) > 0 or (
        not geometric and rates[weights > 0].min() < 0.01 * rates[weights > 0].max() / len(rates)
    ):
        return None
    return Problem(_Along(model, line), _Mean(option, rates, *underlying))


def _smoothness(rest: Any) -> tuple[str, ...]:
    """The mean is smooth in normals, but steps with a count."""
    return (Trait.CONTINUOUS,) * (
        Trait.GAUSSIAN in rest.noise.offers and Trait.LEAPING not in Problem(rest, None).traits
    )


def conditioned(option: Any, model: Any, shares: Array) -> Problem | None:
    """Return the same mean over what is left of a `ConditionalModel`'s noise."""
    if not (underlying := _underlying(option, model.layout, shares)):
        return None
    weights, fixed, geometric = underlying
    rest = model.conditioned(weights if geometric else weights * model.layout.start)
    return rest and Problem(rest, _ConditionalMean(option, weights[weights != 0], fixed, geometric, _smoothness(rest)))
