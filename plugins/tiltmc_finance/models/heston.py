"""dS = S ((rate - dividend) dt + sqrt(v) dB), dv = kappa (theta - v) dt + vol_of_vol sqrt(v) dW.

W = rho B + sqrt(1 - rho**2) B', where the B have the assets' `correlation` and the B' are independent
(Lelong 2017, section 4.4.4).
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar, Literal

import numpy as np

from tiltmc import (
    Array,
    GaussianNoise,
    Model,
    Notice,
    NumberOrVector,
    Paths,
    Walk,
    changed,
    compiled,
    component,
    key,
    supports,
)
from tiltmc_finance.market.base import accumulate, decayed, exponentiated
from tiltmc_finance.market.curves import Curves, Pieces, greatest, has_curve
from tiltmc_finance.market.diffusion import AbstractAssetDiffusion
from tiltmc_finance.market.overlaid import Overlaid
from tiltmc_finance.market.sources import COMMON, OWN, NormalJumps, Sources, infinite_variance
from tiltmc_finance.models.given_variance import GivenEulerVariance, GivenVariance
from tiltmc_finance.models.heston_steps import euler_step, qe_step, quadratic_exponential
from tiltmc_processes import PassiveWatcher, as_written

_KEYS = ("variance", "kappa", "theta", "vol_of_vol", "rho")


@component
class Heston(AbstractAssetDiffusion):
    """Stochastic variances that revert to a mean, and perhaps jumps."""

    variance: NumberOrVector = key("The variances today: 0.04 is a volatility of 20%.", least=0)
    kappa: Curves = key("The rates of reversion.", least=0)
    theta: Curves = key("The long-run variances.", least=0)
    vol_of_vol: Curves = key("The volatilities of the variances.", least=0)
    rho: Curves = key("The correlation of each asset with its variance.", least=-1, most=1)
    scheme: Literal["qe", "euler", "log-euler", "milstein"] = key(
        "Andersen's quadratic-exponential scheme; Euler's with full truncation, on the prices or their logs; or "
        "`log-euler` with Milstein's term in the variance.",
        default="qe",
    )

    jumps: NormalJumps | None = key(f"Bates's model. {OWN}", default=None)
    common_jumps: NormalJumps | None = key(COMMON, default=None)

    on_calendar: ClassVar = True

    @cached_property
    def _composed(self) -> Any:
        if not (self.jumps or self.common_jumps):
            return super()._composed
        smooth = changed(self, jumps=None, common_jumps=None, assets=self.size)
        inner = smooth._composed.inner if self._random_rate else smooth
        return Overlaid.of(self, inner, Sources(self.jumps, self.common_jumps, self.size), self._random_rate)

    def asset_keys(self) -> dict[str, Any]:
        return super().asset_keys() | {name: getattr(self, name) for name in _KEYS} | Sources.asset_keys(self.jumps)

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
        return [self.column(greatest(getattr(self, name))) for name in _KEYS]

    @cached_property
    def _curves(self) -> dict[str, Pieces]:
        curves = dict(super()._curves)
        for name, value in self.asset_keys().items():
            if name in _KEYS and has_curve(value):
                curves[name] = Pieces.of(value, name, terms=False, within=(-1, 1) if name == "rho" else (0, np.inf))
        return curves

    def _over(self, t: float, length: float) -> list[Array]:
        """Return `kappa`, `theta`, `vol_of_vol` and `rho` for a step."""
        ones, curves = np.ones((self.size, 1)), self._curves
        return [
            ones * curves[name].mean(t, length, 1 + (name == "vol_of_vol")) if name in curves else column
            for name, column in zip(_KEYS[1:], self._columns[1:], strict=True)
        ]

    @property
    def motions(self) -> int:
        return 2 * self.size

    @cached_property
    def initial(self) -> Array:
        return np.concatenate([self.column(self.spot), self.column(self.variance)])[:, 0]

    @cached_property
    def _known_terms(self) -> dict[tuple[float, float], Array]:
        return {}

    def _qe_terms(self, t: float, length: float) -> Array:
        """Return a row for each asset, for a step of this length.

        It holds the intercept and slope, in v, of the mean of v', of the surprise's variance, and of the mean
        integral of v; vol_of_vol and rho; what a unit surprise adds to the integrals of sqrt(v) dW and of v; and
        the growth.
        """
        if (step := (t * bool(self._curves), length)) not in self._known_terms:
            kappa, theta, xi, rho = self._over(t, length)
            kept, span = np.exp(-kappa * length), decayed(kappa, length)
            weight, growth = span / (1 + kept), self.growth(t, length)
            moments = (
                theta * kappa * span,
                kept,
                theta * kappa * span**2 / 2,
                kept * span,
                theta * (length - span),
                span,
            )
            self._known_terms[step] = np.hstack([*moments, xi, rho, 1 + kappa * weight, weight * xi, growth])
        return self._known_terms[step]

    def _euler_terms(self, t: float, length: float) -> Array:
        """Return a row for each asset: the length, four keys, the growth, and the factor of Milstein's term."""
        if (step := (t * bool(self._curves), length)) not in self._known_terms:
            kappa, theta, xi, rho = self._over(t, length)
            growth, milstein = self.growth(t, length), xi * xi * length / 4
            columns = self.column(length), kappa, theta, xi, rho, growth, milstein * (self.scheme == "milstein")
            self._known_terms[step] = np.hstack(columns)
        return self._known_terms[step]

    def step(self, state: Array, t: float, length: float, normals: Array) -> Array:
        own, other = self.mixing.apply(normals[: self.size]), normals[self.size :]
        if self.scheme == "qe":
            return compiled("heston-qe", qe_step)(state, own, other, self._qe_terms(t, length))
        logged = self.scheme != "euler"
        return compiled("heston-euler", euler_step)(state, own, other, self._euler_terms(t, length), logged)

    def shortcut(self, watcher: Any, noise: Any) -> Paths | None:
        """Given the variance's path, the rest of a price's noise between two dates is one normal.

        The law on the dates is the same, and the payoff then depends on far fewer directions.
        """
        looks = watcher is not None and not (supports(watcher, PassiveWatcher) and watcher.passive)
        if looks or self.scheme != "qe" or self.correlated or not isinstance(noise, np.ndarray) or not self.maturity:
            return None
        if not self._as_written or "rho" in self._curves:
            return None
        scheme, rho = compiled("heston-variances", quadratic_exponential), self._columns[-1]
        rest, lengths = np.sqrt(1 - rho * rho), np.diff(self.clock)
        starts, spans = self.clock.tolist(), lengths.tolist()
        normals = noise.T.reshape(len(lengths), 2, self.size, -1)
        variances, logs = (
            np.repeat(self._columns[0], len(noise), axis=1),
            np.zeros((len(self.grid), self.size, len(noise))),
        )
        for date, (first, last) in enumerate(
            pairwise(np.searchsorted(self.clock, np.append(self.clock[0], self.grid)))
        ):
            spread = np.zeros(variances.shape)
            for t, length, (own, other) in zip(*(part[first:last] for part in (starts, spans, normals)), strict=True):
                variances, mean, more = scheme(variances, rho * own + rest * other, self._qe_terms(t, length))
                logs[date] += mean
                spread += more
            own, other = np.tensordot(np.sqrt(lengths[first:last] / self.lengths[date]), normals[first:last], 1)
            logs[date] += np.sqrt(spread) * (rest * own - rho * other)
        return self.observed(self.column(self.spot) * exponentiated(accumulate(logs)))

    def schedule(self, times: Array) -> Array:
        return self._curve_rows(times) if self._as_written else super().schedule(times)

    @property
    def _as_written(self) -> bool:
        return as_written(self, Heston, "begin", "advance", "step")

    def conditioned(self, weights: Array) -> GivenVariance | None:
        alone = self.size == 1 and not weights[:-1].any() and self.maturity > 0 and not self._cash
        alone &= self.scheme == "qe" or "rho" not in self._curves
        lognormal = self.scheme != "euler" and abs(self._columns[-1]).max() < 1 and self._as_written
        if not (alone and lognormal and self._columns[0].item()):
            return None
        rest, terms = (
            (GivenVariance, self._qe_terms) if self.scheme == "qe" else (GivenEulerVariance, self._euler_terms)
        )
        lengths = np.diff(self.clock)
        return rest(
            self.layout,
            GaussianNoise(len(lengths), lengths),
            self.initial,
            np.vstack([*map(terms, self.clock, lengths)]),
        )

    def log_variance(self, walk: Walk) -> Array:
        assert walk.previous is not None
        return (np.maximum(walk.previous[self.size :], 0) + np.maximum(walk.state[self.size :], 0)) * (walk.elapsed / 2)
