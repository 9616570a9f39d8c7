"""A barrier that is watched at all times: the chance that a Brownian bridge of the log price stays inside it."""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import attrs
import numpy as np

from tiltmc import Array, StepModel, Walk, supports
from tiltmc_finance.market.abilities import BridgedModel, CorrelatedModel, UnbridgedModel
from tiltmc_processes import DiffusionModel, PayingModel, bridged, loadings

_WIDE = 0.5  # the variance, in squared widths, at which both series need as many terms
_MOST_NODES, _DECAY_PER_NODE = 12, 0.01  # of a quadrature over the time of a touch, which is then right to 1e-5
_TERMS = 4  # there, the next is under 1e-17


def refusal(model: object) -> str | None:
    """Return why a barrier cannot be watched at all times under this model."""
    if supports(model, UnbridgedModel) and model.unbridged:
        return model.unbridged
    if not (supports(model, BridgedModel) or supports(model, DiffusionModel)):
        return "'continuous' needs continuous paths, from a diffusion or a `BridgedModel`; use many `dates`"
    if not supports(model, StepModel) and supports(model, CorrelatedModel) and model.correlated:
        return "'continuous' needs a finer grid on correlated assets; use `local-vol`, which takes the same keys"
    return None


def _between(first: Array, last: Array, width: Array, variance: Array) -> Array:
    """Return the chance of staying in (0, width): by images, or by sines where the images would cancel to rounding."""
    total: Any = 0.0
    spread = variance / width**2
    images = int(np.minimum(np.nanmax(4.5 * np.sqrt(spread)) + 1, _TERMS))
    for k in range(-images - 1, images + 1):
        total += np.exp(-2 * k * width * (k * width + last - first) / variance)
        total -= np.exp(-2 * (first + k * width) * (last + k * width) / variance)
    if (spread > _WIDE).any():
        waves = sum(
            np.sin(k * first / width) * np.sin(k * last / width) * np.exp(-k * k * spread / 2)
            for k in np.pi * np.arange(1, _TERMS + 1)
        )
        free = np.exp(-((last - first) ** 2) / variance / 2) / np.sqrt(2 * np.pi * spread)
        total = np.where(spread > _WIDE, 2 * waves / free, total)
    return np.clip(total, 0, 1)


def _inside(first: Array, last: Array, width: Array | None, variance: Array) -> Array:
    return -np.expm1(-2 * first * last / variance) if width is None else _between(first, last, width, variance)


def _inside_until(share: float, first: Array, last: Array, width: Array | None, variance: Array) -> Array:
    """Return a bridge's chance of staying in (0, width) for the first `share` of its step, wherever it ends."""
    from scipy.special import log_ndtr

    images = (
        [0] if width is None else range(-(most := int(min(np.nanmax(3 * np.sqrt(variance) / width), 30)) + 1), most + 1)
    )
    deviation, total = np.sqrt(variance * share * (1 - share)), np.zeros(np.shape(last))
    for k, sign in product(images, (1, -1)):
        start = sign * first + (0 if width is None else 2 * k * width)
        weight, centre = ((last - first) ** 2 - (last - start) ** 2) / variance / 2, start + share * (last - start)
        low, high = -centre / deviation, ((np.inf if width is None else width) - centre) / deviation
        low, high = np.where(low > 0, (-high, -low), (low, high))
        total += sign * (np.exp(weight + log_ndtr(high)) - np.exp(weight + log_ndtr(low)))
    return np.clip(total, 0, 1)


