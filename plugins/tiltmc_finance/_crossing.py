"""A barrier that is watched at all times: the chance that a Brownian bridge of the log price stays inside it."""

from typing import Any

import attrs
import numpy as np

from tiltmc import Array, JobError, StepModel, Walk, supports
from tiltmc_finance._abilities import BridgedModel, CorrelatedModel
from tiltmc_processes import DiffusionModel

_WIDE = 0.5
_TERMS = 4


def check_bridges(model: object) -> None:
    if not (supports(model, BridgedModel) or supports(model, DiffusionModel)):
        message = "'continuous' needs continuous paths, from a diffusion or a `BridgedModel`; use many `dates`"
        raise JobError(message, "barrier.monitoring")
    if not supports(model, StepModel) and supports(model, CorrelatedModel) and model.correlated:
        message = "'continuous' needs a finer grid on correlated assets; use `local-vol`, which takes the same keys"
        raise JobError(message, "barrier.monitoring")


def _log_variance(walk: Walk) -> Array:
    if supports(walk.model, BridgedModel):
        return walk.model.log_variance(walk)
    return walk.model.step_variance(walk, lambda state: np.log(np.maximum(walk.visible(state), 1e-300)))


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


@attrs.frozen(eq=False)
class Crossing:
    """Keeps each path's `survival`, given its prices on the grid, and its least `clearance` of the levels."""

    lower: Array | None
    upper: Array | None

    def _gaps(self, prices: Array) -> list[Array]:
        below = [] if self.lower is None else [np.log(np.maximum(prices, 1e-300) / np.maximum(self.lower, 1e-300))]
        return below + ([] if self.upper is None else [np.log(self.upper / np.maximum(prices, 1e-300))])

    def look(self, walk: Walk) -> None:
        memory, now = walk.memory, self._gaps(walk.x)
        least = np.minimum(now[0], now[-1]).min(axis=0)
        memory["clearance"] = np.minimum(memory.get("clearance", np.inf), least)
        staying: Any = np.ones((1, 1))
        if walk.previous is not None:
            before, variance = self._gaps(walk.visible(walk.previous)), np.maximum(_log_variance(walk), 1e-300)
            if len(now) == 1:
                staying = -np.expm1(-2 * before[0] * now[0] / variance)
            else:
                staying = _between(before[0], now[0], now[0] + now[1], variance)
        memory["survival"] = np.where(memory["clearance"] > 0, memory.get("survival", 1.0) * staying.prod(axis=0), 0.0)
