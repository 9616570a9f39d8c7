"""The model of Barndorff-Nielsen and Shephard, as in Lelong 2017, section 3.4.2.

Each variance decays at the sum of its sources' kappas, and rises by exponential jumps, each of which also
moves the log price by `leverage` times its size. Given the jumps and their times, the log prices' increments
are normal with a covariance in closed form, so the simulation is exact.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import attrs
import numpy as np

from tiltmc import Array, GaussianNoise, JobError, Model, Notice, NumberOrVector, Paths, component, key
from tiltmc_finance.market.base import AbstractMarket, accumulate, decayed, exponentiated
from tiltmc_finance.market.sources import COMMON, OWN, Sources, infinite_variance
from tiltmc_processes import JumpNoise, Jumps, Period

_JITTER = 1e-13


@component
class VarianceJumps:
    kappa: NumberOrVector = key("The rate of decay that this source adds.", least=0)
    intensity: NumberOrVector = key("Jumps arrive at `kappa * intensity`.", least=0)
    size_rate: NumberOrVector = key("One over the mean jump of the variance.", above=0)
    leverage: NumberOrVector = key("The log price's move for a unit jump of the variance.", default=0.0)

    def __attrs_post_init__(self) -> None:
        shapes = {np.shape(self.leverage), np.shape(self.size_rate)} - {()}
        if len(shapes) < 2 and np.any(np.asarray(self.leverage) >= np.asarray(self.size_rate)):
            raise JobError("must be under `size_rate`, or the mean price is infinite", "leverage")


@attrs.frozen(eq=False)
class _Events:
    """Each jump's time step, source, path and size, and the time from it to the end of its step."""

    steps: Any
    sources: Any
    rows: Any
    sizes: Array
    rests: Array


