"""dS = S ((rate - dividend) dt + sqrt(v) dB), dv = kappa (theta - v) dt + vol_of_vol sqrt(v) dW.

W = rho B + sqrt(1 - rho**2) B', where the B have the assets' `correlation` and the B' are independent
(Lelong 2017, section 4.4.4).

The default scheme is Andersen's (2008) quadratic-exponential one, with his martingale correction. It matches
the next variance's mean and variance, and so is sound where the Feller condition fails. Here it is written in
the surprise (v' - E v') / vol_of_vol, which stays finite as vol_of_vol goes to 0.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from tiltmc import Array, Model, Notice, NumberOrVector, Paths, Walk, compiled, component, key
from tiltmc_finance._discretised import AbstractDiscretised
from tiltmc_finance._market import accumulate, decayed
from tiltmc_finance._sources import infinite_variance

_KEYS = ("variance", "kappa", "theta", "vol_of_vol", "rho")


def quadratic_exponential(variances: Array, first: Array, terms: Array) -> tuple[Array, Array, Array]:
    """Return the next variances, and the mean and variance of the log growth given them.

    That is for `(assets, n)` arrays and the terms of `Heston._terms`."""
    from scipy.special import log_ndtr

    mean_0, mean_1, spread_0, spread_1, total_0, total_1, xi, rho, link, slope, growth = terms.T[..., None]
    mean, spread = np.maximum(mean_0 + mean_1 * variances, 1e-150), spread_0 + spread_1 * variances
    ratio = xi * xi * spread / (mean * mean)
    low = np.minimum(ratio, 1.5)
    size = np.sqrt(spread / (2 - low + np.sqrt(4 - 2 * low))) / mean
    wide = xi * size
    scale = mean / (1 + wide * wide)
    later, surprise = scale * (1 + wide * first) ** 2, scale * size * (2 * first + wide * (first * first - 1))
    exposure = rho * link - rho * rho * slope / 2
    linear = exposure * scale * size
    room = np.maximum(1 - 2 * linear * wide, 0.05)
    log_mean = 2 * linear * linear / room - linear * wide - np.log(room) / 2
    if (tail := np.nonzero(ratio > 1.5))[0].size:
        chance, own_mean, own_xi = 2 / (ratio[tail] + 1), mean[tail], xi[tail[0], 0]
        later[tail] = np.maximum(own_mean / chance * (np.log(chance) - log_ndtr(-first[tail])), 0)
        surprise[tail], tilt = (later[tail] - own_mean) / own_xi, exposure[tail[0], 0] / own_xi * own_mean
        log_mean[tail] = np.log(1 - chance + chance / np.maximum(1 - tilt / chance, 0.05)) - tilt
    total = total_0 + total_1 * variances
    rest = (1 - rho * rho) * np.maximum(total + slope * surprise, 0) + rho * rho * np.maximum(
        total - link * link * spread, 0
    )
    return later, growth + exposure * surprise - log_mean - rest / 2, rest


@component
class Heston(AbstractDiscretised):
    """Stochastic variances that revert to a mean."""

    variance: NumberOrVector = key("The variances today: 0.04 is a volatility of 20%.", least=0)
    kappa: NumberOrVector = key("The rates of reversion.", least=0)
    theta: NumberOrVector = key("The long-run variances.", least=0)
    vol_of_vol: NumberOrVector = key("The volatilities of the variances.", least=0)
    rho: NumberOrVector = key("The correlation of each asset with its variance.", least=-1, most=1)
    scheme: Literal["qe", "euler", "log-euler", "milstein"] = key(
        "Andersen's quadratic-exponential scheme; Euler's with full truncation, on the prices or their logs; or "
        "`log-euler` with Milstein's term in the variance.",
        default="qe",
    )

    def asset_keys(self) -> dict[str, Any]:
        return super().asset_keys() | {name: getattr(self, name) for name in _KEYS}

    def check(self, model: Model) -> Iterator[Notice]:
        yield from super().check(model)
        _, kappa, _, xi, rho = self._columns
        # The second moment's Riccati equation explodes at this time (Andersen and Piterbarg 2007).
        pull = 2 * rho * xi - kappa
        root = np.sqrt(pull * pull - 2 * xi * xi + 0j)
        with np.errstate(all="ignore"):
            time = np.where(root.imag != 0, 2 * np.arctan2(root.imag, pull) / root.imag, np.inf)
            time = np.where((root.real > 0) & (pull > 0), 2 * np.arctanh(root.real / pull) / root.real, time)
        if time.min() <= self.maturity:
            yield from infinite_variance(f"their second moment explodes at t = {time.min():.3g}")

    @cached_property
    def _columns(self) -> list[Array]:
        return [self.column(getattr(self, name)) for name in _KEYS]

    @property
    def motions(self) -> int:
        return 2 * self.size

    @cached_property
    def initial(self) -> Array:
        return np.concatenate([self.column(self.spot), self.column(self.variance)])[:, 0]

    @cached_property
    def _known_terms(self) -> dict[float, Array]:
        return {}

    def _terms(self, length: float) -> Array:
        """Return a row for each asset, for a step of this length.

        It holds the intercept and slope, in v, of the mean of v', of the surprise's variance, and of the mean
        integral of v; vol_of_vol and rho; what a unit surprise adds to the integrals of sqrt(v) dW and of v; and
        the growth.
        """
        if length not in self._known_terms:
            _, kappa, theta, xi, rho = self._columns
            kept, span = np.exp(-kappa * length), decayed(kappa, length)
            weight, growth = span / (1 + kept), (self.rate - self.column(self.dividend)) * length
            moments = (
                theta * kappa * span,
                kept,
                theta * kappa * span**2 / 2,
                kept * span,
                theta * (length - span),
                span,
            )
            self._known_terms[length] = np.hstack([*moments, xi, rho, 1 + kappa * weight, weight * xi, growth])
        return self._known_terms[length]

    def step(self, state: Array, t: float, length: float, normals: Array) -> Array:
        _, kappa, theta, xi, rho = self._columns
        prices, variances = state[: self.size], state[self.size :]
        own, other, rest = self.mixing.apply(normals[: self.size]), normals[self.size :], np.sqrt(1 - rho * rho)
        driver = rho * own + rest * other
        if self.scheme == "qe":
            later, logs, spread = compiled("heston-step", quadratic_exponential)(variances, driver, self._terms(length))
            return np.concatenate([prices * np.exp(logs + np.sqrt(spread) * (rest * own - rho * other)), later])
        total = np.maximum(variances, 0) * length
        deviations, growth = np.sqrt(total), (self.rate - self.column(self.dividend)) * length
        later = variances + kappa * (theta * length - total) + xi * deviations * driver
        if self.scheme == "milstein":
            later += (variances > 0) * (xi * xi * length / 4) * (driver * driver - 1)
        change = growth + deviations * own
        return np.concatenate([prices * (1 + change if self.scheme == "euler" else np.exp(change - total / 2)), later])

    def shortcut(self, watcher: Any, noise: Any) -> Paths | None:
        """Given the variance's path, the rest of a price's noise between two dates is one normal.

        The law on the dates is the same, and the payoff then depends on far fewer directions.
        """
        looks = watcher is not None and not getattr(watcher, "passive", False)
        if looks or self.scheme != "qe" or self.correlated or not isinstance(noise, np.ndarray) or not self.maturity:
            return None
        scheme, rho = compiled("heston-step", quadratic_exponential), self._columns[-1]
        rest, lengths = np.sqrt(1 - rho * rho), np.diff(self.clock)
        normals = noise.T.reshape(len(lengths), 2, self.size, -1)
        variances, logs = (
            np.repeat(self._columns[0], len(noise), axis=1),
            np.zeros((len(self.grid), self.size, len(noise))),
        )
        for date, (first, last) in enumerate(pairwise(np.searchsorted(self.clock, np.append(0, self.grid)))):
            spread = np.zeros(variances.shape)
            for length, (own, other) in zip(lengths[first:last].tolist(), normals[first:last], strict=True):
                variances, mean, more = scheme(variances, rho * own + rest * other, self._terms(length))
                logs[date] += mean
                spread += more
            own, other = np.tensordot(np.sqrt(lengths[first:last] / self.lengths[date]), normals[first:last], 1)
            logs[date] += np.sqrt(spread) * (rest * own - rho * other)
        return self.observed(self.column(self.spot) * np.exp(accumulate(logs)))

    def log_variance(self, walk: Walk) -> Array:
        assert walk.previous is not None
        return (np.maximum(walk.previous[self.size :], 0) + np.maximum(walk.state[self.size :], 0)) * (walk.elapsed / 2)
