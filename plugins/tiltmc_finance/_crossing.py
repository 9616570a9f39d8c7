"""A barrier that is watched at all times: the chance that a Brownian bridge of the log price stays inside it."""

from typing import Any

import attrs
import numpy as np

from tiltmc import Array, StepModel, Walk, supports
from tiltmc_finance._abilities import BridgedModel, CorrelatedModel
from tiltmc_processes import DiffusionModel, bridged, loadings

_WIDE = 0.5  # the variance, in squared widths, at which both series need as many terms
_TERMS = 4  # there, the next is under 1e-17


def refusal(model: object) -> str | None:
    """Return why a barrier cannot be watched at all times under this model."""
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


@attrs.frozen(eq=False)
class Crossing:
    """Keeps each path's `survival`, given its prices on the grid, and its least `clearance` of the levels."""

    lower: Array | None
    upper: Array | None
    finer: Array | None = None

    def given(self, finer: Array) -> "Crossing":
        return Crossing(self.lower, self.upper, finer)

    def _gaps(self, prices: Array) -> list[Array]:
        below = [] if self.lower is None else [np.log(np.maximum(prices, 1e-300) / np.maximum(self.lower, 1e-300))]
        return below + ([] if self.upper is None else [np.log(self.upper / np.maximum(prices, 1e-300))])

    def _staying(self, walk: Walk, now: list[Array]) -> Array:
        """Return each asset's chance of having stayed inside during the last step."""
        assert walk.previous is not None
        first, last, width = self._gaps(walk.visible(walk.previous))[0], now[0], now[0] + now[1] if now[1:] else None
        refined = self.finer is not None and supports(walk.model, DiffusionModel)
        if refined or not supports(walk.model, BridgedModel):
            slopes = loadings(walk, lambda state: self._gaps(walk.visible(state))[0])
            own = np.maximum(np.square(slopes).sum(axis=0), 1e-300)
        variance = np.maximum(walk.model.log_variance(walk), 1e-300) if supports(walk.model, BridgedModel) else own
        staying = _inside(first, last, width, variance)
        if not refined or self.finer is None:
            return staying
        path = bridged(walk, self.finer, first, last, slopes * np.sqrt(variance / own))
        parts = _inside(path[:-1], path[1:], width, variance / (len(path) - 1))
        outside = ((path <= 0) | (path >= (np.inf if width is None else width))).any(axis=0)
        # The assets' bridges may be correlated, so the mean is kept only if one alone is seen in more detail.
        nearest = (np.arange(len(staying))[:, None] == staying.argmin(axis=0)) & (own > 1e-300)
        return np.where(nearest, np.where(outside, 0.0, parts.prod(axis=0)), staying)

    def look(self, walk: Walk) -> None:
        memory, now = walk.memory, self._gaps(walk.x)
        least = np.minimum(now[0], now[-1]).min(axis=0)
        memory["clearance"] = np.minimum(memory.get("clearance", np.inf), least)
        staying = 1.0 if walk.previous is None else self._staying(walk, now).prod(axis=0)
        memory["survival"] = np.where(memory["clearance"] > 0, memory.get("survival", 1.0) * staying, 0.0)
