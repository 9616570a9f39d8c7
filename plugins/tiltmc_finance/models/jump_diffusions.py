"""Black-Scholes with compound Poisson jumps in the log prices (Lelong 2017, section 3.4.1).

The drift is lowered by intensity * (E exp(jump) - 1) for each source, which makes the discounted prices
martingales. The paper prints E(jump) there, which does not.
"""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from tiltmc import Array, Model, Notice, NumberOrVector, Paths, changed, component, key
from tiltmc_finance.market.base import accumulate, exponentiated
from tiltmc_finance.market.short_rate import AbstractShortRate
from tiltmc_finance.market.sources import COMMON, INTENSITY, OWN, NormalJumps, Sources, infinite_variance
from tiltmc_finance.models.given_jumps import GivenJumps
from tiltmc_finance.models.lognormal import AbstractLognormal
from tiltmc_processes import JumpNoise, Jumps, as_written

_RARE = 0.15  # under this chance, a direction is too seldom drawn for a tilt of the marks to find it


@component
class AbstractJumpDiffusion(AbstractLognormal):
    jumps: Any = key(OWN, default=None)
    common_jumps: Any = key(COMMON, default=None)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        _ = self.noise

    @abstractmethod
    def growths(self) -> Array:
        """Return E exp(jump) for each source."""

    @abstractmethod
    def sums(self, noise: Jumps) -> Array:
        """Return the sum of the jumps in each of the noise's `active` cells."""

    def asset_keys(self) -> dict[str, Any]:
        return super().asset_keys() | Sources.asset_keys(self.jumps)

    @cached_property
    def sources(self) -> Sources:
        return Sources(self.jumps, self.common_jumps, self.size)

    @property
    def shares(self) -> Array:
        """How each source's jumps divide among kinds that are counted apart, `(kinds, sources or 1)`."""
        return np.ones((1, 1))

    def by_cell(self, name: str) -> Array:
        return np.tile(self.sources[name], len(self.grid) * len(self.shares))

    @cached_property
    def noise(self) -> JumpNoise:
        return JumpNoise(
            self.gaussian, self.sources.means((self.shares * self.sources["intensity"]).ravel(), self.lengths)
        )

    @cached_property
    def offsets(self) -> Array:
        """The log prices with no noise, `(grid, assets, 1)`."""
        compensator = self.sources.felt((self.sources["intensity"] * (self.growths() - 1))[:, None])
        return self.median - compensator * (self.grid[:, None, None] - (self.today or 0))

    def jumped(self, noise: Jumps) -> Array:
        """Return what the jumps add to the log prices in each step, `(grid, assets or 1, n)`."""
        kinds = noise.table(self.sums(noise)).reshape(len(self.grid), len(self.shares), -1, len(noise))
        return self.sources.felt(kinds[:, 0] if len(self.shares) == 1 else kinds.sum(axis=1))

    def paths(self, noise: Jumps) -> Paths:
        logs = self.increments(noise.normals.T)
        logs += self.jumped(noise)
        logs = accumulate(logs)
        logs += self.offsets
        return self.observed(exponentiated(logs))

    @property
    def _normal_sizes(self) -> tuple[Array, Array] | None:
        return None

    def conditioned(self, weights: Array) -> GivenJumps | None:
        if self._cash or not (
            as_written(self, AbstractJumpDiffusion, "paths", "increments") and self.noise.means.any()
        ):
            return None
        # Dates that the underlying does not use would only split the noise into more dimensions.
        model, weights = (self, weights) if weights[:-1].any() else (changed(self, dates=1), weights[-1:])
        rest = GivenJumps(model, weights, self._normal_sizes)
        return rest if rest.covariances.min() >= 0 and rest.covariances.any() else None


@component
class Merton(AbstractJumpDiffusion):
    """Black-Scholes with normal jumps in the log prices."""

    jumps: NormalJumps | None = key(OWN, default=None)
    common_jumps: NormalJumps | None = key(COMMON, default=None)

    def growths(self) -> Array:
        return np.exp(self.sources["mean"] + self.sources["sd"] ** 2 / 2)

    @property
    def _normal_sizes(self) -> tuple[Array, Array] | None:
        return (self.sources["mean"], self.sources["sd"]) if as_written(self, Merton, "sums") else None

    def _as_diffusion(self, rate: AbstractShortRate) -> tuple[object, Sources | None]:
        plain = as_written(self, Merton, "paths", "sums", "growths")
        return (self._stepped(rate), self.sources) if plain else super()._as_diffusion(rate)

    def sums(self, noise: Jumps) -> Array:
        cells = noise.active_cells
        return noise.counts * (self.by_cell("mean")[cells] + self.by_cell("sd")[cells] * noise.centres)


@component
class DoubleExponentialJumps:
    intensity: NumberOrVector = key(INTENSITY, least=0)
    p_up: NumberOrVector = key("The chance that a jump is upward.", least=0, most=1)
    rate_up: NumberOrVector = key("One over the mean upward jump of the log price. At 1 its mean is infinite.", above=1)
    rate_down: NumberOrVector = key("One over the mean downward jump.", above=0)


@component
class Kou(AbstractJumpDiffusion):
    """Black-Scholes with double exponential jumps in the log prices."""

    jumps: DoubleExponentialJumps | None = key(OWN, default=None)
    common_jumps: DoubleExponentialJumps | None = key(COMMON, default=None)

    def check(self, model: Model) -> Iterator[Notice]:
        yield from super().check(model)
        if ((self.sources["rate_up"] <= 2) & (self.sources["p_up"] * self.sources["intensity"] > 0)).any():
            yield from infinite_variance("`rate_up` is 2 or less")

    @cached_property
    def shares(self) -> Array:
        """A rare direction is counted apart. No tilt of the marks could make one jump among several take it."""
        both = np.stack([self.sources["p_up"], 1 - self.sources["p_up"]])
        return both if ((both > 0) & (both < _RARE)).any() else np.ones((1, 1))

    def growths(self) -> Array:
        chance, up, down = (self.sources[name] for name in ("p_up", "rate_up", "rate_down"))
        return chance * up / (up - 1) + (1 - chance) * down / (down + 1)

    def sums(self, noise: Jumps) -> Array:
        from scipy.special import log_ndtr, ndtri

        cells, chance = noise.active_cells[noise.owners], self.by_cell("p_up")
        if len(self.shares) > 1:
            chance = np.tile(np.repeat([1.0, 0.0], self.shares.shape[1]), len(self.grid))
        rising = noise.marks > -ndtri(chance)[cells]
        chances = np.where(rising, chance[cells], 1 - chance[cells])
        rates = np.where(rising, self.by_cell("rate_up")[cells], -self.by_cell("rate_down")[cells])
        return noise.summed((np.log(chances) - log_ndtr(np.where(rising, -noise.marks, noise.marks))) / rates)
