from typing import Literal

import numpy as np

from tiltmc import Array, JobError, Layout, NumberOrVector, Paths, component, key
from tiltmc_finance._market import per_asset


@component
class Barrier:
    """Touched when any asset reaches its level, at the start or on a date."""

    lower: NumberOrVector | None = key("The lower levels.", default=None, least=0)
    upper: NumberOrVector | None = key("The upper levels.", default=None, above=0)
    knock: Literal["out", "in"] = key("Whether a touch ends the option or starts it.", default="out")

    def check(self, layout: Layout) -> None:
        if self.lower is None and self.upper is None:
            raise JobError("give `lower`, `upper` or both", "barrier")
        lower = per_asset(0 if self.lower is None else self.lower, layout.shape[0], "barrier.lower")
        upper = per_asset(np.inf if self.upper is None else self.upper, layout.shape[0], "barrier.upper")
        if (lower >= upper).any():
            raise JobError("must lie under `upper`", "barrier.lower")

    def touched_at_start(self, layout: Layout) -> bool:
        return bool(self._clearance(np.asarray(layout.start)[None, None], layout)[0] <= 0)

    def margin(self, paths: Paths) -> Array:
        """Return each path's least distance from a level, as a share of the spot: 0 or less if touched."""
        assert paths.observed is not None
        if self.touched_at_start(paths.layout):
            return np.full(len(paths), -np.inf)
        return self._clearance(paths.observed, paths.layout)

    def _clearance(self, prices: Array, layout: Layout) -> Array:
        gaps = []
        if self.lower is not None:
            gaps.append(prices.min(axis=1) - np.asarray(self.lower))
        if self.upper is not None:
            gaps.append(np.asarray(self.upper) - prices.max(axis=1))
        return (np.minimum(gaps[0], gaps[-1]) / np.asarray(layout.start)).min(axis=1)