@attrs.frozen(eq=False)
class Crossing:
    """Keeps each path's `survival`, given its prices on the grid, and its least `clearance` of the levels.

    If `timed`, it also keeps `touch`: today's value of 1 paid at the instant of the first touch.
    """

    lower: Array | None
    upper: Array | None
    timed: bool = False
    finer: Array | None = None

    def given(self, finer: Array) -> "Crossing":
        return attrs.evolve(self, finer=finer)

    def _gaps(self, prices: Array) -> list[Array]:
        below = [] if self.lower is None else [np.log(np.maximum(prices, 1e-300) / np.maximum(self.lower, 1e-300))]
        return below + ([] if self.upper is None else [np.log(self.upper / np.maximum(prices, 1e-300))])

    def _staying(self, walk: Walk, now: list[Array]) -> tuple[Array, Callable[[float], Array]]:
        """Return each asset's chance of having stayed inside during the last step, and for a first share of it."""
        assert walk.previous is not None
        first, last, width = self._gaps(walk.visible(walk.previous))[0], now[0], now[0] + now[1] if now[1:] else None
        refined = self.finer is not None and supports(walk.model, DiffusionModel)
        if refined or not supports(walk.model, BridgedModel):
            slopes = loadings(walk, lambda state: self._gaps(walk.visible(state))[0])
            own = np.maximum(np.square(slopes).sum(axis=0), 1e-300)
        variance = np.maximum(walk.model.log_variance(walk), 1e-300) if supports(walk.model, BridgedModel) else own
        staying = _inside(first, last, width, variance)
        until = partial(_inside_until, first=first, last=last, width=width, variance=variance)
        if not refined or self.finer is None:
            return staying, until
        path = bridged(walk, self.finer, first, last, slopes * np.sqrt(variance / own))
        parts = _inside(path[:-1], path[1:], width, variance / (len(path) - 1))
        outside = ((path <= 0) | (path >= (np.inf if width is None else width))).any(axis=0)
        # The assets' bridges may be correlated, so the mean is kept only if one alone is seen in more detail.
        nearest = (np.arange(len(staying))[:, None] == staying.argmin(axis=0)) & (own > 1e-300)
        return np.where(nearest, np.where(outside, 0.0, parts.prod(axis=0)), staying), until

    def _touch(self, walk: Walk, staying: Array, until: Callable[[float], Array]) -> Array:
        """Return the value of a touch in the last step: as if at its end, plus the interest for being earlier."""
        layout, begun = walk.model.layout, walk.t - walk.elapsed
        if layout.bond and walk.previous is not None:  # the grid is then a fine one
            return (walk.previous[-2] + walk.state[-2]) / 2 * (1 - staying)
        early, late = layout.discounts(np.array([begun, walk.t]))
        nodes, weights = np.polynomial.legendre.leggauss(min(int(abs(early - late) / _DECAY_PER_NODE) + 2, _MOST_NODES))
        # The chance changes fastest at both ends, where these nodes crowd.
        angles, decay = np.pi / 4 * (nodes + 1), np.log(early / late)
        shares, weights = np.sin(angles) ** 2, weights * np.sin(2 * angles) * np.exp(-decay * np.sin(angles) ** 2)
        touched = sum(weight * (1 - until(share).prod(axis=0)) for share, weight in zip(shares, weights, strict=True))
        return late * (1 - staying) + (early - late) * touched / weights.sum()

    def look(self, walk: Walk) -> None:
        memory, seen = walk.memory, self._gaps(walk.x)
        # The bridge leads to the price before a cash dividend, and the drop comes after it.
        paid = walk.model.paid_at(walk.t) if supports(walk.model, PayingModel) else np.zeros(1)
        now = self._gaps(walk.x + paid) if paid.any() else seen
        least = np.minimum(now[0], seen[0]) if len(now) == 1 else np.min([*now, *seen], axis=0)
        memory["clearance"] = np.minimum(memory.get("clearance", np.inf), least.min(axis=0))
        before, clear = memory.get("survival", 1.0), memory["clearance"] > 0
        if walk.previous is None:
            memory |= {"survival": 1.0 * clear} | ({"touch": 1.0 - clear} if self.timed else {})
            return
        each, until = self._staying(walk, now)
        memory["survival"] = before * (staying := np.where(clear, each.prod(axis=0), 0.0))
        if self.timed:
            memory["touch"] = memory["touch"] + np.where(before > 0, before * self._touch(walk, staying, until), 0.0)