@component
class Bns(AbstractMarket):
    """Stochastic variances that decay, and jump up."""

    variance: NumberOrVector = key("The variances today: 0.04 is a volatility of 20%.", least=0)
    jumps: VarianceJumps | None = key(OWN, default=None)
    common_jumps: VarianceJumps | None = key(COMMON, default=None)

    on_calendar: ClassVar = True
    scales: ClassVar = True

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        _ = self.noise

    def asset_keys(self) -> dict[str, Any]:
        return super().asset_keys() | {"variance": self.variance} | Sources.asset_keys(self.jumps)

    def check(self, model: Model) -> Iterator[Notice]:
        yield from super().check(model)
        reach = 2 * self._sources["leverage"] + decayed(self._decay.min(), self.maturity)
        if ((reach >= self._sources["size_rate"]) & (self._rates > 0)).any():
            yield from infinite_variance("`size_rate` is too low for this maturity and `leverage`")

    @cached_property
    def _sources(self) -> Sources:
        return Sources(self.jumps, self.common_jumps, self.size)

    @cached_property
    def _rates(self) -> Array:
        return self._sources["kappa"] * self._sources["intensity"]

    @cached_property
    def _decay(self) -> Array:
        return self.column(np.broadcast_to(self._sources.felt(self._sources["kappa"][:, None])[:, 0], self.size))

    @cached_property
    def _reached(self) -> Array:
        """Which assets each source moves, `(assets, sources)`."""
        return np.broadcast_to(self._sources.felt(np.eye(len(self._rates))), (self.size, len(self._rates)))

    @cached_property
    def noise(self) -> JumpNoise:
        normals = GaussianNoise(len(self.grid) * self.size * (self.maturity > 0), self.lengths)
        return JumpNoise(normals, self._sources.means(self._rates, self.lengths))

    @cached_property
    def initial(self) -> Array:
        return np.concatenate([self.column(self.spot), self.column(self.variance)])[:, 0]

    def _events(self, noise: Jumps) -> _Events:
        from scipy.special import log_ndtr

        cells, rows = np.divmod(noise.active[noise.owners], len(noise))
        steps, sources = np.divmod(cells, len(self._rates))
        sizes = -log_ndtr(-noise.marks) / self._sources["size_rate"][sources]
        return _Events(steps, sources, rows, sizes, (1 - noise.moments) * self.lengths[steps])

    def _gathered(self, events: _Events, amounts: Array, count: int) -> Array:
        """Sum `(assets, jumps)` amounts, where they reach the asset, into `(grid, assets, n)`."""
        places = (events.steps * self.size + np.arange(self.size)[:, None]) * count + events.rows
        amounts = amounts * self._reached[:, events.sources]
        shape = len(self.grid), self.size, count
        return np.bincount(places.ravel(), amounts.ravel(), np.prod(shape)).astype(float).reshape(shape)

    def _roots(self, overlaps: Array) -> Array:
        """Return roots of the increments' correlations, from the integrals of vol_i vol_j, `(..., assets, assets)`."""
        scales = np.sqrt(np.maximum(np.diagonal(overlaps, 0, -2, -1), 1e-150))
        correlations = overlaps / scales[..., None] / scales[..., None, :] * self.correlations
        return np.linalg.cholesky(np.where(np.eye(self.size, dtype=bool), 1 + _JITTER * self.size, correlations))

    def _correlated(self, normals: Array, variances: Array, events: _Events) -> Array:
        """Correlate `(grid, assets, n)` normals, given the variances at the start of each step."""
        pairs, count = (self._decay + self._decay.T) / 2, normals.shape[-1]
        mixed = self._roots(decayed(pairs, self.lengths[:, None, None])) @ normals
        if not len(events.sizes):
            return mixed
        order = np.lexsort((-events.rests, places := events.steps * count + events.rows))
        cells, firsts, owners = np.unique(places[order], return_index=True, return_inverse=True)
        steps, rows = np.divmod(cells, count)
        ranks = np.arange(len(order)) - firsts[owners]
        now, left = variances[steps, :, rows], self.lengths[steps]
        overlaps = np.zeros((len(cells), self.size, self.size))

        def integrate(which: Any, rests: Any) -> None:
            vols, lengths = np.sqrt(now[which]), (left[which] - rests)[:, None]
            overlaps[which] += vols[:, :, None] * vols[:, None] * decayed(pairs, lengths[:, None])
            now[which] *= np.exp(-self._decay.T * lengths)
            left[which] = rests

        for rank in range(ranks.max() + 1):
            jumps, which = order[ranks == rank], owners[ranks == rank]
            integrate(which, events.rests[jumps])
            now[which] += (self._reached[:, events.sources[jumps]] * events.sizes[jumps]).T
        integrate(slice(None), 0.0)
        mixed[steps, :, rows] = np.einsum("cij,cj->ci", self._roots(overlaps), normals[steps, :, rows])
        return mixed

    def _simulated(self, state: Array, noise: Jumps) -> tuple[Array, Array]:
        """Return the prices on the grid, and the last variances."""
        count, events, lengths = len(noise), self._events(noise), self.lengths[:, None, None]
        arrivals = self._gathered(events, events.sizes * np.exp(-self._decay * events.rests), count)
        variances = np.empty((len(self.grid) + 1, self.size, count))
        variances[0] = state[self.size :]
        for step, kept in enumerate(np.exp(-self._decay * lengths)):
            variances[step + 1] = variances[step] * kept + arrivals[step]
        totals = self._gathered(events, events.sizes * decayed(self._decay, events.rests), count)
        totals += variances[:-1] * decayed(self._decay, lengths)
        normals = noise.normals.T.reshape(totals.shape) if self.maturity else totals
        if self.correlated and self.maturity:
            normals = self._correlated(normals, variances, events)
        leverage = self._sources["leverage"]
        compensator = self._reached @ (self._rates * leverage / (self._sources["size_rate"] - leverage))
        logs = np.sqrt(totals) * normals - totals / 2
        logs += self.growth(self.grid - self.lengths, self.lengths) - compensator[:, None] * lengths
        if leverage.any():
            logs += self._gathered(events, events.sizes * leverage[events.sources], count)
        return state[: self.size] * exponentiated(accumulate(logs)), variances[-1]

    def paths(self, noise: Jumps) -> Paths:
        return self.observed(self._simulated(self.initial[:, None], noise)[0])

    def _moved(self, state: Array, noise: Jumps) -> Array:
        prices, variances = self._simulated(state, noise)
        return np.concatenate([(self._after_cash(prices) if self._cash else prices)[-1], variances])

    def period(self, date: int) -> Period:
        short = self._between(date)
        return Period(short.noise, short._moved)
