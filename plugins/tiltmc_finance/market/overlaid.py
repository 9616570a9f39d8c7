"""An asset diffusion with jumps or a random rate laid over it. Each takes further Brownian motions.

A source of jumps has two of them. Their sums up to a *jump time* give the count since the last one and its total
size, so all grids see the same jumps. Unless the job gives `steps`, the jump times are the dates.
"""

from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np

from tiltmc import Array, GaussianNoise, JobError, Layout, Model, Paths, Trait, changed, component, supports, unlisted
from tiltmc_finance.market.abilities import ConditionalModel
from tiltmc_finance.market.short_rate import AbstractShortRate
from tiltmc_finance.market.sources import Sources
from tiltmc_processes import AbstractDiffusion, counts_at

_MOST_JUMPS = 60  # on average between two jump times; up to that, `counts_at` reaches every whole number


def _log_jumps(sources: Sources, length: float, counting: Array) -> tuple[Array, Array]:
    """Return the mean and the variance of each source's compensated jumps, given the normals of their counts."""
    intensity, mean, sd = (sources[name][:, None] for name in ("intensity", "mean", "sd"))
    counts = counts_at(counting, intensity[:, 0] * length)
    return counts * mean - intensity * length * np.expm1(mean + sd**2 / 2), counts * sd**2


