from typing import Any, Literal

import numpy as np

from tiltmc import Array, JobError, Layout, NumberOrVector, Paths, component, key
from tiltmc_finance._crossing import Crossing, check_bridges
from tiltmc_finance._market import per_asset


@component
class Barrier:
    """Touched when any asset reaches its level."""

    lower: NumberOrVector | None = key("The lower levels.", default=None, least=0)
    upper: NumberOrVector | None = key("The upper levels.", default=None, above=0)
    knock: Literal["out", "in"] = key("Whether a touch ends the option or starts it.", default="out")
    monitoring: Literal["discrete", "continuous"] = key(
        "When it is watched: at the start and on the dates, or at all times up to the maturity.", default="discrete"
    )

    def check(self, model: Any) -> None:
        layout = model.layout
        if self.monitoring == "continuous":
            check_bridges(model)
        if self.lower is None and self.upper is None:
            raise JobError("give `lower`, `upper` or both", "barrier")
        lower = per_asset(0 if self.lower is None else self.lower, layout.shape[0], "barrier.lower")
        upper = per_asset(np.inf if self.upper is None else self.upper, layout.shape[0], "barrier.upper")
        if (lower >= upper).any():
            raise JobError("must lie under `upper`", "barrier.lower")

    def touched_at_start(self, layout: Layout) -> bool:
        return bool(self.clearance(np.asarray(layout.start)[None, None], layout)[0] <= 0)

    def watcher(self) -> Crossing | None:
        lower, upper = (None if level is None else np.reshape(level, (-1, 1)) for level in (self.lower, self.upper))
        return Crossing(lower, upper) if self.monitoring == "continuous" else None

    def survival(self, paths: Paths) -> tuple[Array, Array]:
        """Return each path's chance of being untouched, and its least distance from a level as a share of the spot."""
        if self.touched_at_start(paths.layout):
            return np.zeros(len(paths)), np.full(len(paths), -np.inf)
        if self.monitoring == "continuous":
            return paths.memory["survival"], paths.memory["clearance"]
        assert paths.observed is not None
        margin = self.clearance(paths.observed, paths.layout)
        return 1.0 * (margin > 0), margin

    def clearance(self, prices: Array, layout: Layout) -> Array:
        gaps = []
        if self.lower is not None:
            gaps.append(prices.min(axis=1) - np.asarray(self.lower))
        if self.upper is not None:
            gaps.append(np.asarray(self.upper) - prices.max(axis=1))
        return (np.minimum(gaps[0], gaps[-1]) / np.asarray(layout.start)).min(axis=1)
