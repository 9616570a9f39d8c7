from typing import Any, Literal

import numpy as np

from tiltmc import Array, JobError, Layout, Notice, NumberOrVector, Paths, component, key
from tiltmc_finance.market.base import per_asset
from tiltmc_finance.payoffs.crossing import Crossing, refusal
from tiltmc_processes import undated


@component
class Barrier:
    """Touched when any asset reaches its level."""

    lower: NumberOrVector | None = key("The lower levels.", default=None, least=0)
    upper: NumberOrVector | None = key("The upper levels.", default=None, above=0)
    knock: Literal["out", "in"] = key("Whether a touch ends the option or starts it.", default="out")
    monitoring: Literal["discrete", "continuous"] = key(
        "When it is watched: at the start and on the dates, or at all times up to the maturity.", default="discrete"
    )
    rebate: float | None = key("Cash paid if the option is knocked out, or is never knocked in.", default=None, least=0)
    rebate_at: Literal["touch", "maturity"] | None = key(
        "When the rebate is paid. For `out` it is `touch` if absent; for `in` it can only be `maturity`.", default=None
    )

    def __attrs_post_init__(self) -> None:
        if self.rebate_at and self.rebate is None:
            raise JobError("has no meaning without `rebate`", "rebate_at")
        if (self.knock, self.rebate_at) == ("in", "touch"):
            raise JobError("must be 'maturity' for a knock-in, whose rebate is for never touching", "rebate_at")

    @property
    def pays_at_touch(self) -> bool:
        return self.rebate is not None and self.knock == "out" and self.rebate_at != "maturity"

    def rebated(self, paths: Paths, survival: Array) -> Array:
        """Return today's value of the rebate on each path."""
        layout, rebate = paths.layout, self.rebate or 0.0
        if not self.pays_at_touch:
            return rebate * paths.discount * (survival if self.knock == "in" else 1 - survival)
        if self.touched_at_start(layout):
            return np.full(len(paths), rebate)
        if self.monitoring == "continuous":
            return rebate * paths.memory["touch"]
        assert paths.observed is not None
        touched = self.clearance(paths.observed.reshape(-1, 1, *layout.shape), layout).reshape(len(paths), -1) <= 0
        discounts = np.broadcast_to(paths.date_discounts(), touched.T.shape)
        return rebate * (1 - survival) * discounts[touched.argmax(axis=1), np.arange(len(paths))]

    def check(self, model: Any) -> list[Notice]:
        layout = model.layout
        if self.monitoring == "continuous" and (why := refusal(model)):
            raise JobError(why, "barrier.monitoring")
        if self.lower is None and self.upper is None:
            raise JobError("give `lower`, `upper` or both", "barrier")
        lower = per_asset(0 if self.lower is None else self.lower, layout.shape[0], "barrier.lower")
        upper = per_asset(np.inf if self.upper is None else self.upper, layout.shape[0], "barrier.upper")
        if (lower >= upper).any():
            raise JobError("must lie under `upper`", "barrier.lower")
        start = np.asarray(layout.start)
        for at in np.flatnonzero((start <= lower) | (start >= upper))[:1]:
            side, level = ("lower", lower[at]) if start[at] <= lower[at] else ("upper", upper[at])
            spot, many = f"spot[{at}]" if len(start) > 1 else "spot", len(start) > 1
            message = (
                f"`{spot}` = {start[at]:g} starts at or {'under' if side == 'lower' else 'over'} `barrier.{side}` = "
                f"{level:g}, so the option is knocked {self.knock} at once."
            )
            advice = " The barrier watches each asset, and not their basket; give a list, with a level for each."
            return [Notice("touched-at-start", message + advice * many)]
        if self.monitoring == "continuous":
            return []
        other_way = "" if refusal(model) else '; or set `barrier.monitoring = "continuous"`'
        return list(undated(model, "the barrier", other_way))

    def touched_at_start(self, layout: Layout) -> bool:
        return bool(self.clearance(np.asarray(layout.start)[None, None], layout)[0] <= 0)

    def watcher(self) -> Crossing | None:
        lower, upper = (None if level is None else np.reshape(level, (-1, 1)) for level in (self.lower, self.upper))
        return Crossing(lower, upper, self.pays_at_touch) if self.monitoring == "continuous" else None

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