@component
class Overlaid(AbstractDiffusion):
    """`inner` is the model `given`, less its jumps and its rate's factor. Its first motions are the assets'.

    The state is that of `inner`, then the sums that drive the jumps, and then the rate's discount and factor.
    """

    given: Any = unlisted()
    inner: Any = unlisted()
    jumps: Sources | None = unlisted()
    rate: AbstractShortRate | None = unlisted()
    jump_times: Array = unlisted()

    def __attrs_post_init__(self) -> None:
        if self.jumps and self.jumps["intensity"].max() * np.diff(self.jump_times).max() > _MOST_JUMPS:
            raise JobError(f"there may be at most {_MOST_JUMPS} jumps on average in a step; give `steps`", "jumps")
        _ = self._loadings

    @classmethod
    def of(cls, given: Any, inner: Any, jumps: Sources | None, rate: AbstractShortRate | None) -> Self:
        return cls(given=given, inner=inner, jumps=jumps, rate=rate, jump_times=inner.clock, steps=inner.steps)

    @property
    def offers(self) -> tuple[str, ...]:
        return (*self.inner.offers, *[Trait.LEAPING] * bool(self.jumps))

    @property
    def unbridged(self) -> str | None:
        if self.jumps:
            return "'continuous' needs continuous paths, and so no jumps; use many `dates`"
        coarse = self.steps is not None and not supports(self.given, AbstractDiffusion)
        return "'continuous' needs a finer grid under a random rate; use `local-vol`" if coarse else None

    @property
    def layout(self) -> Layout:
        return self.given.layout

    @property
    def undated(self) -> bool:
        return bool(self.given.undated)

    @property
    def ends(self) -> Array:
        return self.inner.ends

    @cached_property
    def clock(self) -> Array:
        return self.inner.clock

    def paid_at(self, t: float) -> Array:
        return self.inner.paid_at(t)

    def schedule(self, times: Array) -> Array:
        return self.inner.schedule(times)

    def on_dates(self, dates: Array) -> Model:
        return self.given.on_dates(dates).composed()

    def refined(self, times: Array) -> Self:
        inner = self.inner.refined(times)
        jump_times = self.jump_times if self.given.composed().steps is None else inner.clock
        return changed(self, inner=inner, steps=inner.steps, jump_times=jump_times)

    @cached_property
    def _sums(self) -> int:
        return 2 * len(self.jumps["intensity"]) if self.jumps else 0

    @property
    def motions(self) -> int:
        return int(self.inner.motions) + self._sums + (self.rate.motions if self.rate else 0)

    @cached_property
    def initial(self) -> Array:
        return np.concatenate([self.inner.initial, np.zeros(self._sums), self.rate.initial[1:] if self.rate else []])

    @cached_property
    def _loadings(self) -> Array:
        """Those of the rate's motion on the assets' normals, and on its own."""
        wanted = np.full(size := self.inner.size, (self.rate and self.rate.correlation) or 0.0)
        shares = np.linalg.lstsq(root := self.inner.mixing.apply(np.eye(size)), wanted, 1e-7)[0]
        if shares @ shares > 1 + 1e-9 or not np.allclose(root @ shares, wanted):
            raise JobError("the rate cannot be so correlated with each of these assets at once", "rate.correlation")
        return np.append(shares, max(1 - shares @ shares, 0) ** 0.5)

    def step(self, state: Array, t: float, length: float, normals: Array) -> Array:
        size, rows, motions = self.inner.size, len(self.inner.initial), self.inner.motions
        parts = [moved := np.array(self.inner.step(state[:rows], t, length, normals[:motions]))]
        if self.jumps:
            parts.append(sums := state[rows : rows + self._sums] + length**0.5 * normals[motions:][: self._sums])
            at = np.searchsorted(self.jump_times, t + length / 2)
            if abs(self.jump_times[at] - t - length) < 1e-6 * length:
                since = self.jump_times[at] - self.jump_times[at - 1]
                counting, sizing = np.split(sums / since**0.5, 2)
                means, variances = _log_jumps(self.jumps, since, counting)
                moved[:size] *= np.exp(self.jumps.felt(means + np.sqrt(variances) * sizing))
                sums[:] = 0
        if self.rate:
            own = normals[motions + self._sums :]
            own = np.vstack([self._loadings[:-1] @ normals[:size] + self._loadings[-1] * own[0], own[1:]])
            interest, integrals = self.rate.discounted(state[-2:], t, length, own)
            moved[:size] *= np.exp(integrals)
            parts.append(interest)
        return np.vstack(parts)

    def _taken(self, state: Array, t: float, later: float, normals: Array) -> Array:
        state = self.step(state, t, later - t, normals)
        if (paid := self.paid_at(later)).any():
            state[: len(paid)] = np.maximum(state[: len(paid)] - paid, 0)
        return state

    def conditioned(self, weights: Array) -> Model | None:
        if self.rate or not (self.jumps and supports(self.inner, ConditionalModel)) or weights[:-1].any():
            return None
        few = self.jumps["intensity"].max() * (self.clock[-1] - self.clock[0]) <= _MOST_JUMPS
        rest = self.inner.conditioned(weights) if few and weights.shape[1] == 1 else None
        return rest and _GivenCounts(rest, self.jumps)


@attrs.frozen(eq=False, slots=False)
class _GivenCounts:
    """What is left of one asset's noise once its price is integrated out, with a further motion for each count."""

    rest: Any
    jumps: Sources

    offers = (Trait.LEAPING,)

    @property
    def layout(self) -> Layout:
        return self.rest.layout

    @cached_property
    def noise(self) -> GaussianNoise:
        own = self.rest.noise
        return GaussianNoise(own.dim + len(own.steps) * len(self.jumps["intensity"]), own.steps)

    def paths(self, noise: Array) -> Paths:
        lengths = self.rest.noise.steps
        own, counting = np.split(
            noise.T.reshape(len(lengths), -1, len(noise)), [self.rest.noise.dim // len(lengths)], 1
        )
        memory = self.rest.paths(own.reshape(-1, len(noise)).T).memory
        jumps = _log_jumps(self.jumps, lengths.sum(), np.tensordot(np.sqrt(lengths / lengths.sum()), counting, 1))
        prices, rates = memory["prices"] * np.exp(jumps[0].sum(axis=0)), np.sqrt(memory["rates"] ** 2 + jumps[1].sum(0))
        return Paths(self.layout, prices.T, memory={"prices": prices, "rates": rates})
