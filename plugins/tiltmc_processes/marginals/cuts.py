"""A continuous law between two bounds, scaled up to a total of 1. Chances are logarithms, for the sake of far cuts.

This module loads `scipy.stats`, and so is imported only where an input is cut.
"""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.special import logsumexp
from scipy.stats import rv_continuous

from tiltmc import Array, JobError
from tiltmc_processes.marginals.exact import ordered
from tiltmc_processes.marginals.standard import Standard, tails_of

_UNDERFLOW = -690.0  # below this logarithm, a chance may have lost digits
_NARROW = 1e-3  # an interval with less than this share of its tail is summed from the density, as the tails cancel
_LEGENDRE, _LAGUERRE = np.polynomial.legendre.leggauss(4), np.polynomial.laguerre.laggauss(16)


class Cut(rv_continuous):  # type: ignore[misc]
    """The law `loc + scale * base` between SciPy's bounds `a` and `b`. `side` is as in `Standard`."""

    def __init__(self, base: Standard, loc: float, scale: float, **keys: Any) -> None:
        super().__init__(**keys)
        self.base, self.loc, self.scale = base, loc, scale

    def _updated_ctor_param(self) -> dict[str, Any]:
        return super()._updated_ctor_param() | {"base": self.base, "loc": self.loc, "scale": self.scale}

    def _log_density(self, x: Array) -> Array:
        return self.base.family.logpdf(x, *self.base.shapes, self.loc, self.scale)

    def _log_tail(self, x: Array, side: int) -> Array:
        family = self.base.family
        logs = np.array((family.logsf if side > 0 else family.logcdf)(x, *self.base.shapes, self.loc, self.scale))
        if (lost := np.isneginf(logs) & np.isfinite(x)).any():
            # So far out, the density falls almost as an exponential does.
            start, step = x[lost, None], side * 1e-6 * self.scale
            reach = step / (self._log_density(start) - self._log_density(start + step))
            terms = self._log_density(start + reach * _LAGUERRE[0]) + _LAGUERRE[0] + np.log(side * reach * _LAGUERRE[1])
            logs[lost] = np.nan_to_num(logsumexp(terms, axis=1), nan=-np.inf, neginf=-np.inf, posinf=-np.inf)
        return logs

    @np.errstate(all="ignore")
    def _log_between(self, low: Array | float, high: Array | float) -> Array:
        """Return the log of the chance of each interval before the cut, from the tail that it lies nearer to."""
        ends = np.array(np.broadcast_arrays(np.atleast_1d(low), high), float)
        above, below = self._log_tail(ends, 1), self._log_tail(ends, -1)
        wider, narrower = np.where(above[0] < below[1], above, below[::-1])
        share = np.where(np.isneginf(wider), 1, -np.expm1(narrower - wider))
        logs = wider + np.log(share)
        if (narrow := share < _NARROW).any():
            start, half = ends[0][narrow, None], (ends[1] - ends[0])[narrow, None] / 2
            terms = self._log_density(start + half * (1 + _LEGENDRE[0])) + np.log(half * _LEGENDRE[1])
            logs[narrow] = logsumexp(terms, axis=1)
        return logs

    @cached_property
    def log_mass(self) -> float:
        return float(self._log_between(self.a, self.b)[0])

    def _tail(self, x: Array, side: int) -> Array:
        return np.exp(self._log_between(*((x, self.b) if side > 0 else (self.a, x))) - self.log_mass)

    def _guess(self, tails: Array, side: int) -> Array:
        """Return the quantiles by the base's own, taken from whichever of its tails holds the bound."""
        end, inside = np.array([self.b if side > 0 else self.a]), tails * np.exp(self.log_mass)
        outer, inner = np.exp(self._log_tail(end, side)) + inside, np.exp(self._log_tail(end, -side)) - inside
        standard = np.where(outer < inner, self.base.quantile(outer, side), self.base.quantile(inner, -side))
        return np.clip(self.loc + self.scale * standard, self.a, self.b)

    def _bisected(self, tails: Array, side: int) -> Array:
        low, high = (ordered(np.full(len(tails), float(end)).view(np.int64)) for end in (self.a, self.b))
        for _ in range(64):
            middle = (low >> 1) + (high >> 1) + (low & high & 1)
            under = (self._tail(ordered(middle).view(float), side) > tails) == (side > 0)
            low, high = np.where(under, middle, low), np.where(under, high, middle)
        return ordered(high).view(float)

    @np.errstate(all="ignore")
    def _quantile(self, tails: Array, side: int) -> Array:
        x = self._guess(tails, side) if self.log_mass > _UNDERFLOW else np.full(tails.shape, np.nan)
        for _ in range(2):
            excess = self._tail(x, side) - tails
            x, last = np.clip(x + side * excess / self._pdf(x), self.a, self.b), x
        if (unsettled := ~((np.abs(excess) <= 1e-9 * tails) | (np.abs(x - last) < 1e-14 * np.abs(x)))).any():
            x[unsettled] = self._bisected(tails[unsettled], side)
        return x

    def _logpdf(self, x: Array) -> Array:
        return self._log_density(x) - self.log_mass

    def _pdf(self, x: Array) -> Array:
        return np.exp(self._logpdf(x))

    def _cdf(self, x: Array) -> Array:
        return self._tail(x, -1)

    def _sf(self, x: Array) -> Array:
        return self._tail(x, 1)

    def _ppf(self, q: Array) -> Array:
        return self._quantile(np.atleast_1d(q), -1).reshape(np.shape(q))

    def _isf(self, q: Array) -> Array:
        return self._quantile(np.atleast_1d(q), 1).reshape(np.shape(q))

    def _stats(self) -> tuple[float | None, ...]:
        """The variance is infinite wherever the base's is and a tail is left. SciPy's integrals would not show that."""
        endless = np.isinf([self.a, self.b]).any() and not np.isfinite(self.base.family.var(*self.base.shapes))
        normals, weights = np.polynomial.hermite_e.hermegauss(48)
        tails, weights = tails_of(normals[:24]), weights / weights.sum()
        x = np.concatenate([self._ppf(tails), self._isf(tails)[::-1]])
        return weights @ x, np.inf if endless else weights @ (x - weights @ x) ** 2, None, None


@lru_cache(maxsize=256)  # equal inputs then share a table
def cut(base: Standard, loc: float, scale: float, lower: float, upper: float) -> Standard:
    """Return a law between the bounds, in the input's own units, so that no rounding can take a value past one."""
    least, most = (loc + scale * base.end(side) for side in (-1, 1))
    if max(lower, least) < min(upper, most):
        law = Cut(base, loc, scale, a=max(lower, least), b=min(upper, most), name=f"cut {base.family.name}")
        if np.isfinite(law.log_mass):
            return Standard(law)
    raise JobError(
        f"nothing of the law is left between {lower:g} and {upper:g}; uncut, it runs from {least:g} to {most:g}",
        "lower" if np.isfinite(lower) else "upper",
    )
